"""A loop of unknown length may fill a container with new objects, one from each turn.

The container holds unknown values in their place, and this module keeps the objects of one symbolic turn as a
template. An operation on such a value runs on a copy of the template, at that value's turn. The result counts only if
the operation doesn't let the copy escape, and changes no more than attributes that hold data, which are unknown from
then on. Any other change discards the template, which leaves the values unknown.

A loop takes over the templates of the loops inside it, so an object has one turn for each loop that it is made in.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import field
from functools import partial
from typing import TYPE_CHECKING

from pyroguard.calculus import algebra
from pyroguard.calculus.binders import substitution
from pyroguard.calculus.records import mutable
from pyroguard.calculus.terms import Ite, Leaf, LeafRef, Term, expect, subterms
from pyroguard.frontend.effects import stand_ins
from pyroguard.frontend.flow import control
from pyroguard.frontend.flow.object_copies import Copy, Fields, as_views, fields_of, is_newer, reached
from pyroguard.frontend.syntax.scopes import addresses_of
from pyroguard.values import data, mod_sets, sequences
from pyroguard.values.heap import Location, owner_address
from pyroguard.values.merging import merge, objects_in, outcomes, same, transform, transform_parts, tuple_of, values_in
from pyroguard.values.model import (
    MISSING,
    Bound,
    Choice,
    Class,
    Data,
    Instance,
    Parts,
    Repeated,
    Seq,
    Value,
    new_address,
)

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

_IS_INTACT, _VERSION = "<is intact>", "<version>"
Indices = tuple[Term, ...]
Substitution = Callable[[Term], Term]


class _Elements(dict[Leaf, tuple["LoopObjects", Value]]):
    """This state maps the leaf of each unknown value to its loop, and to the object that it stands for."""


@mutable
class LoopObjects:
    """The objects that one loop makes and stores."""

    born: int  # Their addresses are higher.
    index: Term
    scope: tuple[Term, ...]  # the indices of the enclosing loops
    address: int = field(default_factory=new_address)  # holds the template, field by field
    counts: dict[Term, Term] = field(default_factory=dict)  # by the index of this loop, or of one inside it
    leaves: dict[Value, tuple[Leaf, bool]] = field(default_factory=dict)  # with whether the object draws no sites
    has_layers: bool = False
    template: Fields = field(default_factory=dict)
    owners: dict[int, Indices] = field(default_factory=dict)  # each object's address, with the loops that it is made in
    cached: dict[Location, list[Value]] = field(default_factory=dict)  # the fields in which operations have kept data
    # The last turn's objects may be reachable in other ways too, so a change to them must be noticed.
    left: Fields = field(default_factory=dict)
    in_use: list[Copy] = field(default_factory=list)  # the copies on which operations are running, outermost first
    is_changing: bool = False  # The heap then holds the template in place of the last turn's objects.

    def detach(self, ev: Machine, added: Parts, solved: Substitution) -> Parts:
        """Replace the turn's objects by the unknown values that the other turns and later code see."""
        choices = (held for held in values_in(Seq(added)) if isinstance(held, Choice) and ev.may_sample(held))
        alternatives = {one for choice in choices for one in outcomes(choice)}

        def detached(value: Value) -> Value:
            if not is_newer(value, self.born) or getattr(value, "address", 0) < 0:
                return value
            element, found = self._element(ev, value, (self.index,)), reached(ev, (value,), self.born)
            # A library's layers that draw no sites aren't worth following, unless others in their place do. The
            # program's own are, since each call of an unknown in their place probes them several times.
            is_own = isinstance(value, Instance) and value.cls.place is not None
            if found is not None and (is_own or value in alternatives or not (element.no_sites and _has_layers(found))):
                self._own(found)
                for part in found:
                    ev.state(stand_ins.Wholes).setdefault(part, []).append(value)
            return element

        return transform_parts(added, solved, detached)

    def _own(self, objects: list[Value]) -> None:
        self.has_layers |= _has_layers(objects)
        for address in (address for held in objects for address in addresses_of(held) if address > self.born):
            self.owners.setdefault(address, (self.index,))

    def take_over_inner_loops(self, ev: Machine, added: Iterable[Value]) -> None:
        """Make the templates of the loops whose objects the turn stores a part of this one."""
        for inner in self._inner_loops(ev, (*added, *fields_of(ev, self.owners).values())):
            fields = inner.intact_fields(ev)
            found = None if fields is None else reached(ev, fields.values(), self.born)
            has_two_names = not self.owners.keys().isdisjoint(inner.owners) or any(map(inner.keeps, self.leaves))
            if fields is None or found is None or inner.cached or has_two_names:
                continue
            self.owners |= {address: (self.index, *indices) for address, indices in inner.owners.items()}
            self._own(found)
            self.has_layers |= inner.has_layers
            self.template |= fields
            self.counts |= inner.counts
            for value, (leaf, no_sites) in inner.leaves.items():
                if inner.keeps(value):
                    self._add_leaf(ev, value, leaf, no_sites)

    def _inner_loops(self, ev: Machine, values: Iterable[Value]) -> list[LoopObjects]:
        """List the loops, directly inside this one, that have made objects for which these values stand."""
        known = ev.state(_Elements)
        unknowns = (held.term for held in values_in(tuple_of(*values)) if isinstance(held, Data) and held.cells)
        loops = (known[arm.leaf][0] for term in (unknowns if known else ()) for arm in _elements_in(ev, term))
        return list({id(one): one for one in loops if one.scope == (*self.scope, self.index)}.values())

    def _element(self, ev: Machine, value: Value, turns: Iterable[Term]) -> Data:
        if value not in self.leaves:
            made = ev.leaf_in((), "element", "any", "it was made in a loop of unknown length")
            leaf = expect(LeafRef, mod_sets.stands_for(ev, data.unknown(made, no_sites=False), value).term).leaf
            self._add_leaf(ev, value, leaf, not ev.may_sample(value))
        leaf, no_sites = self.leaves[value]
        return data.unknown(algebra.leaf(leaf, (*self.scope, *turns)), no_sites=no_sites)

    def _add_leaf(self, ev: Machine, value: Value, leaf: Leaf, no_sites: bool) -> None:
        ev.heap.stand_ins[leaf] = partial(self._on_write, ev, ev.heap.stand_ins[leaf])
        ev.state(_Elements)[leaf] = self, value
        self.leaves[value] = leaf, no_sites

    def _on_write(self, ev: Machine, havoc_original: Callable[[], None]) -> None:
        self.discard(ev)
        havoc_original()

    def record(self, ev: Machine, solved: Substitution) -> bool:
        """Take the template from the heap, which must be as the turn left it. Returns whether that can be done."""
        fields = fields_of(ev, (at for at, indices in self.owners.items() if len(indices) == 1)) | self.template
        self.template = {at: transform(as_views(ev, value, self.born), solved) for at, value in fields.items()}
        self.counts = {index: solved(count) for index, count in self.counts.items()}
        # An object that holds one of an inner loop directly holds that of its last turn, which has two names then.
        return len(self.counts) == 0 or all(
            _starts_with(self.owners[owner_address(at)], self.owners.get(address, ()))
            for at, value in fields.items()
            for held in objects_in(value)
            for address in addresses_of(held)
        )

    def finish(self, ev: Machine, count: Term) -> None:
        """Make the template usable, once the loop has ended."""
        self.counts[self.index], self.left = count, fields_of(ev, self.owners)
        for location, value in self.template.items():
            ev.heap.set(self.address, location, value)
        ev.heap.set(self.address, _IS_INTACT, data.TRUE)
        ev.heap.set(self.address, _VERSION, data.literal(0))

    def is_reached_from(self, ev: Machine, values: Iterable[Value]) -> bool:
        values = tuple(values)
        found = reached(ev, values, self.born)
        if found is None or any(map(self.keeps, found)):
            return True
        fields = fields_of(ev, (address for held in found for address in addresses_of(held) if address > self.born))
        unknowns = (held for held in values_in(tuple_of(*values, *fields.values())) if isinstance(held, Data))
        return any(ev.state(_Elements)[arm.leaf][0] is self for one in unknowns for arm in _elements_in(ev, one.term))

    def indices_of(self, original: Value) -> Indices:
        return self.owners[getattr(original, "address", 0)]

    def keeps(self, original: Value) -> bool:
        return getattr(original, "address", 0) in self.owners

    def discard(self, ev: Machine) -> None:
        if ev.heap.peek((self.address, _IS_INTACT)) not in (MISSING, data.FALSE):
            ev.heap.set(self.address, _IS_INTACT, data.FALSE)

    def fields_for(self, ev: Machine, element: Term) -> Fields | None:
        """Return the template, if it still describes this element."""
        is_in_scope = _starts_with(element.args, self.scope) and _starts_with(ev.indices, self.scope)
        return self.intact_fields(ev) if is_in_scope else None

    def intact_fields(self, ev: Machine) -> Fields | None:
        if ev.heap.get(self.address, _IS_INTACT) is not data.TRUE:
            return None
        now = fields_of(ev, self.owners)
        if now.keys() != self.left.keys() or any(value is not self.left[at] for at, value in now.items()):
            return None
        ev.heap.get(self.address, _VERSION)
        return {location: ev.heap.get(self.address, location) for location in self.template}

    def _cached_values(self, ev: Machine) -> Fields:
        """Return unknown values for the fields in which an operation may have kept something, on any one object."""
        reason, found = "it is kept in one of the objects that a loop of unknown length has made", {}
        for location, held in self.cached.items():
            if ev.heap.get(self.address, ("cached", location)) is not data.FALSE:
                everything = tuple_of(*held)
                made = ev.unknown(reason, no_sites=not ev.may_sample(everything), name=str(location[1]))
                is_set = ev.leaf("is bound", "bool", reason=reason)
                found[location] = merge(is_set, mod_sets.stands_for(ev, made, everything), MISSING)
        return found

    def _note_cached(self, ev: Machine, location: Location, old: Value, new: Value) -> None:
        if location not in self.cached:
            self.cached[location] = []
            with ev.heap.permanently():
                ev.heap.set(self.address, ("cached", location), data.FALSE)
            # No earlier use has read the new flag, so this makes an enclosing loop run its turn again.
            ev.heap.set(self.address, _VERSION, data.literal(len(self.cached)))
        self.cached[location] += (one for one in (*outcomes(old), *outcomes(new)) if one is not MISSING)
        ev.heap.set(self.address, ("cached", location), data.TRUE)

    def use(self, ev: Machine, element: Term, original: Value, operation: Callable[[Value], Value]) -> Value | None:
        if (fields := self.fields_for(ev, element)) is None:
            return None
        start, indices = new_address(), self.indices_of(original)
        turns = dict(zip(indices, element.args[len(self.scope) :], strict=True))
        copy = Copy(turns, _at_turns(turns))
        # An operation that is running on an object of the same outer turn must share that turn's objects.
        around = next((one for one in reversed(self.in_use) if one.turns.items() <= turns.items()), None)
        owners = (address for address, own in self.owners.items() if _starts_with(indices, own))
        copies = copy.fill(ev, owners, fields | self._cached_values(ev), around)
        self.in_use.append(copy)
        try:
            with ev.heap.reading() as reads:
                done = control.speculate(ev, lambda: operation(copy.of(original)))
        finally:
            self.in_use.pop()
        outside = (value for at, value in reads if at[0] not in self.owners and at[0] != self.address)
        meets_originals = any(map(self.keeps, outside))
        written = {at: pair for at, pair in done.writes.items() if at[0] in copies}
        if meets_originals or not all(_keeps_data(at, *pair) for at, pair in written.items()):
            return None
        originals = {held: old for held, old in copy.originals.items() if getattr(held, "address", 0) in copies}
        if any(isinstance(held, Bound) and held.receiver in originals for held in values_in(done.value)):
            return None

        def as_element(held: Value) -> Value:
            if held not in originals:
                return held
            return self._element(ev, originals[held], (turns[index] for index in self.indices_of(originals[held])))

        if originals.keys() & objects_in(done.value):
            done.value = transform(done.value, lambda term: term, as_element)
        control.keep_new_objects(ev, done)
        kept = reached(ev, (done.value, *(new for _, new in done.changes().values())), start)
        if kept is None or any(address in copies for held in kept for address in addresses_of(held)):
            return None
        for location, pair in written.items():
            self._note_cached(ev, (copies[owner_address(location)], location[1]), *pair)
        return control.commit(ev, done)

    def listed_by(self, element: Term, original: Value, runs: Sequence[Repeated]) -> Substitution | None:
        """Return the renaming of the runs' indices to the loops' own, if the runs list the object of each turn.

        A change that is under way covers the outermost loops.
        """
        indices, turns = self.indices_of(original), element.args[len(self.scope) :]
        covered = len(indices) - len(runs)
        if covered < 0 or self.is_changing != (covered > 0):
            return None
        own = dict(zip((run.index for run in runs), indices[covered:], strict=True))
        rename = substitution(own)
        is_whole = all(rename(run.count) is self.counts[own[run.index]] for run in runs)
        return rename if is_whole and turns == (*indices[:covered], *own) else None

    def change(self, ev: Machine, fields: Fields, action: Callable[[], object]) -> bool:
        """Apply an action to the template. Returns False if it does more than to set these objects' fields."""
        changed: Fields = {}

        def run() -> None:
            for location in self.left.keys() | fields.keys():
                ev.heap.put(location, fields.get(location, MISSING))
            action()
            changed.update(fields_of(ev, self.owners))

        self.is_changing = True
        try:
            done = control.speculate(ev, control.doing(run))
        finally:
            self.is_changing = False
        if done.ended or any(control.drawing_commands(done.command)):
            return False
        if any(at[0] not in self.owners for at in done.writes):
            return False
        if changed.keys() != fields.keys() and len(ev.indices) > len(self.scope):
            return False  # An enclosing loop wouldn't carry a field that its first turn lacks.
        self.template |= changed
        for location in self.template:
            if not same(new := changed.get(location, MISSING), fields.get(location, MISSING)):
                ev.heap.set(self.address, location, new)
        return True


