"""Descriptors, namespaces, and the functions that run code from text or by name, such as `eval`."""

from __future__ import annotations

import importlib.util

from pyroguard.library.registry import Model, library_class
from pyroguard.library.stdlib.builtins.reflection import COMPUTED, on_name
from pyroguard.library.stdlib.common import Unmodelled, bound_method, function, pure, required
from pyroguard.library.stdlib.runners import note_source
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import (
    Bound,
    Descriptor,
    Instance,
    Value,
)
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
function("functools.cached_property", arity=1)(lambda ev, args: Descriptor("cached_property", args.positional[0]))


def assign_all(ev: Evaluator, args: Arguments) -> Value:
    """An `__init__` that makes an attribute of each keyword."""
    instance = args.get(0)
    if not isinstance(instance, Instance) or len(args.positional) > 1 or args.more_positional:
        raise Unmodelled
    if args.more_keywords:
        ev.heap.set(instance.address, COMPUTED, ev.heap.allocate("dict", args.more_keywords))
    for name, value in args.keywords.items():
        ev.set_attribute(instance, name, value)
    return data.NONE


library_class("types.SimpleNamespace", members={"__init__": bound_method("SimpleNamespace", assign_all, None, True)})
function("types.MethodType", arity=2)(lambda ev, args: Bound(*args.positional[:2]))
function("types.MappingProxyType", arity=1)(lambda ev, args: args.positional[0])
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


@function("importlib.import_module", arity=1)
def _import_module(ev: Evaluator, args: Arguments) -> Value:
    def load(name: Value) -> Value:
        text, package = data.text_of(name), data.text_of(args.get(1, "package"))
        if text is not None and text.startswith(".") and package:
            try:
                text = importlib.util.resolve_name(text, package)
            except ImportError:
                text = None
        if not text or text.startswith("."):
            return ev.unknown("the name of the module is not known", quiet=False)
        return ev.import_module(text)

    return on_name(ev, args.positional[0], load)
