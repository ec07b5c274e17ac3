"""Verdicts and warnings that rest on more than one element of a tensor, or on the places of its elements."""

import pytest

from tests.support import check

PROGRAM = """
import math, torch.nn as nn, torch.nn.functional as F, pyro.distributions.transforms as T
from torch import eye, ones, tensor, zeros
from pyro.distributions import *
x, linear, gru = torch.randn(8, 6), nn.Linear(6, 3), nn.GRU(6, 3)

def free(*sizes):
    return pyro.param(f"free{{sizes}}", ones(sizes))

def kept(name, *sizes):
    return pyro.param(name, ones(sizes), constraint=getattr(constraints, name))

def model():
    y = pyro.sample("y", {first})
    pyro.sample("z", {model})

def guide():
    pyro.module("linear", linear), pyro.module("gru", gru)
    y = pyro.sample("y", {first})
    pyro.sample("z", {guide})

{engine}
"""
SVI, IMPORTANCE = "SVI(model, guide, None, Trace_ELBO()).step()", "Importance(model, guide).run()"
VECTOR = "Normal(zeros(20), 1.0).to_event(1)"
SIMPLEX, SIMPLICES, SQUARE = "Dirichlet(ones(3))", "Dirichlet(ones(8, 3))", "Dirichlet(ones(3, 3))"
SPHERE, ORDERED = "ProjectedNormal(ones(3))", "TransformedDistribution(Normal(zeros(3), 1.0), T.OrderedTransform())"
WISHART, LKJ, GAMMAS = "Wishart(tensor(5.0), eye(3))", "LKJCholesky(3)", "Gamma(ones(8), 1.0)"
THREE, COIN = "Categorical(ones(3))", "Bernoulli(0.5)"
YES, NO, OPEN = "verified", "mismatch", "unknown"


def pair(model, guide, first=VECTOR, engine=SVI):
    (found,) = check(PROGRAM.format(model=model, guide=guide, first=first, engine=engine)).pairs
    return found