def _starts_with(terms: Indices, first: Indices) -> bool:
    return terms[: len(first)] == first


def _at_turns(turns: dict[Term, Term]) -> Substitution:
    move = substitution(turns)
    keys = substitution({own: key for turn in turns.values() for own, key in sequences.key_found_at(turn).items()})
    return lambda term: keys(move(term))


def _keeps_data(location: Location, old: Value, new: Value) -> bool:
    """Tell whether a write only puts a number, a tensor or the like in an attribute, as a layer's cache does."""
    is_data = all(one is MISSING or isinstance(one, Data) for value in (old, new) for one in outcomes(value))
    return is_data and isinstance(location[1], str)


def _has_layers(objects: list[Value]) -> bool:
    """Tell whether some object is a callable of a library's class."""
    classes = (cls for held in objects if isinstance(held, Instance) for cls in (held.cls, *held.cls.ancestors))
    return any(isinstance(cls, Class) and cls.place is None and "__call__" in cls.members for cls in classes)


def original(ev: Machine, value: Value) -> Value:
    """Return the object that an unknown value was made from, to name it by. Any other value is returned as it is."""
    term = value.term if isinstance(value, Data) else None
    known = ev.state(_Elements).get(term.leaf) if isinstance(term, LeafRef) else None
    return value if known is None else known[1]


