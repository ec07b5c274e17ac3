"""Fuel goes to the calls that pairs need, and a further run of a file loses no pair and no verdict."""

import pytest

from pyroguard.analysis import finding
from pyroguard.pairs.discover import entry_points, module_run
from tests.support import check, evaluate, verdict, with_limits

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


def test_each_search_does_not_try_a_costly_helper_again(monkeypatch):
    def steps(tests):
        fit = "SVI(model, guide, Adam({}), Trace_ELBO()).step(); report()"
        source = TWO_PAIRS.partition("def flagged")[0] + f"def report(): {'; '.join([WORK] * 20)}\n"
        run = evaluate(source + "".join(f"def test_{n}(): {fit}\n" for n in range(tests))).module_run
        entry_points.explore(run)
        return run.ev.budget.steps

    with_limits(monkeypatch)
    assert 0 < steps(6) - steps(1) < 3_000


def test_the_functions_that_one_decorator_wraps_do_not_share_their_fuel(monkeypatch, runs):
    source = f"""
    def logged(function):
        def wrapper(): return function()
        return wrapper
    @logged
    def plot(): {WORK}; {WORK}
    @logged
    def family(): return dist.Normal
    plot()
    FAMILY = family()
    def model(): pyro.sample("z", dist.Normal(0.0, 1.0))
    def guide(): pyro.sample("z", FAMILY(0.0, 1.0))
    """
    with_limits(monkeypatch)
    assert (verdict(source), len(runs)) == ("verified", 1)


@pytest.mark.parametrize(("names", "expected"), [("'a', 'b'", "verified"), ("'a', 'a'", "mismatch")])
def test_a_skipped_call_is_followed_where_something_is_assumed_of_its_result(monkeypatch, names, expected):
    source = f"""
    def listed(): {WORK}; {WORK}; return [{names}]
    NAMES = listed()
    def model():
        for name in NAMES: pyro.sample("z_" + name, dist.Normal(0.0, 1.0))
    SVI(model, model, Adam({{}}), Trace_ELBO()).step()
    """
    with_limits(monkeypatch)
    assert verdict(source) == expected
