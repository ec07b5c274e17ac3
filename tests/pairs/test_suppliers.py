"""Objects that no visible call supplies are taken from annotations, defaults, subclasses, factories and callers."""

import textwrap

import pytest

import pyroguard
from tests.support import PRELUDE, check, verdict

Z = 'pyro.sample("z", dist.Normal(0.0, 1.0))'
W = 'pyro.sample("w", dist.Normal(0.0, 1.0))'


def only_pair(source, files=None):
    (pair,) = check(source, files).pairs
    return pair


def in_project(folder, files, *named):
    (folder / "pyproject.toml").touch()
    for name, text in files.items():
        (folder / name).write_text(PRELUDE + textwrap.dedent(text))
    (pair,) = pyroguard.check(*(folder / name for name in named or ["."])).pairs
    return pair


@pytest.mark.parametrize(("loss", "expected"), [("TraceEnum_ELBO()", "verified"), ("Trace_ELBO()", "mismatch")])
def test_a_loss_keeps_its_default(loss, expected):
    pair = only_pair(f"""
        class Classes:
            def model(self): pyro.sample("k", dist.Bernoulli(0.5), infer={{"enumerate": "parallel"}})
            def guide(self): pass
            def fit(self, objective={loss}): SVI(self.model, self.guide, Adam({{}}), objective).step()
    """)
    assert pair.verdict == expected
    assert pair.assumes == (f"`objective` of `Classes.fit` keeps its default, `{loss}`",)


def test_a_default_is_not_taken_where_the_pair_needs_none():
    source = f"def p(): {Z}\ndef q(): {Z}\ndef fit(loss=Trace_ELBO()): SVI(p, q, Adam({{}}), loss).step()"
    assert (only_pair(source).verdict, only_pair(source).assumes) == ("verified", ())


NETWORK = """
    from typing import Optional, Type, TYPE_CHECKING
    class Net(torch.nn.Module):
        def forward(self, x): {body}
    class Whole:
        def __init__(self, {parameter}): self.net = {value}
        def model(self, x): self.net(x); {Z}
        def guide(self, x): {Z}
"""


@pytest.mark.parametrize(("body", "expected"), [("return x", "verified"), (W, "mismatch")])
@pytest.mark.parametrize(
    ("parameter", "value", "assumed"),
    [
        ("net: Net", "net", "`net` of `Whole` is an instance of `Net`"),
        ("net: 'Net'", "net", "`net` of `Whole` is an instance of `Net`"),
        ("net: Type[Net]", "net()", "`net` of `Whole` is the class `Net`"),
        ("net=Net", "net()", "`net` of `Whole` keeps its default, `Net`"),
        ("net=None", "Net() if net is None else net", "`net` of `Whole` keeps its default, `None`"),
        ("**options", "options.get('net', Net)()", "`Whole` is given no `**options`"),
    ],
)
def test_a_network_from_an_annotation_or_a_default(parameter, value, assumed, body, expected):
    pair = only_pair(NETWORK.format(parameter=parameter, value=value, body=body, Z=Z))
    assert (pair.verdict, pair.assumes) == (expected, (assumed,))


@pytest.mark.parametrize("parameter", ["net", "net=None", "net: torch.nn.Module", "net: dict[str, Net]"])
def test_an_input_that_the_code_says_nothing_of_stays_unknown(parameter):
    pair = only_pair(NETWORK.format(parameter=parameter, value="net", body="return x", Z=Z))
    assert (pair.verdict, pair.assumes) == ("unknown", ())


