"""Memo tables: `if key not in table: table[key] = sample(name(key))`.

Where a dict starts empty and changes in no other way, a key is in it exactly when its sites have been drawn. So the
run draws the names of all the keys that it asks for, each once, and the test that guards them can be left out.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

from pyroguard.calculus import algebra as A
from pyroguard.calculus.binders import substitute, terms_in
from pyroguard.calculus.commands import Bnd, Command, Cond, Event, Loop, Mark, Program, Ret, Sample, walk
from pyroguard.calculus.records import mutable, record
from pyroguard.calculus.terms import Const, Term, Variable


@dataclass(slots=True, eq=False)
class Table:
    """A dict that may be a memo table."""

    address: int
    fills: Counter[int]  # the heap's count of all changes to containers
    known_fills: int = 1  # its creation, and each `Stored`
    is_spoilt: bool = False
    keeps_terms = True  # so that `map_terms` leaves it alone

    @property
    def is_intact(self) -> bool:
        return not self.is_spoilt and self.fills[self.address] == self.known_fills


@record
class Stored(Event):
    table: Table
    key: tuple[Term, ...]  # integers and strings
    present: Term  # whether the key was there already


@record
class Memo:
    """The site is drawn only the first time that its table is asked for `key`."""

    table: int
    position: int  # among the sites that one key draws
    key: tuple[Term, ...]

    def is_like(self, other: Memo | None) -> bool:
        return other is not None and (self.table, self.position) == (other.table, other.position)


@mutable
class Memos:
    """The commands that fill a program's memo tables, each by its `id`."""

    sites: dict[int, Memo] = field(default_factory=dict)
    tests: set[int] = field(default_factory=set)  # the branches on whether a table has a key


@record
class _Fill:
    stored: Stored
    sites: tuple[Sample, ...]  # without a test, these may begin with others that aren't the table's
    test: Cond | None = None


def find_memos(program: Program) -> Memos:
    """Find the memo tables that a loop or a procedure fills. The others are followed exactly."""
    found = Memos()
    repeated = [procedure.body for procedure in program.procedures]
    repeated += (command.body for command in walk(program.body) if isinstance(command, Loop))
    tables = dict.fromkeys(stored.table for body in repeated for stored in _stores(body))
    bodies = (program.body, *(procedure.body for procedure in program.procedures))
    for table in (table for table in tables if table.is_intact):
        fills = [fill for body in bodies for fill in _fills(body, table)]
        stores = sum(stored.table is table for body in bodies for stored in _stores(body))
        if len(fills) == stores and (templates := _templates(fills)):
            for fill in fills:
                for position, site in enumerate(fill.sites[-len(templates) :]):
                    found.sites[id(site)] = Memo(table.address, position, fill.stored.key)
                if fill.test is not None:
                    found.tests.add(id(fill.test))
    return found


def _steps(command: Command) -> tuple[Command, ...]:
    return command.steps if isinstance(command, Bnd) else () if isinstance(command, Ret) else (command,)


def _stored(command: Command) -> Stored | None:
    return command.event if isinstance(command, Mark) and isinstance(command.event, Stored) else None


def _stores(body: Command) -> Iterator[Stored]:
    return filter(None, map(_stored, walk(body)))


def _fills(body: Command, table: Table) -> Iterator[_Fill]:
    for command in walk(body):
        if isinstance(command, Cond):
            arms = command.then, command.otherwise
            for present, miss, hit in ((A.not_(command.test), *arms), (command.test, *arms[::-1])):
                stores = [stored for stored in map(_stored, _steps(miss)) if stored and stored.table is table]
                sites = tuple(step for step in _steps(miss) if isinstance(step, Sample))
                plain = all(isinstance(step, (Sample, Mark)) for step in _steps(miss))
                silent = all(isinstance(step, Mark) and not _stored(step) for step in _steps(hit))
                if plain and silent and len(stores) == 1 and stores[0].present is present is not A.FALSE:
                    yield _Fill(stores[0], sites, command)
        latest: list[Sample] = []
        for step in command.steps if isinstance(command, Bnd) else ():
            if (stored := _stored(step)) and stored.table is table and stored.present is A.FALSE:
                yield _Fill(stored, tuple(latest))
                latest = []
            elif not isinstance(step, Mark):
                latest = [*latest, step] if isinstance(step, Sample) else []


def _templates(fills: list[_Fill]) -> tuple[Term, ...]:
    """Return the names that every fill draws, as functions of its key alone; none if the fills differ."""
    pattern = next((f for f in fills if f.test and not any(isinstance(part, Const) for part in f.stored.key)), None)
    if pattern is None or not pattern.sites:
        return ()
    holes = tuple(A.var(Variable("key", at, part.sort)) for at, part in enumerate(pattern.stored.key))
    templates = tuple(substitute(s.address, dict(zip(pattern.stored.key, holes, strict=True))) for s in pattern.sites)
    if not all(template.variables <= set(holes) for template in templates):
        return ()
    for fill in fills:
        sites = fill.sites if fill.test else fill.sites[-len(templates) :]
        if len(sites) != len(templates) or [part.sort for part in fill.stored.key] != [hole.sort for hole in holes]:
            return ()
        key: dict[Term, Term] = dict(zip(holes, fill.stored.key, strict=True))
        for site, like, template in zip(sites, pattern.sites, templates, strict=True):
            if substitute(template, key) is not site.address or not _always_alike(site, like):
                return ()
    return templates


def _always_alike(site: Sample, like: Sample) -> bool:
    """Tell whether the compared parts of a site are the same at every request, since any request may be the one that
    draws.
    """

    def compared(one: Sample) -> tuple[object, ...]:
        return one.law.support, one.law.batch, one.role, one.auxiliary, one.enumerate, one.auto

    varies = any(term.variables for term in terms_in(compared(site)))
    return site.role == "latent" and not varies and compared(site) == compared(like)
