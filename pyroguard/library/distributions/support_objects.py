"""The constraint object behind each `.support`. Constraints compare by identity, so code can tell equal ones apart."""

from __future__ import annotations

from dataclasses import replace

from pyroguard.calculus.commands import Law
from pyroguard.library.distributions.constraints import (
    CONSTANTS,
    Constraint,
    independent,
    of_class,
    own_rank,
    perhaps_shared,
)
from pyroguard.library.distributions.laws import declared_domain
from pyroguard.values.model import Value
from pyroguard.values.protocol import Evaluator

# The families whose class holds one of the library's constants.
_CONSTANT = {
    "real": """Normal Cauchy Laplace Gumbel StudentT VonMises AsymmetricLaplace SoftAsymmetricLaplace SoftLaplace
        Logistic SkewLogistic Stable StableWithLogProb NanMaskedNormal""",
    "real_vector": """MultivariateNormal LowRankMultivariateNormal MultivariateStudentT OMTMultivariateNormal
        AVFMultivariateNormal NanMaskedMultivariateNormal MixtureOfDiagNormals MixtureOfDiagNormalsSharedCovariance""",
    "positive": "InverseGamma LogNormal FisherSnedecor Weibull FoldedDistribution",
    "nonnegative": "Gamma Chi2 Exponential HalfCauchy HalfNormal",
    "unit_interval": "Beta Kumaraswamy ContinuousBernoulli RelaxedBernoulli RelaxedBernoulliStraightThrough",
    "boolean": "Bernoulli",
    "integer": "ExtendedBinomial ExtendedBetaBinomial",
    "nonnegative_integer": """Geometric Poisson NegativeBinomial GammaPoisson LogNormalNegativeBinomial
        ZeroInflatedPoisson ZeroInflatedNegativeBinomial""",
    "one_hot": "OneHotCategorical OneHotCategoricalStraightThrough",
    "simplex": "Dirichlet LogisticNormal RelaxedOneHotCategorical RelaxedOneHotCategoricalStraightThrough",
    "sphere": "ProjectedNormal VonMises3D",
    "corr_cholesky": "LKJCholesky LKJCorrCholesky",
    "corr_matrix": "LKJ",
    "positive_definite": "Wishart",
}
CONSTANT_SUPPORTS = {family: CONSTANTS[name] for name, listed in _CONSTANT.items() for family in listed.split()}
# These families build a new constraint each time. They are listed by its class.
_BUILT = {
    "_Interval": "Uniform AffineBeta GeneralizedPareto",
    "_IntegerInterval": "Categorical OrderedLogistic Binomial BetaBinomial",
    "_GreaterThanEq": "Pareto",
    "_Multinomial": "Multinomial DirichletMultinomial",
}
_BUILT_SUPPORTS = {family: cls for cls, listed in _BUILT.items() for family in listed.split()}


def support_value(ev: Evaluator, law: Law) -> Value:
    """Return the `.support` of a library distribution."""
    domain, event = declared_domain(law), law.support.event
    rank = None if event.rest is not None else max(len(event.dims), own_rank(domain) if domain else 0)
    if law.family in CONSTANT_SUPPORTS:
        own = CONSTANT_SUPPORTS[law.family]
    elif law.family in _BUILT_SUPPORTS and domain is not None:
        own = of_class(Constraint(domain, own_rank(domain)), _BUILT_SUPPORTS[law.family])
    elif law.family in ("Delta", "MixtureSameFamily"):
        return Constraint(domain, rank)
    else:
        return perhaps_shared(ev, Constraint(domain, rank))
    if rank is None or own.rank is None:
        return perhaps_shared(ev, replace(own, rank=rank))
    return own if rank == own.rank else independent(own, rank - own.rank)
