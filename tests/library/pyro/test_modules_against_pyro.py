"""These tests compare the attributes of modules and distributions, and the sites of modules, with real Pyro's."""

import textwrap
import warnings

import pytest
import torch

from pyroguard.library.distributions.constraints import CONSTANTS
from pyroguard.library.distributions.laws import ATTRIBUTES, TELLING_ATTRIBUTES
from pyroguard.library.distributions.support_objects import CONSTANT_SUPPORTS
from pyroguard.values import data, sequences
from pyroguard.values.model import Container, Seq
from tests.library.pyro.test_sites import PRELUDE, our_view, pyros_view, read, traced
from tests.support import evaluate, verdict

pyro = pytest.importorskip("pyro")

SETUP = """
import collections, copy
from torch.nn.utils import parametrize, prune
from pyro.distributions import constraints as C, transforms as T
x = torch.ones(3, 2)
def prior(weight): return PyroSample(dist.Normal(0.0, 1.0).expand(weight.shape).to_event(weight.dim()))
def bayesian(module):
    to_pyro_module_(module)
    for inner in module.modules():
        for name, weight in list(inner.named_parameters(recurse=False)):
            setattr(inner, name, prior(weight))
    return module
def linear(): return bayesian(nn.Linear(2, 2, bias=False))
def names(pairs): return [name for name, _ in pairs]
def kinds(modules): return [type(module).__name__ for module in modules]
def weights(*keys): return {key: nn.Parameter(torch.ones(1)) for key in keys}
net = nn.Sequential(nn.Linear(2, 2), nn.ReLU6(), nn.Sequential(nn.BatchNorm1d(2), nn.Dropout()))
"""

