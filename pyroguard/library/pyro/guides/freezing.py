"""An AutoGuide is frozen on the arguments of its first call, and on the user's state as the model then read it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import field, replace

from pyroguard.calculus import algebra
from pyroguard.calculus.records import mutable
from pyroguard.calculus.terms import Term, Var
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.heap import CONTENT, Location, owner_address, stored
from pyroguard.values.merging import same, substitute, substitute_parts, terms_in
from pyroguard.values.model import MISSING, Container, Instance, Repeated, Seq, Value, new_address
from pyroguard.values.protocol import Evaluator

_BIRTH = "<birth>"  # variables made after the guide have higher numbers
_IDENTITY = "<identity>"  # a copy of the guide has it too


@mutable
class _FirstCall:
    path: tuple[Term, ...]
    args: Arguments
    reads: dict[Location, Value] | None = None  # None until the model has run
    time: int = field(default_factory=new_address)


class _FirstCalls(dict[int, _FirstCall]):
    """Evaluator state: the first call of each guide, by the guide's identity."""


def unfreeze(ev: Evaluator, guide: Instance) -> None:
    """Reset the guide, so that its next call counts as its first."""
    ev.heap.set(guide.address, _BIRTH, data.literal(ev.variable("guide").variable.number))
    ev.heap.set(guide.address, _IDENTITY, data.literal(new_address()))


def _number(ev: Evaluator, guide: Instance, name: str) -> int:
    return data.integer_of(sequences.bound(ev.heap.get(guide.address, name))) or 0


def _identity(ev: Evaluator, guide: Instance) -> int:
    """Return the key of the guide's first call. A copy shares that call with its original if it was made afterwards."""
    identity = _number(ev, guide, _IDENTITY)
    first = ev.state(_FirstCalls).get(identity)
    return identity if guide.address < identity or (first and first.time < guide.address) else guide.address


def has_run(ev: Evaluator, guide: Instance) -> bool:
    return _identity(ev, guide) in ev.state(_FirstCalls)


def as_at_first(ev: Evaluator, guide: Instance, args: Arguments, run: Callable[[Arguments, bool], Value]) -> None:
    """Run the guide's model with the arguments and state of its first call.

    `run` is told whether those differ from the present ones.
    """
    birth = _number(ev, guide, _BIRTH)
    own = args if args.is_open else _map_values(args, lambda value: _in_first_iteration(ev, value, birth))
    first = ev.state(_FirstCalls).setdefault(_identity(ev, guide), _FirstCall(ev.path(), own))
    if not set(first.path) <= set(ev.path()) or (first.args is not own and first.reads is None):
        first = _FirstCall(ev.path(), own)
    given = own if args.is_open or first.args.is_open else first.args
    is_stale = len(given.values()) != len(args.values()) or not all(map(same, given.values(), args.values()))
    if first.reads is None:
        mark = ev.heap.mark()
        with _recording(ev, first, birth):
            _, command = ev.capture(lambda: run(given, is_stale))
        # Only the run shows whether the model reads what a loop around this call changes.
        if not _changes(ev, first):
            ev.emit(command)
            return
        ev.heap.undo(mark)
    now = _changes(ev, first)
    for at in now:
        ev.heap.set(*at, (first.reads or {})[at])
    try:
        run(given, is_stale or bool(now))
    finally:
        for at, value in now.items():
            ev.heap.set(*at, value)


@contextmanager
def _recording(ev: Evaluator, first: _FirstCall, birth: int) -> Iterator[None]:
    born, mark = new_address(), ev.heap.mark()
    with ev.heap.reading() as reads:
        yield
    written = ev.heap.changes(mark)
    # A tensor that nothing has written to yet may still be changed in place before a later step.
    held = ((at, stored(at, value)) for at, value in reads if owner_address(at) < born and at not in written)
    own = {at: value for at, value in held if _is_users(at, value)}
    first.reads = {
        at: _in_first_iteration(ev, value, birth) if ev.loop_indices() and not isinstance(value, Container) else value
        for at, value in own.items()
    }


def _changes(ev: Evaluator, first: _FirstCall) -> dict[Location, Value]:
    """Return the present value of each location that has changed since the first run read it."""
    now = ((at, then, stored(at, ev.heap.get(*at))) for at, then in (first.reads or {}).items())
    return {at: held for at, then, held in now if not same(then, held)}


def _is_users(location: Location, value: Value) -> bool:
    name = location[1]
    return value is not MISSING if name == CONTENT else isinstance(name, str) and not name.startswith("<")


def _map_values(args: Arguments, function: Callable[[Value], Value]) -> Arguments:
    keywords = {name: function(value) for name, value in args.keywords.items()}
    return replace(args, positional=tuple(map(function, args.positional)), keywords=keywords)


def _in_first_iteration(ev: Evaluator, value: Value, birth: int) -> Value:
    """Return the value as it was in the first iteration of each loop that began after the guide was built."""
    held = Seq(ev.heap.content(value)) if isinstance(value, Container) else value
    bound = {part.index for part in held.parts if isinstance(part, Repeated)} if isinstance(held, Seq) else set()
    later_variables = {
        v for term in terms_in(held) for v in term.variables if v.variable.number > birth and v not in bound
    }
    if not later_variables:
        return value

    def first_value(carried: Var) -> Term:
        made = ev.leaf(
            carried.variable.name, carried.sort, reason="an AutoGuide sees only the first value that it takes"
        )
        return algebra.leaf(made.leaf)

    start: dict[Term, Term] = {v: algebra.ZERO if v in ev.loop_indices() else first_value(v) for v in later_variables}
    if isinstance(value, Container):
        return ev.heap.allocate(value.kind, substitute_parts(ev.heap.content(value), start), value.factory)
    return substitute(value, start)
