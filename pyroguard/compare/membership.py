"""Whether a value lies in a support, as a test."""

from __future__ import annotations

from collections.abc import Callable

from pyroguard.calculus import algebra as A
from pyroguard.calculus.algebra import ONE, TRUE, ZERO
from pyroguard.calculus.domains import Domain, Measure, Support
from pyroguard.calculus.terms import Function, Term, subterms
from pyroguard.logic.atoms import between, outer_atoms
from pyroguard.logic.ranges import bounds

WHOLE_KINDS = ("integer", "one_hot", "counts")
ELEMENTWISE_KINDS = ("real", "integer")
_HAS_WEIGHT = Function("has_weight", "bool")
MAX_CATEGORIES = 64


def natural_measure(domain: Domain) -> Measure:
    return (
        "counting" if domain.kind in WHOLE_KINDS else "lebesgue" if domain.kind in ("real", "ordered") else "manifold"
    )


def measure_of(support: Support) -> Measure:
    """A point that maps noise onto its whole domain is as good as a draw from it."""
    return natural_measure(support.domain) if support.covers_domain else support.measure


def in_bounds(value: Term, domain: Domain, open_ends: bool | None = None) -> Term:
    """`open_ends` overrides the domain's own ends, which don't matter under Lebesgue measure."""
    ends = (domain.low_open, domain.high_open) if open_ends is None else (open_ends, open_ends)
    return between(value, domain.low, domain.high, *ends)


def is_whole(value: Term) -> Term:
    return A.eq(A.unary("floor", value), value)


def has_weight(value: Term, support: Support, read: Callable[[Term], Term]) -> Term:
    """That no visible zero removes the value. `read` shows which latents are discrete."""
    if support.weights is None:
        return TRUE
    weights = read(support.weights)
    if support.weights_axis:
        return _category_has_weight(value, weights, A.integer_of(support.domain.high))
    heads, tails = _nonzero(weights), _nonzero(A.sub(ONE, weights))
    if weights.op == "vector" and (
        heads is not TRUE or any(_nonzero(A.sub(ONE, row)) is not TRUE for row in weights.args)
    ):
        heads, tails = A.not_(A.eq(weights, ZERO)), A.not_(A.eq(weights, ONE))
    return A.and_(A.or_(heads, A.eq(value, ZERO)), A.or_(tails, A.eq(value, ONE)))


def _nonzero(weight: Term) -> Term:
    """A probability is non-zero unless the code shows a zero: a constant, or a discrete value that is multiplied in."""
    if bounds(weight).is_positive:
        return TRUE
    op, args = weight.op, weight.args
    if op == "ite":
        return A.ite(args[0], _nonzero(args[1]), _nonzero(args[2]))
    if op == "mul":
        return A.and_(*map(_nonzero, args))
    if op in ("div", "select") or (op == "within" and args[0].op not in ("latent", "select")):
        inner = _nonzero(args[0])
        return inner if op != "select" or inner is TRUE else A.not_(A.eq(weight, ZERO))
    if op == "vector":
        return TRUE if all(_nonzero(row) is TRUE for row in args) else A.not_(A.eq(weight, ZERO))
    if op == "sum" and weight.data[0] == 0 and (len(args) == 1 or min(weight.data[1]) > 0):
        return A.or_(*map(_nonzero, args))
    return A.not_(A.eq(weight, ZERO)) if _is_discrete(weight) else TRUE


def _is_discrete(weight: Term) -> bool:
    """Whether the weight is a function of discrete draws and loop indices alone."""
    whole = {part.args[0] for part in subterms(weight) if part.op == "within" and part.sort == "int"}
    drawn = {atom for atom in whole if any(part.op == "latent" for part in subterms(atom))}
    return all(atom in drawn or (atom.op == "var" and atom.sort == "int") for atom in outer_atoms(weight))


def _category_has_weight(value: Term, weights: Term, last: int | None) -> Term:
    op, args = weights.op, weights.args
    if _nonzero(weights) is TRUE:
        return TRUE
    if op == "ite" and not any(part.op == "vector" for part in subterms(args[0])):
        return A.ite(args[0], *(_category_has_weight(value, arm, last) for arm in args[1:]))
    if op == "mul":
        return A.and_(*(_category_has_weight(value, factor, last) for factor in args))
    if (op in ("div", "within") and args[0].op not in ("latent", "select")) or (
        op == "sum" and len(args) == 1 and not weights.data[0]
    ):
        return _category_has_weight(value, args[0], last)
    if (
        op == "vector"
        and len(args) - 1 == last
        and len(args) <= MAX_CATEGORIES
        and not any(row.op == "vector" for row in args)
    ):
        return A.and_(*(A.or_(_nonzero(row), A.not_(A.eq(value, A.const(k)))) for k, row in enumerate(args)))
    return A.apply(_HAS_WEIGHT, weights, value)
