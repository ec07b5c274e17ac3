"""The path condition holds what is known to be true on the current path."""

from __future__ import annotations

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import FALSE, ONE, TRUE
from pyroguard.calculus.terms import And, Const, Eq, Ite, Lt, Not, Or, Term
from pyroguard.values.sequences import differing_holes


class PathCondition:
    """A path condition decides tests by lookup alone, to prune dead arms. The solver does the real reasoning."""

    def __init__(self, assumed: tuple[Term, ...] = (), naturals: frozenset[Term] = frozenset()) -> None:
        self.assumed: list[Term] = []
        self.naturals = set(naturals)  # loop indices
        self._known: dict[Term, Term] = {}
        self._learnt: list[list[Term]] = []
        for fact in assumed:
            self.assume(fact)

    def assume(self, fact: Term) -> None:
        self.assumed.append(fact)
        self._learnt.append([])
        self._learn(fact, TRUE)

    def _learn(self, term: Term, value: Term) -> None:
        if isinstance(term, Not):
            self._learn(term.args[0], algebra.not_(value))
        elif term not in self._known:
            self._known[term] = value
            self._learnt[-1].append(term)
            if (type(term), value) in ((And, TRUE), (Or, FALSE)):
                for member in term.args:
                    self._learn(member, value)
            elif isinstance(term, Eq) and value is TRUE and isinstance(term.args[1], Const):
                self._learn(*term.args)

    def retract(self, count: int) -> None:
        """Keep the first `count` assumptions."""
        while len(self.assumed) > count:
            self.assumed.pop()
            for term in self._learnt.pop():
                del self._known[term]

    def decide(self, test: Term, depth: int = 3) -> Term:
        """Simplify the test by what is known on this path."""
        known = self._known.get(test)
        if known is not None:
            return known
        match test:
            case Not():
                return algebra.not_(self.decide(test.args[0], depth))
            case And() | Or() if depth and self._known:
                members = [self.decide(member, depth - 1) for member in test.args]
                return algebra.and_(*members) if isinstance(test, And) else algebra.or_(*members)
            case Eq() if test.args[0] in self._known:
                return algebra.eq(self._known[test.args[0]], test.args[1])
            case Eq() if self.naturals and test.variables and self._differ(*test.args):
                return FALSE
            case Lt() if self.naturals and test.variables and self._is_natural(algebra.sub(*test.args)):
                return FALSE
            case _:
                return test

    def _differ(self, left: Term, right: Term) -> bool:
        """Tell whether one integer is above the other in every turn, or two names show such integers."""
        integers = (pair for pair in differing_holes(left, right) if pair[0].sort == pair[1].sort == "int")
        ordered = (one for pair in integers for one in (pair, pair[::-1]))
        return any(self._is_natural(algebra.sub(algebra.sub(above, below), ONE)) for above, below in ordered)

    def _is_natural(self, term: Term) -> bool:
        offset, atoms = algebra.linear_form(term)
        return offset >= 0 and all(
            weight > 0 and (atom in self.naturals or algebra.is_natural(atom)) for atom, weight in atoms.items()
        )

    def narrow(self, term: Term) -> Term:
        """Replace a conditional term by the arm that it is known to take, if any."""
        while isinstance(term, Ite) and isinstance(test := self.decide(term.args[0]), Const):
            term = term.args[1 if test.value else 2]
        return term