@pytest.mark.parametrize(("family", "expected"), [("LogNormal", "verified"), ("Normal", "mismatch")])
def test_every_concrete_subclass_counts(family, expected):
    parts = f"""
        import abc, pyro, pyro.distributions as dist
        class Prior(abc.ABC):
            @abc.abstractmethod
            def draw(self): ...
            def propose(self): {Z}
        class Wide(Prior):
            def draw(self): {Z}
        class Positive(Prior):
            def draw(self): pyro.sample("s", dist.HalfNormal(1.0))
            def propose(self): pyro.sample("s", dist.{family}(0.0, 1.0))
    """
    source = """
        from typing import TYPE_CHECKING
        if TYPE_CHECKING:
            from parts import Prior
        class Whole:
            def __init__(self, prior: "Prior"): self.prior = prior
            def model(self): self.prior.draw(); pyro.sample("y", dist.Normal(0.0, 1.0), obs=torch.zeros(()))
            def guide(self): self.prior.propose()
    """
    pair = only_pair(source, {"parts.py": parts})
    assert pair.verdict == expected
    assert pair.assumes == ("`prior` of `Whole` is an instance of `Wide` or an instance of `Positive`",)


@pytest.mark.parametrize(("body", "expected"), [("return x", "verified"), (W, "mismatch")])
def test_a_field_of_a_configuration(body, expected):
    source = f"""
        import dataclasses
        def link(x): {body}
        @dataclasses.dataclass
        class Config:
            size: int = 3
            link: object = dataclasses.field(default_factory=lambda: link)
        def model(config: Config): config.link(1.0); {Z}
        def guide(config: Config): {Z}
    """
    assert verdict(source) == expected


@pytest.mark.parametrize(("second", "expected"), [("first", "verified"), ("second", "unknown")])
def test_both_sides_must_have_the_default_that_is_taken(second, expected):
    source = f"""
        def first(): {Z}
        def second(): {W}
        def model(draw=first): draw()
        def guide(draw={second}): draw(); pyro.factor("f", 0.0, has_rsample=True)
    """
    assert verdict(source) == expected


@pytest.mark.parametrize(("prior", "expected"), [("Cauchy(0.0, 1.0)", "verified"), ("HalfCauchy(1.0)", "mismatch")])
def test_a_prior_keeps_its_default(prior, expected):
    source = f"""
        class Whole:
            def __init__(self, prior=dist.{prior}): self.prior = prior
            def model(self): pyro.sample("z", self.prior)
            def guide(self): {Z}
    """
    assert verdict(source) == expected


@pytest.mark.parametrize(("family", "expected"), [("LogNormal", "verified"), ("Normal", "mismatch")])
def test_a_list_of_annotated_parts(family, expected):
    source = f"""
        class Part:
            def draw(self, at): pyro.sample(f"s{{at}}", dist.HalfNormal(1.0))
            def propose(self, at): pyro.sample(f"s{{at}}", dist.{family}(0.0, 1.0))
        class Whole:
            def __init__(self, parts: list[Part]): self.parts = parts
            def model(self):
                for at, part in enumerate(self.parts): part.draw(at)
                {Z}
            def guide(self):
                for at, part in enumerate(self.parts): part.propose(at)
                {Z}
    """
    assert verdict(source) == expected


def test_classes_that_come_in_matching_sets_raise_no_alarm():
    source = f"""
        class Prior:
            def draw(self): {Z}
        class PositivePrior(Prior):
            def draw(self): pyro.sample("z", dist.HalfNormal(1.0))
        class Posterior:
            def draw(self): {Z}
        class PositivePosterior(Posterior):
            def draw(self): pyro.sample("z", dist.LogNormal(0.0, 1.0))
        def model(prior: Prior, posterior: Posterior): prior.draw(); {W}
        def guide(prior: Prior, posterior: Posterior): posterior.draw(); {W}
    """
    assert verdict(source) == "unknown"


def test_a_pair_stays_when_the_object_that_is_taken_raises():
    source = f"""
        class Net:
            def __init__(self): raise NotImplementedError
        def model(net: Net): net(); {Z}
        def guide(net: Net): {Z}
    """
    assert verdict(source) == "unknown"


def test_an_annotation_shows_the_sides_of_an_engine():
    source = f"""
        class Story:
            def __call__(self): {Z}
        def fit(story: Story): SVI(story, pyro.infer.autoguide.AutoNormal(story), Adam({{}}), Trace_ELBO()).step()
    """
    assert verdict(source) == "verified"


