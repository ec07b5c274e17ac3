"""Products, diagonals and factorisations."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import ONE, ZERO
from pyroguard.calculus.domains import (
    NONNEGATIVE,
    POSITIVE,
    REAL,
    SCALAR,
    Domain,
    Shape,
    declared_domain,
    within,
)
from pyroguard.calculus.terms import DomainKind, Function, Term
from pyroguard.library.registry import METHODS, models
from pyroguard.library.torch.tensors.literals import MAX_ELEMENTS, LiteralTensor, literal_of
from pyroguard.library.torch.tensors.operations import (
    Declined,
    TensorCall,
    define,
    deliver,
    manifold,
    needed,
    operation,
    pure_result,
)
from pyroguard.library.torch.tensors.sizes import as_tensor, elements, is_sequence, one_of, promoted
from pyroguard.logic import shapes
from pyroguard.logic.entries import POSITIVE_DIAGONALS, bare
from pyroguard.logic.ranges import bounds
from pyroguard.values import data, requirements
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.model import Data, Value
from pyroguard.values.protocol import Evaluator

_TRIANGULAR = ("lower_cholesky", "unit_lower_cholesky", "corr_cholesky")
_CORRELATIONS = Domain("corr_matrix", algebra.const(-1), ONE)


def _sum_of_products(name: str, factors: Sequence[Data], count: Term, *details: Term) -> Term:
    """Return a term whose elements each sum `count` products of the factors, with the sign that those imply."""
    ranges = [bounds(factor.term) for factor in factors]
    positive = all(known.is_positive for known in ranges) and bounds(count).is_positive
    domain = POSITIVE if positive else NONNEGATIVE if all(known.low >= 0 for known in ranges) else REAL
    return within(algebra.apply(Function(name, "real"), *details, *map(data.identity, factors), count), domain)


def _kind(tensor: Data) -> str:
    known = manifold(tensor.term)
    return known[0].kind if known else ""


def _structure_of_product(ev: Evaluator, left: Data, right: Data) -> Domain | None:
    """Return the domain of a matrix product, if the structure of a factor determines it."""
    kinds, has_rows = (_kind(left), _kind(right)), len(data.shape_of(right).dims) > 1
    if kinds[0] in ("simplex", "one_hot"):  # it averages the rows of the other
        if kinds[1] == "simplex" and has_rows:
            return declared_domain(right.term)
        return bounds(right.term).as_domain()
    if kinds[0] in _TRIANGULAR and has_rows:
        mirrored = ev.call(METHODS["tensor", "swapaxes"], arguments(left, data.literal(-2), data.literal(-1)))
        if isinstance(mirrored, Data) and mirrored.term is right.term:
            return _CORRELATIONS if kinds[0] == "corr_cholesky" else Domain("positive_definite")
    return None


def _product_shape(left: Shape, right: Shape) -> Shape:
    if right.rest is None and len(right.dims) in (1, 2):
        return shapes.extended(shapes.split(left, 1)[0], *right.dims[1:])
    if len(right.dims) >= 2 and left.rest is None and len(left.dims) == 1:
        return shapes.replaced(right, -2)
    if len(left.dims) >= 2 and len(right.dims) >= 2:
        (left_batch, (height, _)), (right_batch, (_, width)) = shapes.split(left, 2), shapes.split(right, 2)
        return shapes.extended(shapes.broadcast(left_batch, right_batch), height, width)
    # Either may be a vector, which loses an axis.
    last = right.dims[-1:] if len(right.dims) >= 2 else ()
    return Shape(last, algebra.apply(Function("matmul_shape"), shapes.as_term(left), shapes.as_term(right)))


def _as_rank(shape: Shape, rank: int | None) -> Shape:
    return shape if rank is None or shape.rest is None else Shape(shapes.split(shape, rank)[1])


def _literal_product(left: Data, right: Data) -> Term | None:
    """Return the product of two literal vectors or matrices, or None for any other factors."""
    a, b = (literal_of(factor.term, data.shape_of(factor)) for factor in (left, right))
    if a is None or b is None or max(len(a.sizes), len(b.sizes)) > 2 or promoted(left, right) == "bool":
        return None
    sizes = (*a.sizes[:-1], *b.sizes[1:])
    if a.sizes[-1] != b.sizes[0] or math.prod(sizes) > MAX_ELEMENTS:
        return None
    pairs = itertools.product(a.lanes([-1]), b.lanes([-len(b.sizes)]))
    return LiteralTensor(sizes, tuple(sum(map(operator.mul, *pair)) for pair in pairs)).term


def _product(call: TensorCall, left: Data, right: Data, ranks: tuple[int | None, int | None] = (None, None)) -> Value:
    first, second = _as_rank(data.shape_of(left), ranks[0]), _as_rank(data.shape_of(right), ranks[1])
    if SCALAR in (first, second):
        raise Declined
    if len(second.dims) >= 2 or second.rest is None:
        inner = second.dims[max(-2, -len(second.dims))]
        requirements.equal(call.ev, "product", (first, second), shapes.dim(first, -1), inner)
    term = _sum_of_products("matmul", (left, right), shapes.dim(first, -1))
    if (domain := _structure_of_product(call.ev, left, right)) is not None:
        term = within(bare(term), domain)
    elif (computed := _literal_product(left, right)) is not None:
        term = computed
    if call.spelling.startswith("__") and isinstance(call.first, Data) and call.first.kind != "tensor":
        kinds = {getattr(value, "kind", "") for value in (call.first, call.given(0))}
        call = replace(call, kind="tensor" if "tensor" in kinds else "array" if kinds == {"array"} else "numeric")
    return call.fresh(term, _product_shape(first, second), promoted(left, right))


def _multiply(ranks: tuple[int | None, int | None], call: TensorCall) -> Value:
    return _product(call, call.x, call.tensor(0, "other", "mat2", "vec", "b"), ranks)


define(partial(_multiply, (None, None)), torch="matmul", linalg="matmul", numpy="matmul", method="__matmul__")
define(partial(_multiply, (2, 2)), torch="mm")
define(partial(_multiply, (3, 3)), torch="bmm")
define(partial(_multiply, (2, 1)), torch="mv")
define(lambda call: _product(call, call.tensor(0), call.x), method="__rmatmul__")


@operation(torch="dot", numpy="dot")
def _dot(call: TensorCall) -> Value:
    if call.kind == "tensor":
        return _multiply((1, 1), call)
    if any(shape.rest is not None or len(shape.dims) > 2 for shape in (call.shape, data.shape_of(call.tensor(0, "b")))):
        raise Declined
    return _multiply((None, None), call)


@operation(torch="outer ger", numpy="outer")
def _outer(call: TensorCall) -> Value:
    other = call.tensor(0, "vec2", "b")
    sizes = [shapes.element_count(shape) for shape in (call.shape, data.shape_of(other))]
    column = algebra.select(data.number(call.x), call.label())
    row = other.term if call.kind == "tensor" else algebra.select(other.term, algebra.const("flat"))
    return call.fresh(algebra.mul(column, row), Shape(tuple(sizes)), promoted(call.x, other))


def _einsum_shape(equation: str, operands: Sequence[Data]) -> tuple[Shape, Term]:
    """Return the shape of an einsum, and the number of products that make one of its elements."""
    inputs, arrow, output = equation.replace(" ", "").partition("->")
    specs = inputs.split(",")
    if len(specs) != len(operands):
        raise Declined
    if not arrow:
        output = "..." * ("..." in inputs) + "".join(sorted(c for c in inputs if c.isalpha() and inputs.count(c) == 1))
    sizes: dict[str, Term] = {}
    batch = SCALAR
    for spec, operand in zip(specs, operands, strict=True):
        shape, (before, dots, after) = data.shape_of(operand), spec.rpartition("...")
        axes = [*enumerate(before), *enumerate(after, -len(after))]
        for axis, letter in axes:
            sizes[letter] = shapes.broadcast_dim(sizes.get(letter, algebra.ONE), shapes.dim(shape, axis))
        if dots:
            batch = shapes.broadcast(batch, shapes.without_first(shapes.split(shape, len(after))[0], len(before)))
    before, dots, after = output.rpartition("...")
    first, last = (Shape(tuple(needed(sizes.get(letter)) for letter in side)) for side in (before, after))
    summed = [size for letter, size in sizes.items() if letter not in output]
    count = shapes.element_count(shapes.extended(SCALAR if dots else batch, *summed))
    return shapes.concatenated(shapes.concatenated(first, batch if dots else SCALAR), last), count


def _einsum(name: str, ev: Evaluator, args: Arguments) -> Value:
    equation, given = data.text_of(args.get(0)), list(args.positional[1:])
    try:
        listed = needed(elements(ev, given[0])) if len(given) == 1 and is_sequence(given[0]) else given
        operands = [as_tensor(ev, value) for value in listed]
        shape, count = _einsum_shape(needed(None if args.is_open or args.keywords else equation), operands)
    except Declined:
        return deliver(ev, args.get(None, "out"), pure_result(ev, name, args, aliases=True), name)
    term = _sum_of_products("einsum", operands, count, algebra.const(equation))
    call = TensorCall(ev, "einsum", operands[0], operands[0], args, "tensor" if name == "torch.einsum" else "array")
    is_view = len(operands) == 1 and (shape != SCALAR or call.kind == "tensor")
    return call.shared(term, shape) if is_view else call.fresh(term, shape, promoted(*operands))


for _name in ("torch.einsum", "numpy.einsum"):
    models(_name)(partial(_einsum, _name))


def _with_zeros(call: TensorCall, *details: Term | int) -> Term:
    return one_of([data.number(call.x), ZERO], call.label(*details))


def _embedded(call: TensorCall, offset: int) -> Value:
    before, (size,) = shapes.split(call.shape, 1)
    size = algebra.add(size, algebra.const(abs(offset)))
    term = one_of([data.number(call.x), ZERO], algebra.apply(Function("diag_embed"), size, algebra.const(offset)))
    return call.fresh(term, shapes.extended(before, size, size), call.x.dtype)


@operation(torch="diag_embed")
def _diag_embed(call: TensorCall) -> Value:
    if call.axis(1, "dim1", default=-2, extra=1) != -2 or call.axis(2, "dim2", default=-1, extra=1) != -1:
        raise Declined
    return _embedded(call, call.integer(0, "offset", default=0))


def _main_diagonal(call: TensorCall) -> Data:
    before, last = shapes.split(call.shape, 2)
    term, known = algebra.select(call.x.term, algebra.const("diagonal")), manifold(call.x.term)
    if known is not None and known[0].kind in POSITIVE_DIAGONALS:
        term = call.applied(domain=POSITIVE)
    return call.shared(term, shapes.extended(before, algebra.minimum(*last) if last[0] is not last[1] else last[0]))


@operation(torch="diagonal", numpy="diagonal", aliases=True)
def _diagonal(call: TensorCall) -> Value:
    axes = {call.axis(1, "dim1", "axis1", default=0), call.axis(2, "dim2", "axis2", default=1)}
    if call.integer(0, "offset", default=0) or axes != {-1, -2}:
        raise Declined
    return _main_diagonal(call)


@operation(torch="diag", numpy="diag", aliases=True)
def _diag(call: TensorCall) -> Value:
    offset, rank = call.integer(0, "diagonal", "k", default=0), len(call.shape.dims)
    if call.shape.rest is None and rank == 1:
        return _embedded(call, offset)
    if rank == 2 and not offset:
        return _main_diagonal(replace(call, x=replace(call.x, shape=Shape(call.shape.dims))))
    # The last size is unknown, since the input may be a matrix that isn't square.
    term, shape = _with_zeros(call, offset), Shape((), call.label(offset))
    return call.shared(term, shape) if call.is_numpy else call.fresh(term, shape, call.x.dtype)


def _triangle(call: TensorCall) -> Value:
    if call.is_numpy and len(call.shape.dims) < 2:  # numpy makes a square matrix of a vector
        raise Declined
    return call.fresh(_with_zeros(call, call.size(0, "diagonal", "k", default=0)), call.shape, call.x.dtype)


for _name in ("tril", "triu"):
    define(_triangle, torch=_name, numpy=_name, in_place=True)


@operation(torch="cholesky", linalg="cholesky", full="pyro.ops.tensor_utils.cholesky")
def _cholesky(call: TensorCall) -> Value:
    upper = call.flag(0, "upper")
    return call.fresh(call.applied(upper, domain=REAL if upper else Domain("lower_cholesky")), call.shape, "float")


@operation(torch="inverse", linalg="inv")
def _inverse(call: TensorCall) -> Value:
    known = manifold(call.x.term)
    kept: dict[DomainKind, Domain] = {kind: Domain(kind) for kind in ("positive_definite", "lower_cholesky")}
    return call.fresh(call.applied(domain=kept.get(known[0].kind, REAL) if known else REAL), call.shape, "float")


def _per_matrix(call: TensorCall) -> Value:
    return call.fresh(call.applied(), shapes.split(call.shape, 2)[0], "float")


define(_per_matrix, torch="det", linalg="det")
define(_per_matrix, torch="logdet")
define(lambda call: call.fresh(call.applied(), SCALAR, call.x.dtype), function="trace")


@operation(function="cdist")
def _cdist(call: TensorCall) -> Value:
    (batch, (count, _)), (other_batch, (other_count, _)) = (
        shapes.split(shape, 2) for shape in (call.shape, data.shape_of(call.tensor(0, "x2")))
    )
    shape = shapes.extended(shapes.broadcast(batch, other_batch), count, other_count)
    return call.fresh(call.applied(*call.described(), domain=NONNEGATIVE), shape, "float")
