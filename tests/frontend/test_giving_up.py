"""A statement whose engines' callers are given up again and again is given up as a whole, and never in silence."""

from functools import partial

import pytest

from pyroguard.frontend.budget import Limits
from pyroguard.frontend.flow import procedures
from pyroguard.pairs.discover import module_run
from tests.support import check, verdict

SOURCE = """
HISTORY = [[] for _ in range(10)]
def model(): pyro.sample("z", dist.Normal(0.0, 1.0))
def guide(): pyro.sample("z", dist.Normal(0.0, 1.0))
def other_model(): pyro.sample("y", dist.Normal(0.0, 1.0))
def other_guide(): pyro.sample("y", dist.Normal(0.0, 1.0))
costly = SVI(model, guide, Adam({}), Trace_ELBO())
cheap = SVI(other_model, other_guide, Adam({}), Trace_ELBO())
costly.step()
cheap.step()
def fit():
    for losses in HISTORY:
        losses.append([n + 1 for n in range(40)])
    costly.step()
if __name__ == "__main__":
    fit(); fit(); fit()
    %s
"""


@pytest.mark.parametrize(
    ("steps", "rest", "expected"),
    [(20_000, "cheap.step()", "verified"), (15, "cheap.step()", "unknown"), (15, "pass", "verified")],
)
def test_only_the_pairs_that_the_rest_of_the_statement_reaches_are_lost(monkeypatch, steps, rest, expected):
    monkeypatch.setattr(
        module_run, "Limits", partial(Limits, call_steps=300, setup_steps=1, inference_steps=1, giving_up_steps=steps)
    )
    report = check(SOURCE % rest)
    assert {pair.model.name: pair.verdict for pair in report.pairs} == {"model": "unknown", "other_model": expected}
    assert "`fit` takes too many steps" in report.findings[0].message


RECURSION = """
def prior(n):
    pyro.sample("z", dist.Normal(0.0, 1.0))
    if %s: pyro.sample("y", dist.Normal(0.0, 1.0))
def posterior(n): pyro.sample("z", dist.Normal(0.0, 1.0))
def walk(n):
    SVI(prior, posterior, Adam({}), Trace_ELBO()).step(n)
    if torch.rand(()) < 0.5: walk(n + 1)
walk(0)
"""


@pytest.mark.parametrize(
    ("test", "expected"), [("False", "verified"), ("True", "mismatch"), ("n > 3", "unknown"), ("n < 0", "unknown")]
)
def test_an_engine_call_inside_a_recursion_is_checked_at_every_depth(test, expected):
    assert verdict(RECURSION % test) == expected


def test_a_recursion_that_does_not_settle_is_given_up_with_a_note(monkeypatch):
    monkeypatch.setattr(procedures, "MAX_WIDENINGS", 1)
    report = check(RECURSION % "False")
    assert [pair.verdict for pair in report.pairs] == ["unknown"]
    assert "`walk`" in report.findings[0].message


def test_no_witness_chooses_what_a_loop_carries_into_a_call_that_is_given_up(monkeypatch):
    source = """
    def prior(n):
        if n > 0: pyro.sample("y", dist.Normal(0.0, 1.0))
    def posterior(n): pass
    def fit():
        n = 0
        for step in range(100):
            SVI(prior, posterior, Adam({}), Trace_ELBO()).step(n)
            n -= 1
            [i + 1 for i in range(40)]
    fit()
    """
    assert verdict(source) == "verified"
    monkeypatch.setattr(module_run, "Limits", partial(Limits, call_steps=50, inference_steps=100, refuellings=0))
    assert verdict(source) == "unknown"


@pytest.mark.parametrize(("before", "searched"), [("pass", True), ("costly.step()", False)])
def test_the_drivers_behind_a_training_that_is_given_up_are_not_searched(monkeypatch, before, searched):
    source = (
        SOURCE.partition("cheap =")[0]
        + f"""
def other_fit(): SVI(other_model, other_guide, Adam({{}}), Trace_ELBO()).step()
def main():
    {before}
    {"[n + 1 for n in range(40)]; " * 8}
    other_fit()
main()
"""
    )
    limits = partial(Limits, call_steps=300, setup_steps=1_000, inference_steps=1_000, refuellings=0)
    monkeypatch.setattr(module_run, "Limits", limits)
    report = check(source)
    assert "`main` takes too many steps" in report.findings[0].message
    assert [pair.origin for pair in report.pairs if pair.model.name == "other_model"] == [
        "uncalled" if searched else "convention"
    ]
