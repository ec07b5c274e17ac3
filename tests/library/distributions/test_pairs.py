"""Verdicts that rest on how a distribution is described."""

import textwrap

import pytest

from tests.support import check, verdict

PROGRAM = """
from typing import Annotated
import torch
import pyro
import pyro.distributions as dist
import pyro.distributions.transforms as T
from pyro.distributions import constraints
from pyro.infer import SVI, Importance, Trace_ELBO
from torch.distributions import biject_to
{preamble}

def model(given):
    pyro.sample("z", {model})

def guide(given):
{steps}
    pyro.sample("z", {guide})

def main(given):
    {engine}
"""
ENGINES = {
    "svi": "SVI(model, guide, None, Trace_ELBO()).step(given)",
    "importance": "Importance(model, guide).run(given)",
}
SUBCLASSES = """
class Wide(dist.Normal):
    def __init__(self, loc):
        super().__init__(loc, 10.0)

class Shifted(dist.TransformedDistribution):
    def __init__(self, start):
        super().__init__(dist.Exponential(1.0), T.AffineTransform(start, 1.0))

class Triangular(dist.TorchDistribution):
    arg_constraints = {}
    def __init__(self, top):
        self.top = top
        super().__init__(torch.Size(), torch.Size())
    @constraints.dependent_property
    def support(self):
        return constraints.interval(0.0, self.top)
    def sample(self, sample_shape=()):
        return self.top * torch.rand(sample_shape).sqrt()

class Pair(dist.TorchDistribution):
    support = constraints.real_vector
    def __init__(self):
        super().__init__(event_shape=(2,))

class Silent(dist.TorchDistribution):
    def sample(self, sample_shape=()):
        return torch.rand(sample_shape)

class Long(dist.TorchDistribution):
    support = constraints.real
    @property
    def event_shape(self):
        return torch.Size([2])

class Nested(dist.TorchDistribution):
    support = constraints.real
    def sample(self, sample_shape=()):
        return pyro.sample("inner", dist.Normal(0.0, 1.0))

class Mixed(torch.distributions.Gamma, dist.torch_distribution.TorchDistributionMixin):
    pass

class Cube(T.Transform):
    domain = constraints.real
    codomain = constraints.real
    bijective = True
    def _call(self, x):
        return x ** 3

class Square(T.Transform):
    domain = constraints.real
    codomain = constraints.positive
    def _call(self, x):
        return x ** 2
"""
NORMAL, VECTOR = "dist.Normal(0.0, 1.0)", "dist.Normal(torch.zeros(2), 1.0).to_event(1)"
UNIFORMS = """dist.MixtureSameFamily(dist.Categorical(torch.tensor({})),
    dist.Uniform(torch.tensor({}), torch.tensor({}), validate_args={validate}), validate_args={validate})"""


def uniforms(lows, highs, weights=(1.0, 1.0), validate=False):
    return UNIFORMS.format(list(weights), lows, highs, validate=validate).replace("\n", "")


MASKED = "dist.MaskedMixture(torch.tensor([True, False]), dist.Normal(0.0, 1.0), dist.{}).to_event(1)"


def program(model, guide, *, inference="importance", preamble="", steps=""):
    steps = textwrap.indent(textwrap.dedent(steps), "    ")
    return PROGRAM.format(model=model, guide=guide, engine=ENGINES[inference], preamble=preamble, steps=steps)


