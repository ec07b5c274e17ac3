import gc
import weakref
from typing import get_args

import pytest

from pyroguard.calculus import algebra as a
from pyroguard.calculus import terms
from pyroguard.calculus.binders import first, fold, rebuild
from pyroguard.calculus.domains import POSITIVE, within
from pyroguard.calculus.terms import Const, Function, Leaf, Sum, Variable, clear_results, expect, subterms
from pyroguard.logic.ranges import bounds


def with_every_payload():
    x = a.leaf(Leaf("x", 1, "real"))
    i, total, n = a.var(Variable("i", 2)), a.var(Variable("total", 3, "real")), a.var(Variable("n", 4))
    return a.vector(
        a.add(x, i, a.const(2.5)),
        within(x, POSITIVE),
        a.unary("exp", x),
        a.spell(i, "int"),
        a.size(x, -1),
        a.apply(Function("f"), x, a.NONE, a.const("a")),
        fold(x, total, i, a.mul(total, x), n),
        first(i, a.lt(x, i)),
    )


def test_the_union_lists_every_kind():
    kinds = {one for name, one in vars(terms).items() if isinstance(one, type) and name[0] != "_"}
    assert {kind for kind in kinds if issubclass(kind, terms.Term)} == {terms.Term, *get_args(terms.AnyTerm)}


def test_the_order_that_normal_forms_and_fingerprints_rest_on_is_fixed():
    assert with_every_payload().order == -2664884986906264194


def test_terms_are_freed_once_the_caches_are_emptied():
    term = with_every_payload()
    bounds(term.args[0])
    own = [weakref.ref(part) for part in subterms(term) if part.args and part.sort != "str"]  # those over the leaf
    del term
    clear_results()
    gc.collect()  # a substitution is a recursive closure
    assert len(own) >= 10 and [alive() for alive in own] == [None] * len(own)


def test_a_term_that_is_held_stays_the_only_one_of_its_form():
    x = a.leaf(Leaf("x", 1, "real"))
    held = a.add(a.unary("exp", x), a.ONE)
    clear_results()
    assert a.add(a.ONE, a.unary("exp", x)) is held


def test_a_freed_argument_is_not_mistaken_for_one_at_its_address():
    for number in range(200):
        leaf = Leaf("x", number, "real")
        assert a.unary("exp", a.leaf(leaf)).args[0].leaf is leaf


def test_rebuilding_keeps_the_payload():
    for part in with_every_payload().args:
        other = rebuild(part, (a.leaf(Leaf("y", 5, "real")), *part.args[1:]))
        assert other is not part and other.head == part.head


def test_a_wrong_kind_or_type_is_refused():
    assert expect(Const, a.ONE).integer == 1
    with pytest.raises(TypeError, match="expected Sum"):
        expect(Sum, a.ONE)
    with pytest.raises(TypeError, match="not a string"):
        _ = a.ONE.text
