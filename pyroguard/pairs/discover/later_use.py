"""Outside code may call an object's methods in any order, so its attributes hold whatever those may leave."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import libcst as cst

from pyroguard.findings import Place
from pyroguard.frontend.effects import havoc, summary
from pyroguard.frontend.effects.accesses import Accesses
from pyroguard.frontend.machine import Machine
from pyroguard.frontend.objects import classes
from pyroguard.frontend.syntax.scopes import Definition, dotted, parameters, statements_in, targets_of
from pyroguard.pairs.discover.builders import (
    assigned_data,
    built_attributes,
    holds_objects,
    left_to_callers,
    once_built,
    tested_attributes,
)
from pyroguard.pairs.discover.candidates import GUIDE, MODEL
from pyroguard.pairs.discover.inputs import leaf
from pyroguard.pairs.discover.stored_keys import havoc_stored_keys
from pyroguard.values import data
from pyroguard.values.merging import objects_in, outcomes, values_in
from pyroguard.values.model import MISSING, Closure, Container, Data, Instance, Seq, Value

_OPERATORS = ("__setitem__", "__delitem__", "__iadd__", "__ior__")  # that change their object


def _assigning_methods(
    ev: Machine, instance: Instance, decorated: dict[Value, Value], is_wanted: Callable[[cst.FunctionDef], bool]
) -> dict[Closure, dict[str, Place]]:
    """Return the wanted methods, with the attributes of `self` that each assigns."""
    found: dict[Closure, dict[str, Place]] = {}
    for owner in classes.user_classes(instance.cls):
        for held in ev.heap.fields(owner.address).values():
            method = decorated.get(held, classes.unwrapped(held))
            if not (isinstance(method, Closure) and isinstance(method.definition, Definition)):
                continue
            node = method.definition.node
            if isinstance(node, cst.Lambda) or not parameters(node) or not is_wanted(node):
                continue
            for target in (target for statement in statements_in(node.body) for target in targets_of(statement)):
                if isinstance(target, cst.Attribute) and dotted(target.value) == parameters(node)[0].name.value:
                    found.setdefault(method, {})[target.attr.value] = Place(method.place.source, target)
    return found


def _havoc_reassigned(ev: Machine, instance: Instance, methods: dict[Closure, dict[str, Place]]) -> None:
    """A plain attribute that one of the methods assigns may hold anything."""
    for name, place in (item for assigned in methods.values() for item in assigned.items()):
        old = ev.heap.get(instance.address, name)
        if isinstance(old := ev.member(instance.cls, name) if old is MISSING else old, Data):
            new = dataclasses.replace(leaf(ev, f"self.{name}", place), no_sites=old.no_sites and old.kind != "none")
            ev.heap.set(instance.address, name, new)


def after_any_use(ev: Machine, instance: Instance, decorated: dict[Value, Value]) -> None:
    entered, methods = ev.context.entered, _methods(ev, instance, decorated)
    assigning = _assigning_methods(ev, instance, decorated, lambda node: (node, instance.cls) not in entered)
    sides = [code for name in _with_callees(methods, _named_as_sides(methods)) for code in methods[name]]
    # What a side assigns, the pair's own steps show.
    used = {name for code in sides for name in code.attributes} - {name for code in sides for name in code.own_assigned}
    used.update(name for code in methods.values() for one in code for name in one.own_calls)
    used |= left_to_callers(ev, instance, methods)
    places = {name: place for names in assigning.values() for name, place in names.items()}
    unset = {name for name in places if name in used and _is_unset(ev, instance, name)}
    unset -= {name for method in assigning for name in assigned_data(method)}
    listed = {method.place.node: names for method, names in assigning.items()}
    for code in (code for codes in methods.values() for code in codes if (code.node, instance.cls) not in entered):
        unset -= code.own_assigned - listed.get(code.node, {}).keys()  # as by `setattr`, a setter or a nested function
    builders = {method: [name for name in names if name in unset] for method, names in assigning.items()}
    late = built_attributes(ev, instance, builders, lambda: _havoc_reassigned(ev, instance, assigning))
    before = {name: ev.heap.get(instance.address, name) for name in late}
    _havoc_reassigned(ev, instance, assigning)
    setters = _setters(ev, instance, methods)
    _havoc_changed_content(ev, instance, methods, setters)
    of_sides = {name for side in _sides(methods) for code in methods[side] for name in code.attributes}
    _havoc_parts(ev, instance, [code for name in setters for code in methods[name]], of_sides, decorated, {instance})
    # Code that reads an absent attribute raises, so that case counts only where a side asks about it.
    tested = {name for code in sides for name in tested_attributes(code)}
    for name, value in late.items():
        is_there = before[name] is MISSING and name not in tested
        ev.heap.set(instance.address, name, value if is_there else once_built(ev, value, before[name]))
        ev.heap.set(instance.address, (havoc.BUILT, name), ev.heap.peek((instance.address, name)))
    for name in sorted((tested & places.keys()) - late.keys()):
        if ev.heap.get(instance.address, name) is MISSING and ev.member(instance.cls, name) is MISSING:
            ev.heap.set(instance.address, name, once_built(ev, leaf(ev, f"self.{name}", places[name]), MISSING))


def object_attributes(ev: Machine, instance: Instance) -> dict[str, bool]:
    """Return the attributes that hold objects, each with whether it covers what later methods assign."""
    names = (name for name, held in ev.heap.fields(instance.address).items() if holds_objects(ev, held))
    return {name: ev.heap.peek((instance.address, (havoc.BUILT, name))) is not MISSING for name in names}


def _named_as_sides(methods: dict[str, list[Accesses]]) -> set[str]:
    return {name for name in methods if GUIDE.search(name) or MODEL.search(name)}


def _sides(methods: dict[str, list[Accesses]]) -> set[str]:
    """Return the sides and their helpers. A name such as `set_model_options` doesn't make a side by itself."""

    def is_side(name: str) -> bool:
        if name == "__call__" or GUIDE.fullmatch(name.strip("_")) or MODEL.fullmatch(name.strip("_")):
            return True
        codes = (code for callee in _with_callees(methods, {name}) for code in methods[callee])
        return any(path[-1] == "sample" for code in codes for path in code.paths)

    return _with_callees(methods, set(filter(is_side, _named_as_sides(methods))))


