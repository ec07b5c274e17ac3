"""Giving up on a costly call of the script's that leads to no engine, such as one that loads data or draws a plot.

The call then counts as code that can't be seen: its result is unknown, and so is whatever it may have written.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from pyroguard.frontend import outer_writes
from pyroguard.frontend.signals import Unwind
from pyroguard.values.arguments import Arguments
from pyroguard.values.heap import CONTENT, age
from pyroguard.values.model import Closure, Rest, Seq, Value, new_address

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

MAX_STEPS, HURRIED_STEPS = 5_000, 600
CONSTRUCTOR_FACTOR = 5  # a model's constructor is worth more patience
PAIR_BUILDING_STEPS = 30_000  # for the constructor of a class that has a guide, with all that it calls
CHECK_EVERY = 500


@dataclass(slots=True, eq=False)
class Visit:
    function: Closure
    started: int  # in steps
    is_kept: bool = False  # it may lead to an engine, so it is never given up
    builds_a_pair: bool = False


class Abandoned(Unwind):
    def __init__(self, visit: Visit) -> None:
        self.visit = visit


@dataclass(slots=True)
class Detours:
    may_skip: Callable[[Closure], bool] = lambda function: False
    builds_a_pair: Callable[[Closure, Arguments], bool] = lambda function, args: False
    visits: list[Visit] = field(default_factory=list)
    skipped: set[object] = field(default_factory=set)  # the functions' nodes
    next_check: int = CHECK_EVERY

    def keep_running_calls(self) -> None:
        for visit in self.visits:
            visit.is_kept = True

    def check(self, ev: Machine) -> None:
        self.next_check = ev.steps + CHECK_EVERY
        allowed = HURRIED_STEPS if ev.is_hurried else MAX_STEPS
        for visit in () if ev.probes or ev.in_pair() else reversed(self.visits):
            patience = allowed * (CONSTRUCTOR_FACTOR if visit.function.name.endswith("__init__") else 1)
            patience = PAIR_BUILDING_STEPS if visit.builds_a_pair else patience
            if not visit.is_kept and ev.steps - visit.started > patience:
                if self.may_skip(visit.function):
                    raise Abandoned(visit)
                visit.is_kept = True


def visit(ev: Machine, function: Closure, args: Arguments, action: Callable[[], Value]) -> Value:
    detours = ev.detours
    if ev.probes or ev.in_pair():
        return action()
    if function.place.node in detours.skipped:
        return _skip(ev, function, args)
    caller_builds = bool(detours.visits) and detours.visits[-1].builds_a_pair
    own = Visit(function, ev.steps, builds_a_pair=caller_builds or detours.builds_a_pair(function, args))
    mark, born, emitted, facts = ev.heap.mark(), new_address(), len(ev.commands), len(ev.facts.assumed)
    detours.visits.append(own)
    try:
        return action()
    except Abandoned as abandoned:
        if abandoned.visit is not own:
            raise
    finally:
        detours.visits.pop()
    written = [location for location in ev.heap.changes(mark) if age(location) < born]
    ev.heap.undo(mark)
    ev.facts.retract(facts)
    del ev.commands[emitted:]
    for owner, name in written:
        if isinstance(name, str) and not name.startswith("<"):
            ev.heap.set(owner, name, ev.unknown(_reason(function), quiet=False, name=name))
        elif isinstance(owner, int) and name == CONTENT and isinstance(held := ev.heap.get(owner, name), Seq):
            ev.heap.set(owner, name, Seq((Rest(ev.unknown(_reason(function), quiet=False)),), held.kind))
    for outer in detours.visits:
        outer.started += ev.steps - own.started
    detours.skipped.add(function.place.node)
    return _skip(ev, function, args)


def _reason(function: Closure) -> str:
    return f"`{function.name}` takes too many steps to follow"


def _skip(ev: Machine, function: Closure, args: Arguments) -> Value:
    reason = _reason(function)
    outer_writes.forget(ev, function, args.values(), reason)
    for value in args.values():
        ev.havoc(value, reason)
    return ev.unknown(reason, quiet=False, name=f"{function.name}(...)")
