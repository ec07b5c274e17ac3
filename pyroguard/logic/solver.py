"""Every question of whether something can happen is asked here: of term equality, then intervals, then z3."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

from pyroguard.calculus import algebra as A
from pyroguard.calculus.algebra import FALSE, ZERO
from pyroguard.calculus.binders import substitute
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import First, Term, subterms
from pyroguard.logic import functions, smt
from pyroguard.logic.atoms import variables_of
from pyroguard.logic.folds import FoldRelations
from pyroguard.logic.recurrences import boundaries
from pyroguard.logic.smt import SmtSolver
from pyroguard.logic.tableau import contradictory
from pyroguard.logic.theory import MAX_FACTS, PLAIN_FACTS, Theory, World
from pyroguard.logic.witness import Question, Witness, WitnessSearch

__all__ = ["Answer", "Impossible", "Question", "Solver", "Undecided", "Witness"]

INDUCTION_ROUNDS = 2
REFINEMENTS = 3
MAX_TURN_CHOICES = 10
SEARCH_EFFORT = 20
WORK_PER_TERM, WORK_PER_SEARCHED_TERM = 4, 20  # in the steps of a `WorkLimit`


@record
class Impossible:
    """The answer that the fault is proved never to happen."""


@record
class Undecided:
    fault: Term


Answer = Impossible | Witness | Undecided


class Solver:
    """A solver for the runs of one world. Where `witnesses` is false its variables aren't known to be reachable."""

    def __init__(self, world: World, smt: SmtSolver, witnesses: bool = True) -> None:
        self.world, self.smt, self.witnesses = world, smt, witnesses
        self._proved: dict[Term, bool] = {FALSE: True}
        self._relations = FoldRelations(self.impossible)

    def plainly_impossible(self, fault: Term) -> bool:
        """Answer as `impossible` does, without z3."""
        return fault is FALSE or self._theory(fault) is None

    def impossible(self, fault: Term) -> bool:
        """Return True only if `fault` holds in no run, or in a set of runs of probability zero."""
        if fault not in self._proved:
            theory = self._theory(fault)
            self._proved[fault] = theory is None or self._prove(fault, theory)
        return self._proved[fault]

    def plain_witness(self, question: Question) -> Witness | None:
        """Return a witness in the first turn of each loop that a short search finds without z3."""
        if not self.witnesses:
            return None
        limit = MAX_FACTS if self.smt.has_effort_left else PLAIN_FACTS
        search = WitnessSearch(question, dict.fromkeys(self._indices(question), ZERO), self.world, self.smt, limit)
        self.smt.spend(search.theory.excess)
        self.smt.work.charge(WORK_PER_SEARCHED_TERM * search.theory.size)
        return search.guess()

    def decide(self, question: Question) -> Answer:
        fault = question.fault
        self.smt.work.charge(1)
        if self.smt.is_spent and any(True for _ in itertools.islice(subterms(fault), PLAIN_FACTS, None)):
            return Undecided(fault)
        if self._proved.get(fault) or (theory := self._theory(fault)) is None:
            return Impossible()
        searches = self.witnesses and question.shown is not FALSE
        if searches and theory.is_plain and (witness := self.plain_witness(question)):
            return witness
        if self._prove(fault, theory):
            self._proved[fault] = True
            return Impossible()
        if searches and self.smt.has_effort_left:
            for turns in itertools.islice(self._turn_choices(question, theory), MAX_TURN_CHOICES):
                search = WitnessSearch(question, turns, self.world, self.smt, MAX_FACTS)
                self.smt.spend(SEARCH_EFFORT + len(search.theory.facts) + search.theory.excess)
                self.smt.work.charge(WORK_PER_SEARCHED_TERM * search.theory.size)
                if witness := search.guess() or search.solve():
                    return witness
                if not self.smt.has_effort_left:
                    break
        return Undecided(self.world.read(fault))

    def _theory(self, fault: Term) -> Theory | None:
        """Return the facts that bear on the fault; None if intervals already refute it."""
        fault = self.world.read(fault)
        self.smt.work.charge(WORK_PER_TERM * sum(1 for _ in subterms(fault)))
        if fault is FALSE or contradictory(fault):
            return None
        turns = [variable for variable in variables_of(fault) if variable.sort == "int"] or [ZERO]
        theory = Theory(self.world, turns, limit=PLAIN_FACTS if self.smt.is_spent else MAX_FACTS)
        theory.cover(fault)
        self.smt.spend(theory.excess)
        self.smt.work.charge(WORK_PER_TERM * theory.size)
        return None if theory.facts and contradictory(fault, *theory.formulas) else theory

    def _prove(self, fault: Term, theory: Theory) -> bool:
        if self.smt.is_spent:
            return False
        fault = self.world.read(fault)
        theory.induct()
        anchors: list[Term] = []
        inductions, refinements = INDUCTION_ROUNDS - 1, REFINEMENTS
        may_deepen = may_rescale = True
        while not isinstance(model := self._solve(theory, fault, *anchors), str):
            if may_deepen and theory.deepen(self._relations):
                may_deepen = False
            elif inductions and theory.induct():
                inductions -= 1
            elif may_rescale and theory.change_scale():
                may_rescale = False
            elif refinements and theory.applied:
                refinements -= 1
                anchors += functions.anchors(theory.applied, model)
            else:
                self.smt.spend(2 * len(theory.facts) * theory.inducted)
                return False
        # Facts that contradict each other would prove anything.
        return model == "unsatisfiable" and not (theory.inducted and self._solve(theory) == model)

    def _solve(self, theory: Theory, *formulas: Term) -> smt.SmtAnswer:
        return self.smt.solve([*formulas, *theory.formulas], bool(theory.applied), linear=theory.is_bulky)

    @staticmethod
    def _indices(question: Question) -> list[Term]:
        return variables_of(question.fault, question.shown, *question.granted)

    def _turn_choices(self, question: Question, theory: Theory) -> Iterator[dict[Term, Term]]:
        """Yield the first turn, the earliest that z3 suspects, and those beside the ends of the loops."""
        indices, fault = self._indices(question), self.world.read(question.fault)
        tried = [dict.fromkeys(indices, ZERO)]
        yield tried[0]
        for limit in (1, 3, 12, 10**9) if indices else ():
            small = [A.le(index, A.const(limit)) for index in indices]
            model = self.smt.solve([fault, self.world.read(question.shown), *small, *theory.formulas])
            if not isinstance(model, str) and (turns := {i: A.const(model.get(i, 0)) for i in indices}) not in tried:
                tried.append(turns)
                yield turns
                if len(tried) > 2:
                    break
        tests = list(subterms(fault))
        options = [
            dict.fromkeys(
                [ZERO, A.ONE]
                + [
                    A.add(edge, A.const(step))
                    for edge in boundaries(index, tests)
                    if not edge.variables
                    for step in (-1, 0, 1)
                    if not _may_never_come(A.add(edge, A.const(step)))
                ]
            )
            for index in indices
        ]
        for choice in itertools.islice(itertools.product(*options), 40):
            turns = dict(zip(indices, choice, strict=True))
            if turns not in tried and not contradictory(self.world.read(substitute(fault, turns))):
                yield turns


def _may_never_come(turn: Term) -> bool:
    """Tell whether the turn lies beyond the first that passes some test, which no turn need pass."""
    offset, atoms = A.linear_form(turn)
    return offset > 0 and any(isinstance(atom, First) and weight > 0 for atom, weight in atoms.items())
