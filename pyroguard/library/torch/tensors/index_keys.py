"""The keys of a subscript, and the axes and the positions that they pick."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Literal

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import ONE
from pyroguard.calculus.domains import NATURAL, SCALAR, Shape, within
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Function, Term
from pyroguard.library.torch.tensors.literals import LiteralTensor, literal_of, sizes_of
from pyroguard.library.torch.tensors.operations import MAX_RANK, Declined, is_numeric, needed
from pyroguard.library.torch.tensors.sizes import as_tensor, dtype_of, elements, is_sequence, representatives, size_term
from pyroguard.logic import shapes
from pyroguard.logic.entries import bare, function_name
from pyroguard.logic.ranges import bounds
from pyroguard.values import data, sequences
from pyroguard.values.model import Data, External, Kind, Seq, Slice, Value
from pyroguard.values.protocol import Evaluator

_NUMBERS = ("bool", "int", "float", "numeric", "unknown")


@record
class Key:
    """One key of a subscript. It applies to one axis, or to several if it is a mask."""

    kind: Literal["new", "ellipsis", "slice", "integer", "tensor", "mask", "either"]
    term: Term  # determines the key
    shape: Shape = SCALAR  # of the axes that a tensor or a mask gives
    consumes: int = 1
    bounds: tuple[Term | None, Term | None, int | None] = (None, None, 1)
    literal: LiteralTensor | None = None  # the elements of a literal tensor or mask

    @property
    def is_advanced(self) -> bool:
        return self.kind in ("tensor", "mask", "either")

    @property
    def is_everything(self) -> bool:
        return self.kind == "ellipsis" or (self.kind == "slice" and self.bounds == (None, None, 1))


def _may_be_bytes(index: Data) -> bool:
    """Return whether the index may be a tensor of bytes, which torch reads as a mask and numpy as positions."""
    known = bounds(index.term)
    return function_name(bare(index.term)) == "eight_bits" or (known.low >= 0 and known.high <= 1)


def _key(ev: Evaluator, value: Value) -> Key:
    if data.is_none(value) or value == External("numpy.newaxis"):
        return Key("new", algebra.NONE, consumes=0)
    if value == External("builtins.Ellipsis"):
        return Key("ellipsis", algebra.const("..."), consumes=0)
    if isinstance(value, Slice):
        ends = [None if data.is_none(b) else size_term(b) for b in (value.start, value.stop)]
        plain = all(isinstance(bound, Data) for bound in (value.start, value.stop))
        step = 1 if data.is_none(value.step) else data.integer_of(value.step)
        term = algebra.apply(Function("slice"), *map(ev.describe, (value.start, value.stop, value.step)))
        return Key("slice", term, bounds=(ends[0], ends[1], (step or None) if plain else None))
    if not is_numeric(value):
        raise Declined
    index = as_tensor(ev, value)
    shape, dtype = data.shape_of(index), dtype_of(index)
    if dtype == "bool" or index.term.sort == "bool":
        if shape.rest is not None or shape == SCALAR:
            raise Declined
        count = within(algebra.apply(Function("count_nonzero", "int"), data.identity(index)), NATURAL)
        if (literal := literal_of(index.term, shape)) is not None:
            count = algebra.const(len(literal.nonzero()))
        term = algebra.apply(Function("mask"), data.identity(index))
        return Key("mask", term, Shape((count,)), len(shape.dims), literal=literal)
    if shape == SCALAR:
        return Key("integer", index.term)
    if dtype is None and (index.term.sort != "int" or _may_be_bytes(index)):
        if len(shape.dims) > 1:
            raise Declined
        return Key("either", index.term, Shape((), algebra.apply(Function("index_shape"), data.identity(index))))
    return Key("tensor", index.term, shape, literal=literal_of(index.term, shape))


def _is_list_of_keys(ev: Evaluator, value: Value, kind: Kind) -> bool:
    """Return whether a list is read as a tuple of keys.

    Torch does that for a short list that holds anything but numbers. Numpy never does.
    """
    if kind == "array" or not is_sequence(value):
        return False
    held = representatives(ev.parts(value))
    if all(isinstance(each, Data) and (each.kind in _NUMBERS or data.is_numpy_scalar(each)) for each in held):
        return False
    if kind != "tensor":
        raise Declined
    return len(needed(elements(ev, value))) < 32


def keys_of(ev: Evaluator, value: Value, kind: Kind = "tensor") -> list[Key]:
    several = (isinstance(value, Seq) and value.kind in ("tuple", "size")) or _is_list_of_keys(ev, value, kind)
    return [_key(ev, part) for part in (needed(elements(ev, value, MAX_RANK)) if several else [value])]


def slice_size(size: Term, key: Key) -> Term:
    start, stop, step = key.bounds
    if step is None:
        return within(algebra.apply(Function("slice_length", "int"), size, key.term), NATURAL)
    return size if key.is_everything else sequences.slice_range(size, start, stop, step)[1]


def sides(shape: Shape, keys: Sequence[Key]) -> tuple[Sequence[Key], Shape, Sequence[Key]]:
    """Return the keys that count from the left, the axes that no key touches, and the keys from the right."""
    gaps = [at for at, key in enumerate(keys) if key.kind == "ellipsis"]
    left, right = (keys[: gaps[0]], keys[gaps[0] + 1 :]) if gaps else (keys, ())
    first, last = sum(key.consumes for key in left), sum(key.consumes for key in right)
    if len(gaps) > 1 or (shape.rest is None and first + last > len(shape.dims)):
        raise Declined
    return left, shapes.without_first(shapes.split(shape, last)[0], first), right


def indexed_shape(shape: Shape, keys: Sequence[Key], *, numpy: bool = False) -> Shape:
    left, middle, right = sides(shape, keys)
    advanced = any(key.is_advanced for key in keys)
    pieces: list[Shape | None] = []  # None where an index tensor stands

    def walk(side: Sequence[Key], axis: int) -> None:
        for key in side:
            if key.kind == "new":
                pieces.append(Shape((ONE,)))
            elif key.kind == "slice":
                pieces.append(Shape((slice_size(shapes.dim(shape, axis), key),)))
            elif key.is_advanced or (numpy and advanced):
                pieces.append(None)
            axis += key.consumes

    walk(left, 0)
    pieces += [middle] if middle != SCALAR or (numpy and right) else []  # in numpy, any ellipsis separates the indices
    walk(right, -sum(key.consumes for key in right))
    places = [at for at, piece in enumerate(pieces) if piece is None]
    if places:
        together = places[-1] - places[0] == len(places) - 1
        if not together and (middle.rest is not None or any(key.kind == "either" for key in keys)):
            raise Declined
        common = shapes.broadcast(*(key.shape for key in keys if key.is_advanced))
        pieces.insert(places[0] if together else 0, common)
    result = SCALAR
    for piece in pieces:
        result = shapes.concatenated(result, piece or SCALAR)
    return result


def keys_per_axis(shape: Shape, keys: Sequence[Key]) -> list[Key]:
    left, middle, right = sides(shape, keys)
    return [*left, *[Key("slice", algebra.NONE)] * len(middle.dims), *right]


def _places(key: Key, sizes: Sequence[int]) -> list[tuple[int, ...]]:
    """Return the positions that a constant key picks on its axes, in order."""
    if key.kind == "new":
        return [()]
    if key.kind == "mask":
        return needed(key.literal if needed(key.literal).sizes == tuple(sizes) else None).nonzero()
    if key.kind == "slice":
        start, stop = (None if bound is None else needed(algebra.integer_of(bound)) for bound in key.bounds[:2])
        return [(at,) for at in range(sizes[0])[start : stop : needed(key.bounds[2])]]
    chosen = [needed(algebra.integer_of(key.term))] if key.kind == "integer" else needed(key.literal).elements
    if not all(-sizes[0] <= at < sizes[0] for at in chosen):
        raise Declined
    return [(int(at) % sizes[0],) for at in chosen]


def picked_places(shape: Shape, keys: Sequence[Key], *, numpy: bool) -> list[tuple[int, ...]] | None:
    """Return the source position of each element of the result, if the keys are constant and the axes stay in order."""
    sizes, advanced = sizes_of(shape), [key for key in keys if key.is_advanced]
    places = [at for at, key in enumerate(keys) if key.is_advanced or (numpy and advanced and key.kind == "integer")]
    is_together = not places or places[-1] - places[0] == len(places) - 1
    if sizes is None or not is_together or len({key.shape for key in advanced}) > 1:
        return None
    axis, follows_indices = 0, False
    picks: list[list[tuple[int, ...]]] = []
    try:
        for key in keys_per_axis(shape, keys):
            own = _places(key, sizes[axis : axis + key.consumes])
            if follows_indices and key.is_advanced:  # index tensors are read in step
                picks[-1] = [first + second for first, second in zip(picks[-1], own, strict=True)]
            elif follows_indices and key.kind == "integer":
                picks[-1] = [first + own[0] for first in picks[-1]]
            else:
                picks.append(own)
                follows_indices = key.is_advanced
            axis += key.consumes
    except Declined:
        return None
    return [tuple(itertools.chain(*parts)) for parts in itertools.product(*picks)]
