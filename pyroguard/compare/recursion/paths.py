"""Prove names fresh that are built on a path, to which each recursive call adds a suffix.

A name is a prefix, a root, the suffix of each call on the way down, and the site's own ending. Two calls can't
share a name if every name splits into those parts in one way only, which a search over two readings of it decides.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

from pyroguard.calculus import algebra as A
from pyroguard.calculus.algebra import FALSE
from pyroguard.calculus.commands import Call
from pyroguard.calculus.terms import Term
from pyroguard.compare.scope import Comparison, PairScope
from pyroguard.compare.sites.duplicates import both_run, collision, meetings
from pyroguard.compare.sites.names import WORK_PER_NAME, apart, masked
from pyroguard.guidetypes.normal_form import Entry, Flat, FlatSide, SiteEntry
from pyroguard.logic.tableau import contradictory
from pyroguard.logic.templates import is_numeral, tokens, unify

Word = tuple[str, ...]  # characters, and the two symbols below
Reading = tuple[
    Word, str | SiteEntry
]  # what is left of a word, and the procedure whose path or the site whose name it ends
_NUMBER, _DIGITS = "<number>", "<digits>"


class _Step(NamedTuple):
    """A call or a site, with what it adds to a name."""

    entry: Entry[Any]
    reading: Reading


class _Grammar(NamedTuple):
    """The ways in which some names can begin, and can go on from the path of each procedure."""

    starts: list[_Step]
    steps: dict[str, list[_Step]]


class _Unreadable(Exception):
    """A name has a part that may spell anything."""


class Paths:
    def __init__(self, side: FlatSide, comparison: Comparison) -> None:
        self.side, self.comparison, self.work = side, comparison, comparison.smt.work
        self.parameters = {name: path for name in side.procedures if (path := _path_of(side, name)) is not None}
        self.assumed: list[Term] = []

    def are_fresh(self, name: str) -> bool:
        """Return whether no site of this procedure shares a name with a site of another call, or of the main body."""
        return self._clashing.isdisjoint(self.side.procedures[name].sites) and (name, name) not in self._sharing

    def _path_in(self, call: Entry[Call]) -> Term:
        callee = call.node.procedure
        return call.node.arguments[self.side.procedures[callee].parameters.index(self.parameters[callee])]

    @cached_property
    def _sharing(self) -> set[tuple[object, object]]:
        """Return each two procedures that one run of some body may call with the same path."""
        found: set[tuple[object, object]] = set()
        for caller in self.side.bodies:
            scope = PairScope(self.comparison, caller, Flat(), is_main=False)
            on_paths = (call for call in caller.calls if call.node.procedure in self.parameters)
            for a, b in meetings([replace(call, address=A.text(self._path_in(call))) for call in on_paths], self.work):
                if not scope.solver("model").impossible(collision(scope, a, b)[0]):
                    found |= {(a.node.procedure, b.node.procedure), (b.node.procedure, a.node.procedure)}
        return found

    @cached_property
    def _clashing(self) -> set[SiteEntry]:
        """Return the sites on paths that may share a name with a site of another call."""
        bodies = [(None, self.side.main), *self.side.procedures.items()]
        owners = {site: owner for owner, body in bodies for site in body.sites}
        on_paths = [site for site, owner in owners.items() if owner in self.parameters]
        self.work.charge(WORK_PER_NAME * len(on_paths) * len(owners))
        names = {site: apart(site.address) for site in owners}
        rivals = [(a, b) for a in on_paths for b in owners if unify(a.address, names[b]).possible is not FALSE]
        try:
            grammars, unreadable = self._grammars({site: owners[site] for pair in rivals for site in pair})
        except _Unreadable:
            return set(on_paths)
        ambiguous = {
            pair
            for ours, theirs in itertools.product(grammars, repeat=2)
            if ours is not None
            for pair in self._ambiguous(grammars[ours], grammars[theirs], parted=ours != theirs)
        }
        return {a for a, b in rivals if (a, b) in ambiguous or a in unreadable or b in unreadable}

    def _word(self, pieces: tuple[Term, ...]) -> Word:
        template, holes = masked(A.text(*pieces), self.comparison.counting)
        self.assumed += holes
        parts = tokens(template)
        if not all(isinstance(token, str) or is_numeral(token) for token in parts):
            raise _Unreadable
        return tuple(token if isinstance(token, str) else _NUMBER for token in parts)

    def _split(self, owner: str, template: Term) -> tuple[Word, Word]:
        """Return what comes before the owner's path in a template, and what comes after."""
        pieces, path = A.pieces(A.text(template)), A.text(self.parameters[owner])
        if path not in pieces:
            raise _Unreadable
        position = pieces.index(path)
        return self._word(pieces[:position]), self._word(pieces[position + 1 :])

    def _calls(self, owner: str | None) -> Iterator[_Step]:
        for call in (self.side.main if owner is None else self.side.procedures[owner]).calls:
            callee = call.node.procedure
            if callee in self.parameters:
                if owner is not None and owner not in self.parameters:
                    raise _Unreadable
                path = self._path_in(call)
                before, after = ((), self._word((path,))) if owner is None else self._split(owner, path)
                if before:
                    raise _Unreadable
                yield _Step(call, (after, callee))

    def _grammars(self, owners: dict[SiteEntry, str | None]) -> tuple[dict[Word | None, _Grammar], set[SiteEntry]]:
        """Return the names of these sites by their prefix, which is None off the paths; and the sites that can't be
        read.
        """
        roots, calls = list(self._calls(None)), {name: list(self._calls(name)) for name in self.side.procedures}
        plain = _Grammar([], {})
        grammars: dict[Word | None, _Grammar] = {None: plain}
        unreadable = set()
        for site, owner in owners.items():
            try:
                if owner is None or owner not in self.parameters:
                    plain.starts.append(_Step(site, (self._word((site.address,)), site)))
                    continue
                prefix, ending = self._split(owner, site.address)
            except _Unreadable:
                unreadable.add(site)
                continue
            if prefix not in grammars:
                starts = [_Step(call, (prefix + root, callee)) for call, (root, callee) in roots]
                grammars[prefix] = _Grammar(starts, {name: list(steps) for name, steps in calls.items()})
            grammars[prefix].steps[owner].append(_Step(site, (ending, site)))
        return grammars, unreadable

    def _ambiguous(
        self, ours: _Grammar, theirs: _Grammar, parted: bool
    ) -> Iterator[tuple[str | SiteEntry, str | SiteEntry]]:
        """Yield each two sites that can spell one name in different calls.

        The two readings have parted once one of them completes a path where the other doesn't. Until then they are
        in one call, so they can't take two steps that exclude each other.
        """
        pending = list(dict.fromkeys(_both(ours.starts, theirs.starts, parted)))
        seen = set(pending)
        while pending:
            a, b, parted = pending.pop()
            a_next = ours.steps[a[1]] if not a[0] and isinstance(a[1], str) else None
            b_next = theirs.steps[b[1]] if not b[0] and isinstance(b[1], str) else None
            if a_next is not None and b_next is not None:
                is_possible = parted or a == b or (a[1], b[1]) in self._sharing
                following = _both(a_next, b_next, parted or a != b) if is_possible else []
            elif a_next is not None:
                following = [(step.reading, b, True) for step in a_next]
            elif b_next is not None:
                following = [(a, step.reading, True) for step in b_next]
            else:
                if not a[0] and not b[0] and parted:
                    yield a[1], b[1]
                following = [((x, a[1]), (y, b[1]), parted) for c, x in _moves(a[0]) for d, y in _moves(b[0]) if c == d]
            self.work.charge(1 + len(following))
            fresh = [state for state in dict.fromkeys(following) if state not in seen]
            seen.update(fresh)
            pending += fresh


