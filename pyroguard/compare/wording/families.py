"""A family of distributions to suggest for a guide."""

from __future__ import annotations

from pyroguard.calculus.algebra import INFINITY, MINUS_INFINITY, ONE, ZERO
from pyroguard.calculus.commands import Law
from pyroguard.calculus.domains import Domain
from pyroguard.calculus.printer import show

_BY_KIND = {
    "simplex": "dist.Dirichlet(concentration)",
    "one_hot": "dist.OneHotCategorical(logits=logits)",
    "sphere": "dist.ProjectedNormal(concentration)",
    "corr_cholesky": "dist.LKJCholesky(dim, concentration)",
    "positive_definite": "dist.Wishart(df, scale_tril=scale_tril)",
}
_CONSTRAINTS = {"simplex", "corr_cholesky", "lower_cholesky", "positive_definite"}


def suggestion(law: Law) -> str | None:
    """An expression for a distribution with the law's support."""
    domain = law.support.domain
    if law.support.measure in ("unknown", "point", "atom_at_zero"):
        return None
    if domain.kind not in ("real", "integer"):
        return _BY_KIND.get(domain.kind)
    family = _discrete(domain, law.family) if domain.kind == "integer" else _continuous(domain)
    rank = len(law.support.event.dims)
    return family and family + (f".to_event({rank})" if rank else "")


def _discrete(domain: Domain, family: str) -> str | None:
    if domain.low is not ZERO:
        return None
    if domain.high is INFINITY:
        return "dist.Poisson(rate)"
    if "Binomial" in family:
        return f"dist.Binomial({show(domain.high)}, logits=logits)"
    return "dist.Bernoulli(logits=logits)" if family == "Bernoulli" else "dist.Categorical(logits=logits)"


def _continuous(domain: Domain) -> str | None:
    low, high = domain.low, domain.high
    if high is INFINITY:
        if low is ZERO or low is MINUS_INFINITY:
            return f"dist.{'LogNormal' if low is ZERO else 'Normal'}(loc, scale)"
        return f"dist.TransformedDistribution(dist.LogNormal(loc, scale), AffineTransform({show(low)}, 1.0))"
    if low is MINUS_INFINITY:
        return f"dist.TransformedDistribution(dist.LogNormal(loc, scale), AffineTransform({show(high)}, -1.0))"
    if (low, high) == (ZERO, ONE):
        return "dist.Beta(a, b)"
    return f"dist.TransformedDistribution(dist.Normal(loc, scale), biject_to({constraint_for(domain)}))"


def constraint_for(domain: Domain) -> str | None:
    """The constraint that keeps a parameter in the domain."""
    low, high = domain.low, domain.high
    if domain.kind != "real":
        return f"constraints.{domain.kind}" if domain.kind in _CONSTRAINTS else None
    if high is INFINITY:
        return "constraints.positive" if low is ZERO else f"constraints.greater_than({show(low)})"
    if low is MINUS_INFINITY:
        return f"constraints.less_than({show(high)})"
    return (
        "constraints.unit_interval"
        if (low, high) == (ZERO, ONE)
        else f"constraints.interval({show(low)}, {show(high)})"
    )
