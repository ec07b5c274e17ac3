"""Tensors made from sizes: constant, evenly spaced, uninitialised or plainly random."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import ONE, ZERO, const, sub
from pyroguard.calculus.domains import BINARY, REAL, SCALAR, Domain, Shape, within
from pyroguard.calculus.terms import Function, Term
from pyroguard.library.registry import METHODS, VALUES, Model, library_class
from pyroguard.library.torch.precision import names_double, with_precision
from pyroguard.library.torch.tensors.casts import as_item, converted, dtype_named, note_leaf, with_dtype
from pyroguard.library.torch.tensors.literals import rows
from pyroguard.library.torch.tensors.operations import Declined, TensorCall, deliver, needed, strictly
from pyroguard.library.torch.tensors.sizes import (
    Size,
    as_tensor,
    dtype_of,
    is_sequence,
    promoted,
    shape_argument,
    sizes_in,
)
from pyroguard.logic.ranges import bounds
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Builtin, Data, Dtype, Kind, Seq, Value
from pyroguard.values.protocol import Evaluator

MakeTensor = Callable[[TensorCall], Data]  # a call with no tensor ahead of its arguments
Filling = Callable[[TensorCall], Term]
HALF_OPEN_UNIT = Domain("real", ZERO, ONE, high_open=True)
MAX_LISTED = 16
NOTHING = Data(ZERO, "tensor", SCALAR)


def _model(name: str, maker: MakeTensor, *, receives: bool = False) -> Model:
    """Build the model of a constructor. With `receives`, the first argument is a tensor, which the call gets as `x`."""
    kind: Kind = "array" if name.startswith("numpy.") else "tensor"

    def model(ev: Evaluator, args: Arguments) -> Value:
        first = args.get(0, "input", "a") if receives else NOTHING
        try:
            rest = args.without(1, "input", "a") if receives else args
            result = strictly(maker, TensorCall(ev, name, needed(first), as_tensor(ev, needed(first)), rest, kind))
        except Declined:
            result = data.tensor(ev.leaf(f"{name}(...)", reason=f"this form of `{name}` is not modelled"), kind=kind)
        if args.keywords:
            note_leaf(ev, result, args)
        return deliver(ev, args.get(None, "out"), result, name)

    return model


def constructor(names: str, maker: MakeTensor, *, receives: bool = False) -> None:
    for name in names.split():
        if "." in name:
            VALUES[name] = Builtin(name, _model(name, maker, receives=receives))
        else:
            METHODS["tensor", name] = Builtin(name, _model(name, maker, receives=True), binds=True)


def made(call: TensorCall, term: Term, shape: Shape | None, dtype: Dtype | None, position: int | None = None) -> Data:
    named = call.given(position if call.kind == "array" else None, "dtype")
    if named is None:
        term = converted(Data(term, "tensor"), dtype)
    else:
        term, dtype = with_dtype(Data(term, "tensor"), named)
    if shape is None:
        shape = Shape((), call.ev.leaf("shape", "any", reason=f"the sizes given to `{call.name}` aren't known"))
    result = data.tensor(term, shape, None if call.args.more_keywords and named is None else dtype, call.kind)
    by_default = named is None and call.kind == "array" and call.first is NOTHING and result.dtype == "float"
    return with_precision(result, by_default or names_double(named))


def draw(call: TensorCall, domain: Domain, *, free: bool = True) -> Term:
    sort = "int" if domain.kind == "integer" else "real"
    reason = "" if free else "it is a random draw whose range isn't known exactly"
    return within(call.ev.leaf(f"{call.name}(...)", sort, free=free, random=True, reason=reason), domain)  # type: ignore[arg-type]


def uninitialised(call: TensorCall) -> Term:
    return call.ev.leaf(f"{call.name}(...)", reason="its elements are not initialised")


def shape_at(call: TensorCall, position: int, default: Shape | None = None) -> Shape | None:
    given = call.given(position, "size", "shape")
    if given is None:
        return None if call.args.is_open else default
    return shape_argument(call.ev, [given])


def _sized(filling: Filling, call: TensorCall) -> Data:
    if call.kind == "array" and not call.name.startswith("numpy.random.ran"):
        call.ignore(order=2)
        return made(call, filling(call), shape_at(call, 0), "float", 1)
    dtype = "float" if call.first is NOTHING else call.x.dtype
    return as_numpy(call, made(call, filling(call), sizes_in(call.ev, call.args), dtype))


def as_numpy(call: TensorCall, result: Data) -> Data:
    """Return a plain number in place of the result if numpy's random function was given no size."""
    if call.kind != "array" or result.shape != SCALAR or any(map(is_sequence, call.args.values())):
        return result
    return as_item(result) if result.dtype is None else replace(as_item(result), shape=None)


