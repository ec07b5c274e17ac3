"""The table of distributions, held against the installed Pyro."""

import importlib
import inspect
import pkgutil
import warnings
from pathlib import Path

import pyro.distributions
import pytest
import torch
from torch.distributions import constraints

from pyroguard.calculus import algebra
from pyroguard.library import registry
from pyroguard.library.distributions import families, mixtures, wrappers
from pyroguard.library.distributions.laws import Distribution, declared_domain
from pyroguard.logic.ranges import domain_bounds
from tests.library.distributions.distribution_checks import HEADER, contains, evaluated, real_domain, sizes

ROWS = {row.name: row for row in (*families.SHARED, *families.PYRO_ONLY, *families.TORCH_ONLY)}
BUILT_FROM_OTHERS = {*wrappers.WRAPPERS, *mixtures.MIXTURES}
ABSTRACT = {"Distribution", "TorchDistribution", "TorchDistributionMixin", "ExponentialFamily", "HiddenMarkovModel"}
MVN = "dist.MultivariateNormal(torch.zeros(2), torch.eye(2))"
SERIES = f"{MVN}, torch.eye(2), {MVN}, torch.ones(2, 3)"

# The arguments of at least one call of each class.
CALLS = {
    "Normal Cauchy Laplace Gumbel LogNormal Logistic SoftLaplace SkewLogistic SoftAsymmetricLaplace NanMaskedNormal "
    "NonreparameterizedNormal VonMises": ["torch.zeros(2, 1), torch.ones(3)", "torch.tensor(9.0), 2.0"],
    "Gamma InverseGamma FisherSnedecor Weibull Beta Kumaraswamy GammaPoisson NonreparameterizedBeta NaiveBeta "
    "NonreparameterizedGamma RejectionGamma ShapeAugmentedGamma ShapeAugmentedBeta Pareto": [
        "2 * torch.ones(2), 3 * torch.ones(2)"
    ],
    "Chi2 Exponential HalfCauchy HalfNormal Poisson StudentT RejectionStandardGamma Dirichlet NaiveDirichlet "
    "NonreparameterizedDirichlet ShapeAugmentedDirichlet ProjectedNormal VonMises3D Unit": ["2 * torch.ones(2, 3)"],
    "Bernoulli ContinuousBernoulli Geometric Categorical OneHotCategorical OneHotCategoricalStraightThrough": [
        "torch.tensor([[0.2, 0.3, 0.5]])",
        "logits=torch.zeros(2, 4)",
    ],
    "RelaxedBernoulli RelaxedBernoulliStraightThrough RelaxedOneHotCategorical "
    "RelaxedOneHotCategoricalStraightThrough": ["torch.tensor(1.0), logits=torch.zeros(2, 4)"],
    "Binomial ExtendedBinomial NegativeBinomial Multinomial": ["5, torch.tensor([[0.4, 0.6]])"],
    "BetaBinomial ExtendedBetaBinomial AsymmetricLaplace": ["torch.ones(2), 2.0, 4"],
    "Stable StableWithLogProb": ["1.5, 1.0", "0.5, 0.3", "0.5, 1.0, 2.0, 3.0", "0.5, -1.0, 2.0, 3.0, 'S'"],
    "MultivariateNormal NanMaskedMultivariateNormal": ["torch.zeros(4, 2), torch.eye(2)"],
    "OMTMultivariateNormal": ["torch.zeros(2), torch.eye(2)"],
    "AVFMultivariateNormal": ["torch.zeros(2), torch.eye(2), torch.ones(2, 4, 2)"],
    "LowRankMultivariateNormal": ["torch.zeros(3), torch.ones(4, 3, 1), torch.ones(3)"],
    "MultivariateStudentT": ["torch.ones(4), torch.zeros(2), torch.eye(2)"],
    "Wishart": ["torch.tensor(5.0), scale_tril=torch.eye(2)"],
    "LKJ LKJCholesky LKJCorrCholesky": ["3, 2 * torch.ones(2)"],
    "Uniform": ["-1.0, 3.0"],
    "AffineBeta": ["2.0, 2.0, 4.0, 3.0"],
    "GeneralizedPareto": ["1.0, 2.0, 0.5", "1.0, 2.0, -0.5"],
    "LogisticNormal": ["torch.zeros(2, 3), 1.0", "0.0, 1.0"],
    "RejectionExponential": ["torch.tensor(1.0), torch.tensor(0.5)"],
    "TruncatedPolyaGamma": ["torch.ones(1)"],
    "LogNormalNegativeBinomial": ["torch.ones(2), torch.zeros(2), torch.ones(2)"],
    "ZeroInflatedPoisson": ["torch.ones(2), gate=torch.tensor(0.3)"],
    "ZeroInflatedNegativeBinomial": ["torch.ones(2), logits=torch.zeros(2), gate_logits=torch.zeros(3, 1)"],
    "DirichletMultinomial": ["torch.ones(2, 3), 5"],
    "OrderedLogistic": ["torch.zeros(4), torch.tensor([-1.0, 1.0])"],
    "GaussianScaleMixture": ["torch.ones(2), torch.zeros(3), torch.ones(3)"],
    "MixtureOfDiagNormals": ["torch.zeros(3, 2), torch.ones(3, 2), torch.zeros(3)"],
    "MixtureOfDiagNormalsSharedCovariance": ["torch.zeros(3, 2), torch.ones(2), torch.zeros(3)"],
    "SineBivariateVonMises": ["torch.zeros(1), torch.zeros(1), torch.ones(1), torch.ones(1), torch.zeros(1)"],
    "SineSkewed": ["dist.VonMises(torch.zeros(2), 1.0).to_event(1), torch.tensor([0.1, 0.2])"],
    "Delta": ["torch.ones(2, 3), event_dim=1"],
    "ImproperUniform": ["constraints.positive, (2,), (3,)"],
    "Independent": ["dist.Gamma(torch.ones(2, 3), 1.0), 1"],
    "MaskedDistribution": ["dist.Bernoulli(0.5), torch.ones(3).bool()"],
    "ExpandedDistribution": ["dist.Beta(torch.ones(3), 1.0), (2, 3)"],
    "FoldedDistribution": ["dist.Normal(torch.zeros(2), 1.0)", "dist.Uniform(-3.0, -1.0)", "dist.Uniform(-3.0, 1.0)"],
    "TransformedDistribution": ["dist.Exponential(1.0), T.AffineTransform(torch.ones(3), -2.0)"],
    "ZeroInflatedDistribution": ["dist.Poisson(torch.ones(2)), gate=torch.tensor(0.5)"],
    "MixtureSameFamily": ["dist.Categorical(torch.ones(2, 3)), dist.Gamma(torch.ones(2, 3), 1.0)"],
    "MaskedMixture": ["torch.tensor([True, False]), dist.Normal(0.0, 1.0), dist.Laplace(0.0, 1.0)"],
    "DiscreteHMM": ["torch.zeros(2), torch.zeros(5, 2, 2), dist.Poisson(torch.ones(2)), duration=5"],
    "GaussianHMM": [f"{SERIES}, dist.Normal(torch.zeros(4, 5, 3), 1.0).to_event(1), duration=5"],
    "LinearHMM": [f"{SERIES}, dist.LogNormal(torch.zeros(5, 3), 1.0).to_event(1), duration=5"],
    "IndependentHMM": [
        f"dist.GaussianHMM({MVN}, torch.eye(2), {MVN}, torch.ones(2, 1), "
        "dist.Normal(torch.zeros(4, 5, 1), 1.0).to_event(1), duration=5)"
    ],
}


