"""Constraints and transforms, held against the installed Pyro, and the images of supports."""

import inspect
import math
import warnings

import pyro.distributions
import pytest
import torch

from pyroguard.library import registry
from pyroguard.library.distributions.constraints import CONSTANTS
from pyroguard.library.distributions.laws import declared_domain
from pyroguard.logic.ranges import bounds, domain_bounds
from tests.library.distributions.distribution_checks import HEADER, contains, evaluated, real_domain, sizes

INF = math.inf
NORMAL, VECTOR, MATRIX = (
    "dist.Normal(0.0, 1.0)",
    "dist.Normal(torch.zeros(2, 3), 1.0)",
    "dist.Normal(torch.eye(3), 0.1)",
)
# The base, the transforms, and the kind and the ends of the image.
IMAGES = [
    (NORMAL, "[]", "real", -INF, INF),
    (NORMAL, "T.ExpTransform()", "real", 0, INF),
    (NORMAL, "[T.SigmoidTransform(), T.AffineTransform(2.0, 3.0)]", "real", 2, 5),
    (NORMAL, "[T.SigmoidTransform(), T.AffineTransform(2.0, -3.0)]", "real", -1, 2),
    (NORMAL, "T.ComposeTransform([T.TanhTransform(), T.AffineTransform(1.0, 2.0)])", "real", -1, 3),
    (NORMAL, "[T.SoftplusTransform(), T.PowerTransform(torch.tensor(-1.0))]", "real", 0, INF),
    (NORMAL, "T.ELUTransform()", "real", -1, INF),
    (NORMAL, "T.leaky_relu()", "real", -INF, INF),
    (NORMAL, "T.AbsTransform()", "real", 0, INF),
    (NORMAL, "T.CumulativeDistributionTransform(dist.Normal(0.0, 1.0))", "real", 0, 1),
    (NORMAL, "biject_to(constraints.positive)", "real", 0, INF),
    (NORMAL, "biject_to(constraints.unit_interval)", "real", 0, 1),
    (NORMAL, "biject_to(constraints.interval(2.0, 4.0))", "real", 2, 4),
    (NORMAL, "biject_to(constraints.less_than(2.0))", "real", -INF, 2),
    (NORMAL, "transform_to(constraints.greater_than(2.0))", "real", 2, INF),
    ("dist.Exponential(1.0)", "T.AffineTransform(1.0, 2.0)", "real", 1, INF),
    ("dist.Exponential(1.0)", "T.ExpTransform()", "real", 1, INF),
    ("dist.Exponential(1.0)", "T.SigmoidTransform()", "real", 0.5, 1),
    ("dist.Gamma(2.0, 1.0)", "T.ExpTransform().inv", "real", -INF, INF),
    ("dist.Beta(2.0, 2.0)", "T.ExpTransform().inv", "real", -INF, 0),
    ("dist.Beta(2.0, 2.0)", "T.SigmoidTransform().inv", "real", -INF, INF),
    ("dist.Beta(2.0, 2.0)", "T.PowerTransform(torch.tensor(-1.0))", "real", 1, INF),
    ("dist.Uniform(2.0, 4.0)", "T.PowerTransform(torch.tensor(2.0))", "real", 4, 16),
    ("dist.Uniform(2.0, 4.0)", "biject_to(constraints.interval(2.0, 4.0)).inv", "real", -INF, INF),
    (
        "dist.Uniform(1.0, 3.0)",
        "T.ComposeTransform([T.SigmoidTransform(), T.AffineTransform(1.0, 2.0)]).inv",
        "real",
        -INF,
        INF,
    ),
    ("dist.Poisson(2.0)", "T.AffineTransform(1, 1)", "integer", 1, INF),
    (VECTOR, "T.StickBreakingTransform()", "simplex", 0, 1),
    (VECTOR, "T.SoftmaxTransform()", "simplex", 0, 1),
    (VECTOR, "biject_to(constraints.simplex)", "simplex", 0, 1),
    (VECTOR, "biject_to(constraints.corr_cholesky)", "corr_cholesky", -1, 1),
    (VECTOR, "T.OrderedTransform()", "ordered", -INF, INF),
    (VECTOR, "T.Normalize()", "sphere", -1, 1),
    (VECTOR, "T.IndependentTransform(T.ExpTransform(), 2)", "real", 0, INF),
    (VECTOR, "T.AffineTransform(0.0, 2.0, event_dim=1)", "real", -INF, INF),
    (VECTOR, "T.ReshapeTransform((2, 3), (6,))", "real", -INF, INF),
    (VECTOR, "T.DiscreteCosineTransform(dim=-2)", "real", -INF, INF),
    (VECTOR, "[T.ExpTransform(), T.permute(3)]", "real", 0, INF),
    (VECTOR, "[T.spline(3), T.SigmoidTransform()]", "real", 0, 1),
    (VECTOR, "[T.affine_autoregressive(3) for _ in range(2)]", "real", -INF, INF),
    (VECTOR, "T.iterated(2, T.planar, 3)", "real", -INF, INF),
    (VECTOR, "T.conditional_radial(3, 2).condition(torch.ones(2))", "real", -INF, INF),
    (MATRIX, "transform_to(constraints.positive_definite)", "positive_definite", -INF, INF),
    (MATRIX, "T.LowerCholeskyTransform()", "lower_cholesky", -INF, INF),
    ("dist.Dirichlet(torch.ones(4))", "T.StickBreakingTransform().inv", "real", -INF, INF),
    ("dist.LKJCholesky(3)", "T.CorrCholeskyTransform().inv", "real", -INF, INF),
]
DISTRIBUTIONS = [f"dist.TransformedDistribution({base}, {transforms})" for base, transforms, *_ in IMAGES]
APPLIED = [
    f"{registry_name}(constraints.{constraint})(torch.randn(2, 3))"
    for registry_name in ("biject_to", "transform_to")
    for constraint in ("real", "positive", "softplus_positive", "interval(-2.0, 5.0)", "simplex", "corr_cholesky")
]
PARTIAL = {
    f"dist.TransformedDistribution({NORMAL}, T.ExpTransform().inv)": "unknown",
    "dist.TransformedDistribution(dist.Poisson(1.0), T.AffineTransform(0.0, 0.5))": "unknown",
    f"dist.TransformedDistribution({NORMAL}, T.AffineTransform(1.0, 0.0))": "unknown",
    "dist.TransformedDistribution(dist.Dirichlet(torch.ones(3)), T.AffineTransform(0.0, 2.0))": "unknown",
    f"dist.TransformedDistribution({VECTOR}, [T.ExpTransform(), T.radial(3)])": "lebesgue",
    f"dist.TransformedDistribution({VECTOR}, T.block_autoregressive(3))": "lebesgue",
    "dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), dist.Uniform(0.0, 1 + torch.rand(2)))": "unknown",
    "dist.Binomial(3, torch.tensor([0.0, 0.5]))": "counting",
}


