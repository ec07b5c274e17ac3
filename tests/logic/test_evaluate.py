import pytest

from pyroguard.calculus import algebra as A
from pyroguard.calculus.binders import first, fold
from pyroguard.calculus.evaluate import Undetermined, decide, evaluate
from pyroguard.calculus.terms import Variable

X, UNKNOWN = A.param(A.const("x")), A.param(A.const("unknown"))
TOTAL, TURN = A.var(Variable("total", 1, "real")), A.var(Variable("k", 2))


def test_a_result_may_ignore_an_unknown_leaf_but_never_rests_on_one():
    either = A.or_(A.lt(A.ZERO, X), A.lt(A.ZERO, UNKNOWN))
    assert (decide(either, {X: 1}), decide(either, {X: -1})) == (True, None)


def test_an_undefined_operation_has_no_value():
    with pytest.raises(Undetermined):
        evaluate(A.unary("log", X), {X: -1})


def test_a_rounding_sliver_decides_nothing():
    assert decide(A.lt(A.const(0.3), X), {X: 0.1 + 0.2}, tolerance=1e-9) is None


def test_binders_read_a_latent_for_each_turn():
    drawn = A.latent(A.text(A.const("u"), A.spell(TURN, "int")))
    turns = first(TURN, A.lt(drawn, A.ZERO))
    trace = {"u0": 1, "u1": 2.5, "u2": -1}
    total = fold(A.ZERO, TOTAL, TURN, A.add(TOTAL, drawn), turns)
    assert evaluate(total, read=lambda _, name: trace[name[0]]) == 3.5