# Each ends in an expression.
OBSERVATIONS = [
    "[hasattr(m, n) for m in net for n in ('reset_parameters', 'weight', 'in_features', '_modules', '__len__')]",
    "[getattr(m, 'bias', None) is None for m in net.modules()]",
    "[isinstance(m, (nn.Hardtanh, nn.modules.batchnorm._BatchNorm)) for m in net.modules()]",
    "w = net[0].weight\n[type(w) is nn.Parameter, isinstance(w, nn.Parameter), isinstance(w, torch.Tensor)]",
    "[type(net[0].weight) == torch.Tensor, type(x) == torch.Tensor]",
    "[type(linear()).__name__, type(linear()) is nn.Linear, isinstance(net[0], PyroModule[nn.Linear])]",
    "[type(nn.Softmax2d()) is type(nn.Softmax2d()), isinstance(nn.LazyLinear(2), nn.Linear)]",
    "list(nn.ParameterDict(weights('b', 'a')))",
    "list(nn.ParameterDict(collections.OrderedDict(weights('b', 'a'))))",
    "d = nn.ParameterDict(list(weights('b', 'a').items()))\nd.update(weights('d', 'c'))\ndel d['a']\nlist(d.keys())",
    "seen = []\nnet.apply(seen.append)\nkinds(seen)",
    "names(net[1:].named_children()) + names(nn.ModuleList(net)[1:].named_children())",
    "net.insert(1, nn.Tanh())\nnet.pop(0)\ndel net[-1]\nkinds(net + net)",
    "names(net.named_modules(prefix='p'))",
    "both = nn.Sequential(net[0], net[0])\nnames(both.named_parameters('', True, False)) + list(both.state_dict())",
    "net.scale = nn.Parameter(x)\n[len(net), *names(net.named_parameters())]",
    "m = nn.Module()\nm.a = None\nm.b = nn.ReLU()\nm.a = nn.Tanh()\nnames(m.named_children())",
    "m = PyroModule[nn.Sequential](linear(), nn.Tanh())\nm[0] = linear()\nkinds(m)",
    "m = PyroModule()\nm.scale = PyroParam(x, C.positive)\nnames(m.named_parameters())",
    "[*net._modules, *net[0]._parameters, net.get_submodule('2.0').num_features]",
    "parametrize.register_parametrization(net[0], 'bias', nn.Softplus())\nnames(net[0].named_parameters())",
    """
    class Frozen(nn.Sequential):
        def train(self, mode=True): return self
    net.append(Frozen(nn.Dropout())).eval()
    [m.training for m in net.modules()]
    """,
    """
    class Own(nn.Linear):
        def reset_parameters(self): self.was_reset = True
    [hasattr(Own(2, 2), name) for name in ('was_reset', 'get_submodule', '_buffers', 'other')]
    """,
    "[dist.Uniform(0.0, 1.0).support == C.unit_interval, dist.Beta(1.0, 1.0).support == C.unit_interval]",
    "[d.support is C.boolean for d in (dist.Categorical(x[0]), dist.Binomial(1, 0.5), dist.Bernoulli(0.5).mask(True))]",
    "s = dist.Normal(x[0], 1.0).to_event(1).support\n"
    "[s is C.real_vector, s.base_constraint is C.real, isinstance(s, C.independent)]",
    "[dist.Delta(x).support is C.real, dist.Gamma(1.0, 1.0).support in (C.positive, C.real)]",
    "[hasattr(d, 'base_dist') for d in (dist.Normal(x, 1.0), dist.Normal(x, 1.0).to_event(1), dist.LogNormal(x, 1.0))]",
    "hasattr(torch.distributions.Normal(0.0, 1.0), 'to_event')",
    "[isinstance(x * 2, nn.Parameter), 'weight' in vars(net[0]), 'in_features' in vars(net[0])]",
    "net[1].a = net[0].weight.t()\nnet[1].register_buffer('b', net[0].bias.data)\nnames(net[1].named_parameters())",
    "object.__setattr__(net[1], 'a', net[0])\nnet[1].__dict__['b'] = net[0]\nnames(net[1].named_children())",
    "names(copy.deepcopy(net.requires_grad_(False)).named_parameters())",
    "m = PyroModule()\nm.scale = PyroParam(x, C.positive)\nhasattr(m, 'scale_unconstrained')",
    "d = dist.Independent(dist.Normal(x, 1.0).to_event(1), 1)\n[d.reinterpreted_batch_ndims, *d.base_dist.batch_shape]",
    "list(dist.TransformedDistribution(dist.Normal(0.0, 1.0), T.AffineTransform(x, 1.0)).base_dist.batch_shape)",
    "[dist.Multinomial(3, x[0]).total_count, isinstance(dist.StudentT(2.0).loc, float)]",
    "net[1].a = net[0].weight.detach()\n[type(net[0].weight.data) is nn.Parameter, *names(net[1].named_parameters())]",
    "C.greater_than(0.0) != C.positive",
    "[isinstance(d.support, C.interval) for d in (dist.Uniform(0.0, 2.0), dist.Beta(1.0, 1.0), dist.Normal(0.0, 1.0))]",
    "[isinstance(d, torch.distributions.ExponentialFamily) for d in (dist.Normal(0.0, 1.0), dist.Cauchy(0.0, 1.0))]",
    "list(dist.Normal(x[0], 1.0).to_event(1).expand([5]).base_dist.batch_shape)",
    "[torch.distributions.biject_to(C.real) is T.identity_transform, isinstance(T.ExpTransform(), T.ExpTransform)]",
]
# These need not be decided.
DOUBTFUL = [
    "list(nn.ParameterDict(collections.OrderedDict(weights('b', 'a')).copy()))",
    "T.ExpTransform().codomain is C.positive",
    "dist.TransformedDistribution(dist.Normal(0.0, 1.0), [T.ExpTransform()]).support is C.positive",
    "isinstance(T.ExpTransform().inv, T.ExpTransform)",
    "isinstance(torch.distributions.biject_to(C.unit_interval), T.SigmoidTransform)",
    "hasattr(C.real, 'lower_bound')",
    "[name for name, held in vars(net).items() if isinstance(held, nn.Module)]",
    "net.flow = T.planar(2)\nnames(net.named_parameters())",
    "isinstance(T.AffineTransform(0.0, 1.0).loc, float)",
    "d = dist.Normal(0.0, 1.0)\nd.has_rsample_(False)\nd.has_rsample",
    "start = torch.ones(1)\nnn.Parameter(start).data.add_(1.0)\nstart.item()",
    "net.k = nn.Parameter(torch.ones(()), False)\nnet.load_state_dict({'k': one * 2}, False)\nnet.k.item()",
    "other = copy.copy(net)\nother.append(nn.Tanh())\nlen(net)",
    "names(nn.utils.spectral_norm(net[0]).named_parameters())",
    "prune.identity(net[0], 'weight')\nhasattr(net[0], 'weight_orig')",
]
UNDECIDED = object()


