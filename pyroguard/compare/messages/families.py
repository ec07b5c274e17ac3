"""A family of distributions to suggest for a guide."""

from __future__ import annotations

from pyroguard.calculus.algebra import INFINITY, MINUS_INFINITY, ONE, ZERO
from pyroguard.calculus.commands import Law
from pyroguard.calculus.domains import ELEMENTWISE_KINDS, Domain
from pyroguard.calculus.printer import show
from pyroguard.calculus.terms import Term, Vector

_BY_KIND = {
    "simplex": "dist.Dirichlet(concentration)",
    "one_hot": "dist.OneHotCategorical(logits=logits)",
    "sphere": "dist.ProjectedNormal(concentration)",
    "corr_matrix": "dist.LKJ(dim, concentration)",
    "ordered": "dist.TransformedDistribution(dist.Normal(loc, scale), OrderedTransform())",
    "corr_cholesky": "dist.LKJCholesky(dim, concentration)",
    "positive_definite": "dist.Wishart(df, scale_tril=scale_tril)",
}
_CONSTRAINTS = {"simplex", "corr_cholesky", "corr_matrix", "lower_cholesky", "positive_definite", "sphere"}
_SQUASHES = {"constraints.positive": "softplus", "constraints.unit_interval": "sigmoid"}


def _code(bound: Term) -> str:
    return f"torch.tensor({show(bound)})" if isinstance(bound, Vector) else show(bound)


def suggestion(law: Law) -> str | None:
    """Return an expression for a distribution with the law's support."""
    domain = law.support.domain
    if law.support.measure in ("unknown", "point", "atom_at_zero"):
        return None
    if domain.kind not in ELEMENTWISE_KINDS:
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
        return f"dist.Binomial({_code(domain.high)}, logits=logits)"
    return "dist.Bernoulli(logits=logits)" if family == "Bernoulli" else "dist.Categorical(logits=logits)"


def _continuous(domain: Domain) -> str | None:
    low, high = domain.low, domain.high
    if high is INFINITY:
        if low is ZERO or low is MINUS_INFINITY:
            return f"dist.{'LogNormal' if low is ZERO else 'Normal'}(loc, scale)"
        return f"dist.TransformedDistribution(dist.LogNormal(loc, scale), AffineTransform({_code(low)}, 1.0))"
    if low is MINUS_INFINITY:
        return f"dist.TransformedDistribution(dist.LogNormal(loc, scale), AffineTransform({_code(high)}, -1.0))"
    if (low, high) == (ZERO, ONE):
        return "dist.Beta(a, b)"
    return f"dist.TransformedDistribution(dist.Normal(loc, scale), biject_to({constraint_for(domain)}))"


def constraint_for(domain: Domain) -> str | None:
    """Return the constraint that keeps a parameter in the domain."""
    low, high = domain.low, domain.high
    if domain.kind == "ordered":
        return f"constraints.{'positive_' * (low is ZERO)}ordered_vector"
    if domain.kind != "real":
        return f"constraints.{domain.kind}" if domain.kind in _CONSTRAINTS else None
    if high is INFINITY:
        return "constraints.positive" if low is ZERO else f"constraints.greater_than({_code(low)})"
    if low is MINUS_INFINITY:
        return f"constraints.less_than({_code(high)})"
    return (
        "constraints.unit_interval"
        if (low, high) == (ZERO, ONE)
        else f"constraints.interval({_code(low)}, {_code(high)})"
    )


def map_into(domain: Domain) -> str | None:
    """Return a function that takes any tensor into the domain, and keeps its shape."""
    constraint = constraint_for(domain)
    if constraint is None or domain.kind in ("corr_cholesky", "corr_matrix"):
        return None
    return (
        "softmax(..., dim=-1)" if domain.kind == "simplex" else _SQUASHES.get(constraint, f"transform_to({constraint})")
    )
