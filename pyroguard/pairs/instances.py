"""An instance of a class that nothing visible builds, in any state that outside code may have left it in."""

from __future__ import annotations

import dataclasses
import re
from collections import Counter
from functools import lru_cache

import libcst as cst

from pyroguard.findings import Place
from pyroguard.frontend import classes, control, outer_writes
from pyroguard.frontend.machine import Machine
from pyroguard.frontend.scopes import Definition, dotted, parameters, statements_in, targets_of
from pyroguard.frontend.signals import TooCostly
from pyroguard.pairs.candidates import GUIDE, MODEL
from pyroguard.pairs.inputs import leaf, leaves, signature
from pyroguard.project.source import Source
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.merging import alternatives, merge
from pyroguard.values.model import MISSING, Bound, Class, Closure, Data, Instance, Seq, Value

BUILDER_STEPS = 6_000


def construct(ev: Machine, cls: Class, decorated: dict[Value, Value]) -> Value:
    """An instance, as any constructor call and any later use of its methods may leave it."""
    init = ev.member(cls, "__init__")
    found = signature(ev, Bound(init, data.NONE), decorated)
    if found is not None:
        args = leaves(ev, found)
    else:
        fields = [name for owner in reversed(classes.user_classes(cls)) for name in _declared_fields(ev, owner)]
        args = Arguments(keywords={name: leaf(ev, name, cls.place) for name in fields if init is not MISSING})
    ev.place = cls.place
    made = ev.call(cls, args)
    for _, instance in alternatives(made):
        if isinstance(instance, Instance):
            _after_any_use(ev, instance)
    return made


def _declared_fields(ev: Machine, cls: Class) -> list[str]:
    declared = ev.heap.get(cls.address, "__annotations__")
    keys = () if declared is MISSING else ev.parts(declared)
    return [name for key in keys if (name := data.text_of(getattr(key, "value", None))) is not None]


def _assigning_methods(ev: Machine, instance: Instance) -> dict[Closure, dict[str, Place]]:
    """The methods that the constructor didn't run, with the attributes of `self` that each assigns."""
    found: dict[Closure, dict[str, Place]] = {}
    for owner in classes.user_classes(instance.cls):
        for held in ev.heap.fields(owner.address).values():
            method = classes.unwrapped(held)
            if not (isinstance(method, Closure) and isinstance(method.definition, Definition)):
                continue
            node = method.definition.node
            if isinstance(node, cst.Lambda) or not parameters(node) or (node, instance.cls) in ev.entered:
                continue
            for target in (target for statement in statements_in(node.body) for target in targets_of(statement)):
                if isinstance(target, cst.Attribute) and dotted(target.value) == parameters(node)[0].name.value:
                    found.setdefault(method, {})[target.attr.value] = Place(method.place.source, target)
    return found


def _forget_reassigned(ev: Machine, instance: Instance, methods: dict[Closure, dict[str, Place]]) -> None:
    """A plain attribute that one of the methods assigns may hold anything."""
    for name, place in (item for assigned in methods.values() for item in assigned.items()):
        old = ev.heap.get(instance.address, name)
        if isinstance(old := ev.member(instance.cls, name) if old is MISSING else old, Data):
            new = dataclasses.replace(leaf(ev, f"self.{name}", place), quiet=old.quiet and old.kind != "none")
            ev.heap.set(instance.address, name, new)


def _after_any_use(ev: Machine, instance: Instance) -> None:
    methods = _assigning_methods(ev, instance)
    counts = Counter(name for assigned in methods.values() for name in assigned)
    late: dict[str, Value] = {}
    for method, assigned in methods.items():
        unset = [name for name in assigned if counts[name] == 1 and _is_unset(ev, instance, name)]
        names = [name for name in unset if _is_called(instance.cls, name)]
        if names and (instance.cls, method) not in ev.state(_Fruitless):
            if not (built := _built_by(ev, instance, method, names, methods)):
                ev.state(_Fruitless).add((instance.cls, method))
            late |= built
    _forget_reassigned(ev, instance, methods)
    _forget_what_setters_change(ev, instance)
    for name, value in late.items():
        ev.heap.set(instance.address, name, value)


def _forget_what_setters_change(ev: Machine, instance: Instance) -> None:
    """A method that only outside code would call may refill a list or a dict, or write to a tensor or a part."""
    for owner in classes.user_classes(instance.cls):
        for name, method in ev.heap.fields(owner.address).items():
            is_a_side = GUIDE.search(name) or MODEL.search(name)
            if isinstance(method, Closure) and not (
                name.startswith("_") or is_a_side or _is_called(instance.cls, name)
            ):
                outer_writes.forget_in_receiver(ev, method, instance, f"`{method.name}` may have changed it")


def _is_unset(ev: Machine, instance: Instance, name: str) -> bool:
    held = ev.heap.get(instance.address, name)
    return (held is MISSING and ev.member(instance.cls, name) is MISSING) or data.is_none(held)


def _is_called(cls: Class, name: str) -> bool:
    sources = (owner.place.source for owner in classes.user_classes(cls) if owner.place)
    codes = (code for source in sources if isinstance(source, Source) for code in source.codes)
    return any(name in _called_attributes(code) for code in codes)


@lru_cache(maxsize=256)
def _called_attributes(code: str) -> frozenset[str]:
    return frozenset(re.findall(r"self\.(\w+)(?:\.forward)?\(", code))


class _Fruitless(set[tuple[Class, Closure]]):
    """Evaluator state: the methods that were run to build an attribute, and gave none."""


def _built_by(
    ev: Machine, instance: Instance, method: Closure, names: list[str], methods: dict[Closure, dict[str, Place]]
) -> dict[str, Value]:
    """The objects, such as networks, that this method alone supplies. Until it has run, each is None or absent."""
    before = {name: ev.heap.get(instance.address, name) for name in names}

    def run() -> Value:
        _forget_reassigned(ev, instance, methods)
        for name, value in before.items():
            ev.heap.set(instance.address, name, value)
        bound = Bound(method, instance)
        ev.call(bound, leaves(ev, signature(ev, bound, {})))
        return sequences.tuple_of(*(ev.heap.get(instance.address, name) for name in names))

    entered, ev.entered = ev.entered, set()
    ev.probes += 1
    try:
        with ev.allowance(BUILDER_STEPS):
            done = control.trial(ev, run)
    except TooCostly:
        return {}
    finally:
        ev.probes -= 1
        ev.entered = entered
    if done.ended or not isinstance(done.value, Seq):
        return {}
    control.keep_new_objects(ev, done)
    has_run = ev.leaf("has_run", "bool", reason=f"no visible call shows whether `{method.name}` has run")
    return {
        name: value if before[name] is MISSING else merge(has_run, value, before[name])
        for name, value in zip(names, sequences.concrete(done.value.parts) or (), strict=False)
        if isinstance(value, Instance) and value.address > done.born
    }
