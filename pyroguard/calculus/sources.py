"""A latent or a parameter in a loop has a name with a hole, so two different terms may stand for one of them."""

from __future__ import annotations

from pyroguard.calculus import algebra
from pyroguard.calculus.terms import Const, Formatted, Term

_IN_INTEGERS = "-0123456789"


def may_be_same(left: Term, right: Term) -> bool:
    """Tell whether two `Latent` or `Param` terms can be one value."""
    return left is right or (type(left) is type(right) and may_match(left.args[0], right.args[0]))


def may_match(left: Term, right: Term) -> bool:
    """Tell whether two names can be equal in some turns of their loops, as `x_{t}` and `x_{t - 1}` can."""
    if left is right or (isinstance(left, Const) and isinstance(right, Const)):
        return left is right
    if None not in (letters := (_without_integers(left), _without_integers(right))):
        return letters[0] == letters[1]
    (start, end), (other_start, other_end) = _fixed_ends(left), _fixed_ends(right)
    starts = start.startswith(other_start) or other_start.startswith(start)
    return starts and (end.endswith(other_end) or other_end.endswith(end))


def _without_integers(name: Term) -> str | None:
    """Return the name less its digits and signs, or None if a hole in it may hold anything else."""
    pieces = [piece for piece in algebra.pieces(name) if not (isinstance(piece, Formatted) and piece.spec == "int")]
    texts = [str(piece.value) for piece in pieces if isinstance(piece, Const)]
    return "".join(char for char in "".join(texts) if char not in _IN_INTEGERS) if len(texts) == len(pieces) else None


def _fixed_ends(name: Term) -> tuple[str, str]:
    pieces = algebra.pieces(name) or (name,)
    start, end = (str(piece.value) if isinstance(piece, Const) else "" for piece in (pieces[0], pieces[-1]))
    return start, end
