"""Subscripts of tensors, assignment to them, and Pyro's `Vindex`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import ONE
from pyroguard.calculus.domains import SCALAR, Shape
from pyroguard.calculus.records import entity
from pyroguard.calculus.terms import Const, Function, Select, Term, Var, Vector
from pyroguard.library.registry import method, models
from pyroguard.library.torch.tensors.index_keys import (
    Key,
    indexed_shape,
    keys_of,
    keys_per_axis,
    picked_places,
    sides,
    slice_size,
)
from pyroguard.library.torch.tensors.literals import LiteralTensor, literal_of, rows, sizes_of
from pyroguard.library.torch.tensors.operations import (
    Declined,
    havoc_tensor,
    is_numeric,
    manifold,
    needed,
    picked,
    write,
)
from pyroguard.library.torch.tensors.sizes import as_tensor, one_of, tabulated, unrolled_tensor
from pyroguard.logic import shapes
from pyroguard.logic.entries import bare, depth, function_name, spacing
from pyroguard.logic.selections import SELECTION_ENTERS
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Builtin, Data, Native, Seq, Value
from pyroguard.values.protocol import Evaluator


def _was_assigned(term: Term, shape: Shape, index: Term) -> bool:
    """Return whether the last write to the tensor was to this very row."""
    if not isinstance(term, Select) or function_name(term.args[1]) != "assigned" or not isinstance(index, (Const, Var)):
        return False
    return isinstance(term.args[0], Vector) and term.args[1].args[:2] == (shapes.as_term(shape), index)


def _listed_axes(term: Term) -> int:
    """Return the number of trailing axes along which the term varies, if it is a `vector` or a function of one."""
    return depth(_core(term))


def _core(term: Term) -> Term:
    while (
        isinstance(term, SELECTION_ENTERS)
        and len(varying := {arg for arg in term.args if not isinstance(arg, Const)}) == 1
    ):
        (term,) = varying
    return term


def _row_term(term: Term, shape: Shape, index: Term) -> Term:
    levels, rank = _listed_axes(term), len(shape.dims)
    if (algebra.integer_of(index) or 0) < 0 and shape.rest is None and rank and isinstance(shape.dims[0], Const):
        index = algebra.add(index, shape.dims[0])
    if (spaced := spacing(term)) and rank == 1 and isinstance(index, Const) and index.number >= 0:
        return algebra.add(spaced[0], algebra.mul(index, spaced[1]))
    if _was_assigned(term, shape, index):
        return term.args[0].args[1]
    if 0 < levels < rank:
        return term  # the rows are alike
    if levels and shape.rest is not None:
        return algebra.select(term, algebra.apply(Function("row"), shapes.as_term(shape), index))
    return picked(term, index, rank - 1)


def row_of(tensor: Data, index: Term) -> Data:
    shape = data.shape_of(tensor)
    return replace(tensor, term=_row_term(tensor.term, shape, index), shape=shapes.without_first(shape, 1), view=True)


def _literal(term: Term, keys: Sequence[Key]) -> Term:
    """Apply constant keys to a `vector` that has a level for each of them."""
    if not keys:
        return term
    key, others = keys[0], keys[1:]
    if key.kind == "new":
        return rows([_literal(term, others)])
    if not isinstance(term, Vector):
        raise Declined
    if key.kind == "integer":
        position = needed(algebra.integer_of(key.term))
        return _literal(needed(term.args[position] if -len(term.args) <= position < len(term.args) else None), others)
    start, stop = (None if bound is None else needed(algebra.integer_of(bound)) for bound in key.bounds[:2])
    chosen = term.args[start : stop : needed(key.bounds[2] if key.kind == "slice" else None)]
    return rows([_literal(row, others) for row in needed(chosen or None)])


def _plain_keys(shape: Shape, keys: Sequence[Key]) -> list[Key]:
    """Normalise the keys if the rank is known: no ellipsis, no negative position, and `:` for all rows in order."""
    if shape.rest is not None:
        return list(keys)
    plain, axis = [], 0
    unrolled = keys_per_axis(shape, keys)
    for key in unrolled:
        size = shape.dims[axis] if key.consumes else ONE
        if key.kind == "integer" and (algebra.integer_of(key.term) or 0) < 0 and isinstance(size, Const):
            key = replace(key, term=algebra.add(key.term, size))
        elif key.is_everything or (_counts_up(key, size) and sum(each.is_advanced for each in unrolled) == 1):
            key = Key("slice", algebra.NONE)
        plain.append(key)
        axis += key.consumes
    return plain


def _counts_up(key: Key, size: Term) -> bool:
    """Return whether the key is `arange(size)`, as the indices of a plate that doesn't subsample are."""
    core = bare(key.term)
    is_range = function_name(core) == "arange" and core.args in ((size,), (algebra.ZERO, ONE, size))
    return key.kind == "tensor" and key.shape == Shape((size,)) and is_range


