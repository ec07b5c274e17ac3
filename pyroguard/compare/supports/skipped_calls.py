"""The code does show a size that comes from a skipped call, so nothing may be assumed of it."""

from __future__ import annotations

from collections.abc import Callable
from itertools import starmap

from pyroguard.calculus.domains import Shape
from pyroguard.calculus.terms import Const, Leaf, LeafRef, Term
from pyroguard.logic.entries import function_name


def is_from_skipped_call(*terms: Term) -> bool:
    return any(leaf.skipped for leaf in _leaves(terms, lambda _: True))


def skipped_call_matters(left: Term, right: Term) -> bool:
    """Return whether the terms differ in a part that comes from a skipped call, and not only in other data."""
    if left is right or not is_from_skipped_call(left, right):
        return False
    if not left.args or left.head != right.head or len(left.args) != len(right.args):
        return True
    others = right.args
    if function_name(left).startswith("broadcast") and (left.args[0] is others[-1] or left.args[-1] is others[0]):
        others = others[::-1]  # Its operands are kept in an order of their own.
    pairs = [pair for pair in zip(left.args, others, strict=True) if pair[0] is not pair[1]]
    return any(isinstance(one, Const) for pair in pairs for one in pair) or any(starmap(skipped_call_matters, pairs))


def has_rank_from_skipped_call(shape: Shape) -> bool:
    """Return whether following a skipped call might show the leading axes.

    It wouldn't where they are those of other unknown data, and the call gives only sizes and conditions.
    """
    if shape.rest is None or not is_from_skipped_call(shape.rest):
        return False
    leaves = _leaves((shape.rest,), lambda part: part.sort not in ("bool", "int"))
    return not leaves or any(leaf.skipped for leaf in leaves)


def _leaves(terms: tuple[Term, ...], counts: Callable[[Term], bool]) -> list[Leaf]:
    seen, pending = set(terms), list(terms)
    while pending:
        fresh = set(filter(counts, _operands(pending.pop()))) - seen
        seen |= fresh
        pending += fresh
    return [part.leaf for part in seen if isinstance(part, LeafRef)]


def _operands(term: Term) -> tuple[Term, ...]:
    """An object of unknown shape still has one after a write to it, whether or not the writer is followed."""
    if function_name(term) != "shape":
        return term.args
    (held,) = term.args
    while function_name(held) == "changed_in_place":
        held = held.args[0]
    return (held,)
