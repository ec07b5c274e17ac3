"""Tensors whose elements are all constants, such as `torch.tensor([1, 0, 1]) > 0`, computed element by element."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

from pyroguard.calculus import algebra
from pyroguard.calculus.binders import rebuild
from pyroguard.calculus.domains import Shape
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import (
    And,
    Const,
    Div,
    Eq,
    FloorDiv,
    Ite,
    Lt,
    Max,
    Min,
    Mod,
    Mul,
    Not,
    Number,
    Or,
    Pow,
    Sum,
    Term,
    Truth,
    UnaryCall,
    Vector,
    Within,
    expect,
    once_per_term,
)
from pyroguard.logic.entries import depth, function_name, spacing

MAX_ELEMENTS = 512
ELEMENTWISE = (Sum, Mul, Div, FloorDiv, Mod, Pow, Min, Max, UnaryCall, Lt, Eq, Not, And, Or, Ite, Truth)
ElementIndex = tuple[int, ...]


def rows(terms: Sequence[Term]) -> Term:
    """Build a `vector` whose nesting matches the last axes: `[[1, 1], [2, 2]]` must not fold to `[1, 2]`."""
    sorts = {term.sort for term in terms}
    return Vector(tuple(terms), sorts.pop() if sorts in ({"int"}, {"bool"}) else "real")


def positions(sizes: Sequence[int]) -> Iterator[ElementIndex]:
    return itertools.product(*map(range, sizes))


@record
class LiteralTensor:
    sizes: tuple[int, ...]
    elements: tuple[Number, ...]  # in row-major order; those of a mask are bools

    @property
    def shape(self) -> Shape:
        return Shape(tuple(map(algebra.const, self.sizes)))

    @property
    def term(self) -> Term:
        if len(set(self.elements)) < 2:
            return algebra.const(self.elements[0] if self.elements else 0)
        return self.nested()

    def nested(self) -> Term:
        """Return the term with a level of `vector` for each axis. The tensor must not be empty."""
        level = list(map(algebra.const, self.elements))
        for size in reversed(self.sizes):
            level = [rows(level[at : at + size]) for at in range(0, len(level), size)]
        return level[0]

    def at(self, position: ElementIndex) -> Number:
        offset = 0
        for size, index in zip(self.sizes, position, strict=True):
            offset = offset * size + index
        return self.elements[offset]

    def rearranged(self, sizes: Sequence[int], source: Callable[[ElementIndex], ElementIndex]) -> LiteralTensor:
        """Return a tensor of these sizes. `source` maps each of its positions to one in this tensor."""
        return LiteralTensor(tuple(sizes), tuple(self.at(source(position)) for position in positions(sizes)))

    def lanes(self, axes: Sequence[int]) -> list[list[Number]]:
        """Return the elements along some axes, as one list for each position on the other axes."""
        others = [axis for axis in range(-len(self.sizes), 0) if axis not in axes]
        found: dict[ElementIndex, list[Number]] = {}
        for position, element in zip(positions(self.sizes), self.elements, strict=True):
            found.setdefault(tuple(position[axis] for axis in others), []).append(element)
        return list(found.values())

    def along(self, axis: int, change: Callable[[list[Number]], Sequence[Number]]) -> LiteralTensor:
        """Apply `change` to each lane along a negative axis, as `cumsum` and `sort` do."""
        others = [size for at, size in enumerate(self.sizes) if at != axis % len(self.sizes)]
        lanes = dict(zip(positions(others), map(change, self.lanes([axis])), strict=True))
        at = axis % len(self.sizes)
        return LiteralTensor(self.sizes, tuple(lanes[p[:at] + p[at + 1 :]][p[at]] for p in positions(self.sizes)))

    def nonzero(self) -> list[ElementIndex]:
        return [position for position, element in zip(positions(self.sizes), self.elements, strict=True) if element]


def sizes_of(shape: Shape) -> tuple[int, ...] | None:
    """Return the sizes, or None unless they are constant and a `LiteralTensor` of them would be small enough."""
    sizes = tuple(size for dim in shape.dims if (size := algebra.integer_of(dim)) is not None and size >= 0)
    fits = shape.rest is None and len(sizes) == len(shape.dims) and math.prod(sizes) <= MAX_ELEMENTS
    return sizes if fits else None


def literal_of(term: Term, shape: Shape) -> LiteralTensor | None:
    """Return the term as a literal tensor, or None unless it has elements and each is a finite constant."""
    sizes = sizes_of(shape) if _is_unrolled(term) else None
    found = None if sizes is None or 0 in sizes else _elements(term, sizes)
    if (
        sizes is None
        or found is None
        or not all(isinstance(each, Const) and abs(each.number) < 1e150 for each in found)
    ):
        return None
    return LiteralTensor(sizes, tuple(expect(Const, each).number for each in found))


@once_per_term
def _is_unrolled(term: Term) -> bool:
    if isinstance(term, Const):
        return term.sort in ("bool", "int", "real")
    if isinstance(term, Within):
        return _is_unrolled(term.args[0])
    is_known = isinstance(term, (*ELEMENTWISE, Vector)) or spacing(term) or function_name(term) == "eye"
    return bool(is_known) and all(map(_is_unrolled, term.args))


@once_per_term
def _elements(term: Term, sizes: tuple[int, ...]) -> tuple[Term, ...] | None:
    """Return the elements in row-major order. A `vector`, a range and an identity matrix lie along the last axes."""
    if isinstance(term, Const):
        return (term,) * math.prod(sizes)
    if isinstance(term, Within):
        return _elements(term.args[0], sizes)
    if isinstance(term, ELEMENTWISE):
        operands = [found for arg in term.args if (found := _elements(arg, sizes)) is not None]
        if len(operands) < len(term.args):
            return None
        return tuple(rebuild(term, args) for args in zip(*operands, strict=True))
    levels = depth(term) if isinstance(term, Vector) else 1 if spacing(term) else 2
    if levels > len(sizes):
        return None
    last = _listed(term, sizes[-levels:]) if isinstance(term, Vector) else _generated(term, sizes[-levels:])
    return last and last * math.prod(sizes[:-levels])


def _listed(vector: Term, sizes: tuple[int, ...]) -> tuple[Term, ...] | None:
    if len(vector.args) not in (1, sizes[0]) or not all(isinstance(row, (Const, Vector)) for row in vector.args):
        return None
    inner = [found for row in vector.args if (found := _elements(row, sizes[1:])) is not None]
    return tuple(itertools.chain(*inner)) * (sizes[0] // len(inner)) if len(inner) == len(vector.args) else None


def _generated(term: Term, sizes: tuple[int, ...]) -> tuple[Term, ...] | None:
    if tuple(map(algebra.integer_of, term.args[-len(sizes) :])) != sizes:
        return None
    if len(sizes) == 2:
        return tuple(algebra.const(int(row == column)) for row, column in positions(sizes))
    return tuple(algebra.add(term.args[0], algebra.mul(algebra.const(at), term.args[1])) for at in range(sizes[0]))
