"""An operation states here what it requires of its operands' shapes.

A requirement that certainly fails in a model or a guide leaves an event for the warnings. The operation still gives
its result, so no verdict changes.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import ClassVar, Literal

from pyroguard.calculus.commands import Event, Mark
from pyroguard.calculus.domains import SCALAR, Shape
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Term
from pyroguard.logic import file_axes, fits
from pyroguard.values.model import Data
from pyroguard.values.protocol import Evaluator

Operation = Literal["broadcast", "product", "linear", "convolution", "reshape", "expand", "cat", "stack"]


@record
class ShapesRefused(Event):
    """An operation needs the two `sizes` to be equal, and they aren't."""

    operation: Operation
    shapes: tuple[Shape, Shape]
    sizes: tuple[Term, Term]


@record
class RowsCrossed(Event):
    """A column meets a flat tensor of the same length, so the result has an element for every pair of rows."""

    keeps_terms: ClassVar[bool] = True  # No proof reads them.

    rows: Term
    operands: tuple[Term, Term]
    result: Term


def _refuse(ev: Evaluator, operation: Operation, shapes: tuple[Shape, Shape], sizes: tuple[Term, Term]) -> None:
    if ev.in_pair() and not ev.in_try:
        ev.emit(Mark(ShapesRefused(operation, shapes, sizes), ev.place))


def equal(ev: Evaluator, operation: Operation, shapes: tuple[Shape, Shape], left: Term, right: Term) -> None:
    if left is not right and ev.in_pair():
        sizes = file_axes.size(left), file_axes.size(right)
        is_doubtful = file_axes.may_be_overcounted(left, right) or file_axes.may_be_overcounted(right, left)
        if fits.are_unequal(*sizes) and not is_doubtful:
            _refuse(ev, operation, shapes, sizes)


def broadcastable(ev: Evaluator, *shapes: Shape) -> None:
    for left, right in combinations(shapes, 2):
        if left.dims != right.dims and (sizes := fits.clashing_sizes(left.dims, right.dims)):
            _refuse(ev, "broadcast", (left, right), sizes)


def alike(ev: Evaluator, operation: Operation, shapes: Sequence[Shape], but: int | None = None) -> None:
    """Require the same size on every axis, apart from one that counts from the right."""
    first = shapes[0]
    for other in shapes[1:]:
        for axis in range(-min(len(first.dims), len(other.dims)), 0):
            if axis != but:
                equal(ev, operation, (first, other), first.dims[axis], other.dims[axis])


def elementwise(ev: Evaluator, operator: str, left: Data, right: Data, result: Data) -> None:
    """Require that the operands of an operator broadcast."""
    first, second = left.shape, right.shape
    if first is None or second is None:
        return
    differ = first.dims and second.dims and first.dims != second.dims
    if differ:
        broadcastable(ev, first, second)
    if differ or (operator == "sub" and first != second):  # A residual is worth reading a file's shape for.
        note_crossing(ev, (first, second), (left.term, right.term), result.term)


def note_crossing(ev: Evaluator, shapes: tuple[Shape, Shape], operands: tuple[Term, Term], result: Term) -> None:
    if SCALAR in shapes or not ev.in_pair() or (first := file_axes.sizes(shapes[0])) is None:
        return
    second = file_axes.sizes(shapes[1]) or ()
    for rows in (fits.crossed_rows(first, second), fits.crossed_rows(second, first)):
        if rows is not None:
            ev.emit(Mark(RowsCrossed(rows, operands, result), ev.place))
