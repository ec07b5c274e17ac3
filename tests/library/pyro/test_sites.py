"""Each program's sites, as pyroguard reads them, against the trace that Pyro makes of it."""

import textwrap
import warnings

import pytest

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Opaque, Sample, walk
from pyroguard.library.pyro.infer.sides import run_side
from pyroguard.values.arguments import Arguments
from tests.support import evaluate

pyro = pytest.importorskip("pyro")

PRELUDE = """
import torch, pyro
import pyro.distributions as dist
from torch import nn
from pyro import poutine
from pyro.contrib.autoname import name_count, named, scope
from pyro.contrib.easyguide import easy_guide
from pyro.infer import autoguide as auto, config_enumerate, reparam as rp
from pyro.nn import PyroModule, PyroParam, PyroSample, pyro_method
from pyro.nn.module import PyroModuleList, to_pyro_module_
one = torch.tensor(1.0)
def normal(name, **options):
    return pyro.sample(name, dist.Normal(0.0, 1.0), **options)
def plain():
    normal("a")
    pyro.sample("b", dist.Gamma(torch.ones(4), 1.0).to_event(1))
    normal("y", obs=one)
def reparameterised(distribution, how):
    return poutine.reparam(lambda: pyro.sample("z", distribution), config={"z": how})
"""

