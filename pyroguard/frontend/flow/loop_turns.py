"""This module finds the state that a loop of unknown length carries from turn to turn.

A symbolic turn runs with a placeholder in each location that it is expected to carry, and again while it shows that it
carries more.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import field
from typing import TYPE_CHECKING

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import FALSE, TRUE, ZERO
from pyroguard.calculus.commands import Call, Opaque, Require, Sample, Signal, sequence, walk
from pyroguard.calculus.records import mutable
from pyroguard.calculus.terms import Const, Ite, LeafRef, Select, Term, Var, expect, subterms
from pyroguard.findings import Place
from pyroguard.frontend.budget import OutOfFuel
from pyroguard.frontend.flow import control, loop_seeds, recurrences, widening
from pyroguard.frontend.flow.control import BROKE, EXITS, RESULT, Speculation
from pyroguard.frontend.flow.earlier_turns import EarlierTurns
from pyroguard.frontend.flow.loop_seeds import Seed
from pyroguard.frontend.flow.unwinding import Unwind
from pyroguard.frontend.flow.widening import Fixed, Growing, Varying, WidenedValue, Widener
from pyroguard.logic.ranges import bounds
from pyroguard.logic.shown import shown_parts
from pyroguard.values import data, keys, mod_sets, sequences
from pyroguard.values.heap import CONTENT, PASSED_ON, UNLOGGED, Location, owner_address, reset_of, stored
from pyroguard.values.merging import (
    keeps_outcomes,
    may_be_missing,
    merge,
    outcomes,
    same_parts,
    terms_in,
)
from pyroguard.values.model import MISSING, Cell, Data, Native, Rest, Seq, Value, new_address

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

MAX_WIDENINGS = 4


class FirstTurnDiffers(Unwind):
    """The loop's first turn must be peeled, because the library records something there that later turns reuse."""


class TestHasEffects(Unwind):
    """The test of a `while` draws or writes. That matters because the test runs once more than the body."""


def completes(location: Location, old: Value, new: Value) -> bool:
    """Tell whether a write under a site's or a parameter's name only adds a record on paths that had none."""
    return isinstance(location[1], Term) and sequences.presence(old) is not TRUE and keeps_outcomes(old, new)


def _may_hold_start(location: Location, value: Value) -> bool:
    """Tell whether a value that was read from a list or a name may include what that held when the turn began."""
    return location[1] == CONTENT or may_be_missing(value)


def _only_adds(old: Value, new: Value) -> bool:
    if not (isinstance(old, Seq) and isinstance(new, Seq)):
        return old is MISSING
    known = len(old.parts)
    return same_parts(old.parts, new.parts[:known]) and not any(isinstance(part, Rest) for part in new.parts[known:])


@mutable
class Turn:
    done: Speculation
    test: Term
    stop: Term
    read: set[Location]  # the locations that the turn read before it wrote them
    reads: list[tuple[Location, Value]]
    passed_on: set[Location]  # those that it only appended to, or only bound on some paths


