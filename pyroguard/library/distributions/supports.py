"""Building supports, and moving a law's axes between its batch and its event."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import replace

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import INFINITY, MINUS_INFINITY, ONE, ZERO
from pyroguard.calculus.commands import Law
from pyroguard.calculus.domains import REAL, SCALAR, Domain, Measure, Shape, Support
from pyroguard.calculus.terms import Const, Function, Ite, Mul, Select, SizeOf, Sum, Term, Vector, once_per_term
from pyroguard.logic import ranges, shapes

_MINUS_ONE = algebra.const(-1)
ONE_HOT = Domain("one_hot", ZERO, ONE)
SPHERE = Domain("sphere", _MINUS_ONE, ONE)
ORDERED = Domain("ordered")
CORR_CHOLESKY = Domain("corr_cholesky", _MINUS_ONE, ONE)
CORR_MATRIX = Domain("corr_matrix", _MINUS_ONE, ONE)
LOWER_TRIANGULAR = Domain("lower_triangular")
LOWER_CHOLESKY = Domain("lower_cholesky")
POSITIVE_DEFINITE = Domain("positive_definite")

_MEASURES: dict[str, Measure] = {
    "real": "lebesgue",
    "ordered": "lebesgue",
    "integer": "counting",
    "one_hot": "counting",
    "counts": "counting",
}


def over(domain: Domain, *event: Term) -> Support:
    """Return the support that covers the whole domain, under its natural measure."""
    return Support(_MEASURES.get(domain.kind, "manifold"), domain, Shape(event))


def unknown_support(reason: str, identity: Term, event: Shape | None = None) -> Support:
    """Return an unknown support. Two unknown supports with the same `identity` are equal."""
    low, high = (algebra.apply(Function(name, "real"), identity) for name in ("support_low", "support_high"))
    event = event or Shape((), algebra.apply(Function("event_shape"), identity))
    return Support("unknown", Domain("real", low, high), event, reason=reason)


def unknown_law(family: str, reason: str, identity: Term) -> Law:
    return Law(family, unknown_support(reason, identity), Shape((), algebra.apply(Function("batch_shape"), identity)))


def inexact(support: Support, reason: str) -> Support:
    return replace(support, exact=False, reason=support.reason or reason)


def interior(domain: Domain) -> Domain:
    """Return the domain without its ends, which no continuous draw and no constrained parameter reaches."""
    if domain.kind != "real":
        return domain
    return replace(domain, low_open=domain.low is not MINUS_INFINITY, high_open=domain.high is not INFINITY)


def is_uniform(domain: Domain, scalars: Container[Term] = ()) -> bool:
    """Return whether every element certainly has the same bounds."""

    def is_scalar(term: Term) -> bool:
        return (
            isinstance(term, (Const, SizeOf))
            or term in scalars
            or (isinstance(term, Sum) and all(map(is_scalar, term.args)))
        )

    return is_scalar(domain.low) and is_scalar(domain.high)


def hull(*domains: Domain) -> Domain:
    """Return a domain with constant bounds that contains every element of these domains."""
    interval = ranges.hull(map(ranges.domain_bounds, domains))
    return interval.as_domain(all(_MEASURES.get(domain.kind) == "counting" for domain in domains))


def draws_in(support: Support) -> Domain:
    """Return a domain that contains every draw from the support."""
    if support.measure == "lebesgue":
        return interior(support.domain)
    return REAL if support.measure == "unknown" else support.domain


def full_shape(law: Law) -> Shape:
    return shapes.concatenated(law.batch, law.support.event)


def reshaped(law: Law, batch: Shape, event: Shape) -> Law:
    return replace(law, batch=batch, support=replace(law.support, event=event))


def to_event(law: Law, count: int | None) -> Law:
    """Move the last `count` batch axes into the event, or all of them. A negative count moves axes back."""
    event = law.support.event
    if count == 0:
        return law
    if count is None:
        if law.batch == SCALAR:
            return law
        return replace(reshaped(law, SCALAR, full_shape(law)), enumerable=False)
    if count > 0:
        batch, moved = shapes.split(law.batch, count)
        return replace(reshaped(law, batch, shapes.concatenated(Shape(moved), event)), enumerable=False)
    if event.rest is not None:
        return regrouped(law, algebra.const(count))
    return reshaped(law, shapes.extended(law.batch, *event.dims[:-count]), Shape(event.dims[-count:]))


def regrouped(law: Law, count: Term) -> Law:
    """Model `to_event` with a count that isn't a constant."""
    batch, event = shapes.as_term(law.batch), shapes.as_term(law.support.event)
    kept = algebra.apply(Function("leading_axes"), batch, count)
    moved = algebra.apply(Function("event_axes"), batch, event, count)
    return replace(reshaped(law, Shape((), kept), Shape((), moved)), enumerable=False)


@once_per_term
def shows(term: Term, constant: Term) -> bool:
    """Return whether the constant visibly occurs among the term's elements."""
    if isinstance(term, (Vector, Ite)):
        return any(shows(arg, constant) for arg in term.args[isinstance(term, Ite) :])
    if isinstance(term, Mul) or (isinstance(term, Sum) and len(term.args) == 1 and term.constant == 0):
        return constant is ZERO and any(shows(arg, ZERO) for arg in term.args)
    return shows(term.args[0], constant) if isinstance(term, Select) else term is constant


def is_whole_line(support: Support) -> bool:
    return support.measure == "lebesgue" and support.exact and interior(support.domain) == REAL


def has_gaps(support: Support) -> bool:
    """Return whether a literal weight removes a value from the domain."""
    certain = (ZERO,) if support.weights_axis else (ZERO, ONE)
    return support.weights is not None and any(shows(support.weights, weight) for weight in certain)