PROGRAMS = {
    "primitives": """
        def model():
            pyro.deterministic("d", normal("a"))
            pyro.factor("f", one)
            normal("b", obs=None)
            pyro.sample(name="c", fn=dist.Normal(0.0, 1.0), obs=one)
    """,
    "obs_mask": """
        def model():
            with pyro.plate("p", 2):
                normal("x", obs=torch.zeros(2), obs_mask=torch.tensor([True, False]))
    """,
    "plates": """
        def model():
            rows, columns = pyro.plate("rows", 5, subsample_size=2), pyro.plate("columns", 3, dim=-2)
            with rows:
                normal("a")
            with columns:
                normal("b")
            with columns, rows, pyro.plate("unsized"):
                normal("c")
            for i in pyro.plate("loop", 2):
                normal(f"d{i}")
            with pyro.plate_stack("stack", (2, 3)):
                normal("e")
    """,
    "ExitStack": """
        from contextlib import ExitStack
        def model():
            with ExitStack() as stack:
                for manager in (pyro.plate("p", 2), pyro.plate("q", 3), poutine.block(hide=["b"])):
                    stack.enter_context(manager)
                normal("a"), normal("b")
            normal("c")
    """,
    "subsampled values": """
        def model():
            with pyro.plate("p", 5, subsample_size=2):
                loc = pyro.param("loc", lambda: torch.zeros(5, 3), event_dim=1)
                scale = pyro.subsample(torch.ones(5, 3), event_dim=1)
                pyro.sample("a", dist.Normal(loc, scale).to_event(1))
    """,
    "first declaration": """
        def model():
            pyro.param("loc", torch.zeros(3))
            pyro.sample("a", dist.Normal(pyro.param("loc", torch.zeros(2)), 1.0).to_event(1))
            pyro.sample("b", dist.Normal(pyro.param("loc"), 1.0).to_event(1))
    """,
    "markov": """
        def model():
            for t in pyro.markov(range(2)):
                with pyro.markov():
                    normal(f"x{t}")
    """,
    "block all": "model = poutine.block(plain)",
    "block hide": "model = poutine.block(plain, hide=['a'])",
    "block expose": "model = poutine.block(expose=['a'])(plain)",
    "block types": "model = poutine.block(plain, hide_types=['sample'])",
    "block last list wins": "model = poutine.block(plain, expose=['a'], hide_types=['observe'])",
    "block predicate": "model = poutine.block(plain, expose_fn=lambda m: not m['is_observed'] and m['name'] != 'a')",
    "condition": "model = pyro.condition(plain, data={'a': one, 'y': None, 'nowhere': one})",
    "condition outside block": "model = pyro.condition(poutine.block(plain, hide=['a']), {'a': one})",
    "do": "model = pyro.do(plain, data={'a': one})",
    "uncondition": "model = poutine.uncondition(plain)",
    "equalize": "model = poutine.equalize(lambda: [normal(n) for n in ('a1', 'b', 'a2')], 'a.')",
    "weights": "model = poutine.scale(poutine.mask(poutine.seed(plain, 0), mask=False), scale=2.0)",
    "trace": "model = poutine.trace(plain).get_trace",
    "method": """
        class Holder:
            @poutine.block(hide=["a"])
            def model(self):
                plain()
        model = Holder().model
    """,
    "enumeration": """
        @config_enumerate
        def model():
            pyro.sample("a", dist.Bernoulli(0.5))
            pyro.sample("b", dist.Poisson(0.5))
            pyro.sample("c", dist.Bernoulli(0.5), infer={"enumerate": "sequential"})
    """,
    "infer_config": "model = poutine.infer_config(plain, lambda m: {'is_auxiliary': m['name'] == 'a'})",
    "scopes": """
        @scope
        def inner():
            with pyro.plate("p", 2):
                normal("z")
        @name_count
        def model():
            normal("z"), normal("z"), normal("z")
            with scope(prefix="outer"):
                inner(), inner()
    """,
    "named": """
        def model():
            latent = named.Object("latent")
            latent.z.sample_(dist.Normal(0.0, 1.0))
            latent.xs, latent.table = named.List(), named.Dict()
            latent.xs.add().sample_(dist.Normal(latent.z, 1.0))
            latent.xs.add().y.sample_(dist.Normal(0.0, 1.0), obs=one)
            latent.table["k"].sample_(dist.Normal(0.0, 1.0))
    """,
    "lift": """
        def fixed():
            pyro.param("a", one), pyro.param("b", one), pyro.param("a", one)
        model = poutine.lift(fixed, prior={"a": dist.Normal(0.0, 1.0)})
    """,
    "random_module": """
        net = nn.Sequential(nn.Linear(2, 3), nn.Linear(3, 1))
        priors = {name: dist.Normal(torch.zeros(p.shape), 1.0).to_event(p.dim()) for name, p in net.named_parameters()}
        del priors["1.bias"]
        model = pyro.random_module("net", net, priors)
    """,
    "LocScale": "model = reparameterised(dist.Normal(torch.zeros(3), 2.0).to_event(1), rp.LocScaleReparam())",
    "LocScale centred": "model = reparameterised(dist.Normal(0.0, 2.0), rp.LocScaleReparam(1.0))",
    "Transform": "model = reparameterised(dist.LogNormal(torch.zeros(3), 2.0).to_event(1), rp.TransformReparam())",
    "Haar": "model = reparameterised(dist.Gamma(torch.ones(4), 2.0).to_event(1), rp.HaarReparam())",
    "Cosine": "model = reparameterised(dist.Gamma(torch.ones(4), 2.0).to_event(1), rp.DiscreteCosineReparam())",
    "ProjectedNormal": "model = reparameterised(dist.ProjectedNormal(torch.ones(3)), rp.ProjectedNormalReparam())",
    "Gumbel": "model = reparameterised(dist.RelaxedOneHotCategorical(one, torch.ones(3)), rp.GumbelSoftmaxReparam())",
    "LatentStable": "model = reparameterised(dist.Stable(1.5, 0.0), rp.LatentStableReparam())",
    "SymmetricStable": "model = reparameterised(dist.Stable(1.5, 0.0), rp.SymmetricStableReparam())",
    "Stable": "model = reparameterised(dist.Stable(1.5, 0.5), rp.StableReparam())",
    "StudentT": "model = reparameterised(dist.StudentT(3.0), rp.StudentTReparam())",
    "AutoReparam": "model = rp.AutoReparam()(lambda: (plain(), pyro.sample('c', dist.LogNormal(0.0, 1.0))))",
    "PyroModule": """
        class Model(PyroModule):
            def __init__(self):
                super().__init__(name="top")
                self.layers = PyroModuleList([PyroModule[nn.Linear](2, 2) for _ in range(2)])
                for layer in self.layers:
                    layer.bias = PyroSample(dist.Normal(0.0, 1.0).expand([2]).to_event(1))
                self.loc = PyroParam(torch.zeros(3))
                self.unread = PyroSample(dist.Normal(0.0, 1.0))
                self.late = PyroSample(lambda self: dist.Normal(self.loc, self.scale).to_event(1))
                self.twice = PyroSample(lambda self: 2 * self.scale)
            @PyroSample
            def scale(self):
                return dist.Exponential(1.0)
            def forward(self):
                for layer in self.layers:
                    layer(torch.ones(2))
                return self.late + self.late + self.twice
        model = Model()
    """,
    "PyroModule methods": """
        class Model(PyroModule):
            def __init__(self):
                super().__init__()
                self.a, self.b = PyroSample(dist.Normal(0.0, 1.0)), PyroSample(dist.Normal(0.0, 1.0))
            def untraced(self):
                return self.a
            @pyro_method
            def traced(self):
                return self.b
        module = Model()
        model = lambda: module.untraced() + module.traced()
    """,
    "to_pyro_module_": """
        net = nn.Sequential(nn.Linear(2, 3), nn.Tanh())
        to_pyro_module_(net)
        net[0].weight = PyroSample(dist.Normal(0.0, 1.0).expand([3, 2]).to_event(2))
        model = lambda: net(torch.ones(2))
    """,
}
GUIDES = {
    "AutoNormal": "model = auto.AutoNormal(plain)",
    "AutoDelta": "model = auto.AutoDelta(poutine.block(plain, hide=['a']))",
    "scoped": "model = scope(auto.AutoDiagonalNormal(plain), prefix='q')",
    "messenger": "model = auto.AutoNormalMessenger(plain)",
    "list": """
        model = auto.AutoGuideList(plain)
        model.append(auto.AutoNormal(poutine.block(plain, hide=["a"])))
        model.append(lambda: {"a": normal("a")})
    """,
    "easy in a plate": """
        def local():
            with pyro.plate("rows", 5):
                normal("a")
        @easy_guide(local)
        def model(self):
            with self.plate("rows", 5):
                self.map_estimate("a")
    """,
    "easy": """
        @easy_guide(plain)
        def model(self):
            self.map_estimate("a")
            group = self.group(match="b")
            group.sample("noise", dist.Normal(torch.zeros(group.event_shape), 1.0).to_event(1))
    """,
}


