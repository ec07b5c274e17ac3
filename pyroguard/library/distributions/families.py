"""The table of distributions that are built from tensors, each with the support that it really draws from."""

from __future__ import annotations

import math
from dataclasses import replace

from pyroguard.calculus.algebra import ONE, ZERO, const
from pyroguard.calculus.domains import INTEGER, NATURAL, NONNEGATIVE, POSITIVE, REAL, SIMPLEX, UNIT, Domain
from pyroguard.library.distributions import parametric as rule
from pyroguard.library.distributions.family import Family, Parameter
from pyroguard.library.distributions.supports import (
    CORR_CHOLESKY,
    CORR_MATRIX,
    LOWER_CHOLESKY,
    LOWER_TRIANGULAR,
    ORDERED,
    POSITIVE_DEFINITE,
    SPHERE,
    over,
)

ParameterDomains = dict[str, Domain | Parameter]

ANGLES = Domain("real", const(-math.pi), const(math.pi))
_CIRCLE = replace(over(ANGLES), periodic=True)
VECTOR = Parameter(REAL, 1)
POSITIVE_VECTOR = Parameter(POSITIVE, 1)
SETTING = Parameter(rank=None, default=0)  # has no bearing on the support
LOCATED: ParameterDomains = {"loc": REAL, "scale": POSITIVE}
SHAPE_AND_RATE: ParameterDomains = {"concentration": POSITIVE, "rate": POSITIVE}
TWO_SHAPES: ParameterDomains = {"concentration1": POSITIVE, "concentration0": POSITIVE}
CHANCE: ParameterDomains = {"probs": Parameter(UNIT, alternative="p"), "logits": Parameter(alternative="p")}
CHANCE_BELOW_ONE: ParameterDomains = {
    **CHANCE,
    "probs": Parameter(Domain("real", ZERO, ONE, high_open=True), alternative="p"),
}
# torch divides these `probs` by their sum.
CHANCES: ParameterDomains = {
    "probs": Parameter(NONNEGATIVE, 1, alternative="p"),
    "logits": Parameter(REAL, 1, alternative="p"),
}
GATE: ParameterDomains = {"gate": Parameter(UNIT, alternative="gate"), "gate_logits": Parameter(alternative="gate")}
TRIALS = Parameter(NATURAL, default=1)
COVARIANCE: ParameterDomains = {
    "covariance_matrix": Parameter(POSITIVE_DEFINITE, 2, alternative="matrix"),
    "precision_matrix": Parameter(POSITIVE_DEFINITE, 2, alternative="matrix"),
    "scale_tril": Parameter(LOWER_CHOLESKY, 2, alternative="matrix"),
}
LKJ: ParameterDomains = {"dim": Parameter(rank=None), "concentration": Parameter(POSITIVE, default=1.0)}
STABLE: ParameterDomains = {
    "stability": Domain("real", ZERO, const(2)),
    "skew": Domain("real", const(-1), ONE),
    "scale": Parameter(POSITIVE, default=1.0),
    "loc": Parameter(default=0.0),
    "coords": Parameter(rank=None, default="S0"),
}
TEMPERATURE = Parameter(rank=None)
POSITIVE_OR_ONE = Parameter(POSITIVE, default=1.0)
FIXED_TRIL: ParameterDomains = {"loc": VECTOR, "scale_tril": Parameter(LOWER_TRIANGULAR, 2)}
GAUSSIAN = rule.vectors(REAL, "loc", *COVARIANCE)
PROPORTIONS = rule.vectors(SIMPLEX, "probs", "logits", "concentration")


def discrete(name: str, signature: ParameterDomains, support: rule.SupportRule, *, enumerable: bool = False) -> Family:
    return Family(name, signature, support, has_rsample=False, enumerable=enumerable)