def use(ev: Machine, element: Data, operation: Callable[[Value], Value]) -> Value | None:
    """Run an operation on the object that an unknown value stands for. Returns None if that can't be done."""
    term = element.term
    if isinstance(term, Ite) and _is_element(ev, term):
        return _use_either(ev, element, term, operation)
    if not (isinstance(term, LeafRef) and term.args) or (known := ev.state(_Elements).get(term.leaf)) is None:
        return None
    loop, original = known
    result = loop.use(ev, term, original, operation) if loop.keeps(original) else None
    if result is None and loop.keeps(original):
        loop.discard(ev)
    return result


def _elements_in(ev: Machine, term: Term) -> list[LeafRef]:
    if isinstance(term, Ite):
        return [element for arm in term.args[1:] for element in _elements_in(ev, arm)]
    return [term] if isinstance(term, LeafRef) and term.leaf in ev.state(_Elements) else []


def _is_element(ev: Machine, term: Term) -> bool:
    if isinstance(term, Ite):
        return all(_is_element(ev, arm) for arm in term.args[1:])
    return isinstance(term, LeafRef) and term.leaf in ev.state(_Elements)


def _use_either(ev: Machine, element: Data, term: Ite, operation: Callable[[Value], Value]) -> Value | None:
    """Each turn may choose its object's class, as it does from a registry."""
    failed: list[Term] = []

    def on(arm: Term) -> Value:
        result = use(ev, data.unknown(arm, no_sites=element.no_sites), operation)
        failed.extend([arm] if result is None else ())
        return result or data.NONE

    test, then, otherwise = term.args
    done = control.speculate(ev, lambda: ev.branch(test, partial(on, then), partial(on, otherwise)))
    for arm in subterms(*failed):
        if isinstance(arm, LeafRef) and (known := ev.state(_Elements).get(arm.leaf)):
            known[0].discard(ev)
    return None if failed else control.commit(ev, done)