def indexed_term(term: Term, shape: Shape, keys: Sequence[Key]) -> Term:
    term, keys = tabulated(term, shape), _plain_keys(shape, keys)
    if isinstance(term, Vector) and (whole := unrolled_tensor(term, shape)) is not None:
        try:
            return _literal(whole, keys_per_axis(shape, keys))
        except Declined:
            pass
    while keys and keys[-1].is_everything and not any(key.kind == "ellipsis" for key in keys[:-1]):
        keys.pop()
    while keys and keys[0].kind == "integer":
        term, shape = _row_term(term, shape, keys.pop(0).term), shapes.without_first(shape, 1)
    # Leading axes of size one change nothing under broadcasting.
    if shape == SCALAR or all(key.kind == "new" for key in keys):
        return term
    # Listed indices and listed rows would both be taken to lie along the last axis.
    is_crossed = len(shape.dims) > 1 and _listed_axes(term) and _listed_axes(keys[0].term)
    if (
        len(keys) == 1
        and keys[0].kind in ("tensor", "either")
        and not isinstance(keys[0].term, Const)
        and not is_crossed
    ):
        return _row_term(term, shape, keys[0].term)
    left, middle, right = sides(shape, keys)
    intact = next((at for at, key in enumerate(reversed(right)) if not key.is_everything), None)
    label = algebra.apply(Function("index"), shapes.as_term(shape), *(_described(key) for key in keys))
    # The same term as for `unsqueeze`.
    if keys[0].kind != "new" and all(key.kind == "new" or key.is_everything for key in keys):
        label = algebra.apply(Function("reshape"), shapes.as_term(shape), shapes.as_term(indexed_shape(shape, keys)))
    if intact is None:
        untouched = len(shape.dims) - sum(key.consumes for key in left) if middle.rest is not None else len(middle.dims)
        intact = max(untouched, len(right))
    return picked(term, label, intact)


def _described(key: Key) -> Term:
    return algebra.apply(Function("shaped"), key.term, shapes.as_term(key.shape)) if key.kind == "tensor" else key.term


class _Ranks(dict[Term, int]):
    """Evaluator state: the rank at which each term was first subscripted.

    Broadcasting keeps a tensor's term, but changes its rows.
    """

    def marked(self, term: Term, shape: Shape) -> Term:
        core, rank = _core(term), len(shape.dims)
        if shape.rest is not None or isinstance(core, Vector) or self.setdefault(core, rank) == rank:
            return term
        return picked(term, algebra.apply(Function("broadcast"), algebra.const(rank)), rank)


def _of_literal(tensor: Data, keys: Sequence[Key], result: Shape) -> Term | None:
    shape, sizes = data.shape_of(tensor), sizes_of(result)
    source = (
        None
        if sizes is None or isinstance(tensor.term, Const) or manifold(tensor.term)
        else literal_of(tensor.term, shape)
    )
    places = source and picked_places(shape, keys, numpy=tensor.kind == "array")
    if source is None or sizes is None or not places:
        return None
    return LiteralTensor(sizes, tuple(map(source.at, places))).term


def subscript(ev: Evaluator, tensor: Data, key: Value) -> Data:
    shape = data.shape_of(tensor)
    try:
        keys = keys_of(ev, key, tensor.kind)
        result = indexed_shape(shape, keys, numpy=tensor.kind == "array")
        term = _of_literal(tensor, keys, result)
        if term is None:
            term = indexed_term(ev.state(_Ranks).marked(tensor.term, shape), shape, keys)
    except Declined:
        term = algebra.select(tensor.term, algebra.apply(Function("index"), shapes.as_term(shape), ev.describe(key)))
        return replace(tensor, term=term, shape=None, view=True)
    if tensor.kind == "unknown":
        # It may be a dict or a data frame, whose parts have shapes of their own.
        return replace(tensor, term=term, shape=tensor.shape and result, view=True)
    if tensor.kind == "array" and result == SCALAR and not any(key.kind == "ellipsis" for key in keys):
        return data.numpy_scalar(term, tensor.dtype)
    if any(key.kind == "mask" or (key.kind == "tensor" and key.shape.dims) for key in keys):
        return data.tensor(term, result, tensor.dtype, tensor.kind)
    return replace(tensor, term=term, shape=result, view=True)


@method("tensor", "__getitem__")
def _get_item(ev: Evaluator, args: Arguments) -> Value:
    tensor, key = args.get(0), args.get(1)
    if not isinstance(tensor, Data) or key is None:
        return ev.unmodelled("a subscript", args, no_sites=True)
    return subscript(ev, tensor, key)