@pytest.mark.parametrize(
    ("model", "rank", "point", "expected"),
    [
        (SIMPLICES, 1, "linear(x).softmax(1)", YES),
        (SIMPLICES, 1, "linear(x).softmax(0)", NO),
        (GAMMAS, 0, "F.linear(F.one_hot(x.argmax(1), 6).float(), kept('positive', 1, 6))[:, 0]", YES),
        (GAMMAS, 0, "F.linear(x.exp(), kept('positive', 1, 6), free(1))[:, 0]", NO),
        (SIMPLICES, 1, "linear(linear(x).sigmoid().repeat(1, 2)).sigmoid()", NO),
        (SIMPLEX, 1, "linear(x).softmax(1).mean(0)", YES),
        (SIMPLEX, 1, "free(3).log_softmax(0)", NO),
        (SIMPLEX, 1, "(free(3) - free(3).logsumexp(0)).exp()", YES),
        (SIMPLEX, 1, "free(3) / free(3).sum()", NO),
        (SIMPLEX, 1, "y[:3].sigmoid()", NO),
        (SIMPLEX, 1, "free(3).exp() / free(3).exp().sum(dtype=torch.float64)", YES),
        (SIMPLEX, 1, "kept('simplex', 3) if y[0] > 0 else free(3).softmax(0)", YES),
        (SIMPLEX, 1, "kept('simplex', 3) if y[0] > 0 else free(3).sigmoid()", NO),
        (SIMPLEX, 1, "torch.where(y[:3] > 0, kept('simplex', 3), free(3).softmax(0))", OPEN),
        (SIMPLEX, 1, "(free(3) + tensor([0.0, 0.0, -math.inf])).softmax(0)", OPEN),
        (SIMPLEX, 1, "kept('positive', 3) / (kept('positive', 3).sum() + 1e-9)", OPEN),
        (SIMPLEX, 1, "kept('positive', 3) / (kept('positive', 3).sum() + 1)", NO),
        ("Dirichlet(ones(400, 3))", 1, "torch.stack([(k * y[:3]).softmax(0) for k in range(400)])", YES),
        (SIMPLEX, 1, "tensor([0.2, 0.3, 0.5])", YES),
        (SIMPLEX, 1, "tensor([0.2, 0.3, 0.4])", NO),
        (SIMPLEX, 1, "0.7 * kept('simplex', 3) + 0.1", YES),
        (SIMPLEX, 1, "kept('simplex', 3) + 0.01", NO),
        (SIMPLEX, 1, "kept('simplex', 4, 3)[1]", YES),
        (SIMPLEX, 1, "kept('simplex', 4)[:3]", NO),
        (SIMPLEX, 1, "kept('simplex', 4) @ free(4, 3).softmax(-1)", YES),
        (SIMPLICES, 1, "kept('simplex', 3, 8).T", NO),
        (SQUARE, 1, "kept('simplex', 3, 3).T", OPEN),
        (SQUARE, 1, "free(3, 3).softmax(0)", NO),
        (SQUARE, 1, "free(3, 3).exp() / free(3, 3).exp().sum(1)[:, None]", YES),
        (SQUARE, 1, "free(3, 3).exp() / free(3, 3).exp().sum(1)", NO),
        (SQUARE, 1, "free(3, 3).exp() / free(3, 3).exp().sum()", NO),
        (SPHERE, 1, "free(3) / free(3).norm()", YES),
        (SPHERE, 1, "free(3) / free(3).norm(p=1)", OPEN),
        (SPHERE, 1, "free(3).tanh()", NO),
        (ORDERED, 1, "torch.cat([free(1), free(2).exp()]).cumsum(0) - 2", YES),
        (ORDERED, 1, "torch.stack([y[0], y[0] + y[1].exp(), y[0] + 2 * y[1].exp()])", YES),
        (ORDERED, 1, "y[:3].sort().values", OPEN),
        (ORDERED, 1, "free(3)", NO),
        (WISHART, 2, "kept('lower_cholesky', 3, 3) @ kept('lower_cholesky', 3, 3).T", YES),
        (WISHART, 2, "free(3).exp().diag()", YES),
        (WISHART, 2, "free(3).diag()", NO),
        (LKJ, 2, "eye(3)", YES),
        (LKJ, 2, "free(3, 3).tril()", NO),
        (LKJ, 2, "kept('corr_cholesky', 3, 3).T", OPEN),
        ("LogNormal(0.0, 1.0)", 0, "free().abs()", OPEN),
        ("Gamma(2 * ones(8), 1.0)", 0, "free(8).relu()", NO),
        (GAMMAS, 0, "free(8).relu()", YES),
        ("Uniform(0.0, 1.0)", 0, "free().clamp(0, 0.9)", YES),
        ("Uniform(0.0, 1.0)", 0, "free().clamp(0.1, 1)", NO),
        ("Beta(2.0, 1.0)", 0, "free().clamp(0, 0.9)", NO),
        ("Beta(2.0, 1.0)", 0, "free().clamp(0.1, 1)", YES),
        ("Beta(2.0, 2.0)", 0, "free(2).softmax(0)[0]", YES),
        ("Beta(2.0, 2.0)", 0, "Normal(0.0, 1.0).cdf(free())", YES),
        ("Beta(2.0, 2 * ones(3))", 0, "kept('simplex', 3)", YES),
        ("Beta(2.0, 2 * ones(3))", 0, "free(3).sigmoid().cumprod(0)", YES),
        ("Beta(2.0, 2.0)", 0, "free(30).sigmoid().prod()", YES),
        (COIN, 0, "free().sigmoid().round()", YES),
        (COIN, 0, "(2 * free().sigmoid()).round()", NO),
        (THREE, 0, "torch.stack([y[0], y[1], y[2], y[3]]).argmax()", NO),
        (THREE, 0, "torch.stack([y[0], y[1], y[2], y[0] - 1]).argmax()", YES),
        (COIN, 0, "pyro.plate('rows', 2).indices.max()", YES),
        ("LogNormal(0.0, 1.0)", 0, "x.std()", YES),
        (GAMMAS, 0, "x @ free(6)", NO),
        (GAMMAS, 0, "(x * free(6)).sum(-1)", NO),
        (GAMMAS, 0, "x.exp() @ free(6).exp()", YES),
        (GAMMAS, 0, "gru(x)[0][:, 0]", NO),
        ("Beta(1.0, 1.0)", 0, "kept('unit_interval', 3).sum()", NO),
        ("Beta(1.0, 1.0)", 0, "kept('unit_interval', 3).mean()", YES),
        ("Beta(1.0, 1.0)", 0, "kept('simplex', 3) @ free(3).sigmoid()", YES),
        ("Beta(1.0, 1.0)", 0, "y.exp()[0] / y.exp().sum()", OPEN),
    ],
)
def test_a_point_keeps_the_structure_of_the_support(model, rank, point, expected):
    assert pair(model, f"Delta({point}, event_dim={rank})").verdict == expected


