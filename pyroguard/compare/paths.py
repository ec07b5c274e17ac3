"""Names that are built on a path, to which each recursive call adds a suffix.

A name is a prefix, a root, the suffix of each call on the way down, and the site's own ending. Two calls can't
share a name if every name splits into those parts in one way only, which a search over two readings of it decides.
"""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus import algebra as A
from pyroguard.calculus.algebra import FALSE
from pyroguard.calculus.terms import Term
from pyroguard.compare.flat import Flat, Side, Site
from pyroguard.compare.names import apart, masked
from pyroguard.logic.templates import is_numeral, tokens, unify

Word = tuple[str, ...]  # characters, and the two symbols below
Reading = tuple[Word, str | None]  # what is left of a word, and the procedure whose path it completes
_NUMBER, _DIGITS = "<number>", "<digits>"


class _Unreadable(Exception):
    """A name has a part that may spell anything."""


class Paths:
    def __init__(self, side: Side, numbers: frozenset[Term]) -> None:
        self.side, self.numbers = side, numbers
        self.parameters = {
            name: path for name, body in side.procedures.items() if (path := _path_of(name, body)) is not None
        }
        self.assumed: list[Term] = []

    def are_fresh(self, name: str) -> bool:
        """Whether no site of this procedure shares a name with a site of another call, or of the main body."""
        owners = [(None, self.side.main), *self.side.procedures.items()]
        try:
            return not any(
                self._ambiguous(name, site, owner, other)
                for site in self.side.procedures[name].sites
                for owner, body in owners
                for other in body.sites
                if unify(site.address, apart(other.address)).possible is not FALSE
            )
        except _Unreadable:
            return False

    def _word(self, pieces: tuple[Term, ...]) -> Word:
        template, holes = masked(A.text(*pieces), self.numbers)
        self.assumed += holes
        parts = tokens(template)
        if not all(isinstance(token, str) or is_numeral(token) for token in parts):
            raise _Unreadable
        return tuple(token if isinstance(token, str) else _NUMBER for token in parts)

    def _split(self, owner: str, template: Term) -> tuple[Word, Word]:
        """What comes before the owner's path in a template, and what comes after."""
        pieces, path = A.pieces(A.text(template)), A.text(self.parameters[owner])
        if path not in pieces:
            raise _Unreadable
        position = pieces.index(path)
        return self._word(pieces[:position]), self._word(pieces[position + 1 :])

    def _steps(self, owner: str | None) -> Iterator[Reading]:
        for call in (self.side.main if owner is None else self.side.procedures[owner]).calls:
            callee = call.node.procedure
            if callee in self.parameters:
                path = call.node.arguments[self.side.procedures[callee].parameters.index(self.parameters[callee])]
                before, after = ((), self._word((path,))) if owner is None else self._split(owner, path)
                if before or (owner is not None and not after):
                    raise _Unreadable
                yield after, callee

    def _readings(self, owner: str | None, site: Site) -> tuple[Word, list[Reading], dict[str, list[Reading]]]:
        """The site's prefix, how its name can begin, and how it can go on from the path of each procedure."""
        if owner not in self.parameters:
            return (), [(self._word((site.address,)), None)], {}
        prefix, ending = self._split(owner, site.address)
        steps = {name: list(self._steps(name)) for name in self.parameters}
        steps[owner].append((ending, None))
        return prefix, [(prefix + root, callee) for root, callee in self._steps(None)], steps

    def _ambiguous(self, name: str, site: Site, owner: str | None, other: Site) -> bool:
        if any(
            call.node.procedure in self.parameters
            for n, body in self.side.procedures.items()
            if n not in self.parameters
            for call in body.calls
        ):
            raise _Unreadable
        (a_prefix, a_starts, a_steps), (b_prefix, b_starts, b_steps) = (
            self._readings(name, site),
            self._readings(owner, other),
        )
        # The two readings have parted once one of them completes a path where the other doesn't.
        pending = [(a, b, a_prefix != b_prefix or owner != name) for a in a_starts for b in b_starts]
        seen = set(pending)
        while pending:
            a, b, parted = pending.pop()
            a_turns, b_turns = not a[0] and a[1] is not None, not b[0] and b[1] is not None
            if a_turns or b_turns:
                parted = parted or a != b
                lefts, rights = a_steps[a[1] or ""] if a_turns else [a], b_steps[b[1] or ""] if b_turns else [b]
                following = [(x, y, parted) for x in lefts for y in rights]
            elif not a[0] and not b[0] and parted:
                return True
            else:
                following = [((x, a[1]), (y, b[1]), parted) for c, x in _moves(a[0]) for d, y in _moves(b[0]) if c == d]
            fresh = [state for state in following if state not in seen]
            seen.update(fresh)
            pending += fresh
        return False


def _moves(word: Word) -> Iterator[tuple[str, Word]]:
    """Each character that can come next, and what is then left."""
    if word and word[0] not in (_NUMBER, _DIGITS):
        yield word[0], word[1:]
    elif word:
        if word[0] == _NUMBER:
            yield "-", (_DIGITS, *word[1:])
        for digit in "0123456789":
            yield from ((digit, word[1:]), (digit, (_DIGITS, *word[1:])))


def _path_of(name: str, body: Flat) -> Term | None:
    """The string parameter that the procedure's own calls extend and its names hold."""
    for position, parameter in enumerate(body.parameters):
        steps = [call.node.arguments[position] for call in body.calls_to(name)]
        named = not body.sites or any(parameter in site.address.variables for site in body.sites)
        if named and any(step.sort == "str" and step is not parameter for step in steps):
            return parameter
    return None
