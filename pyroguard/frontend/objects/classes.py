"""This module evaluates class statements, resolves methods and creates instances."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import libcst as cst

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Sample, walk
from pyroguard.calculus.records import entity
from pyroguard.calculus.terms import Application, Function
from pyroguard.findings import Place
from pyroguard.frontend.flow import control
from pyroguard.frontend.objects import builtin_bases
from pyroguard.frontend.syntax import hints
from pyroguard.frontend.syntax.scopes import Frame
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.merging import entry, merge, outcomes
from pyroguard.values.model import (
    MISSING,
    Bound,
    Builtin,
    Choice,
    Class,
    Closure,
    Data,
    Descriptor,
    External,
    Instance,
    Item,
    Native,
    Rest,
    Seq,
    Value,
    new_address,
)
from pyroguard.values.protocol import Drawn

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

SUBCLASSES, BASES, METACLASS = "<subclasses>", "<bases>", "<metaclass>"
_SELDOM_RUN = ("__array__", "__del__", "__float__", "__hash__", "__index__", "__round__", "__torch_function__")


class DataDescriptors(set[str]):
    """This state holds the names under which some class has a data descriptor, which hides an instance's attribute."""


@entity
class Super(Native):
    after: Class
    receiver: Value


def define(ev: Machine, node: cst.ClassDef) -> Class:
    given: list[Value] = []
    for base in node.bases:
        value = ev.evaluate(base.value)
        listed = sequences.concrete(ev.parts(value)) if base.star else [value]
        given += [ev.unknown("the bases aren't known", no_sites=False)] if listed is None else listed
    keywords = {arg.keyword.value: ev.evaluate(arg.value) for arg in node.keywords if arg.keyword}
    outer = ev.frame
    frame = Frame("class", outer.scope, outer, outer.qualify(node.name.value))
    with ev.within(frame=frame):
        ev.execute(node.body)
    cls = frame.cls = _new_class(ev, frame.name, given, ev.place_of(node), frame.address)
    if outer.scope.is_stub:  # A library class has no place, and its members stay out of the heap.
        frame.cls = Class(cls.name, cls.ancestors, ev.heap.fields(cls.address))
        return frame.cls
    hints.on_class(ev, cls, node)
    metaclass = keywords.pop("metaclass", None) or member(ev, cls, METACLASS)
    if isinstance(metaclass, Class) and metaclass.place is not None:
        ev.heap.set(cls.address, METACLASS, metaclass)
    if not any(member(ev, metaclass, hook) is not MISSING for hook in ("__new__", "__init__")):
        return _register(ev, cls, keywords)
    namespace = ev.heap.allocate("dict", ev.heap.content(ev.heap.fields_as_dict(cls.address)))
    args = Arguments((data.literal(node.name.value), sequences.tuple_of(*given), namespace), keywords)
    pending = ev.state(_Pending)
    pending.append(cls)
    try:
        made = instantiate(ev, metaclass, args) if isinstance(metaclass, Class) else cls
    finally:
        pending.pop()
    if isinstance(made, Class):
        return made
    return Class(cls.name, (ev.unknown("its metaclass makes something else of it", no_sites=False),), place=cls.place)


class _Pending(list[Class]):
    """This state lists the classes whose bodies have run and whose metaclasses are still running."""


def _new_class(ev: Machine, name: str, given: list[Value], place: Place | None, address: int) -> Class:
    own = [
        one for base in given if getattr(base, "name", "") != "builtins.object" for one in builtin_bases.modelled(base)
    ]
    ev.heap.set(address, BASES, sequences.tuple_of(*given))
    return Class(name, _linearise(own), place=place, address=address)


def _register(ev: Machine, cls: Class, keywords: Mapping[str, Value]) -> Class:
    """Register a new class with its bases, and call `__set_name__` and `__init_subclass__` as Python does."""
    for name, held in ev.heap.fields(cls.address).items():
        note_member(ev, name, held)
        if isinstance(held, Instance) and (hook := ev.special(held, "__set_name__")) is not MISSING:
            ev.call(hook, arguments(cls, data.literal(name)))
    for base in sequences.concrete(ev.parts(ev.heap.get(cls.address, BASES))) or ():
        if isinstance(base, Class) and base.place is not None:
            known = ev.heap.get(base.address, SUBCLASSES)
            ev.heap.set(base.address, SUBCLASSES, Seq((*(known.parts if isinstance(known, Seq) else ()), Item(cls))))
    hook = member(ev, cls, "__init_subclass__", after=cls)
    if hook is not MISSING:
        ev.call(unwrapped(hook), Arguments((cls,), keywords))
    return cls