def _methods(ev: Machine, instance: Instance, decorated: dict[Value, Value]) -> dict[str, list[Accesses]]:
    found: dict[str, list[Accesses]] = {}
    for owner in classes.user_classes(instance.cls):
        for name, held in ev.heap.fields(owner.address).items():
            for one in (decorated.get(held, classes.unwrapped(held)), getattr(held, "setter", None)):
                if isinstance(one, Closure) and isinstance(one.definition, Definition):
                    found.setdefault(name, []).append(summary.accesses(ev, one.definition.node))
    return found


def _setters(ev: Machine, instance: Instance, methods: dict[str, list[Accesses]]) -> list[str]:
    """Outside code may call any public method that the constructor doesn't, and so change the data in attributes.

    What a model or a guide changes is left out, since the pair's later steps show that.
    """
    ran = {node.name.value for node, cls in ev.context.entered if cls is instance.cls and type(node) is cst.FunctionDef}
    sides = _sides(methods)
    public = {name for name in methods.keys() - ran - sides if not name.startswith("_") or name in _OPERATORS}
    return sorted(_with_callees(methods, public) - sides)


def _havoc_parts(
    ev: Machine,
    owner: Instance,
    setters: list[Accesses],
    of_sides: set[str],
    decorated: dict[Value, Value],
    seen: set[Instance],
) -> None:
    """A setter may leave its work to a method of an object that one of the attributes holds."""
    for attribute, held in ev.heap.fields(owner.address).items():
        named = {name for code in setters if attribute in code.attributes for name in code.attributes}
        for part in _users_objects(ev, held) if named else ():
            if part in seen:
                continue
            methods = _methods(ev, part, decorated)
            left_out = _sides(methods) | _with_callees(methods, of_sides & methods.keys())
            called = _with_callees(methods, (named & methods.keys()) - left_out - {"__init__"}) - left_out
            codes = [code for name in sorted(called) for code in methods[name]]
            nodes = {code.node for code in codes}
            _havoc_reassigned(ev, part, _assigning_methods(ev, part, decorated, nodes.__contains__))
            _havoc_changed_content(ev, part, methods, sorted(called))
            _havoc_parts(ev, part, codes, of_sides, decorated, seen | {part})


