"""The latents that a strategy makes of each family, against Pyro's trace."""

import pytest

from tests.library.pyro.test_sites import PRELUDE, our_view, pyros_view, read, traced

T = "dist.transforms"
FAMILIES = [
    *(
        f"dist.{name}(one, one)"
        for name in ["Normal", "Cauchy", "Laplace", "Gumbel", "LogNormal", "Logistic", "SoftLaplace"]
    ),
    *(
        f"dist.{name}(one, one)"
        for name in ["Gamma", "InverseGamma", "Beta", "Pareto", "Weibull", "Kumaraswamy", "VonMises"]
    ),
    *(
        f"dist.{name}(one)"
        for name in ["HalfNormal", "HalfCauchy", "Exponential", "Poisson", "Delta", "StudentT", "Chi2"]
    ),
    *(f"dist.{name}(one, one, one)" for name in ["AsymmetricLaplace", "SoftAsymmetricLaplace", "SkewLogistic"]),
    "dist.AffineBeta(one, one, one, one)",
    "dist.Uniform(0.0, 1.0)",
    "dist.Normal(torch.zeros(2), 1.0).to_event(1)",
    "dist.LogNormal(torch.zeros(2), 1.0).to_event(1)",
    "dist.MultivariateNormal(torch.zeros(2), torch.eye(2))",
    "dist.Dirichlet(torch.ones(3))",
    "dist.ProjectedNormal(torch.ones(3))",
    "dist.RelaxedOneHotCategorical(one, logits=torch.zeros(3))",
    "dist.RelaxedOneHotCategoricalStraightThrough(one, logits=torch.zeros(3))",
    "dist.RelaxedBernoulli(one, logits=one)",
    "dist.FoldedDistribution(dist.Normal(one, one))",
    f"dist.TransformedDistribution(dist.Normal(one, one), [{T}.ExpTransform()])",
    f"dist.TransformedDistribution(torch.distributions.Normal(one, one), [{T}.ExpTransform()])",
]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("strategy", ["AutoReparam()", "MinimalReparam()"])
def test_strategies_choose_as_pyro_does(strategy, family):
    source = f"{PRELUDE}model = rp.{strategy}(lambda: pyro.sample('z', {family}))"
    assert list(map(our_view, read(source))) == list(map(pyros_view, traced(source)))
