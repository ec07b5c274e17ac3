"""Softmax, and the other ways to put a vector on the simplex or on the sphere."""

from __future__ import annotations

from dataclasses import replace

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import ONE, ZERO
from pyroguard.calculus.domains import REAL, SCALAR, SIMPLEX, Domain, within
from pyroguard.calculus.terms import Const, Function, Ite, Select, Sum, Term, Vector
from pyroguard.library.registry import METHODS, method
from pyroguard.library.torch.nn.parameters import is_free
from pyroguard.library.torch.tensors.casts import dtype_named
from pyroguard.library.torch.tensors.literals import literal_of
from pyroguard.library.torch.tensors.operations import Declined, TensorCall, needed, operation
from pyroguard.logic import shapes
from pyroguard.logic.entries import bare, function_name
from pyroguard.logic.ranges import bounds
from pyroguard.values import data
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.model import Data, Value
from pyroguard.values.protocol import Evaluator

SPHERE = Domain("sphere", algebra.const(-1), ONE)
_LAST = data.literal(-1)


def _softmax_axis(call: TensorCall) -> int | None:
    """Return the axis that a softmax normalises, or None if it isn't known."""
    if (named := call.given(None, "dtype")) is not None and dtype_named(named) in ("long", "bool"):
        raise Declined
    try:
        if call.given(0, "dim", "axis") is not None:
            return call.axis(0)
        rank = needed(len(call.shape.dims) if call.shape.rest is None else None)
        return call.normal_axis(0 if rank in (1, 3) else 1) if call.kind == "tensor" or rank == 1 else None
    except Declined:
        return None


def softmax(call: TensorCall, axis: int | None, term: Term) -> Term:
    argument = data.identity(Data(term, "tensor", call.shape))
    if axis is None:
        unknown = algebra.apply(Function("softmax_along", "real"), argument, *call.described())
        return within(unknown, Domain("real", ZERO, ONE, low_open=not _shows_minus_infinity(term)))
    count = shapes.dim(call.shape, axis)
    if count is ONE:
        return ONE
    free = axis == -1 and is_free(term, half_line=True)
    shares = algebra.apply(Function("softmax", "real", free), argument, algebra.const(axis), count)
    if _shows_minus_infinity(term):
        return within(shares, Domain("simplex" if axis == -1 else "real", ZERO, ONE))
    return within(shares, Domain("simplex" if axis == -1 else "real", ZERO, ONE, True, isinstance(count, Const)))


def _shows_minus_infinity(logits: Term) -> bool:
    """Return whether the code shows a logit of minus infinity."""
    pending, seen = [logits], {logits}
    while pending:
        term = pending.pop()
        if isinstance(term, (Vector, Ite, Sum, Select)):
            inner = term.args[:1] if isinstance(term, Select) else term.args[isinstance(term, Ite) :]
            pending += (arg for arg in inner if arg not in seen)
            seen.update(inner)
    return algebra.MINUS_INFINITY in seen


@operation(torch="softmax", functional="softmax", special="softmax")
def _softmax(call: TensorCall) -> Value:
    return call.fresh(softmax(call, _softmax_axis(call), data.number(call.x)), call.shape, "float")


@operation(functional="softmin")
def _softmin(call: TensorCall) -> Value:
    return call.fresh(softmax(call, _softmax_axis(call), algebra.neg(call.x.term)), call.shape, "float")


@operation(torch="log_softmax", functional="log_softmax", special="log_softmax")
def _log_softmax(call: TensorCall) -> Value:
    term = algebra.unary("log", softmax(call, _softmax_axis(call), data.number(call.x)))
    return call.fresh(term, call.shape, "float")


def _reduces_last_axis(ev: Evaluator, total: Data, name: str, part: Data) -> bool:
    """Return whether `total` is this reduction of `part` along its last axis, and broadcasts against it."""
    if data.shape_of(part) == SCALAR:
        return False
    reduce = METHODS["tensor", name]
    kept = ev.call(reduce, arguments(part, dim=_LAST, keepdim=data.TRUE))
    restored = ev.call(METHODS["tensor", "unsqueeze"], arguments(ev.call(reduce, arguments(part, dim=_LAST)), _LAST))
    return any(isinstance(candidate, Data) and candidate.term is total.term for candidate in (kept, restored))


def _is_positive(tensor: Data) -> bool:
    literal = literal_of(tensor.term, data.shape_of(tensor))
    return bounds(tensor.term).is_positive if literal is None else min(literal.elements) > 0


def _reduction_in(total: Data) -> str:
    return function_name(bare(total.term.args[0] if isinstance(total.term, Select) else total.term))


@method("tensor", "<refine truediv>")
def _share_of_total(ev: Evaluator, args: Arguments) -> Value:
    """Refine a quotient: positive numbers over their sum lie on the simplex, and any over their norm on the sphere."""
    quotient, part, total = args.positional
    assert isinstance(quotient, Data) and isinstance(part, Data) and isinstance(total, Data)
    name = _reduction_in(total)
    if name == "length" and _reduces_last_axis(ev, total, "norm", part):
        return data.tensor(within(quotient.term, SPHERE), quotient.shape, "float", quotient.kind)
    is_unrolled = isinstance(total.term, Vector) or (isinstance(total.term, Sum) and len(data.shape_of(part).dims) == 1)
    summed = name == "sum" or is_unrolled
    if summed and _is_positive(part) and _reduces_last_axis(ev, total, "sum", part):
        return data.tensor(within(quotient.term, SIMPLEX), quotient.shape, "float", quotient.kind)
    return quotient


@method("tensor", "<refine sub>")
def _less_log_total(ev: Evaluator, args: Arguments) -> Value:
    """Recognise `x - x.logsumexp(-1, True)` as `x.log_softmax(-1)`."""
    difference, part, total = args.positional
    assert isinstance(part, Data) and isinstance(total, Data)
    if _reduction_in(total) == "logsumexp" and _reduces_last_axis(ev, total, "logsumexp", part):
        return ev.call(METHODS["tensor", "log_softmax"], arguments(part, _LAST))
    return difference


@operation(functional="normalize")
def _normalize(call: TensorCall) -> Value:
    if (eps := call.given(2, "eps")) is not None and bounds(call.operand(eps).term).high > 1e-3:
        raise Declined  # a short vector stays short
    power, axis, known = call.integer(0, "p", default=2), call.axis(1, default=1), bounds(call.x.term)
    domain = Domain("real", ZERO if known.low >= 0 else algebra.const(-1), ONE, known.is_positive)
    if axis == -1 and power == 1 and known.is_positive:
        domain = SIMPLEX
    elif axis == -1 and power == 2 and _is_almost_never_zero(call.x.term):
        domain = SPHERE
    free, count = domain is SPHERE and is_free(call.x.term), shapes.dim(call.shape, axis)
    call = replace(call, name="direction") if power == 2 else call
    term = call.applied(power, axis, count, domain=domain if power >= 1 else REAL, free=free)
    return call.fresh(term, call.shape, "float")


def _is_almost_never_zero(term: Term) -> bool:
    return is_free(term) or bounds(term).is_positive


@operation(full="pyro.ops.tensor_utils.safe_normalize")
def _safe_normalize(call: TensorCall) -> Value:
    on_sphere = call.integer(None, "p", default=2) == 2
    return call.fresh(call.applied(*call.described(), domain=SPHERE if on_sphere else REAL), call.shape, "float")
