"""Pairs that no engine shows, as published projects write them."""

import textwrap

import pytest

from pyroguard.analysis import analyse_file
from pyroguard.project.project import Project
from tests.support import PRELUDE, check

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
    "one word": ("def mymodel(x): {model}\ndef myguide(x): {guide}", "mymodel", "myguide"),
    "the guide's stem": ("def topics(x): {model}\ndef topics_guide(x): {guide}", "topics", "topics_guide"),
    "by the names of its sites": (
        'def counts(x): pyro.sample("y", dist.Poisson({model}), obs=x)\ndef my_guide(x): {guide}',
        "counts",
        "my_guide",
    ),
    "a method by the names of its sites": (
        "class M:\n    def generate(self, x): {model}\n    def guide(self, x): {guide}",
        "M.generate",
        "M.guide",
    ),
    "two attributes": (
        "class P:\n    def __call__(self, x): {model}\nclass Q:\n    def __call__(self, x): {guide}\n"
        "class M:\n    def __init__(self):\n        self.model = P()\n        self.guide = Q()",
        "P.__call__",
        "Q.__call__",
    ),
    "nested in a method": (
        "class M:\n    def fit(self):\n        def model(x): {model}\n        def guide(x): {guide}",
        "M.fit.model",
        "M.fit.guide",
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


def test_a_function_that_observes_nothing_is_not_taken_for_a_model():
    assert pairs(f'def exact(x): {PRIOR}\ndef my_guide(x): pyro.sample("s", dist.Normal(0.0, 1.0))') == []


def test_a_guide_has_its_model_in_the_file_beside_it(tmp_path):
    for side in ("model", "guide"):
        (tmp_path / f"{side}.py").write_text(f"{PRELUDE}def {side}(x): {PRIOR}\n")
    (pair,) = analyse_file(Project(tmp_path), tmp_path / "guide.py").pairs
    assert (pair.model.name, pair.verdict) == ("model", "verified")


@pytest.mark.parametrize("start", ["pass", "self.net = None"])
@pytest.mark.parametrize(
    ("then", "verdict"),
    [
        ("pass", "verified"),
        ("self.net.bias = pyro.nn.PyroSample(dist.Normal(0.0, 1.0))", "mismatch"),
        ("self.net = other", "unknown"),
        ("pass\n        def swap(self, other): self.net = other", "unknown"),
    ],
)
def test_a_network_is_built_after_the_constructor(start, then, verdict):
    source = f"""
    class M:
        def __init__(self): {start}
        def model(self, x): self.net({PRIOR})
        def guide(self, x): {PRIOR}
        def build(self, size, other):
            self.net = pyro.nn.PyroModule[torch.nn.Linear](size, 1)
            {then}
    """
    assert pairs(source) == [("M.model", "M.guide", verdict)]


@pytest.mark.parametrize(("package", "verdict"), [("torch.nn", "verified"), ("pyro", "unknown")])
def test_a_member_of_a_library_is_picked_by_name(package, verdict):
    source = f"def model(name): getattr({package}, name)()({PRIOR})\ndef guide(name): {PRIOR}"
    assert pairs(source) == [("model", "guide", verdict)]


def test_pseudo_code_is_no_pair():
    source = """
    def model(): pyro.sample("z", dist.Normal(0.0, 1.0))
    def guide(): pyro.sample("beta", ...)
    """
    assert check(source).pairs == ()


@pytest.mark.parametrize(
    ("change", "count"),
    [
        ("self.names.append(new)", "len(self.names)"),
        ("self.names = new", "len(self.names)"),
        ("self.table['k'] = new", "self.table['k']"),
        ("self.size.add_(1)", "int(self.size)"),
        ("self.part.k += 1", "self.part.k"),
        ("self.k += 1", "self.k"),
    ],
)
def test_a_method_that_nothing_calls_may_have_run(change, count):
    def verdict_with(statement):
        (pair,) = check(f"""
        class Part:
            def __init__(self): self.k = 1
        class Pair:
            k = 1
            def __init__(self):
                self.names, self.table, self.size, self.part = ["a"], {{"k": 1}}, torch.tensor(1), Part()
            def change(self, new): {statement}
            def model(self):
                for i in range({count}): pyro.sample(f"z{{i}}", dist.Normal(0.0, 1.0))
            def guide(self): pyro.sample("z0", dist.Normal(0.0, 1.0))
        """).pairs
        return pair.verdict

    assert (verdict_with("pass"), verdict_with(change)) == ("verified", "unknown")


@pytest.mark.parametrize(("use", "expected"), [("return z", "verified"), ("pass", "unknown")])
def test_an_option_that_no_branch_knows_raises(use, expected):
    (pair,) = check(f"""
    def model(prior):
        if prior == "normal": z = pyro.sample("z", dist.Normal(0.0, 1.0))
        elif prior == "laplace": z = pyro.sample("z", dist.Laplace(0.0, 1.0))
        {use}
    def guide(prior): pyro.sample("z", dist.Normal(0.0, 1.0))
    """).pairs
    assert pair.verdict == expected
