"""Closed forms for what a loop carries from turn to turn."""

from __future__ import annotations

from collections.abc import Callable

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import FALSE, ONE, TRUE, ZERO
from pyroguard.calculus.binders import fold, substitute, substitution
from pyroguard.calculus.terms import Term


def solve(
    index: Term, starts: dict[Term, Term], steps: dict[Term, Term], give_up: Callable[[Term], Term]
) -> dict[Term, Term]:
    """Each variable's value at the start of turn `index`. A step gives its value at the end of a turn."""
    solved: dict[Term, Term] = {}
    pending = dict(steps)
    while pending:
        ready = [v for v, step in pending.items() if (step.variables - {v}).isdisjoint(pending)]
        replace = substitution(solved)
        for variable in ready:
            solved[variable] = _closed_form(index, variable, starts[variable], replace(pending.pop(variable)))
        if not ready:  # some feed each other
            variable = next(v for v in pending if any(v in step.variables for w, step in pending.items() if w is not v))
            solved[variable] = give_up(variable)
            del pending[variable]
    return solved


def _closed_form(index: Term, variable: Term, start: Term, step: Term) -> Term:
    if step is variable:
        return start
    if variable not in step.variables:
        previous = substitute(step, {index: algebra.sub(index, ONE)})
        if substitute(previous, {index: ZERO}) is start:
            return previous
        return algebra.ite(algebra.eq(index, ZERO), start, previous)
    if variable.sort in ("int", "real", "any") and step.op == "sum":
        increment = algebra.sub(step, variable)
        if increment.variables.isdisjoint((variable, index)):
            return algebra.add(start, algebra.mul(increment, index))
    return fold(start, variable, index, step, index)


def assuming_not(stop: Term) -> Callable[[Term], Term]:
    """A simplifier for the terms of a turn that didn't stop the loop."""
    known: dict[Term, Term] = {}
    for reason in stop.args if stop.op == "or" else (stop,):
        if not reason.is_const:
            known |= {reason.args[0]: TRUE} if reason.op == "not" else {reason: FALSE}
    return substitution(known)
