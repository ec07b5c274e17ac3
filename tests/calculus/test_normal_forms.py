"""The constructors may rewrite a term as they like, but must not change its value.

Each random expression is built twice over: as a term, and as a plain Python function of the variables.
"""

import itertools
import math
import operator
import random

import pytest

from pyroguard.calculus import algebra as a
from pyroguard.calculus import binders
from pyroguard.calculus.domains import NATURAL, within
from pyroguard.calculus.evaluate import evaluate
from pyroguard.calculus.printer import show
from tests.calculus.build import term, variable

SEEDS = range(1500)
# Sums and products of these are exact in floating point, so `<` and `floor` can't differ by rounding.
VALUES = {"int": (-3, -1, 0, 1, 2, 4), "real": (-1.5, -0.25, 0, 0.5, 1, 2), "bool": (False, True)}
VALUES |= {"str": ("", "a", "ab", "a1", "1", "b"), "natural": (0, 1, 2, 3, 9)}
VARIABLES = {kind: [variable(f"{kind}{k}", k, "int" if kind == "natural" else kind) for k in (1, 2)] for kind in VALUES}


def arithmetic(kind):
    return [
        (a.add, operator.add, kind, kind),
        (a.sub, operator.sub, kind, kind),
        (a.plus, operator.add, kind, kind),
        (a.mul, operator.mul, kind, kind),
        (a.neg, operator.neg, kind),
        (a.mod, operator.mod, kind, kind),
        (a.minimum, min, kind, kind),
        (a.maximum, max, kind, kind),
        (lambda x: a.unary("abs", x), abs, kind),
        (lambda x: a.power(x, term(2)), lambda x: x**2, kind),
        (lambda x, y: a.select(a.vector(x, y), term(-1)), lambda x, y: y, kind, kind),
    ]


def choice(kind):
    return a.ite, lambda test, x, y: x if test else y, "bool", kind, kind


def comparisons(kind):
    return [(a.eq, operator.eq, kind, kind), (a.truth, bool, kind), (a.is_none, lambda x: x is None, kind)]


