"""Modules, their containers, and what the torch models mean for a verdict."""

from dataclasses import replace

import pytest

from pyroguard.calculus.algebra import ONE, const
from pyroguard.calculus.domains import SIMPLEX, declared_domain
from pyroguard.library.torch.nn.parameters import is_free
from pyroguard.logic import shapes
from pyroguard.logic.ranges import bounds
from pyroguard.values import data, sequences
from tests.library.torch.module_parameters import named_parameters
from tests.support import evaluate, verdict

IMPORTS = """
import collections, numpy as np, torch.nn as nn, torch.nn.functional as F
x, n = torch.load("x"), int(input())
"""
NET = """
class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.first = nn.Linear(3, 4)
        self.scale = nn.Parameter(torch.ones(4))
        self.register_buffer("offset", torch.zeros(4))
        self.heads = nn.ModuleList([nn.Linear(4, 2, bias=False) for _ in range(2)])
        self.named = nn.ModuleDict({"a": nn.ReLU()})
        self.named["b"] = nn.Sequential(collections.OrderedDict(fc=nn.Linear(2, 5), out=nn.Softplus()))

    def forward(self, x):
        return self.named["b"](self.heads[-1](self.first(x) * self.scale + self.offset))

net = Net().to("cpu")
"""


def run(source):
    return evaluate(IMPORTS + source)


def python(source):
    evaluated = run(source)
    return [data.python_value(value) for value in sequences.concrete(evaluated.ev.parts(evaluated.value("result")))]


def width(value):
    return shapes.dim(data.shape_of(value), -1)


def test_parameters_have_the_names_that_torch_gives():
    namespace = {}
    exec("import torch, collections, torch.nn as nn\n" + NET, namespace)
    evaluated = run(NET)
    listed = dict(named_parameters(evaluated.ev, evaluated.value("net")))
    real = {name: tuple(weight.shape) for name, weight in namespace["net"].named_parameters()}
    assert {name: tuple(size.value for size in value.shape.dims) for name, value in listed.items()} == real


def test_children_and_modules():
    assert python(NET + "result = [name for name, _ in net.named_children()]") == ["first", "heads", "named"]
    assert python(NET + "result = [len(list(net.modules())), len(net.heads), 'a' in net.named, *net.named]") == [
        *(10, 2, True),
        *("a", "b"),
    ]


def test_modes_reach_the_children():
    assert python(NET + "a = net.first.training\nnet.eval()\nresult = [a, net.first.training]") == [True, False]


def test_a_network_keeps_its_last_range_and_width():
    result = run(NET + "result = net(x)").value("result")
    assert bounds(result.term).is_positive and width(result) is const(5)


@pytest.mark.parametrize(
    "build",
    [
        "layers = []\nfor _ in range(n): layers += [nn.Linear(4, 4), nn.ReLU()]\n"
        "net = nn.Sequential(*layers, nn.Linear(4, 7), nn.Sigmoid())",
        "net = nn.Sequential()\nfor k in range(n): net.add_module(f'fc{k}', nn.Linear(4, 4))\n"
        "net.add_module('last', nn.Linear(4, 7))\nnet.append(nn.Sigmoid())",
        "held = nn.ModuleList([nn.Linear(4, 4) for _ in range(n)])\nheld.extend([nn.Linear(4, 7), nn.Sigmoid()])\n"
        "def net(x):\n    for layer in held: x = layer(x)\n    return x",
    ],
)
def test_the_last_layer_counts_after_an_unknown_number(build):
    evaluated = run(build + "\nresult = net(x)")
    result = evaluated.value("result")
    assert bounds(result.term).is_positive and width(result) is const(7)


def test_parameters_are_not_listed_unless_all_are_known():
    evaluated = run("net = nn.ModuleList([nn.Linear(4, 4) for _ in range(n)])\nother = nn.LazyLinear(1)")
    assert [named_parameters(evaluated.ev, evaluated.value(name)) for name in ("net", "other")] == [None, None]


def test_hooks_run_around_forward():
    source = """
net = nn.Identity()
net.register_forward_pre_hook(lambda module, args: args[0] + 1)
handle = net.register_forward_hook(lambda module, args, output: output * 10)
first = net(1)
handle.remove()
result = [first, net(1)]
"""
    assert python(source) == [20, 2]


