"""Decide which sizes the code shows, as it shows `k + 1` but not the length of a file."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus.terms import (
    Application,
    Const,
    First,
    FoldLeft,
    Latent,
    LeafRef,
    Param,
    Received,
    SizeOf,
    Term,
    subterms,
)


def shown_parts(term: Term) -> Iterator[Term]:
    """Yield the term's parts, without looking into a leaf, a latent or the size of an unknown shape."""
    pending, seen = [term], {term}
    while pending:
        part = pending.pop()
        yield part
        fresh = () if isinstance(part, (LeafRef, SizeOf, Latent)) else [arg for arg in part.args if arg not in seen]
        seen.update(fresh)
        pending += fresh


def is_shown(term: Term) -> bool:
    """Return whether the term is made of numbers, loop indices and settings alone."""
    return not any(
        isinstance(part, (SizeOf, Application))
        or (isinstance(part, LeafRef) and (part.leaf.data or not part.leaf.free))
        for part in shown_parts(term)
    )


def is_looped_constant(term: Term) -> bool:
    """Return whether a loop computes the term from constants. It then has one value, though that isn't worked out."""
    parts = list(subterms(term))
    if any(
        isinstance(part, (Latent, Param, Received)) or (isinstance(part, LeafRef) and not part.leaf.is_lost)
        for part in parts
    ):
        return False
    return any(map(_is_after_constant_turns, parts))


def _is_after_constant_turns(term: Term) -> bool:
    if isinstance(term, LeafRef):  # A number that a loop carries, and whose recurrence wasn't solved.
        return term.sort != "any" and bool(term.args) and isinstance(term.args[-1], Const)
    return isinstance(term, First) or (isinstance(term, FoldLeft) and isinstance(term.args[-1], Const))
