"""This module models the numeric builtins, and the methods of `int` and `float`."""

from __future__ import annotations

from collections.abc import Callable

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import ONE
from pyroguard.calculus.domains import Domain, within
from pyroguard.calculus.terms import Formatted, Term
from pyroguard.library.registry import METHODS, Model, attribute
from pyroguard.library.stdlib.common import (
    Unmodelled,
    by_cases,
    folded,
    function,
    member,
    number_term,
    pure_call,
    reduced,
)
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.model import Data, Instance, Kind, Value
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


def of_constants(operation: Callable[..., object], name: str, kind: Kind, domain: Domain | None = None) -> Model:
    def model(ev: Evaluator, args: Arguments) -> Value:
        # `factorial` and its like take long on large numbers.
        small = kind != "int" or name == "chr" or all(abs(data.integer_of(v) or 0) <= 300 for v in args.values())
        if small and (result := folded(ev, operation, args)) is not None:
            return result
        result = pure_call(ev, name, args, kind)
        return result if domain is None else Data(within(result.term, domain), kind)

    return model


for _operation in (chr, bin, hex, oct):
    function(f"builtins.{_operation.__name__}", arity=1)(of_constants(_operation, _operation.__name__, "str"))
function("builtins.ord", arity=1)(of_constants(ord, "ord", "int"))
member("float", "is_integer")(of_constants(float.is_integer, "is_integer", "bool"))
member("int", "bit_length")(of_constants(int.bit_length, "bit_length", "int"))
attribute("int float", "real")(lambda ev, value: value)


def running_total(operator: str, start: Value) -> Model:
    def model(ev: Evaluator, args: Arguments) -> Value:
        parts = ev.parts(args.positional[0])
        return reduced(ev, parts, args.get(1, "start") or start, lambda a, b: ev.binary(operator, a, b))

    return model


function("builtins.sum", arity=1)(running_total("add", data.literal(0)))