def installed_classes():
    found = {}
    for package in (torch.distributions, pyro.distributions):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if module.name.endswith((".gof", ".special")):  # these need scipy, and define no distribution
                continue
            for name, member in vars(importlib.import_module(module.name)).items():
                bases = torch.distributions.Distribution, pyro.distributions.Distribution
                if inspect.isclass(member) and issubclass(member, bases) and member.__module__ == module.name:
                    found[f"{module.name}.{name}"] = member
    return {path: cls for path, cls in found.items() if cls.__name__ not in ABSTRACT and "._" not in path}


CLASSES = installed_classes()
MODULE_OF = {cls.__name__: cls.__module__ for cls in CLASSES.values()}
EXAMPLES = [
    f"{MODULE_OF[name] if 'testing' in MODULE_OF[name] else 'dist'}.{name}({call})"
    for names, calls in CALLS.items()
    for name in names.split()
    for call in calls
] + [
    "torch.distributions.relaxed_bernoulli.LogitRelaxedBernoulli(torch.tensor(1.0), torch.tensor([0.5]))",
    "dist.Normal(0.0, 1.0).expand([2, 3]).to_event(1)",
    "dist.Normal(0.0, 1.0).expand((2, 3)).to_event()",
    "dist.Normal(torch.zeros(2, 3), 1.0).to_event(2).to_event(-1)",
    "dist.Dirichlet(torch.ones(2, 3)).expand_by([4]).to_event(1).mask(False)",
    "dist.Bernoulli(torch.ones(2) / 2).to_event(1)",
    "dist.Bernoulli(torch.ones(2) / 2).to_event(0)",
    "dist.Normal(0.0, 1.0).has_rsample_(False)",
]


