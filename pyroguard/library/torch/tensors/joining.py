"""Putting tensors together and taking them apart."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import ONE, ZERO, add, const, sub
from pyroguard.calculus.domains import SCALAR, Domain, Shape, within
from pyroguard.calculus.terms import Const, Function, Term, Vector
from pyroguard.library.torch.tensors.indexing import subscript
from pyroguard.library.torch.tensors.literals import rows
from pyroguard.library.torch.tensors.operations import Declined, TensorCall, define, manifold, needed, operation, picked
from pyroguard.library.torch.tensors.reshaping import along, inserted, reshaped
from pyroguard.library.torch.tensors.sizes import (
    as_tensor,
    best_known,
    elements,
    is_sequence,
    one_of,
    only_element,
    promoted,
    representatives,
    shape_argument,
    unrolled_tensor,
)
from pyroguard.logic import shapes
from pyroguard.logic.selections import by_rank
from pyroguard.values import data, requirements, sequences
from pyroguard.values.model import Data, Seq, Slice, Value

MAX_PIECES = 64
MAX_LISTED = 16


def _members(call: TensorCall) -> list[Data] | None:
    listed = elements(call.ev, call.first)
    return [call.operand(value) for value in listed] if listed else None


def _mixed(members: Sequence[Data], label: Term, intact: int) -> Term:
    """Return a term for the elements of all these tensors.

    A manifold that they share is kept if its axes are intact.
    """
    term = one_of([member.term for member in members], label)
    known = {manifold(member.term) for member in members}
    common = known.pop() if len(known) == 1 else None
    return within(term, common[0]) if common is not None and common[1] <= intact else term


def _short_vector(call: TensorCall, members: Sequence[Data]) -> list[Term] | None:
    """Return the elements of a few short vectors as one list, or None if they are too many or unknown."""
    own = [data.shape_of(member) for member in members]
    counts = [algebra.integer_of(shape.dims[0]) or 0 for shape in own if shape.rest is None and len(shape.dims) == 1]
    if len(counts) < len(members) or not all(counts) or sum(counts) > MAX_LISTED or promoted(*members) == "bool":
        return None
    places = ((member, at) for member, count in zip(members, counts, strict=True) for at in range(count))
    return [
        only_element(
            data.number(member if member.shape == Shape((ONE,)) else subscript(call.ev, member, data.literal(at)))
        )
        for member, at in places
    ]


def _concatenate(call: TensorCall, members: Sequence[Data], axis: int) -> Value:
    # An empty list of numbers is skipped, whatever its rank.
    dtype = promoted(*members)
    members = [member for member in members if member.shape != Shape((ZERO,))] or members
    known = [data.shape_of(member) for member in members]
    call = replace(call, x=replace(members[0], shape=best_known(known)))
    axis = call.normal_axis(axis)
    if axis < 0 and all(shape.rest is None for shape in known):
        requirements.alike(call.ev, "cat", known, but=axis)
    sizes = [shapes.dim(shape, axis) for shape in known]
    shape = shapes.replaced(call.shape, axis, add(*sizes))
    if len(members) == 1:
        return call.fresh(members[0].term if dtype == "bool" else data.number(members[0]), shape, dtype)
    unrolled = [unrolled_tensor(data.number(member), own) for member, own in zip(members, known, strict=True)]
    constant = all(member.term is members[0].term and isinstance(member.term, Const) for member in members)
    if axis == -len(call.shape.dims) and None not in unrolled and dtype != "bool" and not constant:
        return call.fresh(rows([row for term in unrolled for row in needed(term).args]), shape, dtype)
    if (listed := _short_vector(call, members)) is not None and not constant:
        return call.fresh(rows(listed), shape, dtype)
    label = algebra.apply(Function("cat"), const(axis), *map(data.identity, members))
    return call.fresh(_mixed(members, label, -1 - axis), shape, dtype)


@operation(function="cat concat concatenate", numpy="concatenate")
def _cat(call: TensorCall) -> Value:
    if call.is_none(0, "axis") or call.given(None, "dtype") is not None:
        raise Declined
    axis, members = call.integer(0, "dim", "axis", default=0), _members(call)
    if members is not None:
        return _concatenate(call, members, axis)
    term = algebra.select(call.x.term, call.label(axis))
    if not is_sequence(call.first):
        return call.fresh(term, None, call.x.dtype)
    own = {data.shape_of(as_tensor(call.ev, value)) for value in representatives(call.ev.parts(call.first))}
    count, inner = shapes.dim(call.shape, 0), shapes.without_first(call.shape, 1)
    call = replace(call, x=replace(call.x, shape=inner))
    axis = call.normal_axis(axis)
    size = (
        algebra.mul(count, shapes.dim(inner, axis)) if own == {inner} else shapes.dim(shapes.unknown_shape(term), axis)
    )
    return call.fresh(term, shapes.replaced(inner, axis, size), call.x.dtype)


def _cat_by_rank(horizontal: bool, call: TensorCall) -> Value:
    members = needed(_members(call))
    least = 1 if horizontal else 2
    if call.args.values() or any(data.shape_of(member).rest is not None for member in members):
        raise Declined
    padded = [replace(m, shape=Shape((ONE,) * (least - len(s.dims)) + s.dims)) for m in members if (s := m.shape)]
    return _concatenate(call, padded, int(horizontal and len(data.shape_of(padded[0]).dims) > 1))


define(partial(_cat_by_rank, True), function="hstack", numpy="hstack")
define(partial(_cat_by_rank, False), function="vstack", numpy="vstack")


@operation(function="column_stack", numpy="column_stack")
def _column_stack(call: TensorCall) -> Value:
    def as_columns(member: Data) -> Data:
        shape = data.shape_of(member)
        if shape.rest is not None:
            raise Declined
        standing = replace(call, x=member)
        return member if len(shape.dims) > 1 else reshaped(standing, Shape((shapes.element_count(shape), ONE)))

    return _concatenate(call, list(map(as_columns, needed(_members(call)))), 1)


@operation(function="stack", numpy="stack")
def _stack(call: TensorCall) -> Value:
    if call.given(None, "dtype") is not None:
        raise Declined
    axis, members = call.axis(0, default=0), _members(call)
    count, inner = shapes.dim(call.shape, 0), shapes.without_first(call.shape, 1)
    at_front = axis == (0 if call.shape.rest is not None else -len(call.shape.dims))
    term = call.x.term if at_front else algebra.select(call.x.term, call.label(axis))
    if members is not None:
        requirements.alike(call.ev, "stack", list(map(data.shape_of, members)))
    if members is not None and manifold(members[0].term) is not None:
        label = algebra.apply(Function("stack"), const(axis), *map(data.identity, members))
        term = _mixed(members, label, len(inner.dims) if at_front else -1 - axis)
    return call.fresh(term, inserted(inner, axis, count), call.x.dtype)


def _pieces(call: TensorCall, count: Term, piece: Callable[[Term], Value]) -> Value:
    number = algebra.integer_of(count)
    if number is None or number > MAX_PIECES:
        return Seq(sequences.indexed(call.ev, count, piece))
    return sequences.tuple_of(*(piece(const(at)) for at in range(number)))


def _piece(call: TensorCall, axis: int, start: Term, length: Term) -> Value:
    label = algebra.apply(Function("narrow"), shapes.as_term(call.shape), const(axis), start, length)
    if isinstance(call.x.term, Vector) and isinstance(start, Const) and isinstance(length, Const):
        return along(call, axis, Slice(data.integer(start), data.integer(add(start, length)), data.NONE))
    return call.shared(picked(call.x.term, label, -1 - axis), shapes.replaced(call.shape, axis, length))


def _ceiling(total: Term, each: Term) -> Term:
    return algebra.floordiv(add(total, each, const(-1)), each)


def _even_pieces(call: TensorCall, axis: int, each: Term, count: Term) -> Value:
    total = shapes.dim(call.shape, axis)

    def piece(at: Term) -> Value:
        start = algebra.mul(at, each)
        return _piece(call, axis, start, algebra.minimum(each, sub(total, start)))

    return _pieces(call, count, piece)


@operation(torch="split", aliases=True)
def _split(call: TensorCall) -> Value:
    given = needed(call.given(0, "split_size_or_sections", "split_size"))
    axis = call.axis(1, default=0)
    if is_sequence(given):
        sizes = needed(shape_argument(call.ev, [given]))
        if sizes.rest is not None:
            raise Declined
        return sequences.tuple_of(*(_piece(call, axis, add(*sizes.dims[:at]), n) for at, n in enumerate(sizes.dims)))
    each = call.size(0, "split_size_or_sections", "split_size")
    if each.sort != "int" or ZERO in (each, shapes.dim(call.shape, axis)):
        raise Declined
    return _even_pieces(call, axis, each, _ceiling(shapes.dim(call.shape, axis), each))


@operation(torch="chunk", aliases=True)
def _chunk(call: TensorCall) -> Value:
    chunks, axis = call.size(0, "chunks"), call.axis(1, default=0)
    total = shapes.dim(call.shape, axis)
    if ZERO in (chunks, total):
        raise Declined
    each = _ceiling(total, chunks)
    # A short axis gives fewer pieces than were asked for.
    count = chunks if algebra.mul(each, chunks) is total else _ceiling(total, each)
    return _even_pieces(call, axis, each, count)


@operation(torch="tensor_split", numpy="array_split", aliases=True)
def _tensor_split(call: TensorCall) -> Value:
    given, axis = needed(call.given(0, "indices_or_sections", "sections", "indices")), call.axis(1, default=0)
    total = shapes.dim(call.shape, axis)
    if is_sequence(given):
        cuts = needed(shape_argument(call.ev, [given]))
        places = [needed(algebra.integer_of(cut)) for cut in cuts.dims]
        if cuts.rest is not None or places != sorted(places) or min(places, default=0) < 0:
            raise Declined
        ends = [ZERO, *(algebra.minimum(cut, total) for cut in cuts.dims), total]
    else:
        count = needed(data.integer_of(given))
        if not 0 < count <= MAX_PIECES:
            raise Declined
        each = algebra.floordiv(total, const(count))
        longer = sub(total, algebra.mul(each, const(count)))  # this many of the first pieces have one more
        ends = [add(algebra.mul(const(at), each), algebra.minimum(const(at), longer)) for at in range(count)] + [total]
    pieces = sequences.items(_piece(call, axis, start, sub(end, start)) for start, end in pairwise(ends))
    return call.ev.heap.allocate("list", pieces) if call.is_numpy else Seq(pieces)


@operation(torch="unbind", aliases=True)
def _unbind(call: TensorCall) -> Value:
    axis = call.axis(0, default=0)
    return _pieces(call, shapes.dim(call.shape, axis), lambda at: along(call, axis, data.integer(at)))


@operation(functional="pad")
def _pad(call: TensorCall) -> Value:
    widths = needed(shape_argument(call.ev, [needed(call.given(0, "pad"))]))
    mode, fill = call.given(1, "mode"), call.size(2, "value", default=0)
    if widths.rest is not None or len(widths.dims) % 2:
        raise Declined
    shape = call.shape
    for at in range(len(widths.dims) // 2):
        axis = call.normal_axis(-1 - at)
        shape = shapes.replaced(shape, axis, add(shapes.dim(shape, axis), *widths.dims[2 * at : 2 * at + 2]))
    filled = mode is None or data.text_of(mode) in ("constant", None)
    fill = algebra.unary("trunc", fill) if call.x.dtype == "long" else fill
    if (
        mode is None
        and len(widths.dims) == 2
        and all(isinstance(width, Const) and width.number >= 0 for width in widths.dims)
    ):
        before, after = (data.tensor(fill, Shape((width,)), call.x.dtype) for width in widths.dims)
        pieces = [piece for piece in (before, call.x, after) if piece.shape != Shape((ZERO,))]
        if pieces and (listed := _short_vector(call, pieces)) is not None:
            return call.fresh(rows(listed), shape, call.x.dtype)
    terms = [data.number(call.x), *[fill] * filled]
    return call.fresh(one_of(terms, call.label(*call.described())), shape, call.x.dtype)


@operation(function="broadcast_tensors", numpy="broadcast_arrays", full="torch.distributions.utils.broadcast_all")
def _broadcast_tensors(call: TensorCall) -> Value:
    members = [call.x, *map(call.operand, call.args.positional)]
    shape = shapes.broadcast(*map(data.shape_of, members))
    return sequences.tuple_of(*(replace(member, shape=shape, kind=call.kind, view=True) for member in members))


@operation(functional="one_hot")
def _one_hot(call: TensorCall) -> Value:
    count = call.size(0, "num_classes", default=-1)
    if count is const(-1):
        literal = call.literal()
        count = add(by_rank("max", call.x.term) if literal is None else const(max(literal.elements)), ONE)
    term = call.applied(count, domain=Domain("one_hot", ZERO, ONE), sort="int")
    return call.fresh(term, shapes.extended(call.shape, count), "long")


def _scattered(position: int, call: TensorCall) -> Value:
    source = call.tensor(position, "src", "value", "source", "values")
    if call.given(None, "reduce", "accumulate") is not None or len(call.args.positional) > position + 1:
        raise Declined
    new = algebra.unary("trunc", source.term) if call.x.dtype == "long" else data.number(source)
    return call.fresh(one_of([data.number(call.x), new], call.label(*call.described())), call.shape, call.x.dtype)


for _name, _position in {"scatter": 2, "index_fill": 2, "index_copy": 2, "masked_scatter": 1}.items():
    define(partial(_scattered, _position), torch=_name, in_place=True)


def _same_shape(call: TensorCall) -> Value:
    return call.fresh(call.applied(*call.described()), call.shape, call.x.dtype)


for _name in ("scatter_add", "scatter_reduce", "index_add", "index_put", "logcumsumexp", "renorm", "matrix_exp"):
    define(_same_shape, torch=_name, in_place=True)
for _name in ("dct", "idct", "haar_transform", "inverse_haar_transform", "periodic_cumsum"):
    define(_same_shape, full=f"pyro.ops.tensor_utils.{_name}")


@operation(full="pyro.ops.tensor_utils.periodic_repeat")
def _periodic_repeat(call: TensorCall) -> Value:
    size, axis = call.size(0, "size"), call.axis(1)
    term = picked(call.x.term, call.label(size, axis), -1 - axis)
    return call.fresh(term, shapes.replaced(call.shape, axis, size), call.x.dtype)


@operation(torch="diff", numpy="diff", aliases=True)
def _diff(call: TensorCall) -> Value:
    if len(call.args.positional) > 2 or call.given(None, "prepend", "append") is not None or call.shape == SCALAR:
        raise Declined
    times, axis = call.size(0, "n", default=1), call.axis(1, default=-1)
    if times is ZERO:
        return call.shared(call.x.term, call.shape)
    shape = shapes.replaced(call.shape, axis, algebra.maximum(ZERO, sub(shapes.dim(call.shape, axis), times)))
    if times is ONE and call.x.dtype != "bool" and len(listed := _short_vector(call, [call.x]) or ()) > 1:
        return call.fresh(rows([sub(after, before) for before, after in pairwise(listed)]), shape, call.x.dtype)
    return call.fresh(call.applied(times, axis), shape, call.x.dtype)