# These are in both torch.distributions and pyro.distributions.
SHARED = (
    Family("Normal", LOCATED, over(REAL)),  # TE:Normal
    Family("Cauchy", LOCATED, over(REAL)),
    Family("Laplace", LOCATED, over(REAL)),
    Family("Gumbel", LOCATED, over(REAL)),
    Family("StudentT", {"df": POSITIVE, "loc": Parameter(default=0.0), "scale": POSITIVE_OR_ONE}, over(REAL)),
    Family("Gamma", SHAPE_AND_RATE, rule.amount, declared=NONNEGATIVE),  # TE:Gamma
    Family("Chi2", {"df": POSITIVE}, over(POSITIVE), declared=NONNEGATIVE),
    Family("InverseGamma", SHAPE_AND_RATE, over(POSITIVE)),
    Family("Exponential", {"rate": POSITIVE}, over(NONNEGATIVE)),
    Family("HalfCauchy", {"scale": POSITIVE}, over(NONNEGATIVE)),
    Family("HalfNormal", {"scale": POSITIVE}, over(NONNEGATIVE)),
    Family("LogNormal", LOCATED, over(POSITIVE)),
    Family("FisherSnedecor", {"df1": POSITIVE, "df2": POSITIVE}, over(POSITIVE)),
    Family("Weibull", {"scale": POSITIVE, "concentration": POSITIVE}, over(POSITIVE)),
    Family("Pareto", {"scale": POSITIVE, "alpha": POSITIVE}, rule.pareto),
    Family("GeneralizedPareto", {**LOCATED, "concentration": REAL}, rule.generalized_pareto),
    Family("Beta", TWO_SHAPES, rule.share),  # TE:Beta
    Family("Kumaraswamy", TWO_SHAPES, rule.share),
    Family("ContinuousBernoulli", {**CHANCE, "lims": SETTING}, over(UNIT)),
    Family("RelaxedBernoulli", {"temperature": TEMPERATURE, **CHANCE}, over(UNIT)),
    Family(
        "Uniform",
        {"low": REAL, "high": Parameter(lambda given: Domain("real", given.term("low"), low_open=True))},
        rule.between,
    ),  # TE:Unif
    Family("VonMises", {"loc": REAL, "concentration": POSITIVE}, _CIRCLE, has_rsample=False, declared=REAL),
    discrete("Bernoulli", CHANCE, rule.coin, enumerable=True),  # TE:Ber
    discrete("Binomial", {"total_count": TRIALS, **CHANCE}, rule.successes, enumerable=True),
    discrete("Categorical", CHANCES, rule.categories, enumerable=True)._replace(draws_indices=True),  # TE:Cat
    discrete("OneHotCategorical", CHANCES, rule.one_hot, enumerable=True),
    Family("OneHotCategoricalStraightThrough", CHANCES, rule.one_hot, enumerable=True, base="OneHotCategorical"),
    discrete("Multinomial", {"total_count": Parameter(rank=None, default=1), **CHANCES}, rule.counts),
    discrete("Geometric", CHANCE, rule.failures),  # TE:Geo
    discrete("Poisson", {"rate": NONNEGATIVE}, rule.arrivals),  # TE:Pois
    discrete("NegativeBinomial", {"total_count": NONNEGATIVE, **CHANCE_BELOW_ONE}, rule.arrivals),
    Family("Dirichlet", {"concentration": POSITIVE_VECTOR}, PROPORTIONS),
    Family("RelaxedOneHotCategorical", {"temperature": TEMPERATURE, **CHANCES}, PROPORTIONS),
    Family("LogisticNormal", {"loc": VECTOR, "scale": POSITIVE_VECTOR}, rule.logistic_normal),
    Family("MultivariateNormal", {"loc": VECTOR, **COVARIANCE}, GAUSSIAN),
    Family(
        "LowRankMultivariateNormal",
        {"loc": VECTOR, "cov_factor": Parameter(REAL, 2), "cov_diag": POSITIVE_VECTOR},
        rule.vectors(REAL, "loc"),
    ),
    Family("LKJCholesky", LKJ, rule.matrices(CORR_CHOLESKY, lambda given: given.term("dim")), has_rsample=False),
    Family(
        "Wishart",
        {"df": POSITIVE, **COVARIANCE},
        rule.matrices(POSITIVE_DEFINITE, lambda given: given.size(*COVARIANCE)),
    ),
)