@pytest.mark.parametrize(
    ("first", "model", "guide", "expected"),
    [
        (COIN, "Uniform(0.1, 0.3)", "AffineBeta(2.0, 2.0, 0.1, 0.2)", YES),
        (COIN, "Uniform(0.1, 0.3)", "AffineBeta(2.0, 2.0, 0.1, 0.2000001)", NO),
        (COIN, "Uniform(1.0, 100.0)", "TransformedDistribution(Uniform(0.0, math.log(100)), T.ExpTransform())", YES),
        (COIN, "Uniform(0.0, tensor([1.0, 9.0]))", "Uniform(0.0, tensor([1.0, 9.0]).flip(0))", NO),
        (COIN, "Uniform(0.0, tensor([1.0, 9.0]))", "Uniform(0.0, tensor([1.0, 9.0]).roll(1))", OPEN),
        (COIN, "Uniform(0.0, tensor([[1, 2], [3, 4]]))", "Uniform(0.0, tensor([[1], [3]]) + torch.arange(2))", YES),
        (COIN, "Uniform(0.0, tensor([[1, 2], [3, 4]]))", "Uniform(0.0, tensor([[1.0, 3.0], [2.0, 4.0]]))", NO),
        (COIN, "Uniform(0.0, 10.0)", "Uniform(torch.linspace(0, 10, 50).min(), torch.linspace(0, 10, 50)[-1])", YES),
        (VECTOR, "Uniform(-y.max(), 9.0)", "Uniform((-y).max(), 9.0)", OPEN),
        (VECTOR, "Uniform(2 * y.max(), 9.0)", "Uniform((2 * y).max(), 9.0)", YES),
        (COIN, THREE, "Categorical(eye(3)[0])", NO),
        (COIN, THREE, "Categorical(F.pad(ones(2), (0, 1)))", NO),
        (COIN, THREE, "Categorical(tensor([1.0, 2.0, 3.0]) - 1)", NO),
        (COIN, THREE, "Categorical(tensor([1.0, 2.0, 3.0]) - 0.5)", YES),
        (COIN, THREE, "Categorical(tensor([0.0, 1.0, -math.inf]).softmax(0))", NO),
        (COIN, THREE, "Categorical(logits=zeros(3).masked_fill(torch.arange(3) == 2, -math.inf))", NO),
        (THREE, THREE, "Categorical(F.one_hot(y, 3))", NO),
        (THREE, THREE, "Categorical((0.1 + eye(3))[y])", YES),
        (THREE, "Categorical((1 - eye(3))[y])", "Categorical((2 - 2 * eye(3))[y])", YES),
        (COIN, "Categorical(ones(30))", "Categorical(torch.arange(30.0))", OPEN),
        (COIN, "OneHotCategorical(ones(3))", "OneHotCategorical(tensor([0.0, 1.0, 1.0]))", NO),
        (COIN, "Multinomial(4, ones(3))", "Multinomial(4, tensor([0.0, 1.0, 1.0]))", NO),
        ("Normal(0.0, 1.0)", COIN, "Bernoulli(y.clamp(0, 1))", NO),
        ("Normal(0.0, 1.0)", COIN, "Bernoulli(y.clamp(0.1, 0.9))", YES),
        ("Normal(0.0, 1.0)", "Poisson(1.0)", "Poisson(y.relu())", NO),
        (COIN, "Normal(zeros(8, 1), 1.0)", "Normal(zeros(8), 1.0)", NO),
        (COIN, "Normal(zeros(1, 8), 1.0)", "Normal(zeros(8), 1.0)", YES),
    ],
)
def test_supports_are_equal(first, model, guide, expected):
    assert pair(model, guide, first, IMPORTANCE).verdict == expected


