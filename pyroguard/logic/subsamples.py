"""The rows of a plate's random subsample, which are drawn without replacement and so are distinct."""

from __future__ import annotations

from pyroguard.calculus import algebra
from pyroguard.calculus.terms import Function, Term

_ROW = Function("subsample_row", "int")


def subsample_row(indices: Term, position: Term) -> Term:
    return algebra.apply(_ROW, indices, position)


def spells_subsample_row(hole: Term) -> bool:
    """Whether a hole in a name holds such a row, and nothing else."""
    value = hole.args[0] if hole.op == "spell" else hole
    while value.op == "within":
        value = value.args[0]
    return value.op == "apply" and value.data == _ROW