_PYROS_OWN = (
    Family("AsymmetricLaplace", {**LOCATED, "asymmetry": POSITIVE}, over(REAL)),
    Family("SoftAsymmetricLaplace", {**LOCATED, "asymmetry": POSITIVE_OR_ONE, "softness": POSITIVE_OR_ONE}, over(REAL)),
    Family("SoftLaplace", LOCATED, over(REAL)),
    Family("Logistic", LOCATED, over(REAL)),
    Family("SkewLogistic", {**LOCATED, "asymmetry": POSITIVE_OR_ONE}, over(REAL)),
    Family("Stable", STABLE, rule.stable, declared=REAL),
    Family("AffineBeta", {**TWO_SHAPES, **LOCATED}, rule.stretched),
    Family("TruncatedPolyaGamma", {"prototype": Parameter(rank=None)}, over(Domain("real", ZERO, const(2.5))), False),
    discrete("BetaBinomial", {**TWO_SHAPES, "total_count": TRIALS}, rule.successes, enumerable=True),
    discrete("GammaPoisson", SHAPE_AND_RATE, lambda given: over(NATURAL)),
    discrete(
        "LogNormalNegativeBinomial",
        {"total_count": NONNEGATIVE, "logits": REAL, "multiplicative_noise_scale": POSITIVE},
        rule.arrivals,
    ),
    discrete("ZeroInflatedPoisson", {"rate": NONNEGATIVE, **GATE}, rule.arrivals),
    discrete("ZeroInflatedNegativeBinomial", {"total_count": NONNEGATIVE, **CHANCE_BELOW_ONE, **GATE}, rule.arrivals),
    discrete(
        "DirichletMultinomial",
        {"concentration": POSITIVE_VECTOR, "total_count": TRIALS, "is_sparse": SETTING},
        rule.counts,
    ),
    discrete(
        "OrderedLogistic", {"predictor": REAL, "cutpoints": Parameter(ORDERED, 1)}, rule.ordinal, enumerable=True
    )._replace(draws_indices=True, base="Categorical"),
    Family(
        "RelaxedBernoulliStraightThrough",
        {"temperature": TEMPERATURE, **CHANCE},
        rule.coin,
        declared=UNIT,
        base="RelaxedBernoulli",
    ),
    Family(
        "RelaxedOneHotCategoricalStraightThrough",
        {"temperature": TEMPERATURE, **CHANCES},
        rule.one_hot,
        declared=SIMPLEX,
        base="RelaxedOneHotCategorical",
    ),
    Family("OMTMultivariateNormal", FIXED_TRIL, GAUSSIAN, base="MultivariateNormal"),
    Family(
        "AVFMultivariateNormal",
        {**FIXED_TRIL, "control_var": Parameter(rank=None)},
        GAUSSIAN,
        base="MultivariateNormal",
    ),
    Family(
        "MultivariateStudentT", {"df": POSITIVE, "loc": VECTOR, "scale_tril": Parameter(LOWER_CHOLESKY, 2)}, GAUSSIAN
    ),
    Family(
        "GaussianScaleMixture",
        {"coord_scale": POSITIVE_VECTOR, "component_logits": VECTOR, "component_scale": POSITIVE_VECTOR},
        rule.vectors(REAL, "coord_scale"),
    ),
    Family(
        "MixtureOfDiagNormals",
        {"locs": Parameter(REAL, 2), "coord_scale": Parameter(POSITIVE, 2), "component_logits": VECTOR},
        rule.vectors(REAL, "locs"),
    ),
    Family(
        "MixtureOfDiagNormalsSharedCovariance",
        {"locs": Parameter(REAL, 2), "coord_scale": POSITIVE_VECTOR, "component_logits": VECTOR},
        rule.vectors(REAL, "locs"),
    ),
    Family("ProjectedNormal", {"concentration": VECTOR}, rule.vectors(SPHERE, "concentration")),
    Family("VonMises3D", {"concentration": VECTOR}, over(SPHERE, const(3)), has_rsample=False),
    Family(
        "SineBivariateVonMises",
        {
            "phi_loc": REAL,
            "psi_loc": REAL,
            "phi_concentration": POSITIVE,
            "psi_concentration": POSITIVE,
            "correlation": Parameter(alternative="correlation"),
            "weighted_correlation": Parameter(alternative="correlation"),
        },
        replace(over(ANGLES, const(2)), periodic=True),
        has_rsample=False,
        declared=REAL,
    ),
    Family("LKJ", LKJ, rule.matrices(CORR_MATRIX, lambda given: given.term("dim")), has_rsample=False),
    Family(
        "LKJCorrCholesky",
        {"d": Parameter(rank=None), "eta": POSITIVE},
        rule.matrices(CORR_CHOLESKY, lambda given: given.term("d")),
        has_rsample=False,
        base="LKJCholesky",
    ),
    Family("Unit", {"log_factor": REAL}, over(REAL, ZERO), has_rsample=False),
)
_BY_NAME = {family.name: family for family in (*SHARED, *_PYROS_OWN)}


