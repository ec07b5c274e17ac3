"""Unroll the binders `fold` and `first`, for a solver that has no quantifiers.

`first` is a least number, so instantiating "no earlier turn passes the test" at a few turns does the work of an
induction. A test that no turn passes has the value NEVER, which lies beyond every other number in the question.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

from pyroguard.calculus import algebra as A
from pyroguard.calculus.binders import rebuild, substitute
from pyroguard.calculus.terms import Eq, First, FoldLeft, Function, Latent, Lt, Not, Term, subterms
from pyroguard.logic.atoms import implies, is_closed, outer_atoms
from pyroguard.logic.templates import slope, solve

NEVER = A.apply(Function("never", "int"))


def boundaries(variable: Term, tests: Iterable[Term]) -> Iterator[Term]:
    """Yield the values of an integer at which the comparisons among `tests` change."""
    for test in tests:
        if isinstance(test, (Lt, Eq)) and "str" not in (test.args[0].sort, test.args[1].sort):
            gap = A.sub(*test.args)
            weight = A.linear_form(gap)[1].get(variable)
            if weight in (1, -1) and gap.sort == "int":
                edge = A.linear(0, ((variable, 1), (gap, -weight)))
                if variable not in edge.variables:
                    yield edge


def turns_to_try(first: First, tests: list[Term], latents: list[Latent], firsts: list[First]) -> list[Term]:
    """Return the turns that the rest of a question speaks of."""
    test, index = first.args[0], first.index
    turns = list(boundaries(first, tests))
    turns += (A.maximum(A.ZERO, edge) for edge in boundaries(index, subterms(test)))
    drawn = [atom for atom in outer_atoms(test) if isinstance(atom, Latent) and index in atom.variables]
    by_name = drawn and not any(isinstance(atom, FoldLeft) for atom in outer_atoms(test))
    for own in drawn:
        for latent in latents:
            turns += (way.values[index] for way in solve(own.args[0], latent.args[0], [index]).found)
    for other in firsts:
        if other is not first:
            turns += (A.add(other, A.const(step)) for step in ((0,) if by_name else (0, 1, -1)))
    return [turn for turn in dict.fromkeys(turns) if turn.sort == "int" and is_closed(turn) and turn is not first]


def passes(first: First) -> Term:
    at_first = substitute(first.args[0], {first.index: first})
    return A.and_(A.le(first, NEVER), implies(A.lt(first, NEVER), at_first))


def fails_before(first: First, turn: Term) -> Term:
    fact = implies(
        A.and_(A.le(A.ZERO, turn), A.lt(turn, first)), A.not_(substitute(first.args[0], {first.index: turn}))
    )
    finite = not any(isinstance(part, First) for part in subterms(turn))
    return A.and_(fact, A.lt(turn, NEVER)) if finite else fact


def last_turn(fold: FoldLeft) -> Term:
    """Return the fact that a fold is its start, or one step from the fold before."""
    start, step, count = fold.args
    turn = A.sub(count, A.ONE)
    after = substitute(step, {fold.accumulator: rebuild(fold, (start, step, turn)), fold.index: turn})
    return A.eq(fold, A.ite(A.lt(A.ZERO, count), after, start))


def unroller(depth: int) -> Callable[[Term], Term]:
    """Replace each `first` by a choice among its first `depth` values and an unknown later one."""
    done: dict[Term, Term] = {}

    def unroll(term: Term) -> Term:
        if term.args and term not in done:
            if isinstance(term, First) and is_closed(term):
                done[term] = result = A.add(A.const(depth), A.size(A.apply(Function(f"turns {len(done)}")), 0))
                for turn in map(A.const, reversed(range(depth))):
                    result = A.ite(unroll(substitute(term.args[0], {term.index: turn})), turn, result)
                done[term] = result
            else:
                done[term] = rebuild(term, tuple(map(unroll, term.args)))
        return done.get(term, term)

    return unroll


def is_convex(test: Term, index: Term) -> bool:
    """Return whether the turns that pass the test are consecutive."""
    atom = test.args[0] if isinstance(test, Not) else test
    return index not in test.variables or (isinstance(atom, Lt) and slope(A.sub(*atom.args), index) is not None)
