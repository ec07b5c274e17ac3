"""How pairs are found, and what their inputs are taken to be."""

from pathlib import Path

import pytest

from pyroguard.analysis import analyse_file
from pyroguard.project.project import Project
from tests.support import check, rules, verdict

Z = 'pyro.sample("z", dist.Normal(0.0, 1.0))'
W = 'pyro.sample("w", dist.Normal(0.0, 1.0))'
PAPER = sorted((Path(__file__).parents[2] / "fixtures/paper").glob("*.py"))


def found(source, files=None):
    return [(p.model.name, p.guide.name, p.inference, p.origin, p.verdict) for p in check(source, files).pairs]


@pytest.mark.parametrize("path", PAPER, ids=lambda path: path.stem)
def test_the_papers_programs(path):
    (pair,) = analyse_file(Project(path.parent), path).pairs
    assert pair.verdict == "verified"


def test_the_engine_overrides_the_convention():
    source = f"def model(): {W}\ndef other(): {Z}\ndef guide(): {Z}\nImportance(other, guide).run()"
    assert found(source) == [("other", "guide", "importance", "engine", "verified")]


@pytest.mark.parametrize("names", [("model", "guide"), ("model_a", "guide_a"), ("a_model", "a_guide")])
def test_convention(names):
    assert found(f"def {names[0]}(x): {Z}\ndef {names[1]}(x): {Z}") == [(*names, "svi", "convention", "verified")]


def test_functions_that_only_have_the_names_are_no_pair():
    assert found("def model(): return 1\ndef guide(): return 2") == []


def test_a_guides_helper_is_no_pair_of_its_own():
    source = f"def local_model(a): {Z}\ndef local_guide(): {Z}\n"
    source += "Importance(lambda: local_model(1), lambda: local_guide()).run()"
    assert [origin for *_, origin, _ in found(source)] == ["engine"]


def test_without_a_call_an_argument_is_not_its_default():
    source = f"def model(extra=False):\n    {Z}\n    if extra: {W}\ndef guide(extra=False): {Z}\n"
    assert verdict(source) == "unknown"
    assert verdict(source + "Importance(model, guide).run()") == "verified"


def test_an_attribute_that_another_method_sets_is_not_its_first_value():
    source = f"""
        class M:
            def __init__(self): self.extra = False
            def extend(self): self.extra = True
            def model(self):
                if self.extra: {W}
                {Z}
            def guide(self): {Z}
    """
    assert verdict(source) == "unknown"


def test_an_engine_in_a_function_that_nothing_calls():
    source = f"""
        class Trainer:
            def p(self, x): {Z}
            def q(self, x): {W}
            def fit(self, x): SVI(self.p, self.q, Adam({{}}), Trace_ELBO()).step(x)
    """
    assert found(source) == [("Trainer.p", "Trainer.q", "svi", "uncalled", "mismatch")]


def test_an_engine_that_is_never_run():
    source = f"def p(x): {Z}\ndef q(x): {Z}\nsvi = SVI(p, q, Adam({{}}), Trace_ELBO())"
    assert found(source) == [("p", "q", "svi", "uncalled", "verified")]


def test_one_flag_picks_both_sides():
    source = f"""
        import argparse
        def a(): {Z}
        def b(): {W}
        def qa(): {Z}
        def qb(): {W}
        parser = argparse.ArgumentParser()
        parser.add_argument("--kind", choices=["a", "b"])
        kind = parser.parse_args().kind
        Importance({{"a": a, "b": b}}[kind], {{"a": qa, "b": qb}}[kind]).run()
    """
    assert sorted((model, guide, result) for model, guide, _, _, result in found(source)) == [
        ("a", "qa", "verified"),
        ("b", "qb", "verified"),
    ]


def test_state_that_the_script_changes_between_steps():
    source = f"""
        late = False
        def model():
            {Z}
            if late: {W}
        def guide(): {Z}
        svi = SVI(model, guide, Adam({{}}), Trace_ELBO())
        for step in range(1000):
            svi.step()
            late = step > 500
    """
    assert verdict(source) == "mismatch"


def test_counters_that_advance_together():
    source = """
        class Side:
            t = 0
            def __call__(self):
                self.t += 1
                pyro.sample(f"z{self.t}", dist.Normal(0.0, 1.0))
        svi = SVI(Side(), Side(), Adam({}), Trace_ELBO())
        for step in range(1000):
            svi.step()
    """
    assert verdict(source) == "verified"


def test_guide_for():
    source = f"import pyroguard\ndef p(): {Z}\n@pyroguard.guide_for(p, inference='importance')\ndef q(): {Z}"
    assert found(source) == [("p", "q", "importance", "annotation", "verified")]


def test_guide_for_as_a_comment_on_a_method():
    source = f"""
        class M:
            def p(self): {Z}
            # pyroguard: guide-for p inference=importance
            def q(self): {W}
    """
    assert found(source) == [("M.p", "M.q", "importance", "annotation", "mismatch")]


@pytest.mark.parametrize("text", ["nothing", "p inference=mcmc", "p, q"])
def test_a_comment_that_cannot_be_followed(text):
    assert rules(f"def p(): {Z}\ndef q():  # pyroguard: guide-for {text}\n    {Z}") == ["invalid-annotation"]


def test_numpyro_is_not_pyro():
    source = "import numpyro as pyro\nfrom numpyro.infer import SVI\n"
    assert found(source + f"def model(): {Z}\ndef guide(): {W}\nSVI(model, guide, None, None).run()") == []


def test_a_short_last_batch_under_an_autoguide():
    source = """
        from pyro.infer.autoguide import AutoNormal
        def plates(rows): return pyro.plate("data", 50, subsample=rows)
        def model(rows):
            with plates(rows): pyro.sample("z", dist.Normal(0.0, 1.0))
        svi = SVI(model, AutoNormal(model, create_plates=plates), Adam({}), Trace_ELBO())
        for rows in (torch.arange(0, 40), torch.arange(40, 50)):
            svi.step(rows)
    """
    assert verdict(source) == "verified"


def test_a_part_that_is_set_as_an_attribute():
    source = f"""
        from pyro.infer.autoguide import AutoGuideList, AutoNormal
        def model(): {Z}
        guide = AutoGuideList(model)
        guide.part = AutoNormal(model)
        SVI(model, guide, Adam({{}}), Trace_ELBO()).step()
    """
    assert verdict(source) == "verified"


def test_an_autoguide_stays_frozen_when_the_script_changes_the_model():
    source = """
        from pyro.infer.autoguide import AutoNormal
        count = 2
        def model():
            for i in range(count): pyro.sample(f"z{i}", dist.Normal(0.0, 1.0))
        svi = SVI(model, AutoNormal(model), Adam({}), Trace_ELBO())
        svi.step()
        count = COUNT
        svi.step()
    """
    assert [verdict(source.replace("COUNT", count)) for count in "23"] == ["verified", "mismatch"]