@mutable
class LoopTurns:
    """A loop, with the locations that its turns have so far been found to carry."""

    ev: Machine
    body: Callable[[Term], object]
    count: Term | None
    test: Callable[[], Term] | None
    name: str
    place: Place | None
    may_peel: bool = False
    born: int = field(default_factory=new_address)
    carried: dict[Location, WidenedValue] = field(default_factory=dict)
    starts: dict[Location, Value] = field(default_factory=dict)
    index: Term = ZERO
    local: frozenset[Term] = frozenset()  # the index, and the placeholders that the latest turn ran on
    scratch: list[Location] = field(default_factory=list)  # the placeholders' storage, as the last turn left it
    earlier: EarlierTurns = field(default_factory=EarlierTurns)

    def run_turn(self, values: dict[Location, Value], variables: list[Term]) -> Turn:
        ev, conditions = self.ev, [TRUE, FALSE]
        reads: list[tuple[Location, Value]] = []

        for location in self.scratch:
            ev.heap.set(*location, MISSING)

        def action() -> Value:
            with ev.heap.one_write():
                for location, value in values.items():
                    ev.heap.set(*location, value)
            if self.test:
                mark = ev.heap.mark()
                conditions[0] = ev.path_condition.decide(self.test())
                acts = any(isinstance(c, (Sample, Require, Opaque, Call, Signal)) for c in walk(sequence(ev.commands)))
                if acts or mod_sets.from_writes(ev.heap.changes(mark).items(), self.born):
                    raise TestHasEffects
                ev.path_condition.assume(conditions[0])
            self.body(self.index)
            conditions[1] = algebra.or_(control.taken(ev, BROKE), control.taken(ev, RESULT))
            return data.NONE

        outer, ev.heap.reads, context = ev.heap.reads, reads, ev.context
        indices, placeholders = (*context.indices, self.index), (*context.placeholders, *variables)
        try:
            with ev.within(indices=indices, placeholders=placeholders, forks=context.forks + 1):
                done = control.speculate(ev, action, TRUE if self.count is None else algebra.lt(self.index, self.count))
        finally:
            ev.heap.reads = outer
        reads = list(dict.fromkeys(reads))
        if ev.heap.reads is not None:
            ev.heap.reads += [read for read in reads if owner_address(read[0]) < self.born]
        writes = done.writes
        self.scratch = [at for at in writes if isinstance(at[0], Cell) and self.born < owner_address(at) < done.born]
        for location in self.scratch:
            ev.heap.set(*location, writes[location][1])
        touched = [(location, value) for location, value in reads if location in writes]
        read = {location for location, value in touched if value is writes[location][0]}
        # A pair tracks its own state from step to step, unless the enclosing loop also writes that state.
        read |= {at for at, value in ev.left_by_engines.items() if at in writes and writes[at][1] is not value}
        if passed_on := {location for location, value in touched if value is PASSED_ON}:
            # Probes and summaries log no reads. To them, a local variable that is unbound may be anything.
            is_logged, local = (UNLOGGED, MISSING) not in reads, ev.frame.address if ev.frame.parent else None
            seen = {at for at, value in touched if value is not PASSED_ON and _may_hold_start(at, value)}
            seen |= {at for at in passed_on if not is_logged and at[0] != local}
            read |= {at for at in passed_on if at in seen or not _only_adds(*writes[at])}
        return Turn(done, conditions[0], conditions[1], read, reads, passed_on - read)

    def stable_turn(self) -> Turn:
        """Widen the loop-carried values until they cover both the start and the end of a turn."""
        for location, start, seed in loop_seeds.expected(self.ev, self.place.node) if self.place else ():
            if (widened := loop_seeds.planted(self._widener(location), seed, start)) is not None:
                self.carried[location], self.starts[location] = widened, start
        for attempt in range(2 * MAX_WIDENINGS):
            turn, before = self._turn_on_placeholders(), dict(self.carried)
            misfits = [] if attempt else [at for at in self.carried if not self._seed_fits(at, turn)]
            for location in misfits:
                self._take_back_seed(location, turn)
            has_grown = not turn.done.ended and self._widen(turn, give_up=attempt >= MAX_WIDENINGS)
            if not has_grown and not misfits and not self._meets_earlier_objects(turn):
                break
        else:
            reason = "the state that this loop carries doesn't settle"
            # Each turn may write to unknown objects under new terms, which only name the same ones again.
            if any(owner_address(at) and before.get(at) is not widened for at, widened in self.carried.items()):
                raise OutOfFuel(reason, self.place)
            self.ev.opaque(reason)
        for location in self.carried:
            self.ev.heap.get(*location)  # An enclosing loop must see this read, for which a seed may have stood in.
        if self.place is not None:
            seeds = {location: Seed(self.starts[location], widened) for location, widened in self.carried.items()}
            loop_seeds.remember(self.ev, self.place.node, seeds)
        if not turn.done.ended:
            self._carry_additions(turn)
        return turn

    def _meets_earlier_objects(self, turn: Turn) -> bool:
        gains: dict[Term, Value] = {}
        for location, widened in () if turn.done.ended else self.carried.items():
            # A negative address is that of an object's computed attributes, which each read of any attribute meets.
            for source in widening.sources(widened) if owner_address(location) >= 0 else ():
                end = self.end(location, turn)
                gains[source] = Seq(widening.appended(widened, end) or ()) if isinstance(widened, Growing) else end
        return bool(gains) and self.earlier.link(self.ev, turn.done, (at for at, _ in turn.reads), gains, self.local)

    def _turn_on_placeholders(self) -> Turn:
        values = {location: widening.placeholder(widened) for location, widened in self.carried.items()}
        self.local = frozenset((self.index, *(variables := self.variables())))
        turn = self.run_turn(values, variables)
        control.keep_new_objects(self.ev, turn.done)
        loop_seeds.forget_younger(self.ev, turn.done.born)
        turn.read |= {location for location, value in turn.reads if location in values and value is values[location]}
        return turn

    def _seed_fits(self, location: Location, turn: Turn) -> bool:
        if turn.done.ended or location not in turn.read:
            return False
        widened, start = self.carried[location], self.starts[location]
        return loop_seeds.fits(self._widener(location), widened, start, self.end(location, turn))

    def _take_back_seed(self, location: Location, turn: Turn) -> None:
        """Widen the location afresh, or leave it to the next turn if this one doesn't show what it would become."""
        seeded, start, end = self.carried[location], self.starts[location], self.end(location, turn)
        is_changed = location in turn.read and not widening.unchanged(widening.placeholder(seeded), end)
        if is_changed and isinstance(seeded, Varying) and isinstance(end, Data) and not turn.done.ended:
            widened = self._widener(location).widen(Fixed(start), end)
            if not isinstance(widened, Fixed):
                self.carried[location] = widened
                return
        del self.carried[location], self.starts[location], turn.done.writes[location]

    def _carry_additions(self, turn: Turn) -> None:
        """Put placeholders in the writes that passed a value on. Nothing saw it, so the turn needn't run again."""
        for location, (old, new) in self.changes(turn).items():
            if location in turn.passed_on and location not in self.carried and not widening.unchanged(old, new):
                widened = self._widener(location).widen(Fixed(old), new)
                held = widening.placeholder(widened)
                if isinstance(widened, Growing) and isinstance(held, Seq) and isinstance(new, Seq):
                    new = Seq((*held.parts, *new.parts[len(widened.start.parts) :]), new.kind)
                else:
                    new = merge(sequences.presence(new), sequences.bound(new), held)
                turn.done.writes[location] = old, new
                self.carried[location], self.starts[location] = widened, old

    def _widener(self, location: Location) -> Widener:
        name = location[1] if isinstance(location[1], str) and location[1] != CONTENT else "state"
        return Widener(self.ev, name, self.born, self.local, location[1] == CONTENT)

    def variables(self) -> list[Term]:
        return [variable for widened in self.carried.values() for variable in widening.variables(widened)]

    def changes(self, turn: Turn) -> dict[Location, tuple[Value, Value]]:
        exits = {(self.ev.frame.address, name) for name in EXITS}
        return {
            location: (stored(location, old), stored(location, new))
            for location, (old, new) in turn.done.writes.items()
            if owner_address(location) < self.born and location not in exits
        }

    def _widen(self, turn: Turn, *, give_up: bool) -> bool:
        has_grown = False
        for location, (old, new) in self.changes(turn).items():
            widened = self.carried.get(location)
            if widened is None:
                if location not in turn.read or self._is_of_one_turn(location):
                    continue
                if recurrences.changes_only_on_exit(location, old, new, turn.stop):
                    continue
                if self._is_initialised_once(location, old, turn):
                    continue
                widened = Fixed(old)
            if widening.bind(self.ev, widened, new) is None:
                widener = self._widener(location)
                self.carried[location] = widener.anything(old, new) if give_up else widener.widen(widened, new)
                self.starts[location] = old
                has_grown = True
        return has_grown

    def _is_of_one_turn(self, location: Location) -> bool:
        """Tell whether the location belongs to an object that this turn made, though its address doesn't show that."""
        owner = location[0].original if isinstance(location[0], Cell) else location[0]
        if not isinstance(owner, Term):
            return -owner > self.born  # The table of an object's computed attributes has its address, negated.
        if isinstance(owner, Var) and owner.variable.number > expect(Var, self.index).variable.number:
            # A placeholder that isn't this loop's was one of an inner loop, which has new ones in each turn.
            return owner not in self.local and owner not in (*self.ev.indices, *self.ev.context.placeholders)
        return any(isinstance(t, LeafRef) and self.index in t.args for t in subterms(owner))

    def _is_reset(self, location: Location, turn: Turn) -> bool:
        """Tell whether each turn removes all the records of the location's owner before it reads any."""
        reset = reset_of(location[0])
        if reset not in turn.done.writes or not isinstance(end := self.end(reset, turn), Data):
            return False
        seen = (value for at, value in turn.reads if at == reset)
        if not all(isinstance(value, Data) and bounds(value.term).low > self.born for value in seen):
            return False
        return self._resets_alike(end.term)

    def _resets_alike(self, address: Term) -> bool:
        """A turn may leave the removal out only if all do, as where an inner loop has no turns."""
        if not isinstance(address, Ite) or bounds(address).low > self.born:
            return isinstance(address, (Const, Ite))
        return self.local.isdisjoint(address.args[0].variables) and all(map(self._resets_alike, address.args[1:]))

    def _is_initialised_once(self, location: Location, old: Value, turn: Turn) -> bool:
        """Tell whether the location is the library's record of a first use, which later turns don't depend on."""
        name = location[1]
        if old is not MISSING and not completes(location, old, self.end(location, turn)):
            return False
        if isinstance(name, str) and not name.startswith("<"):
            return False
        if (
            isinstance(name, Term)
            and self._visibly_varies(self.end(location, turn))
            and not (self._is_new(name, turn) or self._is_reset(location, turn))
        ):
            if self.may_peel:
                raise FirstTurnDiffers
            return False
        sites = (command for command in walk(turn.done.command) if isinstance(command, Sample))
        if self.may_peel and any(self.index not in site.address.variables for site in sites):
            raise FirstTurnDiffers
        return True

    def _is_new(self, name: Term, turn: Turn) -> bool:
        """Tell whether each turn has its own name. It shows the index or a counter, or is read from data."""
        if any(isinstance(part, Select) and not self.local.isdisjoint(part.variables) for part in subterms(name)):
            return True
        counters = [self.index]
        for location, widened in self.carried.items():
            end = self.end(location, turn)
            if isinstance(widened, Varying) and isinstance(end, Data) and widened.value.kind == end.kind == "int":
                step = algebra.integer_of(algebra.sub(end.term, widened.value.term))
                counters += [widened.value.term] if step else []
        return any(keys.shows(data.string(name), counter, self.local) for counter in counters)

    def _visibly_varies(self, record: Value) -> bool:
        """Tell whether the record depends on which turn makes it, as a parameter's size may."""
        own = {self.index, *self.variables()}
        natives = (one for one in outcomes(record) if isinstance(one, Native))
        return any(part in own for one in natives for term in terms_in(one) for part in shown_parts(term))

    def end(self, location: Location, turn: Turn) -> Value:
        return stored(location, turn.done.writes[location][1])
