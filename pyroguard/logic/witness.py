"""Find values of the free leaves at which a fault surely happens.

A candidate comes from a short search or from z3, and counts only once it is confirmed: the fault must hold
whatever the opaque leaves are, and still hold when each continuous draw moves a little.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence

from pyroguard.calculus import algebra as A
from pyroguard.calculus.algebra import FALSE, TRUE
from pyroguard.calculus.binders import substitute, substitution
from pyroguard.calculus.domains import ELEMENTWISE_KINDS
from pyroguard.calculus.evaluate import Concrete, decide
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import (
    And,
    Application,
    Const,
    Eq,
    FoldLeft,
    Latent,
    LeafRef,
    Lt,
    Not,
    Or,
    Param,
    Select,
    SizeOf,
    Term,
    Var,
    Vector,
    Within,
    once_per_term,
    subterms,
)
from pyroguard.logic import functions
from pyroguard.logic.atoms import NAMED, conjuncts, family, implies, latents_of, may_coincide, outer_atoms, root_of
from pyroguard.logic.entries import function_name
from pyroguard.logic.ranges import EVERYTHING, Interval, bounds
from pyroguard.logic.recurrences import unroller
from pyroguard.logic.selections import is_ranking, picks_by_rank
from pyroguard.logic.smt import SmtSolver
from pyroguard.logic.tableau import comparison, contradictory
from pyroguard.logic.theory import Theory, World

TOLERANCE = 1e-9
MARGIN = 1e-6
MAX_GUESSES = 80
MAX_CANDIDATES = 5
_PLAIN_NUMBERS = (1, -1, 0.5, 0, 2, -2, 10, 100, -100, 0.01)


@record
class Question:
    """The question of whether `fault` can hold."""

    fault: Term
    shown: Term = TRUE  # what a witness must satisfy as well, though a proof may not assume it
    granted: tuple[Term, ...] = ()  # opaque tests that a witness may take to pass
    inputs_vary: bool = True  # whether the free inputs of the pair may carry a witness
    sizes_vary: bool = False  # whether their sizes, and the inputs that count a loop's turns, may too


@record
class Witness:
    turns: Mapping[Term, Term]  # each loop index
    values: Mapping[Term, Concrete]  # the free atoms
    decisive: tuple[Term, ...]  # those of them that the fault reads
    granted: tuple[Term, ...]  # those of the question's that it may rest on
    world: World

    def at(self, term: Term) -> Term:
        """Return the term in this run, as far as the witness fixes it."""
        fixed = {atom: A.const(value) for atom, value in self.values.items()}
        return substitute(self.world.read(substitute(term, self.turns)), fixed)


class WitnessSearch:
    """The search for a witness at given turns of the loops."""

    def __init__(
        self, question: Question, turns: Mapping[Term, Term], world: World, smt: SmtSolver, limit: int
    ) -> None:
        self.question, self.turns, self.world, self.smt = question, turns, world, smt
        reached = [int(turn.number) for turn in turns.values() if isinstance(turn, Const) and turn.number < 12]
        nearby = dict.fromkeys((*turns.values(), *map(A.const, range(3))))
        self.theory = theory = Theory(world, list(nearby), unroller(max(reached, default=1) + 3), limit)
        at_turns = substitution(turns)
        self.fault = theory.prepare(at_turns(question.fault))
        self.needed = [self.fault, theory.prepare(A.and_(at_turns(question.shown), world.followed(list(nearby))))]
        self.given: list[Term] = []
        self.free: dict[Term, None] = {}
        self.granted: list[Term] = []
        self.hopeless = A.and_(*self.needed) is FALSE
        if not self.hopeless:
            granted = {test: theory.prepare(at_turns(test)) for test in question.granted}
            theory.cover(*self.needed, *granted.values())
            self.hopeless = not theory.complete
        if not self.hopeless:
            self._sort_atoms([*self.needed, *granted.values(), *theory.formulas])
            self._sort_facts(granted)
            self.hopeless = contradictory(*self.needed, *self.given, cases=1)

    def _sort_atoms(self, formulas: list[Term]) -> None:
        self.wrappers: dict[Term, list[Within]] = {}
        self.tests = []
        for term in subterms(*formulas):
            if isinstance(term, Within):
                self.wrappers.setdefault(term.args[0], []).append(term)
            elif isinstance(term, (Lt, Eq)):
                self.tests.append(term)
        self.atoms = list(outer_atoms(*formulas))
        # A witness gives all of a tensor's elements one value, which a list or a point of a simplex can't have.
        # That does no harm unless some of them are also picked from a function of the tensor, as `(x > 0).max()` is.
        sources = {root_of(atom)[0] for atom in self.atoms if isinstance(atom, Select)}
        self.selected = {part for source in sources for part in subterms(*source.args)}
        families: dict[object, list[Term]] = {}
        for atom in self.atoms:
            families.setdefault(family(atom), []).append(atom)
        self.free = dict.fromkeys(atom for atom in self.atoms if self._is_free(atom, families[family(atom)]))
        for kin in families.values():
            for left, right in _suspects(kin):
                if left in self.free or right in self.free:
                    self.needed.append(implies(may_coincide(left, right), A.eq(left, right)))

    def _is_free(self, atom: Term, kin: list[Term]) -> bool:
        root, selectors = root_of(atom)
        if any(map(picks_by_rank, selectors)) and sum(root_of(other)[0] is root for other in kin) > 1:
            return False
        if isinstance(root, Vector):  # one element may be any row, but two vectors' rows may not line up
            return kin == [atom] == [root] and root not in self.selected
        kinds = {wrapper.kind for wrapper in self.wrappers.get(atom, ())}.difference(ELEMENTWISE_KINDS)
        if kinds and (kinds - {"simplex", "one_hot", "ordered"} or sum(root_of(a)[0] is root for a in kin) > 1):
            return False
        if kinds and (root in self.selected or any(map(is_ranking, selectors))):
            return False
        if isinstance(root, SizeOf):
            leaves = [part.leaf for part in subterms(root) if isinstance(part, LeafRef)]
            return self.question.sizes_vary and bool(leaves) and all(leaf.data for leaf in leaves)
        if isinstance(root, LeafRef) and root.leaf.data and root.leaf.free:
            return self.question.sizes_vary or (self.question.inputs_vary and self.world.is_free(atom))
        if isinstance(root, (LeafRef, Application)):
            return root.free
        return isinstance(root, Param) or (isinstance(root, Latent) and self.world.is_free(atom))

    def _reads_opaque(self, term: Term) -> bool:
        return any(atom not in self.free for atom in outer_atoms(term))

    def _may_take(self, fact: Term, subject: Term | None) -> bool:
        """Return whether opaque leaves can be left to satisfy the fact. A long fold over the free ones can't."""
        if subject is None:
            hidden = (part for atom in outer_atoms(fact) if isinstance(atom, FoldLeft) for part in latents_of(atom))
            drawn = [root for atom in self.free if isinstance(root := root_of(atom)[0], Latent)]
            if any(may_coincide(part, atom) is not FALSE for part in hidden for atom in drawn):
                return False
        return self._reads_opaque(fact)

    def _sort_facts(self, granted: dict[Term, Term]) -> None:
        """Split what must be shown from what may be taken as given."""
        for fact in self.theory.facts:
            subject = (
                fact.subject.args[0] if fact.subject is not None and isinstance(fact.subject, Within) else fact.subject
            )
            if subject is not None and isinstance(subject, (Lt, Eq)):
                self.given.append(fact.formula)
            elif fact.must_show or subject in self.free or not self._may_take(fact.formula, subject):
                self.needed.append(fact.formula)
            else:
                self.given.append(fact.formula)
        for original, test in granted.items():
            if not self._reads_opaque(test) or _is_of_literals(test):
                continue
            # A test that also reads free leaves is satisfiable on its own only if nothing else constrains them.
            own = {atom for atom in (*outer_atoms(test), *latents_of(test)) if atom in self.free}
            rest = [member for member in conjuncts(self.fault) if member not in granted.values()]
            if own.isdisjoint(outer_atoms(*rest)):
                self.given.append(test)
                self.granted.append(original)

    # Candidates

    def guess(self) -> Witness | None:
        """Try plain numbers and those beside each threshold, without z3."""
        if self.hopeless or len(self.free) > 12:
            return None
        goal, budget = A.and_(*self.needed), MAX_GUESSES
        choices = [self._choices(atom) for atom in self.free]
        pending: list[dict[Term, Concrete]] = [{}]
        while pending and budget > 0:
            values = pending.pop()
            budget -= 1
            if decide(goal, values, TOLERANCE) is False:
                continue
            if len(values) < len(self.free):
                atom = list(self.free)[len(values)]
                pending += ({**values, atom: value} for value in reversed(choices[len(values)]))
            elif self._confirms(values, thorough=False):
                return self._witness(values)
            else:
                budget -= 10
        return None

    def _is_whole(self, atom: Term) -> bool:
        return any(term.sort == "int" for term in (atom, *self.wrappers.get(atom, ())))

    def _choices(self, atom: Term) -> list[Concrete]:
        if atom.sort == "bool":
            return [True, False]
        if isinstance(atom, Vector):
            return [row.value for row in atom.args if isinstance(row, Const)][:12]
        forms = (atom, *self.wrappers.get(atom, ()))
        named = [
            side.value
            for test in self.tests
            if atom in test.args
            for side in test.args
            if side.sort == "str" and isinstance(side, Const)
        ]
        if atom.sort == "str":
            return [*named, "other"]
        allowed, edges = EVERYTHING, set[float]()
        for form in forms:
            allowed = allowed.meet(bounds(form))
        for compared in filter(None, map(comparison, self.tests)):
            if compared.form in forms:
                edges |= set(filter(math.isfinite, (compared.true.low, compared.true.high)))
        numbers = _beside(sorted(edges), allowed, self._is_whole(atom))
        return [*named, *numbers, None] if atom.sort == "any" else [*numbers]

    def solve(self) -> Witness | None:
        if self.hopeless:
            return None
        formulas = [*self.needed, *self.given]
        for position, applied in enumerate(self.theory.applied):
            formulas += functions.function_facts(applied, self.theory.applied[:position])
        for attempt in range(MAX_CANDIDATES):
            model = self.smt.solve(formulas)
            if isinstance(model, str):
                return None
            values = {atom: model.get(atom, self._default(atom)) for atom in self.free}
            if self._confirms(values, thorough=True):
                return self._witness(self._tidied(values))
            anchors = list(functions.anchors(self.theory.applied, model))
            if not self.free:
                return None
            # Step away from the failed candidate, which often lies on the edge of the faulty region.
            atom = list(self.free)[attempt % len(self.free)]
            formulas += anchors or [A.not_(A.eq(atom, A.const(values[atom])))]
        return None

    def _default(self, atom: Term) -> Concrete:
        return next(iter(self._choices(atom)), 0)

    def _tidied(self, values: dict[Term, Concrete]) -> dict[Term, Concrete]:
        for atom in itertools.islice(self.free, 8):
            value = values[atom]
            if isinstance(value, float):
                for rounded in dict.fromkeys(round(value, digits) for digits in (0, 1, 2, 3)):
                    if rounded == value or self._confirms({**values, atom: rounded}, thorough=False):
                        values[atom] = rounded
                        break
        return values

    # Confirmation

    def _confirms(self, values: dict[Term, Concrete], thorough: bool) -> bool:
        if any(
            self._is_whole(atom) and values[atom] not in (None, "") and _is_fraction(values[atom]) for atom in values
        ):
            return False
        if not self._holds(values, thorough):
            return False
        for atom in self.free:
            if self._is_continuous(atom, values):
                step = MARGIN * (abs(values[atom]) or 1)
                if not all(self._holds({**values, atom: values[atom] + way}, thorough) for way in (step, -step)):
                    return False
        return True

    def _is_continuous(self, atom: Term, values: dict[Term, Concrete]) -> bool:
        root = root_of(atom)[0]
        if self._is_whole(atom) or atom.sort != "real":
            return False
        if isinstance(root, Latent):
            return decide(self.theory.prepare(self.world.continuous(root)), values) is not False
        return isinstance(root, LeafRef) and root.leaf.random

    def _holds(self, values: dict[Term, Concrete], thorough: bool) -> bool:
        open_needs = []
        for formula in self.needed:
            verdict = decide(formula, values, TOLERANCE)
            if verdict is False or (verdict is None and not self._reads_opaque(formula)):
                return False
            if verdict is None:
                open_needs.append(formula)
        given = [formula for formula in self.given if decide(formula, values) is not True]
        if not open_needs and not given:
            return True
        fix = substitution({atom: A.const(value) for atom, value in values.items()})
        rounded = frozenset(atom for atom, value in values.items() if _is_fraction(value))
        try:
            given, failure = list(map(fix, given)), A.not_(fix(_clearly(A.and_(*open_needs), rounded)))
        except (TypeError, ValueError):  # a candidate of the wrong type
            return False
        if contradictory(*given):
            return False
        if contradictory(failure, *given):
            return True
        return (
            thorough
            and self.smt.solve([failure, *given], False) == "unsatisfiable"
            and not isinstance(self.smt.solve(given, False), str)
        )

    def _witness(self, values: dict[Term, Concrete]) -> Witness:
        decisive = {atom: values[atom] for atom in outer_atoms(self.fault) if atom in values}
        if decide(self.fault, decisive):
            for atom in list(decisive):
                others = {key: value for key, value in decisive.items() if key is not atom}
                if decide(self.fault, others):
                    decisive = others
        return Witness(self.turns, values, tuple(decisive), tuple(self.granted), self.world)