def _both(ours: list[_Step], theirs: list[_Step], parted: bool) -> list[tuple[Reading, Reading, bool]]:
    """Return each way for two readings to take a step at once."""
    return [
        (a.reading, b.reading, parted)
        for a, b in itertools.product(ours, theirs)
        if parted or a.entry is b.entry or not contradictory(both_run(a.entry, b.entry)[0])
    ]


def _moves(word: Word) -> Iterator[tuple[str, Word]]:
    """Yield each character that can come next, and what is then left."""
    if word and word[0] not in (_NUMBER, _DIGITS):
        yield word[0], word[1:]
    elif word:
        if word[0] == _NUMBER:
            yield "-", (_DIGITS, *word[1:])
        for digit in "0123456789":
            yield from ((digit, word[1:]), (digit, (_DIGITS, *word[1:])))


def _path_of(side: FlatSide, name: str) -> Term | None:
    """Return the string parameter that the procedure's names hold, and that its own calls or else those of others
    extend.
    """
    body = side.procedures[name]
    for callers in ((body,), side.bodies[1:]):
        for position, parameter in enumerate(body.parameters):
            steps = [call.node.arguments[position] for caller in callers for call in caller.calls_to(name)]
            named = not body.sites or any(parameter in site.address.variables for site in body.sites)
            if named and any(step.sort == "str" and step is not parameter for step in steps):
                return parameter
    return None