def traced(source):
    namespace = {}
    pyro.clear_param_store()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        exec(source, namespace)
        trace = pyro.poutine.trace(namespace["model"]).get_trace()
    return [site for site in trace.nodes.values() if site["type"] == "sample"]


def read(source):
    evaluated = evaluate(source)
    commands = list(walk(run_side(evaluated.ev, "model", evaluated.value("model"), Arguments())))
    assert [command.reason for command in commands if isinstance(command, Opaque)] == []
    return [command for command in commands if isinstance(command, Sample)]


def sizes(shape):
    return (*([] if shape.rest is None else ["..."]), *map(algebra.integer_of, shape.dims))


def pyros_view(site):
    if pyro.poutine.util.site_is_subsample(site) or site["is_observed"]:
        return site["name"], "observed" if site["is_observed"] else "plate"
    shapes = tuple(site["fn"].batch_shape), tuple(site["fn"].event_shape)
    return site["name"], *shapes, site["infer"].get("enumerate"), site["infer"].get("is_auxiliary", False)


def our_view(site):
    if site.role != "latent":
        return site.address.value, "plate" if site.role == "plate" else "observed"
    return site.address.value, sizes(site.law.batch), sizes(site.law.support.event), site.enumerate, site.auxiliary


@pytest.mark.parametrize("name", PROGRAMS)
def test_sites_are_pyros(name):
    source = PRELUDE + textwrap.dedent(PROGRAMS[name])
    assert list(map(our_view, read(source))) == list(map(pyros_view, traced(source)))


@pytest.mark.parametrize("name", GUIDES)
def test_guides_draw_pyros_latents(name):
    source = PRELUDE + textwrap.dedent(GUIDES[name])
    expected = [site for site in traced(source) if not (site["is_observed"] or site["infer"].get("is_auxiliary"))]
    assert [our_view(site) for site in read(source) if not site.auxiliary] == list(map(pyros_view, expected))
