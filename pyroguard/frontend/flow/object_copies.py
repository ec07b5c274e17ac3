"""This module finds the objects that one turn of a loop has made, and copies them to another turn."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import field
from typing import TYPE_CHECKING

from pyroguard.calculus.records import mutable
from pyroguard.calculus.terms import Term
from pyroguard.frontend.syntax.scopes import Definition, Frame, addresses_of
from pyroguard.values import sequences
from pyroguard.values.heap import Location, owner_address
from pyroguard.values.merging import transform, values_in
from pyroguard.values.model import (
    MISSING,
    Choice,
    Closure,
    Container,
    Data,
    Instance,
    Native,
    Rest,
    Seq,
    Value,
    new_address,
)

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

MAX_FIELDS = 400
Fields = dict[Location, Value]


@mutable
class Copy:
    """A copy of a template, at one turn of each loop that its objects are made in."""

    turns: dict[Term, Term]  # by each loop's index
    at_turn: Callable[[Term], Term]
    addresses: dict[int, int] = field(default_factory=dict)
    objects: dict[int, Value] = field(default_factory=dict)  # by their new addresses
    originals: dict[Value, Value] = field(default_factory=dict)

    def fill(self, ev: Machine, owners: Iterable[int], fields: Fields, around: Copy | None) -> dict[int, int]:
        """Copy the objects that the copy `around` lacks. Returns the original of each new address."""
        if around is not None:
            self.addresses, self.objects, self.originals = dict(around.addresses), around.objects, around.originals
        own = {owner: new_address() for owner in sorted(owners) if owner not in self.addresses}
        self.addresses |= own
        for location, value in fields.items():
            if (owner := owner_address(location)) in own:
                ev.heap.put((own[owner], location[1]), self.of(value))
        return {new: old for old, new in own.items()}

    def of(self, value: Value) -> Value:
        return transform(value, self.at_turn, self._object)

    def _object(self, held: Value) -> Value:
        if not isinstance(held, (Instance, Container, Closure)) or held.address not in self.addresses:
            return held
        address = self.addresses[held.address]
        if address not in self.objects:
            made = self.objects[address] = dataclasses.replace(held, address=address)
            self.originals[made] = held
            if isinstance(held, Closure) and isinstance(own := held.definition, Definition):
                defaults = {name: self.of(value) for name, value in own.defaults.items()}
                # A function may be reachable from its own frame, so it exists before its definition does.
                object.__setattr__(made, "definition", Definition(own.node, self._frame(own.frame), defaults))
        return self.objects[address]

    def _frame(self, frame: Frame) -> Frame:
        if frame.address not in self.addresses:
            return frame
        parent, receiver = frame.parent and self._frame(frame.parent), frame.receiver and self.of(frame.receiver)
        return dataclasses.replace(frame, address=self.addresses[frame.address], parent=parent, receiver=receiver)


def is_newer(value: Value, born: int) -> bool:
    return isinstance(address := getattr(value, "address", None), int) and abs(address) > born


def fields_of(ev: Machine, owners: Iterable[int]) -> Fields:
    held = (((owner, name), ev.heap.get(owner, name)) for owner in sorted(owners) for name in ev.heap.keys(owner))
    return {location: value for location, value in held if value is not MISSING}


def reached(ev: Machine, values: Iterable[Value], born: int) -> list[Value] | None:
    """List the objects newer than `born` that the values reach, or return None if they can't all be copied."""
    found: dict[Value, None] = {}
    pending, budget = list(values), MAX_FIELDS
    while pending:
        for held in values_in(pending.pop()):
            if held in found or not is_newer(held, born):
                continue
            found[held] = None
            fields = fields_of(ev, (address for address in addresses_of(held) if address > born))
            budget -= len(fields)
            if budget < 0 or not _can_be_copied(held, fields):
                return None
            pending += fields.values()
            if isinstance(held, Closure) and isinstance(held.definition, Definition):
                pending += held.definition.defaults.values()
    return [held for held in found if not isinstance(held, Native)]


def _can_be_copied(held: Value, fields: Fields) -> bool:
    if any(isinstance(part, Term) for _, name in fields for part in (name if isinstance(name, tuple) else (name,))):
        return False
    if isinstance(held, Container):  # One without content of its own belongs to another object.
        return held.kind != "iterator" and bool(fields) and not isinstance(held.factory, Closure)
    return not fields if isinstance(held, Native) else isinstance(held, (Instance, Closure))


def as_views(ev: Machine, value: Value, born: int) -> Value:
    """Mark the turn's new tensors as views, because one cell stands for the tensors of all turns."""
    if isinstance(value, Data) and any(cell.address > born for cell in value.cells):
        return dataclasses.replace(ev.heap.current(value), view=True)
    if isinstance(value, Choice):
        return Choice(value.test, as_views(ev, value.then, born), as_views(ev, value.otherwise, born))
    if isinstance(value, Seq):
        parts = sequences.project(value.parts, lambda one: as_views(ev, one, born), lambda rest: (Rest(rest),))
        return dataclasses.replace(value, parts=parts)
    return value
