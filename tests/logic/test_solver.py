"""The solver against enumeration, on formulas over a few small integers."""

import itertools
import random
import subprocess
import sys

from pyroguard.calculus import algebra as A
from pyroguard.calculus.domains import Domain, within
from pyroguard.calculus.evaluate import decide
from pyroguard.calculus.terms import Function, Leaf
from pyroguard.logic.atoms import congruent
from pyroguard.logic.smt import SmtSolver
from pyroguard.logic.solver import Impossible, Question, Solver, Undecided, Witness
from pyroguard.logic.tableau import contradictory
from tests.programs import ROOT

SMALL = Domain("integer", A.const(-2), A.const(3))
FREE = [A.leaf(Leaf(name, number, "real", free=True)) for number, name in enumerate("xy")]
OPAQUE = A.leaf(Leaf("o", 2, "real"))


class NoLatents:
    def read(self, term):
        return term

    def is_free(self, atom):
        return True

    def assumptions(self, atom, turns):
        return ()

    def followed(self, turns):
        return A.TRUE


def number(rng, leaves, depth):
    if depth == 0:
        return within(rng.choice(leaves), SMALL) if rng.random() < 0.7 else A.const(rng.choice([-1, 0, 0.5, 2]))
    left, right = number(rng, leaves, depth - 1), number(rng, leaves, 0)
    return rng.choice(
        [
            *(operation(left, right) for operation in (A.add, A.sub, A.mul, A.minimum, A.maximum)),
            *(operation(left, A.const(rng.choice([2, -2]))) for operation in (A.floordiv, A.mod, A.div)),
            *(A.unary(name, left) for name in ("abs", "trunc", "ceil")),
            A.ite(A.lt(left, right), A.ONE, left),
        ]
    )


def formula(rng, leaves, depth=2):
    if depth == 0:
        return rng.choice([A.lt, A.le, A.eq])(number(rng, leaves, rng.randrange(3)), number(rng, leaves, 0))
    joined = rng.choice([A.and_, A.and_, A.or_])(formula(rng, leaves, depth - 1), formula(rng, leaves, depth - 1))
    return A.not_(joined) if rng.random() < 0.2 else joined


def holds_somewhere(test, leaves):
    points = itertools.product(range(-2, 4), repeat=len(leaves))
    return any(decide(test, dict(zip(leaves, point, strict=True))) for point in points)


def test_intervals_refute_only_what_is_false():
    rng = random.Random(0)
    refuted = [test for test in (formula(rng, FREE) for _ in range(400)) if contradictory(test)]
    assert len(refuted) > 60
    assert not any(holds_somewhere(test, FREE) for test in refuted)


def test_free_leaves_are_always_decided_and_rightly():
    rng, solver = random.Random(1), Solver(NoLatents(), SmtSolver())
    for _ in range(80):
        test = formula(rng, FREE)
        solver.smt.refresh()
        answer = solver.decide(Question(test))
        assert isinstance(answer, Witness if holds_somewhere(test, FREE) else Impossible), test


def test_a_witness_holds_whatever_the_opaque_leaves_are():
    rng, solver, kinds = random.Random(2), Solver(NoLatents(), SmtSolver()), set()
    for _ in range(40):
        test = formula(rng, [FREE[0], OPAQUE])
        solver.smt.refresh()
        answer = solver.decide(Question(test))
        kinds.add(type(answer))
        if isinstance(answer, Witness):
            assert all(decide(test, {**answer.values, OPAQUE: value}) for value in range(-2, 4)), test
    assert kinds == {Witness, Impossible, Undecided}


def test_an_ordinary_pair_needs_no_z3():
    program = (
        "import sys; from tests.compare.pairs import result\n"
        "assert result(\"if U('x') < 0.5: N('z')\", \"if U('x') <= 0.5: U('z')\", 'svi') == 'verified'\n"
        "assert result(\"U('x')\", \"N('x')\") == 'guide-outside-support'\n"
        "assert 'z3' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)


def test_rounding_is_no_witness():
    x, y = FREE
    either = A.ite(A.leaf(Leaf("unseen", 3, "bool")), x, y)
    for shift in map(A.const, (1, 0.1, 7.3)):
        moved = A.or_(A.lt(either, x), A.lt(A.add(x, shift), A.add(either, shift)))
        for low in (-0.09, 0.01, 0.3):
            inside = A.and_(A.lt(A.const(low), x), A.lt(x, A.const(low + 0.013)))
            assert isinstance(Solver(NoLatents(), SmtSolver()).decide(Question(A.and_(moved, inside))), Undecided)


def test_terms_that_share_their_parts_are_compared_once():
    turns = [A.leaf(Leaf(name, number, "int")) for number, name in enumerate("ij", 4)]
    left, right = turns
    for _ in range(60):
        left, right = (A.apply(Function("f"), term, term) for term in (left, right))
    assert congruent(left, right) is A.eq(*turns)