def plain(ev, value):
    if isinstance(value, Seq | Container):
        listed = sequences.concrete(ev.parts(value))
        found = [UNDECIDED] if listed is None else [plain(ev, each) for each in listed]
        return UNDECIDED if UNDECIDED in found else found
    return data.python_value(value) if data.is_literal(value) else UNDECIDED


def observe(program):
    *lines, last = textwrap.dedent(program).strip().splitlines()
    source, namespace = "\n".join([PRELUDE, SETUP, *lines, f"result = {last}"]), {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        exec(source, namespace)
    evaluated = evaluate(source)
    return plain(evaluated.ev, evaluated.value("result")), namespace["result"]


@pytest.mark.parametrize("program", OBSERVATIONS)
def test_what_code_observes(program):
    ours, real = observe(program)
    assert ours == real


@pytest.mark.parametrize("program", DOUBTFUL)
def test_what_is_not_followed_is_not_guessed(program):
    ours, real = observe(program)
    assert ours in (real, UNDECIDED)


def test_constant_supports():
    for family, ours in CONSTANT_SUPPORTS.items():
        name = next(name for name, constant in CONSTANTS.items() if constant is ours)
        assert getattr(pyro.distributions, family).support is getattr(pyro.distributions.constraints, name), family


def test_the_attributes_that_tell_distributions_apart():
    dist, half = pyro.distributions, torch.tensor(0.5)
    normal = dist.Normal(torch.zeros(2), 1.0)
    arguments = {
        **dict.fromkeys(
            ("Normal", "Cauchy", "Laplace", "StudentT", "Beta", "LogNormal", "Gamma", "Uniform"), (0.5, 1.0)
        ),
        **dict.fromkeys(("Categorical", "OneHotCategorical", "Dirichlet"), (torch.ones(2),)),
        "Binomial": (2, half),
        "Independent": (normal, 1),
        "MaskedDistribution": (normal, True),
        "TransformedDistribution": (normal, []),
        "MultivariateNormal": (torch.zeros(2), torch.eye(2)),
    }
    for name, listed in ATTRIBUTES.items():
        real = getattr(dist, name)(*arguments.get(name, (half,)))
        assert {each for each in TELLING_ATTRIBUTES if hasattr(real, each)} == set(listed.split()), name


MODELS = {
    "encoder layer": "layer = bayesian(nn.TransformerEncoderLayer(2, 1, 4))\ndef model(): layer(x)",
    "transformer": "whole = bayesian(nn.Transformer(2, 1, 2, 1, 4))\ndef model(): whole(x, x)",
    "attention": "layer = bayesian(nn.MultiheadAttention(2, 1, add_bias_kv=True))\ndef model(): layer(x, x, x)",
    "bilinear": "layer = bayesian(nn.Bilinear(2, 2, 3))\ndef model(): layer(x, x)",
    "statistic": "layer = PyroModule[nn.BatchNorm1d](2)\nlayer.running_mean = prior(x[0])\ndef model(): layer(x)",
    "recurrent": "layer = bayesian(nn.GRU(2, 2, bias=False))\ndef model(): layer(x)",
    "slice": "whole = PyroModule[nn.Sequential](nn.Tanh(), linear(), linear())\ndef model(): whole[1:](x)",
    "list slice": """
        class Net(PyroModule):
            def __init__(self):
                super().__init__()
                self.layers = PyroModule[nn.ModuleList]([linear(), linear()])
            def forward(self):
                for layer in self.layers[1:]: layer(x)
        model = Net()
    """,
    "insert": "whole = PyroModule[nn.Sequential](linear())\nwhole.insert(0, nn.Tanh())\ndef model(): whole(x)",
    "path": "whole = PyroModule[nn.Sequential](linear())\ndef model(): whole.get_submodule('0')(x)",
    "table": "whole = PyroModule[nn.Sequential](linear())\ndef model(): whole._modules['0'](x)",
    "one of a list": """
        class Net(PyroModule):
            def __init__(self):
                super().__init__()
                self.each = PyroModule[nn.ParameterList]([x, x])
                for at in range(2): self.each[at] = prior(x)
            def forward(self): return self.each[1]
        model = Net()
    """,
    "class attributes": """
        def wide(self): return dist.Normal(0.0, 9.0)
        class Net(PyroModule):
            a, b, c = PyroSample(wide), PyroSample(lambda self: dist.Normal(0.0, 1.0)), 1.0
            def __init__(self):
                super().__init__()
                self.c = prior(x)
            def forward(self): return self.a + self.b + self.c
        model = Net()
    """,
    "traced": "__name__ = 'main'\nfast = torch.jit.trace(lambda x: x * normal('w'), x, check_trace=False)\n"
    "def model(): normal('y', obs=fast(x))",
    "parametrization": """
        class Noise(nn.Module):
            def forward(self, weight): return weight + normal("noise")
        parametrize.register_parametrization(net[0], "weight", Noise())
        def model(): net(x)
    """,
    "global hook": """
        def model():
            handle = nn.modules.module.register_module_forward_hook(lambda *_: normal("noise"))
            net[0](x)
            handle.remove()
            net[0](x)
    """,
}


@pytest.mark.parametrize("name", MODELS)
def test_sites_are_pyros(name):
    source = PRELUDE + SETUP + textwrap.dedent(MODELS[name])
    assert sorted(map(our_view, read(source))) == sorted(map(pyros_view, traced(source)))


FIT = "\nSVI(model, guide, Adam({}), Trace_ELBO()).step()\n"
GUIDE = """
class Guide(PyroModule):
    def forward(self): {body}
guide = Guide()
def model(): pyro.sample("z", dist.Gamma(1.0, 1.0))
"""
ROUNDED = """
def model(): pyro.sample("z", dist.Bernoulli(0.5))
def guide():
    d = dist.RelaxedBernoulliStraightThrough(torch.tensor(0.5), logits=torch.tensor(0.0))
    {}
    pyro.sample("z", d)
"""
POINT = GUIDE.format(body="pyro.sample('z', dist.Delta(self.point))")
POSITIVE = "guide.point = PyroParam(torch.tensor(1.0), C.positive)"


@pytest.mark.parametrize(
    ("program", "expected"),
    [
        (
            GUIDE.format(body="pyro.sample('z', dist.LogNormal(self.z, 1.0))") + "guide.z = nn.Parameter(one)",
            "mismatch",
        ),
        (POINT + POSITIVE, "verified"),
        (POINT + POSITIVE + FIT + "guide.point = PyroParam(torch.tensor(1.0))", "mismatch"),
        (POINT + "guide.point = nn.Parameter(one)", "mismatch"),
        (
            POINT
            + "guide.point = nn.Parameter(one)\nparametrize.register_parametrization(guide, 'point', nn.Softplus())",
            "verified",
        ),
        (ROUNDED.format("pass"), "verified"),
        (ROUNDED.format("d = dist.Bernoulli(0.5, batch_size=2)"), "unknown"),
        (ROUNDED.format("d = d.has_rsample_(False)"), "mismatch"),
        (ROUNDED.format("d.has_rsample_(False)"), "unknown"),
        (ROUNDED.format("d.has_rsample = False"), "unknown"),
        (
            """
net = pyro.nn.DenseNN(2, [2], [1])
to_pyro_module_(net)
net.layers[0].weight = prior(x[:2])
def model(): net(x)
def guide(): pass
""",
            "unknown",
        ),
    ],
)
def test_verdicts(program, expected):
    assert verdict(PRELUDE + SETUP + program + FIT) == expected
