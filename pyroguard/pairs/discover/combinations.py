"""Where one test picks the model and another the guide, not every combination of the two is one that runs."""

from __future__ import annotations

from collections.abc import Sequence

from pyroguard.calculus import algebra
from pyroguard.calculus.terms import Application, LeafRef, Term, subterms
from pyroguard.logic.strings import facts_of_strings
from pyroguard.logic.tableau import contradictory


def is_ruled_out(path: Sequence[Term]) -> bool:
    """Tell whether the tests disagree, as `kind == "nb"` and `"zi" in kind` do."""
    return contradictory(*path, *facts_of_strings(path))


def doubtful_tests(of_model: Sequence[Term], of_guide: Sequence[Term]) -> tuple[Term, ...]:
    """Return the tests that may exclude the combination in a way that isn't modelled, as two calls of a method may."""
    if not (of_model and of_guide):
        return ()
    tests = (*of_model, *of_guide)
    known = (*filter(_reads_only_settings, tests), *facts_of_strings(tests))
    return tuple(test for test in tests if not contradictory(algebra.not_(test), *known))


def _reads_only_settings(test: Term) -> bool:
    """Tell whether the test compares inputs or their attributes, which a caller can set one by one."""
    parts = list(subterms(test))
    are_inputs = all(part.leaf.data or part.leaf.free for part in parts if isinstance(part, LeafRef))
    return are_inputs and all(part.function.name.startswith(".") for part in parts if isinstance(part, Application))
