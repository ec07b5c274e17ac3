"""Supports that depend on a distribution's arguments."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import INFINITY, MINUS_INFINITY, ONE, ZERO
from pyroguard.calculus.domains import BINARY, NATURAL, OPEN_UNIT, REAL, SCALAR, SIMPLEX, Domain, Support, within
from pyroguard.calculus.terms import (
    Function,
    Ite,
    Latent,
    Max,
    Mul,
    Param,
    Select,
    Sum,
    Term,
    Unary,
    UnaryCall,
    Vector,
    Within,
    once_per_term,
)
from pyroguard.library.distributions.family import Given
from pyroguard.library.distributions.supports import ONE_HOT, inexact, over, shows
from pyroguard.logic.entries import bare, function_name
from pyroguard.logic.ranges import bounds
from pyroguard.values import data

SupportRule = Callable[[Given], Support]
_CERTAIN = "a parameter at the end of its range leaves only one value"


def vectors(domain: Domain, *names: str) -> SupportRule:
    """Return a rule for vectors that are as long as the last axis of these arguments."""
    return lambda given: over(domain, given.size(*names))


def matrices(domain: Domain, size: Callable[[Given], Term]) -> SupportRule:
    return lambda given: over(domain, size(given), size(given))


def between(given: Given) -> Support:
    return over(Domain("real", given.term("low"), given.term("high"), high_open=True))


def share(given: Given) -> Support:
    """Return the support of a Beta. An end has a finite, positive density only if its concentration is 1."""
    return over(Domain("real", ZERO, ONE, *(given.term(f"concentration{end}") is not ONE for end in (1, 0))))


def amount(given: Given) -> Support:
    return over(Domain("real", ZERO, low_open=given.term("concentration") is not ONE))


def stretched(given: Given) -> Support:
    low = given.term("loc")
    return over(replace(share(given).domain, low=low, high=algebra.add(low, given.term("scale"))))


def pareto(given: Given) -> Support:
    return over(Domain("real", given.term("scale")))


def generalized_pareto(given: Given) -> Support:
    loc, shape = given.term("loc"), given.term("concentration")
    end = algebra.sub(loc, algebra.div(given.term("scale"), shape))
    return over(
        Domain("real", loc, INFINITY if bounds(shape).low >= 0 else algebra.ite(algebra.lt(shape, ZERO), end, INFINITY))
    )


def stable(given: Given) -> Support:
    """Return the support of a Stable, which is a half line if `stability < 1` and `skew` is 1 or -1."""
    stability, skew = given.term("stability"), given.term("skew")
    drawn = skew.args[0] if isinstance(skew, Within) else skew
    if (
        bounds(stability).low >= 1
        or not (1 in bounds(skew) or -1 in bounds(skew))
        or isinstance(drawn, (Latent, Param))
    ):
        return over(REAL)
    alpha, beta, coords = algebra.number_of(stability), algebra.number_of(skew), data.text_of(given["coords"])
    if alpha is None or beta is None or coords is None or alpha <= 0:
        return inexact(over(REAL), "a totally skewed `Stable` may draw from a half line only")
    shift = -beta * math.tan(math.pi * alpha / 2) if coords == "S0" else 0
    end = algebra.linear(0, ((given.term("loc"), 1), (given.term("scale"), shift)))
    return over(Domain("real", low=end) if beta > 0 else Domain("real", high=end))


@once_per_term
def _may_be_infinite(logits: Term) -> bool:
    """Return whether the code shows an infinite logit, or a logarithm that may give one."""
    if isinstance(logits, (Vector, Sum, Ite, Select)):
        return any(map(_may_be_infinite, logits.args[:1] if isinstance(logits, Select) else logits.args))
    return logits in (INFINITY, MINUS_INFINITY) or (isinstance(logits, UnaryCall) and logits.name == "log")


@once_per_term
def _mapped(link: Unary, term: Term) -> Term:
    """Return `link(term)`, pushed far enough into the term to show its zeros."""
    if not _may_be_infinite(term):
        return algebra.unary(link, term)
    if isinstance(term, Vector):
        return Vector(tuple(_mapped(link, row) for row in term.args), "real")
    if isinstance(term, Ite):
        return algebra.ite(term.args[0], *(_mapped(link, arm) for arm in term.args[1:]))
    if isinstance(term, Select):
        return algebra.select(_mapped(link, term.args[0]), term.args[1])
    if isinstance(term, Sum) and link == "exp":
        # Only the zeros of the weights matter, so finite, positive factors are dropped.
        return algebra.mul(
            *(
                _mapped(link, arg)
                for arg, weight in zip(term.args, term.weights, strict=True)
                if weight > 0 and _may_be_infinite(arg)
            )
        )
    return ZERO if term is MINUS_INFINITY else algebra.unary(link, term)


def _weights(given: Given, link: Unary) -> Term | None:
    """Return the probabilities, or None if they come from logits that are not visibly infinite."""
    if "probs" in given:
        return _with_zeros_shown(given.term("probs")) if link == "exp" else given.term("probs")
    logits = given.term("logits")
    return _mapped(link, logits) if _may_be_infinite(logits) else None


def _with_zeros_shown(probs: Term) -> Term:
    """Replace a softmax along the last axis with weights that show the same zeros."""
    shares, is_simplex = bare(probs), isinstance(probs, Within) and probs.kind == "simplex"
    if function_name(shares) != "softmax" or not is_simplex or function_name(shares.args[0]) != "shaped":
        return probs
    logits = shares.args[0].args[0]
    return probs if bounds(probs).is_positive else _mapped("exp", logits)


def coin(given: Given) -> Support:
    return replace(over(BINARY), weights=_weights(given, "sigmoid"))


def categories(given: Given) -> Support:
    domain = Domain("integer", ZERO, algebra.sub(given.size("probs", "logits"), ONE))
    return replace(over(domain), weights=_weights(given, "exp"), weights_axis=True)


def one_hot(given: Given) -> Support:
    return replace(over(ONE_HOT, given.size("probs", "logits")), weights=_weights(given, "exp"), weights_axis=True)


def ordinal(given: Given) -> Support:
    return over(Domain("integer", ZERO, given.size("cutpoints")))


def counts(given: Given) -> Support:
    total = given.term("total_count")
    domain = ONE_HOT if total is ONE else Domain("counts", ZERO, total)
    support = over(domain, given.size("probs", "logits", "concentration"))
    return support if "concentration" in given else replace(support, weights=_weights(given, "exp"), weights_axis=True)


def _unless_certain(given: Given, domain: Domain, *certain: tuple[str, Term, Term]) -> Support:
    """Return the support over the domain, narrowed if an argument leaves only one possible draw.

    Each entry of `certain` gives an argument's name, such a value of it, and that draw.
    """
    logits = given.term("logits") if "logits" in given else ZERO
    if any(shows(logits, end) for end in (MINUS_INFINITY, INFINITY)) or shows(_mapped("exp", logits), ZERO):
        return inexact(over(domain), _CERTAIN)
    for name, value, draw in certain:
        if name in given and given.term(name) is value:
            return over(Domain("integer", draw, draw))
    if any(name in given and shows(given.term(name), value) for name, value, _ in certain):
        return inexact(over(domain), _CERTAIN)
    switched = [given.term(name) for name, value, _ in certain if name in given and value is ZERO]
    return replace(over(domain), weights=_chance_of_any(algebra.mul(*switched)))


def _chance_of_any(rate: Term) -> Term | None:
    """Return the probability of a positive count if an earlier draw can make the rate zero, and otherwise None."""
    scaled = rate.args[0] if isinstance(rate, Sum) and len(rate.args) == 1 and rate.constant == 0 else rate
    factors = scaled.args if isinstance(scaled, Mul) else (scaled,)
    drawn = [factor for factor in factors if _is_drawn(factor) or _is_rectified(factor)]
    share = within(algebra.apply(Function("chance_of_any", "real"), rate), OPEN_UNIT)
    return algebra.mul(*drawn, share) if drawn else None


def _is_rectified(term: Term) -> bool:
    return (
        isinstance(term, Max)
        and ZERO in term.args
        and any(arg is not ZERO and _is_drawn(bare(arg)) for arg in term.args)
    )


@once_per_term
def _is_drawn(term: Term) -> bool:
    """Return whether the term is a latent's value, or a linear function of latents, as `1 - z` is."""
    if isinstance(term, (Select, Sum)):
        return all(map(_is_drawn, term.args[:1] if isinstance(term, Select) else term.args))
    return isinstance(term, Latent)


def successes(given: Given) -> Support:
    total = given.term("total_count")
    return _unless_certain(given, Domain("integer", ZERO, total), ("probs", ZERO, ZERO), ("probs", ONE, total))


def arrivals(given: Given) -> Support:
    certain = ("rate", ZERO, ZERO), ("probs", ZERO, ZERO), ("total_count", ZERO, ZERO), ("gate", ONE, ZERO)
    return _unless_certain(given, NATURAL, *certain)


def failures(given: Given) -> Support:
    return _unless_certain(given, NATURAL, ("probs", ONE, ZERO))


def logistic_normal(given: Given) -> Support:
    """Return a simplex that is one longer than the arguments. A scalar argument counts as a vector of length one."""
    is_scalar = all(data.shape_of(value) == SCALAR for value in given.values())
    return over(SIMPLEX, algebra.add(ONE if is_scalar else given.size("loc", "scale"), ONE))
