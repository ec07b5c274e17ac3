"""What code that isn't evaluated may write outside itself, judged by its text and that of what it calls."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import libcst as cst

from pyroguard.frontend.scopes import NO_NAMES, Definition, Frame, Names, names_in
from pyroguard.values import data
from pyroguard.values.merging import alternatives, objects_in
from pyroguard.values.model import MISSING, Class, Closure, Container, Data, Instance, Module, Seq, Value

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

_ROOT, _STEP = r"(?<![\w.])(\w+)", r"(?:\.\w+|\[[^\]\n]*\])"
_ASSIGNED = re.compile(rf"{_ROOT}({_STEP}+) *[-+*/|&]?=(?!=)")
_MUTATORS = r"append|extend|insert|pop|remove|clear|update|add|setdefault|sort|reverse|[a-z]+(?:_[a-z]+)*_"
_MUTATED = re.compile(rf"{_ROOT}({_STEP}*)\.(?:{_MUTATORS})\(")
_CALLED = re.compile(r"(\.?\w+)\(")


class _Text(NamedTuple):
    names: Names
    assigned: list[tuple[str, str]]  # a name, and the attributes and items that follow it
    mutated: list[tuple[str, str]]
    called: list[str]  # a method's name has its dot


class _Texts(dict[cst.CSTNode, _Text]):
    """Evaluator state."""


def forget(ev: Machine, function: Closure, arguments: Iterable[Value], reason: str) -> None:
    assert isinstance(function.definition, Definition)
    classes = [value.cls for value in arguments if isinstance(value, Instance)]
    forget_those_of(ev, function.definition.node, function.definition.frame, reason, classes)


def forget_those_of(ev: Machine, code: cst.CSTNode, frame: Frame, reason: str, classes: Sequence[Class] = ()) -> None:
    """For a function or a statement in the frame. Its method calls are looked up in the classes."""
    pending, seen = [(code, frame)], set[Value]()
    while pending:
        node, outer = pending.pop()
        text = _text_of(ev, node)
        for name in sorted(text.names.declared_global):
            ev.heap.set(outer.scope.module.address, name, ev.unknown(reason, quiet=False, name=name))
        for name in sorted(text.names.declared_nonlocal):
            ev.heap.set(_owner(ev, outer, name), name, ev.unknown(reason, quiet=False, name=name))
        for writes, is_assigned in ((text.assigned, True), (text.mutated, False)):
            for name, steps in writes:
                if name not in text.names.local:
                    _forget_part(ev, ev.heap.peek((_owner(ev, outer, name), name)), steps, is_assigned, reason)
        for name in text.called:
            for callee in _callees(ev, outer, name, classes):
                if isinstance(callee, Closure) and isinstance(callee.definition, Definition) and callee not in seen:
                    seen.add(callee)
                    pending.append((callee.definition.node, callee.definition.frame))


def forget_in_receiver(ev: Machine, method: Closure, receiver: Instance, reason: str) -> None:
    """The data that a method changes inside the attributes of `self`. Objects and functions stay."""
    assert isinstance(method.definition, Definition)
    text = _text_of(ev, method.definition.node)
    for writes, is_assigned in ((text.assigned, True), (text.mutated, False)):
        for name, steps in writes:
            if name != "self" or not (attribute := re.match(r"\.(\w+)(.*)", steps)):
                continue
            held, rest = ev.heap.peek((receiver.address, attribute[1])), attribute[2]
            if isinstance(held, Container):
                changes = not objects_in(Seq(ev.heap.content(held)))
            elif isinstance(held, Data):
                changes = bool(rest) or not is_assigned
            else:
                part = ev.heap.peek((held.address, rest[1:])) if isinstance(held, Instance) else MISSING
                changes = is_assigned and data.is_literal(part) and not data.is_none(part)
            if changes:
                _forget_part(ev, held, rest, is_assigned, reason)


def _text_of(ev: Machine, node: cst.CSTNode) -> _Text:
    texts = ev.state(_Texts)
    if node not in texts:
        code = cst.Module([]).code_for_node(node)
        found = (list(dict.fromkeys(pattern.findall(code))) for pattern in (_ASSIGNED, _MUTATED, _CALLED))
        texts[node] = _Text(names_in(node) if isinstance(node, (cst.FunctionDef, cst.Lambda)) else NO_NAMES, *found)
    return texts[node]


def _owner(ev: Machine, frame: Frame, name: str) -> int:
    """The address of the enclosing function or module that holds the name."""
    while frame.parent is not None and (frame.kind == "class" or ev.heap.peek((frame.address, name)) is MISSING):
        frame = frame.parent
    return frame.address


def _callees(ev: Machine, frame: Frame, name: str, classes: Sequence[Class]) -> list[Value]:
    if name.startswith("."):
        return [ev.member(cls, name[1:]) for cls in classes]
    held = ev.heap.peek((_owner(ev, frame, name), name))
    return [ev.member(held, "__init__") if isinstance(held, Class) else held]


def _forget_part(ev: Machine, root: Value, steps: str, is_assigned: bool, reason: str) -> None:
    attribute = re.match(r"\.(\w+)(.*)", steps)
    for _, one in alternatives(root):
        if attribute is None or not isinstance(one, (Instance, Class, Module)):
            ev.havoc(one, reason)
        elif is_assigned and not attribute[2]:
            was = ev.heap.peek((one.address, attribute[1]))
            quiet = data.is_literal(was) and not data.is_none(was)
            ev.heap.set(one.address, attribute[1], ev.unknown(reason, quiet=quiet, name=attribute[1]))
        else:
            _forget_part(ev, ev.heap.peek((one.address, attribute[1])), attribute[2], is_assigned, reason)