def _users_objects(ev: Machine, held: Value) -> list[Instance]:
    """List the instances of the user's classes that an attribute holds, by themselves or in a container."""
    values = (Seq(ev.heap.content(one)) if isinstance(one, Container) else one for one in outcomes(held))
    return [one for value in values for one in values_in(value) if isinstance(one, Instance) and one.cls.place]


def _havoc_changed_content(
    ev: Machine, instance: Instance, methods: dict[str, list[Accesses]], setters: list[str]
) -> None:
    for name in setters:
        reason = f"`{instance.cls.name}.{name}` may have changed it"
        for code in methods[name]:
            if "writes" in code.own_reflection:
                _havoc_switches(ev, instance, reason)
            for attribute in sorted(code.own_changed):
                held = ev.heap.peek((instance.address, attribute))
                if not havoc_stored_keys(ev, code.node, attribute, held, reason):
                    _havoc_data(ev, held, code, reason, set())
            for attribute in sorted(code.own_assigned):
                held = ev.heap.peek((instance.address, attribute))
                if (
                    isinstance(held, (Container, Seq))
                    and held.kind != "iterator"
                    and not objects_in(Seq(ev.parts(held)))
                ):
                    ev.heap.set(
                        instance.address, attribute, ev.unknown(reason, no_sites=False, name=f"self.{attribute}")
                    )


def _havoc_switches(ev: Machine, instance: Instance, reason: str) -> None:
    """A method that sets attributes by computed names, as `set_params` does, may change any flag or option."""
    for name, held in ev.heap.fields(instance.address).items():
        if isinstance(held, Data) and held.kind in ("bool", "str") and data.is_literal(held) and name[0] != "_":
            ev.heap.set(instance.address, name, ev.unknown(reason, kind=held.kind, name=f"self.{name}"))


def _with_callees(methods: dict[str, list[Accesses]], names: set[str]) -> set[str]:
    found, pending = set(names), list(names)
    while pending:
        callees = {name for code in methods[pending.pop()] for name in code.own_calls if name in methods} - found
        found |= callees
        pending += callees
    return found


def _havoc_data(ev: Machine, value: Value, code: Accesses, reason: str, seen: set[Value]) -> None:
    """The objects and functions that the constructor leaves stay as they are, but a container of data may gain some."""
    for held in (held for held in values_in(value) if held not in seen):
        seen.add(held)
        if isinstance(held, Data) and code.mutates:
            ev.havoc(held, reason)
        elif isinstance(held, Container) and code.mutates:
            inner = objects_in(content := Seq(ev.heap.content(held)))
            _havoc_data(ev, content, code, reason, seen)
            if all(isinstance(one, Container) for one in inner):
                havoc.havoc_content(ev, held, reason, may_gain_code=True)
        if isinstance(held, Instance):
            for name, part in ev.heap.fields(held.address).items():
                if name in code.assigned and data.is_literal(part) and not data.is_none(part):
                    ev.heap.set(held.address, name, ev.unknown(reason, name=name))
                elif name in code.attributes:
                    _havoc_data(ev, part, code, reason, seen)


def _is_unset(ev: Machine, instance: Instance, name: str) -> bool:
    held = ev.heap.get(instance.address, name)
    return (held is MISSING and ev.member(instance.cls, name) is MISSING) or data.is_none(held)