@pytest.fixture(scope="module")
def models():
    return evaluated(EXAMPLES)


@pytest.mark.parametrize("path", CLASSES)
def test_each_installed_class_is_described_or_listed_as_opaque(path):
    name = CLASSES[path].__name__
    assert (name in ROWS) + (name in BUILT_FROM_OTHERS) + (name in families.OPAQUE) == 1
    assert registry.VALUES[registry.canonical(path)].name.endswith(f".{name}")
    assert name in families.OPAQUE or any(f".{name}(" in example for example in EXAMPLES)


def test_isinstance_agrees():
    exported = [member for package in (torch.distributions, pyro.distributions) for member in vars(package).values()]
    models = {cls: registry.VALUES[registry.canonical(path)] for path, cls in CLASSES.items()}
    models = {cls: model for cls, model in models.items() if cls in exported}
    for cls, model in models.items():
        expected = {models[base].name for base in cls.__mro__[1:] if base in models}
        assert {base.name for base in model.ancestors if base in models.values()} == expected, cls


@pytest.mark.parametrize("cls", [cls for cls in CLASSES.values() if cls.__name__ in ROWS], ids=repr)
def test_signatures_and_parameter_domains_agree(cls):
    parameters = ROWS[cls.__name__].parameters
    real = {name: each for name, each in inspect.signature(cls.__init__).parameters.items() if name != "self"}
    positional = [name for name, each in real.items() if each.kind is not each.KEYWORD_ONLY and name != "validate_args"]
    assert list(parameters)[: len(positional)] == positional
    assert set(parameters) <= set(real)
    declared = inspect.getattr_static(cls, "arg_constraints", {})
    for name, parameter in parameters.items():
        if parameter.rank is not None and parameter.default is not None:
            assert parameter.default == real[name].default
        constraint = declared.get(name) if isinstance(declared, dict) else None
        if constraint is constraints.simplex:  # normalised before it is checked
            assert domain_bounds(parameter.domain).low == 0
        elif constraint is not None and (cls.__name__, name) != ("ZeroInflatedPoisson", "rate"):
            assert real_domain(constraint) == parameter.domain, name


@pytest.mark.parametrize("example", EXAMPLES)
def test_law_agrees_with_the_real_distribution(models, example):
    torch.manual_seed(0)
    namespace = {}
    exec(HEADER, namespace)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        real = eval(example, namespace)
    assert isinstance(models[example], Distribution)
    law = models[example].law
    assert (sizes(law.batch), sizes(law.support.event)) == (real.batch_shape, real.event_shape)
    assert (law.has_rsample, law.enumerable) == (real.has_rsample, real.has_enumerate_support)
    assert law.plain_torch == (not callable(real))
    assert law.support.measure != "unknown"
    assert law.support.exact
    try:
        declared = real_domain(real.support)
    except NotImplementedError:
        declared = None
    if declared is not None:
        ours = declared_domain(law)
        assert (ours.kind, domain_bounds(ours).low) == (declared.kind, domain_bounds(declared).low)
        assert domain_bounds(ours).high == domain_bounds(declared).high
    if law.family in ("ImproperUniform", "VonMises3D", "LogNormalNegativeBinomial"):  # these can't be sampled
        return
    if "MultivariateNormal" in law.family and law.family[:3] in ("OMT", "AVF"):
        draws = torch.stack([real.sample() for _ in range(20)])
    else:
        draws = real.rsample((200,)) if real.has_rsample else real.sample((200,))
    assert law.draws_indices == (draws.dtype == torch.long)
    assert contains(law.support.domain, draws)
    if law.support.measure == "counting":
        assert (draws == draws.round()).all()
    elif law.support.measure == "point":
        assert (draws == algebra.number_of(law.support.point)).all()
    elif draws.numel():
        assert (draws != draws.round()).any()


def test_the_manual_lists_each_opaque_class_with_its_reason():
    rows = (Path(__file__).parents[3] / "docs" / "distributions.md").read_text(encoding="utf-8").splitlines()
    for name, reason in families.OPAQUE.items():
        assert any(f"`{name}`" in row and reason in row for row in rows), name
