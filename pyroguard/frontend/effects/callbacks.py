"""A library may call the visible code that it is handed any number of times, or never, on unknown arguments."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from pyroguard.calculus.commands import Mark
from pyroguard.calculus.terms import LeafRef
from pyroguard.frontend.budget import Fuel, OutOfFuel
from pyroguard.frontend.effects import havoc, probes, skipping, summary
from pyroguard.frontend.flow import control
from pyroguard.frontend.objects import classes
from pyroguard.values import mod_sets
from pyroguard.values.arguments import Arguments
from pyroguard.values.heap import Location, owner_address
from pyroguard.values.holders import is_object, lineage
from pyroguard.values.merging import alternatives
from pyroguard.values.model import (
    MISSING,
    Bound,
    Builtin,
    Cell,
    Closure,
    Container,
    Instance,
    Item,
    Parts,
    Repeated,
    Seq,
    Value,
    new_address,
)
from pyroguard.values.protocol import Effect

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

MAX_ROUNDS = 3  # of calls, each on what the earlier ones may have left


def hand_over(ev: Machine, handed: Sequence[Value], reason: str, *, any_method: bool) -> None:
    """A listed library calls only callables and special methods. Other code may call any method too."""
    found = [held for held in dict.fromkeys(_unpacked(ev, handed, set())) if held is not ev.context.decorated]
    for held in found:
        if _is_callable(ev, held):
            call_back(ev, held, None, reason)
    instances = [held for held in found if isinstance(held, Instance)]
    if any_method and instances:
        assume_used(ev, instances, reason)
    elif own := [instance for instance in instances if instance.cls.place is not None]:
        assume_called(ev, [method for instance in own for method in _special_methods(ev, instance)], reason)


def is_worth_keeping(ev: Machine, value: Value) -> bool:
    """Tell whether it could matter that a library keeps the value. For a pure lambda, it can't."""
    if not isinstance(value, Closure):
        return is_object(value)
    effects = summary.of_call(ev, value)
    return effects.visibly_writes or effects.may_run_engine or any(isinstance(one, Instance) for one in effects.reached)


def assume_called(ev: Machine, methods: Sequence[Value], reason: str) -> None:
    if methods:
        _assume(ev, summary.of_call(ev, *methods), reason)


def assume_used(ev: Machine, values: Sequence[Value], reason: str) -> None:
    """Unseen code may call these values, and any of their methods."""
    _assume(ev, summary.of_unseen_code(ev, *values), reason)


def _assume(ev: Machine, effects: summary.Summary, reason: str) -> None:
    # By a standing assumption, unseen code patches no visible code, and uses the store only through a callable.
    effects.is_for_unseen_code = True
    effects.effect &= ~Effect.WRITES_STORE
    if effects.may_run_engine and not ev.in_pair():
        skipping.note_unseen(ev, effects)
    havoc.apply(ev, effects, reason)


def _unpacked(ev: Machine, values: Sequence[Value], seen: set[Value]) -> Iterator[Value]:
    for value in values:
        for _, one in alternatives(value):
            if isinstance(one, Seq):
                yield from _unpacked(ev, list(_items(one.parts)), seen)
            elif isinstance(one, Container) and one not in seen:
                seen.add(one)
                yield from _unpacked(ev, list(_items(ev.heap.content(one))), seen)
            else:
                yield one


def _items(parts: Parts) -> Iterator[Value]:
    for part in parts:
        if isinstance(part, Item):
            yield part.value
        elif isinstance(part, Repeated):
            yield from _items(part.parts)


def _is_callable(ev: Machine, value: Value) -> bool:
    if isinstance(value, Instance):
        return ev.member(value.cls, "__call__") is not MISSING
    if isinstance(value, Builtin):
        return Effect.WRITES_STORE in ev.library.effect(value.name)
    return is_object(value)


def _special_methods(ev: Machine, instance: Instance) -> Iterator[Value]:
    for cls in classes.user_classes(instance.cls):
        for name, member in ev.heap.fields(cls.address).items():
            is_hook = (name.startswith("__") and name.endswith("__")) or classes.calling_bases(ev, instance.cls)
            if isinstance(member, Closure) and is_hook and name not in ("__init__", "__call__"):
                yield Bound(member, instance)


def call_back(ev: Machine, callee: Value, args: Arguments | None, reason: str) -> None:
    """Keep the engine calls that the callee makes, and havoc what it writes. None stands for any arguments."""
    calling = ev.state(_Calling)
    if callee in calling or any(callee is function for function, _ in ev.context.activations):
        return
    if args and ev.in_pair() and ev.may_sample(callee):
        ev.opaque(f"`{ev.callee}` is handed something that may draw sites")
    effects = summary.of_call(ev, callee, *(args.values() if args else ()))
    runs_engine = effects.may_run_engine and not ev.in_pair() and not ev.context.probes
    if not (runs_engine or effects.may_write):
        return
    calling.add(callee)
    try:
        written, born, began = set[Location](), new_address(), ev.variable("round").variable.number
        for _ in range(MAX_ROUNDS):
            done = _run(ev, callee, args) if runs_engine else probes.probe(ev, callee, args)
            if done is None:
                break
            if runs_engine:
                control.keep_new_objects(ev, done)
                for mark in (command for command in control.reached(ev, done.command) if isinstance(command, Mark)):
                    ev.emit(mark)
            changed = mod_sets.from_writes(done.writes.items(), done.born)
            ev.library.havoc_store_writes(ev, done.changes(), reason)
            # Each round's new objects are old in the next, which sees them only through what has been havocked.
            if all(at in written or owner_address(at) > born or _is_new_unknown(at, began) for at in changed):
                return
            written |= changed.keys()
            mod_sets.havoc(ev, changed, reason)
        if runs_engine and done is None:
            skipping.note_given_up(ev, effects, f"what `{ev.callee}` calls takes too many steps to follow", born)
        havoc.apply(ev, effects, reason)
    finally:
        calling.remove(callee)


def _is_new_unknown(location: Location, began: int) -> bool:
    """Tell whether this is the content of an unknown object that a round has made. Such an object has no address."""
    owner = location[0]
    if not isinstance(owner, Cell) or owner.address:
        return False
    *_, whole = lineage(owner.original)
    return isinstance(whole, LeafRef) and whole.leaf.number > began


class _Calling(set[Value]):
    """This state lists the callbacks that are running, since one may hand itself over again."""


def _run(ev: Machine, callee: Value, args: Arguments | None) -> control.Speculation | None:
    fuel = Fuel(ev.limits.needed_steps, pays_for_calls=False)
    with ev.within(forks=ev.context.forks + 1):
        done = ev.budget.run(
            fuel, lambda: control.speculate(ev, lambda: ev.call(callee, args or ev.inputs_for(callee)))
        )
    return None if isinstance(done, OutOfFuel) else done