def _assigned_literal(term: Term, keys: Sequence[Key], new: Term) -> Term:
    if not keys:
        return new
    key, places = keys[0], range(len(term.args))
    if key.kind == "integer":
        position = needed(algebra.integer_of(key.term))
        chosen = [at for at in places if position in (at, at - len(places))]
    else:
        start, stop = (None if bound is None else needed(algebra.integer_of(bound)) for bound in key.bounds[:2])
        chosen = list(places[start : stop : needed(key.bounds[2] if key.kind == "slice" else None)])
    return rows([_assigned_literal(row, keys[1:], new) if at in chosen else row for at, row in enumerate(term.args)])


def _assigned(ev: Evaluator, tensor: Data, key: Value, value: Data) -> Term:
    shape, new = data.shape_of(tensor), value.term
    if tensor.dtype == "long":
        new = algebra.unary("trunc", new)
    elif tensor.dtype == "bool":
        new = algebra.truth(algebra.as_number(new)) if new.sort != "bool" else new
    else:
        new = algebra.as_number(new)
    uniform = isinstance(new, Const) or value.shape == SCALAR
    if uniform and isinstance(key, Data) and key.term.sort == "bool" and data.shape_of(key) == shape:
        return algebra.ite(key.term, new, tensor.term)
    place = ev.describe(key)
    try:
        keys = keys_of(ev, key, tensor.kind)
        if all(key.is_everything for key in keys):
            return new
        if keys[0].kind == "integer" and all(key.is_everything for key in keys[1:]):
            place = keys[0].term
        if uniform and (whole := unrolled_tensor(tabulated(tensor.term, shape), shape)) is not None:
            return _assigned_literal(whole, keys_per_axis(shape, keys), new)
    except Declined:
        pass
    label = algebra.apply(Function("assigned"), shapes.as_term(shape), place, data.identity(value))
    if new is tensor.term and isinstance(new, Vector):
        return algebra.select(rows([new, new]), label)
    return one_of([tensor.term, new], label)


@method("tensor", "__setitem__")
def _set_item(ev: Evaluator, args: Arguments) -> Value:
    tensor, key, value = args.get(0), args.get(1), args.get(2)
    if not isinstance(tensor, Data) or key is None or value is None:
        return ev.unmodelled("an assignment to a subscript", args, no_sites=True)
    if is_numeric(value):
        write(ev, tensor, _assigned(ev, tensor, key, as_tensor(ev, value)))
    else:
        havoc_tensor(ev, tensor, "an assignment")
    return data.NONE


# Vindex broadcasts its indices against the batch axes, and puts the sliced axes last.


def _vindex(ev: Evaluator, value: Value, key: Value) -> Value:
    tensor = as_tensor(ev, value)
    if not isinstance(key, Seq):
        return subscript(ev, tensor, key)
    shape = data.shape_of(tensor)
    label = algebra.apply(Function("vindex"), shapes.as_term(shape), ev.describe(key))
    try:
        keys = keys_of(ev, key)
        left, middle, right = sides(shape, keys)
        if (left and right) or any(key.kind in ("new", "mask") for key in keys):
            raise Declined
    except Declined:
        return replace(tensor, term=algebra.select(tensor.term, label), shape=None, view=True)
    batch, used, tail = (middle, right, SCALAR) if right else (SCALAR, left, middle)
    axes = range(-len(used), 0) if right else range(len(used))
    kept = [slice_size(shapes.dim(shape, at), k) for at, k in zip(axes, used, strict=True) if k.kind == "slice"]
    batch = shapes.broadcast(batch, *(key.shape for key in used))
    intact = len(tail.dims) + next((at for at, key in enumerate(reversed(used)) if not key.is_everything), len(used))
    term = picked(tensor.term, label, intact if tail.rest is None else 0)
    return replace(tensor, term=term, shape=shapes.concatenated(shapes.extended(batch, *kept), tail), view=True)


@entity
class Vindex(Native):
    tensor: Value

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name != "__getitem__":
            return None
        return Builtin("Vindex.__getitem__", lambda ev, args: _vindex(ev, self.tensor, args.get(0) or data.NONE))


@models("pyro.ops.indexing.Vindex")
def _make_vindex(ev: Evaluator, args: Arguments) -> Value:
    return Vindex(args.get(0, "tensor") or data.NONE)


@models("pyro.ops.indexing.vindex")
def _call_vindex(ev: Evaluator, args: Arguments) -> Value:
    return _vindex(ev, args.get(0, "tensor") or data.NONE, args.get(1, "args") or data.NONE)
