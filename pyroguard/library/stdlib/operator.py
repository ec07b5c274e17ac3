"""This module models `operator`. `itemgetter` and `attrgetter` are in its stub."""

from __future__ import annotations

from pyroguard.calculus import algebra
from pyroguard.library.registry import Model
from pyroguard.library.stdlib.common import function, number_term
from pyroguard.values import data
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


@function("operator.methodcaller", arity=1)
def _methodcaller(ev: Evaluator, args: Arguments) -> Value:
    name = data.text_of(args.positional[0])

    def call(ev: Evaluator, given: Arguments) -> Value:
        if len(given.positional) != 1:
            return ev.unmodelled("methodcaller", given, no_sites=True)
        if not name:
            return ev.opaque("the method's name is not known")
        return ev.call_method(given.positional[0], name, args.without(1))

    return Builtin("methodcaller", call)
