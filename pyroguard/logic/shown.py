"""Decide which sizes the code shows, as it shows `k + 1` but not the length of a file."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus.terms import Application, Latent, LeafRef, SizeOf, Term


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