def like(filling: Filling, call: TensorCall, dtype_position: int = 0) -> Data:
    if call.given(dtype_position + 3, "shape") is not None:
        raise Declined
    return made(call, filling(call), call.shape, call.x.dtype, dtype_position)


_FILLINGS: dict[str, Filling] = {
    "zeros": lambda call: ZERO,
    "ones": lambda call: ONE,
    "empty": uninitialised,
    "rand": lambda call: draw(call, HALF_OPEN_UNIT),
    "randn": lambda call: draw(call, REAL),
}
for _name, _filling in _FILLINGS.items():
    _random = _name.startswith("rand")
    _others = f"numpy.random.{_name}" if _random else f"numpy.{_name} new_{_name}"
    constructor(f"torch.{_name} {_others}", partial(_sized, _filling))
    constructor(f"torch.{_name}_like" + f" numpy.{_name}_like" * (not _random), partial(like, _filling), receives=True)


def _full(call: TensorCall) -> Data:
    value = call.tensor(1, "fill_value")
    dtype = dtype_of(value) if call.first is NOTHING else call.x.dtype
    return made(call, value.term, shape_at(call, 0), dtype, 2)


constructor("torch.full numpy.full new_full", _full)
constructor(
    "torch.full_like numpy.full_like",
    partial(like, lambda call: call.tensor(0, "fill_value").term, dtype_position=1),
    receives=True,
)


def _new_tensor(call: TensorCall) -> Data:
    source = call.tensor(0, "data")
    return made(call, source.term, source.shape, call.x.dtype)


constructor("new_tensor", _new_tensor)


def _typed(dtype: Dtype | None, call: TensorCall) -> Data:
    """Model `torch.Tensor(...)` and the typed classes, which read integers as sizes and anything else as elements."""
    dtype = dtype if call.first is NOTHING else call.x.dtype
    given = call.args.positional
    if not given and not call.args.is_open:
        return made(call, ZERO, Shape((ZERO,)), dtype)
    first = given[0] if given else None
    is_size = isinstance(first, Size) or (isinstance(first, Seq) and first.kind == "size")
    if len(given) != 1 or is_size or (isinstance(first, Data) and first.kind == "int") or data.is_numpy_scalar(first):
        return made(call, uninitialised(call), sizes_in(call.ev, call.args), dtype)
    source = call.tensor(0)
    if isinstance(first, Data) and first.kind in ("unknown", "numeric") and not source.shape.dims:  # type: ignore[union-attr]
        # The argument may be a size. If it isn't, equal arguments give equal results, and only such results are read.
        return made(call, algebra.apply(Function("torch.Tensor", "real"), source.term), _either(source), dtype)
    view = isinstance(first, Data) or source.view
    return replace(source, term=converted(source, dtype), dtype=dtype, view=view, is_double=False)


def _either(source: Data) -> Shape:
    return Shape((), algebra.apply(Function("shape_or_size"), source.term))


def _tensor_class(name: str, dtype: Dtype | None) -> None:
    make = _model(name, partial(_typed, dtype))
    cls = library_class(name, None, {"__new__": Builtin(name, lambda ev, args: make(ev, args.without(1)))})
    VALUES[name.replace("torch.", "torch.cuda.")] = cls


_TENSOR_TYPES: dict[Dtype | None, tuple[str, ...]] = {
    "float": ("", "Float", "Double", "Half"),
    "long": ("Long", "Int", "Short"),
    "bool": ("Bool",),
}
for _dtype, _prefixes in _TENSOR_TYPES.items():
    for _prefix in _prefixes:
        _tensor_class(f"torch.{_prefix}Tensor", _dtype)