@pytest.mark.parametrize(
    ("first", "model", "guide", "expected"),
    [
        (COIN, "Uniform(x.min() - 1, x.max() + 1)", "Uniform(x.mean() - 1, x.median() + 1)", YES),
        (COIN, "Uniform(-2.0, 2.0)", "Uniform(x.mean() - 1, x.mean() + 1)", OPEN),
        (COIN, "Uniform(-9.0, x[:, 5])", "Uniform(-9.0, x[..., -1])", YES),
        (COIN, "Uniform(-9.0, x[:, 5])", "Uniform(-9.0, x[..., -2])", OPEN),
        (COIN, "Uniform(0.0, tensor([1, 9]))", "Uniform(0.0, tensor([1, 9])[pyro.plate('rows', 2).indices])", YES),
        (COIN, "Uniform(0.0, 3.0)", "Uniform(0.0, (tensor([4, 9]) - tensor([1, 5]))[0])", YES),
        (COIN, "Uniform(0.0, 3.0)", "Uniform(0.0, (tensor([4, 9]) - tensor([1, 5]))[1])", NO),
        (COIN, "Uniform(zeros(2), tensor([1, 9]).view(2, 1))", "Uniform(zeros(2, 2), tensor([1, 9]))", NO),
        (THREE, "Uniform(0.0, tensor([[2, 5], [9, 1], [3, 3]])[y])", "Uniform(0.0, tensor([2, 1]))", YES),
        (COIN, "Uniform(0.0, x.std())", "Uniform(0.0, 2 * x.std())", NO),
        ("Gamma(ones(20), 1.0)", "Uniform(0.0, y)", "Uniform(zeros(20), y.min())", YES),
        (GAMMAS, "Uniform(0.0, y)", "Uniform(0.0, y.log1p().tanh())", YES),
        ("Gamma(ones(20), 1.0)", "Uniform(0.0, y)", "Uniform(zeros(20), y.sum())", NO),
        ("Uniform(0.0, tensor([1.0, 9.0]))", "Uniform(0.0, tensor([1.0, 9.0]))", "Uniform(0.0, y)", YES),
    ],
)
def test_the_guide_stays_inside(first, model, guide, expected):
    assert pair(model, guide, first).verdict == expected


@pytest.mark.parametrize(
    ("steps", "expected"), [("T.planar(3), T.ExpTransform()", YES), ("T.ExpTransform(), T.planar(3)", NO)]
)
def test_a_flow_moves_a_bounded_base(steps, expected):
    guide = f"TransformedDistribution(Normal(zeros(3), 1.0), [{steps}])"
    assert pair("Gamma(ones(3), 1.0).to_event(1)", guide).verdict == expected


@pytest.mark.parametrize(
    ("step", "expected"),
    [("T.ExpTransform()", YES), ("T.AffineTransform(1.0, 2.0)", NO), ("T.AffineTransform(1.0, -2.0)", OPEN)],
)
def test_an_increasing_step_keeps_a_vector_in_order(step, expected):
    model, guide = (f"TransformedDistribution({ORDERED}, {last})" for last in ("T.SoftplusTransform()", step))
    assert pair(model, guide).verdict == expected


@pytest.mark.parametrize(("start", "expected"), [("x.max()", YES), ("x.min()", OPEN), ("x.abs().min()", OPEN)])
def test_a_latent_above_the_greatest_observation_leaves_them_all_possible(start, expected):
    model = 'Bernoulli(pyro.sample("seen", Uniform(-99.0, y), obs=x[2]).sum().sigmoid())'
    assert pair(model, COIN, f"Pareto({start}, 1.0)").verdict == expected


