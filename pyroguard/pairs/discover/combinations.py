"""Where one test picks the model and another the guide, not every combination of the two is one that runs."""

from __future__ import annotations

from collections.abc import Sequence

from pyroguard.calculus import algebra
from pyroguard.calculus.terms import Application, LeafRef, Term, Truth, subterms
from pyroguard.logic.atoms import implies, outer_atoms
from pyroguard.logic.strings import facts_of_strings
from pyroguard.logic.tableau import contradictory


def is_ruled_out(path: Sequence[Term]) -> bool:
    """Tell whether the tests disagree, as `kind == "nb"` and `"zi" in kind` do."""
    truths = (part for part in subterms(*path) if isinstance(part, Truth))
    of_none = (implies(truth, algebra.not_(algebra.is_none(truth.args[0]))) for truth in truths)
    return contradictory(*path, *facts_of_strings(path), *of_none)


def doubtful_tests(of_model: Sequence[Term], of_guide: Sequence[Term]) -> tuple[Term, ...]:
    """Return the tests that may exclude the combination in a way that isn't modelled.

    Two calls of a method may always agree, and two inputs may come in matching sets.
    """
    if not (of_model and of_guide):
        return ()
    tests = (*of_model, *of_guide)
    plain = list(filter(_reads_only_settings, tests))
    if sum(not _is_a_flag(atom) for atom in outer_atoms(*plain)) > 1:
        return tests
    known = (*plain, *facts_of_strings(tests))
    return tuple(test for test in tests if not contradictory(algebra.not_(test), *known))


def _is_a_flag(atom: Term) -> bool:
    return isinstance(atom, LeafRef) and atom.leaf.free


def _reads_only_settings(test: Term) -> bool:
    """Tell whether the test compares flags, inputs or their attributes as they are."""
    parts = list(subterms(test))
    are_inputs = all(part.leaf.data or part.leaf.free for part in parts if isinstance(part, LeafRef))
    return are_inputs and all(part.function.name.startswith(".") for part in parts if isinstance(part, Application))
