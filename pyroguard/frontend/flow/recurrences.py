"""This module puts the tests and steps of a summarised loop into the form that is solved and compared."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import FALSE, ONE, TRUE, ZERO
from pyroguard.calculus.binders import substitute, substitution
from pyroguard.calculus.commands import RET, Command, Loop, conditional
from pyroguard.calculus.terms import And, Const, FoldLeft, Ite, Not, Or, Term, subterms
from pyroguard.frontend.flow.widening import Growing
from pyroguard.logic import closed_forms
from pyroguard.logic.recurrences import boundaries
from pyroguard.logic.shown import is_shown
from pyroguard.logic.tableau import contradictory
from pyroguard.values import sequences
from pyroguard.values.heap import CONTENT, Location
from pyroguard.values.merging import same, transform
from pyroguard.values.model import Data, Item, Parts, Value
from pyroguard.values.protocol import Evaluator


def varying_size(term: Term, limit: int) -> int:
    """Count the subterms that a substitution may have to rebuild, up to `limit`."""
    seen, pending = {term}, [term]
    while pending and len(seen) < limit:
        fresh = {arg for arg in pending.pop().args if arg.variables and arg not in seen}
        seen |= fresh
        pending += fresh
    return min(len(seen), limit)


def chained(ev: Evaluator, widened: Growing, index: Term, added: Parts, solved: Callable[[Term], Term]) -> Parts:
    """Solve for the appended element where it is a number computed from the last, as in `times[-1] + gap`."""
    new = added[0].value if len(added) == 1 and isinstance(added[0], Item) and added[0].guard is TRUE else None
    if not isinstance(new, Data) or new.term.sort not in ("int", "real") or widened.start.kind != "list":
        return added
    parts = (*widened.start.parts, widened.added)
    last = sequences.element(ev, parts, algebra.sub(sequences.length(ev, parts), ONE))
    if not isinstance(last, Data) or (held := solved(last.term)) not in subterms(new.term):
        return added
    previous = ev.variable("last", "real")
    step = substitute(new.term, {held: previous})
    start = substitute(held, {index: ZERO}) if widened.start.parts else ZERO
    before = closed_forms.solve(index, {previous: start}, {previous: step}, lambda variable: held)[previous]
    return (Item(dataclasses.replace(new, term=substitute(step, {previous: before}))),)


def rotated(loop: Loop) -> Command:
    """Rotate a loop that tests a fold before each turn, so that it tests after each turn, as `break` does."""
    index = loop.index
    folds = [term for term in subterms(loop.test) if isinstance(term, FoldLeft) and term.args[2] is index]
    if not folds or any(index in arg.variables for term in folds for arg in term.args[:2]):
        return loop
    stepped: dict[Term, Term] = {
        term: substitute(term.args[1], dict(zip(term.bound, (term, index), strict=True))) for term in folds
    }
    again = substitute(loop.test, {**stepped, index: algebra.add(index, ONE)})
    turns = dataclasses.replace(loop, test=TRUE, stop=algebra.or_(loop.stop, algebra.not_(again)))
    return conditional(substitute(loop.test, {index: ZERO}), turns, RET, loop.place)


def got_this_far(loop: Loop) -> Iterator[Term]:
    """Yield what follows for the index from no earlier turn having ended the loop, where the code shows the ending."""
    index, ends = loop.index, algebra.or_(loop.stop, algebra.not_(loop.test))
    for end in ends.args if isinstance(ends, Or) else (ends,):
        if end is not FALSE and is_shown(end):
            for turn in dict.fromkeys((ZERO, algebra.sub(index, ONE), *boundaries(index, subterms(end)))):
                is_earlier = algebra.and_(algebra.le(ZERO, turn), algebra.lt(turn, index))
                yield algebra.not_(algebra.and_(is_earlier, substitute(end, {index: turn})))


def assuming_not(stop: Term) -> Callable[[Term], Term]:
    """Return a simplifier for the terms of a turn that didn't stop the loop."""
    known: dict[Term, Term] = {}
    for reason in stop.args if isinstance(stop, Or) else (stop,):
        if not isinstance(reason, Const):
            known |= {reason.args[0]: TRUE} if isinstance(reason, Not) else {reason: FALSE}
    return substitution(known)


def _without_exits(term: Term, stop: Term) -> Term:
    """Decide a test that implies `stop`. The tests of nested branches are joined, so a substitution misses it."""
    if isinstance(term, Ite):
        test = _without_exits(term.args[0], stop)
        return _without_exits(term.args[1 if test.value else 2], stop) if isinstance(test, Const) else term
    if isinstance(term, (And, Or)):
        is_all = isinstance(term, And)
        if contradictory(term if is_all else algebra.not_(term), algebra.not_(stop)):
            return algebra.const(not is_all)
    return term


def changes_only_on_exit(location: Location, old: Value, new: Value, stop: Term) -> bool:
    """Tell whether a location keeps its value in each turn that the loop goes on from, so that no turn sees another."""
    if stop is FALSE:
        return False
    going_on = assuming_not(stop)
    kept = transform(new, lambda term: _without_exits(going_on(term), stop))
    if not (isinstance(old, Data) and isinstance(kept, Data)):
        return same(old, kept)
    # Two tensors of one value may still differ in their storage.
    is_whole = location[1] == CONTENT or not old.cells or old.kind == "unknown"
    return is_whole and old.term is kept.term and old.kind == kept.kind
