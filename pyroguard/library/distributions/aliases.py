"""The other import paths of distributions, constraints and transforms."""

from __future__ import annotations

from pyroguard.library.distributions import constraints
from pyroguard.library.distributions.catalogue import PYRO, TORCH
from pyroguard.library.distributions.transform_table import BUILDERS, OLD_FLOWS
from pyroguard.library.distributions.transforms import PREFIX as TRANSFORMS
from pyroguard.library.registry import ALIASES, VALUES, define

_TORCH_MODULES = """bernoulli beta binomial categorical cauchy chi2 constraint_registry continuous_bernoulli dirichlet
    distribution exp_family exponential fishersnedecor gamma generalized_pareto geometric gumbel half_cauchy half_normal
    independent inverse_gamma kl kumaraswamy laplace lkj_cholesky log_normal logistic_normal lowrank_multivariate_normal
    mixture_same_family multinomial multivariate_normal negative_binomial normal one_hot_categorical pareto poisson
    relaxed_bernoulli relaxed_categorical studentT transformed_distribution uniform von_mises weibull wishart"""
_PYRO_MODULES = """affine_beta asymmetriclaplace avf_mvn coalescent conditional conjugate diag_normal_mixture
    diag_normal_mixture_shared_cov distribution empirical extended folded gaussian_scale_mixture grouped_normal_normal
    hmm iaf improper_uniform inverse_gamma lkj log_normal_negative_binomial logistic mixture multivariate_studentt
    nanmasked omt_mvn one_one_matching one_two_matching ordered_logistic polya_gamma projected_normal rejector
    relaxed_straight_through sine_bivariate_von_mises sine_skewed softlaplace spanning_tree stable torch
    torch_distribution torch_transform unit von_mises_3d zero_inflated testing.fakes testing.naive_dirichlet
    testing.rejection_exponential testing.rejection_gamma"""
_TRANSFORM_MODULES = """affine_autoregressive affine_coupling basic batchnorm block_autoregressive cholesky
    discrete_cosine generalized_channel_permute haar householder iaf lower_cholesky_affine matrix_exponential
    neural_autoregressive normalize ordered permute planar polynomial power radial simplex_to_ordered softplus spline
    spline_autoregressive spline_coupling sylvester unit_cholesky"""

ALIASES.update({f"{TORCH}.{module}": TORCH for module in _TORCH_MODULES.split()})
ALIASES.update({f"{PYRO}.{module}": PYRO for module in _PYRO_MODULES.split()})
ALIASES.update({f"{TRANSFORMS}.{module}": TRANSFORMS for module in _TRANSFORM_MODULES.split()})
ALIASES.update(
    {
        f"{PYRO}.constraints": constraints.PREFIX,
        f"{PYRO}.transforms": TRANSFORMS,
        f"{PYRO}.kl.kl_divergence": f"{TORCH}.kl_divergence",
        f"{PYRO}.delta.Delta": f"{PYRO}.Delta",  # the module's own name is also Pyro 0.1's for the class
        "pyro.contrib.funsor.distributions": PYRO,
        "pyro.generic.distributions": PYRO,
        "pyroapi.distributions": PYRO,
    }
)
# Both packages export transforms beside their distributions.
_BASES = ("Transform", "TransformModule", "ConditionalTransform", "ConditionalTransformModule")
for _name in (*BUILDERS, *OLD_FLOWS, *_BASES, "biject_to", "transform_to", "identity_transform"):
    define(VALUES[f"{TRANSFORMS}.{_name}"], f"{TORCH}.{_name}", f"{PYRO}.{_name}")
