"""The terms that stand for the state which a Metropolis-Hastings proposal is given."""

from __future__ import annotations

from pyroguard.calculus.terms import Application, Function, LeafRef, Term, subterms

OLD_PREFIX = "old["  # begins the name of the leaf for a site's old value
IN_OLD = Function("in_old", "bool")  # whether the state has a name, where the model's guards don't say
OLD_VALUE = Function("old", "real")  # the value under a name whose site isn't known


def reads_old_state(*terms: Term | None) -> bool:
    return any(
        (isinstance(term, LeafRef) and term.leaf.name.startswith(OLD_PREFIX))
        or (isinstance(term, Application) and term.function in (IN_OLD, OLD_VALUE))
        for term in subterms(*(term for term in terms if term is not None))
    )
