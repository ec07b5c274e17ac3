"""The parts of `torch.nn.functional` that have weights, windows or noise."""

from __future__ import annotations

from functools import partial

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import ONE, ZERO, add, const, floordiv, mul, sub
from pyroguard.calculus.domains import BINARY, NONNEGATIVE, REAL, SCALAR, Domain, Shape
from pyroguard.calculus.terms import Const, Term
from pyroguard.library.torch.nn.parameters import is_free
from pyroguard.library.torch.precision import require_single
from pyroguard.library.torch.tensors.constructors import draw
from pyroguard.library.torch.tensors.normalising import softmax
from pyroguard.library.torch.tensors.operations import (
    Declined,
    TensorCall,
    define,
    deliver_if_in_place,
    needed,
    operation,
)
from pyroguard.library.torch.tensors.sizes import elements, is_sequence
from pyroguard.logic import shapes
from pyroguard.logic.ranges import bounds
from pyroguard.logic.selections import by_rank
from pyroguard.values import data, requirements
from pyroguard.values.model import Data, Value


def affine(call: TensorCall, weight: Value | None, bias: Value | None, *details: Term) -> Term:
    """Return the term for a weighted sum of the input, plus a bias. It is free if training can move it anywhere."""
    weights = call.operand(weight)
    require_single(call.ev, call.x, weights)
    offset = ZERO if bias is None else call.operand(bias).term
    x = call.x.term
    moves = is_free(x, half_line=True) or algebra.number_of(x) not in (None, 0)
    if x is ZERO and offset is ZERO:
        return ZERO
    return call.applied(
        data.identity(weights), offset, *details, free=is_free(offset) or (moves and is_free(weights.term))
    )


@operation(functional="linear")
def _linear(call: TensorCall) -> Value:
    weight = call.tensor(0, "weight")
    shape = data.shape_of(weight)
    if shape.rest is None and len(shape.dims) != 2:
        raise Declined
    if call.shape != SCALAR:
        requirements.equal(call.ev, "linear", (call.shape, shape), shapes.dim(call.shape, -1), shapes.dim(shape, -1))
    bias = call.given(1, "bias")
    term = affine(call, weight, bias)
    if bias is None and bounds(weight.term).low >= 0:  # The product may keep that range.
        product = call.ev.binary("matmul", call.x, call.ev.attribute(weight, "T"))
        term = product.term if isinstance(product, Data) else term
    return call.fresh(term, shapes.extended(shapes.split(call.shape, 1)[0], shapes.dim(shape, -2)), "float")


@operation(functional="embedding")
def _embedding(call: TensorCall) -> Value:
    weight = call.tensor(0, "weight")
    plain = call.given(1, "padding_idx") is None and call.given(2, "max_norm") is None
    term = call.applied(*call.described(), free=plain and is_free(weight.term))
    return call.fresh(term, shapes.extended(call.shape, shapes.dim(data.shape_of(weight), -1)), weight.dtype)


