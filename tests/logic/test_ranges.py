import math
import random

import pytest

from pyroguard.calculus import algebra as A
from pyroguard.calculus.binders import fold
from pyroguard.calculus.domains import OPEN_UNIT, POSITIVE, Domain, within
from pyroguard.calculus.evaluate import Undetermined, evaluate
from pyroguard.calculus.terms import Variable
from pyroguard.logic.ranges import Interval, bounds

X, Y = A.param(A.const("x")), A.param(A.const("y"))
BINARY = (A.add, A.sub, A.mul, A.div, A.floordiv, A.mod, A.minimum, A.maximum, A.power)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        (A.unary("exp", X), Interval(0, math.inf)),
        (A.mul(X, X), Interval(0, math.inf, low_open=False)),
        (A.sub(A.ONE, A.unary("sigmoid", X)), Interval(0, 1)),
        (A.maximum(X, A.ZERO), Interval(0, math.inf, low_open=False)),
        (A.div(A.unary("exp", X), A.add(A.unary("exp", X), within(Y, POSITIVE))), Interval(0, 1)),
        (A.unary("floor", within(X, OPEN_UNIT)), Interval(0, 0, False, False)),
    ],
)
def test_ends_are_open_only_where_they_are_never_reached(term, expected):
    assert bounds(term) == expected


def test_a_product_of_fractions_stays_a_fraction():
    product, turn = A.var(Variable("p", 1, "real")), A.var(Variable("k", 2))
    step = A.mul(product, within(A.latent(A.spell(turn, "int")), OPEN_UNIT))
    assert bounds(fold(A.ONE, product, turn, step, A.size(X, 0))) == Interval(0, 1, high_open=False)


def random_term(rng, leaves, depth):
    if depth == 0:
        return rng.choice([*leaves, A.const(rng.choice([-2, -1, 0, 0.5, 1, 2, 3]))])
    if rng.random() < 0.35:
        return A.unary(rng.choice(list(A.UNARY)), random_term(rng, leaves, depth - 1))
    return rng.choice(BINARY)(random_term(rng, leaves, depth - 1), random_term(rng, leaves, rng.randrange(depth)))


def test_every_value_lies_in_the_bounds():
    rng, compared = random.Random(0), 0
    for _ in range(2500):
        low, high = sorted(rng.sample([-3, -1, 0, 0.5, 1, 2], 2))
        term = random_term(rng, [within(X, Domain("real", A.const(low), A.const(high))), Y], rng.randint(1, 3))
        known = bounds(term)
        for x in (low, high, (low + high) / 2):
            try:
                value = evaluate(term, {X: x, Y: rng.choice([-1.5, 0, 0.25, 2])})
            except Undetermined:
                continue
            slack = 1e-9 * (1 + abs(value))
            assert known.low - slack <= value <= known.high + slack, (term, x)
            compared += 1
    assert compared > 4000