@pytest.mark.parametrize(
    ("source", "free"),
    [
        ("result = nn.Linear(2, 2)(x)", True),
        ("result = nn.Linear(2, 2)(torch.zeros(2))", True),
        ("result = nn.Linear(2, 2, bias=False)(torch.zeros(2))", False),
        ("result = nn.Linear(2, 2, bias=False)(x)", False),
        (
            "result = nn.Parameter(torch.zeros(2))\nnn.init.zeros_(result)\nresult.data.fill_(1)",
            True,
        ),
        ("result = nn.Parameter(torch.zeros(2))\nresult.data.clamp_(min=0)", False),
        ("result = nn.Parameter(torch.zeros(2), requires_grad=False)", False),
        ("result = nn.Parameter(torch.zeros(2))\nresult.data = torch.ones(2)", True),
        ("result = torch.empty(2)", False),
    ],
)
def test_what_is_free(source, free):
    evaluated = run(source)
    assert is_free(evaluated.ev.heap.current(evaluated.value("result")).term) == free


def test_a_tensor_that_an_optimiser_holds_is_no_constant():
    evaluated = run("result = torch.ones(2, requires_grad=True)\ntorch.optim.SGD([{'params': [result]}], lr=1)")
    assert evaluated.ev.heap.current(evaluated.value("result")).term is not ONE


@pytest.mark.parametrize(
    ("expression", "repeats"),
    [
        ("linear(x)", True),
        ("torch.kron(x, x)", True),
        ("np.cov(x)", True),
        ("drop.eval()(x)", True),
        ("drop(x)", False),
        ("nn.Linear(2, 2)(x)", False),
        ("torch.rand(())", False),
        ("F.rrelu(x, training=True)", False),
        ("np.random.choice(3)", False),
        ("np.loadtxt('x')", False),
        ("next(iter(loader))", False),
    ],
)
def test_only_pure_calls_repeat(expression, repeats):
    setup = "linear, drop, loader = nn.Linear(2, 2), nn.Dropout(), torch.utils.data.DataLoader(x)\n"
    evaluated = run(f"{setup}a = {expression}\nb = {expression}")
    assert (evaluated.value("a").term is evaluated.value("b").term) == repeats


@pytest.mark.parametrize(
    ("expression", "on_simplex"),
    [
        ("torch.randn(2, 3).softmax(1)", True),
        ("torch.randn(2, 3).softmax(0)", False),
        ("F.softmax(x, dim=1)", False),
        ("F.softmax(x, dim=-1)[..., None, :]", True),
        ("F.softmax(x, dim=-1)[..., :2]", False),
        ("torch.randn(2, 3).softmax(-1)[n]", True),
        ("x.exp() / x.exp().sum(-1, keepdim=True)", True),
        ("x.exp() / x.exp().sum(-1)", False),
        ("x.float() / x.float().sum(-1, keepdim=True)", False),
    ],
)
def test_what_lies_on_the_simplex(expression, on_simplex):
    domain = declared_domain(run(f"result = {expression}").value("result").term)
    assert (domain in (SIMPLEX, replace(SIMPLEX, high_open=True))) == on_simplex


def test_sizes_of_unknown_rank():
    source = """
rows, columns = x.shape
y = torch.zeros(x.shape[:-1] + (3,))
z = x.reshape(*x.shape[:-1], 2, 5)
result = [rows == len(x), columns == x.size(1), y.shape[-1], z.size(-2), x.unsqueeze(0).shape[0], y[0].shape[-1]]
"""
    assert python(source) == [True, True, 3, 2, 1, 3]


def test_what_gives_a_size_is_a_number():
    evaluated = run("result = torch.ones(x) / x")
    assert width(evaluated.value("result")) is evaluated.value("x").term


def test_an_array_of_functions_hides_no_site():
    source = """
    import numpy as np
    def draw(): pyro.sample("z", dist.Normal(0, 1))
    def model(): np.array([draw])[0]()
    def guide(): pass
    SVI(model, guide, Adam({}), Trace_ELBO()).step()
    """
    assert verdict(source) != "verified"


def test_modes_and_compilers_change_nothing():
    source = """
@torch.no_grad()
@torch.jit.script
def double(value): return 2 * value
with torch.set_grad_enabled(False):
    result = [torch.compile(double)(4)]
"""
    assert python(source) == [8]


@pytest.mark.parametrize(("classes", "expected"), [(3, "verified"), (4, "mismatch")])
def test_a_layer_gives_a_categorical_its_size(classes, expected):
    source = f"""
    net = torch.nn.Sequential(torch.nn.Linear(8, {classes}), torch.nn.Softmax(dim=-1))
    def model(x):
        pyro.sample("z", dist.Categorical(x.new_ones(x.size(0), 3) / 3))
    def guide(x):
        pyro.sample("z", dist.Categorical(net(x.view(-1, 8))))
    """
    assert verdict(source) == expected
