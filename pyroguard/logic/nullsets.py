"""Equations that hold with probability zero, so that `<` and `<=` are the same test."""

from __future__ import annotations

from collections.abc import Callable

from pyroguard.calculus import algebra as A
from pyroguard.calculus.binders import substitute
from pyroguard.calculus.terms import (
    Div,
    FoldLeft,
    Latent,
    LeafRef,
    Mul,
    Pow,
    Sum,
    Term,
    UnaryCall,
    Within,
    expect,
    once_per_term,
    subterms,
)
from pyroguard.logic.atoms import implies, is_closed, latents_of, may_coincide, outer_atoms, root_of
from pyroguard.logic.ranges import bounds
from pyroguard.logic.templates import solve, unify

MAX_ATOMS = 12
MAX_NESTING = 4


def almost_never_equal(
    left: Term, right: Term, continuous: Callable[[Term], Term], understood: Callable[[Term], bool]
) -> Term:
    """Return a fact that holds with probability one.

    `continuous` says when a latent is drawn under Lebesgue measure.
    """
    gap = A.sub(left, right)
    atoms = _atoms_of(gap)
    drawn = [atom for atom in atoms if isinstance(root_of(atom)[0], Latent)] if len(atoms) <= MAX_ATOMS else []
    # An opaque leaf may be any function of the latent, so the two may cancel.
    if (
        not drawn
        or all(continuous(root_of(atom)[0]) is A.FALSE for atom in drawn)
        or any(isinstance(part, LeafRef) and not (part.leaf.free or part.leaf.data) for part in subterms(gap))
    ):
        return A.TRUE
    if len(drawn) > 1 and not all(understood(root_of(atom)[0]) for atom in drawn):
        return A.TRUE
    reasons = []
    for atom in drawn[:4]:
        root = root_of(atom)[0]
        others = [other for other in atoms if other is not atom]
        if continuous(root) is not A.FALSE and (factors := _varies_if(gap, atom)) is not None:
            apart = [A.not_(_may_read(other, atom)) for other in others]
            reasons.append(A.and_(continuous(root), *apart, *factors))
    return implies(A.or_(*reasons), A.not_(A.eq(left, right)))


def _may_read(other: Term, atom: Term) -> Term:
    """Return the condition that another atom may move with this one.

    An integer can't move with it far enough to matter.
    """
    if other.sort in ("int", "bool"):
        return A.FALSE
    if isinstance(root_of(other)[0], Latent):
        return may_coincide(atom, other)
    name, ways = root_of(atom)[0].args[0], []
    for inner in latents_of(other):
        if is_closed(inner):
            ways.append(unify(inner.args[0], name).possible)
            continue
        turn = other.index if isinstance(other, FoldLeft) else None
        if turn is None or not is_closed(substitute(inner, {turn: A.ZERO})):
            return A.TRUE
        turns = solve(inner.args[0], name, [turn])
        ways += (A.and_(way.condition, A.lt(way.values[turn], other.args[2])) for way in turns.found)
        ways.append(A.const(not turns.complete))
    return A.or_(*ways)


def _reading(term: Term, atom: Term) -> list[Term]:
    return [arg for arg in dict.fromkeys(term.args) if atom in _atoms_of(arg)]


@once_per_term
def _atoms_of(term: Term) -> dict[Term, None]:
    return dict.fromkeys(outer_atoms(term))


def _varies_if(term: Term, atom: Term) -> list[Term] | None:
    """Return conditions under which the term takes each value at countably many values of `atom`."""
    if _spreads(term, atom):
        return _nonzero_factors(term, atom)
    leading = _leading(term, atom, MAX_NESTING)
    return None if leading is None or not leading[0] else [A.not_(A.eq(leading[1], A.ZERO))]


def _leading(term: Term, atom: Term, depth: int) -> tuple[int, Term] | None:
    """Return the highest power of `atom` that is written in a polynomial, and its coefficient."""
    if term is atom or (isinstance(term, Within) and term.args[0] is atom):
        return 1, A.ONE
    if atom not in _atoms_of(term):
        return 0, term
    found = [_leading(arg, atom, depth - 1) for arg in term.args] if depth and isinstance(term, (Sum, Mul, Pow)) else []
    parts = [part for part in found if part is not None]
    if len(parts) < len(term.args):
        return None
    if isinstance(term, Mul):
        return sum(power for power, _ in parts), A.mul(*(factor for _, factor in parts))
    if isinstance(term, Pow):
        exponent = A.integer_of(term.args[1]) or 0
        return (parts[0][0] * exponent, A.power(parts[0][1], term.args[1])) if exponent > 0 else None
    top = max(power for power, _ in parts)
    weighted = zip(parts, expect(Sum, term).weights, strict=True)
    return top, A.linear(0, [(part[1], w) for part, w in weighted if part[0] == top])


def _spreads(term: Term, atom: Term) -> bool:
    """Return whether the term takes each value at countably many values of `atom`, if no factor of it is zero."""
    while term is not atom:
        readers = _reading(term, atom)
        if len(readers) != 1:
            return False
        if isinstance(term, Pow):
            passes = bool(A.number_of(term.args[1])) or (A.number_of(term.args[0]) or 0) > 1
        elif isinstance(term, Div):
            passes = term.args[0] is not term.args[1]
        else:
            passes = isinstance(term, (Sum, Mul, Within)) or (
                isinstance(term, UnaryCall) and term.name not in A.ROUNDINGS
            )
        if not passes or (isinstance(term, Within) and readers[0] is not term.args[0]):
            return False
        term = readers[0]
    return True


def _nonzero_factors(term: Term, atom: Term) -> list[Term]:
    conditions = []
    while term is not atom:
        inner = _reading(term, atom)[0]
        if isinstance(term, (Mul, Div)):
            conditions += [A.not_(A.eq(arg, A.ZERO)) for arg in term.args if arg is not inner and 0 in bounds(arg)]
        term = inner
    return conditions
