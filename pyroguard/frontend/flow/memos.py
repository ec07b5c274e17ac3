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
    """Evaluator state."""


def store(ev: Machine, mapping: Container, key: Value, value: Value) -> None:
    """`mapping[key] = value`. A store that isn't recorded shows in the heap's count, and rules the dict out."""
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
    """Less what was known before the innermost branch, as that branch's test is."""
    if isinstance(present, Const):
        return present
    return PathCondition(tuple(ev.path_condition.assumed[:-1]), frozenset(ev.path_condition.naturals)).decide(present)


def _plain_key(key: Value) -> tuple[Term, ...]:
    """Integers and strings, which are one key exactly when their terms are equal."""
    parts = sequences.concrete(key.parts, 0) if isinstance(key, Seq) and key.kind == "tuple" else [key]
    terms = tuple(part.term for part in parts or () if isinstance(part, Data) and part.kind in ("int", "str"))
    return terms if len(terms) == len(parts or ()) else ()


def _is_of_this_run(ev: Machine, mapping: Container) -> bool:
    outermost = next(iter(ev.context.activations.values()), None)
    return outermost is not None and outermost.born < mapping.address


def rule_out_younger(ev: Machine, born: int) -> None:
    """A dict that a loop's turn or a procedure's call makes is many dicts."""
    for address, table in ev.state(Tables).items():
        table.is_spoilt |= address > born
