"""Matching of site and parameter names against name templates that were made in a loop."""

from __future__ import annotations

import itertools
import re

from pyroguard.calculus import algebra
from pyroguard.calculus.terms import Const, Formatted, Term, Var

MAX_MATCHED_HOLES = 4  # each is tried with every count of digits


def unify(template: Term, name: Term) -> dict[Term, Term] | None:
    """Return the values that the name gives the template's variables, or None if their literal parts differ."""
    ours, theirs = algebra.pieces(template), algebra.pieces(name)
    if isinstance(name, Const):
        return _match_text(ours, str(name.value))
    if len(ours) != len(theirs):
        return None
    mapping: dict[Term, Term] = {}
    for own, other in zip(ours, theirs, strict=True):
        if (isinstance(own, Const) or isinstance(other, Const)) and own is not other:
            return None
        if isinstance(own, Formatted) and isinstance(other, Formatted) and isinstance(own.args[0], Var):
            mapping[own.args[0]] = other.args[0]
    return mapping


def _match_text(pieces: tuple[Term, ...], text: str) -> dict[Term, Term] | None:
    def pattern(piece: Term) -> str:
        return (
            re.escape(piece.text)
            if isinstance(piece, Const)
            else r"(-?[0-9]{1,18})"
            if algebra.is_integer_hole(piece)
            else "(.*)"
        )

    found = re.fullmatch("".join(map(pattern, pieces)), text)
    if found is None:
        return None
    holes = zip((piece for piece in pieces if not isinstance(piece, Const)), found.groups(), strict=True)
    return {
        hole.args[0]: algebra.const(int(digits))
        for hole, digits in holes
        if algebra.is_integer_hole(hole) and isinstance(hole.args[0], Var)
    }


def matches(pattern: str, name: Term, *, whole: bool) -> bool | None:
    """Return whether a regular expression matches the name, or its start; None if that depends on the holes."""
    pieces = algebra.pieces(name)
    holes = [piece for piece in pieces if not isinstance(piece, Const)]
    # A pattern with no digit of its own, and no count, treats all natural numbers of one length alike.
    if holes and (not all(map(algebra.is_integer_hole, holes)) or re.search(r"[0-9{]", pattern.replace("[0-9]", ""))):
        return None
    try:
        test = re.compile(pattern).fullmatch if whole else re.compile(pattern).match
    except re.error:
        return None
    if len(holes) > MAX_MATCHED_HOLES:
        return None
    spellings = [
        [piece.text] if isinstance(piece, Const) else ["1" * digits for digits in range(1, 10)] for piece in pieces
    ]
    answers = {test("".join(chosen)) is not None for chosen in itertools.product(*spellings)}
    return answers.pop() if len(answers) == 1 else None