@pytest.mark.parametrize(
    ("model", "guide", "expected"),
    [
        (NORMAL, "Wide(1.0)", "verified"),
        ("dist.HalfNormal(1.0)", "Wide(1.0)", "mismatch"),
        (VECTOR, "Wide(torch.zeros(2)).to_event(1)", "verified"),
        ("dist.Pareto(2.0, 1.0)", "Shifted(2.0)", "verified"),
        ("dist.Pareto(2.0, 1.0)", "Shifted(1.0)", "mismatch"),
        ("dist.Uniform(0.0, 3.0)", "Triangular(3.0)", "verified"),
        ("dist.Uniform(0.0, 3.0)", "Triangular(4.0)", "mismatch"),
        ("Pair()", VECTOR, "verified"),
        ("Pair()", NORMAL, "mismatch"),
        (VECTOR, "Long()", "verified"),
        (NORMAL, "Nested()", "unknown"),
        (NORMAL, "Silent()", "unknown"),
        ("dist.LogNormal(0.0, 1.0)", "Mixed(1.0, 1.0)", "verified"),
        (NORMAL, f"dist.TransformedDistribution({NORMAL}, Cube())", "verified"),
        ("dist.HalfNormal(1.0)", f"dist.TransformedDistribution({NORMAL}, [Square()])", "unknown"),
    ],
)
def test_subclasses(model, guide, expected):
    assert verdict(program(model, guide, preamble=SUBCLASSES)) == expected


def test_a_declared_support_is_listed_as_an_assumption():
    (declared,) = check(program("dist.Uniform(0.0, 3.0)", "Triangular(3.0)", preamble=SUBCLASSES)).pairs
    (inherited,) = check(program(NORMAL, "Wide(0.0)", preamble=SUBCLASSES)).pairs
    assert any("Triangular" in text for text in declared.assumes)
    assert not inherited.assumes


@pytest.mark.parametrize(
    ("model", "guide", "expected"),
    [
        ("given", "given", "verified"),
        ("given.to_event(1)", "given.to_event(1)", "verified"),
        (
            "dist.TransformedDistribution(dist.Poisson(1.0), T.ExpTransform().inv)",
            "dist.TransformedDistribution(dist.Uniform(-1.0, 1.0), T.ExpTransform().inv)",
            "unknown",
        ),
        ("given", NORMAL, "unknown"),
        ("given.prior", "given.posterior", "unknown"),
        (NORMAL, f"dist.TransformedDistribution({NORMAL}, T.AffineTransform(0.0, given))", "verified"),
        (NORMAL, "dist.Normal(mu=0.0, sigma=1.0)", "verified"),
        (NORMAL, "dist.Normal(*given)", "verified"),
        ("dist.Bernoulli(0.5)", "dist.Bernoulli(probs=given[0], logits=given[1])", "verified"),
        ("dist.Bernoulli(0.5)", "dist.Bernoulli(1.0)", "mismatch"),
        ("dist.Categorical(torch.ones(2))", "dist.Categorical(logits=torch.tensor([0.0, -float('inf')]))", "mismatch"),
        (
            "dist.Categorical(torch.ones(2))",
            "dist.Categorical(logits=torch.randn(2) + torch.tensor([1.0, 0.0]).log())",
            "mismatch",
        ),
        ("dist.Categorical(torch.ones(2))", "dist.Categorical(logits=torch.randn(2).log_softmax(-1))", "verified"),
        ("dist.Multinomial(1, torch.ones(2))", "dist.OneHotCategorical(torch.ones(2))", "verified"),
        ("dist.Uniform(0.0, 3.0)", uniforms([0.0, 1.0], [2.0, 3.0]), "verified"),
        ("dist.Uniform(0.0, 3.0)", uniforms([0.0, 1.0], [2.0, 4.0]), "mismatch"),
        ("dist.Uniform(0.0, 3.0)", uniforms([0.0, 2.0], [1.0, 3.0]), "unknown"),
        (uniforms([0.0, 1.0], [1.0, 3.0]), "dist.Uniform(0.0, 3.0)", "verified"),
        (uniforms([0.0, 1.0], [1.0, 3.0], weights=(1.0, 0.0)), "dist.Uniform(0.0, 3.0)", "unknown"),
        ("dist.Uniform(0.0, 1.0)", uniforms([0.0, 1.0], [1.0, 3.0], weights=(1.0, 0.0)), "unknown"),
        # Validation demands that a value lies in every component.
        (uniforms([0.0, 1.0], [1.0, 3.0], validate=None), "dist.Uniform(0.0, 3.0)", "unknown"),
        ("dist.Uniform(0.0, 3.0)", uniforms([0.0, 1.0], [2.0, 3.0], validate=None), "unknown"),
        (MASKED.format("HalfNormal(1.0)"), MASKED.format("Gamma(1.0, 1.0)"), "verified"),
        ("dist.HalfNormal(torch.ones(2)).to_event(1)", MASKED.format("Gamma(1.0, 1.0)"), "mismatch"),
        ("dist.Poisson(1.0)", "dist.Poisson(0.0)", "mismatch"),
        ("dist.VonMises(0.0, 1.0)", NORMAL, "unknown"),
        (VECTOR, f"dist.TransformedDistribution({VECTOR}, [T.planar(2) for _ in range(given)])", "verified"),
        (VECTOR, f"dist.TransformedDistribution({VECTOR}, [T.ExpTransform() for _ in range(given)])", "unknown"),
        (VECTOR, f"dist.TransformedDistribution({VECTOR}, given)", "unknown"),
        (
            VECTOR,
            f"dist.TransformedDistribution({VECTOR}, torch.nn.ModuleList([T.spline(2), T.radial(2)]))",
            "verified",
        ),
        (
            VECTOR,
            f"dist.ConditionalTransformedDistribution({VECTOR}, [T.conditional_spline(2, 1)]).condition(given)",
            "verified",
        ),
        (VECTOR, "pyro.contrib.zuko.ZukoToPyro(zuko.flows.NSF(features=2)())", "verified"),
        (VECTOR, "pyro.contrib.zuko.ZukoToPyro(zuko.flows.MAF(3)())", "mismatch"),
        (VECTOR, "gpytorch.distributions.MultivariateNormal(torch.zeros(2), given)", "verified"),
    ],
)
def test_supports(model, guide, expected):
    assert verdict(program(model, guide, preamble="import gpytorch, zuko")) == expected


