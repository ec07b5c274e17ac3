"""Initial values of parameters that no gradient can move.

The store keeps the logarithm of a parameter that has one bound, or lies in a simplex. An element that starts on the
bound is stored as -inf and stays there, and one that starts beyond it is stored as NaN. Between two bounds torch
clamps the value first, so nothing sticks.
"""

from __future__ import annotations

from dataclasses import replace

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import INFINITY, MINUS_INFINITY, TRUE, ZERO
from pyroguard.calculus.binders import substitute
from pyroguard.calculus.domains import Domain, within
from pyroguard.calculus.terms import Application, LeafRef, Term, Vector, Within, subterms
from pyroguard.library.pyro.handlers.stack import label
from pyroguard.logic.ranges import bounds
from pyroguard.values.protocol import Evaluator

NEGLIGIBLE_BOUND = 0.01


def _distance_from_bound(value: Term, domain: Domain) -> Term | None:
    """Return the distance of the value from the domain's single bound, or None if the store takes no logarithm."""
    if domain.kind == "simplex":
        return value
    if domain.kind != "real" or (domain.low is MINUS_INFINITY) == (domain.high is INFINITY):
        return None
    return algebra.sub(value, domain.low) if domain.high is INFINITY else algebra.sub(domain.high, value)


def stuck_part(initial: Term, domain: Domain | None) -> Term | None:
    """Return the initial value if some element of it is visibly on or beyond the domain's bound, and otherwise None."""
    if domain is None:
        return None
    if isinstance(initial, Vector):
        return initial if any(stuck_part(row, domain) is not None for row in initial.args) else None
    distance = _distance_from_bound(algebra.as_number(initial), domain)
    return (
        initial if distance is not None and (algebra.le(distance, ZERO) is TRUE or _is_out_in_part(distance)) else None
    )


def never_moves(initial: Term, domain: Domain | None) -> bool:
    """Return whether training visibly leaves some element of the initial value as it is, or makes it NaN.

    Besides the stuck elements, that is so at the lower end of an interval, where the clamped value has a gradient
    too small for any optimiser, and on the diagonal of a Cholesky factor.
    """
    if domain is not None and domain.kind in ("lower_cholesky", "positive_definite"):
        return initial is ZERO
    if domain is not None and domain.kind == "real" and domain.low is not MINUS_INFINITY:
        domain = replace(domain, high=INFINITY)
    return stuck_part(initial, domain) is not None


def _is_out_in_part(distance: Term) -> bool:
    """Return whether the distance from the bound is an identity matrix, or noise that is often negative."""
    inner = distance.args[0] if isinstance(distance, Within) else distance
    if isinstance(inner, Application) and inner.function.name == "eye":
        return True
    noise = [part for part in subterms(distance) if isinstance(part, LeafRef) and part.leaf.random and part.leaf.free]
    if not noise or bounds(distance).low >= 0:
        return False
    centre = substitute(distance, dict.fromkeys(noise, ZERO))
    if bounds(algebra.sub(distance, centre)).low >= 0:  # positive noise all but never falls below a tiny bound
        return bounds(centre).high <= -NEGLIGIBLE_BOUND
    return algebra.le(centre, ZERO) is TRUE


def stuck_value(ev: Evaluator, name: Term, initial: Term, domain: Domain) -> Term:
    """Return the parameter's value at any step, given that its stuck elements never move."""
    free = Domain("real", ZERO, algebra.ONE, True, True) if domain.kind == "simplex" else domain

    def element(trained: Term, start: Term) -> Term:
        if stuck_part(start, domain) is None:
            return within(trained, free)
        if not isinstance(start, Vector):
            is_on_bound = _distance_from_bound(algebra.as_number(start), domain) is ZERO
            reason = f"the parameter `{label(name)}` starts, at least in part, where no gradient moves it"
            return start if is_on_bound else ev.leaf(label(name), reason=reason)
        if domain.kind == "simplex" and sum(row is not ZERO for row in start.args) == 1 and ZERO in start.args:
            return algebra.vector(*(row if row is ZERO else algebra.ONE for row in start.args))
        rows = enumerate(start.args)
        return algebra.vector(*(element(algebra.select(trained, algebra.const(at)), row) for at, row in rows))

    return element(algebra.param(name), initial)
