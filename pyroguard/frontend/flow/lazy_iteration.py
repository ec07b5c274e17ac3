"""Python takes a loop's elements one by one, but the evaluator lists them first.

This module detects the loops where that matters: the body changes the iterable, or depends on a set's order.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from pyroguard.frontend.flow import control, loops
from pyroguard.frontend.objects import containers
from pyroguard.values import mod_sets
from pyroguard.values.heap import CONTENT, Location, owner_address
from pyroguard.values.keys import Views
from pyroguard.values.merging import same_parts
from pyroguard.values.model import Container, Item, Parts, Seq, Value, new_address

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

_ENTANGLED = "this loop and what it iterates over change each other"
_UNORDERED = "this loop depends on the order of a set"


def for_each(ev: Machine, iterable: Value, turn: Callable[[Value], object], name: str, *, whole: bool) -> None:
    if isinstance(iterable, (Seq, Container)) and iterable.kind in ("set", "frozenset"):
        _over_set(ev, iterable, turn, name)
    elif isinstance(iterable, Seq) and iterable not in ev.state(Views):
        loops.for_each(ev, iterable.parts, turn, name)
    else:
        _over_live(ev, iterable, turn, name, whole)


def mapped(ev: Machine, iterable: Value, function: Callable[[Value], Value]) -> Parts:
    gathered = ev.heap.allocate("list")
    for_each(ev, iterable, lambda value: loops.append(ev, gathered, function(value)), "i", whole=True)
    return ev.heap.content(gathered)


def _holds(location: Location, value: Value, *kinds: str) -> bool:
    return location[1] == CONTENT and isinstance(value, Seq) and value.kind in kinds


def _over_set(ev: Machine, iterable: Seq | Container, turn: Callable[[Value], object], name: str) -> None:
    parts, place = ev.parts(iterable), ev.place
    mark, born, start = ev.heap.mark(), new_address(), len(ev.commands)
    with ev.heap.reading() as reads:
        loops.for_each(ev, parts, turn, name)
    if not containers.may_be_several(parts):
        return
    changed = mod_sets.from_writes(ev.heap.changes(mark).items(), born)
    ordered = {at: held for at, held in changed.items() if not _holds(at, held[0], "dict", "set")}
    carried = (at for at, value in reads if at in ordered and value is ordered[at][0] and not _holds(at, value, "list"))
    if any(carried):
        control.doubt(ev, start, _UNORDERED, place)
    mod_sets.havoc(ev, ordered, _UNORDERED)


def _over_live(ev: Machine, iterable: Value, turn: Callable[[Value], object], name: str, whole: bool) -> None:
    heap, place = ev.heap, ev.place
    outset, born, start, entries, pauses = heap.mark(), new_address(), len(ev.commands), ev.entries_made, ev.pauses
    with ev.heap.reading() as reads:
        parts = ev.parts(iterable, whole=whole)
    is_lazy, pauses_in_context = ev.entries_made > entries, ev.pauses > pauses
    sources = {at: value for at, value in reads if owner_address(at) < born and mod_sets.is_users(at)}
    sources = {at: value for at, value in sources.items() if is_lazy or _holds(at, value, "list", "iterator")}
    written = mod_sets.from_writes(heap.changes(outset).items(), born) if is_lazy else {}
    lists = {} if is_lazy else {at: value for at, value in sources.items() if _holds(at, value, "list")}
    views = [iterable] if isinstance(iterable, Seq) and all(isinstance(part, Item) for part in parts) else []
    turns, outrun = 0, False

    def changed_ahead() -> bool:
        states = [(old, heap.peek(at)) for at, old in lists.items()] + [(view, ev.refresh(view)) for view in views]
        return any(not _same_from(turns, old, new) for old, new in states)

    def watched(element: Value) -> None:
        nonlocal turns, outrun
        outrun = outrun or changed_ahead()
        turns += 1
        turn(element)

    mark = heap.mark()
    with heap.reading(bool(written)) as seen:
        loops.for_each(ev, parts, watched if lists or views else turn, name)
    changed = heap.changes(mark) if sources or written else {}
    if (
        outrun
        or changed_ahead()
        or any(at in changed and at not in lists for at in (*sources, *written))
        or any(at in written for at, _ in seen)
    ):
        control.doubt(ev, start, _ENTANGLED, place, always=True)
        mod_sets.havoc(ev, mod_sets.from_writes(heap.changes(outset).items(), born), _ENTANGLED)
    elif pauses_in_context:
        control.doubt(ev, start, "this generator yields inside a `with`, which may be a handler", place)


def _same_from(position: int, old: Value, new: Value) -> bool:
    """Tell whether two states of a list differ only in the elements that the loop has already passed."""
    if old is new:
        return True
    if not (isinstance(old, Seq) and isinstance(new, Seq)):
        return False
    return len(old.parts) == len(new.parts) and same_parts(old.parts[position:], new.parts[position:])
