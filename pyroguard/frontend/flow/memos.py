"""Record the stores that may fill a memo table. `calculus.memos` decides which dicts really are such tables."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pyroguard.calculus.commands import Mark, Sample
from pyroguard.calculus.memos import Stored, Table
from pyroguard.calculus.terms import Const, Term
from pyroguard.frontend.flow.path_condition import PathCondition
from pyroguard.values import sequences
from pyroguard.values.model import Container, Data, Seq, Value

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine


class Tables(dict[int, Table]):
    """This state maps a dict's address to the record of the stores that may make it a memo table."""


def store(ev: Machine, mapping: Container, key: Value, value: Value) -> None:
    """Evaluate `mapping[key] = value`. The heap counts all stores, so an unrecorded one rules the dict out."""
    entries = ev.heap.content(mapping)
    latest = next((command for command in reversed(ev.commands) if not isinstance(command, Mark)), None)
    if isinstance(latest, Sample) and (terms := _plain_key(key)) and _is_of_this_run(ev, mapping):
        tables = ev.state(Tables)
        if mapping.address not in tables:
            tables[mapping.address] = Table(mapping.address, ev.heap.fills, is_spoilt=bool(entries))
        table = tables[mapping.address]
        if table.is_intact:
            table.known_fills += 1
            ev.emit(Mark(Stored(table, terms, _as_tested(ev, ev.contains(mapping, key))), ev.place))
    ev.heap.fill(mapping, sequences.store(ev, entries, key, value))


def _as_tested(ev: Machine, present: Term) -> Term:
    """Simplify a membership test by what was known before the innermost branch, as that branch's test was."""
    if isinstance(present, Const):
        return present
    return PathCondition(tuple(ev.path_condition.assumed[:-1]), frozenset(ev.path_condition.naturals)).decide(present)


def _plain_key(key: Value) -> tuple[Term, ...]:
    """Return the terms of a key made of integers and strings, whose equality is that of the terms, or else ()."""
    parts = sequences.concrete(key.parts, 0) if isinstance(key, Seq) and key.kind == "tuple" else [key]
    terms = tuple(part.term for part in parts or () if isinstance(part, Data) and part.kind in ("int", "str"))
    return terms if len(terms) == len(parts or ()) else ()


def _is_of_this_run(ev: Machine, mapping: Container) -> bool:
    outermost = next(iter(ev.context.activations.values()), None)
    return outermost is not None and outermost.born < mapping.address


def rule_out_younger(ev: Machine, born: int) -> None:
    """Rule out the dicts made inside a loop or a procedure, since each of those stands for many dicts."""
    for address, table in ev.state(Tables).items():
        table.is_spoilt |= address > born