BASE = f"""
    class Base:
        def model(self): self.decode(); {Z}
        def guide(self): {Z}
"""


@pytest.mark.parametrize(("body", "expected"), [("pass", "verified"), (W, "mismatch"), ("self.other()", "unknown")])
def test_a_subclass_supplies_what_its_base_lacks(tmp_path, body, expected):
    subclass = f"\n    class Sub(Base):\n        def decode(self): {body}"
    assert verdict(BASE + subclass) == expected
    pair = in_project(tmp_path, {"base.py": BASE, "sub.py": "\n    from base import Base" + subclass})
    assert pair.verdict == expected
    assert "`Base` is used only as the project's own code uses it" in pair.assumes


LIBRARY = f"""
    class Whole:
        def __init__(self, net=None): self.net = net
        def model(self): self.net(); {Z}
        def guide(self): {Z}
        def fit(self): SVI(self.model, self.guide, Adam({{}}), Trace_ELBO()).step()
"""


@pytest.mark.parametrize("named", [(), ("library.py",)])
@pytest.mark.parametrize(("body", "expected"), [("0", "verified"), (W, "mismatch")])
def test_a_test_supplies_the_constructors_arguments(tmp_path, named, body, expected):
    test = f"from library import Whole\ndef test_fit(): Whole(lambda: {body}).fit()"
    assert in_project(tmp_path, {"library.py": LIBRARY, "test_library.py": test}, *named).verdict == expected


@pytest.mark.parametrize("named", [(), ("library.py",)])
@pytest.mark.parametrize("use", ["whole = {}", "def test_it():\n    whole = {}"])
@pytest.mark.parametrize(("body", "expected"), [("0", "verified"), (W, "mismatch")])
def test_a_constructor_call_supplies_the_parts_with_no_engine_in_sight(tmp_path, named, use, body, expected):
    files = {"library.py": LIBRARY[: LIBRARY.index("        def fit")]}
    assert in_project(tmp_path, files, *named).verdict == "unknown"
    files["test_library.py"] = "from library import Whole\n" + use.format(f"Whole(lambda: {body})")
    assert in_project(tmp_path, files, *named).verdict == expected


def test_a_default_gives_way_to_the_projects_calls(tmp_path):
    library = """
        def model(): pyro.sample("k", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
        def guide(): pass
        def fit(loss=Trace_ELBO()): SVI(model, guide, Adam({}), loss).step()
    """
    test = "from library import fit\ndef test_fit(): fit(TraceEnum_ELBO())"
    assert in_project(tmp_path, {"library.py": library, "test_library.py": test}).verdict == "verified"


@pytest.mark.parametrize(("family", "expected"), [("LogNormal", "verified"), ("Normal", "mismatch")])
def test_parts_from_a_registry(family, expected):
    source = f"""
        class Part:
            kinds = {{}}
            def __init_subclass__(cls): Part.kinds[cls.__name__] = cls
            def __new__(cls, kind, label): return super().__new__(Part.kinds[kind])
            def __init__(self, kind, label): self.label = label
        class Wide(Part):
            def draw(self): pyro.sample(self.label, dist.HalfCauchy(1.0))
            def propose(self): pyro.sample(self.label, dist.{family}(0.0, 1.0))
        class Narrow(Part):
            def draw(self): pyro.sample(self.label, dist.HalfNormal(1.0))
            def propose(self): pyro.sample(self.label, dist.{family}(0.0, 0.1))
        class Whole:
            def __init__(self, spec): self.parts = [Part(kind, label) for label, kind in spec.items()]
            def model(self):
                for part in self.parts: part.draw()
            def guide(self):
                for part in self.parts: part.propose()
    """
    assert verdict(source) == expected


