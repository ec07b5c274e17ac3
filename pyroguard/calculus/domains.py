"""Sets of values, shapes, and the supports that are made of them."""

from __future__ import annotations

from typing import Literal

from pyroguard.calculus.algebra import INFINITY, MINUS_INFINITY, ONE, ZERO
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Const, DomainKind, Term, Within

ELEMENTWISE_KINDS = ("real", "integer")
WHOLE_KINDS = ("integer", "one_hot", "counts")  # each element is an integer
Measure = Literal[
    "lebesgue",
    "counting",
    "point",
    "manifold",  # the natural measure of the domain's kind, such as the simplex
    "atom_at_zero",  # Lebesgue measure with an atom at zero
    "unknown",
]


@record
class Domain:
    """A set of tensors. The bounds hold for each element."""

    kind: DomainKind = "real"
    low: Term = MINUS_INFINITY
    high: Term = INFINITY
    low_open: bool = False
    high_open: bool = False


REAL = Domain()
POSITIVE = Domain("real", ZERO, low_open=True)
NONNEGATIVE = Domain("real", ZERO)
UNIT = Domain("real", ZERO, ONE)
OPEN_UNIT = Domain("real", ZERO, ONE, low_open=True, high_open=True)
INTEGER = Domain("integer")
NATURAL = Domain("integer", ZERO)
BINARY = Domain("integer", ZERO, ONE)
SIMPLEX = Domain("simplex", ZERO, ONE, low_open=True)


def within(term: Term, domain: Domain) -> Term:
    """Return `term` with the fact that it lies in `domain`. A free term stays free over the whole domain."""
    if domain == REAL or isinstance(term, Const):
        return term
    whole = domain.kind in WHOLE_KINDS
    args = term, domain.low, domain.high
    return Within(args, domain.kind, domain.low_open, domain.high_open, "int" if whole else "real")


def declared_domain(term: Term) -> Domain | None:
    """Return the domain that `within` gave the term."""
    if not isinstance(term, Within):
        return None
    return Domain(term.kind, term.args[1], term.args[2], term.low_open, term.high_open)


@record
class Shape:
    """The sizes of the last axes. Where the rank is unknown, `rest` stands for the tuple of axes before them."""

    dims: tuple[Term, ...] = ()
    rest: Term | None = None


SCALAR = Shape()


@record
class Support:
    """The values that a distribution really draws, whatever it declares."""

    measure: Measure
    domain: Domain = REAL
    event: Shape = SCALAR
    point: Term | None = None  # under "point": the value
    # Under "point": the value is auxiliary noise mapped onto all of `domain`, with the density to match.
    covers_domain: bool = False
    # The probability of 1 (over BINARY, with no event) or of each category, where a visible zero removes a value.
    weights: Term | None = None
    weights_axis: bool = False  # `weights` has one entry for each category along its last axis
    periodic: bool = False  # the density repeats beyond the ends of `domain`, so every real number names an angle
    exact: bool = True  # False: the draws lie in `domain` but may not fill it
    reason: str = ""  # why the measure is unknown or the domain inexact, as a clause
