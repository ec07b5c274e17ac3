"""Closed forms for what a loop carries from turn to turn."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import FALSE, ONE, TRUE, ZERO
from pyroguard.calculus.binders import fold, substitute, substitution
from pyroguard.calculus.commands import RET, Command, Loop, conditional
from pyroguard.calculus.terms import Term, Variable, subterms


def solve(
    index: Term,
    starts: dict[Term, Term],
    steps: dict[Term, Term],
    give_up: Callable[[Term], Term],
    affordable: Callable[[Term], bool],
) -> dict[Term, Term]:
    """Each variable's value at the start of turn `index`. A step gives its value at the end of a turn."""
    solved: dict[Term, Term] = {}
    pending = dict(steps)
    while pending:
        ready = [v for v, step in pending.items() if (step.variables - {v}).isdisjoint(pending)]
        replace = substitution(solved)
        for variable in ready:
            step = replace(pending.pop(variable))
            solved[variable] = (
                _closed_form(index, variable, starts[variable], step) if affordable(step) else give_up(variable)
            )
        if not ready:  # some feed each other
            variable = next(v for v in pending if any(v in step.variables for w, step in pending.items() if w is not v))
            solved[variable] = give_up(variable)
            del pending[variable]
    return solved


def varying_size(term: Term, limit: int) -> int:
    """How many of its parts a substitution may have to rebuild, counted up to `limit`."""
    seen, pending = {term}, [term]
    while pending and len(seen) < limit:
        fresh = {arg for arg in pending.pop().args if arg.variables and arg not in seen}
        seen |= fresh
        pending += fresh
    return min(len(seen), limit)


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
        if variable not in increment.variables:
            return algebra.add(start, _total(index, increment))
    return fold(start, variable, index, step, index)


def _total(index: Term, increment: Term) -> Term:
    """The sum over the earlier turns, atom by atom, so that counting up and counting down share their terms."""
    constant, atoms = algebra.linear_form(increment)
    sums = [(index, constant)]
    for atom, weight in atoms.items():
        total = algebra.var(Variable("total", 0, "int" if atom.sort == "int" else "real"))
        varies = index in atom.variables
        sums.append(
            (fold(ZERO, total, index, algebra.add(total, atom), index) if varies else algebra.mul(atom, index), weight)
        )
    return algebra.linear(0, sums)


def rotated(loop: Loop) -> Command:
    """A loop that tests a fold before each turn, as one that tests after it: the form that `break` gives."""
    index = loop.index
    folds = [term for term in subterms(loop.test) if term.op == "fold" and term.args[2] is index]
    if not folds or any(index in arg.variables for term in folds for arg in term.args[:2]):
        return loop
    stepped = {term: substitute(term.args[1], dict(zip(term.data, (term, index), strict=True))) for term in folds}
    again = substitute(loop.test, {**stepped, index: algebra.add(index, ONE)})
    turns = dataclasses.replace(loop, test=TRUE, stop=algebra.or_(loop.stop, algebra.not_(again)))
    return conditional(substitute(loop.test, {index: ZERO}), turns, RET, loop.place)


def assuming_not(stop: Term) -> Callable[[Term], Term]:
    """A simplifier for the terms of a turn that didn't stop the loop."""
    known: dict[Term, Term] = {}
    for reason in stop.args if stop.op == "or" else (stop,):
        if not reason.is_const:
            known |= {reason.args[0]: TRUE} if reason.op == "not" else {reason: FALSE}
    return substitution(known)
