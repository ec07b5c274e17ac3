"""Atoms are the terms that arithmetic doesn't determine. This module finds them, and says when two are one value."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus import algebra as A
from pyroguard.calculus.algebra import FALSE, TRUE
from pyroguard.calculus.terms import (
    And,
    Application,
    First,
    FoldLeft,
    Latent,
    LeafRef,
    Param,
    Received,
    Select,
    SizeOf,
    Term,
    Var,
    Vector,
    once_per_term,
    subterms,
)
from pyroguard.logic.templates import unify

ATOMS = frozenset((Var, LeafRef, Latent, Param, Received, Application, Select, SizeOf, FoldLeft, First, Vector))
NAMED = (Latent, Param, Received)


def is_closed(term: Term) -> bool:
    """Return whether the term reads no variable of an enclosing binder."""
    return all(var.variable.number >= 0 for var in term.variables)


def variables_of(*terms: Term) -> list[Term]:
    found = {variable for term in terms for variable in term.variables}
    return [*sorted(found, key=lambda one: (one.variable.number, one.variable.name))]


def outer_atoms(*roots: Term) -> Iterator[Term]:
    """Yield the atoms whose values decide the terms: not those inside another, except in a name or a row."""
    seen, pending = set(roots), list(dict.fromkeys(reversed(roots)))
    while pending:
        term = pending.pop()
        if type(term) in ATOMS:
            yield term
        if type(term) not in ATOMS or isinstance(term, (*NAMED, Vector)):
            fresh = [arg for arg in dict.fromkeys(reversed(term.args)) if arg not in seen]
            seen.update(fresh)
            pending += fresh


@once_per_term
def latents_of(term: Term) -> tuple[Term, ...]:
    return tuple(part for part in subterms(term) if isinstance(part, Latent))


def root_of(atom: Term) -> tuple[Term, tuple[Term, ...]]:
    """Return the tensor that a selection is taken from, and the selectors in order."""
    selectors: tuple[Term, ...] = ()
    while isinstance(atom, Select):
        atom, selectors = atom.args[0], (atom.args[1], *selectors)
    return atom, selectors


def family(atom: Term) -> object:
    """Return the atom's family. Atoms of different families never share a value by construction."""
    return root_of(atom)[0].head


def same(left: Term, right: Term) -> Term:
    """Return a condition under which the two are surely the same value."""
    if left is right:
        return TRUE
    if left.sort == right.sort == "str":
        return unify(left, right).sure
    return A.eq(left, right) if left.sort == right.sort == "int" else congruent(left, right)


@once_per_term
def congruent(left: Term, right: Term) -> Term:
    if (left.head, len(left.args)) != (right.head, len(right.args)) or not left.args:
        return FALSE
    conditions = []
    for pair in zip(left.args, right.args, strict=True):
        conditions.append(same(*pair))
        if conditions[-1] is FALSE:
            break
    return A.and_(*conditions)


def may_coincide(left: Term, right: Term) -> Term:
    """Return a condition without which two atoms of one family have no element in common."""
    (a, a_selectors), (b, b_selectors) = root_of(left), root_of(right)
    if isinstance(a, NAMED):
        conditions = [unify(a.args[0], b.args[0]).possible]
    else:
        pairs = zip(a.args, b.args, strict=False)
        conditions = [A.eq(x, y) for x, y in pairs if isinstance(a, LeafRef) and x.sort == y.sort == "int"]
    for x, y in zip(a_selectors, b_selectors, strict=False):
        if x.sort == y.sort == "int":  # a negative index counts from an end that isn't known
            conditions.append(A.or_(A.eq(x, y), A.not_(A.eq(A.lt(x, A.ZERO), A.lt(y, A.ZERO)))))
        elif x is not y:
            break
    return A.and_(*conditions)


def implies(premise: Term, conclusion: Term) -> Term:
    return A.or_(A.not_(premise), conclusion)


def differ(left: Term, right: Term) -> Term:
    """Return the test that exactly one of two tests holds."""
    return FALSE if left is right else A.or_(A.and_(left, A.not_(right)), A.and_(A.not_(left), right))


def conjuncts(test: Term) -> tuple[Term, ...]:
    return test.args if isinstance(test, And) else () if test is TRUE else (test,)


def below(left: Term, right: Term) -> Term:
    """Return `left < right`, where a term that isn't a constant is finite."""
    if left is A.INFINITY or right is A.MINUS_INFINITY:
        return FALSE
    return TRUE if left is A.MINUS_INFINITY or right is A.INFINITY else A.lt(left, right)


def between(value: Term, low: Term, high: Term, low_open: bool, high_open: bool) -> Term:
    return A.and_(
        below(low, value) if low_open else A.not_(below(value, low)),
        below(value, high) if high_open else A.not_(below(high, value)),
    )
