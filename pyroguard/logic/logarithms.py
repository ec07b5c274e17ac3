"""Relate one test on two scales: a sum of logarithms against a product, a power against an exponential.

Each fact restates a test, or ties a function to `exp`, so that the solver meets only polynomials and thresholds.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from pyroguard.calculus import algebra as A
from pyroguard.calculus.algebra import ONE, ZERO
from pyroguard.calculus.binders import substitute
from pyroguard.calculus.terms import Const, Lt, Pow, Term, UnaryCall
from pyroguard.logic.atoms import differ, implies
from pyroguard.logic.ranges import INCREASING, snapped
from pyroguard.logic.tableau import comparison

MAX_EXPONENT = 3
MAX_ARGUMENT = 100
MAX_THRESHOLD = 8


def _is(term: Term, name: str) -> bool:
    return isinstance(term, UnaryCall) and term.name == name


def _same(test: Term, other: Term, *positive: Term) -> Term:
    return implies(A.and_(*(A.lt(ZERO, term) for term in positive)), A.not_(differ(test, other)))


def restatements(test: Term) -> Iterator[Term]:
    if comparison(test) is None:
        return
    relate = A.lt if isinstance(test, Lt) else A.eq
    constant, atoms = A.linear_form(A.sub(*test.args))
    for atom in atoms:
        if (
            isinstance(atom, Pow)
            and A.integer_of(atom.args[1]) is None
            and any(isinstance(arg, Const) for arg in atom.args)
        ):
            yield _without_power(test, atom, -constant / atoms[atom] if len(atoms) == 1 else None)
    logs = {atom.args[0]: weight for atom, weight in atoms.items() if _is(atom, "log")}
    if not logs or len(atoms) < 2:
        return
    unit = min(map(abs, logs.values()))
    powers = {factor: snapped(weight / unit) for factor, weight in logs.items()}
    rest = A.linear(constant / unit, [(atom, weight / unit) for atom, weight in atoms.items() if not _is(atom, "log")])
    if all(n == int(n) and abs(n) <= MAX_EXPONENT for n in powers.values()) and abs(constant / unit) < MAX_ARGUMENT:
        above, below = (A.mul(*(x for x, n in powers.items() for _ in range(int(n) * sign))) for sign in (1, -1))
        yield _same(test, relate(above, A.mul(below, A.unary("exp", A.neg(rest)))), *logs)


def _without_power(test: Term, power: Term, edge: float | None) -> Term:
    """Against a constant `edge`, the other side's threshold is worked out in one step, so that it rounds alike."""
    base, exponent = power.args
    if edge is None or not 1e-30 < edge < 1e30:
        return _same(test, substitute(test, {power: A.unary("exp", A.mul(exponent, A.unary("log", base)))}), base)
    fixed = A.number_of(base if isinstance(base, Const) else exponent) or 0
    if isinstance(base, Const) and fixed > 0 and fixed != 1:
        gap = A.mul(A.sub(exponent, A.const(math.log(edge, fixed))), A.const(1 if fixed > 1 else -1))
    elif not isinstance(base, Const) and abs(fixed) > 0.1:
        gap = A.mul(A.sub(base, A.const(edge ** (1 / fixed))), A.const(1 if fixed > 0 else -1))
    else:
        return A.TRUE
    rises = A.linear_form(A.sub(*test.args))[1][power] > 0
    return _same(test, (A.lt if isinstance(test, Lt) else A.eq)(gap if rises else A.neg(gap), ZERO), base)


def identities(applied: Sequence[UnaryCall], tests: Sequence[Term]) -> Iterator[Term]:
    """Yield how the applied functions bear on each other, and on the tests of their arguments."""
    for term in applied:
        grown = A.unary("exp", term.args[0])
        if _is(term, "sigmoid"):
            yield A.eq(A.mul(term, A.add(ONE, grown)), grown)
        elif _is(term, "softplus"):
            yield A.eq(term, A.unary("log", A.add(ONE, grown)))
        yield from (_at_threshold(term, test) for test in tests)
    exponents = dict.fromkeys(term.args[0] for term in applied if _is(term, "exp") or _is(term, "sigmoid"))
    for exponent in exponents:
        if A.neg(exponent) in exponents:
            yield A.eq(A.mul(A.unary("exp", exponent), A.unary("exp", A.neg(exponent))), ONE)


def _at_threshold(applied: UnaryCall, test: Term) -> Term:
    """Apply a function to both sides of a test: `x < 2` is `exp(x) < exp(2)`."""
    if comparison(test) is None:
        return A.TRUE
    (constant, tested), (offset, atoms) = A.linear_form(A.sub(*test.args)), A.linear_form(applied.args[0])
    if len(atoms) != 1 or atoms.keys() != tested.keys() or (atom := next(iter(atoms))).sort == "int":
        return A.TRUE
    at, domain = offset - atoms[atom] * constant / tested[atom], INCREASING[applied.name][0]
    if at not in domain or abs(at) > MAX_THRESHOLD:  # further out, a rounded value is no longer distinct
        return A.TRUE
    argument, value = applied.args[0], A.unary(applied.name, A.const(at))
    defined = () if domain.low == -math.inf else (argument,)
    pairs = ((argument, A.const(at)), (applied, value)), ((A.const(at), argument), (value, applied))
    return A.and_(*(_same(A.lt(*inner), A.lt(*outer), *defined) for inner, outer in pairs))