def per_axis(call: TensorCall, value: Value | None, count: int, default: int | None = None) -> list[Term]:
    """Read a setting that gives either one size for all the axes or one for each, as a list of sizes."""
    if value is None:
        return [const(needed(default))] * count
    listed = needed(elements(call.ev, value)) if is_sequence(value) else [value]
    terms = [data.number(call.operand(size)) for size in listed]
    if len(terms) not in (1, count):
        raise Declined
    if not is_sequence(value) and terms[0].sort == "any" and count > 1:  # it may be a tuple
        return [algebra.select(terms[0], const(axis)) for axis in range(count)]
    return terms * (count // len(terms))


def _window(size: Term, kernel: Term, stride: Term, padding: Term, dilation: Term) -> Term:
    return add(floordiv(sub(add(size, padding, padding), add(mul(dilation, sub(kernel, ONE)), ONE)), stride), ONE)


def _overhanging_window(size: Term, kernel: Term, stride: Term, padding: Term, dilation: Term) -> Term:
    """Return the output size under `ceil_mode`. The last window may pass the end, but may not start in the padding."""
    starts = floordiv(add(size, padding, stride, const(-1)), stride)
    return algebra.minimum(starts, _window(add(size, stride, const(-1)), kernel, stride, padding, dilation))


def _convolve(count: int, call: TensorCall) -> Value:
    weight, padding = call.tensor(0, "weight"), call.given(3, "padding")
    channels, per_group, *kernel = shapes.split(data.shape_of(weight), count + 2)[1]
    before, (given, *sizes) = shapes.split(call.shape, count + 1)
    if len(call.shape.dims) > count and data.integer_of(call.given(5, "groups") or data.literal(1)) == 1:
        requirements.equal(call.ev, "convolution", (call.shape, data.shape_of(weight)), given, per_group)
    if data.text_of(padding) != "same":
        stride, dilation = (
            per_axis(call, call.given(at, name), count, 1) for at, name in ((2, "stride"), (4, "dilation"))
        )
        widths = per_axis(call, None if data.text_of(padding) == "valid" else padding, count, 0)
        sizes = list(map(_window, sizes, kernel, stride, widths, dilation))
    term = affine(call, weight, call.given(1, "bias"), *call.described())
    return call.fresh(term, shapes.extended(before, channels, *sizes), "float")


def _convolve_transposed(count: int, call: TensorCall) -> Value:
    weight = call.tensor(0, "weight")
    _, channels, *kernel = shapes.split(data.shape_of(weight), count + 2)[1]
    before, (_, *sizes) = shapes.split(call.shape, count + 1)
    settings = ((2, "stride", 1), (3, "padding", 0), (4, "output_padding", 0), (6, "dilation", 1))
    columns = [per_axis(call, call.given(at, name), count, default) for at, name, default in settings]
    sizes = [
        add(mul(sub(size, ONE), stride), mul(const(-2), padding), mul(dilation, sub(width, ONE)), extra, ONE)
        for size, width, stride, padding, extra, dilation in zip(sizes, kernel, *columns, strict=True)
    ]
    term = affine(call, weight, call.given(1, "bias"), *call.described())
    return call.fresh(term, shapes.extended(before, mul(channels, call.size(5, "groups", default=1)), *sizes), "float")


def _pooled(call: TensorCall, largest: bool, before: Shape, sizes: list[Term]) -> Value:
    label = call.label(*call.described())
    term = by_rank("max", call.x.term, label) if largest else call.applied(label)
    return call.fresh(term, shapes.extended(before, *sizes), call.x.dtype)


def _pool(count: int, largest: bool, call: TensorCall) -> Value:
    if largest and call.flag(5, "return_indices"):
        raise Declined
    kernel = per_axis(call, call.given(0, "kernel_size"), count)
    stride = kernel if call.given(1, "stride") is None else per_axis(call, call.given(1, "stride"), count)
    dilation = per_axis(call, call.given(3, "dilation") if largest else None, count, 1)
    before, sizes = shapes.split(call.shape, count)
    padding = per_axis(call, call.given(2, "padding"), count, 0)
    window = _overhanging_window if call.flag(3 + largest, "ceil_mode") else _window
    return _pooled(call, largest, before, list(map(window, sizes, kernel, stride, padding, dilation)))


def _adaptive_pool(count: int, largest: bool, call: TensorCall) -> Value:
    if call.flag(1, "return_indices"):
        raise Declined
    sizes = per_axis(call, call.given(0, "output_size"), count)
    return _pooled(call, largest, shapes.split(call.shape, count)[0], sizes)


for _count in (1, 2, 3):
    define(partial(_convolve, _count), functional=f"conv{_count}d", function=f"conv{_count}d")
    define(partial(_convolve_transposed, _count), functional=f"conv_transpose{_count}d")
    for _kind in ("max", "avg"):
        define(partial(_pool, _count, _kind == "max"), functional=f"{_kind}_pool{_count}d")
        define(partial(_adaptive_pool, _count, _kind == "max"), functional=f"adaptive_{_kind}_pool{_count}d")


@operation(functional="dropout dropout1d dropout2d dropout3d")
def _dropout(call: TensorCall) -> Value:
    ev, training, in_place = call.ev, call.given(1, "training"), call.given(2, "inplace")
    rate = const(0.5) if call.given(0, "p") is None else call.size(0, "p")
    active = algebra.TRUE if training is None else ev.truth(training)
    if active is algebra.FALSE or rate is ZERO:
        return call.shared(call.x.term, call.shape)
    kept = draw(call, BINARY, free=isinstance(rate, Const) and rate is not ONE)
    dropped = ZERO if rate is ONE else algebra.div(mul(call.x.term, kept), sub(ONE, rate))
    term = algebra.ite(active, dropped, call.x.term)
    is_copy = active is algebra.TRUE and isinstance(rate, Const)
    result = call.fresh(term, call.shape, call.x.dtype) if is_copy else call.shared(term, call.shape)
    return deliver_if_in_place(call, in_place, result)


@operation(functional="gumbel_softmax")
def _gumbel_softmax(call: TensorCall) -> Value:
    call.ignore(eps=2)
    if (tau := call.given(0, "tau")) is not None and data.shape_of(call.operand(tau)).dims not in ((), (ONE,)):
        raise Declined  # it may add axes
    hard = call.given(1, "hard")
    if hard is not None and call.ev.truth(hard) is not algebra.FALSE:
        call.ignore(dim=3)
        return call.fresh(draw(call, Domain("real", ZERO, ONE), free=False), call.shape, "float")
    return call.fresh(softmax(call, call.axis(3, default=-1), draw(call, REAL)), call.shape, "float")


def _normalise(call: TensorCall) -> Value:
    return call.fresh(call.applied(*call.described()), call.shape, "float")


for _name in ("layer_norm", "group_norm", "rms_norm", "prelu"):
    define(_normalise, functional=_name)


def _loss(call: TensorCall) -> Value:
    reduction = call.given(None, "reduction")
    is_reduced = reduction is None or data.text_of(reduction) in ("mean", "sum")
    if not is_reduced or len(call.args.positional) > 1 or call.given(None, "reduce", "weight") is not None:
        raise Declined
    # torch takes any numbers as the probabilities of the classes, negative ones too.
    target = call.tensor(0, "target")
    is_signed = call.name == "cross_entropy" and target.dtype != "long" and bounds(target.term).low < 0
    return call.fresh(call.applied(*call.described(), domain=REAL if is_signed else NONNEGATIVE), SCALAR, "float")


for _name in ("mse_loss", "l1_loss", "smooth_l1_loss", "binary_cross_entropy", "cross_entropy"):
    define(_loss, functional=_name)
