"""Numbers: the numeric builtins, `math` and `operator`."""

from __future__ import annotations

import itertools
import math
import sys
from collections.abc import Callable

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import ONE, ZERO
from pyroguard.calculus.domains import NONNEGATIVE, Domain, within
from pyroguard.calculus.terms import Formatted, Term, Unary
from pyroguard.library.registry import METHODS, Model, attribute, define
from pyroguard.library.stdlib.common import (
    Unmodelled,
    by_cases,
    constant_text,
    elements,
    folded,
    function,
    member,
    number_term,
    pure_call,
    reduced,
)
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.model import Builtin, Data, Instance, Kind, Value
from pyroguard.values.protocol import Evaluator


def _conversion(convert: Callable[..., object], kind: Kind, on_number: Callable[[Term], Term]) -> Model:
    def case(ev: Evaluator, args: Arguments) -> Value:
        if (result := folded(ev, convert, args)) is not None:
            return result
        value = args.get(0)
        if isinstance(value, Instance):
            return ev.call_method(value, f"__{kind}__", arguments())
        if not isinstance(value, Data) or value.kind == "none" or len(args.values()) > 1:
            raise Unmodelled
        if value.kind == kind or value.dtype == "long":
            return Data(data.number(value), kind)
        if value.kind != "str":
            return Data(on_number(data.number(value)), kind)
        if isinstance(value.term, Formatted) and value.term.spec in ("int", kind):
            return Data(value.term.args[0], kind)
        return pure_call(ev, kind, args, kind)

    return lambda ev, args: by_cases(args.positional, lambda values: case(ev, Arguments(tuple(values), args.keywords)))


function("builtins.int")(_conversion(int, "int", lambda term: algebra.unary("trunc", term)))
function("builtins.float")(_conversion(float, "float", lambda term: term))


@function("builtins.bool", "operator.truth", keeps_choices=True)
def _bool(ev: Evaluator, args: Arguments) -> Value:
    return data.boolean(ev.truth(args.positional[0])) if args.positional else data.FALSE


@function("builtins.abs", "operator.abs", arity=1)
def _abs(ev: Evaluator, args: Arguments) -> Value:
    value = args.positional[0]
    if not isinstance(value, Data):
        return ev.call_method(value, "__abs__", arguments())
    if value.kind in data.SCALAR_KINDS:
        return Data(algebra.unary("abs", value.term), "float" if value.kind == "float" else "int")
    if value.kind in ("str", "none") or ("tensor", "abs") not in METHODS:
        raise Unmodelled
    return METHODS["tensor", "abs"].function(ev, args)


@function("builtins.round", arity=1)
def _round(ev: Evaluator, args: Arguments) -> Value:
    value, term = args.positional[0], number_term(args.positional[0])
    if abs(data.integer_of(args.get(1, "ndigits")) or 0) < 400 and (result := folded(ev, round, args)) is not None:
        return result
    if not data.is_none(args.get(1, "ndigits")):
        return pure_call(ev, "round", args, "float" if isinstance(value, Data) and value.kind == "float" else "unknown")
    if term.sort == "int":
        return data.integer(term)
    raised = algebra.add(term, algebra.const(0.5))
    nearest = algebra.unary("floor", raised)
    is_odd_tie = algebra.and_(algebra.eq(raised, nearest), algebra.eq(algebra.mod(nearest, algebra.const(2)), ONE))
    return data.integer(algebra.ite(is_odd_tie, algebra.sub(nearest, ONE), nearest))


@function("builtins.divmod", arity=2)
def _divmod(ev: Evaluator, args: Arguments) -> Value:
    return sequences.tuple_of(*(ev.binary(operator, *args.positional[:2]) for operator in ("floordiv", "mod")))


@function("builtins.pow", arity=2)
def _pow(ev: Evaluator, args: Arguments) -> Value:
    return ev.binary("pow", *args.positional) if len(args.values()) == 2 else pure_call(ev, "pow", args, "int")


def _of_constants(operation: Callable[..., object], name: str, kind: Kind, domain: Domain | None = None) -> Model:
    def model(ev: Evaluator, args: Arguments) -> Value:
        # `factorial` and its like take long on large numbers.
        small = kind != "int" or name == "chr" or all(abs(data.integer_of(v) or 0) <= 300 for v in args.values())
        if small and (result := folded(ev, operation, args)) is not None:
            return result
        result = pure_call(ev, name, args, kind)
        return result if domain is None else Data(within(result.term, domain), kind)

    return model


for _operation in (chr, bin, hex, oct):
    function(f"builtins.{_operation.__name__}", arity=1)(_of_constants(_operation, _operation.__name__, "str"))
