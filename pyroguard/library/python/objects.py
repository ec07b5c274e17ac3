"""Attributes by name, descriptors, namespaces, and the builtins that leave the analysed program."""

from __future__ import annotations

import importlib.util
from collections.abc import Callable

from pyroguard.calculus import algebra
from pyroguard.calculus.terms import Term
from pyroguard.library.python.common import (
    Unmodelled,
    bound_method,
    constant_text,
    function,
    member,
    or_else,
    pure,
    required,
)
from pyroguard.library.registry import Model, library_class
from pyroguard.values import data, sequences
from pyroguard.values.model import (
    MISSING,
    Bound,
    Class,
    Container,
    Data,
    Descriptor,
    External,
    Instance,
    Module,
    Seq,
    Value,
)
from pyroguard.values.protocol import Arguments, Evaluator

OBJECT = library_class("builtins.object")


def _on_name(ev: Evaluator, name: Value, action: Callable[[Value], Value]) -> Value:
    """Run the action on each alternative of a string that a condition chooses."""
    if not (isinstance(name, Data) and name.kind == "str" and name.term.op == "ite"):
        return action(name)
    test, then, otherwise = name.term.args
    return ev.branch(
        test, lambda: _on_name(ev, data.string(then), action), lambda: _on_name(ev, data.string(otherwise), action)
    )


def _directory(ev: Evaluator, owner: Instance | Class | Module) -> list[str]:
    cls = owner.cls if isinstance(owner, Instance) else owner
    lineage = [c for c in (cls, *cls.ancestors) if isinstance(c, Class)] if isinstance(cls, Class) else []
    names = {name for each in (owner, *lineage) for name in ev.heap.fields(each.address)}
    return sorted(names.union(*(each.members for each in lineage)))


def _get_symbolic(ev: Evaluator, owner: Value, name: Value, default: Value | None) -> Value:
    if isinstance(owner, Data):
        found = pure(ev, "getattr", (owner, name, *(() if default is None else (default,))))
        return data.view(owner, found.term) if owner.kind == "unknown" else found
    # Reading an attribute can itself draw a site, as that of a PyroSample does.
    if isinstance(owner, Instance) and ev.may_sample(owner):
        return ev.opaque("the name of the attribute is not known", "read the attribute by a constant name")
    return ev.unknown("the name of the attribute is not known", quiet=not ev.may_sample(owner))


@function("builtins.getattr", arity=2)
def _getattr(ev: Evaluator, args: Arguments) -> Value:
    owner, default = args.positional[0], args.get(2)

    def read(name: Value) -> Value:
        text = data.text_of(name)
        if text is None:
            return _get_symbolic(ev, owner, name, default)
        if default is None:
            return ev.attribute(owner, text)
        if isinstance(owner, Data) and owner.kind == "unknown":
            return ev.branch(_has(ev, owner, text), lambda: ev.attribute(owner, text), lambda: default)
        return or_else(ev, ev.find_attribute(owner, text), lambda: default)

    return _on_name(ev, args.positional[1], read)


def _has(ev: Evaluator, owner: Value, name: str) -> Term:
    if isinstance(owner, Data) and (real := _SCALAR_TYPES.get(owner.kind)) is not None:
        return algebra.const(hasattr(real, name))
    if isinstance(owner, (Container, Seq)) and (real := _SCALAR_TYPES.get(owner.kind)) is not None:
        return algebra.const(hasattr(real, name) or (isinstance(owner, Seq) and name in owner.fields))
    if isinstance(owner, Data) and owner.kind in ("tensor", "array") and name in _OF_ALL_ARRAYS:
        return algebra.TRUE
    if isinstance(owner, (Data, External, Seq, Container)):
        return pure(ev, "hasattr", (owner, data.literal(name)), "bool").term
    found = ev.find_attribute(owner, name)
    is_recorded = isinstance(owner, (Instance, Class, Module)) and name in _directory(ev, owner)
    if not is_recorded and isinstance(found, Data) and found.kind == "unknown":
        return pure(ev, "hasattr", (owner, found), "bool").term
    return sequences.presence(found)


_SCALAR_TYPES: dict[str, type] = {
    "none": type(None),
    **{real.__name__: real for real in (bool, int, float, str, tuple, range, list, dict, set, frozenset)},
}
_OF_ALL_ARRAYS = frozenset({"__getitem__", "__iter__", "__len__", "dtype", "ndim", "shape"})


@function("builtins.hasattr", arity=2)
def _hasattr(ev: Evaluator, args: Arguments) -> Value:
    owner = args.positional[0]

    def test(name: Value) -> Value:
        text = data.text_of(name)
        if text is None:
            return ev.unknown("the name of the attribute is not known", kind="bool")
        return data.boolean(_has(ev, owner, text))

    return _on_name(ev, args.positional[1], test)


def _setter(hooks: bool) -> Model:
    def model(ev: Evaluator, args: Arguments) -> Value:
        owner, _, new = args.positional[:3]

        def write(name: Value) -> Value:
            text = data.text_of(name)
            if text is None:
                return ev.unmodelled("setattr", args, quiet=True)
            ev.split(owner, lambda each: ev.set_attribute(each, text, new, hooks=hooks) or data.NONE)
            return data.NONE

        return ev.split(args.positional[1], lambda name: _on_name(ev, name, write))

    return model


function("builtins.setattr", arity=3, mutates=True, keeps_choices=True)(_setter(hooks=True))
function("builtins.object.__setattr__", arity=3, mutates=True, keeps_choices=True)(_setter(hooks=False))


@function("builtins.delattr", arity=2, mutates=True)
def _delattr(ev: Evaluator, args: Arguments) -> Value:
    owner = args.positional[0]
    if not isinstance(owner, (Instance, Class, Module)):
        raise Unmodelled
    ev.heap.set(owner.address, constant_text(args.positional[1]), MISSING)
    return data.NONE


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


def _descriptor_part(name: str) -> Model:
    def model(ev: Evaluator, args: Arguments) -> Value:
        descriptor, accessor = args.positional[:2]
        if not isinstance(descriptor, Descriptor):
            raise Unmodelled
        function, setter = descriptor.function, descriptor.setter
        return Descriptor(
            "property", accessor if name == "getter" else function, accessor if name == "setter" else setter
        )

    return model


for _name in ("getter", "setter", "deleter"):
    member("property", _name, arity=2)(_descriptor_part(_name))


def assign_all(ev: Evaluator, args: Arguments) -> Value:
    """An `__init__` that makes an attribute of each keyword."""
    if len(args.positional) != 1 or args.more_positional:
        raise Unmodelled
    if args.more_keywords:
        ev.havoc(args.positional[0], "its attributes come from a dict whose keys are not known")
    for name, value in args.keywords.items():
        ev.set_attribute(args.positional[0], name, value)
    return data.NONE


library_class("types.SimpleNamespace", members={"__init__": bound_method("SimpleNamespace", assign_all, None, True)})
function("types.MethodType", arity=2)(lambda ev, args: Bound(*args.positional[:2]))
function("types.MappingProxyType", arity=1)(lambda ev, args: args.positional[0])
function("builtins.id", arity=1)(lambda ev, args: ev.unknown("it is an object's address", kind="int"))
function("builtins.hash", arity=1)(lambda ev, args: pure(ev, "hash", args.positional, "int"))


def _running_text(name: str) -> Model:
    def model(ev: Evaluator, args: Arguments) -> Value:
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

    return _on_name(ev, args.positional[0], load)
