"""Each call in the script runs on fuel of its own. When that is spent, its effect summary takes its place.

A skipped call that may run an engine is recorded, so that no pair that it could have reached is proved.
"""

from __future__ import annotations

import sys
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import field
from typing import TYPE_CHECKING

import libcst as cst

from pyroguard.calculus.records import mutable, record
from pyroguard.calculus.terms import Term
from pyroguard.findings import Place
from pyroguard.frontend.budget import Fuel, OutOfFuel
from pyroguard.frontend.effects import call_fuel, havoc, summary
from pyroguard.frontend.effects.call_fuel import Statement
from pyroguard.frontend.flow.unwinding import PathEnds
from pyroguard.values.arguments import Arguments
from pyroguard.values.heap import Heap, Location
from pyroguard.values.model import Closure, Value, new_address

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine


@record
class Unfollowed:
    """This records code that wasn't followed, and that may run an engine or define a pair."""

    reason: str
    place: Place | None
    functions: frozenset[object]  # the nodes of those that it may call
    period: range  # the addresses given out while it ran
    heap: Heap | None = None  # as unseen code found it
    objects: frozenset[Value] = frozenset()  # what unseen code can reach

    @property
    def is_given_up(self) -> bool:
        return self.heap is None


@mutable
class Skipping:
    needed: frozenset[object] = frozenset()  # the functions' nodes that get more fuel, each with the search in which
    unfollowed: list[Unfollowed] = field(default_factory=list)
    # For each location, the nodes of the functions whose summaries wrote there, and the address when each first did.
    written: dict[Location, dict[object, int]] = field(default_factory=dict)
    exhausted: set[object] = field(default_factory=set)  # the nodes of those that spent their further fuel too
    # The calls of code that no skipped call would have shown, each with the unknown objects that it has called.
    unseen_calls: dict[Place, set[Term]] = field(default_factory=lambda: defaultdict(set))
    has_raised: bool = False  # whether a statement of the script has ended in an exception
    search: object = None  # names the running search for pairs, in code that the script never calls
    searches: dict[range, object] = field(default_factory=dict)  # the earlier ones, by the addresses given out in each
    last_engine: int = 0  # the address at which an engine last ran
    spent: Counter[object] = field(default_factory=Counter)  # by function, in the script and the running search
    skipped_at: Counter[object] = field(default_factory=Counter)  # the limit under which it would be skipped again
    engine_callers: set[object] = field(default_factory=set)  # the nodes of those in which an engine has run
    overrun: set[object] = field(default_factory=set)  # the searches that spent all their fuel after an engine ran
    abandoned: set[str] = field(default_factory=set)  # the globals named in what they, or such a statement, gave up
    statement: Statement | None = None
    # This is given each top-level statement, with a function that runs it. A kernel may have run only some of them.
    on_statement: Callable[[cst.CSTNode, Callable[[], None]], None] = lambda statement, run: run()

    @property
    def is_searching(self) -> bool:
        return self.search is not None

    @property
    def has_skipped(self) -> bool:
        return bool(self.skipped_at)

    def is_run_again(self, search: object) -> bool:
        return search is not None and any(isinstance(one, tuple) and one[1] == search for one in self.needed)

    def search_at(self, address: int) -> object:
        return next((search for period, search in self.searches.items() if address in period), None)


def note_unseen(ev: Machine, effects: summary.Summary) -> None:
    """Record that unseen code is handed something that may run an engine."""
    if not ev.context.probes:
        functions, objects = frozenset(effects.functions), frozenset(effects.reached)
        ev.skipping.unfollowed.append(
            Unfollowed("", ev.place, functions, range(new_address()), ev.heap.snapshot(), objects)
        )


def note_given_up(ev: Machine, effects: summary.Summary, reason: str, since: int) -> None:
    functions = frozenset(effects.functions if effects.may_run_engine else ())
    ev.skipping.unfollowed.append(Unfollowed(reason, ev.place, functions, range(since, new_address())))
    if call_fuel.has_trained(ev) and call_fuel.steps_left(ev) <= 0:
        if ev.skipping.is_searching:
            ev.skipping.overrun.add(ev.skipping.search)
        named = (summary.accesses(ev, node).paths for node in functions if isinstance(node, cst.CSTNode))
        ev.skipping.abandoned.update(path[0] for paths in named for path in paths)