function("builtins.ord", arity=1)(_of_constants(ord, "ord", "int"))
member("float", "is_integer")(_of_constants(float.is_integer, "is_integer", "bool"))
member("int", "bit_length")(_of_constants(int.bit_length, "bit_length", "int"))
attribute("int float", "real")(lambda ev, value: value)

# math

for _name in ("pi", "e", "tau", "inf", "nan"):
    define(data.literal(getattr(math, _name)), f"math.{_name}")
define(data.literal(sys.maxsize), "sys.maxsize")
for _name in ("epsilon", "max", "min"):
    define(data.literal(getattr(sys.float_info, _name)), f"sys.float_info.{_name}")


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
        function(f"math.{_name}")(_of_constants(getattr(math, _name), f"math.{_name}", _kind, _domain))


def _bisection(is_before: Callable[[Term, Term], Term]) -> Model:
    def model(ev: Evaluator, args: Arguments) -> Value:
        edges = [number_term(edge) for edge in elements(ev.parts(args.positional[0]))]
        if len(args.values()) > 2 or any(algebra.le(*pair) is not algebra.TRUE for pair in itertools.pairwise(edges)):
            raise Unmodelled
        value = number_term(args.positional[1])
        return data.integer(algebra.add(ZERO, *(algebra.ite(is_before(edge, value), ONE, ZERO) for edge in edges)))

    return model


function("bisect.bisect", "bisect.bisect_right", arity=2)(_bisection(algebra.le))
function("bisect.bisect_left", arity=2)(_bisection(algebra.lt))


def _total(operator: str, start: Value) -> Model:
    def model(ev: Evaluator, args: Arguments) -> Value:
        parts = ev.parts(args.positional[0])
        return reduced(ev, parts, args.get(1, "start") or start, lambda a, b: ev.binary(operator, a, b))

    return model


function("builtins.sum", arity=1)(_total("add", data.literal(0)))
function("math.fsum", arity=1)(_total("add", data.literal(0.0)))
function("math.prod", arity=1)(_total("mul", data.literal(1)))

# operator


def _binary(stem: str) -> Model:
    return lambda ev, args: ev.binary(stem, *args.positional[:2])


def _prefix(stem: str) -> Model:
    return lambda ev, args: ev.unary(stem, args.positional[0])


for _name in [
    "add",
    "sub",
    "mul",
    "truediv",
    "floordiv",
    "mod",
    "pow",
    "matmul",
    "and_",
    "or_",
    "xor",
    "lshift",
    "rshift",
    "lt",
    "le",
    "gt",
    "ge",
    "eq",
    "ne",
]:
    function(f"operator.{_name}", f"operator.__{_name.rstrip('_')}__", arity=2)(_binary(_name.rstrip("_")))
for _name in ("neg", "pos", "invert"):
    function(f"operator.{_name}", arity=1)(_prefix(_name))
function("operator.getitem", arity=2)(lambda ev, args: ev.subscript(*args.positional[:2]))
function("operator.contains", arity=2)(lambda ev, args: data.boolean(ev.contains(*args.positional[:2])))
function("operator.not_", arity=1)(lambda ev, args: data.boolean(algebra.not_(ev.truth(args.positional[0]))))
function("operator.index", arity=1)(lambda ev, args: data.integer(number_term(args.positional[0])))


@function("operator.setitem", arity=3)
def _set_item(ev: Evaluator, args: Arguments) -> Value:
    ev.store_subscript(*args.positional[:3])
    return data.NONE


def _getter(name: str, get: Callable[[Evaluator, Value, Value], Value], keys: tuple[Value, ...]) -> Value:
    def model(ev: Evaluator, args: Arguments) -> Value:
        if len(args.positional) != 1:
            return ev.unmodelled(name, args, quiet=True)
        found = [get(ev, args.positional[0], key) for key in keys]
        return found[0] if len(found) == 1 else sequences.tuple_of(*found)

    return Builtin(name, model)


@function("operator.itemgetter", arity=1)
def _itemgetter(ev: Evaluator, args: Arguments) -> Value:
    return _getter("itemgetter", lambda ev, value, key: ev.subscript(value, key), args.positional)


@function("operator.attrgetter", arity=1)
def _attrgetter(ev: Evaluator, args: Arguments) -> Value:
    def get(ev: Evaluator, value: Value, path: Value) -> Value:
        if data.text_of(path) is None:
            return ev.opaque("the name of the attribute is not known")
        for name in constant_text(path).split("."):
            value = ev.attribute(value, name)
        return value

    return _getter("attrgetter", get, args.positional)


@function("operator.methodcaller", arity=1)
def _methodcaller(ev: Evaluator, args: Arguments) -> Value:
    def get(ev: Evaluator, value: Value, name: Value) -> Value:
        text = data.text_of(name)
        return ev.call_method(value, text, args.without(1)) if text else ev.opaque("the method's name is not known")

    return _getter("methodcaller", get, args.positional[:1])
