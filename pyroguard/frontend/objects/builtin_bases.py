"""This module models `dict`, `list` and their relatives as bases of the user's classes.

Such an instance is also a container: the heap keeps its content at its own address, beside its attributes.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import MISSING, Builtin, Class, Container, Instance, Seq, Value
from pyroguard.values.protocol import Evaluator

ContainerMethod = Callable[[Evaluator, Value, Arguments], Value]
_ABC = "collections.abc"


def content_of(value: Value) -> Value:
    """Return the plain container behind an instance of a `dict` or `list` subclass, and any other value as it is."""
    if isinstance(value, Instance):
        for base in value.cls.ancestors:
            if base is _DICT or base is _LIST:
                return Container(value.address, "dict" if base is _DICT else "list")
    return value


def _class(name: str, methods: dict[str, ContainerMethod], *ancestors: Value) -> Class:
    def run(method: ContainerMethod, ev: Evaluator, args: Arguments) -> Value:
        return ev.split(args.get(0) or data.NONE, lambda receiver: method(ev, receiver, args.without(1)))

    members = {key: Builtin(f"{name}.{key}", partial(run, one), True, True) for key, one in methods.items()}
    return Class(name, ancestors, members)


def _passed_on(name: str, ev: Evaluator, receiver: Value, args: Arguments) -> Value:
    return ev.call_method(content_of(receiver), name, args)


def _operate(operator: str, ev: Evaluator, receiver: Value, args: Arguments) -> Value:
    return ev.binary(operator, content_of(receiver), content_of(args.positional[0]))


def _grow(name: str, ev: Evaluator, receiver: Value, args: Arguments) -> Value:
    _passed_on(name, ev, receiver, args)
    return receiver


def _get_item(ev: Evaluator, receiver: Value, args: Arguments) -> Value:
    content, key = content_of(receiver), args.positional[0]
    if not isinstance(receiver, Instance) or ev.member(receiver.cls, "__missing__") is MISSING:
        return ev.subscript(content, key)
    return ev.branch(
        ev.contains(content, key),
        lambda: ev.subscript(content, key),
        lambda: ev.call_method(receiver, "__missing__", args),
    )


def _set_item(ev: Evaluator, receiver: Value, args: Arguments) -> Value:
    ev.store_subscript(content_of(receiver), *args.positional[:2])
    return data.NONE


def _delete_item(ev: Evaluator, receiver: Value, args: Arguments) -> Value:
    ev.call_method(content_of(receiver), "pop", args)
    return data.NONE


def _container(real: type, fill: str, operators: str, in_place: str, *protocols: str) -> Class:
    def initialise(ev: Evaluator, receiver: Value, args: Arguments) -> Value:
        return _passed_on(fill, ev, receiver, args) if args.values() or args.is_open else data.NONE

    methods: dict[str, ContainerMethod] = {
        **{name: partial(_passed_on, name) for name in vars(real) if not name.startswith("_")},
        **{f"__{name}__": partial(_operate, name) for name in operators.split()},
        in_place: partial(_grow, fill),
        "__init__": initialise,
        "__getitem__": _get_item,
        "__setitem__": _set_item,
        "__delitem__": _delete_item,
        "__len__": lambda ev, one, args: data.integer(ev.length(content_of(one))),
        "__iter__": lambda ev, one, args: ev.iterator(lambda: ev.parts(content_of(one))),
        "__contains__": lambda ev, one, args: data.boolean(ev.contains(content_of(one), args.positional[0])),
    }
    methods.pop("fromkeys", None)  # It is a class method.
    names = (*protocols, "Collection", "Reversible")
    return _class(f"builtins.{real.__name__}", methods, *(Class(f"{_ABC}.{name}") for name in names))


_DICT = _container(dict, "update", "eq ne or", "__ior__", "MutableMapping", "Mapping")
_LIST = _container(list, "extend", "eq ne lt le gt ge add mul", "__iadd__", "MutableSequence", "Sequence")
_ORDERED = _class(
    "collections.OrderedDict", {"move_to_end": partial(_passed_on, "move_to_end")}, _DICT, *_DICT.ancestors
)


def _view(show: Callable[[Value, Value], Value]) -> ContainerMethod:
    def view(ev: Evaluator, mapping: Value, args: Arguments) -> Value:
        return Seq(ev.collect(ev.parts(mapping), lambda key: show(key, ev.subscript(mapping, key))), "view")

    return view


_MAPPING = _class(
    f"{_ABC}.Mapping",
    {
        "keys": lambda ev, mapping, args: Seq(ev.parts(mapping), "view"),
        "values": _view(lambda key, value: value),
        "items": _view(sequences.tuple_of),
    },
)
_COMPLETE = {
    **dict.fromkeys(("builtins.dict", "typing.Dict"), _DICT),
    **dict.fromkeys(("builtins.list", "typing.List"), _LIST),
    "collections.OrderedDict": _ORDERED,
}
_MAPPINGS = {f"{module}.{name}" for module in (_ABC, "typing") for name in ("Mapping", "MutableMapping")}


def modelled(base: Value) -> tuple[Value, ...]:
    """Return the classes that stand for a base. A partly modelled base also stays, as an unseen one."""
    name = "" if isinstance(base, Class) else getattr(base, "name", "")
    return (_COMPLETE[name],) if name in _COMPLETE else (_MAPPING, base) if name in _MAPPINGS else (base,)


def unbound(owner: str, name: str) -> Value:
    """Return an unbound method, such as `dict.__getitem__`, or MISSING."""
    cls = _COMPLETE.get(owner)
    lineage = (one for one in (cls, *cls.ancestors) if isinstance(one, Class)) if cls else ()
    return next((one.members[name] for one in lineage if name in one.members), MISSING)
