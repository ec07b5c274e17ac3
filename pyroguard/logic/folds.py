"""Facts about folds that take an induction of their own.

The two sides often carry one quantity in different ways: hits so far and hits to go, time spent and time left, one
turn ahead or behind. Each such relation is guessed from the starts, and holds once one turn is shown to keep it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

from pyroguard.calculus import algebra as A
from pyroguard.calculus.algebra import ONE, ZERO
from pyroguard.calculus.binders import rebuild, substitute
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import First, FoldLeft, LeafRef, Term, Variable, expect, subterms
from pyroguard.logic.atoms import implies, latents_of
from pyroguard.logic.closed_forms import increment
from pyroguard.logic.ranges import bounds
from pyroguard.logic.templates import solve

MAX_FOLDS = 16
MAX_GUESSES = 24
_FIRST_TURN_NUMBER = 4 * 10**8


@record
class Series:
    """A fold, at any count."""

    like: FoldLeft

    @staticmethod
    def of(fold: Term) -> Series:
        return Series(expect(FoldLeft, rebuild(fold, (*fold.args[:2], A.INFINITY))))

    def at(self, count: Term) -> Term:
        return rebuild(self.like, (*self.like.args[:2], count))

    def step(self, value: Term, turn: Term) -> Term:
        return substitute(self.like.args[1], dict(zip(self.like.bound, (value, turn), strict=True)))

    @property
    def gain(self) -> Term | None:
        return increment(self.like.args[1], self.like.accumulator)

    @property
    def is_plain(self) -> bool:
        """Return whether a turn neither searches nor reads an opaque value of its own, so that a relation may be
        proved.
        """
        parts = [part for part in subterms(self.like.args[1]) if part.variables]
        opaque = any(isinstance(part, LeafRef) and not (part.leaf.free or part.leaf.data) for part in parts)
        return not opaque and not any(
            isinstance(part, First) or (isinstance(part, FoldLeft) and part.sort == "bool") for part in parts
        )

    @property
    def rises(self) -> bool:
        if self.like.sort not in ("int", "real"):
            return False
        gain = self.gain
        return bounds(A.sub(self.like.args[1], self.like.accumulator) if gain is None else gain).low >= 0


@record
class FoldRelation:
    """After `n` turns the value is `scale * base(n + lead) + offset + drift * n`."""

    base: Series
    lead: int
    scale: float = 1
    offset: Term = ZERO
    drift: int = 0

    def value(self, base: Term, count: Term) -> Term:
        if (self.scale, self.offset, self.drift) == (1, ZERO, 0):
            return base
        return A.linear(0, ((base, self.scale), (self.offset, 1), (count, self.drift)))

    def base_at(self, count: Term) -> Term:
        return self.base.at(A.add(count, A.const(self.lead)))

    def after(self, count: Term) -> Term:
        """Return the value one turn later."""
        following = self.base.step(self.base_at(count), A.add(count, A.const(self.lead)))
        return self.value(following, A.add(count, ONE))

    def at(self, own: Series, count: Term) -> Term:
        now = A.eq(own.at(count), self.value(self.base_at(count), count))
        return implies(A.le(ZERO, count), A.and_(now, A.eq(own.step(own.at(count), count), self.after(count))))


class FoldRelations:
    def __init__(self, impossible: Callable[[Term], bool]) -> None:
        self._impossible = impossible
        self._known: dict[tuple[Series, Series], FoldRelation | None] = {}
        self._guesses = 0

    def facts(self, folds: Sequence[Term]) -> Iterator[Term]:
        """Yield each fold in terms of another, where it has such a relation."""
        folds = folds[:MAX_FOLDS]
        for pair in itertools.combinations(dict.fromkeys(map(Series.of, folds)), 2):
            for own, base in (pair, pair[::-1]):
                if relation := self._between(own, base):
                    for fold in (fold for fold in folds if Series.of(fold) == own):
                        yield relation.at(own, fold.args[2])
                    break

    def _between(self, own: Series, base: Series) -> FoldRelation | None:
        if (own, base) not in self._known:
            self._known[own, base] = None  # so that its own proof doesn't rest on it
            self._known[own, base] = next((r for r in _guesses(own, base) if self._is_kept(own, r)), None)
        return self._known[own, base]

    def _is_kept(self, own: Series, relation: FoldRelation) -> bool:
        self._guesses += 1
        if self._guesses > MAX_GUESSES:
            return False
        turn = A.var(Variable("turn", _FIRST_TURN_NUMBER + self._guesses))
        kept = A.eq(own.step(relation.value(relation.base_at(turn), turn), turn), relation.after(turn))
        return self._impossible(A.and_(A.le(ZERO, turn), A.not_(kept)))


def _guesses(own: Series, base: Series) -> Iterator[FoldRelation]:
    """Guess relations that hold at the start."""
    lead = _lead(own, base)
    if lead is None or not (own.is_plain and base.is_plain):
        return
    ours, theirs = own.at(ZERO), base.at(A.const(lead))
    if ours is theirs:
        yield FoldRelation(base, lead)
    numbers = [A.number_of(start) for start in (ours, theirs)]
    if {own.like.sort, base.like.sort} <= {"int", "real"} and all(n is None or math.isfinite(n) for n in numbers):
        counts = own.gain is not None and base.gain is not None
        scaled = numbers[0] / numbers[1] if numbers[0] and numbers[1] else 1
        ratios = [] if abs(scaled) == 1 else [(scaled, 0)]
        for scale, drift in ((1, 0),) * (ours is not theirs) + ((-1, 1),) * counts + ((-1, 0), *ratios):
            yield FoldRelation(base, lead, scale, A.linear(0, ((ours, 1), (theirs, -scale))), drift)


def _lead(own: Series, base: Series) -> int | None:
    """Return how many turns later `base` reads the latents that `own` does."""
    ours, theirs = ([x for x in latents_of(one.like.args[1]) if one.like.index in x.variables] for one in (own, base))
    if not ours and not theirs:
        return None if "bool" in (own.like.sort, base.like.sort) else 0
    turn = base.like.index
    for one, other in itertools.product(ours[:4], theirs[:4]):
        for way in solve(other.args[0], one.args[0], [turn]).found:
            lead = A.integer_of(A.sub(way.values[turn], own.like.index))
            if lead is not None and 0 <= lead <= 2:
                return lead
    return None


def between_turns(folds: Sequence[Term]) -> Iterator[Term]:
    """Yield how the values of one fold after different counts bear on each other."""
    folds = folds[:MAX_FOLDS]
    for fold in folds:
        series, count = Series.of(fold), fold.args[2]
        yield implies(A.le(count, ZERO), A.eq(fold, fold.args[0]))
        following = series.step(fold, count)
        for later in (other for other in folds if other is not fold and Series.of(other) == series):
            ahead = A.and_(A.le(ZERO, count), A.lt(count, later.args[2]))
            yield implies(A.and_(ahead, A.eq(later.args[2], A.add(count, ONE))), A.eq(later, following))
            if series.gain is None and fold.order < later.order:  # products aren't interpreted
                yield implies(A.eq(count, later.args[2]), A.eq(following, series.step(later, later.args[2])))
            if series.rises:
                yield implies(ahead, A.le(following, later))
