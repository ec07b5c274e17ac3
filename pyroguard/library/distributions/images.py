"""The image of an interval under an elementwise function."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import FALSE, INFINITY, MINUS_INFINITY, ONE, TRUE, ZERO, add, div, mul, sub, unary
from pyroguard.calculus.domains import NONNEGATIVE, POSITIVE, REAL, Domain
from pyroguard.calculus.terms import Ite, Term
from pyroguard.library.distributions.supports import interior
from pyroguard.logic import ranges


class Curve(NamedTuple):
    """A strictly monotone map of the real line onto an interval. Both directions take the interval as an argument."""

    forward: Callable[[Term, Domain], Term]
    backward: Callable[[Term, Domain], Term]
    rises: bool = True


def _logit(y: Term) -> Term:
    return sub(unary("log", y), unary("log", sub(ONE, y)))


def _width(domain: Domain) -> Term:
    return sub(domain.high, domain.low)


_HALF, _SLOPE = algebra.const(0.5), algebra.const(0.01)
CURVES = {
    "identity": Curve(lambda x, to: x, lambda y, to: y),
    "exp": Curve(lambda x, to: add(to.low, unary("exp", x)), lambda y, to: unary("log", sub(y, to.low))),
    "minus_exp": Curve(lambda x, to: sub(to.high, unary("exp", x)), lambda y, to: unary("log", sub(to.high, y)), False),
    "softplus": Curve(lambda x, to: unary("softplus", x), lambda y, to: unary("log", sub(unary("exp", y), ONE))),
    "sigmoid": Curve(
        lambda x, to: add(to.low, mul(_width(to), unary("sigmoid", x))),
        lambda y, to: _logit(div(sub(y, to.low), _width(to))),
    ),
    "tanh": Curve(lambda x, to: unary("tanh", x), lambda y, to: mul(_HALF, _logit(mul(_HALF, add(y, ONE))))),
    "elu": Curve(
        lambda x, to: algebra.ite(algebra.lt(ZERO, x), x, sub(unary("exp", x), ONE)),
        lambda y, to: algebra.ite(algebra.lt(ZERO, y), y, unary("log", add(y, ONE))),
    ),
    "leaky_relu": Curve(
        lambda x, to: algebra.maximum(x, mul(_SLOPE, x)), lambda y, to: algebra.minimum(y, div(y, _SLOPE))
    ),
}


def curve_onto(domain: Domain, softplus: bool = False) -> str:
    """Return the name of the curve that `biject_to` uses for an interval."""
    if domain.low is MINUS_INFINITY:
        return "identity" if domain.high is INFINITY else "minus_exp"
    return "sigmoid" if domain.high is not INFINITY else "softplus" if softplus else "exp"


def _at(function: Callable[[Term], Term], bound: Term, limits: dict[Term, Term]) -> Term:
    if bound in limits:
        return limits[bound]
    if isinstance(bound, Ite):
        return algebra.ite(bound.args[0], *(_at(function, arm, limits) for arm in bound.args[1:]))
    return function(bound)


def monotone(domain: Domain, function: Callable[[Term], Term], source: Domain, target: Domain, rises: Term) -> Domain:
    """Return the image of `domain`, a part of `source`, under a monotone function from `source` onto `target`."""

    def ends(first: Term, last: Term) -> tuple[Term, Term]:
        limits = {source.low: first, source.high: last}
        return _at(function, domain.low, limits), _at(function, domain.high, limits)

    up, down = ends(target.low, target.high), ends(target.high, target.low)
    return interior(Domain("real", algebra.ite(rises, up[0], down[1]), algebra.ite(rises, up[1], down[0])))


def lies_in(domain: Domain, source: Domain) -> bool:
    """Return whether the interval certainly lies in `source`, apart from its ends."""

    def at_most(smaller: Term, larger: Term) -> bool:
        return (
            smaller is larger
            or smaller is MINUS_INFINITY
            or larger is INFINITY
            or ranges.bounds(sub(larger, smaller)).low >= 0
        )

    return at_most(source.low, domain.low) and at_most(domain.high, source.high)


def is_positive(term: Term) -> Term:
    """Return the condition under which a nonzero factor is positive."""
    interval = ranges.bounds(term)
    return TRUE if interval.low >= 0 else FALSE if interval.high <= 0 else algebra.lt(ZERO, term)


def through_curve(domain: Domain, name: str, target: Domain, inverted: bool = False) -> Domain | None:
    curve = CURVES[name]
    rises = algebra.const(curve.rises)
    if not inverted:
        return monotone(domain, lambda x: curve.forward(x, target), REAL, target, rises)
    return (
        monotone(domain, lambda y: curve.backward(y, target), target, REAL, rises) if lies_in(domain, target) else None
    )


def affine(domain: Domain, loc: Term, scale: Term) -> Domain:
    return monotone(domain, lambda x: add(loc, mul(scale, x)), REAL, REAL, is_positive(scale))


def power(domain: Domain, exponent: Term) -> Domain | None:
    if not lies_in(domain, NONNEGATIVE):
        return None
    return monotone(domain, lambda x: algebra.power(x, exponent), POSITIVE, POSITIVE, is_positive(exponent))


def folded(domain: Domain) -> Domain:
    low, high = algebra.neg(domain.high), algebra.neg(domain.low)
    if lies_in(domain, NONNEGATIVE):
        return domain
    return Domain("real", algebra.maximum(ZERO, algebra.maximum(domain.low, low)), algebra.maximum(domain.high, high))
