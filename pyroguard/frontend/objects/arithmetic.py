"""This module applies operators elementwise to numbers, tensors and unknown data."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from pyroguard.calculus import algebra
from pyroguard.calculus.domains import SCALAR
from pyroguard.calculus.terms import Const, Function, Term, subterms
from pyroguard.logic import shapes
from pyroguard.logic.ranges import bounds
from pyroguard.values import data
from pyroguard.values.model import Data, Dtype, Kind

TermOperator = Callable[[Term, Term], Term]

_NAN = algebra.const(math.nan)
_NUMERIC: dict[str, TermOperator] = {
    "add": algebra.add,
    "sub": algebra.sub,
    "mul": algebra.mul,
    "truediv": algebra.div,
    "floordiv": algebra.floordiv,
    "mod": algebra.mod,
    "pow": algebra.power,
}
COMPARISONS: dict[str, TermOperator] = {
    "lt": algebra.lt,
    "le": algebra.le,
    "gt": lambda left, right: algebra.lt(right, left),
    "ge": lambda left, right: algebra.le(right, left),
    "eq": algebra.eq,
    "ne": lambda left, right: algebra.not_(algebra.eq(left, right)),
}
_LOGICAL: dict[str, TermOperator] = {
    "and": algebra.and_,
    "or": algebra.or_,
    "xor": lambda left, right: algebra.ite(left, algebra.not_(right), right),
}
_ON_MASKS: dict[str, TermOperator] = {**_LOGICAL, "add": algebra.or_, "mul": algebra.and_}
_BITWISE: dict[str, Callable[[int, int], int]] = {
    "and": int.__and__,
    "or": int.__or__,
    "xor": int.__xor__,
    "rshift": int.__rshift__,
}


def binary(operator: str, left: Data, right: Data) -> Data | None:
    """Apply a binary operator. Returns None if it isn't elementwise on these operands."""
    kinds = {left.kind, right.kind}
    if kinds & {"str", "none"}:
        return _on_text(operator, left, right)
    if operator in ("eq", "ne") and left.term is right.term and any(part is _NAN for part in subterms(left.term)):
        is_nan = algebra.apply(Function("isnan", "bool"), left.term)
        return _result(is_nan if operator == "ne" else algebra.not_(is_nan), "bool", left, right)
    if operator in COMPARISONS:
        return _result(COMPARISONS[operator](left.term, right.term), "bool", left, right)
    if operator == "add" and kinds == {"unknown"}:
        shape = shapes.broadcast(data.shape_of(left), data.shape_of(right))
        return Data(algebra.plus(left.term, right.term), "unknown", shape, no_sites=left.no_sites and right.no_sites)
    if operator in _ON_MASKS and kinds & {"tensor", "array"} and _dtype(left) == _dtype(right) == "bool":
        return _result(_ON_MASKS[operator](algebra.truth(left.term), algebra.truth(right.term)), "bool", left, right)
    if operator in _NUMERIC:
        term = _NUMERIC[operator](left.term, right.term)
        exponent = algebra.number_of(right.term) if operator == "pow" else 0
        fractional = operator == "truediv" or (exponent is not None and exponent < 0)
        if operator == "pow" and not kinds <= data.SCALAR_KINDS and _dtype(left) == _dtype(right) == "bool":
            return _result(term, None, left, right)
        if operator == "pow" and "tensor" in kinds and _promoted(left, right) == "long":
            return _result(term if bounds(right.term).low >= 0 else algebra.unary("trunc", term), "long", left, right)
        return _result(term, "float" if fractional else _promoted(left, right), left, right)
    if operator in _LOGICAL and left.term.sort == right.term.sort == "bool":
        return _result(_LOGICAL[operator](left.term, right.term), "bool", left, right)
    if operator in ("lshift", *_BITWISE):
        return _result(_bitwise(operator, left, right), _promoted(left, right), left, right)
    return None


def _bitwise(operator: str, left: Data, right: Data) -> Term:
    if operator == "lshift":
        return algebra.mul(left.term, algebra.power(algebra.const(2), right.term))
    a, b = data.integer_of(left), data.integer_of(right)
    if a is not None and b is not None and (b >= 0 or operator != "rshift"):
        return algebra.const(_BITWISE[operator](a, b))
    return algebra.apply(Function(operator), left.term, right.term)


def _on_text(operator: str, left: Data, right: Data) -> Data | None:
    kinds = {left.kind, right.kind}
    if operator == "add" and kinds <= {"str", "unknown"}:
        return data.string(algebra.text(left.term, right.term))
    if operator in ("eq", "ne") or (
        operator in COMPARISONS and isinstance(left.term, Const) and isinstance(right.term, Const)
    ):
        return data.boolean(COMPARISONS[operator](left.term, right.term))
    return None


def _dtype(value: Data) -> Dtype | None:
    return {"bool": "bool", "int": "long", "float": "float"}.get(value.kind, value.dtype)  # type: ignore[return-value]


def _promoted(*operands: Data) -> Dtype | None:
    dtypes = {_dtype(operand) for operand in operands}
    return "float" if "float" in dtypes else None if None in dtypes else "long"


def _result(term: Term, dtype: Dtype | None, *operands: Data) -> Data:
    kinds = {operand.kind for operand in operands}
    if kinds <= data.SCALAR_KINDS:
        return Data(term, "bool" if dtype == "bool" else "float" if dtype == "float" else "int")
    kind: Kind = "tensor" if "tensor" in kinds else "array" if kinds - data.SCALAR_KINDS == {"array"} else "numeric"
    shape = shapes.broadcast(*map(data.shape_of, operands))
    if kind == "array" and shape == SCALAR:
        return data.numpy_scalar(term, dtype)
    result = data.tensor(term, shape, dtype, kind)
    # A tensor of no axes doesn't widen another.
    widens = dtype != "bool" and any(one.is_double and data.shape_of(one).dims for one in operands)
    return replace(result, is_double=True) if widens else result


def unary(operator: str, value: Data) -> Data | None:
    if value.kind in ("str", "none"):
        return None
    if operator == "pos" and value.kind == "tensor":
        return value
    if operator != "invert":
        return _result(algebra.neg(value.term) if operator == "neg" else data.number(value), _promoted(value), value)
    if value.kind in data.SCALAR_KINDS or value.dtype == "long":
        return _result(algebra.linear(-1, ((value.term, -1),)), "long", value)
    if value.kind in ("tensor", "array") and (value.term.sort == "bool" or value.dtype == "bool"):
        return _result(algebra.not_(algebra.truth(value.term)), "bool", value)
    if value.term.sort == "bool":  # It is taken for a mask, since `~` is of no use on Python's own bools.
        return _result(algebra.not_(value.term), "bool", value)
    return _result(algebra.apply(Function("invert"), value.term), value.dtype, value)
