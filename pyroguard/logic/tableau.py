"""Refute a formula by cases and intervals, which settles most questions without z3.

Each linear form has an interval of its own, so `i < n` meets `n <= i` without any reasoning across forms.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import field

from pyroguard.calculus import algebra as A
from pyroguard.calculus.records import mutable, record
from pyroguard.calculus.terms import And, Const, Eq, Ite, Lt, Max, Min, Not, Or, Sum, Term, UnaryCall, once_per_term
from pyroguard.logic.ranges import INF, Interval, bounds, exactly, snapped

SignedAtom = tuple[Term, bool]
Clause = list[SignedAtom]
MAX_CASES = 24
MAX_STEPS = 600
STEPS_PER_MEMBER = 4
MAX_CLAUSES = 12  # with more that are open, z3 is faster


@record
class LinearTest:
    """A comparison that holds exactly when `form` lies in `true`. Only for `<` is its failure an interval too."""

    form: Term
    true: Interval
    false: Interval | None


@once_per_term
def comparison(test: Term) -> LinearTest | None:
    if not isinstance(test, (Lt, Eq)):
        return None
    sorts = {arg.sort for arg in test.args}
    if "str" in sorts or sorts == {"bool"} or (isinstance(test, Eq) and sorts == {"any"}) or A.NONE in test.args:
        return None
    offset, weights = A.linear_form(A.sub(*test.args))
    if not weights or not all(abs(number) < 1e300 for number in (offset, *weights.values())):
        return None
    lead = next(iter(weights.values()))
    scale = math.copysign(1, lead) if len(weights) > 1 and all(atom.sort == "int" for atom in weights) else lead
    form = A.linear(0, [(atom, snapped(weight / scale)) for atom, weight in weights.items()])
    edge = snapped(-offset / scale)
    if abs(edge) >= 2**53:
        return None
    if isinstance(test, Eq):
        return LinearTest(form, exactly(edge), None)
    if scale > 0:
        return LinearTest(form, Interval(-INF, edge), Interval(edge, INF, low_open=False))
    return LinearTest(form, Interval(edge, INF), Interval(-INF, edge, high_open=False))


@once_per_term
def _unfolded(test: Term) -> Term:
    """Return the same test in simpler parts: a conditional value is lifted out, an infinite bound is folded."""
    if isinstance(test, Ite) or (isinstance(test, Eq) and test.args[0].sort == test.args[1].sort == "bool"):
        cond, then, otherwise = test.args if isinstance(test, Ite) else (*test.args, A.not_(test.args[1]))
        return A.or_(A.and_(cond, then), A.and_(A.not_(cond), otherwise))
    if comparison(test) is None:
        return test
    gap = A.sub(*test.args)
    for atom, weight in A.linear_form(gap)[1].items():
        if isinstance(atom, Ite) and {arm.sort for arm in atom.args[1:]} <= {"int", "real"}:
            cond, then, otherwise = atom.args
        elif isinstance(atom, (Min, Max)):
            then, otherwise = atom.args
            cond = A.lt(then, otherwise) if isinstance(atom, Min) else A.lt(otherwise, then)
        elif isinstance(atom, UnaryCall) and atom.name == "abs":
            cond, then, otherwise = A.lt(atom.args[0], A.ZERO), A.neg(atom.args[0]), atom.args[0]
        else:
            continue
        relate = A.lt if isinstance(test, Lt) else A.eq
        arms = [relate(A.linear(0, ((gap, 1), (atom, -weight), (arm, weight))), A.ZERO) for arm in (then, otherwise)]
        return A.or_(A.and_(cond, arms[0]), A.and_(A.not_(cond), arms[1]))
    return test


@once_per_term
def _snapped(interval: Interval) -> Interval:
    return Interval(snapped(interval.low), snapped(interval.high), interval.low_open, interval.high_open)


@once_per_term
def _weighted(weights: tuple[float, ...], parts: tuple[Interval, ...]) -> Interval:
    return _snapped(sum((exactly(weight) * part for weight, part in zip(weights, parts, strict=True)), exactly(0)))


class _TooLong(Exception):
    pass


@mutable
class _Case:
    steps: Iterator[int]  # shared by all the cases of one attempt
    ranges: dict[Term, Interval] = field(default_factory=dict)
    truths: dict[Term, bool] = field(default_factory=dict)
    undecided: set[Term] = field(default_factory=set)  # since the last assumption

    def range_of(self, form: Term) -> Interval:
        known = self.ranges.get(form) or _snapped(bounds(form))
        if isinstance(form, Sum) and not self.ranges.keys().isdisjoint(form.args):
            known = known.meet(_weighted(form.weights, tuple(map(self.range_of, form.args))))
        return known

    def value(self, test: Term) -> bool | None:
        if isinstance(test, Const):
            return bool(test.value)
        if isinstance(test, Not):
            inner = self.value(test.args[0])
            return None if inner is None else not inner
        if test in self.truths or test in self.undecided:
            return self.truths.get(test)
        if next(self.steps, None) is None:
            raise _TooLong
        result = self._compute(test)
        if result is None:
            self.undecided.add(test)
        else:
            self.truths[test] = result
        return result

    def _compute(self, test: Term) -> bool | None:
        if isinstance(test, (And, Or)):
            decisive, is_open = isinstance(test, Or), False
            for member in test.args:
                value = self.value(member)
                if value is decisive:
                    return decisive
                is_open = is_open or value is None
            return None if is_open else not decisive
        compared = comparison(test)
        if compared is None:
            return None
        known = self.range_of(compared.form)
        common = known.meet(compared.true)
        return False if common.is_empty else True if common == known else None

    def assume(self, literals: list[SignedAtom], clauses: list[Clause]) -> bool:
        """Add the literals, leaving disjunctions in `clauses`. False if that is a contradiction."""
        while literals:
            test, wanted = literals.pop()
            if isinstance(test, Not):
                literals.append((test.args[0], not wanted))
                continue
            splits = type(test) is (And if wanted else Or)
            known = None if splits else self.value(test)
            if known is not None:
                if known != wanted:
                    return False
            elif isinstance(test, (And, Or)):
                members = [(member, wanted) for member in test.args]
                if splits:
                    literals += members
                else:
                    clauses.append(members)
            else:
                self.truths[test] = wanted
                self.undecided.clear()
                if _unfolded(test) is not test:
                    literals.append((_unfolded(test), wanted))
                if not self._narrow(test, wanted, clauses):
                    return False
        return not any(self.range_of(form).is_empty for form in self.ranges if isinstance(form, Sum))

    def _narrow(self, test: Term, wanted: bool, clauses: list[Clause]) -> bool:
        compared = comparison(test)
        if compared is None:
            return True
        allowed = compared.true if wanted else compared.false
        if allowed is None:
            clauses.append([(A.lt(*test.args), True), (A.lt(*test.args[::-1]), True)])
            return True
        narrowed = self.range_of(compared.form).meet(allowed)
        self.ranges[compared.form] = narrowed = narrowed.integers() if compared.form.sort == "int" else narrowed
        return not narrowed.is_empty


def contradictory(*formulas: Term, cases: int = MAX_CASES) -> bool:
    """Return True only if the formulas cannot all hold."""
    try:
        return _refute(formulas, cases)
    except _TooLong:
        return False


def _refute(formulas: tuple[Term, ...], cases: int) -> bool:
    start = _Case(iter(range(MAX_STEPS + STEPS_PER_MEMBER * sum(len(formula.args) for formula in formulas))))
    pending: list[tuple[_Case, list[SignedAtom], list[Clause]]] = [(start, [(f, True) for f in formulas[::-1]], [])]
    for _ in range(cases):
        if not pending:
            return True
        case, literals, clauses = pending.pop()
        remaining = _propagate(case, literals, clauses)
        if remaining is None:
            continue
        if not remaining or len(remaining) > MAX_CLAUSES:
            return False
        (test, wanted), *others = remaining[0]
        pending.append(
            (_Case(case.steps, dict(case.ranges), dict(case.truths)), [(test, not wanted)], [others, *remaining[1:]])
        )
        pending.append((case, [(test, wanted)], remaining[1:]))
    return not pending


def _propagate(case: _Case, literals: list[SignedAtom], clauses: list[Clause]) -> list[Clause] | None:
    """Return the clauses that are still open once each forced literal is assumed; None on a contradiction."""
    while True:
        if not case.assume(literals, clauses):
            return None
        remaining = []
        for clause in clauses:
            values = [case.value(test) for test, _ in clause]
            if any(value == wanted for value, (_, wanted) in zip(values, clause, strict=True)):
                continue
            undecided = [literal for literal, value in zip(clause, values, strict=True) if value is None]
            if not undecided:
                return None
            if len(undecided) == 1:
                literals += undecided
            else:
                remaining.append(undecided)
        if not literals:
            return remaining
        clauses = remaining
