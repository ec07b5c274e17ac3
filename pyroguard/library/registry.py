"""The tables that the library's modules fill, and the decorators that fill them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TypeVar

from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Builtin, Class, Value
from pyroguard.values.protocol import Evaluator

Model = Callable[[Evaluator, Arguments], Value]
Property = Callable[[Evaluator, Value], Value]
Annotator = Callable[[Evaluator, Value, Value], Value | None]
Fallback = Callable[[Evaluator, str, Arguments], Value | None]
M = TypeVar("M", bound=Model)
P = TypeVar("P", bound=Property)

VALUES: dict[str, Value] = {}  # by dotted name
ALIASES: dict[str, str] = {}  # a dotted prefix, and the prefix that it is another spelling of
# By the receiver's type: a Data kind, a Container kind or a Seq kind. The receiver is the first argument.
METHODS: dict[tuple[str, str], Builtin] = {}
PROPERTIES: dict[tuple[str, str], Property] = {}
FALLBACKS: dict[str, Fallback] = {}  # by top-level package, for calls of members with no model
ANNOTATORS: list[Annotator] = []  # each applies the `Annotated` metadata that it knows


def define(value: Value, *names: str) -> None:
    for name in names:
        VALUES[name] = value


def models(*names: str, keeps_choices: bool = False) -> Callable[[M], M]:
    """Register the model of the functions with these dotted names."""

    def register(function: M) -> M:
        for name in names:
            VALUES[name] = Builtin(name, function, keeps_choices=keeps_choices)
        return function

    return register


def method(receivers: str, *names: str, keeps_choices: bool = False) -> Callable[[M], M]:
    """Register the model of some methods of the types in `receivers`, which spaces separate."""

    def register(function: M) -> M:
        for receiver in receivers.split():
            for name in names:
                METHODS[receiver, name] = Builtin(f"{receiver}.{name}", function, True, keeps_choices)
        return function

    return register


def attribute(receivers: str, *names: str) -> Callable[[P], P]:
    def register(function: P) -> P:
        for receiver in receivers.split():
            for name in names:
                PROPERTIES[receiver, name] = function
        return function

    return register


def library_class(name: str, base: Class | None = None, members: Mapping[str, Model | Value] | None = None) -> Class:
    """Register a class that users may subclass. A function among the members is a method."""
    table = {
        key: member if isinstance(member, Value) else Builtin(f"{name}.{key}", member, True, keeps_choices=True)
        for key, member in (members or {}).items()
    }
    cls = VALUES[name] = Class(name, (base, *base.ancestors) if base else (), table)
    return cls


def canonical(name: str) -> str:
    """The name under which the tables know a dotted name."""
    for _ in range(len(ALIASES) + 1):
        prefix = name
        while prefix and prefix not in ALIASES:
            prefix = prefix.rpartition(".")[0]
        if not prefix or name in VALUES:
            break
        name = ALIASES[prefix] + name[len(prefix) :]
    return name
