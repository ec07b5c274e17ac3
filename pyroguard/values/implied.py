"""Code that doesn't raise shows something of its inputs: `range(n)` that `n` is a number, and `d[k]` that `k in d`."""

from __future__ import annotations

from pyroguard.calculus.commands import Event, Mark
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Const, Term, subterms
from pyroguard.logic import shapes
from pyroguard.values.model import Data, Value
from pyroguard.values.protocol import Evaluator


@record
class Implied(Event):
    """A side raises here unless the fact holds."""

    fact: Term


class Counters(set[Term]):
    """This state lists the unknown mappings that give a value for a key which they lack."""


def note(ev: Evaluator, fact: Term) -> None:
    if not isinstance(fact, Const) and ev.in_pair() and not ev.in_try:
        ev.emit(Mark(Implied(fact), ev.place))


def note_key(ev: Evaluator, mapping: Data, is_present: Term) -> None:
    """Record that a key is read from an unknown mapping."""
    counters = ev.state(Counters)
    if not counters or counters.isdisjoint(subterms(mapping.term, *(cell.original for cell in mapping.cells))):
        note(ev, is_present)


def note_numbers(ev: Evaluator, *values: Value | None) -> None:
    """Record that each of these values is used as a single size."""
    for value in values:
        if isinstance(value, Data) and value.kind == "unknown" and value.term.sort == "any":
            note(ev, shapes.is_number(value.term))