def change_each(
    ev: Machine, element: Data, runs: Sequence[Repeated], guard: Term, action: Callable[[Value, Substitution], object]
) -> None:
    """Apply an action to the layer that `element` stands for in each turn of `runs`, or else discard its template."""
    elements, term = ev.state(_Elements), element.term
    if runs and isinstance(term, Ite) and _is_element(ev, term):
        test, *arms = term.args
        for arm, holds in zip(arms, (test, algebra.not_(test)), strict=True):
            change_each(ev, data.unknown(arm, no_sites=element.no_sites), runs, algebra.and_(guard, holds), action)
        return
    loop, original = elements.get(term.leaf, (None, MISSING)) if isinstance(term, LeafRef) else (None, MISSING)
    if loop is not None and loop.keeps(original):
        fields = {} if loop.is_changing else loop.fields_for(ev, term)
        if fields is None or not runs or (rename := loop.listed_by(term, original, runs)) is None:
            loop.discard(ev)
            return

        def apply() -> None:
            ev.branch(rename(guard), control.doing(lambda: action(original, rename)), control.nothing)

        if loop.is_changing:
            apply()
            return
        if loop.change(ev, fields, apply):
            return
    elif element.no_sites or not any(getattr(one, "leaf", one) in ev.heap.stand_ins for one in subterms(term)):
        return
    for loop, _ in elements.values():  # There is no telling which layers are affected.
        if loop.has_layers:
            loop.discard(ev)
