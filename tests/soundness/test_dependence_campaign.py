"""A slice of the campaign that holds the dependence graph against autograd."""

from collections import Counter

import pytest

import tests.support  # noqa: F401  (its settings)
from pyroguard.library.torch import gradients

pytest.importorskip("pyro")

from ci.campaign.dependence.generate import HEAD, generate
from ci.campaign.dependence.judge import FAILURES, judge


def test_a_slice_misses_no_gradient_and_no_dependence():
    counts = Counter(outcome for seed in range(40) for outcome in judge(generate(seed)).values())
    assert [counts[outcome] for outcome in FAILURES] == [0, 0]
    assert min(counts["smooth"], counts["cut"], counts["jump"]) >= 10
    assert counts["spurious smooth"] + counts["spurious other"] + counts["incomplete"] < counts["smooth"] / 3


def test_a_wrong_row_is_noticed(monkeypatch):
    source = HEAD + '    z0 = pyro.sample("z0", dist.Normal(0.0, 1.0))\n    pyro.factor("o0", z0.sin())\n'
    assert judge(source) == {("z0", "o0"): "smooth"}
    monkeypatch.setitem(gradients.CUTS, "sin", "detach")
    assert judge(source) == {("z0", "o0"): "missed gradient"}