def call(ev: Machine, function: Closure, args: Arguments, action: Callable[[], Value]) -> Value:
    state, node = ev.skipping, function.place.node
    if ev.context.probes or ev.in_pair():
        return action()
    mark, born, emitted, known = ev.heap.mark(), new_address(), len(ev.commands), len(ev.path_condition.assumed)
    payer, limit = call_fuel.payer_of(ev, function), call_fuel.scaled(ev, ev.limits.function_steps)
    fuel, is_needed = call_fuel.for_call(ev, function, args, born, payer), call_fuel.is_needed(ev, function)

    def run() -> Value:
        ev.spend(1)
        if ev.context.is_needed or not is_needed:
            return action()
        with ev.within(is_needed=True):
            return action()

    try:
        result = ev.budget.run(fuel, run)
    finally:
        state.spent[payer] += fuel.used
        if state.last_engine > born:
            state.engine_callers.add(node)
    if not isinstance(result, OutOfFuel):
        return result
    state.skipped_at[payer] = max(state.skipped_at[payer], limit)
    ev.heap.undo(mark)
    ev.path_condition.retract(known)
    del ev.commands[emitted:]
    effects, reason = _with_its_imports(ev, function, args), f"`{function.name}` takes too many steps to follow"
    if effects.may_run_engine or state.last_engine > born:
        note_given_up(ev, effects, reason, born)
    mark = ev.heap.mark()
    with ev.within(skipped=function.place):
        unknown = _apply(ev, effects, reason)
    for location in ev.heap.changes(mark):
        state.written.setdefault(location, {}).setdefault(node, born)
    if is_needed:
        state.exhausted.add(node)
    # Each branch and loop around such calls joins all that they havoc, so skipping them doesn't bound the work.
    if state.statement is not None and call_fuel.steps_left(ev) < -ev.limits.giving_up_steps:
        raise OutOfFuel(reason, ev.place, state.statement.fuel)
    return unknown


def _with_its_imports(ev: Machine, function: Closure, args: Arguments) -> summary.Summary:
    """Summarise a call that was given up. What it imports is loaded first, since only then can that code be read."""
    tried: set[object] = set()
    effects = summary.of_function_call(ev, function, args)
    while missing := [path for path in effects.unloaded if path not in tried]:
        tried.update(missing)
        for path in missing:
            ev.load_module(path)
        effects = summary.of_function_call(ev, function, args)
    return effects


def _apply(ev: Machine, effects: summary.Summary, reason: str) -> Value:
    """The fallback must not run out of fuel itself, so the work around it is charged afterwards."""
    fuel = Fuel(sys.maxsize, is_free=True)
    result = ev.budget.run(fuel, lambda: havoc.apply(ev, effects, reason))
    assert not isinstance(result, OutOfFuel)
    ev.budget.steps += fuel.used
    return result


def assume_run(ev: Machine, reason: str, *values: Value) -> None:
    """Havoc what a call may write, given its callee and arguments."""
    _apply(ev, summary.of_call(ev, *values), reason)


def skip_unmodelled(ev: Machine, code: cst.CSTNode, reason: str) -> Value:
    """Syntax with no model may draw any site, and do all that its summary says."""
    effects = summary.of_statement(ev, code)
    if effects.may_run_engine and not ev.in_pair() and not ev.context.probes:
        note_given_up(ev, effects, reason, new_address())
    _apply(ev, effects, reason)
    return ev.opaque(reason)


def _run_top_level(ev: Machine, action: Callable[[], object], effects: Callable[[], summary.Summary]) -> None:
    state, born = ev.skipping, new_address()
    fuel = Fuel(ev.limits.statement_steps, pays_for_calls=False, is_free=True)
    outer, state.statement = state.statement, Statement(fuel, born, ev.budget.steps)
    try:
        with ev.within(is_needed=state.is_run_again(state.search)):
            limit = _on_fuel(ev, fuel, action)
        if isinstance(limit, OutOfFuel):
            found, ev.place = effects(), limit.place or ev.place
            note_given_up(ev, found, limit.reason, born)
            _apply(ev, found, limit.reason)
    finally:
        state.statement = outer


def _on_fuel(ev: Machine, fuel: Fuel, action: Callable[[], object]) -> object:
    try:
        return ev.budget.run(fuel, action)
    except PathEnds:
        ev.skipping.has_raised |= not ev.skipping.is_searching
        return None  # as in a notebook, what follows may still show a pair
    except RecursionError:
        return OutOfFuel("its code is nested too deeply to follow", ev.place)


def execute_top_level(ev: Machine, statement: cst.CSTNode) -> None:
    def run() -> None:
        with call_fuel.uncharged(ev):  # The statement that imports this module may only happen to be the first.
            _run_top_level(ev, lambda: ev.execute(statement), lambda: summary.of_statement(ev, statement))

    ev.skipping.on_statement(statement, run)


def run_search(ev: Machine, action: Callable[[], object], *roots: Value) -> None:
    """Look for pairs from the `roots`."""
    state, born = ev.skipping, new_address()
    outer, state.search = state.search, tuple(getattr(root, "place", None) for root in roots)
    spent = state.spent.copy()
    try:
        _run_top_level(ev, action, lambda: summary.of_call(ev, *roots))
    finally:
        state.spent = spent  # One search doesn't use up the fuel of the next.
        state.searches[range(born, new_address())], state.search = state.search, outer
