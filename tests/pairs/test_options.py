"""One option picks both sides, each in its own way, so only some models and guides ever meet."""

import pytest

from tests.support import check

SIDES = """
import argparse
parser = argparse.ArgumentParser()
for name in ("--in-model", "--in-guide"): parser.add_argument(name, action="store_true")
flags = parser.parse_args()
class Fit:
    def __init__(self, kind, settings): self.kind, self.settings = kind, settings
    def model_nb(self): pyro.sample("rate", dist.Gamma(1.0, 1.0))
    def guide_nb(self): pyro.sample("rate", dist.LogNormal(0.0, 1.0))
    def model_zinb(self): pyro.sample("gate", dist.Beta(1.0, 1.0))
    def guide_zinb(self): pyro.sample("gate", dist.Beta(2.0, 2.0))
    def run(self):
        kind = self.kind
        assert {condition}
        SVI({model}, {guide}, Adam({{}}), Trace_ELBO()).step()
"""
BY_NAME = 'getattr(self, f"guide_{kind}")'
TABLE = '{"nb": self.model_nb, "zinb": self.model_zinb}[kind]'
ALLOWED = 'kind in ("nb", "zinb")'
MATCHING = {("nb", "nb"): "verified", ("zinb", "zinb"): "verified"}


def either(side, test):
    return f"(self.{side}_zinb if {test} else self.{side}_nb)"


def verdicts(model, guide, condition="True"):
    pairs = check(SIDES.format(model=model, guide=guide, condition=condition)).pairs
    return {(pair.model.name.rpartition("_")[2], pair.guide.name.rpartition("_")[2]): pair.verdict for pair in pairs}


@pytest.mark.parametrize(
    ("model", "guide", "condition"),
    [
        ('getattr(self, "model_" + kind)', BY_NAME, "True"),
        ('getattr(self, "model_%s" % kind.lower())', 'getattr(self, "guide_{}".format(kind.lower()))', "True"),
        (TABLE, '{"zinb": self.guide_zinb, "nb": self.guide_nb}[kind]', "True"),
        ("{1: self.model_nb, 2: self.model_zinb}[kind]", either("guide", "kind != 1"), "True"),
        (either("model", "kind is not None"), either("guide", "kind"), "kind is None or kind"),
        (TABLE, either("guide", 'kind != "nb"'), "True"),
        (either("model", 'kind == "zinb"'), BY_NAME, "True"),
        (either("model", '"zi" in kind'), BY_NAME, "True"),
        (either("model", 'kind.upper().startswith("Z")'), either("guide", 'kind == "zinb"'), ALLOWED),
    ],
)
def test_sides_of_different_options_never_meet(model, guide, condition):
    assert verdicts(model, guide, condition) == MATCHING


@pytest.mark.parametrize("test", ['kind == "nb"', '"zi" not in kind'])
def test_an_option_that_crosses_the_sides_is_a_mismatch(test):
    assert verdicts(either("model", test), BY_NAME) == {("nb", "zinb"): "mismatch", ("zinb", "nb"): "mismatch"}


@pytest.mark.parametrize(
    ("of_model", "of_guide", "crossed"),
    [
        ("self.settings.is_inflated()", "self.settings.is_inflated()", "unknown"),
        ('kind.split("_")[0] == "zinb"', 'kind == "zinb_1"', "unknown"),
        ("self.settings.in_model", "self.settings.in_guide", "unknown"),
        ('kind in ("a", "b")', 'kind in ("b", "c")', "mismatch"),
        ("flags.in_model", "flags.in_guide", "mismatch"),
    ],
)
def test_crossed_sides_are_a_mismatch_only_if_a_caller_can_surely_cross_them(of_model, of_guide, crossed):
    found = verdicts(either("model", of_model), either("guide", of_guide))
    assert found == {**MATCHING, ("nb", "zinb"): crossed, ("zinb", "nb"): crossed}


@pytest.mark.parametrize(("inflated", "expected"), [('("zinb", "zip")', "verified"), ('("zinb",)', "unknown")])
def test_a_part_of_an_option_is_known_where_the_option_is(inflated, expected):
    source = f"""
    def model(kind):
        if "zi" in kind: pyro.sample("gate", dist.Beta(1.0, 1.0))
    def guide(kind):
        if kind in {inflated}: pyro.sample("gate", dist.Beta(2.0, 2.0))
    def fit(kind):
        assert kind in ("nb", "zinb", "zip")
        SVI(model, guide, Adam({{}}), Trace_ELBO()).step(kind)
    """
    assert [pair.verdict for pair in check(source).pairs] == [expected]


@pytest.mark.parametrize(
    ("allowed", "expected"),
    [('("Normal", "Laplace")', "verified"), ('("Normal", "Gamma")', "unknown"), ('("Normal", input())', "unknown")],
)
def test_a_member_of_a_library_is_one_of_those_that_a_check_allows(allowed, expected):
    source = f"""
    def fit(family):
        if family not in {allowed}: raise ValueError(family)
        def model(): pyro.sample("z", getattr(dist, family)(1.0, 1.0))
        def guide(): pyro.sample("z", dist.Normal(0.0, 1.0))
        SVI(model, guide, Adam({{}}), Trace_ELBO()).step()
    """
    assert [pair.verdict for pair in check(source).pairs] == [expected]


def test_a_loop_over_options_looks_each_up_in_both_tables():
    source = SIDES.format(model=TABLE, guide='{"zinb": self.guide_zinb, "nb": self.guide_nb}[kind]', condition="True")
    source = source.replace("        SVI(", "        for kind in self.settings: SVI(")
    assert [pair.verdict for pair in check(source).pairs] == ["verified"] * 2
