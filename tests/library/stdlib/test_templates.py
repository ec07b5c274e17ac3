"""What the literal pieces of a name decide must hold however its holes are filled."""

import random

from pyroguard.calculus import algebra
from pyroguard.calculus.binders import substitute
from pyroguard.calculus.terms import Const, Variable
from pyroguard.library.stdlib.builtins import templates

INDEX, WORD = algebra.var(Variable("i", 1)), algebra.var(Variable("word", 2, "str"))
Z_I = algebra.text(algebra.const("z_"), algebra.spell(INDEX, "int"))


def word(rng, longest=3):
    return "".join(rng.choices("z_1-", k=rng.randint(0, longest)))


def filled_templates():
    rng = random.Random(0)
    for _ in range(3000):
        holes = (algebra.spell(INDEX, "int"), WORD)
        name = algebra.text(*(rng.choice((*holes, algebra.const(word(rng)))) for _ in range(rng.randint(1, 4))))
        filling = {INDEX: algebra.const(rng.choice((1, 11, -1))), WORD: algebra.const(word(rng))}
        yield rng, name, lambda term, filling=filling: substitute(term, filling)


def test_a_decided_test_holds_for_every_filling():
    tests = {templates.starts_with: str.startswith, templates.ends_with: str.endswith}
    for rng, name, fill in filled_templates():
        part = word(rng)
        for symbolic, real in {**tests, templates.contains: str.__contains__}.items():
            answer = symbolic(name, algebra.const(part))
            assert not isinstance(answer, Const) or answer.value == real(fill(name).value, part), (name, part)


def test_slices_and_fields_agree_with_python():
    for rng, name, fill in filled_templates():
        text, (start, stop) = fill(name).value, rng.choices((None, *range(-4, 5)), k=2)
        piece = fill(templates.sliced(name, start, stop))
        assert not isinstance(piece, Const) or piece.value == text[start:stop], (name, start, stop)
        separator, limit = word(rng, 2) or "_", rng.choice((-1, 1))
        fields, complete = templates.split(name, separator, limit)
        expected = text.split(separator, limit if complete else len(fields) - 1)
        assert [fill(field).value for field in fields] == expected, (name, separator)


def test_an_index_spells_no_letters():
    assert templates.starts_with(Z_I, algebra.const("z_")) is algebra.TRUE
    assert templates.starts_with(Z_I, algebra.const("z_loc")) is algebra.FALSE
    assert templates.ends_with(Z_I, algebra.const("_scale")) is algebra.FALSE
    assert templates.contains(Z_I, algebra.const("obs")) is algebra.FALSE
    assert algebra.eq(templates.sliced(Z_I, 0, 3), algebra.const("pro")) is algebra.FALSE
    assert not isinstance(templates.starts_with(Z_I, algebra.const("z_1")), Const)
