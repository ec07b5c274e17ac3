"""Gather the facts that bear on a formula, and only those, so that a question costs what its own terms do."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Protocol, TypeVar

from pyroguard.calculus import algebra as A
from pyroguard.calculus.algebra import FALSE, TRUE
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import (
    Application,
    Const,
    Eq,
    First,
    FoldLeft,
    Latent,
    Lt,
    Term,
    UnaryCall,
    Vector,
    Within,
    subterms,
)
from pyroguard.logic import folds, functions, logarithms, recurrences
from pyroguard.logic.atoms import ATOMS, NAMED, below, between, congruent, implies, is_closed, root_of
from pyroguard.logic.nullsets import almost_never_equal
from pyroguard.logic.strings import StringTests
from pyroguard.logic.templates import unify

MAX_FACTS = 250
MAX_DEEP_FACTS = 600
MAX_DEEP_TERMS = 600
BULKY_FACTS = 30
PLAIN_FACTS = 16
MAX_APPLIED = 8
PROOF_REACH = 5
MAX_TURNS_TRIED = 40
ORDINARY_TERMS = 80
TERMS_PER_FACT = 6

K = TypeVar("K", bound=Term)


@record
class Fact:
    formula: Term
    subject: Term | None = None  # the atom whose range it gives; None for what is assumed of the whole run
    must_show: bool = False  # a proof may assume it, but a witness may not


class World(Protocol):
    """The runs that a question ranges over."""

    def read(self, term: Term) -> Term:
        """Return the term, with each latent replaced by its value or wrapped in its range."""

    def range_of(self, latent: Term) -> Term:
        """Return what holds of the latent beyond that range."""

    def continuous(self, latent: Term) -> Term:
        """Return the condition that the latent is drawn under Lebesgue measure."""

    def is_free(self, atom: Term) -> bool:
        """Return whether a latent, a selection from one, or a leaf may take any value that the facts allow."""

    def assumptions(self, atom: Term, turns: Sequence[Term]) -> Iterable[Fact]:
        """Return what is assumed of runs that read the atom; in a loop, at the given turns."""

    def followed(self, turns: Sequence[Term]) -> Term:
        """Return the condition that the run stays within what was translated, which only a witness has to show."""


class Theory:
    """The facts about some formulas. `complete` is false if there were too many to follow.

    Only the search for a witness gives a `rewrite`, so it also marks a theory that isn't gathered for a proof.
    """

    def __init__(
        self,
        world: World,
        turns: Sequence[Term] = (),
        rewrite: Callable[[Term], Term] | None = None,
        limit: int = MAX_FACTS,
    ) -> None:
        self.limit = limit
        self.world, self.turns, self.rewrite = world, turns, rewrite
        self.facts: list[Fact] = []
        self.complete = True
        self.applied: list[UnaryCall] = []
        self._seen: set[Term] = set()
        self._stated: set[Term] = {TRUE}
        self._tests: list[Term] = []
        self._real_tests: list[Term] = []
        self._strings = StringTests()
        self._kin: dict[object, list[Term]] = {}
        self._tried: set[tuple[Term, Term]] = set()

    @property
    def formulas(self) -> list[Term]:
        return [fact.formula for fact in self.facts]

    @property
    def is_plain(self) -> bool:
        """Return whether the theory is small enough for guessing to be quicker than z3."""
        return self.complete and len(self.facts) <= PLAIN_FACTS and not self._of_kind(First)

    @property
    def size(self) -> int:
        """Count the terms that the theory has looked at."""
        return len(self._seen)

    @property
    def excess(self) -> int:
        """Return how much larger the theory is than an ordinary question's, of which a pair may have any number."""
        return max(0, self.size - ORDINARY_TERMS) // TERMS_PER_FACT

    @property
    def is_bulky(self) -> bool:
        """Return whether the theory has so many instances of its recurrences that their products
        are too much for z3.
        """
        return len(self.facts) > BULKY_FACTS and bool(self._of_kind(FoldLeft))

    @property
    def inducted(self) -> bool:
        return bool(self._tried)

    def prepare(self, term: Term) -> Term:
        term = self.world.read(term)
        return term if self.rewrite is None else self.world.read(self.rewrite(term))

    def cover(self, *formulas: Term) -> None:
        """Add the facts about these formulas, then those about the facts. A proof stops a few steps out."""
        level = list(formulas)
        for _ in range(MAX_FACTS if self.rewrite else PROOF_REACH):
            pending, level = level, []
            while pending:
                term = pending.pop()
                if term not in self._seen and not isinstance(term, Const):
                    self._seen.add(term)
                    pending += term.args
                    if len(self.facts) >= self.limit:
                        self.complete = False
                        return
                    if is_closed(term):
                        level += (fact.formula for fact in map(self._state, self._facts_of(term)) if fact)
            if not level:
                return
        self.complete = False

    def _state(self, fact: Fact) -> Fact | None:
        if fact.formula is TRUE:
            return None
        if len(self.facts) >= self.limit:
            self.complete = False
            return None
        formula = (
            fact.formula
            if fact.subject is not None and not isinstance(fact.subject, Latent)
            else self.prepare(fact.formula)
        )
        if formula in self._stated:
            return None
        self._stated.add(formula)
        self.facts.append(Fact(formula, fact.subject, fact.must_show))
        return self.facts[-1]

    def _facts_of(self, term: Term) -> Iterator[Fact]:
        if isinstance(term, Within):
            inner, low, high = term.args
            filled = below(low, high) if term.low_open or term.high_open else A.not_(below(high, low))
            if not (isinstance(low, Const) and isinstance(high, Const) and isinstance(inner, Latent)) or self.rewrite:
                yield Fact(implies(filled, between(inner, low, high, term.low_open, term.high_open)), term)
        elif isinstance(term, (Lt, Eq)):
            yield from self._facts_of_test(term)
        elif functions.is_increasing(term):
            if not self.rewrite:
                yield from (Fact(formula, term) for formula in functions.function_facts(term, self.applied))
            self.applied.append(term)
        elif isinstance(term, Vector) and len(term.args) <= 32:
            yield Fact(A.or_(*(A.eq(term, row) for row in term.args)), term)
        if isinstance(term, (Application, Eq)):
            yield from (Fact(formula, term) for formula in self._strings.add(term))
        if type(term) in ATOMS and not isinstance(term, Vector):
            yield from self._facts_of_atom(term)

    def _facts_of_test(self, test: Term) -> Iterator[Fact]:
        left, right = test.args
        if left.sort == right.sort == "str":
            overlap = unify(left, right)
            if isinstance(test, Eq) and overlap.sure is not test:
                # Templates count a repetition's turns, but an instance of a recurrence may have fewer than none.
                pieces = (piece for side in test.args for piece in A.pieces(side) if isinstance(piece, FoldLeft))
                is_counted = A.and_(*(A.le(A.ZERO, piece.args[2]) for piece in pieces))
                bounded = A.and_(implies(overlap.sure, test), implies(test, overlap.possible))
                yield Fact(implies(is_counted, bounded), test)
        elif {left.sort, right.sort} == {"int"}:
            self._tests.append(test)
        elif "str" not in (left.sort, right.sort) and (left.sort, right.sort) != ("bool", "bool"):
            self._real_tests.append(test)
            yield Fact(functions.threshold_fact(test), test)
            if not any(isinstance(side, Vector) for side in test.args):
                yield Fact(almost_never_equal(left, right, self._continuous, self.world.is_free), test)

    def _continuous(self, latent: Term) -> Term:
        return self.prepare(self.world.continuous(latent))

    def _facts_of_atom(self, atom: Term) -> Iterator[Fact]:
        if isinstance(atom, Latent):
            yield Fact(self.world.range_of(atom), atom)
        yield from self.world.assumptions(atom, self.turns)
        kin = self._kin.setdefault((atom.head, type(root_of(atom)[0])), [])
        fixed = isinstance(atom, NAMED) and isinstance(atom.args[0], Const)
        # A witness may not assume that two atoms are apart: it has to show it.
        for other in kin[-24:] if atom.args and not self.rewrite else ():
            if not (fixed and isinstance(other.args[0], Const)) and (condition := congruent(atom, other)) is not FALSE:
                yield Fact(implies(condition, A.eq(atom, other)), A.eq(atom, other))
        kin.append(atom)

    def _of_kind(self, kind: type[K]) -> list[K]:
        return [atom for atoms in self._kin.values() for atom in atoms if type(atom) is kind]

    def induct(self) -> bool:
        """Add facts about the binders that have none yet. False if there are no such binders."""
        firsts, tests, tried = self._of_kind(First), list(self._tests), len(self._tried)
        fresh = [first for first in firsts if (first, first) not in self._tried]
        for first in fresh:
            self._instantiate(first, first, recurrences.passes(first))
        # Only the turns that the question and the stopping turns speak of: each instance would suggest more.
        latents = self._of_kind(Latent)
        for first in fresh:
            for turn in recurrences.turns_to_try(first, tests, latents, firsts):
                self._instantiate(first, turn, recurrences.fails_before(first, turn))
        carried = self._of_kind(FoldLeft)
        for fold in carried if len(carried) > 1 and not tried else ():
            self._instantiate(fold, fold, recurrences.last_turn(fold))
        return len(self._tried) > tried

    def deepen(self, relations: folds.FoldRelations) -> bool:
        """Add what holds between the folds, which takes proofs of its own. False if there are none."""
        if not self._of_kind(FoldLeft) or not self.complete or len(self._seen) > MAX_DEEP_TERMS:
            return False
        self.limit = max(self.limit, MAX_DEEP_FACTS)
        counts = [fold.args[2] for fold in self._of_kind(FoldLeft)]
        finite = [count for count in counts if not any(isinstance(part, First) for part in subterms(count))]
        for first in self._of_kind(First):
            for turn in dict.fromkeys(A.sub(end, A.ONE) for end in (first, *finite)):
                self._instantiate(first, turn, recurrences.fails_before(first, turn))
        for gather in (relations.facts, folds.between_turns):
            self._add(list(gather(self._of_kind(FoldLeft))))
        return True

    def change_scale(self) -> bool:
        """Add the laws of logarithms and powers, which make the question harder. False if none applies."""
        known = len(self.facts)
        restated = [formula for test in self._real_tests for formula in logarithms.restatements(test)]
        self._add(restated)
        self._add(list(logarithms.identities(self.applied[:MAX_APPLIED], self._real_tests[:MAX_APPLIED])))
        return len(self.facts) > known

    def _add(self, formulas: Iterable[Term]) -> None:
        for formula in formulas:
            if fact := self._state(Fact(formula)):
                self.cover(fact.formula)

    def _instantiate(self, binder: Term, turn: Term, formula: Term) -> None:
        if (binder, turn) not in self._tried and len(self._tried) < MAX_TURNS_TRIED:
            self._tried.add((binder, turn))
            self._add((formula,))
