"""An observation certainly has an element that its distribution refuses."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from pyroguard.calculus import algebra as A
from pyroguard.calculus.commands import Law, Sample
from pyroguard.calculus.domains import Domain, declared_domain
from pyroguard.calculus.printer import describe_domain, show
from pyroguard.calculus.terms import LeafRef, Select, Sum, Term, UnaryCall, Vector, once_per_term
from pyroguard.checks.mcmc_unsupported_site import KERNELS
from pyroguard.checks.runs import Fault, File, quoted
from pyroguard.logic.ranges import bounds, domain_bounds

# These test a value in `log_prob`. A subclass, which has its own name, often exists so as not to.
_NAMES = """Bernoulli Binomial Categorical OneHotCategorical Multinomial Poisson Geometric NegativeBinomial BetaBinomial
    GammaPoisson Beta Dirichlet Gamma Chi2 Exponential LogNormal HalfNormal HalfCauchy InverseGamma Weibull Uniform"""
VALIDATING = frozenset(_NAMES.split())
_REFUSES_ZERO = ("LogNormal", "InverseGamma", "Weibull")
_NOWHERE_CONSTANT = ("exp", "log", "sqrt", "sigmoid", "softplus", "tanh", "abs")
_SIMPLEX_TOLERANCE = 1e-4
_UNDER_MCMC = "`MCMC` turns validation off by default, so Pyro may score it in silence"


def check(file: File) -> Iterator[Fault]:
    for run in file.runs if file.validates else ():
        for _, reached in run.sites("observed"):
            site = reached.what
            if site.law.validated and site.law.family in VALIDATING and site.law.support.measure != "unknown":
                domain = site.law.declared or site.law.support.domain
                if (why := _violation(site, domain)) and run.reaches(reached):
                    yield Fault(
                        run,
                        reached.place,
                        f"the observation of {quoted(site.address)} {why}, which a {site.law.family} can't give; "
                        + (_UNDER_MCMC if run.engine.name in KERNELS else "Pyro raises `ValueError`"),
                        site.address,
                        f"the support is {describe_domain(domain)}",
                        "use a family whose support holds the data, or pass `validate_args=False` if this is meant",
                    )


def _violation(site: Sample, domain: Domain) -> str | None:
    """Return what is wrong with the observation, as a clause."""
    value, shape = site.observation, site.observation_shape
    if value is None or shape is None or A.ZERO in shape.dims:
        return None
    if why := _element_violation(value, site.law, domain):
        return why
    length = A.integer_of(shape.dims[-1]) if shape.dims else None
    for total in _row_sums(value, length, len(shape.dims)) if length and shape.rest is None else ():
        limit = A.number_of(domain.high)
        too_many = domain.kind == "counts" and limit is not None and total > limit
        if too_many or (domain.kind in ("simplex", "one_hot") and abs(total - 1) > _SIMPLEX_TOLERANCE):
            return f"sums to {total:g}"
    return None


def _element_violation(value: Term, law: Law, domain: Domain) -> str | None:
    if isinstance(value, Vector):
        return next(filter(None, (_element_violation(row, law, domain) for row in value.args)), None)
    allowed = domain_bounds(replace(domain, low_open=law.family in _REFUSES_ZERO, high_open=False))
    whole = domain.kind in ("integer", "one_hot")
    number = A.number_of(value)
    if number is not None:
        return f"holds {show(value)}" if number not in allowed or (whole and number % 1) else None
    if bounds(value).meet(allowed).is_empty:
        return "lies out of range"
    return "is a continuous draw" if whole and _is_continuous(value) else None


@once_per_term
def _is_continuous(value: Term) -> bool:
    if isinstance(value, LeafRef):
        return bool(value.leaf.free and value.leaf.random and value.sort == "real")
    if (domain := declared_domain(value)) is not None:
        return domain.kind == "real" and _is_continuous(value.args[0])
    if isinstance(value, Sum):
        return any(map(_is_continuous, value.args))
    keeps = isinstance(value, Select) or (isinstance(value, UnaryCall) and value.name in _NOWHERE_CONSTANT)
    return keeps and _is_continuous(value.args[0])


def _row_sums(value: Term, length: int, rank: int) -> Iterator[float]:
    """Yield the sums along the last axis that the code spells out."""
    if (number := A.number_of(value)) is not None:
        yield number * length
    elif isinstance(value, Vector) and rank == 1 and len(value.args) == length:
        numbers = [number for row in value.args if (number := A.number_of(row)) is not None]
        if len(numbers) == length:
            yield sum(numbers)
    elif isinstance(value, Vector) and rank > 1 and any(isinstance(row, Vector) for row in value.args):
        for row in value.args:
            yield from _row_sums(row, length, rank - 1)
