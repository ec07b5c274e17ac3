import pytest

from pyroguard.calculus import algebra as a
from pyroguard.calculus import domains as d
from pyroguard.calculus.binders import first, fold
from pyroguard.calculus.commands import Abort, Loop, Opaque, Program, Signal
from pyroguard.calculus.listing import show_program
from pyroguard.calculus.notation import show_guard, show_support, to_ascii
from pyroguard.calculus.printer import MAX_LENGTH, describe_domain, show, show_address, show_exactly, show_shape
from pyroguard.calculus.terms import Function
from tests.calculus.build import draw, ex_1_guide, ex_1_model, indexed, normal, pcfg, seq, term, value, variable

x, y = value("x"), value("y")
i, n, total = variable("i"), variable("n", 2), variable("total", 3, "real")
shape = a.apply(Function("shape"), x)


@pytest.mark.parametrize(
    ("subject", "text"),
    [
        (a.le(x, y), "x <= y"),
        (a.lt(term(2), x), "x > 2"),
        (a.not_(a.eq(i, term(0))), "i != 0"),
        (a.sub(term(1), x), "1 - x"),
        (a.neg(a.floordiv(i, n)), "-(i // n)"),
        (a.div(x, a.add(y, term(1))), "x / (y + 1)"),
        (a.mul(x, x), "x ** 2"),
        (a.power(term(-2), x), "(-2) ** x"),
        (d.within(x, d.POSITIVE), "x"),
        (a.size(shape, 0), "len(x)"),
        (a.size(shape, -1), "x.shape[-1]"),
        (a.apply(Function(".mean"), a.add(x, term(1))), "(x + 1).mean"),
        (a.apply(Function("[]"), x, term("key")), "x['key']"),
        (a.select(x, i), "x[i]"),
        (a.param(term("loc")), "param('loc')"),
        (indexed("z_", i), "f'z_{i}'"),
        (value(indexed("z_", a.sub(i, term(1)))), "z_{i - 1}"),
        (a.ite(a.lt(x, y), x, term(0)), "x if x < y else 0"),
        (fold(term(1), total, i, a.unary("exp", total), n), "reduce(lambda acc, j: exp(acc), range(n), 1)"),
        (first(i, a.lt(x, i)), "next(j for j in count() if x < j)"),
    ],
)
def test_terms_read_as_python(subject, text):
    assert show_exactly(subject) == text


def test_a_term_that_is_exponential_as_a_tree_is_cut_short():
    subject = x
    for _ in range(5000):
        subject = a.apply(Function("f"), subject, subject)
    assert "..." in show_exactly(subject)
    assert len(show_exactly(subject)) <= MAX_LENGTH
    assert show(subject).startswith("<computed")


def test_addresses_and_shapes():
    assert show_address(term("it's {x}")) == "it's {x}"
    assert show_address(indexed("z_", i)) == "z_{i}"
    assert show_shape(d.SCALAR) == "()"
    assert show_shape(d.Shape((n,))) == "(n,)"
    assert show_shape(d.Shape((term(3),), shape)) == "(*x.shape, 3)"


@pytest.mark.parametrize(
    ("domain", "words", "notation"),
    [
        (d.REAL, "any real number", "ℝ"),
        (d.POSITIVE, "a positive number", "ℝ₊"),
        (d.Domain("real", term(0), term(10)), "a number between 0 and 10", "ℝ(0,10)"),
        (d.Domain("real", x), "a number of at least x", "ℝ(x,∞)"),
        (d.BINARY, "0 or 1", "𝟚"),
        (d.NATURAL, "a non-negative integer", "ℕ"),
        (d.INTEGER, "any integer", "ℤ"),
        (d.Domain("integer", term(0), term(11)), "an integer from 0 to 11", "ℕ₁₂"),
        (d.Domain("integer", term(0), n, high_open=True), "an integer from 0 and below n", "ℕ(n)"),
        (d.SIMPLEX, "a point on the simplex", "Simplex"),
    ],
)
def test_domains(domain, words, notation):
    support = d.Support("counting" if domain.kind == "integer" else "lebesgue", domain)
    assert describe_domain(domain) == words
    assert show_support(support) == notation
    assert to_ascii(notation).isascii()


def test_a_guard_shows_its_loops_as_ranges():
    guard = a.and_(a.or_(a.lt(x, y), a.lt(y, n)), a.lt(i, a.maximum(n, a.ZERO)), a.le(a.ZERO, i))
    assert show_guard(guard) in ("0 <= i < n and (x < y or y < n)", "0 <= i < n and (y < n or x < y)")


def test_event_shapes_are_exponents():
    assert show_support(d.Support("lebesgue", event=d.Shape((term(3),)))) == "ℝ^3"
    assert show_support(d.Support("point", event=d.Shape((n, term(3))), point=x)) == "δ^(n, 3)"


def test_the_listing_says_who_sends_and_who_receives():
    assert show_program(ex_1_model(), "model").splitlines() == [
        "proc model() consume latent provide obs =",
        "  x <- sample_rv{latent}(Gamma(concentration=2, rate=1)) : ℝ₊",
        "  if_sd{latent} x < 2 then",
        "    z <- sample_sd{obs}(Normal(loc=-1, scale=1)) : ℝ",
        "  else",
        "    y <- sample_rv{latent}(Beta(concentration1=3, concentration0=1)) : ℝ(0,1)",
        "    z <- sample_sd{obs}(Normal(loc=y, scale=1)) : ℝ",
    ]
    assert show_program(ex_1_guide(), "guide").splitlines()[:3] == [
        "proc guide() provide latent =",
        "  x <- sample_sd{latent}(Gamma(concentration=1, rate=1)) : ℝ₊",
        "  if_rv{latent} * claiming x < 2 then",
    ]


def test_the_listing_has_loops_procedures_and_gaps():
    loop = Loop(i, draw(indexed("z_", i), normal()), n, stop=a.lt(x, i))
    program = Program(seq(loop, Signal(term("s"), a.lt(x, y)), Opaque("`f()` isn't\nvisible"), Abort()))
    assert show_program(program, "model").splitlines()[1:] == [
        "  loop i < n do",
        "    z_{i} <- sample_rv{latent}(Normal(loc=0, scale=1)) : ℝ",
        "    stop if x < i",
        "  send{latent} s: x < y",
        "  opaque: `f()` isn't\\nvisible",
        "  abort",
    ]
    assert "proc gen(k, path) consume latent provide obs =" in show_program(pcfg(), "model")
