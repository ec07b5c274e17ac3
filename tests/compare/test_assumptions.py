"""Nothing is assumed that the code refutes."""

import pytest

from tests.support import check, verdict

SIZES = """
import math
def train(rows):
    size, seen = 1, set()
    for i in range(%s):
        %s
    def side(size):
        return lambda: pyro.sample("z", dist.Normal(torch.zeros(size), 1.0).to_event(1))
    SVI(side(size), side(%s), Adam({}), Trace_ELBO()).step()
"""


@pytest.mark.parametrize(
    "step",
    [
        "size = math.gcd(size + i, 12) + 1",
        "size = int(str(size * 7)[-1]) + 1",
        "seen.add(i % 7); size = len(seen)",
    ],
)
def test_a_size_that_a_long_loop_computes_is_not_taken_for_another_constant(step):
    assert verdict(SIZES % (100, step, "size")) == "verified"
    assert verdict(SIZES % (100, step, "len(rows)")) == "verified"
    assert verdict(SIZES % (100, step, 50)) != "verified"


KEYS = """
from collections import Counter
def model(table%s):
    pyro.sample("z", dist.Normal(table["a"], 1.0))
def guide(table):
    if "a" in table:
        pyro.sample("z", dist.Normal(0.0, 1.0))
"""
STEP = "def train(rows):\n    %s\n    SVI(model, guide, Adam({}), Trace_ELBO()).step(table)\n"


@pytest.mark.parametrize(
    ("annotation", "made"),
    [
        (": Counter", ""),
        (": Counter[str]", ""),
        ("", "table = Counter(rows)"),
        ("", "table = Counter(); table.update(rows)"),
    ],
)
def test_a_counter_need_not_hold_a_key_that_is_read(annotation, made):
    assert verdict(KEYS % "" + (made and STEP % "table = rows")) == "verified"
    assert verdict(KEYS % annotation + (made and STEP % made)) != "verified"


@pytest.mark.parametrize(("proposal", "expected"), [("model()", "verified"), ("automatic()", "unknown")])
def test_a_proposal_that_maps_auxiliary_noise_is_not_taken_to_be_reversible(proposal, expected):
    source = f"""
from pyroguard.runtime import MetropolisHastings
def model():
    pyro.sample("z", dist.Normal(0.0, 1.0))
automatic = pyro.infer.autoguide.AutoNormal(model)
MetropolisHastings(model, lambda old: {proposal}, 10).run()
"""
    assert [pair.verdict for pair in check(source).pairs if pair.inference == "mh"] == [expected]
