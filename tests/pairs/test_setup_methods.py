"""A class whose callers run one method that builds a side, and then another that trains."""

import pytest

from tests.support import check

PROGRAM = """
from pyro.infer.autoguide import AutoNormal
def positive(): pyro.sample("rate", dist.Gamma(1.0, 1.0))
def real(): pyro.sample("rate", dist.Normal(0.0, 1.0))
def other(): pyro.sample("shift", dist.Normal(0.0, 1.0))
class Fit:
    def __init__(self): {start}
    def setup(self): {setup}
    def train(self): SVI(self.model, self.guide, Adam({{}}), Trace_ELBO()).step()
"""


@pytest.mark.parametrize(
    ("start", "setup", "expected"),
    [
        ("self.model, self.guide = positive, None", "self.guide = AutoNormal(self.model)", ["verified"]),
        ("self.model, self.guide = positive, None", "self.guide = real", ["mismatch"]),
        ("self.model = self.guide = None", "self.model = positive; self.guide = AutoNormal(positive)", ["verified"]),
        ("pass", "self.model, self.guide = positive, positive", ["verified"]),
        ("pass", "self.model, self.guide = positive, real", ["mismatch"]),
    ],
)
def test_the_sides_are_what_the_first_method_builds(start, setup, expected):
    assert [pair.verdict for pair in check(PROGRAM.format(start=start, setup=setup)).pairs] == expected


def test_a_new_guide_is_not_paired_with_the_model_that_its_method_replaces():
    source = PROGRAM.format(start="self.model, self.guide = positive, None", setup="self.model = self.guide = other")
    assert "mismatch" not in [pair.verdict for pair in check(source).pairs]
