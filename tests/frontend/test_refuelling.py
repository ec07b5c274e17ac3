"""Fuel goes to the calls that pairs need, and a further run of a file loses no pair and no verdict."""

from functools import partial

import pytest

from pyroguard.analysis import finding
from pyroguard.frontend.budget import Limits
from pyroguard.pairs.discover import module_run
from tests.support import check, verdict

WORK = "[n + 1 for n in range(40)]"  # It takes about 250 steps.
FAMILIES = pytest.mark.parametrize(("family", "expected"), [("LogNormal", "verified"), ("Normal", "mismatch")])
TRAINER = f"""
class Fit:
    def __init__(self): self.build()
    def build(self):
        {WORK}; {WORK}
        self.family = dist.%s
    def model(self): pyro.sample("z", dist.Gamma(1.0, 1.0))
    def guide(self): pyro.sample("z", self.family(0.0, 1.0))
    def fit(self):
        %s
        SVI(self.model, self.guide, Adam({{}}), Trace_ELBO()).step()
        %s
"""


@pytest.fixture
def runs(monkeypatch):
    """List the runs of the file."""
    made = []
    monkeypatch.setattr(finding, "ModuleRun", lambda *args: made.append(args) or module_run.ModuleRun(*args))
    return made


def with_limits(monkeypatch, **limits):
    monkeypatch.setattr(module_run, "Limits", partial(Limits, call_steps=300, **limits))


@FAMILIES
def test_what_a_constructor_calls_is_followed_at_once(monkeypatch, runs, family, expected):
    with_limits(monkeypatch)
    assert (verdict(TRAINER % (family, "pass", "pass") + "Fit().fit()"), len(runs)) == (expected, 1)


@FAMILIES
def test_a_search_follows_long_helpers_between_its_fits_at_once(monkeypatch, runs, family, expected):
    with_limits(monkeypatch)
    again = "SVI(self.model, self.guide, Adam({}), Trace_ELBO()).step()"
    assert (verdict(TRAINER % (family, "pass", f"self.build(); {again}")), len(runs)) == (expected, 1)


@FAMILIES
def test_a_call_that_has_run_an_engine_may_take_all_that_is_left(monkeypatch, family, expected):
    source = TRAINER % (family, "pass", "; ".join([WORK] * 8)) + "Fit().fit()"
    with_limits(monkeypatch, needed_steps=800)
    assert verdict(source) == expected
    with_limits(monkeypatch, needed_steps=800, inference_steps=1_000)
    assert verdict(source) == expected.replace("verified", "unknown")


TWO_PAIRS = f"""
FLAGS = []
def costly(): {"; ".join([WORK] * 8)}; FLAGS.append(1)
def model(): pyro.sample("z", dist.Normal(0.0, 1.0))
def guide(): pyro.sample("z", dist.Normal(0.0, 1.0))
def flagged_guide():
    if FLAGS: guide()
def main():
    SVI(model, guide, Adam({{}}), Trace_ELBO()).step()
    costly()
    SVI(model, flagged_guide, Adam({{}}), Trace_ELBO()).step()
    {WORK}
main()
"""


@pytest.mark.parametrize(("steps", "expected"), [(9_000, "verified"), (1_200, "unknown")])
def test_a_run_that_is_given_up_leaves_the_earlier_verdicts(monkeypatch, runs, steps, expected):
    with_limits(monkeypatch, inference_steps=steps)
    verdicts = {pair.guide.name: pair.verdict for pair in check(TWO_PAIRS).pairs}
    assert (verdicts, len(runs)) == ({"guide": "verified", "flagged_guide": expected}, 2)