@pytest.fixture(scope="module")
def models():
    return evaluated([*DISTRIBUTIONS, *APPLIED, *PARTIAL])


def run(expression):
    torch.manual_seed(0)
    namespace = {}
    exec(HEADER, namespace)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return eval(expression, namespace)


def public(module):
    return [name for name, member in vars(module).items() if name[0] != "_" and not inspect.ismodule(member)]


def test_each_transform_and_constraint_has_a_model():
    names = [f"pyro.distributions.transforms.{name}" for name in public(pyro.distributions.transforms)]
    names += [f"pyro.distributions.constraints.{name}" for name in pyro.distributions.constraints.__all__]
    names += [f"torch.distributions.{name}" for name in torch.distributions.__all__]
    missing = {name.rpartition(".")[2] for name in names if registry.canonical(name) not in registry.VALUES}
    assert missing <= {"is_dependent", "MixtureSameFamilyConstraint", "torch_transforms"}


@pytest.mark.parametrize("name", sorted(set(CONSTANTS) - {"dependent", "positive_ordered_vector"}))
def test_constraints_have_their_event_rank(name):
    """Pyro leaves `positive_ordered_vector` at rank 0, though it constrains a vector."""
    assert CONSTANTS[name].rank == getattr(pyro.distributions.constraints, name).event_dim


@pytest.mark.parametrize(("expression", "row"), [*zip(DISTRIBUTIONS, IMAGES, strict=True)], ids=DISTRIBUTIONS)
def test_a_transformed_support_is_the_image_of_the_base(models, expression, row):
    law, real = models[expression].law, run(expression)
    interval = domain_bounds(law.support.domain)
    assert (law.support.domain.kind, interval.low, interval.high) == row[2:]
    assert law.support.exact
    assert law.support.measure != "unknown"
    assert (sizes(law.batch), sizes(law.support.event)) == (real.batch_shape, real.event_shape)
    assert contains(law.support.domain, real.sample((100,)))
    assert declared_domain(law) == real_domain(real.support)


@pytest.mark.parametrize("expression", APPLIED)
def test_a_transformed_tensor_has_the_real_shape_and_range(models, expression):
    value, real = models[expression], run(expression)
    assert sizes(value.shape) == real.shape
    assert contains(bounds(value.term).as_domain(), real)
    assert "real)" in expression or bounds(value.term).low > -INF


@pytest.mark.parametrize(("expression", "measure"), PARTIAL.items())
def test_a_support_that_is_not_certain_says_why(models, expression, measure):
    support = models[expression].law.support
    assert support.measure == measure
    assert measure == "unknown" or not support.exact
    assert support.reason
