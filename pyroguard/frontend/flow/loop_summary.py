"""A loop summary describes a loop of unknown length by one symbolic turn.

Solving the turn's recurrences gives each placeholder as a term in the index. That gives the loop's command, and the
state that it leaves.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import FALSE, ONE, TRUE, ZERO
from pyroguard.calculus.binders import first, map_terms, substitute, substitution
from pyroguard.calculus.commands import RET, Command, Loop
from pyroguard.calculus.records import mutable
from pyroguard.calculus.terms import Select, Term, Var, expect, subterms
from pyroguard.frontend.flow import control, memos, recurrences, widening
from pyroguard.frontend.flow.control import BROKE, EXITS, LEFT, RESULT
from pyroguard.frontend.flow.loop_objects import LoopObjects
from pyroguard.frontend.flow.loop_turns import LoopTurns, Turn
from pyroguard.frontend.flow.widening import Growing, Varying
from pyroguard.frontend.syntax.scopes import addresses_of
from pyroguard.logic import closed_forms
from pyroguard.values import data, mod_sets, sequences
from pyroguard.values.heap import CONTENT, Location, owner_address
from pyroguard.values.merging import (
    merge,
    objects_in,
    substitute_parts,
    transform,
    tuple_of,
)
from pyroguard.values.model import MISSING, Cell, Data, Repeated, Rest, Seq, Value

MAX_RECURRENCE = 400  # terms
TERMS_PER_STEP = 8


@mutable
class LoopSummary(LoopTurns):
    def run(self) -> None:
        ev = self.ev
        self.index = ev.variable(self.name)
        ev.path_condition.naturals.add(self.index)
        self.local = frozenset((self.index,))
        turn = self.stable_turn()
        replace = substitution(self._solve(turn))
        command = map_terms(control.closed(ev, turn.done), replace) if self.carried else control.closed(ev, turn.done)
        test, stop = replace(turn.test), replace(turn.stop)
        control.keep_new_objects(ev, turn.done)
        objects = LoopObjects(self.born, self.index, ev.indices)
        grown = {location: self._added(location, turn, replace, objects) for location in self.carried}
        objects.take_over_inner_loops(ev, (Seq(added.parts) for added in grown.values() if added))
        has_template = bool(objects.owners) and not self._may_change_earlier_objects(turn, grown, objects)
        has_template = has_template and objects.record(ev, replace)
        if self._reads_its_own_additions(command, test, stop):
            command, test, stop = self._with_additions(grown, replace)
        memos.rule_out_younger(ev, self.born)
        if command is not RET:
            ev.emit(recurrences.rotated(Loop(self.index, command, self.count, test, stop, self.place)))
        if not turn.done.ended:
            with ev.heap.one_write():
                self._leave(turn, replace, grown, turns := self._turns(test, stop))
            if has_template:
                objects.finish(ev, turns)

    def _solve(self, turn: Turn) -> dict[Term, Term]:
        ev = self.ev
        starts: dict[Term, Term] = {}
        steps: dict[Term, Term] = {}
        going_on = recurrences.assuming_not(turn.stop)

        def give_up(variable: Term) -> Term:
            name = expect(Var, variable).variable.name
            reason = f"`{name}` changes as the loop runs"
            lost = mod_sets.mark_lost(ev.leaf_in((*ev.indices, self.index), name, variable.sort, reason))
            if variable.sort == "any":
                held = ev.heap.holders.held_by(data.unknown(variable, no_sites=False))
                ev.heap.holders.keep(data.unknown(lost, no_sites=False), *held)
            if variable in self.earlier.objects:
                mod_sets.stands_for(ev, data.unknown(lost, no_sites=False), tuple_of(*held))
            return lost

        unsolved, placeholders = {}, frozenset(self.variables())
        for location, widened in self.carried.items():
            start = widening.bind(ev, widened, self.starts[location])
            with ev.inside(self.index):
                step = widening.bind(ev, widened, self.end(location, turn))
            for variable in widening.variables(widened):
                # A term for an object wouldn't lead back to it, and would be the same in all turns.
                is_object = variable in self.earlier.objects
                if start is None or step is None or is_object or not self._can_afford(step.get(variable, variable)):
                    unsolved[variable] = give_up(variable)
                    continue
                steps[variable] = going_on(step.get(variable, variable))
                # A variable of an alternative that the first turn doesn't have may start as anything.
                if variable in start:
                    starts[variable] = start[variable]
                elif steps[variable].variables.isdisjoint(placeholders):
                    starts[variable] = substitute(steps[variable], {self.index: algebra.const(-1)})
                else:
                    starts[variable] = substitute(give_up(variable), {self.index: ZERO})
        replace = substitution(unsolved)
        steps = {variable: replace(step) for variable, step in steps.items()}
        return unsolved | closed_forms.solve(self.index, starts, steps, give_up, self._can_afford)

    def _can_afford(self, step: Term) -> bool:
        """Charge for solving a recurrence, and refuse a large one: each enclosing loop copies it several times."""
        size = recurrences.varying_size(step, MAX_RECURRENCE)
        self.ev.spend(size // TERMS_PER_STEP)
        return size < MAX_RECURRENCE

    def _added(
        self, location: Location, turn: Turn, replace: Callable[[Term], Term], objects: LoopObjects
    ) -> Repeated | None:
        """Return what the turns before the current one append to a growing container, as a `Repeated` part."""
        widened = self.carried[location]
        if not isinstance(widened, Growing) or (more := widening.appended(widened, self.end(location, turn))) is None:
            return None
        more = objects.detach(self.ev, more, replace)
        more = sequences.project(more, lambda value: self._as_view(value, turn), lambda source: (Rest(source),))
        more = self.earlier.as_left(self.ev, widened, more, (*self.ev.indices, self.index))
        more = recurrences.chained(self.ev, widened, self.index, more, replace)
        earlier = self.ev.variable(self.name)
        return Repeated(earlier, self.index, substitute_parts(more, {self.index: earlier}))

    def _may_change_earlier_objects(
        self, turn: Turn, grown: dict[Location, Repeated | None], objects: LoopObjects
    ) -> bool:
        """Tell whether a turn gets hold of an earlier turn's object, from a container or from a carried variable."""
        if objects.is_reached_from(self.ev, (self.end(at, turn) for at, added in grown.items() if added is None)):
            return True
        owners = {at[0].original if isinstance(at[0], Cell) else at[0] for at in (*dict(turn.reads), *turn.done.writes)}
        touched = [
            term for term in subterms(*(one for one in owners if isinstance(one, Term))) if isinstance(term, Select)
        ]
        for widened in self.carried.values():
            if isinstance(widened, Growing):
                is_dict = widened.start.kind == "dict"  # Its keys are the rows of the placeholder, and are harmless.
                rows = (term.args[0] for term in touched) if is_dict else touched
                if any(isinstance(row, Select) and row.args[0] is widened.earlier for row in rows):
                    return True
        return False

    def _as_view(self, value: Value, turn: Turn) -> Value:
        """Mark the turn's new tensors as views, because one cell stands for the tensors of all turns."""
        if isinstance(value, Seq) and value.kind == "tuple":
            inner = sequences.project(value.parts, lambda held: self._as_view(held, turn), lambda rest: (Rest(rest),))
            return dataclasses.replace(value, parts=inner)
        if not (isinstance(value, Data) and any(cell.address > self.born for cell in value.cells)):
            return value
        if value.kind == "tensor" and any(self._rewrites(location, value, turn) for location in self.carried):
            term = self.ev.leaf_in((*self.ev.indices, self.index), "element", "real", "the next turn writes to it")
            return dataclasses.replace(value, term=term, view=True)
        return dataclasses.replace(value, view=True)

    def _rewrites(self, location: Location, tensor: Data, turn: Turn) -> bool:
        """Tell whether the location carries this new tensor into the next turn, which changes it in place."""
        widened, end = self.carried[location], self.end(location, turn)
        if not (isinstance(widened, Varying) and widened.value.cells and isinstance(end, Data)):
            return False
        own = widened.value.cells[0]
        return own not in tensor.cells and (own, CONTENT) in turn.done.writes and bool({*end.cells} & {*tensor.cells})

    def _reads_its_own_additions(self, command: Command, *conditions: Term) -> bool:
        sources = {widened.earlier for widened in self.carried.values() if isinstance(widened, Growing)}
        if not sources:
            return False
        used = list(conditions)

        def note(term: Term) -> Term:
            used.append(term)
            return term

        map_terms(command, note)
        return not sources.isdisjoint(subterms(*used))

    def _at(self, location: Location, added: Repeated | None, replace: Callable[[Term], Term], turns: Term) -> Value:
        """Return the location's value after `turns` whole turns."""
        widened = self.carried[location]
        if isinstance(widened, Growing) and added is not None:
            repeated = (Repeated(added.index, turns, added.parts),) if added.parts else ()
            return Seq((*widened.start.parts, *repeated), widened.start.kind)
        move = substitution({self.index: turns})
        return transform(widening.placeholder(widened), lambda term: move(replace(term)))

    def _with_additions(
        self, grown: dict[Location, Repeated | None], replace: Callable[[Term], Term]
    ) -> tuple[Command, Term, Term]:
        turn = self.run_turn({at: self._at(at, added, replace, self.index) for at, added in grown.items()}, [])
        return control.closed(self.ev, turn.done), turn.test, turn.stop

    def _turns(self, test: Term, stop: Term) -> Term:
        """Return the number of turns that start."""
        limits = [] if self.count is None else [self.count]
        if test is not TRUE:
            limits.append(first(self.index, algebra.not_(test)))
        if stop is not FALSE or not limits:
            limits.append(algebra.add(first(self.index, stop), ONE))
        turns = limits.pop()
        for limit in limits:
            turns = algebra.minimum(turns, limit)
        return turns

    def _havoc_untracked_objects(self, turn: Turn) -> None:
        """Havoc the initial value of each placeholder that the turn writes to, since the first turn aliases it."""
        owners = (owner.original if isinstance(owner, Cell) else owner for owner, _ in turn.done.writes)
        written = {variable for owner in owners if isinstance(owner, Term) for variable in owner.variables}
        for location, widened in self.carried.items():
            if location[1] != CONTENT and not written.isdisjoint(widening.variables(widened)):
                for held in objects_in(self.starts[location]):
                    self.ev.havoc(held, "the loop may change it under another name")

    def _keep_objects(self, turn: Turn, last: Callable[[Value], Value], replace: Callable[[Term], Term]) -> None:
        """Give each object that the turn made, and that outlives the loop, the state that the last turn leaves.

        One that only a growing container holds stands for those of all turns, so its turn isn't known.
        """
        owned: dict[object, list[Location]] = {}
        named: list[Value] = []
        stored_in_containers: list[Value] = []
        for location, (_, new) in turn.done.writes.items():
            if owner_address(location) > self.born:
                owned.setdefault(location[0], []).append(location)
            else:
                (stored_in_containers if isinstance(self.carried.get(location), Growing) else named).append(new)
        self._settle(owned, named, last)
        if owned and stored_in_containers:
            some = mod_sets.mark_lost(self.ev.leaf(self.name, "int", reason="it differs between the turns of a loop"))
            move = substitution({self.index: some})
            self._settle(owned, stored_in_containers, lambda value: transform(value, lambda term: move(replace(term))))

    def _settle(self, owned: dict[object, list[Location]], pending: list[Value], at: Callable[[Value], Value]) -> None:
        while pending and owned:
            for held in objects_in(pending.pop()):
                for location in (location for address in addresses_of(held) for location in owned.pop(address, ())):
                    pending.append(self.ev.heap.peek(location))
                    self.ev.heap.set(*location, at(pending[-1]))

    def _settle_accumulators(self, turn: Turn) -> None:
        """The solution of `total += x` already counts what the turn wrote to the placeholder's own storage."""
        for location, widened in self.carried.items() if turn.stop is FALSE else ():
            own = widened.value.cells if isinstance(widened, Varying) else ()
            total = self.ev.heap.peek(location)
            if len(own) == 1 and (own[0], CONTENT) in self.scratch and isinstance(total, Data) and total.cells == own:
                now = self.ev.heap.current(total)
                self.ev.heap.set(*location, dataclasses.replace(now, term=total.term))

    def _leave(
        self, turn: Turn, replace: Callable[[Term], Term], grown: dict[Location, Repeated | None], n: Term
    ) -> None:
        ev = self.ev
        move = substitution({self.index: algebra.sub(n, ONE)})
        ran = ev.path_condition.decide(algebra.lt(ZERO, n))

        stops = self.count is None and turn.test is TRUE  # Programs are assumed to terminate.
        stopped = recurrences.assuming_not(algebra.not_(turn.stop) if stops else FALSE)

        def last(value: Value) -> Value:
            return transform(value, lambda term: move(replace(stopped(term))))

        for location, (old, new) in self.changes(turn).items():
            if location in grown and (grown[location] is not None or turn.stop is FALSE):
                new = self._at(location, grown[location], replace, n)
            elif old is MISSING:
                new = merge(ran, last(new), MISSING) if mod_sets.is_users(location) else last(new)
            elif widening.unchanged(old, new):
                continue
            else:
                new = merge(ran, last(new), old)
            if ran.variables and location not in self.carried:
                # Where no turn runs, the location keeps what an earlier turn of an enclosing loop has left.
                ev.heap.pass_on(location) if control.only_gains(location, old) else ev.heap.get(*location)
            ev.heap.set(*location, new)
        self._keep_objects(turn, last, replace)
        self._settle_accumulators(turn)
        self._havoc_untracked_objects(turn)
        exits = {name: turn.done.writes.get((ev.frame.address, name), (MISSING, MISSING))[1] for name in EXITS}
        for name in (BROKE, RESULT):
            if exits[name] is not MISSING:
                certain = stops and sequences.presence(exits[name]) is turn.stop
                value = last(sequences.bound(exits[name]) if certain else exits[name])
                ev.heap.set(ev.frame.address, name, merge(ran, value, MISSING))
        gone = algebra.or_(control.taken(ev, BROKE), control.taken(ev, RESULT))
        if gone is not FALSE:
            ev.heap.set(ev.frame.address, LEFT, merge(gone, data.TRUE, MISSING))
