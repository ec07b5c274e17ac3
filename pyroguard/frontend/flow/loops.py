"""This module evaluates `for` and `while`. It unrolls short, cheap loops exactly, and summarises the others."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import FALSE, ONE, TRUE, ZERO
from pyroguard.calculus.terms import Const, Latent, Term, subterms
from pyroguard.findings import Place
from pyroguard.frontend.flow import control
from pyroguard.frontend.flow.control import BROKE, LEFT, RESULT
from pyroguard.frontend.flow.loop_summary import LoopSummary
from pyroguard.frontend.flow.loop_turns import FirstTurnDiffers, TestHasEffects
from pyroguard.frontend.flow.unwinding import PathEnds
from pyroguard.values import data, sequences
from pyroguard.values.merging import merge, substitute_parts
from pyroguard.values.model import MISSING, Container, Item, Part, Parts, Rest, Value

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

LoopBody = Callable[[Value], object]


def for_each(ev: Machine, parts: Parts, body: LoopBody, name: str = "i") -> None:
    place = ev.place

    def turn(value: Value) -> None:
        body(ev.refresh(value))
        _clear_continue(ev)

    _over(ev, parts, turn, name, place)


def collect(ev: Machine, parts: Parts, function: Callable[[Value], Value]) -> Parts:
    gathered = ev.heap.allocate("list")
    for_each(ev, parts, lambda value: append(ev, gathered, function(value)))
    return ev.heap.content(gathered)


def append(ev: Machine, container: Container, value: Value) -> None:
    if value is not MISSING:
        ev.heap.append(container, Item(sequences.bound(value), sequences.presence(value)))


def _clear_continue(ev: Machine) -> None:
    if ev.heap.get(ev.frame.address, LEFT) is not MISSING:
        gone = algebra.or_(control.taken(ev, BROKE), control.taken(ev, RESULT))
        ev.heap.set(ev.frame.address, LEFT, merge(gone, data.TRUE, MISSING))


def _in_turn(ev: Machine, step: Callable[[int], object], start: int, count: int, place: Place | None) -> None:
    """Run the steps from `start` on, each on the paths that have not left the loop."""
    for at in range(start, count):
        gone = control.taken(ev, LEFT)
        if gone is not FALSE:
            control.unless_left(ev, gone, lambda: _in_turn(ev, step, at, count, place), place)  # noqa: B023
            return
        ev.spend(1)
        step(at)


def _over(ev: Machine, parts: Parts, turn: LoopBody, name: str, place: Place | None) -> None:
    _in_turn(ev, lambda at: _over_part(ev, parts[at], turn, name, place), 0, len(parts), place)


def _over_part(ev: Machine, part: Part, turn: LoopBody, name: str, place: Place | None) -> None:
    if isinstance(part, Item):
        control.fork(ev, part.guard, control.doing(lambda: turn(part.value)), control.nothing, place)
    elif isinstance(part, Rest):
        if ev.path_condition.narrow(part.source.term) is algebra.NONE:  # Only another path has these elements.
            return
        source = ev.heap.current(part.source)
        count = sequences.unknown_length(source)
        _counted(ev, count, lambda k: turn(sequences.unknown_element(source, k)), name, place)
    else:

        def body(index: Term) -> None:
            _over(ev, substitute_parts(part.parts, {part.index: index}), turn, name, place)

        _counted(ev, ev.path_condition.narrow(part.count), body, name, place)


def _counted(ev: Machine, count: Term, body: Callable[[Term], object], name: str, place: Place | None) -> None:
    if count is algebra.INFINITY:
        _endless(ev, body, name, place)
        return
    turns = algebra.integer_of(count)
    if turns is not None and turns <= ev.limits.unrolled_turns and _unrolled(ev, turns, body, place):
        return
    if turns is None and ev.limits.depth is not None and any(isinstance(term, Latent) for term in subterms(count)):
        _bounded(ev, lambda k: algebra.lt(algebra.const(k), count), lambda k: body(algebra.const(k)), 0, 0, place)
        return
    try:
        LoopSummary(ev, body, count, None, name, place, may_peel=True).run()
    except FirstTurnDiffers:
        rest = LoopSummary(ev, lambda k: body(algebra.add(k, ONE)), algebra.sub(count, ONE), None, name, place)
        peeled = control.doing(lambda: _in_turn(ev, lambda at: rest.run() if at else body(ZERO), 0, 2, place))
        control.fork(ev, algebra.lt(ZERO, count), peeled, control.nothing, place)


def _endless(ev: Machine, body: Callable[[Term], object], name: str, place: Place | None) -> None:
    if ev.limits.depth is None:
        LoopSummary(ev, body, None, None, name, place).run()
    else:
        _bounded(ev, lambda _: TRUE, lambda k: body(algebra.const(k)), 0, 0, place)


def _unrolled(ev: Machine, turns: int, body: Callable[[Term], object], place: Place | None) -> bool:
    """Unroll the loop, unless its first turn shows that to be too costly. Returns whether it was unrolled."""
    if turns > 2:
        before = ev.budget.effort
        done = control.speculate(ev, control.doing(lambda: body(ZERO)))
        if (ev.budget.effort - before) * turns > ev.limits.unrolled_effort:
            return False
        control.commit(ev, done)
    _in_turn(ev, lambda at: body(algebra.const(at)), 1 if turns > 2 else 0, turns, place)
    return True


def repeat(ev: Machine, test: Callable[[], Term], body: Callable[[], object], place: Place | None) -> None:
    """Evaluate a `while` loop."""

    def turn(_: object) -> None:
        body()
        _clear_continue(ev)

    done = control.speculate(ev, lambda: data.literal(_decided_turns(ev, test, turn)))
    if done.ended or data.integer_of(done.value):
        control.commit(ev, done)
    elif ev.limits.depth is not None:
        _bounded(ev, lambda _: test(), turn, 0, 0, place)
    else:
        try:
            LoopSummary(ev, turn, None, test, "turn", place).run()
        except TestHasEffects:
            _with_test_inside(ev, test, turn, place)


def _with_test_inside(
    ev: Machine, test: Callable[[], Term], turn: Callable[[int], object], place: Place | None
) -> None:
    """Evaluate a `while` as `while True: if not test: break`, so that the last test's effects count.

    Unlike the user's own `break`, this one doesn't skip the loop's `else`.
    """
    address = ev.frame.address

    def stop() -> None:
        ev.heap.set(address, BROKE, data.FALSE)
        ev.heap.set(address, LEFT, data.TRUE)

    def tested(_: Term) -> None:
        control.fork(ev, test(), control.doing(lambda: turn(0)), control.doing(stop), place)

    LoopSummary(ev, tested, None, None, "turn", place).run()
    left = ev.heap.get(address, BROKE)
    if left is not MISSING:
        broke = algebra.and_(sequences.presence(left), ev.truth(sequences.bound(left)))
        ev.heap.set(address, BROKE, merge(broke, data.TRUE, MISSING))
        ev.heap.set(address, LEFT, merge(algebra.or_(broke, control.taken(ev, RESULT)), data.TRUE, MISSING))


def _decided_turns(ev: Machine, test: Callable[[], Term], turn: Callable[[int], object]) -> bool:
    """Run the loop while its test is decided and the limits allow. Returns whether it reached its end."""
    before = ev.budget.effort
    for at in range(ev.limits.unrolled_turns + 1):
        holds = ev.path_condition.decide(test())
        if holds is not TRUE or ev.budget.effort - before > ev.limits.unrolled_effort:
            return holds is FALSE
        turn(at)
        gone = control.taken(ev, LEFT)
        if gone is not FALSE:
            return gone is TRUE
    return False


def _bounded(
    ev: Machine, test: Callable[[int], Term], turn: Callable[[int], object], at: int, guesses: int, place: Place | None
) -> None:
    """Follow the loop through `limits.depth` undecided tests, and cut the runs that go further."""
    holds = ev.path_condition.decide(test(at))
    guesses += not isinstance(holds, Const)

    def go_on() -> None:
        if guesses > (ev.limits.depth or 0) or at > ev.limits.unrolled_turns:
            raise PathEnds(None, place, cutoff=True)
        turn(at)
        gone = control.taken(ev, LEFT)
        more = guesses + (isinstance(holds, Const) and not isinstance(gone, Const))
        control.unless_left(ev, gone, lambda: _bounded(ev, test, turn, at + 1, more, place), place)

    control.fork(ev, holds, control.doing(go_on), control.nothing, place)


def finish(ev: Machine, otherwise: Callable[[], object] | None) -> None:
    """End a loop statement: clear its `break`, and run its `else` on the paths that took no exit."""
    gone = control.taken(ev, LEFT)
    if gone is not FALSE:
        control.clear_exits(ev, BROKE)
        ev.heap.set(ev.frame.address, LEFT, merge(control.taken(ev, RESULT), data.TRUE, MISSING))
    if otherwise is not None:
        control.unless_left(ev, gone, otherwise, ev.place)
