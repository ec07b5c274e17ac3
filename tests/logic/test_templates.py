import itertools
import random

from pyroguard.calculus import algebra as A
from pyroguard.calculus.evaluate import evaluate
from pyroguard.calculus.terms import Variable
from pyroguard.logic.templates import solve, unify

ROW, COLUMN, OTHER_ROW, OTHER_COLUMN = (A.var(Variable(name, n)) for n, name in enumerate("ijkl"))
PATH = A.var(Variable("path", 9, "str"))


def name(*parts):
    return A.text(*(A.const(p) if isinstance(p, str) else p if p.sort == "str" else A.spell(p, "int") for p in parts))


def test_a_literal_name_fixes_the_index():
    (way,) = solve(name("z_", A.add(ROW, A.ONE)), name("z_3"), [ROW]).found
    assert (way.values[ROW], way.condition) == (A.const(2), A.TRUE)
    assert solve(name("z_", ROW), name("z_03"), [ROW]).found == ()


def test_glued_indices_have_several_solutions():
    solutions = solve(name("z", ROW, COLUMN), name("z112"), [ROW, COLUMN])
    assert {(way.values[ROW].value, way.values[COLUMN].value) for way in solutions.found} == {(1, 12), (11, 2)}
    assert solutions.complete


def test_an_index_that_is_not_in_the_name_leaves_the_answer_incomplete():
    assert not solve(name("z_", ROW), name("z_1"), [ROW, COLUMN]).complete


def test_a_shared_path_cancels():
    assert unify(name(PATH, "/a"), name(PATH, "/b/a")).possible is A.FALSE


def test_the_two_halves_of_an_overlap_enclose_the_truth():
    rng, equal = random.Random(0), 0
    variables = (ROW, COLUMN, OTHER_ROW, OTHER_COLUMN)
    for _ in range(150):
        left, right = (
            name(*rng.choices([*own, *own, "1", "_", "-", "0"], k=rng.randint(1, 3)))
            for own in (variables[:2], variables[2:])
        )
        overlap = unify(left, right)
        for values in rng.sample(list(itertools.product((-1, 0, 1, 10, 11), repeat=4)), 80):
            known = dict(zip(variables, values, strict=True))
            truth = evaluate(left, known) == evaluate(right, known)
            assert evaluate(overlap.sure, known) <= truth <= evaluate(overlap.possible, known), (left, right, values)
            equal += truth
    assert equal > 100
