"""Restrict a term to some elements of its tensor: one column, or one part of a square matrix.

A term reads as "any one element". Where the code puts constants in fixed places, these say which.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

from pyroguard.calculus import algebra as A
from pyroguard.calculus.algebra import ZERO
from pyroguard.calculus.binders import rebuild
from pyroguard.calculus.domains import ELEMENTWISE_KINDS, POSITIVE, Shape, within
from pyroguard.calculus.terms import Application, Const, Function, Latent, Select, Term, Var, Vector, Within
from pyroguard.logic import shapes
from pyroguard.logic.atoms import ATOMS

MatrixPart = Literal["below", "diagonal", "above"]
_OFFSETS: dict[MatrixPart, int] = {"below": -1, "diagonal": 0, "above": 1}
TRIANGULAR_KINDS = ("lower_triangular", "lower_cholesky", "unit_lower_cholesky", "corr_cholesky")
POSITIVE_DIAGONALS = (*TRIANGULAR_KINDS[1:], "positive_definite", "corr_matrix")
_DIAGONAL = Function("diagonal", "real")


def elementwise(term: Term, replace: Callable[[Term], Term | None]) -> Term | None:
    """Return the term with its outermost atoms replaced, each with the range that it has; None if
    one of them can't be.
    """
    done: dict[Term, Term | None] = {}

    def visit(part: Term) -> Term | None:
        if part not in done:
            if isinstance(part, Const):
                return part
            if isinstance(part, Within) and type(part.args[0]) not in ATOMS and part.kind in ELEMENTWISE_KINDS:
                done[part] = visit(part.args[0])
            elif type(part) in ATOMS or isinstance(part, Within):
                done[part] = replace(part)
            else:
                args = [found for arg in part.args if (found := visit(arg)) is not None]
                done[part] = rebuild(part, tuple(args)) if len(args) == len(part.args) else None
        return done[part]

    return visit(term)


def with_atoms(term: Term, replace: Callable[[Term], Term]) -> Term:
    found = elementwise(term, replace)
    assert found is not None
    return found


def depth(term: Term) -> int:
    """Return how many of the last axes a `vector` spells out."""
    return 1 + max(map(depth, term.args), default=0) if isinstance(term, Vector) else 0


def bare(atom: Term) -> Term:
    while isinstance(atom, Within):
        atom = atom.args[0]
    return atom


def function_name(term: Term) -> str:
    """Return the name of the function that the term applies, if it applies one."""
    return str(term.function.name) if isinstance(term, Application) else ""


def spacing(term: Term) -> tuple[Term, ...] | None:
    """Return the first element, the step and the count of a long `arange` or `linspace`."""
    core = bare(term)
    return core.args if function_name(core) in ("arange", "linspace") and len(core.args) == 3 else None


def column(term: Term, index: int, width: int) -> Term | None:
    """Return the elements at one index of the last axis. What shows no such places is left as it is."""

    def replace(atom: Term) -> Term | None:
        core = bare(atom)
        if isinstance(core, Vector):
            return _column_of_rows(core, index, width)
        if function_name(core) == "one_hot" and core.sort == "int":
            hot = core.args[0].args[0] if function_name(core.args[0]) == "shaped" else core.args[0]
            return A.as_number(A.eq(hot, A.const(index)))
        if isinstance(core, Select) and (placed := _column_of_selection(core, index, width)) is not None:
            return placed
        return atom if core is atom or type(core) in ATOMS else column(core, index, width)

    return elementwise(term, replace)


def _column_of_selection(selected: Term, index: int, width: int) -> Term | None:
    """Return a column of a row of `eye`, or of a vector with one element assigned."""
    source, selector = selected.args

    def is_here(position: Term) -> Term:
        return A.or_(A.eq(position, A.const(index)), A.eq(position, A.const(index - width)))

    if function_name(bare(source)) == "eye" and selector.sort == "int" and bare(source).args == (A.const(width),) * 2:
        return A.as_number(is_here(selector))
    if function_name(selector) != "assigned" or not isinstance(source, Vector) or len(source.args) != 2:
        return None
    (old, new), (axes, position, _) = source.args, selector.args
    is_plain = position.sort == "int" and isinstance(new, Const) and shapes.from_term(axes) == Shape((A.const(width),))
    kept = column(old, index, width) if is_plain and isinstance(bare(position), (Const, Var, Latent)) else None
    return None if kept is None else A.ite(is_here(position), new, kept)


def _column_of_rows(vector: Term, index: int, width: int) -> Term | None:
    if any(isinstance(row, Vector) for row in vector.args):
        rows = [found for row in vector.args if (found := column(row, index, width)) is not None]
        return Vector(tuple(rows), vector.sort) if len(rows) == len(vector.args) else None
    return vector.args[index % len(vector.args)] if len(vector.args) in (1, width) else None


def matrix_part(term: Term, part: MatrixPart) -> Term | None:
    """Return the elements of a square matrix that are below, on or above its diagonal."""

    def replace(atom: Term) -> Term | None:
        core, kind = bare(atom), atom.kind if isinstance(atom, Within) else "real"
        if part == "above" and kind in TRIANGULAR_KINDS:
            return ZERO
        if kind not in ELEMENTWISE_KINDS:
            is_positive = part == "diagonal" and kind in POSITIVE_DIAGONALS
            return within(A.apply(_DIAGONAL, core), POSITIVE) if is_positive else None
        if function_name(core) == "eye":
            return A.const(int(part == "diagonal"))
        if isinstance(core, Vector):
            return _part_of_rows(core, part)
        if isinstance(core, Select) and isinstance(core.args[0], Vector):
            return _part_with_zeros(core.args[0], core.args[1], part)
        return atom

    return elementwise(term, replace)


def _part_of_rows(matrix: Term, part: MatrixPart) -> Term | None:
    size = len(matrix.args)
    if size < 2 or any(not isinstance(row, Vector) or len(row.args) != size for row in matrix.args):
        return matrix
    cells = ((i, j, cell) for i, row in enumerate(matrix.args) for j, cell in enumerate(row.args))
    found = [cell for i, j, cell in cells if (j > i) - (j < i) == _OFFSETS[part]]
    return None if any(isinstance(cell, Vector) for cell in found) else A.vector(*found)


def _part_with_zeros(choices: Term, label: Term, part: MatrixPart) -> Term | None:
    """Return a part of `tril`, `triu` or `diag_embed`, each of whose elements is one of the operand's or zero."""
    name = function_name(label)
    if name not in ("tril", "triu", "diag_embed") or len(choices.args) != 2:
        return A.select(choices, label)
    operand, offset, place = choices.args[0], A.integer_of(label.args[-1]), _OFFSETS[part]
    if name == "diag_embed":
        return None if offset != 0 else ZERO if place else operand
    if name == "triu" and offset is not None:
        offset, place = -offset, -place
    return None if offset not in (0, -1) else matrix_part(operand, part) if place <= offset else ZERO