def build(ev: Machine, args: Arguments) -> Value:
    """Evaluate `type.__new__(metaclass, name, bases, namespace)`."""
    unknown = "the class is built from parts that aren't known"
    if len(args.positional) != 4:
        return ev.unknown(unknown, no_sites=False)
    metaclass, name, parents, namespace = args.positional
    given, held = sequences.concrete(ev.parts(parents)), sequences.concrete(ev.entries(namespace))
    members = {data.text_of(key): value for key, value in map(entry, held or ())}
    if given is None or held is None or None in members:
        return ev.unknown(unknown, no_sites=False)
    for at, base in enumerate(given):
        if isinstance(base, Choice):
            return ev.split(base, partial(_build_with_base, ev, args, given, at))
    if (text := data.text_of(name)) is None:  # Messages then call the class after its first base.
        text, members = getattr(next(iter(given), None), "name", "type"), {**members, "__name__": name}
    cls = _new_class(ev, text, given, ev.place, new_address())
    pending = ev.state(_Pending)
    # The methods of a class statement already refer to its class, through `super()`.
    if pending and pending[-1].name.rpartition(".")[2] == text and pending[-1].ancestors == cls.ancestors:
        cls = pending[-1]
    for key in ev.heap.fields(cls.address) | members:
        ev.heap.set(cls.address, key, members.get(key, MISSING))
    if isinstance(metaclass, Class) and metaclass.place is not None:
        ev.heap.set(cls.address, METACLASS, metaclass)
    _register(ev, cls, args.keywords)
    if not pending and not ev.frame.scope.is_stub:  # A class statement reports its own class.
        ev.on_definition(cls, cls)
    return cls


def _build_with_base(ev: Machine, args: Arguments, bases: list[Value], at: int, base: Value) -> Value:
    metaclass, name, _, namespace = args.positional
    chosen = sequences.tuple_of(*bases[:at], base, *bases[at + 1 :])
    return build(ev, Arguments((metaclass, name, chosen, namespace), args.keywords))


def is_data_descriptor(ev: Machine, held: Value) -> bool:
    if isinstance(held, Instance):
        return all(member(ev, held.cls, hook) is not MISSING for hook in ("__get__", "__set__"))
    return isinstance(held, Descriptor) and held.kind == "property"


def note_member(ev: Machine, name: str, held: Value) -> None:
    if is_data_descriptor(ev, held):
        ev.state(DataDescriptors).add(name)
    note_attribute(ev, name, held)


class DrawnOnRead(set[str]):
    """This state lists the names under which some object holds a value that draws a site when it is read."""


def note_attribute(ev: Machine, name: str, held: Value) -> None:
    if isinstance(held, Native) and held.draws_on_read():
        ev.state(DrawnOnRead).add(name)


def is_metaclass(cls: Class) -> bool:
    return any(
        getattr(base, "name", "") in ("builtins.type", "abc.ABCMeta")
        or (
            isinstance(base, Data) and isinstance(base.term, Application) and base.term.function.name == "type"
        )  # as `type(Base)`
        for base in cls.ancestors
    )


def unwrapped(function: Value) -> Value:
    return function.function if isinstance(function, Descriptor) else function


def _linearise(parents: list[Value]) -> tuple[Value, ...]:
    """Return the C3 linearisation of the bases. Where their orders conflict, the earliest base goes first."""
    orders = [[base, *base.ancestors] if isinstance(base, Class) else [base] for base in parents] + [list(parents)]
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
            if value is MISSING and name not in ancestor.members:
                continue
            found = or_else(found, or_else(value, ancestor.members.get(name, MISSING)))
            if found is not MISSING and sequences.presence(found) is algebra.TRUE:
                break
    return found


def or_else(value: Value, default: Value) -> Value:
    """Return `value`, with `default` on the paths where it is MISSING."""
    if value is MISSING:
        return default
    if not isinstance(value, Choice) or default is MISSING:
        return value
    return merge(sequences.presence(value), sequences.bound(value), default)


def user_classes(cls: Class) -> list[Class]:
    """List the class and its ancestors, leaving out those from libraries."""
    return [owner for owner in (cls, *cls.ancestors) if isinstance(owner, Class) and owner.place is not None]


def unseen_bases(cls: Class) -> list[Value]:
    return [one for base in cls.ancestors if not isinstance(base, Class) for one in outcomes(base)]


def calling_bases(ev: Machine, cls: Class, method: str = "") -> list[Value]:
    """List the unseen bases whose methods, or whose `.method`, may call the methods that the user's class adds."""
    return [base for base in unseen_bases(cls) if ev.library.calls_hooks(getattr(base, "name", "") + method)]


