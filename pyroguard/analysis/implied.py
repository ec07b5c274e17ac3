"""Gather what a step's code implies of its inputs, as far as the comparison can use it."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Bnd, Command, Cond, Loop, Mark, Program, Sample, commands_of
from pyroguard.calculus.terms import Function, Latent, LeafRef, Param, Term, subterms
from pyroguard.logic import shapes
from pyroguard.logic.atoms import implies, outer_atoms
from pyroguard.values.implied import Implied

_AS_INTEGER = Function("int", "int")  # z3 gives up on the same fact about `floor`.
Tests = tuple[Term, ...]


def implied_facts(model: Program, guide: Program, *, validates: bool) -> tuple[Term, ...]:
    """Return the facts that hold in each run that doesn't raise, if a test or a shape speaks of them."""
    programs = model, guide
    # A guide with its bounds swapped would draw nothing in the runs that are left, and so pass.
    validates = validates and not any([*_ordered_ends(one)] for one in commands_of(guide) if type(one) is Sample)
    names = set(subterms(*(one.address for program in programs for one in commands_of(program) if type(one) is Sample)))
    found = dict.fromkeys(one for program in programs for one in _implied(program.body, (), names, validates))
    if not found:
        return ()
    terms = set(subterms(*(term for program in programs for term in _deciding_terms(program))))
    terms.update(shapes.is_number(size) for size in shapes.sizes_of_unknown_rank(*terms))
    return tuple(implies(algebra.and_(*tests), fact) for tests, fact, is_used in found if is_used or fact in terms)


def _implied(command: Command, tests: Tests, names: set[Term], validates: bool) -> Iterator[tuple[Tests, Term, bool]]:
    """Yield each fact with the tests that lead to it, and with whether it bears on a name or a support.

    Inside a loop, only the order of an interval's ends is worth a fact for each turn.
    """
    if isinstance(command, Bnd):
        for step in command.steps:
            yield from _implied(step, tests, names, validates)
    elif isinstance(command, Cond):
        yield from _implied(command.then, (*tests, command.test), names, validates)
        yield from _implied(command.otherwise, (*tests, algebra.not_(command.test)), names, validates)
    elif isinstance(command, Mark) and isinstance(command.event, Implied):
        yield tests, command.event.fact, False
    elif isinstance(command, Sample) and validates:
        yield from ((tests, fact, True) for fact in _ordered_ends(command))
    elif isinstance(command, Loop) and (count := command.count) is not None:
        if count.sort != "int":
            # Names that count down from an input meet those that count up only because a count is a whole number.
            yield tests, algebra.eq(count, algebra.apply(_AS_INTEGER, count)), not names.isdisjoint(outer_atoms(count))
        if validates and command.test is algebra.TRUE and command.stop is algebra.FALSE:
            turn = (*tests, algebra.le(algebra.ZERO, command.index), algebra.lt(command.index, count))
            yield from (found for found in _implied(command.body, turn, set(), validates) if found[2])


def _ordered_ends(site: Sample) -> Iterator[Term]:
    """Validation refuses an interval whose ends are in the wrong order. That counts where only inputs decide them."""
    for argument in site.law.arguments if site.role == "latent" and site.law.family == "Uniform" else ():
        fact = algebra.lt(argument.domain.low, argument.value)
        atoms = [part for part in subterms(fact) if isinstance(part, (LeafRef, Latent, Param))]
        if atoms and all(isinstance(atom, LeafRef) and atom.leaf.data for atom in atoms):
            yield fact


def _deciding_terms(program: Program) -> Iterator[Term]:
    for command in commands_of(program):
        if isinstance(command, Cond):
            yield command.test
        elif isinstance(command, Sample) and command.role == "latent":
            yield from map(shapes.as_term, (command.law.batch, command.law.support.event))