@pytest.mark.parametrize(
    ("law", "warns"),
    [
        ("Poisson(x @ free(6))", True),
        ("Poisson(y[0] + y[1].exp() * torch.linspace(0, 1, 30))", True),
        ("Poisson(y[0].exp() + y[1].exp() * torch.linspace(0, 1, 30))", False),
        ("Normal(0.0, linear(x).mean(0))", True),
        ("Normal(0.0, y.sqrt())", True),
        ("Poisson((x @ y[:6, None]).squeeze(-1))", True),
        ("ZeroInflatedPoisson(y.sigmoid(), y.exp())", False),
        ("ZeroInflatedPoisson(y.sigmoid(), gate=y.exp())", True),
        ("Bernoulli(F.linear(x, y[None, :6]))", True),
        ("Normal(0.0, 5 + 0.3 * x)", False),
        ("Normal(0.0, Normal(5.0, 0.3).sample([8]) - 2)", False),
        ("Normal(0.0, 1 + x)", True),
        ("Normal(0.0, 1 + x.mean())", False),
        ("Normal(0.0, free().abs() * free(1) ** 2)", False),
        ("Normal(0.0, free().relu())", True),
        ("Normal(0.0, y.std() + y.norm())", False),
        ("Normal(0.0, ((y * y).mean() - y.mean() ** 2).sqrt())", False),
        ("Normal(0.0, x.max() - x.min())", False),
        ("Bernoulli(kept('unit_interval') + y[0].sigmoid())", True),
        ("MultivariateNormal(zeros(3), free() * eye(3))", True),
        ("MultivariateNormal(zeros(3), free().exp() * eye(3))", False),
        ("MultivariateNormal(zeros(1), free(1, 1).exp())", False),
        ("MultivariateNormal(zeros(3), scale_tril=free(3, 3).tril())", True),
        ("MultivariateNormal(zeros(3), scale_tril=free(3, 3).tril(-1) + free(3).exp().diag())", False),
        ("OrderedLogistic(tensor(0.0), y)", True),
        ("OrderedLogistic(tensor(0.0), y[:1])", False),
        ("OrderedLogistic(tensor(0.0), y[y.argsort()])", False),
        ("OrderedLogistic(tensor(0.0), free(3).sort().values)", False),
    ],
)
def test_a_parameter_made_from_whole_tensors(law, warns):
    assert any(finding.rule == "invalid-parameter" for finding in pair(law, law).findings) == warns


@pytest.mark.parametrize(("cut", "expected"), [("k", YES), ("k + 1", NO)])
def test_no_size_is_negative(cut, expected):
    flag = 'import argparse\nflags = argparse.ArgumentParser()\nflags.add_argument("-k", type=int, default=3)\n'
    model, guide = "Normal(zeros(k), 1.0).to_event(1)", f"Normal(zeros(2 * k)[:{cut}], 1.0).to_event(1)"
    assert pair(model, guide, engine=f"{flag}k = flags.parse_args().k\n{SVI}").verdict == expected


@pytest.mark.parametrize(
    ("setup", "expected"),
    [
        ("linear.requires_grad_(False)", YES),
        ("linear.bias.requires_grad = False", YES),
        ("linear.bias.requires_grad_(False)", YES),
        ("linear.requires_grad_(x.sum() > 0)", NO),
        ("linear.requires_grad_(False); linear.bias.data.fill_(1); linear.requires_grad_()", NO),
    ],
)
def test_a_frozen_weight_keeps_what_is_written_to_it(setup, expected):
    engine = f"{setup}\nlinear.bias.data.fill_(1)\n{SVI}"
    assert pair("Gamma(ones(3), 1.0)", "Delta(linear.bias)", engine=engine).verdict == expected


@pytest.mark.parametrize(
    ("model", "point", "advice", "fixed"),
    [
        (SIMPLICES, "linear(x).sigmoid()", "softmax(..., dim=-1)", "F.softmax(linear(x), dim=-1)"),
        (SPHERE, "2 * free(3)", "transform_to(constraints.sphere)", "transform_to(constraints.sphere)(2 * free(3))"),
        (ORDERED, "free(3)", "constraints.ordered_vector", "kept('ordered_vector', 3)"),
        (f"{GAMMAS}.to_event(1)", "x @ free(6)", "softplus", "F.softplus(x @ free(6))"),
    ],
)
def test_the_advice_for_a_point_fixes_it(model, point, advice, fixed):
    (finding,) = (f for f in pair(model, f"Delta({point}, event_dim=1)").findings if f.severity == "error")
    assert advice in finding.help
    assert pair(model, f"Delta({fixed}, event_dim=1)").verdict == YES
