"""Decide when sizes certainly don't fit, and when rows lie on two axes."""

from __future__ import annotations

from collections.abc import Sequence

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import FALSE, ONE
from pyroguard.calculus.terms import Const, Term


def are_unequal(left: Term, right: Term) -> bool:
    return left is not right and algebra.eq(left, right) is FALSE


def _is_never_one(size: Term) -> bool:
    return are_unequal(size, ONE)


def clashing_sizes(left: Sequence[Term], right: Sequence[Term]) -> tuple[Term, Term] | None:
    """Return the last two sizes that meet on one axis and can't be broadcast."""
    for one, other in zip(reversed(left), reversed(right), strict=False):
        if are_unequal(one, other) and _is_never_one(one) and _is_never_one(other):
            return one, other
    return None


def is_many(size: Term) -> bool:
    """Return whether a size may be a number of rows. Two axes of size two are too often a coincidence."""
    return not isinstance(size, Const) or size.number > 2


def crossed_rows(column: tuple[Term, ...], flat: tuple[Term, ...]) -> Term | None:
    """Return `n` if the shapes are `(n, 1)` and `(n,)`, which broadcast to every pair of rows."""
    return flat[0] if len(flat) == 1 and column == (flat[0], ONE) and is_many(flat[0]) else None
