"""Pairs that no engine shows, as published projects write them."""

import textwrap

import pytest

from tests.support import check

PRIOR = 'pyro.sample("s", dist.Gamma(1.0, 1.0))'
LAYOUTS = {
    "camel case": ("def MixModel(x): {model}\ndef MixGuide(x): {guide}", "MixModel", "MixGuide"),
    "a suffix on the guide alone": ("def model(x): {model}\ndef guide_map(x): {guide}", "model", "guide_map"),
    "beside forward": (
        "class Net(torch.nn.Module):\n    def forward(self, x): {model}\n    def guide(self, x): {guide}",
        "Net.forward",
        "Net.guide",
    ),
    "two classes": (
        "class Model:\n    def __call__(self, x): {model}\nclass Guide:\n    def __call__(self, x): {guide}",
        "Model.__call__",
        "Guide.__call__",
    ),
    "nested": (
        "def make(k):\n    def model(x): {model}\n    def guide(x): {guide}\n    return model, guide",
        "make.model",
        "make.guide",
    ),
    "a method that builds the guide": (
        "class M:\n    def model(self, x): {model}\n"
        "    def guide(self):\n        def built(x): {guide}\n        return built",
        "M.model",
        "M.guide.built",
    ),
}


def pairs(source):
    return [(pair.model.name, pair.guide.name, pair.verdict) for pair in check(textwrap.dedent(source)).pairs]


@pytest.mark.parametrize(("family", "verdict"), [("LogNormal", "verified"), ("Normal", "mismatch")])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_pair_is_found(layout, family, verdict):
    source, model, guide = LAYOUTS[layout]
    source = source.format(model=PRIOR, guide=f'pyro.sample("s", dist.{family}(0.0, 1.0))')
    assert pairs(source) == [(model, guide, verdict)]


def test_a_method_that_returns_an_autoguide_is_not_an_empty_guide():
    source = f"""
    class M:
        def model(self, x): {PRIOR}
        def guide(self): return pyro.infer.autoguide.AutoDelta(self.model)
    """
    assert pairs(source) == [("M.model", "AutoDelta", "verified")]


def test_an_autoguide_goes_with_its_model():
    source = """
    class M:
        def __init__(self): self.q = pyro.infer.autoguide.AutoNormal(self.model)
        def model(self): pyro.sample("k", dist.Poisson(1.0))
    """
    assert pairs(source) == [("M.model", "AutoNormal", "mismatch")]


def test_a_loose_match_with_other_latents_is_no_pair():
    assert pairs(f'def model(x): {PRIOR}\ndef guide_other(x): pyro.sample("t", dist.Normal(0.0, 1.0))') == []


def test_a_conditioned_model_is_preferred_where_it_fits():
    source = f"""
    def model():
        pyro.sample("y", dist.Normal({PRIOR}, 1.0))
    observed = pyro.condition(model, data={{"y": torch.tensor(1.0)}})
    def guide(): {PRIOR}
    """
    assert pairs(source) == [("model", "guide", "verified")]
    assert pairs(source.replace('{"y"', '{"s"')) == [("model", "guide", "mismatch")]


@pytest.mark.parametrize(("declared", "verdict"), [("", "verified"), ('pyro.param("p", torch.ones(()))', "mismatch")])
def test_a_pair_without_an_engine_ignores_what_another_fit_stored(declared, verdict):
    source = f"""
    {declared}
    def model(): {PRIOR}
    def loose(): pyro.sample("s", dist.Delta(pyro.param("p", torch.ones(())).exp()))
    def guide(): pyro.sample("s", dist.Delta(pyro.param("p", torch.ones(()), constraint=constraints.positive)))
    SVI(model, loose, Adam({{}}), Trace_ELBO()).step()
    """
    assert pairs(source) == [("model", "loose", "verified"), ("model", "guide", verdict)]
