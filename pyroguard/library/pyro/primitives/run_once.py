"""Helpers that run an action only once, although the branches and loops around it are symbolic."""

from __future__ import annotations

from collections.abc import Callable, Hashable

from pyroguard.calculus.terms import Term
from pyroguard.values import data, sequences
from pyroguard.values.heap import CONTENT
from pyroguard.values.merging import terms_in
from pyroguard.values.model import MISSING, Container, Seq, Value
from pyroguard.values.protocol import Evaluator


class _Latest(dict[tuple[int, Hashable], Value]):
    """Evaluator state: the latest value of each action, since inside a loop the heap holds only a placeholder."""


def counter(ev: Evaluator, owner: int, key: Hashable, start: Value) -> Value:
    """Read a location that counts as having held `start` from the beginning, so that a loop can solve for it."""
    if ev.heap.get(owner, key) is MISSING:
        with ev.heap.permanently():
            ev.heap.set(owner, key, start)
    return ev.heap.get(owner, key)


def once_by_name(ev: Evaluator, owner: int, name: Term, produce: Callable[[], Value]) -> Value:
    """Run `produce` once for each name with holes.

    Two such templates may give the same name, and one template may give another name in each iteration.
    """
    counter(ev, owner, CONTENT, Seq((), "dict"))
    table, key = Container(owner, "dict"), data.string(name)

    def first() -> Value:
        ev.store_subscript(table, key, value := produce())
        return value

    return ev.branch(ev.contains(table, key), lambda: ev.subscript(table, key), first)


def once(
    ev: Evaluator,
    owner: int,
    key: Hashable,
    produce: Callable[[], Value],
    again: Callable[[Value], Value] | None = None,
) -> Value:
    """Call `produce` the first time on each path. Later calls return the same value, or `again` applied to it."""
    latest = ev.state(_Latest)
    done = ev.truth(counter(ev, owner, ("done", key), data.FALSE))

    def first() -> Value:
        value = latest[owner, key] = produce()
        if not ev.loop_indices():
            ev.heap.set(owner, ("value", key), value)
        return value

    def later() -> Value:
        held = ev.heap.get(owner, ("value", key))
        value = latest.get((owner, key)) if held is MISSING else sequences.bound(held)
        if value is None or (held is MISSING and any(term.variables for term in terms_in(value))):
            value = ev.unknown("it was drawn in an earlier turn of a loop", kind="tensor")
        return value if again is None else again(value)

    result = ev.branch(done, later, first)
    ev.heap.set(owner, ("done", key), data.TRUE)
    return result
