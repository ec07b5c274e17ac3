"""Listing a dict. Its views follow its changes, and what a folded loop stored may hold one key twice."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import FALSE
from pyroguard.calculus.terms import Formatted, Select, Term, subterms
from pyroguard.values import sequences
from pyroguard.values.merging import entry, substitute, terms_in
from pyroguard.values.model import Container, Item, Parts, Repeated, Seq, Value
from pyroguard.values.protocol import Evaluator

_Key = tuple[Value, tuple[Term, ...]]  # with the indices of the runs around it


class Views(dict[Seq, tuple[Container, Parts, Callable[[], Parts]]]):
    """The record of each view: its dict, what that held when the view was made, and how to list it anew."""

    def current(self, ev: Evaluator, view: Seq) -> Seq:
        if view not in self:
            return view
        mapping, held, show = self[view]
        return view if ev.heap.content(mapping) is held else Seq(show(), "view")


def listed(ev: Evaluator, entries: Parts) -> Parts:
    """Return the entries, for a use that counts them or walks them."""
    if not any(isinstance(part, Repeated) for part in entries) or not _may_repeat(ev, entries):
        return entries
    return sequences.havoc(ev, entries, "a loop may have stored one key of this dict more than once")


def _keys(entries: Parts, indices: tuple[Term, ...] = ()) -> Iterator[_Key]:
    for part in entries:
        if isinstance(part, Item):
            yield entry(part.value)[0], indices
        elif isinstance(part, Repeated):
            yield from _keys(part.parts, (*indices, part.index))


def _may_repeat(ev: Evaluator, entries: Parts) -> bool:
    keys = list(_keys(entries))
    if any(not _is_from_data(key) and not all(shows(key, index) for index in indices) for key, indices in keys):
        return True
    return any(_may_meet(ev, one, other) for one, other in itertools.combinations(keys, 2) if one[1] or other[1])


def _is_from_data(key: Value) -> bool:
    """Tell whether the key is read from data. Such names are taken to be distinct."""
    return any(isinstance(term, Select) and term.variables for term in subterms(*terms_in(key)))


def shows(key: Value, index: Term, changing: frozenset[Term] = frozenset()) -> bool:
    """Tell whether the key differs from turn to turn of this index, whatever the other `changing` variables do."""
    changing |= {index}
    pieces = (piece for term in terms_in(key) for piece in (algebra.pieces(term) if term.sort == "str" else (term,)))
    holes = (piece.args[0] if isinstance(piece, Formatted) else piece for piece in pieces)
    forms = (algebra.linear_form(hole)[1] for hole in holes if hole.sort == "int")
    return any([atom for atom in atoms if not changing.isdisjoint(atom.variables)] == [index] for atoms in forms)


def _may_meet(ev: Evaluator, one: _Key, other: _Key) -> bool:
    if _is_from_data(one[0]) or _is_from_data(other[0]):
        return terms_in(substitute(one[0], dict(zip(one[1], other[1], strict=False)))) == terms_in(other[0])
    (key, indices), rival = (one, other[0]) if one[1] else (other, one[0])
    turn = ev.variable("i")
    run = Repeated(turn, ev.variable("n"), (Item(substitute(key, {indices[-1]: turn})),))
    return sequences.contains(ev, (run,), rival) is not FALSE
