"""State what is known of `exp`, `log` and the other increasing functions, as facts about the terms that apply them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import TypeGuard

from pyroguard.calculus import algebra as A
from pyroguard.calculus.evaluate import Concrete, Undetermined, evaluate
from pyroguard.calculus.terms import Term, UnaryCall
from pyroguard.logic.atoms import between, differ, implies
from pyroguard.logic.ranges import INCREASING
from pyroguard.logic.tableau import comparison

_INVERSES: dict[str, Callable[[float], float]] = {
    "exp": math.log,
    "log": math.exp,
    "sqrt": lambda y: y * y,
    "sigmoid": lambda y: math.log(y / (1 - y)),
    "softplus": lambda y: y + math.log(-math.expm1(-y)),
    "tanh": math.atanh,
}
_ORIGINS = {"exp": 1, "log": 0, "sigmoid": 0.5, "tanh": 0}
# How the value `y` compares with a straight line in the argument `x`.
_TANGENTS: dict[str, Callable[[Term, Term], Term]] = {
    "exp": lambda x, y: A.le(A.add(x, A.ONE), y),
    "log": lambda x, y: A.le(A.add(y, A.ONE), x),
    "softplus": A.lt,
    "tanh": lambda x, y: A.le(A.unary("abs", y), A.unary("abs", x)),
}
_ROUNDING_ERROR = 1e-9


def is_increasing(term: Term) -> TypeGuard[UnaryCall]:
    return isinstance(term, UnaryCall) and term.name in INCREASING


def _defined(applied: UnaryCall) -> Term:
    domain = INCREASING[applied.name][0].as_domain()
    return between(applied.args[0], domain.low, domain.high, domain.low_open, domain.high_open)


def _ordered_alike(a: Term, b: Term, x: Term, y: Term) -> Term:
    """Return the fact that `a` compares with `b` as `x` does with `y`."""
    return A.not_(A.or_(differ(A.lt(a, b), A.lt(x, y)), differ(A.lt(b, a), A.lt(y, x))))


def _passes_through(applied: UnaryCall, value: float) -> Term:
    if value not in INCREASING[applied.name][1] or abs(value) > 700:
        return A.TRUE
    at = A.const(_INVERSES[applied.name](value))
    return implies(_defined(applied), _ordered_alike(applied, A.const(value), applied.args[0], at))


def threshold_fact(test: Term) -> Term:
    """Move a threshold through a function: `exp(x) < 2` is `x < log(2)`."""
    compared = comparison(test)
    if compared is None or not is_increasing(compared.form):
        return A.TRUE
    edge = compared.true.high if math.isfinite(compared.true.high) else compared.true.low
    return _passes_through(compared.form, edge)


def function_facts(applied: UnaryCall, earlier: list[UnaryCall]) -> Iterator[Term]:
    argument = applied.args[0]
    if applied.name == "sqrt":
        yield implies(_defined(applied), A.eq(A.mul(applied, applied), argument))
    if applied.name in _TANGENTS:
        yield implies(_defined(applied), _TANGENTS[applied.name](argument, applied))
    if applied.name in _ORIGINS:
        yield _passes_through(applied, _ORIGINS[applied.name])
    for other in earlier[-6:]:
        defined = A.and_(_defined(applied), _defined(other))
        if other.name == applied.name:
            yield implies(defined, _ordered_alike(applied, other, argument, other.args[0]))
        elif {other.name, applied.name} == {"exp", "log"}:
            yield implies(defined, _ordered_alike(applied, other.args[0], argument, other))


def anchors(applications: list[UnaryCall], model: Mapping[Term, Concrete]) -> Iterator[Term]:
    """Yield each function's true value at the point where a solver's candidate guessed it."""
    for applied in applications:
        try:
            yield _anchor(applied, float(evaluate(applied.args[0], model)))
        except (Undetermined, TypeError, ValueError, OverflowError):
            continue


def _anchor(applied: UnaryCall, at: float) -> Term:
    if at not in INCREASING[applied.name][0] or abs(at) > 700:
        return A.TRUE
    value, argument, point = A.UNARY[applied.name](at), applied.args[0], A.const(at)
    slack = abs(value) * _ROUNDING_ERROR
    under = implies(A.le(argument, point), A.le(applied, A.const(value + slack)))
    over = implies(A.le(point, argument), A.le(A.const(value - slack), applied))
    return implies(_defined(applied), A.and_(under, over))
