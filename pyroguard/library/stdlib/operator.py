"""`operator`."""

from __future__ import annotations

from collections.abc import Callable

from pyroguard.calculus import algebra
from pyroguard.library.registry import Model
from pyroguard.library.stdlib.common import constant_text, function, number_term
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Builtin, Value
from pyroguard.values.protocol import Evaluator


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
            return ev.unmodelled(name, args, no_sites=True)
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
