"""Sorting, and finding the distinct or the nonzero elements."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import ONE, ZERO
from pyroguard.calculus.domains import NATURAL, Domain, Shape, within
from pyroguard.calculus.terms import Const, Function, Number, Term
from pyroguard.library.registry import method
from pyroguard.library.torch.tensors.literals import LiteralTensor, sizes_of
from pyroguard.library.torch.tensors.operations import Declined, TensorCall, havoc_tensor, needed, operation
from pyroguard.library.torch.tensors.reductions import values_and_indices
from pyroguard.library.torch.tensors.reshaping import reshaped
from pyroguard.logic import shapes
from pyroguard.logic.ranges import bounds
from pyroguard.logic.selections import by_rank
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Data, Dtype, Value
from pyroguard.values.protocol import Evaluator


def _is_descending(call: TensorCall) -> bool | None:
    """Return whether the sort is descending; None if that isn't known, or the call keeps only some elements."""
    if call.name == "topk" or call.kind == "numeric":
        return None
    given = None if call.is_numpy else call.given(1, "descending")
    test = algebra.FALSE if given is None else call.ev.truth(given)
    return bool(test.value) if isinstance(test, Const) else None


def _order(call: TensorCall, axis: int) -> Term:
    call.ignore("stable", "kind")  # they matter only to ties
    literal, descending = call.literal(), _is_descending(call)
    if literal and descending is not None and all(len(set(lane)) == len(lane) for lane in literal.lanes([axis])):
        return literal.along(axis, lambda lane: sorted(range(len(lane)), key=lane.__getitem__, reverse=descending)).term
    last = algebra.sub(shapes.dim(call.shape, axis), ONE)
    return call.applied(call.flavour(), *call.described(), domain=Domain("integer", ZERO, last), sort="int")


def _flattened_if_asked(call: TensorCall) -> TensorCall:
    """Flatten the input if `axis` is None, since numpy then sorts all the elements as one vector."""
    if not call.is_none(0, "axis"):
        return call
    return replace(call, x=reshaped(call, Shape((shapes.element_count(call.shape),))))


@operation(torch="argsort", numpy="argsort")
def _argsort(call: TensorCall) -> Value:
    call = _flattened_if_asked(call)
    return call.fresh(_order(call, call.axis(0, default=-1)), call.shape, "long")


def _sorted(call: TensorCall, axis: int, shape: Shape) -> Value:
    term = by_rank(call.name, call.x.term, call.label(*call.described()))
    if (literal := call.literal()) and (descending := _is_descending(call)) is not None:
        term = literal.along(axis, partial(sorted, reverse=descending)).term
    values = call.fresh(term, shape, call.x.dtype)
    return (
        values if call.kind != "tensor" else values_and_indices(values, call.fresh(_order(call, axis), shape, "long"))
    )


@operation(torch="sort", numpy="sort")
def _sort(call: TensorCall) -> Value:
    call = _flattened_if_asked(call)
    return _sorted(call, call.axis(0, default=-1), call.shape)


def _sort_array(ev: Evaluator, args: Arguments) -> Value:
    """Model numpy's `sort` method, which sorts in place."""
    havoc_tensor(ev, args.get(0) or data.NONE, "sort")
    return ev.unknown("`sort` gives nothing for an array, and two tensors for a tensor")


method("array numeric", "sort")(_sort_array)


@operation(torch="topk")
def _topk(call: TensorCall) -> Value:
    axis = call.axis(1, default=-1)
    return _sorted(call, axis, shapes.replaced(call.shape, axis, call.size(0, "k")))


def _vector(call: TensorCall, numbers: Sequence[Number], dtype: Dtype | None) -> Data:
    literal = LiteralTensor((len(numbers),), tuple(numbers))
    return call.fresh(literal.term, literal.shape, dtype)


@operation(torch="unique", numpy="unique")
def _unique(call: TensorCall) -> Value:
    if call.args.values():
        raise Declined
    term = call.x.term
    if (literal := call.literal()) is not None:
        return _vector(call, sorted(set(literal.elements)), call.x.dtype)
    count = algebra.apply(Function("count_distinct", "int"), data.identity(call.x))
    return call.fresh(by_rank("unique", term), Shape((within(count, NATURAL),)), call.x.dtype)


@operation(torch="bincount", numpy="bincount")
def _bincount(call: TensorCall) -> Value:
    if call.given(0, "weights") is not None:
        raise Declined
    term = call.applied(*call.described(), domain=NATURAL, sort="int")
    literal = call.literal()
    least, size = call.size(1, "minlength", default=0), shapes.dim(shapes.unknown_shape(term), 0)
    if literal is not None:
        size = algebra.maximum(least, algebra.const(max(literal.elements) + 1))
        if (sizes := sizes_of(Shape((size,)))) is not None:
            return _vector(call, list(map(literal.elements.count, range(sizes[0]))), "long")
    elif isinstance(least, Const) and bounds(call.x.term).high < least.number:
        size = least
    return call.fresh(term, Shape((size,)), "long")


@operation(torch="nonzero argwhere", numpy="argwhere")
def _argwhere(call: TensorCall) -> Value:
    if call.flag(None, "as_tuple") or (call.spelling == "nonzero" and call.kind == "array"):
        return _nonzero_by_axis(call)
    if (call.kind == "numeric" and not call.is_numpy) or call.shape.rest is not None:
        raise Declined
    rank = len(call.shape.dims)
    if (literal := call.literal()) is not None:
        found = literal.nonzero()
        places = LiteralTensor((len(found), rank), tuple(itertools.chain(*found)))
        return call.fresh(places.term, places.shape, "long")
    count = within(algebra.apply(Function("count_nonzero", "int"), data.identity(call.x)), NATURAL)
    return call.fresh(call.applied(domain=NATURAL, sort="int"), Shape((count, algebra.const(rank))), "long")


@operation(numpy="nonzero")
def _nonzero_by_axis(call: TensorCall) -> Value:
    """Return the positions of the nonzero elements, as one vector for each axis."""
    found = needed(call.literal() if call.shape.dims else None).nonzero()
    axes = range(len(call.shape.dims))
    return sequences.tuple_of(*(_vector(call, [position[axis] for position in found], "long") for axis in axes))