@pytest.mark.parametrize(("net", "expected"), [("torch.nn.Linear(2, 2)", "verified"), ("Noisy()", "mismatch")])
@pytest.mark.parametrize(
    "factory",
    [
        "return type('Estimator', (Story, Trainer), {})()",
        "return type(name + '_model', (Story, Trainer if quick else Slow), {})",
        "class Estimator(Story, Trainer): pass",
    ],
)
def test_mixins_that_a_factory_joins(factory, net, expected):
    source = f"""
        class Noisy(torch.nn.Module):
            def forward(self, x): {W}
        class Story:
            def model(self, x): self.up(x); {Z}
            def guide(self, x): {Z}
        class Trainer:
            def fit(self, x):
                self.up = {net}
                SVI(self.model, self.guide, Adam({{}}), Trace_ELBO()).step(x)
        class Slow(Trainer): pass
        def make(name, quick):
            {factory}
    """
    assert verdict(source) == expected


def test_a_joined_class_is_checked_under_its_own_engine():
    source = f"""
        class Story:
            def model(self): {Z}
            def guide(self): pyro.sample("z", dist.HalfNormal(1.0))
        class Trainer:
            def fit(self): Importance(self.model, self.guide).run()
        def make(): return type("Estimator", (Story, Trainer), {{}})
    """
    assert verdict(source) == "mismatch"


@pytest.mark.parametrize(("second", "expected"), [("torch.nn.Tanh()", "verified"), ("Noisy()", "unknown")])
def test_a_network_holds_what_any_method_builds(second, expected):
    source = f"""
        class Noisy(torch.nn.Module):
            def forward(self, x): {W}
        class Whole:
            def build(self): self.net = torch.nn.ReLU()
            def rebuild(self): self.net = {second}
            def model(self, x): self.net(x); {Z}
            def guide(self, x): {Z}
            def fit(self, x, source):
                self.build()
                source.prepare(self)
                SVI(self.model, self.guide, Adam({{}}), Trace_ELBO()).step(x)
    """
    assert verdict(source) == expected


@pytest.mark.parametrize(
    "other",
    [
        "@torch.no_grad()\n            def rebuild(self): self.net = Noisy()",
        "def rebuild(self): setattr(self, 'net', Noisy())",
        "def rebuild(self, net): self.net = net",
    ],
)
def test_no_assignment_to_a_network_is_overlooked(other):
    source = f"""
        class Noisy(torch.nn.Module):
            def forward(self, x): {W}
        class Whole:
            def build(self): self.net = torch.nn.ReLU()
            {other}
            def model(self, x): self.net(x); {Z}
            def guide(self, x): {Z}
    """
    assert verdict(source) == "unknown"
    assert verdict(source.replace(other, "")) == "verified"


def test_an_attribute_that_a_later_method_sets_may_be_there():
    source = f"""
        class Whole:
            def extend(self, size): self.size = size
            def model(self):
                if hasattr(self, "size"): {W}
                {Z}
            def guide(self): {Z}
    """
    assert verdict(source) == "unknown"


@pytest.mark.parametrize(("guide", "expected"), [("AutoNormal(self)", "verified"), ("lambda x: None", "mismatch")])
def test_a_count_of_layers_that_draw_keeps_its_default(guide, expected):
    pair = only_pair(f"""
        from pyro.infer.autoguide import AutoNormal
        from pyro.nn import PyroModule, PyroSample
        def layer():
            made = PyroModule[torch.nn.Linear](1, 1)
            made.bias = PyroSample(dist.Normal(0.0, 1.0).expand([1]).to_event(1))
            return made
        class Stack(torch.nn.Module):
            def __init__(self, depth=2):
                super().__init__()
                listed = PyroModule[torch.nn.ModuleList]
                self.blocks = listed([listed([layer() for _ in range(depth)]) for _ in range(depth)])
                self.blocks[0].eval()  # A change to one of any number of layers isn't followed.
            def forward(self, x): return [one(x) for block in self.blocks for one in block]
            def fit(self, x): SVI(self, {guide}, Adam({{}}), Trace_ELBO()).step(x)
    """)
    assert (pair.verdict, pair.assumes) == (expected, ("`depth` of `Stack` keeps its default, `2`",))