constructor("new", partial(_typed, None))


def _identity(size: Term, other: Term) -> Term:
    term = algebra.apply(Function("eye", "int"), size, other)
    return ONE if size is other is ONE else within(term, BINARY)


def _eye(call: TensorCall) -> Data:
    size = call.size(0, "n", "N")
    if call.name == "numpy.identity":
        return made(call, _identity(size, size), Shape((size, size)), "float", 1)
    other = size if call.given(1, "m", "M") is None else call.size(1, "m", "M")
    if call.given(2, "k") is not None:
        raise Declined
    return made(call, _identity(size, other), Shape((size, other)), "float", 3)


def _eye_like(call: TensorCall) -> Data:
    size = call.size(0, "m")
    other = size if call.given(1, "n") is None else call.size(1, "n")
    return made(call, _identity(size, other), Shape((size, other)), call.x.dtype)


constructor("torch.eye numpy.eye numpy.identity", _eye)
constructor("pyro.distributions.util.eye_like", _eye_like, receives=True)


def _spaced(name: str, start: Term, step: Term, count: Term, domain: Domain) -> Term:
    number = algebra.integer_of(count)
    if number is not None and 0 < number <= MAX_LISTED:
        terms = [algebra.add(start, algebra.mul(const(at), step)) for at in range(number)]
        return terms[0] if number == 1 else rows(terms)
    return within(algebra.apply(Function(name, "real"), start, step, count), domain)


def _arange(call: TensorCall) -> Data:
    if call.args.is_open:
        raise Declined
    given = [call.given(0, "start"), call.given(1, "end", "stop"), call.given(2, "step") or data.literal(1)]
    if given[1] is None or given[0] is None:
        given[:2] = data.literal(0), given[0] or given[1]
    operands = [call.operand(value) for value in given]
    start, stop, step = map(data.number, operands)
    stride, dtype = algebra.integer_of(step), promoted(*operands)
    # A bound of unknown type is read as a number, and the count is right for any number.
    if stride and start.sort == "int" and (stop.sort == "int" or stride == 1):
        count = sequences.range_length(start, stop if stop.sort == "any" else algebra.unary("ceil", stop), stride)
    else:
        count = algebra.maximum(ZERO, algebra.unary("ceil", algebra.div(sub(stop, start), step)))
    whole = start.sort == step.sort == "int"
    if (named := call.given(3, "dtype")) is not None and dtype_named(named) == "long" and dtype == "float":
        raise Declined  # the bounds and the step are truncated first
    domain = Domain("integer" if whole else "real", algebra.minimum(start, stop), algebra.maximum(start, stop))
    if bounds(step).is_positive:
        domain = Domain(domain.kind, start, stop, high_open=True)
    return made(call, _spaced("arange", start, step, count, domain), Shape((count,)), dtype, 3)


def _linspace(call: TensorCall) -> Data:
    ends = call.tensor(0, "start"), call.tensor(1, "end", "stop")
    count = call.size(2, "steps", "num", default=50 if call.kind == "array" else 100)
    if call.args.is_open or call.given(4, "retstep") is not None:
        call.ignore_all()
        return call.ev.unknown(f"this form of `{call.name}` is not modelled")
    if any(data.shape_of(end).dims for end in ends) or dtype_named(call.given(None, "dtype")) in ("long", "bool"):
        raise Declined
    start, stop = map(data.number, ends)
    gaps = count if call.is_numpy and not call.flag(3, "endpoint", default=True) else sub(count, ONE)
    step = ZERO if count is ONE else algebra.div(sub(stop, start), gaps)
    domain = Domain("real", algebra.minimum(start, stop), algebra.maximum(start, stop))
    return made(call, _spaced("linspace", start, step, count, domain), Shape((count,)), "float")


def _logspace(call: TensorCall) -> Data:
    if len(call.args.positional) > 3 or call.given(None, "base") is not None:
        raise Declined
    exponents = _linspace(call)
    return made(call, algebra.power(const(10), exponents.term), exponents.shape, "float")


constructor("torch.arange numpy.arange", _arange)
constructor("torch.linspace numpy.linspace", _linspace)
constructor("torch.logspace numpy.logspace", _logspace)
