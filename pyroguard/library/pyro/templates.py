"""Matching a name against one that was made in a loop."""

from __future__ import annotations

import itertools
import re

from pyroguard.calculus import algebra
from pyroguard.calculus.terms import Term

MAX_MATCHED_HOLES = 4  # each is tried with every count of digits


def unify(template: Term, name: Term) -> dict[Term, Term] | None:
    """Values for the template's variables, as far as the name shows them; None if the two are spelt differently."""
    ours, theirs = algebra.pieces(template), algebra.pieces(name)
    if name.is_const:
        return _match_text(ours, str(name.data))
    if len(ours) != len(theirs):
        return None
    mapping: dict[Term, Term] = {}
    for own, other in zip(ours, theirs, strict=True):
        if (own.is_const or other.is_const) and own is not other:
            return None
        if own.op == other.op == "spell" and own.args[0].op == "var":
            mapping[own.args[0]] = other.args[0]
    return mapping


def _match_text(pieces: tuple[Term, ...], text: str) -> dict[Term, Term] | None:
    def pattern(piece: Term) -> str:
        return re.escape(piece.data) if piece.is_const else r"(-?[0-9]{1,18})" if piece.data == "int" else "(.*)"

    found = re.fullmatch("".join(map(pattern, pieces)), text)
    if found is None:
        return None
    holes = zip((piece for piece in pieces if not piece.is_const), found.groups(), strict=True)
    return {
        hole.args[0]: algebra.const(int(digits))
        for hole, digits in holes
        if hole.data == "int" and hole.args[0].op == "var"
    }


def matches(pattern: str, name: Term, *, whole: bool) -> bool | None:
    """Whether a regular expression matches the name, or its start; None where that depends on the holes."""
    pieces = algebra.pieces(name)
    holes = [piece for piece in pieces if not piece.is_const]
    # A pattern with no digit of its own, and no count, treats all natural numbers of one length alike.
    if holes and (any(hole.data != "int" for hole in holes) or re.search(r"[0-9{]", pattern.replace("[0-9]", ""))):
        return None
    try:
        test = re.compile(pattern).fullmatch if whole else re.compile(pattern).match
    except re.error:
        return None
    if len(holes) > MAX_MATCHED_HOLES:
        return None
    spellings = [[piece.data] if piece.is_const else ["1" * digits for digits in range(1, 10)] for piece in pieces]
    answers = {test("".join(chosen)) is not None for chosen in itertools.product(*spellings)}
    return answers.pop() if len(answers) == 1 else None