def _like(base: str, name: str, **more: Domain | Parameter) -> Family:
    """Return the row of a subclass that has the same support as its base."""
    return _BY_NAME[base]._replace(name=name, signature={**_BY_NAME[base].signature, **more}, base=base)


_ANY_TRIALS = Parameter(INTEGER, default=1)
PYRO_ONLY = (
    *_PYROS_OWN,
    _like("Normal", "NanMaskedNormal"),
    _like("MultivariateNormal", "NanMaskedMultivariateNormal"),
    _like("Stable", "StableWithLogProb"),
    _like("Binomial", "ExtendedBinomial", total_count=_ANY_TRIALS)._replace(declared=INTEGER),
    _like("BetaBinomial", "ExtendedBetaBinomial", total_count=_ANY_TRIALS)._replace(declared=INTEGER),
    # These come from pyro.distributions.testing.
    *(
        _like(base, f"Nonreparameterized{base}")._replace(has_rsample=False)
        for base in ("Beta", "Dirichlet", "Gamma", "Normal")
    ),
    *(_like(base, f"Naive{base}") for base in ("Beta", "Dirichlet")),
    *(_like(base, f"ShapeAugmented{base}", boost=SETTING) for base in ("Beta", "Dirichlet", "Gamma")),
    _like("Gamma", "RejectionGamma"),
    Family("RejectionStandardGamma", {"concentration": POSITIVE}, over(POSITIVE)),
    Family("RejectionExponential", {"rate": POSITIVE, "factor": POSITIVE}, over(POSITIVE)),
)

# These are public only in their own modules of torch.distributions.
TORCH_ONLY = (Family("LogitRelaxedBernoulli", {"temperature": TEMPERATURE, **CHANCE}, over(REAL), has_rsample=False),)

# No domain describes the support of these classes, for the reason given.
OPAQUE = {
    "CoalescentTimes": "its draws are event times that must interleave with the leaves' times",
    "CoalescentTimesWithRate": "its draws are event times that must interleave with the leaves' times",
    "Empirical": "it draws from a finite set of given values",
    "ExpRelaxedCategorical": "its draws are the logarithms of a simplex",
    "GammaGaussianHMM": "it is a likelihood that can't be sampled",
    "GaussianMRF": "it is a likelihood that can't be sampled",
    "GroupedNormalNormal": "it is a likelihood that can't be sampled",
    "OneOneMatching": "its draws are permutations",
    "OneTwoMatching": "its draws are matchings of a graph",
    "Rejector": "a function decides which proposals it keeps",
    "SpanningTree": "its draws are the edges of a tree",
}
OPAQUE_ENUMERABLE = frozenset({"Empirical", "OneOneMatching", "OneTwoMatching", "SpanningTree"})