ROUNDINGS = [(lambda x, name=name: a.unary(name, x), a.UNARY[name], "real") for name in ("floor", "ceil", "trunc")]
# For each sort, its operations: the constructor, what it means, and the sorts of its arguments.
EXACT = {
    "natural": [(a.add, operator.add, "natural", "natural")],
    "int": [
        *arithmetic("int"),
        *ROUNDINGS,
        *[choice("int")] * 3,
        (a.floordiv, lambda x, y: int(x // y), "real", "int"),
        (a.floordiv, operator.floordiv, "int", "int"),
        (a.as_number, int, "bool"),
        *[(a.add, operator.pos, "natural")] * 2,
    ],
    "real": [
        *arithmetic("real"),
        *[choice("real")] * 2,
        *[(a.add, operator.pos, "int")] * 3,
        (lambda x: a.div(x, term(-4)), lambda x: x / -4, "real"),
    ],
    "bool": [
        *(row for kind in ("int", "real", "str", "bool") for row in comparisons(kind)),
        *(
            (*pair, kind, kind)
            for pair in ((a.lt, operator.lt), (a.le, operator.le))
            for kind in VALUES
            if kind != "str"
        ),
        (a.eq, operator.eq, "bool", "int"),
        (a.eq, operator.eq, "str", "int"),
        *[(a.and_, operator.and_, "bool", "bool"), (a.or_, operator.or_, "bool", "bool"), choice("bool")] * 3,
        (a.not_, operator.not_, "bool"),
    ],
    "str": [
        (a.text, operator.add, "str", "str"),
        (a.plus, operator.add, "str", "str"),
        (lambda x: a.spell(x, "int"), str, "int"),
        (lambda x: a.spell(x, "bool"), str, "bool"),
        choice("str"),
    ],
}
SMOOTH = {
    "real": [
        (a.add, operator.add, "real", "real"),
        (a.mul, operator.mul, "real", "real"),
        (a.div, operator.truediv, "real", "real"),
        (a.power, math.pow, "real", "real"),
        *((lambda x, name=name: a.unary(name, x), a.UNARY[name], "real") for name in ("exp", "log", "sqrt", "tanh")),
    ]
}


class Expressions:
    def __init__(self, seed, operations, binds=False):
        self.rng, self.operations, self.binds, self.numbers = random.Random(seed), operations, binds, itertools.count(3)

    def environment(self):
        return {name: self.rng.choice(VALUES[kind]) for kind, names in VARIABLES.items() for name in names}

    def make(self, kind, depth, bound=()):
        if depth == 0 or self.rng.random() < 0.15:
            return self.atom(kind, bound)
        if self.binds and kind == "int" and self.rng.random() < 0.5:
            return (self.fold if self.rng.random() < 0.8 else self.first)(depth, bound)
        construct, meaning, *kinds = self.rng.choice(self.operations[kind])
        terms, functions = zip(*(self.make(inner, depth - 1, bound) for inner in kinds), strict=True)
        return construct(*terms), lambda env: meaning(*(function(env) for function in functions))

    def atom(self, kind, bound):
        if self.rng.random() < 0.4:
            constant = self.rng.choice(VALUES[kind])
            return term(constant), lambda env: constant
        name = self.rng.choice([*VARIABLES[kind], *(bound if kind == "int" else ())])
        return within(name, NATURAL) if kind == "natural" else name, lambda env: env[name]

    def fold(self, depth, bound):
        total, index = variable("total", next(self.numbers)), variable("k", next(self.numbers))
        (start, begin), (count, turns) = self.make("int", depth - 1, bound), self.atom("int", bound[1::2])
        step, advance = self.make("int", depth - 1, (*bound, total, index))

        def meaning(env):
            result = begin(env)
            for turn in range(turns(env)):
                result = advance({**env, total: result, index: turn}) % 7
            return result

        return binders.fold(start, total, index, a.mod(step, term(7)), count), meaning

    def first(self, depth, bound):
        index = variable("k", next(self.numbers))
        test, passes = self.make("bool", depth - 1, (*bound, index, index))
        found = binders.first(index, a.or_(test, a.le(term(3), index)))
        return found, lambda env: next(k for k in range(4) if k == 3 or passes({**env, index: k}))


def defined_values(expressions, meaning):
    for _ in range(4):
        environment = expressions.environment()
        try:
            expected = meaning(environment)
        except (ArithmeticError, ValueError):
            continue
        yield environment, expected


@pytest.mark.parametrize(
    ("kind", "binds"), [("int", False), ("real", False), ("bool", False), ("str", False), ("int", True)]
)
def test_construction_and_substitution_keep_the_value(kind, binds):
    checked = 0
    for seed in SEEDS[: 400 if binds else None]:
        expressions = Expressions(seed, EXACT, binds)
        subject, meaning = expressions.make(kind, 3)
        for environment, expected in defined_values(expressions, meaning):
            checked += 1
            assert evaluate(subject, environment) == expected, (seed, show(subject))
            some = {name: term(value) for name, value in environment.items() if expressions.rng.random() < 0.6}
            assert evaluate(binders.substitute(subject, some), environment) == expected, (seed, show(subject))
    assert checked > 1000


def test_substituting_a_term_under_binders_captures_nothing():
    checked, name = 0, VARIABLES["int"][0]
    for seed in SEEDS[:400]:
        expressions = Expressions(seed, EXACT, binds=True)
        (outer, meaning), (inner, replacement) = expressions.make("int", 2), expressions.make("int", 2)
        inner = a.mod(inner, term(5))
        subject = binders.substitute(outer, {name: inner})

        def composed(env, meaning=meaning, replacement=replacement):
            return meaning({**env, name: replacement(env) % 5})

        for environment, expected in defined_values(expressions, composed):
            checked += 1
            assert evaluate(subject, environment) == expected, seed
    assert checked > 1000


def test_smooth_functions_keep_the_value_where_it_is_defined():
    checked = 0
    for seed in SEEDS:
        expressions = Expressions(seed, SMOOTH)
        subject, meaning = expressions.make("real", 3)
        for environment, expected in defined_values(expressions, meaning):
            checked += 1
            assert evaluate(subject, environment) == pytest.approx(expected, abs=1e-7), (seed, show(subject))
    assert checked > 1000


@pytest.mark.parametrize("kind", ["int", "real", "bool"])
def test_a_printed_term_is_python_with_the_same_value(kind):
    functions = {"floor": math.floor, "ceil": math.ceil, "trunc": math.trunc}
    checked = 0
    for seed in SEEDS[:500]:
        expressions = Expressions(seed, EXACT)
        subject, meaning = expressions.make(kind, 2)
        for environment, expected in defined_values(expressions, meaning):
            checked += 1
            names = {name.variable.name: value for name, value in environment.items()}
            assert eval(show(subject), functions | names) == expected, (seed, show(subject))
    assert checked > 1000


def test_one_recurrence_is_one_term_whatever_its_variables_are_called():
    def doubling(number):
        total, index = variable("total", number), variable("k", number + 1)
        return binders.fold(a.ONE, total, index, a.add(total, total, index), VARIABLES["int"][0])

    assert doubling(10) is doubling(20)