def is_no_sites_base(ev: Machine, base: Value) -> bool:
    if isinstance(base, (External, Builtin)):
        return ev.library.has_no_sites(base.name) or ev.is_declared_no_sites(base.name)
    return isinstance(base, Data) and base.no_sites


def inherited(ev: Machine, holder: Instance | Class, name: str) -> Data:
    """Return an unknown for an attribute that no visible code defines: an unseen base or unseen code supplies it."""
    cls = holder.cls if isinstance(holder, Instance) else holder
    unseen = unseen_bases(cls)
    no_sites = all(is_no_sites_base(ev, base) for base in unseen) and (bool(unseen) or cls.place is None)
    if no_sites and name == "apply" and holder is cls:  # An autograd function's `apply` calls `forward`.
        no_sites = not ev.may_sample(unwrapped(member(ev, cls, "forward")))
    term = algebra.apply(Function(f".{name}"), ev.describe(holder))
    for ancestor in (cls, *cls.ancestors):
        if isinstance(ancestor, Class) and ancestor.address in ev.no_sites_classes:
            ev.no_sites_terms[term] = ev.no_sites_classes[ancestor.address]
    return data.unknown(term, no_sites=no_sites)


def instantiate(ev: Machine, cls: Class, args: Arguments) -> Value:
    metaclass = member(ev, cls, METACLASS)
    if member(ev, metaclass, "__call__") is not MISSING and cls not in ev.constructing:
        ev.constructing.add(cls)
        try:
            return ev.call(member(ev, metaclass, "__call__"), args.after(cls))
        finally:
            ev.constructing.discard(cls)
    new = member(ev, cls, "__new__")
    made = allocate(ev, cls, args) if new is MISSING else ev.call(unwrapped(new), args.after(cls))

    def initialise(instance: Value) -> Value:
        if isinstance(instance, Class) and is_metaclass(cls) and (init := member(ev, cls, "__init__")) is not MISSING:
            ev.call(init, args.after(instance))
        if isinstance(instance, Instance) and cls in (instance.cls, *instance.cls.ancestors):
            init = ev.special(instance, "__init__")
            if init is not MISSING:
                ev.call(init, args)
            elif not all(is_no_sites_base(ev, base) for base in unseen_bases(cls)):
                ev.unmodelled(cls.name, args, no_sites=False, mutates=False)
            if cls.place is not None:
                doubt_hooks(ev, instance, _SELDOM_RUN)
        return instance

    return ev.split(made, initialise)


class _Drawing(dict[tuple[Class, tuple[str, ...]], str]):
    """This state caches, for a class and some special methods, the first of those methods that may draw a site."""


def doubt_hooks(ev: Machine, instance: Instance, names: tuple[str, ...]) -> None:
    """Emit an opaque command if one of these special methods draws, since unseen code may call it implicitly."""
    known, key = ev.state(_Drawing), (instance.cls, names)
    if key not in known:
        known[key] = ""  # Running a method may lead back here.
        hooks = ((name, unwrapped(member(ev, instance.cls, name))) for name in names)
        drawing = (name for name, hook in hooks if isinstance(hook, Closure) and _draws(ev, Bound(hook, instance)))
        known[key] = next(drawing, "")
    if known[key]:
        ev.opaque(f"`{instance.cls.name}.{known[key]}` may draw sites, and when it is called isn't followed")


def _draws(ev: Machine, method: Value) -> bool:
    """Tell whether the method visibly draws. Unseen code doesn't count, or else most `__repr__` methods would."""
    anything = Rest(ev.unknown("it is an argument that isn't known"))
    done = control.speculate(ev, lambda: ev.call(method, Arguments(more_positional=(anything,))))
    return any(isinstance(one, Sample) or isinstance(getattr(one, "event", None), Drawn) for one in walk(done.command))


def allocate(ev: Machine, cls: Class, args: Arguments) -> Value:
    """Create an object as the `__new__` that a class inherits from `object` or `type` does."""
    return build(ev, args.after(cls)) if is_metaclass(cls) else Instance(cls, place=ev.place)


def make_super(ev: Machine, args: Arguments) -> Value:
    if len(args.positional) == 2:
        cls, receiver = args.positional
        return Super(cls, receiver) if isinstance(cls, Class) else ev.unknown("its class isn't known", no_sites=False)
    frame: Frame | None = ev.frame
    while frame is not None:
        if frame.parent is not None and frame.parent.cls is not None and frame.receiver is not None:
            return ev.split(frame.receiver, partial(Super, frame.parent.cls))
        frame = frame.parent
    return ev.unknown("`super()` is outside a method", no_sites=False)
