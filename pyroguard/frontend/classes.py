"""Class statements, method resolution, and the making of instances."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import libcst as cst

from pyroguard.calculus import algebra
from pyroguard.calculus.terms import Function
from pyroguard.frontend import hints
from pyroguard.frontend.scopes import Frame
from pyroguard.values import data, sequences
from pyroguard.values.merging import alternatives, merge
from pyroguard.values.model import (
    MISSING,
    Builtin,
    Choice,
    Class,
    Data,
    Descriptor,
    External,
    Instance,
    Item,
    Native,
    Seq,
    Value,
)
from pyroguard.values.protocol import Arguments

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine


SUBCLASSES = "<subclasses>"


@dataclass(frozen=True, slots=True, eq=False)
class Super(Native):
    after: Class
    receiver: Value


def define(ev: Machine, node: cst.ClassDef) -> Class:
    bases = [ev.evaluate(base.value) for base in node.bases]
    bases = [base for base in bases if getattr(base, "name", "") != "builtins.object"]
    keywords = {arg.keyword.value: ev.evaluate(arg.value) for arg in node.keywords if arg.keyword}
    outer = ev.frame
    frame = ev.frame = Frame("class", outer.scope, outer, outer.qualify(node.name.value))
    try:
        ev.execute(node.body)
    finally:
        ev.frame = outer
    cls = frame.cls = Class(frame.name, _linearise(bases), place=ev.place_of(node), address=frame.address)
    hints.on_class(ev, cls, node)
    for base in bases:
        if isinstance(base, Class) and base.place is not None:
            known = ev.heap.get(base.address, SUBCLASSES)
            ev.heap.set(base.address, SUBCLASSES, Seq((*(known.parts if isinstance(known, Seq) else ()), Item(cls))))
    metaclass = keywords.pop("metaclass", None)
    if isinstance(metaclass, Class) and metaclass.place is not None:
        ev.heap.set(cls.address, "<metaclass>", metaclass)
    hook = member(ev, cls, "__init_subclass__", after=cls)
    if hook is not MISSING:
        ev.call(unwrapped(hook), Arguments((cls,), keywords))
    return cls


def unwrapped(function: Value) -> Value:
    return function.function if isinstance(function, Descriptor) else function


def _linearise(bases: list[Value]) -> tuple[Value, ...]:
    """Python's C3 order; where there is none, the bases' own orders one after another."""
    orders = [[base, *base.ancestors] if isinstance(base, Class) else [base] for base in bases] + [list(bases)]
    result: list[Value] = []
    while orders := [order for order in orders if order]:
        heads = [order[0] for order in orders]
        head = next((head for head in heads if not any(head in order[1:] for order in orders)), heads[0])
        result.append(head)
        orders = [[base for base in order if base != head] for order in orders]
    return tuple(result)


def member(ev: Machine, cls: Value, name: str, after: Class | None = None) -> Value:
    if not isinstance(cls, Class):
        return MISSING
    order: tuple[Value, ...] = (cls, *cls.ancestors)
    if after is not None and after in order:
        order = order[order.index(after) + 1 :]
    found: Value = MISSING
    for ancestor in order:
        if isinstance(ancestor, Class):
            value = ev.heap.get(ancestor.address, name)
            found = or_else(found, or_else(value, ancestor.members.get(name, MISSING)))
            if found is not MISSING and sequences.presence(found) is algebra.TRUE:
                break
    return found


def or_else(value: Value, default: Value) -> Value:
    """`value`, and `default` where that is MISSING."""
    if value is MISSING:
        return default
    if not isinstance(value, Choice) or default is MISSING:
        return value
    return merge(sequences.presence(value), sequences.bound(value), default)


def unseen_bases(cls: Class) -> list[Value]:
    return [one for base in cls.ancestors if not isinstance(base, Class) for _, one in alternatives(base)]


def is_quiet_base(ev: Machine, base: Value) -> bool:
    if isinstance(base, (External, Builtin)):
        return ev.library.is_quiet(base.name) or ev.is_vouched(base.name)
    return isinstance(base, Data) and base.quiet


def inherited(ev: Machine, holder: Instance | Class, name: str) -> Data:
    """An attribute that no visible code defines: an unseen base has it, or unseen code set it."""
    cls = holder.cls if isinstance(holder, Instance) else holder
    unseen = unseen_bases(cls)
    quiet = all(is_quiet_base(ev, base) for base in unseen) and (bool(unseen) or cls.place is None)
    term = algebra.apply(Function(f".{name}"), ev.describe(holder))
    for ancestor in (cls, *cls.ancestors):
        if isinstance(ancestor, Class) and ancestor.address in ev.trusted_classes:
            ev.vouched[term] = ev.trusted_classes[ancestor.address]
    return data.unknown(term, quiet=quiet)


def instantiate(ev: Machine, cls: Class, args: Arguments) -> Value:
    metaclass = member(ev, cls, "<metaclass>")
    if member(ev, metaclass, "__call__") is not MISSING and cls not in ev.constructing:
        ev.constructing.add(cls)
        try:
            return ev.call(member(ev, metaclass, "__call__"), args.after(cls))
        finally:
            ev.constructing.discard(cls)
    new = member(ev, cls, "__new__")
    made = Instance(cls, place=ev.place) if new is MISSING else ev.call(unwrapped(new), args.after(cls))

    def initialise(instance: Value) -> Value:
        if isinstance(instance, Instance) and cls in (instance.cls, *instance.cls.ancestors):
            init = ev.special(instance, "__init__")
            if init is not MISSING:
                ev.call(init, args)
            elif not all(is_quiet_base(ev, base) for base in unseen_bases(cls)):
                ev.unmodelled(cls.name, args, quiet=False, mutates=False)
        return instance

    return ev.split(made, initialise)


def make_super(ev: Machine, args: Arguments) -> Value:
    if len(args.positional) == 2:
        cls, receiver = args.positional
        return Super(cls, receiver) if isinstance(cls, Class) else ev.unknown("its class isn't known", quiet=False)
    frame: Frame | None = ev.frame
    while frame is not None:
        if frame.parent is not None and frame.parent.cls is not None and frame.receiver is not None:
            return Super(frame.parent.cls, frame.receiver)
        frame = frame.parent
    return ev.unknown("`super()` is outside a method", quiet=False)