@pytest.mark.parametrize(
    ("model", "noise", "point", "expected"),
    [
        ("dist.Gamma(2.0, 1.0)", NORMAL, "u.exp()", "verified"),
        ("dist.Uniform(1.0, 3.0)", NORMAL, "biject_to(constraints.interval(1.0, 3.0))(2 * u + 1)", "verified"),
        ("dist.Uniform(1.0, 4.0)", NORMAL, "biject_to(constraints.interval(1.0, 3.0))(u)", "mismatch"),
        ("dist.Gamma(2.0, 1.0)", "dist.Uniform(0.0, 1.0)", "u.exp()", "mismatch"),
        ("dist.Dirichlet(torch.ones(3))", VECTOR, "biject_to(constraints.simplex)(u), event_dim=1", "verified"),
    ],
)
def test_a_delta_of_auxiliary_noise_covers_the_image_of_the_noise(model, noise, point, expected):
    steps = f'u = pyro.sample("u", {noise}, infer={{"is_auxiliary": True}})'
    assert verdict(program(model, f"dist.Delta({point}, log_density=-u.sum())", steps=steps)) == expected


def test_a_log_density_does_not_widen_a_true_point():
    steps = 'u = pyro.param("u", torch.zeros(()))'
    assert verdict(program("dist.Gamma(2.0, 1.0)", "dist.Delta(u.exp(), log_density=-u)", steps=steps)) == "mismatch"


def test_an_annotation_gives_a_range_and_is_listed():
    helper = "def point(value{}):\n    return dist.Delta(value)"
    bare, annotated = (
        check(program("dist.Gamma(2.0, 1.0)", "point(given)", inference="svi", preamble=helper.format(hint))).pairs[0]
        for hint in ("", ": Annotated[torch.Tensor, constraints.positive]")
    )
    assert (bare.verdict, annotated.verdict) == ("unknown", "verified")
    assert any("positive" in text for text in annotated.assumes)


