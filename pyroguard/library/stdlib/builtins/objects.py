"""This module models descriptors, namespaces, and the builtins that run code from text, such as `eval`."""

from __future__ import annotations

from pyroguard.library.registry import Model, library_class
from pyroguard.library.stdlib.common import function, pure, required
from pyroguard.library.stdlib.runners import note_source
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Descriptor, Value
from pyroguard.values.protocol import Evaluator

library_class("builtins.object")


@function("builtins.vars")
def _vars(ev: Evaluator, args: Arguments) -> Value:
    return ev.attribute(args.positional[0], "__dict__") if args.positional else ev.namespace(local=True)


function("builtins.dir")(lambda ev, args: ev.unknown("it comes from `dir`"))
function("builtins.locals")(lambda ev, args: ev.namespace(local=True))
function("builtins.globals")(lambda ev, args: ev.namespace(local=False))


@function("builtins.property")
def _property(ev: Evaluator, args: Arguments) -> Value:
    setter = args.get(1, "fset")
    return Descriptor("property", required(args, 0, "fget"), None if data.is_none(setter) else setter)


function("builtins.staticmethod", arity=1)(lambda ev, args: Descriptor("staticmethod", args.positional[0]))
function("builtins.classmethod", arity=1)(lambda ev, args: Descriptor("classmethod", args.positional[0]))
function("builtins.id", arity=1)(lambda ev, args: ev.unknown("it is an object's address", kind="int"))
function("builtins.hash", arity=1)(lambda ev, args: pure(ev, "hash", args.positional, "int"))


def _running_text(name: str) -> Model:
    def model(ev: Evaluator, args: Arguments) -> Value:
        note_source(ev, args.get(0))
        for value in (ev.namespace(local=True), *args.values()):
            ev.havoc(value, f"`{name}` may change it")
        return ev.opaque(f"`{name}` runs code that is not read")

    return model


for _name in ("eval", "exec", "__import__"):
    function(f"builtins.{_name}", arity=None)(_running_text(_name))