def _is_of_literals(test: Term) -> bool:
    """Return whether the code's own tensors settle the test, although its value wasn't computed."""
    parts = list(subterms(test))
    is_open = any(
        isinstance(part, (*NAMED, LeafRef, Var)) or (isinstance(part, Application) and not part.args) for part in parts
    )
    return not is_open and any(isinstance(part, Vector) or function_name(part) == "shaped" for part in parts)


def _suspects(kin: list[Term]) -> Iterator[tuple[Term, Term]]:
    """Yield the pairs in a family that may be one value: two different literal names never are."""
    literal: dict[Term | None, list[Term]] = {None: []}
    for atom in kin:
        root = root_of(atom)[0]
        literal.setdefault(root if isinstance(root, NAMED) and isinstance(root.args[0], Const) else None, []).append(
            atom
        )
    for name, group in literal.items():
        yield from itertools.combinations(group, 2)
        yield from itertools.product(group, literal[None]) if name is not None else ()


@once_per_term
def _clearly(need: Term, rounded: frozenset[Term], holds: bool = True) -> Term:
    """Return the need, stated so that rounding alone can't meet it: `(x + 1) - 1` is often a little more than `x`."""
    if isinstance(need, Not):
        return A.not_(_clearly(need.args[0], rounded, not holds))
    if isinstance(need, (And, Or)):
        return (A.and_ if isinstance(need, And) else A.or_)(*(_clearly(part, rounded, holds) for part in need.args))
    if not isinstance(need, (Lt, Eq)) or isinstance(need, Lt) != holds or rounded.isdisjoint(outer_atoms(need)):
        return need
    if not all(side.sort in ("real", "int") for side in need.args):
        return need
    (left, right), margin = need.args, A.const(TOLERANCE)
    below = A.lt(A.add(left, margin), right)
    return below if holds else A.not_(A.or_(below, A.lt(A.add(right, margin), left)))


def _is_fraction(value: Concrete) -> bool:
    return isinstance(value, float) and not value.is_integer()


def _beside(edges: Sequence[float], allowed: Interval, whole: bool) -> list[float]:
    """Return one readable number in each stretch between the edges, then the edges themselves."""
    numbers: list[float] = []
    for low, high in itertools.pairwise((-math.inf, *edges, math.inf)):
        stretch = Interval(low, high).meet(allowed)
        ends = [end for end in (stretch.low, stretch.high) if math.isfinite(end)]
        near = [math.floor(stretch.low) + 1] if math.isfinite(stretch.low) else [math.ceil(end) - 1 for end in ends]
        middle = [sum(ends) / 2] if len(ends) == 2 else []
        fitting = (n for n in (*near, *middle) if n in stretch and not (whole and _is_fraction(n)))
        numbers += itertools.islice(fitting, 1)
    fitting = (n for n in (*numbers, *edges, *_PLAIN_NUMBERS) if n in allowed and not (whole and _is_fraction(n)))
    return list(dict.fromkeys(fitting))[: len(numbers) + len(edges) + 7]