@pytest.mark.parametrize(
    ("guide", "warns"),
    [
        ("dist.Normal(0.0, free)", True),
        ("dist.Normal(0.0, free, validate_args=False)", False),
        ("dist.Normal(0.0, free).to_event(0).mask(True)", True),
        ("dist.Normal(0.0, biject_to(constraints.positive)(free))", False),
        ("dist.MixtureSameFamily(dist.Categorical(free.exp().expand(2)), dist.Normal(torch.zeros(2), 1.0))", False),
    ],
)
def test_parameters_are_checked_against_their_domains(guide, warns):
    steps = 'free = pyro.param("free", torch.ones(()))'
    (pair,) = check(program(NORMAL, guide, inference="svi", steps=steps)).pairs
    assert any(finding.rule == "invalid-parameter" for finding in pair.findings) == warns


@pytest.mark.parametrize("guide", ["dist.Delta(share)", "dist.Beta(share, 1 - share)"])
def test_a_constrained_parameter_stays_off_the_ends_of_its_interval(guide):
    steps = 'share = pyro.param("share", torch.tensor(0.5), constraint=constraints.unit_interval)'
    (pair,) = check(program("dist.LogNormal(0.0, 1.0)", guide, inference="svi", steps=steps)).pairs
    assert pair.verdict == "verified"
    assert all(finding.severity == "note" for finding in pair.findings)


@pytest.mark.parametrize(
    ("first", "model", "guide", "expected"),
    [
        ("Bernoulli(0.5)", "Poisson(3 * y)", "Poisson(2.0)", "mismatch"),
        ("Bernoulli(0.5)", "Poisson(3 * y)", "Poisson(y * torch.rand(()).exp())", "verified"),
        ("Bernoulli(0.5)", "Binomial(4, 0.5 * y)", "Binomial(4, 0.5 * (1 - y))", "mismatch"),
        ("Bernoulli(0.5)", "Poisson(1 + y)", "Poisson(2.0)", "verified"),
        ("Gamma(1.0, 1.0)", "Poisson(3 * y)", "Poisson(2.0)", "verified"),
        ("Beta(1.0, 1.0)", "Binomial(4, y)", "Binomial(4, 0.5)", "verified"),
    ],
)
def test_a_count_whose_rate_an_earlier_draw_switches_off_is_zero(first, model, guide, expected):
    sides = (
        f'def {side}():\n    y = pyro.sample("y", dist.{first})\n    pyro.sample("z", dist.{law})\n'
        for side, law in (("model", model), ("guide", guide))
    )
    assert verdict("".join(sides) + "Importance(model, guide).run()") == expected


@pytest.mark.parametrize(
    ("model", "guide", "expected"),
    [
        ("dist.VonMises(0.0, 1.0)", "dist.Delta(free)", "verified"),
        ("dist.VonMises(0.0, 1.0)", "dist.Normal(free, 1.0)", "unknown"),
        ("dist.VonMises(0.0, 1.0)", "dist.Uniform(-3.0, 3.0)", "verified"),
        ("dist.TransformedDistribution(dist.VonMises(0.0, 1.0), T.ExpTransform())", "dist.Delta(free)", "mismatch"),
    ],
)
def test_every_real_number_names_an_angle(model, guide, expected):
    steps = 'free = pyro.param("free", torch.ones(()))'
    assert verdict(program(model, guide, inference="svi", steps=steps)) == expected


@pytest.mark.parametrize(
    ("model", "guide"),
    [
        ("dist.Binomial(3, logits=torch.tensor([0.0, 0.5]).log())", "dist.Binomial(3, torch.full((2,), 0.5))"),
        ("dist.ZeroInflatedDistribution(dist.Poisson(1.0), gate=torch.tensor(1.0))", "dist.Poisson(1.0)"),
    ],
)
def test_a_certain_outcome_leaves_no_room_for_the_others(model, guide):
    assert verdict(program(model, guide, inference="svi")) != "verified"
