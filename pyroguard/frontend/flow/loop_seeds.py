"""A loop starts with placeholders in the locations that it is expected to carry, so that one turn often settles it.

The guesses come from the loop's last run and from its text. The turn is checked as any other is, and a guess that it
doesn't need is taken back, so a wrong one costs only time.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import field, replace
from typing import TYPE_CHECKING

import libcst as cst

from pyroguard.calculus.binders import map_terms
from pyroguard.calculus.domains import Shape
from pyroguard.calculus.records import mutable, record
from pyroguard.frontend.effects import summary
from pyroguard.frontend.flow import widening
from pyroguard.frontend.flow.widening import Anything, Elements, Fixed, Growing, Varying, WidenedValue, Widener
from pyroguard.frontend.syntax.scopes import statements_in
from pyroguard.values import data, sequences
from pyroguard.values.heap import CONTENT, Location, owner_address, stored
from pyroguard.values.holders import is_object
from pyroguard.values.merging import outcomes, values_in
from pyroguard.values.model import Container, Data, Seq, Value

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine


@record
class Seed:
    """What a location held when a loop began, and the form that covered all its turns."""

    start: Value
    widened: WidenedValue


# By a location or, since each call has a frame and containers of its own, by the name of a variable.
LoopSeeds = dict[Location | str, Seed]


@mutable
class Seeds:
    """Evaluator state: the seeds of each loop. Each side of a pair has a table of its own, so a verdict stays local."""

    by_loop: dict[object, LoopSeeds] = field(default_factory=dict)


def seed_counters(ev: Machine, loop: object, body: cst.CSTNode) -> None:
    """Expect a loop of the script to carry each value that it changes as `total += loss` or `x = f(x)` does."""
    by_loop = ev.state(Seeds).by_loop
    if loop in by_loop or ev.in_pair():
        return
    seeds = by_loop[loop] = {}
    for statement in statements_in(body):
        if (name := _updated_name(ev, statement)) is not None:
            start = ev.heap.peek((ev.frame.address, name))
            kinds = ("int", "float") if type(statement) is cst.AugAssign else ("int", "float", "unknown")
            if isinstance(start, Data) and start.kind in kinds:
                shape = Shape((), ev.variable(name, "any")) if start.kind == "unknown" else None
                seeds[name] = Seed(start, Varying(replace(start, shape=shape), frozenset()))


def _updated_name(ev: Machine, statement: cst.CSTNode) -> str | None:
    match statement:
        case cst.AugAssign(target=cst.Name(name)):
            return name
        case cst.Assign([cst.AssignTarget(cst.Name(name))], value):
            return name if (name,) in summary.accesses(ev, value).paths else None
    return None


def expected(ev: Machine, loop: object) -> Iterator[tuple[Location, Value, Seed]]:
    """Yield each location that has a seed, with what it holds now."""
    seeds = ev.state(Seeds).by_loop.get(loop)
    if seeds:
        locations = {key: location for location, key in _keys(ev).items()}
        for key, seed in seeds.items():
            location = locations.get(key) if isinstance(key, str) else key
            if location is not None:
                yield location, stored(location, ev.heap.peek(location)), seed


def remember(ev: Machine, loop: object, carried: dict[Location, Seed]) -> None:
    keys = _keys(ev) if carried else {}
    ev.state(Seeds).by_loop[loop] = {keys.get(location, location): seed for location, seed in carried.items()}


def forget_younger(ev: Machine, born: int) -> None:
    """Drop the seeds in objects that a turn or a side has made, since its next run makes others."""
    for seeds in ev.state(Seeds).by_loop.values():
        for key in [key for key in seeds if not isinstance(key, str) and owner_address(key) > born]:
            del seeds[key]


def _keys(ev: Machine) -> dict[Location, str]:
    """Name the running frame's variables, and the content of the containers and tensors in them."""
    keys: dict[Location, str] = {}
    address = ev.frame.address
    for name in ev.heap.keys(address):
        keys[address, name] = str(name)
        held = ev.heap.peek((address, name))
        if isinstance(held, Container):
            keys.setdefault((held.address, CONTENT), f"{name}[]")
        elif isinstance(held, Data) and held.cells:
            keys.setdefault((held.cells[0], CONTENT), f"{name}[]")
    return keys


def planted(widener: Widener, seed: Seed, start: Value) -> WidenedValue | None:
    """Widen `start` as the seed's start was widened. Returns None if the two aren't alike."""
    before, widened = seed.start, seed.widened
    if isinstance(widened, Fixed):
        return Fixed(start)
    if isinstance(widened, Varying) and isinstance(before, Data) and isinstance(start, Data):
        then, now, held = data.shape_of(before), data.shape_of(start), widened.value
        if (before.kind, before.dtype, len(then.dims)) != (start.kind, start.dtype, len(now.dims)):
            return None
        sizes = dict(zip((then.rest, *then.dims), (now.rest, *now.dims), strict=True))
        shape = held.shape and map_terms(held.shape, lambda size: size if (new := sizes.get(size)) is None else new)
        shared = tuple(cell for cell in held.cells[1:] if cell not in before.cells)
        return widener.varying(start, Data(held.term, held.kind, shape, held.dtype, held.no_sites, shared), frozenset())
    if not (isinstance(before, Seq) and isinstance(start, Seq) and before.kind == start.kind):
        return None
    if isinstance(widened, Elements) and (rows := _member_rows(widened, before, start)):
        members = [one for inner, then, now in rows if (one := planted(widener, Seed(then, inner), now))]
        return Elements(start, tuple(members)) if len(members) == len(rows) else None
    if isinstance(widened, Growing) and not widener.ev.may_sample(Seq(widened.added.parts)):
        return widener.growing(start, start)
    if isinstance(widened, Anything) and widened.content_kind and widened.value.no_sites:
        return None if _holds_objects(start) else widener.anything(start)
    return None


def fits(widener: Widener, widened: WidenedValue, start: Value, end: Value) -> bool:
    """Tell whether a planted seed covers what a turn ends with, and has no variable that the turn leaves alone."""
    last = widening.bind(widener.ev, widened, end)
    if last is None:
        return False
    match widened:
        case Varying(held, sizes):
            first = widening.bind(widener.ev, widened, start) or {}
            tensors = (one for one in (start, *outcomes(end)) if isinstance(one, Data))
            shares = {*widener.older_cells(*tensors)} == {*widener.older_cells(held)}
            changes = all(last.get(size) not in (size, first.get(size)) for size in sizes)
            return shares and changes and last.get(held.term) is not held.term
        case Elements():
            rows = _member_rows(widened, start, end)
            return bool(rows) and all(fits(widener, *row) for row in rows)
        case Growing():
            return bool(widening.appended(widened, end))
        case Anything():
            return not widening.unchanged(widening.placeholder(widened), end) and not _holds_objects(end)
        case _:
            return True


def _member_rows(widened: Elements, first: Value, second: Value) -> list[tuple[WidenedValue, Value, Value]]:
    ours, theirs = (sequences.concrete(one.parts, 0) or [] if isinstance(one, Seq) else [] for one in (first, second))
    is_alike = len(widened.members) == len(ours) == len(theirs)
    return list(zip(widened.members, ours, theirs, strict=True)) if is_alike else []


def _holds_objects(value: Value) -> bool:
    return any(map(is_object, values_in(value)))
