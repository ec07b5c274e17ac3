"""Code that builds a side in one place, and leaves it to its callers to train that in another."""

import pytest

from pyroguard.pairs.discover import instances
from tests.support import check, evaluate

PROGRAM = """
from pyro.infer.autoguide import AutoNormal
def positive(): pyro.sample("rate", dist.Gamma(1.0, 1.0))
def real(): pyro.sample("rate", dist.Normal(0.0, 1.0))
def other(): pyro.sample("shift", dist.Normal(0.0, 1.0))
class Fit:
    def __init__(self): {start}
    def narrow_guide(self): positive()
    def setup(self): {setup}
    def train(self): SVI(self.model, self.guide, Adam({{}}), Trace_ELBO()).step()
"""


@pytest.mark.parametrize(
    ("start", "setup", "expected"),
    [
        ("self.model, self.guide = positive, None", "self.guide = AutoNormal(self.model)", ["verified"]),
        ("self.model, self.guide = positive, None", "self.guide = real", ["mismatch"]),
        ("self.model = self.guide = None", "self.model = positive; self.guide = AutoNormal(positive)", ["verified"]),
        ("pass", "self.model = real; self.guide = self.narrow_guide", ["verified"]),
        ("pass", "self.model, self.guide = positive, positive", ["verified"]),
        ("pass", "self.model, self.guide = positive, real", ["mismatch"]),
    ],
)
def test_the_sides_are_what_the_first_method_builds(start, setup, expected):
    assert [pair.verdict for pair in check(PROGRAM.format(start=start, setup=setup)).pairs] == expected


def test_a_new_guide_is_not_paired_with_the_model_that_its_method_replaces():
    source = PROGRAM.format(start="self.model, self.guide = positive, None", setup="self.model = self.guide = other")
    assert "mismatch" not in [pair.verdict for pair in check(source).pairs]


@pytest.mark.parametrize(("family", "expected"), [("Gamma(1.0, 1.0)", "verified"), ("Poisson(1.0)", "mismatch")])
@pytest.mark.parametrize(
    "builder",
    [
        "def build(): return prior, AutoNormal(prior)",
        "class Fit:\n    def start(self): self.posterior = AutoNormal(prior)",
        "class Fit:\n    @timed\n    def fit(self): SVI(prior, AutoNormal(prior), Adam({}), Trace_ELBO()).step()",
    ],
)
def test_an_autoguide_is_checked_where_no_visible_code_runs_its_builder(builder, family, expected):
    source = f"""
from elsewhere import timed
from pyro.infer.autoguide import AutoNormal
def prior(): pyro.sample("rate", dist.{family})
{builder}
"""
    assert [pair.verdict for pair in check(source).pairs] == [expected]


def test_only_the_sides_are_built_for_a_method_that_trains():
    source = PROGRAM.format(start="self.model = self.guide = positive", setup="self.optimiser = Adam({})")
    run = evaluate(source.replace("Adam({}), Trace", "self.optimiser, Trace"))
    fit = instances.construct(run.ev, run.value("Fit"), {})
    assert list(run.ev.heap.fields(fit.address)) == ["model", "guide"]
