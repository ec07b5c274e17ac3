"""Untracked mutations: changes to objects that are modelled as never changing, such as a distribution's bound.

Such an object is tainted. It then reads as unknown, and no pair that holds it is proved.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import field

from pyroguard.calculus.commands import Opaque
from pyroguard.calculus.records import mutable, record
from pyroguard.findings import Place
from pyroguard.values.merging import values_in
from pyroguard.values.model import Container, Data, Value, new_address
from pyroguard.values.protocol import Evaluator

ADVICE = "build a new object instead of changing this one"


@record
class Taint:
    doubt: Opaque
    since: int  # the address at which it holds from; 0 inside a loop or a pair, which may run again
    skipped: Place | None  # the function whose effect summary caused it


@mutable
class Taints:
    """The evaluator's record of taints. Branches don't undo it."""

    by_object: dict[Hashable, Taint] = field(default_factory=dict)
    mirrors: dict[int, tuple[Value, Taint]] = field(default_factory=dict)  # by the container's address


def _key(value: Value) -> Hashable:
    """Identify an object across substitution's copies, by its address or, if it has nothing in the heap, its origin."""
    address = getattr(value, "address", None)
    return address if isinstance(address, int) else getattr(value, "origin", value)


def _taint(ev: Evaluator, reason: str, advice: str | None) -> Taint:
    since = 0 if ev.loop_indices() or ev.in_pair() else new_address()
    return Taint(Opaque(reason, ev.place, advice), since, ev.skipped)


def add(ev: Evaluator, value: Value, reason: str, advice: str | None = None) -> None:
    ev.state(Taints).by_object.setdefault(_key(value), _taint(ev, reason, advice))


def mirror(ev: Evaluator, container: Container, owner: Value, what: str) -> Container:
    """Return a new container that stands for a part of `owner`, so that a write to it taints the owner."""
    ev.state(Taints).mirrors[container.address] = owner, _taint(ev, f"a change to {what} is not followed", ADVICE)
    return container


def find(ev: Evaluator, values: Iterable[Value], until: int | None = None) -> Taint | None:
    """Return a taint on one of the values, or on an object inside one, that arose before the address `until`."""
    state = ev.state(Taints)
    for address in [address for address in state.mirrors if ev.heap.fills[address] > 1]:
        owner, taint = state.mirrors.pop(address)
        state.by_object.setdefault(_key(owner), taint)
    if not state.by_object:
        return None
    objects = (held for value in values for held in values_in(value) if not isinstance(held, Data))
    found = (state.by_object.get(_key(held)) for held in objects)
    return next((taint for taint in found if taint and (until is None or taint.since < until)), None)
