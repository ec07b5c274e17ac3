"""A havoc gives unknown values to all the locations that some code may have written."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from pyroguard.calculus.terms import LeafRef, Term, expect
from pyroguard.frontend.effects.summary import Summary, as_written
from pyroguard.frontend.flow import control
from pyroguard.frontend.objects import builtin_bases, classes
from pyroguard.values import data, mod_sets, taint
from pyroguard.values.heap import Location
from pyroguard.values.holders import lineage
from pyroguard.values.merging import Work, merge, objects_in, outcomes, presence, tuple_of, values_in
from pyroguard.values.model import (
    MISSING,
    Class,
    Closure,
    Container,
    Data,
    Instance,
    Module,
    Native,
    Rest,
    Seq,
    Value,
)
from pyroguard.values.protocol import Effect

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

BUILT = "<built>"  # With an attribute's name, this holds a value that stands for all that the object's methods assign.
MakeUnknown = Callable[[str], Data]


def havoc(
    ev: Machine, value: Value, reason: str, seen: set[Value] | None = None, *, may_gain_code: bool = False
) -> None:
    """With `may_gain_code`, something that draws sites may be put into the containers."""
    seen = set() if seen is None else seen
    for held in values_in(value):
        if held in seen:
            continue
        seen.add(held)
        Work.done += 1
        if not ev.heap.is_new_consequence(held):
            continue
        ev.budget.steps += isinstance(held, (Container, Instance)) or (isinstance(held, Data) and bool(held.cells))
        if isinstance(held, Data) and held.cells:
            _havoc_tensor(ev, held, reason)
        elif isinstance(held, Container):
            content = Seq(ev.heap.content(held))
            havoc_content(ev, held, reason, may_gain_code=may_gain_code)
            for inner in objects_in(content):
                havoc(ev, inner, reason, seen, may_gain_code=may_gain_code)
        elif isinstance(held, Instance):
            _havoc_data_fields(ev, held, reason, seen)
            havoc(ev, builtin_bases.content_of(held), reason, seen)


def _havoc_tensor(ev: Machine, tensor: Data, reason: str) -> None:
    changed = ev.leaf("changed", tensor.term.sort, reason=reason)
    if tensor.kind == "unknown" and tensor.no_sites and (held := ev.heap.holders.held_by(tensor)):
        # Under its new term, it still runs the code of the objects that it stands for.
        ev.heap.holders.keep(data.unknown(mod_sets.mark_lost(changed), no_sites=True), *held)
    ev.heap.overwrite(tensor, changed)


def havoc_content(ev: Machine, container: Container, reason: str, *, may_gain_code: bool = False) -> None:
    content = Seq(ev.heap.content(container))
    objects = objects_in(content)
    # Probing the objects is costly, and a pair that needs them has the skipped call followed.
    may_draw = may_gain_code or (objects and ev.context.skipped) or ev.may_sample(content)
    unknown = ev.unknown(reason, no_sites=not may_draw)
    if objects:
        mod_sets.stands_for(ev, unknown, content)
    mod_sets.mark_lost(unknown.term)
    ev.heap.fill(container, (Rest(unknown),))


def _havoc_data_fields(ev: Machine, instance: Instance, reason: str, seen: set[Value]) -> None:
    """Unseen code is taken not to patch the visible code, so only data changes: an object keeps its structure."""
    if ev.member(instance.cls, "__call__") is not MISSING and instance.cls.place is None:
        return
    for name, field in ev.heap.fields(instance.address).items():
        if all(isinstance(one, Data) and not one.cells for one in outcomes(field)):
            if not ev.context.assigns_attributes:
                continue
            kind = field.kind if isinstance(field, Data) and field.kind != "none" else "unknown"
            ev.heap.set(instance.address, name, ev.unknown(reason, no_sites=kind != "unknown", kind=kind, name=name))
        elif isinstance(field, (Container, Instance, Data)):
            havoc(ev, field, reason, seen)


def apply(ev: Machine, summary: Summary, reason: str) -> Data:
    """Havoc all that the summary may write, and give an unknown result."""
    objects = tuple_of(*(held for held in summary.reached if isinstance(held, (Container, Instance))))

    def havoc_objects() -> None:
        if ev.context.skipped is None:  # a later summary reaches them through their holder
            havoc(ev, objects, "it may be changed under another name")

    def unknown(name: str) -> Data:
        """Make an unknown that may be any of the objects that the code can reach."""
        made = ev.unknown(reason, no_sites=False, name=name)
        if objects.parts:
            ev.heap.holders.keep(made, objects)
        ev.heap.stand_ins[expect(LeafRef, made.term).leaf] = havoc_objects
        return made

    before = ev.heap.mark()
    with ev.heap.one_write():
        for location in summary.rebound:
            if (built := ev.heap.peek((location[0], (BUILT, location[1])))) is MISSING:
                _rebind(ev, location, summary, reason, unknown)
            elif (old := ev.heap.peek(location)) is not built:
                ev.heap.set(*location, merge(ev.leaf("is replaced", "bool", reason=reason), built, old))
        for name in sorted(summary.patched):
            ev.patch(name, unknown(name))
        for held in summary.reached:
            _havoc_reached(ev, held, summary, reason, unknown)
    ev.budget.steps += ev.heap.mark() - before
    if Effect.WRITES_STORE in summary.effect:
        ev.library.havoc_store(ev, reason)
    elif (Effect.READS_STORE | Effect.MUTATES) in summary.effect:
        ev.library.havoc_store(ev, reason, only_values=True)
    return unknown(f"{ev.callee}(...)")


def _rebind(ev: Machine, location: Location, summary: Summary, reason: str, unknown: MakeUnknown) -> None:
    old, new = ev.heap.peek(location), unknown(str(location[1]))
    # Unseen code seldom calls the method that would replace a function or an object, so the old one is still checked.
    if summary.is_for_unseen_code and not _is_data(old):
        ev.heap.set(*location, merge(ev.leaf("is replaced", "bool", reason=reason), new, old))
    elif presence(old) is data.TRUE.term:
        ev.heap.set(*location, new)
    else:
        ev.heap.set(*location, merge(ev.leaf("is bound", "bool", reason=reason), new, MISSING))


def _havoc_reached(ev: Machine, held: Value, summary: Summary, reason: str, unknown: MakeUnknown) -> None:
    mutates = Effect.MUTATES in summary.effect or summary.reaches_unknown_code
    if isinstance(held, Container) and (mutates or held.kind == "iterator"):
        havoc_content(ev, held, reason, may_gain_code=mutates)
    elif isinstance(held, Data) and mutates:
        _havoc_tensor(ev, held, reason)
    elif (
        isinstance(held, Native)
        and not summary.is_for_unseen_code
        and any(_has_attribute(ev, held, name) for name in sorted(summary.assigned))
    ):
        taint.add(ev, held, reason)
    elif isinstance(held, Instance) and (setters := _library_setters(ev, held, summary)):
        if not summary.is_for_unseen_code and not all(map(ev.library.sets_only_flags, setters)):
            taint.add(ev, held, reason)
        _havoc_flags(ev, held, reason)
    for owner in _namespaces(held):
        is_open = Effect.WRITES_ANY_ATTRIBUTE in summary.effect or owner in summary.opened
        known = [
            name
            for name, value in ev.heap.fields(owner).items()
            if as_written(name) in summary.assigned or (is_open and (not summary.is_for_unseen_code or _is_data(value)))
        ]
        # A module's or a function's new attribute reads as unknown in any case.
        new = sorted(summary.assigned) if isinstance(held, (Instance, Data)) and owner == _namespaces(held)[0] else ()
        # An unknown object has just been given a new term, whose attributes are new unknowns too.
        if mutates and isinstance(held, Data) and not held.no_sites:
            new = [name for name in new if (owner, name) in ev.heap.asked]
        for name in dict.fromkeys((*known, *new)):
            _rebind(ev, (owner, name), summary, reason, unknown)


def _havoc_flags(ev: Machine, instance: Instance, reason: str) -> None:
    """The plain data that a library's class gives its objects, such as a module's `training`, may be switched."""
    for cls in _library_classes(instance):
        for name, default in cls.members.items():
            if isinstance(default, Data) and default.kind != "none":
                ev.heap.set(instance.address, name, ev.unknown(reason, kind=default.kind, name=name))


def _library_classes(instance: Instance) -> list[Class]:
    return [cls for cls in (instance.cls, *instance.cls.ancestors) if isinstance(cls, Class) and not cls.place]


def _is_data(value: Value) -> bool:
    return all(isinstance(one, (Data, Container, Seq)) or one is MISSING for one in outcomes(value))


def is_stand_in(ev: Machine, value: Value) -> bool:
    """Tell whether the value is an unknown that has taken the place of visible objects, or a part of one."""
    terms = lineage(value.term) if isinstance(value, Data) else ()
    return any(isinstance(term, LeafRef) and term.leaf in ev.heap.stand_ins for term in terms)


def _namespaces(held: Value) -> list[int | Term]:
    if isinstance(held, Instance):
        return [held.address, *(cls.address for cls in classes.user_classes(held.cls))]
    if isinstance(held, Class):
        return [cls.address for cls in classes.user_classes(held)]
    if isinstance(held, (Module, Closure)):
        return [held.address]
    return [held.term] if isinstance(held, Data) and held.kind == "unknown" else []


def _has_attribute(ev: Machine, native: Native, name: str) -> bool:
    with ev.within(probes=ev.context.probes + 1):
        return control.speculate(ev, lambda: ev.find_attribute(native, name)).value is not MISSING


def _library_setters(ev: Machine, instance: Instance, summary: Summary) -> list[str]:
    """List the methods of the object's library classes that the code may call, and that may change it."""
    if builtin_bases.content_of(instance) is not instance:
        return []
    methods = (name for cls in _library_classes(instance) for name in cls.members if name in summary.attributes)
    return [name for name in methods if not ev.library.keeps_receiver(name)]
