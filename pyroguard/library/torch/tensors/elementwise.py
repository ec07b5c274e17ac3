"""Operations that treat each element alone, as formulas over terms."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import field
from functools import partial
from typing import Literal

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import ONE, ZERO, add, const, div, ite, lt, maximum, minimum, mul, neg, sub, unary
from pyroguard.calculus.domains import NONNEGATIVE, OPEN_UNIT, POSITIVE, REAL, SCALAR, Domain, within
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Function, Ite, Sort, Term, UnaryCall, Vector
from pyroguard.library.registry import METHODS, VALUES
from pyroguard.library.torch.tensors.literals import rows
from pyroguard.library.torch.tensors.operations import (
    OUT_POSITIONS,
    Declined,
    TensorCall,
    define,
    deliver_if_in_place,
    manifold,
    needed,
    operation,
)
from pyroguard.library.torch.tensors.sizes import promoted
from pyroguard.logic import shapes
from pyroguard.logic.ranges import bounds
from pyroguard.values import data, requirements
from pyroguard.values.arguments import arguments
from pyroguard.values.model import Value

REQUIRED = "required"
Formula = Callable[..., Term]
exp, log, sqrt, absolute = (partial(unary, name) for name in ("exp", "log", "sqrt", "abs"))
sigmoid, softplus, tanh = (partial(unary, name) for name in ("sigmoid", "softplus", "tanh"))


@record
class ElementwiseRow:
    formula: Formula  # takes the tensor, then the parameters
    spaces: Mapping[str, str]
    parameters: Mapping[str, float | str | None] = field(default_factory=dict)  # each one's keywords, and its default
    dtype: Literal["float", "bool", "same"] = "float"


def row(
    formula: Formula,
    parameters: Mapping[str, float | str | None] | None = None,
    dtype: Literal["float", "bool", "same"] = "float",
    **spaces: str,
) -> ElementwiseRow:
    return ElementwiseRow(formula, spaces, parameters or {}, dtype)


def uninterpreted(name: str, domain: Domain = REAL, sort: Sort = "real") -> Formula:
    def formula(*terms: Term | None) -> Term:
        args = (algebra.NONE if term is None else term for term in terms)
        return within(algebra.apply(Function(name, sort), *args), domain)

    return formula


def _between(low: float, high: float, *, is_open: bool = False) -> Domain:
    return Domain("real", const(low), const(high), is_open, is_open and high != math.inf)


def clamp(x: Term, low: Term | None, high: Term | None) -> Term:
    x = x if low is None else maximum(x, low)
    return x if high is None else minimum(x, high)


def _round(x: Term, decimals: Term) -> Term:
    if x.sort == "int" and decimals is ZERO:
        return x
    if decimals is not ZERO:
        return uninterpreted("round")(x, decimals)
    if (value := algebra.number_of(x)) is not None and math.isfinite(value):
        return const(round(value))
    # A tie goes to the even neighbour. Elsewhere the two are equal.
    up, down = unary("floor", add(x, const(0.5))), unary("ceil", sub(x, const(0.5)))
    return ite(algebra.eq(algebra.mod(up, const(2)), ZERO), up, down)


def _logit(x: Term, eps: Term | None) -> Term:
    if eps is None and isinstance(x, UnaryCall) and x.name == "sigmoid":
        return x.args[0]
    x = x if eps is None else clamp(x, eps, sub(ONE, eps))
    return sub(log(x), log(sub(ONE, x)))


def _elu(x: Term, alpha: Term, inner: Term = ONE) -> Term:
    # With `max` and `min` in place of a test, intervals show that `elu(x) + 1` is positive.
    return add(maximum(x, ZERO), mul(alpha, sub(exp(div(minimum(x, ZERO), inner)), ONE)))


def _nonzero(x: Term) -> Term:
    test = x.args[0] if isinstance(x, Ite) and x.args[1:] == (ONE, ZERO) else None
    return algebra.not_(algebra.eq(x, ZERO)) if test is None else test


def _xor(x: Term, y: Term) -> Term:
    return ite(_nonzero(x), algebra.not_(_nonzero(y)), _nonzero(y))


def _or_nan(x: Term, *replacements: Term | None) -> Term:
    finite = bounds(x).low > -math.inf and bounds(x).high < math.inf
    return ite(algebra.const(finite), x, uninterpreted("nan_to_num")(x, *replacements))


def _classified(name: str, x: Term) -> Term:
    """Model `isnan`, `isinf` or `isfinite`."""
    if isinstance(x, Vector):
        return rows([_classified(name, each) for each in x.args])
    value = math.nan if x is const(math.nan) else algebra.number_of(x)
    if value is None or (abs(value) > 1e38 and not math.isinf(value)):
        return uninterpreted(name, sort="bool")(x)
    return const(getattr(math, name)(value))


def _softplus(x: Term, beta: Term, threshold: Term) -> Term:
    if (algebra.number_of(threshold) or 0) >= 10:  # beyond the threshold, the straight line differs only by rounding
        return div(softplus(mul(beta, x)), beta)
    return ite(lt(threshold, mul(beta, x)), x, div(softplus(mul(beta, x)), beta))


OTHER = {"other x2": REQUIRED}
SCALED: dict[str, float | str] = {**OTHER, "=alpha": 1}
TWO: dict[str, float | str] = {"tensor1": REQUIRED, "tensor2": REQUIRED, "=value": 1}
LIMITS = {"min a_min": None, "max a_max": None}
_ROUNDINGS: dict[str | None, Formula] = {"floor": algebra.floordiv, "trunc": lambda x, y: unary("trunc", div(x, y))}
_KEEP_DTYPE = (
    "masked_fill",
    "nan_to_num",
    "round",
    "relu6",
    "hardtanh",
    "threshold",
)  # whatever their other arguments are
_SELU_ALPHA, _SELU_SCALE = const(1.6732632423543772), const(1.0507009873554805)

# A parameter that starts with "=" is given by keyword only.
ROWS = (
    row(exp, torch="exp", numpy="exp"),
    row(log, torch="log", numpy="log"),
    row(sqrt, torch="sqrt", numpy="sqrt"),
    row(absolute, dtype="same", torch="abs absolute", numpy="abs absolute"),
    row(absolute, numpy="fabs"),
    row(sigmoid, torch="sigmoid", functional="sigmoid", special="expit"),
    row(tanh, torch="tanh", functional="tanh", numpy="tanh"),
    *(row(partial(unary, name), torch=name, numpy=name) for name in ("sin", "cos")),
    *(row(partial(unary, name), dtype="same", torch=name, numpy=name) for name in ("floor", "ceil", "trunc")),
    row(_round, {"decimals": 0}, "same", torch="round", numpy="round around"),
    row(lambda x: _round(x, ZERO), numpy="rint"),
    row(lambda x: sub(x, unary("trunc", x)), torch="frac"),
    row(lambda x: log(add(x, ONE)), torch="log1p", special="log1p", numpy="log1p"),
    row(lambda x: sub(exp(x), ONE), torch="expm1", special="expm1", numpy="expm1"),
    row(lambda x: div(log(x), const(math.log(2))), torch="log2", numpy="log2"),
    row(lambda x: div(log(x), const(math.log(10))), torch="log10", numpy="log10"),
    row(lambda x: algebra.power(const(2), x), torch="exp2", special="exp2", numpy="exp2"),
    row(lambda x: div(ONE, sqrt(x)), torch="rsqrt"),
    row(lambda x: div(ONE, x), torch="reciprocal"),
    row(lambda x: mul(x, x), dtype="same", torch="square", numpy="square"),
    row(neg, dtype="same", torch="neg negative", numpy="negative"),
    row(lambda x: ite(lt(ZERO, x), ONE, ite(lt(x, ZERO), const(-1), ZERO)), None, "same", torch="sign", numpy="sign"),
    row(lambda x: mul(x, const(math.pi / 180)), torch="deg2rad", numpy="deg2rad radians"),
    row(lambda x: div(sub(exp(x), exp(neg(x))), const(2)), torch="sinh", numpy="sinh"),
    row(_logit, {"eps": None}, torch="logit", special="logit"),
    row(clamp, LIMITS, "same", torch="clamp clip", numpy="clip"),
    row(maximum, {"min": REQUIRED}, "same", torch="clamp_min"),
    row(minimum, {"max": REQUIRED}, "same", torch="clamp_max"),
    row(maximum, OTHER, "same", torch="maximum fmax", numpy="maximum fmax"),
    row(minimum, OTHER, "same", torch="minimum fmin", numpy="minimum fmin"),
    row(lambda x, y, alpha: add(x, mul(alpha, y)), SCALED, "same", torch="add", numpy="add"),
    row(lambda x, y, alpha: sub(x, mul(alpha, y)), SCALED, "same", torch="sub subtract", numpy="subtract"),
    row(mul, OTHER, "same", torch="mul multiply", numpy="multiply"),
    row(div, OTHER, torch="div divide true_divide", numpy="divide true_divide"),
    row(algebra.floordiv, OTHER, "same", torch="floor_divide", numpy="floor_divide"),
    row(algebra.mod, OTHER, "same", torch="remainder", numpy="mod remainder"),
    row(lambda x, y: sub(x, mul(y, unary("trunc", div(x, y)))), OTHER, "same", torch="fmod", numpy="fmod"),
    row(algebra.power, {"exponent x2": REQUIRED}, "same", torch="pow", numpy="power"),
    row(lambda x, a, b, value: add(x, mul(value, a, b)), TWO, "same", torch="addcmul"),
    row(lambda x, a, b, value: add(x, mul(value, div(a, b))), TWO, torch="addcdiv"),
    row(lambda x, y, w: add(mul(sub(ONE, w), x), mul(w, y)), {"end": REQUIRED, "weight": REQUIRED}, torch="lerp"),
    row(lambda x, y: log(add(exp(x), exp(y))), OTHER, torch="logaddexp", numpy="logaddexp"),
    row(lambda x, y: sqrt(add(mul(x, x), mul(y, y))), OTHER, torch="hypot", numpy="hypot"),
    row(lambda x, m, v: ite(_nonzero(m), v, x), {"mask": REQUIRED, "value": REQUIRED}, "same", torch="masked_fill"),
    row(_or_nan, dict.fromkeys(("nan", "posinf", "neginf")), "same", torch="nan_to_num"),
    # Tests.
    row(lt, OTHER, "bool", torch="lt less", numpy="less"),
    row(algebra.le, OTHER, "bool", torch="le less_equal", numpy="less_equal"),
    row(lambda x, y: lt(y, x), OTHER, "bool", torch="gt greater", numpy="greater"),
    row(lambda x, y: algebra.le(y, x), OTHER, "bool", torch="ge greater_equal", numpy="greater_equal"),
    row(algebra.eq, OTHER, "bool", torch="eq", numpy="equal"),
    row(lambda x, y: algebra.not_(algebra.eq(x, y)), OTHER, "bool", torch="ne not_equal", numpy="not_equal"),
    row(lambda x: algebra.not_(_nonzero(x)), None, "bool", torch="logical_not", numpy="logical_not"),
    row(lambda x, y: algebra.and_(_nonzero(x), _nonzero(y)), OTHER, "bool", torch="logical_and", numpy="logical_and"),
    row(lambda x, y: algebra.or_(_nonzero(x), _nonzero(y)), OTHER, "bool", torch="logical_or", numpy="logical_or"),
    row(_xor, OTHER, "bool", torch="logical_xor", numpy="logical_xor"),
    *(row(partial(_classified, n), None, "bool", torch=n, numpy=n) for n in ("isnan", "isinf", "isfinite")),
    row(
        uninterpreted("isclose", sort="bool"),
        {**OTHER, "rtol": None, "atol": None},
        "bool",
        torch="isclose",
        numpy="isclose",
    ),
    # Activations.
    row(lambda x: maximum(x, ZERO), dtype="same", torch="relu", functional="relu"),
    row(lambda x: clamp(x, ZERO, const(6)), functional="relu6"),
    row(_softplus, {"beta": 1, "threshold": 20}, functional="softplus"),
    row(lambda x: neg(softplus(neg(x))), functional="logsigmoid"),
    row(_elu, {"alpha": 1}, functional="elu"),
    row(lambda x, alpha: _elu(x, alpha, alpha), {"alpha": 1}, functional="celu", function="celu"),
    row(lambda x: mul(_SELU_SCALE, _elu(x, _SELU_ALPHA)), functional="selu", function="selu"),
    row(
        lambda x, a: add(maximum(x, ZERO), mul(a, minimum(x, ZERO))), {"negative_slope": 0.01}, functional="leaky_relu"
    ),
    row(clamp, {"min_val": -1, "max_val": 1}, functional="hardtanh"),
    row(lambda x: clamp(add(div(x, const(6)), const(0.5)), ZERO, ONE), functional="hardsigmoid"),
    row(lambda x, t, v: ite(lt(t, x), x, v), {"threshold": REQUIRED, "value": REQUIRED}, functional="threshold"),
    row(lambda x: mul(x, sigmoid(x)), functional="silu"),
    row(lambda x: mul(x, tanh(softplus(x))), functional="mish"),
    row(lambda x: sub(x, tanh(x)), functional="tanhshrink"),
    row(lambda x: within(div(x, add(ONE, absolute(x))), _between(-1, 1, is_open=True)), functional="softsign"),
    # Only the range of these is modelled.
    row(uninterpreted("gelu", _between(-0.171, math.inf)), functional="gelu"),
    row(uninterpreted("hardswish", _between(-0.375, math.inf)), functional="hardswish"),
    row(uninterpreted("erf", _between(-1, 1, is_open=True)), torch="erf", special="erf"),
    row(uninterpreted("erfc", _between(0, 2, is_open=True)), torch="erfc", special="erfc"),
    row(uninterpreted("ndtr", OPEN_UNIT), special="ndtr"),
    row(uninterpreted("cosh", _between(1, math.inf)), torch="cosh", numpy="cosh"),
    row(uninterpreted("acosh", NONNEGATIVE), torch="acosh arccosh", numpy="arccosh"),
    row(uninterpreted("i0", POSITIVE), torch="i0", special="i0"),
    row(uninterpreted("asin", _between(-math.pi / 2, math.pi / 2)), torch="asin arcsin", numpy="arcsin"),
    row(uninterpreted("acos", _between(0, math.pi)), torch="acos arccos", numpy="arccos"),
    row(uninterpreted("atan", _between(-math.pi / 2, math.pi / 2, is_open=True)), torch="atan arctan", numpy="arctan"),
    row(uninterpreted("atan2", _between(-math.pi, math.pi)), OTHER, torch="atan2 arctan2", numpy="arctan2"),
    row(uninterpreted("tan"), torch="tan", numpy="tan"),
    row(uninterpreted("asinh"), torch="asinh arcsinh", numpy="arcsinh"),
    row(uninterpreted("atanh"), torch="atanh arctanh", numpy="arctanh"),
    row(uninterpreted("lgamma"), torch="lgamma", special="gammaln"),
    row(uninterpreted("digamma"), torch="digamma", special="digamma psi"),
    row(uninterpreted("erfinv"), torch="erfinv", special="erfinv"),
    row(uninterpreted("xlogy"), OTHER, torch="xlogy", special="xlogy"),
)


def _evaluate(entry: ElementwiseRow, call: TensorCall) -> Value:
    operands = [call.x]
    terms: list[Term | None] = []
    if call.name == "gelu" and data.text_of(call.given(None, "approximate") or data.literal("none")) != "none":
        raise Declined
    position = 0
    for spellings, default in entry.parameters.items():
        names = spellings.lstrip("=").split()
        is_positional = not spellings.startswith("=")
        if (given := call.given(position if is_positional else None, *names)) is not None:
            operands.append(call.operand(given))
            terms.append(data.number(operands[-1]))
        elif default == REQUIRED:
            raise Declined
        else:
            terms.append(None if default is None else const(default))
        position += is_positional
    dtype = promoted(*operands) if entry.dtype == "same" else entry.dtype
    keeps_dtype = call.name in _KEEP_DTYPE
    dtype = call.x.dtype if keeps_dtype else dtype
    if (entry.dtype == "same" or keeps_dtype) and dtype == "bool":
        raise Declined  # arithmetic on truth values saturates
    requirements.broadcastable(call.ev, *map(data.shape_of, operands))
    shape = shapes.broadcast(*map(data.shape_of, operands))
    term = entry.formula(data.number(call.x), *terms)
    if dtype == "long" and (keeps_dtype or (call.name == "pow" and bounds(operands[-1].term).low < 0)):
        term = unary("trunc", term)
    result: Value = call.fresh(term, shape, dtype)
    if call.name == "div" and (mode := call.given(None, "rounding_mode")) is not None:
        rounding = needed(_ROUNDINGS.get(data.text_of(mode)))
        result = call.fresh(rounding(*map(data.number, operands)), shape, promoted(*operands))
    elif call.name == "div":
        result = call.ev.call(METHODS["tensor", "<refine truediv>"], arguments(result, *operands))
    if call.is_numpy or "functional" not in entry.spaces or call.spelling.endswith("_"):
        return result
    return deliver_if_in_place(call, call.given(position, "inplace"), result)


for _row in ROWS:
    define(partial(_evaluate, _row), in_place=True, aliases=False, **_row.spaces)
    for _name in f"{_row.spaces.get('numpy', '')} {_row.spaces.get('special', '')}".split():
        if _name != "isclose":
            OUT_POSITIONS[_name] = sum(not key.startswith("=") and key != "eps" for key in _row.parameters)


def extremum(call: TensorCall, formula: Formula) -> Value:
    return _evaluate(row(formula, OTHER, "same"), call)


def _where(call: TensorCall, test: Value | None, then: Value | None) -> Value:
    operands = [call.operand(value) for value in (test, then, call.given(len(call.args.positional) - 1, "other", "y"))]
    dtype = promoted(*operands[1:])
    mixes = data.shape_of(operands[0]).dims[-1:] != (ONE,) and operands[0].shape != SCALAR
    terms = (arm.term if dtype == "bool" else data.number(arm) for arm in operands[1:])
    arms = (algebra.select(term, const("where")) if mixes and manifold(term) else term for term in terms)
    requirements.broadcastable(call.ev, *map(data.shape_of, operands))
    shape = shapes.broadcast(SCALAR, *map(data.shape_of, operands))
    return data.tensor(ite(_nonzero(data.number(operands[0])), *arms), shape, dtype, call.kind)


@operation(function="where", numpy="where")
def _where_function(call: TensorCall) -> Value:
    if not call.args.positional and not call.args.keywords:
        if call.is_numpy:
            return call.ev.call(VALUES["numpy.nonzero"], arguments(call.first))
        return call.ev.call(VALUES["torch.nonzero"], arguments(call.first, as_tuple=data.TRUE))
    if len(call.args.positional) != 2:
        raise Declined
    return _where(call, call.x, call.given(0))


@operation(method="where")
def _where_method(call: TensorCall) -> Value:
    if len(call.args.positional) != 2 or call.args.keywords:
        raise Declined
    return _where(call, call.given(0), call.x)
