"""Operations of which only the result's shape is known, so that the sizes that come from them are still compared."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import ONE, add, const, floordiv, minimum, mul
from pyroguard.calculus.domains import NATURAL, REAL, SCALAR, Domain, Shape, within
from pyroguard.calculus.terms import Function, Term
from pyroguard.library.torch.nn.functional import per_axis
from pyroguard.library.torch.tensors.constructors import constructor, made
from pyroguard.library.torch.tensors.operations import Declined, TensorCall, define, needed, operation
from pyroguard.library.torch.tensors.sizes import elements, is_sequence
from pyroguard.logic import shapes
from pyroguard.logic.ranges import bounds
from pyroguard.values import data, sequences
from pyroguard.values.model import Data, Dtype, Seq, Value

ShapeRule = Callable[[TensorCall], Shape]
_TWO = const(2)


def _known(shape: Shape) -> tuple[Term, ...]:
    return needed(shape.dims if shape.rest is None else None)


def _other(call: TensorCall, position: int = 0, *names: str) -> Shape:
    return data.shape_of(call.tensor(position, *names))


def _matrix(call: TensorCall) -> tuple[Shape, Term, Term]:
    batch, (height, width) = shapes.split(call.shape, 2)
    return batch, height, width


def _result(call: TensorCall, shape: Shape, *details: Term | int, domain: Domain = REAL) -> Data:
    dtype: Dtype | None = "float" if call.x.dtype == "float" and "fft" not in call.name else None
    return call.fresh(call.applied(call.flavour(), *call.described(), *details, domain=domain), shape, dtype)


def _solution(call: TensorCall) -> Shape:
    """Return the shape of `X` in `A @ X = B`, where `B` is a vector or a matrix."""
    if not call.flag(None, "left", default=True):
        raise Declined
    left, right = _known(call.shape), _known(_other(call, 0, "B", "b"))
    if len(left) != 2 or not right:
        raise Declined
    return shapes.replaced(Shape(right), -min(len(right), 2), left[1])


def _pseudoinverse(call: TensorCall) -> Shape:
    if any(data.shape_of(tolerance).dims for tolerance in call.args.values() if isinstance(tolerance, Data)):
        raise Declined
    batch, height, width = _matrix(call)
    return shapes.extended(batch, width, height)


def _covariance(call: TensorCall) -> Shape:
    if len(_known(call.shape)) != 2 or call.args.positional or call.given(None, "y") is not None:
        raise Declined
    count = call.shape.dims[0 if call.flag(None, "rowvar", default=True) else 1]
    return SCALAR if needed(algebra.integer_of(count)) == 1 else Shape((count, count))


def _quantiles(call: TensorCall) -> Shape:
    if call.flag(None, "keepdim", "keepdims") or len(call.args.positional) > 2:
        raise Declined
    rest = SCALAR if call.given(1, "dim", "axis") is None else shapes.replaced(call.shape, call.axis(1))
    return shapes.concatenated(_other(call, 0, "q"), rest)


def _kronecker(call: TensorCall) -> Shape:
    left, right = _known(call.shape), _known(_other(call, 0, "other", "b"))
    rank = max(len(left), len(right))
    return Shape(tuple(map(mul, (ONE,) * (rank - len(left)) + left, (ONE,) * (rank - len(right)) + right)))


def _contraction(call: TensorCall) -> Shape:
    count = call.integer(1, "dims", "axes", default=2)
    if count < 0 or len(call.args.positional) > 2:
        raise Declined
    return shapes.concatenated(shapes.split(call.shape, count)[0], shapes.without_first(_other(call, 0, "b"), count))


def _spectrum(resize: Callable[[Term], Term], default: Callable[[Term], Term], call: TensorCall) -> Shape:
    axis = call.axis(1, default=-1)
    length = default(shapes.dim(call.shape, axis)) if call.given(0, "n") is None else call.size(0, "n")
    return shapes.replaced(call.shape, axis, resize(length))


def _inner(call: TensorCall) -> Shape:
    left, right = call.shape, _other(call, 0, "other", "b")
    if not (left.dims and right.dims):
        raise Declined
    return shapes.concatenated(shapes.split(left, 1)[0], shapes.split(right, 1)[0])


def _blocks(call: TensorCall) -> Shape:
    own = (_known(data.shape_of(block)) for block in (call.x, *map(call.operand, call.args.positional)))
    heights, widths = zip(*((ONE, ONE, *sizes)[-2:] for sizes in own), strict=True)
    return Shape((add(*heights), add(*widths)))


def _powers(call: TensorCall) -> Shape:
    return shapes.extended(call.shape, shapes.dim(call.shape, -1) if call.given(0, "N") is None else call.size(0, "N"))


def _paired(call: TensorCall) -> Shape:
    both = replace(call, x=replace(call.x, shape=shapes.broadcast(call.shape, _other(call, 0, "x2"))))
    return shapes.replaced(both.shape, both.axis(1, default=1))


def _halved(call: TensorCall) -> Shape:
    axis = call.axis(0, default=-1)
    return shapes.replaced(call.shape, axis, floordiv(shapes.dim(call.shape, axis), _TWO))


def _interpolated(call: TensorCall) -> Shape:
    leading, sizes = _known(call.shape)[:2], _known(call.shape)[2:]
    if not sizes:
        raise Declined
    if (wanted := call.given(0, "size")) is not None:
        return Shape((*leading, *per_axis(call, wanted, len(sizes))))
    factors = per_axis(call, call.given(1, "scale_factor"), len(sizes))
    return Shape((*leading, *(algebra.unary("floor", mul(*pair)) for pair in zip(sizes, factors, strict=True))))


def _shuffled_pixels(call: TensorCall) -> Shape:
    (before, (channels, *sizes)), factor = shapes.split(call.shape, 3), call.size(0, "upscale_factor")
    return shapes.extended(before, floordiv(channels, mul(factor, factor)), *(mul(size, factor) for size in sizes))


def _same(size: Term) -> Term:
    return size


_RULES: tuple[tuple[ShapeRule, dict[str, str]], ...] = (
    (_solution, {"linalg": "solve"}),
    (_solution, {"linalg": "solve_triangular"}),
    (
        lambda call: shapes.broadcast(call.shape, shapes.extended(shapes.split(_other(call), 2)[0], ONE, ONE)),
        {"torch": "cholesky_solve"},
    ),
    (lambda call: call.shape, {"torch": "cholesky_inverse"}),
    (lambda call: call.shape, {"torch": "matrix_power", "linalg": "matrix_power"}),
    (_pseudoinverse, {"linalg": "pinv", "torch": "pinverse"}),
    (lambda call: shapes.split(call.shape, 1)[0], {"linalg": "eigvalsh"}),
    (lambda call: shapes.extended(_matrix(call)[0], minimum(*_matrix(call)[1:])), {"linalg": "svdvals"}),
    (_covariance, {"torch": "cov", "numpy": "cov"}),
    (_covariance, {"torch": "corrcoef", "numpy": "corrcoef"}),
    (_kronecker, {"torch": "kron", "numpy": "kron"}),
    (_contraction, {"function": "tensordot", "numpy": "tensordot"}),
    (
        lambda call: Shape((shapes.dim(_other(call, 0, "mat1"), -2), shapes.dim(_other(call, 1, "mat2"), -1))),
        {"torch": "addmm"},
    ),
    (lambda call: Shape((shapes.dim(_other(call, 0, "mat"), -2),)), {"torch": "addmv"}),
    (partial(_spectrum, _same, _same), {"full": "torch.fft.fft"}),
    (partial(_spectrum, _same, _same), {"full": "torch.fft.ifft"}),
    (partial(_spectrum, lambda n: add(floordiv(n, _TWO), ONE), _same), {"full": "torch.fft.rfft"}),
    (partial(_spectrum, _same, lambda n: algebra.linear(-2, ((n, 2),))), {"full": "torch.fft.irfft"}),
    (_inner, {"torch": "inner", "numpy": "inner"}),
    (_blocks, {"function": "block_diag"}),
    (_powers, {"function": "vander", "linalg": "vander", "numpy": "vander"}),
    (_paired, {"functional": "cosine_similarity", "function": "cosine_similarity"}),
    (_halved, {"functional": "glu"}),
    (_interpolated, {"functional": "interpolate upsample"}),
    (_shuffled_pixels, {"functional": "pixel_shuffle"}),
    *((lambda call: call.shape, {"functional": name}) for name in ("softshrink", "hardshrink", "local_response_norm")),
)
for _rule, _spaces in _RULES:
    define(partial(lambda rule, call: _result(call, rule(call)), _rule), in_place=False, aliases=False, **_spaces)


def _quantile(call: TensorCall) -> Value:
    return _result(call, _quantiles(call), domain=bounds(call.x.term).as_domain())


define(_quantile, torch="quantile", numpy="quantile")
define(_quantile, numpy="percentile")


def _named(call: TensorCall, **parts: Shape) -> Value:
    results = [_result(call, shape, at) for at, shape in enumerate(parts.values())]
    return Seq(sequences.items(results), fields=tuple(parts))


@operation(full="torch.linalg.lstsq")
def _least_squares(call: TensorCall) -> Value:
    unknown = [Shape((), call.label(at)) for at in range(3)]
    return _named(call, solution=_solution(call), residuals=unknown[0], rank=unknown[1], singular_values=unknown[2])


@operation(linalg="eigh")
def _eigenvectors(call: TensorCall) -> Value:
    return _named(call, eigenvalues=shapes.split(call.shape, 1)[0], eigenvectors=call.shape)


@operation(linalg="svd")
def _singular_vectors(call: TensorCall) -> Value:
    if len(call.args.positional) > 1 or call.given(None, "compute_uv") is not None:
        raise Declined
    batch, height, width = _matrix(call)
    least, full = minimum(height, width), call.flag(0, "full_matrices", default=True)
    left = shapes.extended(batch, height, height if full else least)
    right = shapes.extended(batch, width if full else least, width)
    return _named(call, U=left, S=shapes.extended(batch, least), Vh=right)


@operation(linalg="qr")
def _orthogonalised(call: TensorCall) -> Value:
    if call.args.values():
        raise Declined
    batch, height, width = _matrix(call)
    least = minimum(height, width)
    return _named(call, Q=shapes.extended(batch, height, least), R=shapes.extended(batch, least, width))


@operation(function="meshgrid", aliases=True)
def _grid(call: TensorCall) -> Value:
    listed = needed(elements(call.ev, call.first)) if is_sequence(call.first) else [call.first, *call.args.positional]
    axes, style = list(map(call.operand, listed)), call.given(None, "indexing")
    sizes = [shapes.element_count(data.shape_of(axis)) for axis in axes]
    if style is not None and needed(data.text_of(style)) == "xy":
        sizes[:2] = sizes[1::-1]
    shape = Shape(tuple(sizes))
    labels = (algebra.apply(Function("meshgrid"), const(at), *sizes, *call.described()) for at in range(len(axes)))
    spread = zip(axes, labels, strict=True)
    grids = (replace(axis, term=algebra.select(axis.term, label), shape=shape, view=True) for axis, label in spread)
    return sequences.tuple_of(*grids)


def _triangle_indices(sign: int, call: TensorCall) -> Data:
    height, width, offset = call.integer(0, "row"), call.integer(1, "col"), call.integer(2, "offset", default=0)
    if max(height, width) > 4096:
        raise Declined
    below = sum(min(max(row + offset + (sign > 0), 0), width) for row in range(height))
    count = const(below if sign > 0 else height * width - below)
    term = algebra.apply(Function(call.name, "int"), const(height), const(width), const(offset))
    return made(call, within(term, NATURAL), Shape((_TWO, count)), "long")


constructor("torch.tril_indices", partial(_triangle_indices, 1))
constructor("torch.triu_indices", partial(_triangle_indices, -1))


@operation(functional="scaled_dot_product_attention")
def _attention(call: TensorCall) -> Value:
    keys, values = _other(call, 0, "key"), _other(call, 1, "value")
    if call.given(None, "enable_gqa") is not None:
        raise Declined
    batch = shapes.broadcast(*(shapes.split(shape, 2)[0] for shape in (call.shape, keys, values)))
    shape = shapes.extended(batch, shapes.dim(call.shape, -2), shapes.dim(values, -1))
    return _result(call, shape, call.ev.leaf("dropout", random=True, reason="attention may drop weights at random"))
