"""A `Require` must be proved unreachable, wherever it stands."""

import pytest

from pyroguard.calculus.commands import Require, Sample, commands_of
from tests import support

PAIR = """
from pyroguard import runtime

def model():
    for i in range(3):
        pyro.sample(f"x_{{i}}", dist.Normal(0.0, 1.0))

def walk(old, n):
    if n > 0:
        old["absent"]
        walk(old, n - 1)

def propose(old):
    {read}
    for i in range(3):
        pyro.sample(f"x_{{i}}", dist.Normal(0.0, 1.0))

runtime.MetropolisHastings(model, propose, 10).run()
"""


@pytest.mark.parametrize(
    ("read", "verdict"),
    [
        ('old["x_2"]', "verified"),
        ('old["x_3"]', "mismatch"),
        ('[old[f"x_{i}"] for i in range(3)]', "verified"),
        ('[old[f"x_{i}"] for i in range(500)]', "mismatch"),
        ('walk(old, 0 * int(old["x_0"]))', "verified"),
        ('walk(old, int(old["x_0"]))', "mismatch"),
    ],
)
def test_a_read_of_the_old_state_in_code_that_draws_nothing(read, verdict):
    assert support.checked(PAIR.format(read=read)).report.verdict == verdict


def test_a_requirement_is_not_a_site():
    pair = support.checked(PAIR.format(read='old["x_3"]'))
    kinds = [type(command) for command in commands_of(pair.guide)]
    assert (kinds.count(Require), kinds.count(Sample), len(pair.outcome.rows)) == (1, 3, 3)
