"""A loop's turn may reach what earlier turns made, through the placeholder of a container or of a variable.

Such a placeholder becomes a stand-in for the objects of one turn, and the turn runs again to show what it does to them.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import field
from typing import TYPE_CHECKING

from pyroguard.calculus.binders import substitution
from pyroguard.calculus.records import mutable
from pyroguard.calculus.terms import Term, Var
from pyroguard.frontend.effects import stand_ins
from pyroguard.frontend.flow.control import Speculation
from pyroguard.frontend.flow.widening import Growing
from pyroguard.values import data, mod_sets, sequences, taint
from pyroguard.values.heap import Location, owner_address
from pyroguard.values.holders import lineage
from pyroguard.values.merging import entry, transform, tuple_of, values_in
from pyroguard.values.model import Cell, Container, Data, Native, Parts, Rest, Value, new_address

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

_CHANGED = "a later turn of the loop changes it"


@mutable
class EarlierTurns:
    born: int = field(default_factory=new_address)  # The loop's objects have higher addresses.
    objects: dict[Term, list[Value]] = field(default_factory=dict)  # what each placeholder stands for
    written: set[Term] = field(default_factory=set)  # the placeholders through which a turn writes
    havocked: set[Location] = field(default_factory=set)  # the fields of earlier objects that a turn changes

    def link(
        self, ev: Machine, done: Speculation, reads: Iterable[Location], gains: dict[Term, Value], local: Iterable[Term]
    ) -> bool:
        """Let each placeholder stand for what the turn has added to it. Returns whether the turn must run again."""
        self.written |= _unknown_owners(done.writes) & gains.keys()
        if self._havoc_changes(ev, done):
            return True
        known = {*self.objects}
        for source, gained in gains.items():
            found = stand_ins.code_in(ev, gained) + (self._shared(ev, gained) if source in self.written else [])
            if found:
                held = self.objects[source] = list(dict.fromkeys((*self.objects.get(source, ()), *found)))
                mod_sets.stands_for(ev, data.unknown(source, no_sites=True), tuple_of(*held))
        fresh = self.objects.keys() - known
        is_used = bool(fresh) and not fresh.isdisjoint(_unknown_owners((*reads, *done.writes)))
        if is_used:
            _forget_turn(ev, done, local)
        return is_used

    def _shared(self, ev: Machine, gained: Value) -> list[Value]:
        """List the containers and tensors that have other names too, and taint the library's objects."""
        held = list(values_in(gained))
        for native in (one for one in held if isinstance(one, Native)):
            taint.add(ev, native, _CHANGED, taint.ADVICE)
        tensors = (one for one in held if isinstance(one, Data) and any(0 < at.address < self.born for at in one.cells))
        return [*tensors, *(one for one in held if isinstance(one, Container) and one.address < self.born)]

    def _havoc_changes(self, ev: Machine, done: Speculation) -> bool:
        if not self.objects:
            return False
        writes = (
            (at, pair)
            for at, pair in done.writes.items()
            if isinstance(at[0], int) and at[0] > self.born and at not in self.havocked
        )
        changed = mod_sets.from_writes(writes, done.born)
        self.havocked |= changed.keys()
        mod_sets.havoc(ev, changed, _CHANGED)
        return bool(changed)

    def as_left(self, ev: Machine, container: Growing, added: Parts, scope: tuple[Term, ...]) -> Parts:
        """Return what a turn adds to a container, as the later turns leave it."""
        is_reached = container.earlier in self.objects and bool(self.havocked or self.written & self.objects.keys())
        if not (is_reached or container.earlier in self.written):
            return added
        changed = [held for objects in self.objects.values() for held in objects if is_reached]

        def unknown(element: Value) -> Value:
            if not any(isinstance(held, Data) and held.cells for held in values_in(element)):
                return element
            originals = tuple_of(element, *changed)
            term = ev.leaf_in(scope, "element", "any", _CHANGED)
            return mod_sets.stands_for(ev, data.unknown(term, no_sites=not ev.may_sample(originals)), originals)

        def of_entry(pair: Value) -> Value:
            key, value = entry(pair)
            return tuple_of(key, unknown(value))

        change = of_entry if container.start.kind == "dict" else unknown
        return sequences.project(added, change, lambda source: (Rest(source),))


def _unknown_owners(locations: Iterable[Location]) -> set[Term]:
    """Return the unknown objects that the locations are parts of."""
    owners = {at[0].original if isinstance(at[0], Cell) else at[0] for at in locations if not owner_address(at)}
    return {[*lineage(owner)][-1] for owner in owners if isinstance(owner, Term)}


def _forget_turn(ev: Machine, done: Speculation, local: Iterable[Term]) -> None:
    """Make the turn's new objects stand for those of any turn, so that no test on this turn's index decides them."""
    reason, numbers = "it differs between the turns of a loop", (one for one in local if isinstance(one, Var))
    move = substitution(
        {
            one: mod_sets.mark_lost(ev.leaf(one.variable.name, one.sort, reason=reason))
            for one in sorted(numbers, key=lambda one: one.variable.number)
            if one.sort != "any"
        }
    )
    for location, (_, new) in done.writes.items():
        if owner_address(location) > done.born:
            ev.heap.put(location, transform(new, move))
