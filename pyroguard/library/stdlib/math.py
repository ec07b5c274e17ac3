"""This module models `math`."""

from __future__ import annotations

import math
from collections.abc import Callable

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import ONE, ZERO
from pyroguard.calculus.domains import NONNEGATIVE, Domain
from pyroguard.calculus.terms import Term, Unary
from pyroguard.library.registry import define
from pyroguard.library.stdlib.builtins.numbers import of_constants, running_total
from pyroguard.library.stdlib.common import Unmodelled, folded, function, number_term
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Data, Kind, Value
from pyroguard.values.protocol import Evaluator

for _name in ("pi", "e", "tau", "inf", "nan"):
    define(data.literal(getattr(math, _name)), f"math.{_name}")


def _formula(name: str, formula: Callable[..., Term], arity: int = 1, kind: Kind = "float") -> None:
    @function(f"math.{name}", arity=arity)
    def model(ev: Evaluator, args: Arguments) -> Value:
        if (result := folded(ev, getattr(math, name), args)) is not None:
            return result
        if len(args.values()) > (2 if name == "log" else arity):
            raise Unmodelled
        return Data(formula(*map(number_term, args.positional)), kind)


def _unary(name: Unary) -> Callable[[Term], Term]:
    return lambda term: algebra.unary(name, term)


def _log(term: Term, base: Term | None = None) -> Term:
    natural = algebra.unary("log", term)
    return natural if base is None else algebra.div(natural, algebra.unary("log", base))


_REAL_VALUED: tuple[Unary, ...] = ("exp", "sqrt", "tanh", "sin", "cos")
_WHOLE_VALUED: tuple[Unary, ...] = ("floor", "ceil", "trunc")
for _op in (*_REAL_VALUED, *_WHOLE_VALUED):
    _formula(_op, _unary(_op), kind="int" if _op in _WHOLE_VALUED else "float")
_formula("fabs", _unary("abs"))
_formula("log", _log)
_formula("log2", lambda x: _log(x, algebra.const(2)))
_formula("log10", lambda x: _log(x, algebra.const(10)))
_formula("log1p", lambda x: _log(algebra.add(x, ONE)))
_formula("expm1", lambda x: algebra.sub(algebra.unary("exp", x), ONE))
_formula("pow", algebra.power, 2)
_formula("hypot", lambda x, y: algebra.unary("sqrt", algebra.add(algebra.mul(x, x), algebra.mul(y, y))), 2)
_formula("radians", lambda x: algebra.mul(x, algebra.const(math.pi / 180)))
_formula("degrees", lambda x: algebra.mul(x, algebra.const(180 / math.pi)))

_UNINTERPRETED: tuple[tuple[str, Kind, Domain | None], ...] = (
    ("acosh asin asinh atan atan2 atanh copysign fmod gamma lgamma remainder sinh tan", "float", None),
    ("acos dist erfc", "float", NONNEGATIVE),
    ("cosh", "float", Domain("real", ONE)),
    ("erf", "float", Domain("real", algebra.const(-1), ONE)),
    ("isclose isfinite isinf isnan", "bool", None),
    ("comb gcd isqrt lcm perm", "int", Domain("integer", ZERO)),
    ("factorial", "int", Domain("integer", ONE)),
)
for _names, _kind, _domain in _UNINTERPRETED:
    for _name in _names.split():
        function(f"math.{_name}")(of_constants(getattr(math, _name), f"math.{_name}", _kind, _domain))
function("math.fsum", arity=1)(running_total("add", data.literal(0.0)))
function("math.prod", arity=1)(running_total("mul", data.literal(1)))
