from pyroguard.calculus import algebra as a
from pyroguard.calculus.commands import RET, Abort, Cond, Loop, Opaque, Program, Signal
from pyroguard.guidetypes.infer import infer
from pyroguard.guidetypes.printer import show_typing
from tests.calculus.build import (
    draw,
    ex_1_guide,
    ex_1_model,
    gamma,
    indexed,
    normal,
    pcfg,
    seq,
    term,
    value,
    variable,
)
from tests.guidetypes.type_lines import show_type

i = variable("i")
low = a.lt(value("x"), term(0))
x, y, z = draw("x", normal()), draw("y", gamma()), draw("z", normal())


def type_of(*commands, party="model", channel="latent"):
    return show_type(infer(Program(seq(*commands)), party), channel)


def test_the_first_example_has_the_types_in_the_paper():
    assert show_typing(infer(ex_1_model(), "model")) == [
        "latent : ℝ₊ ∧ (1 & (ℝ(0,1) ∧ 1))",
        "         x       │  y",
        "                 if x < 2",
        "   obs : ℝ ∧ 1",
        "         z",
    ]


def test_the_guide_shows_its_claim_and_has_no_obs():
    assert show_typing(infer(ex_1_guide(), "guide")) == [
        "latent : ℝ₊ ∧ (1 & (ℝ(0,1) ∧ 1))",
        "         x       │  y",
        "                 claims x < 2",
    ]


def test_the_grammar_has_the_recursive_operator_in_the_paper():
    typing = infer(pcfg(), "model")
    assert show_type(typing, "latent") == ["ℝ(0,1) ∧ T[1]", "T[X] = ℝ(0,1) ∧ ((ℝ ∧ X) & T[T[X]])"]
    assert show_type(typing, "obs") == ["1"]


def test_a_loop_is_an_operator():
    body = draw(indexed("z_", i), normal())
    assert type_of(Loop(i, body, term(10**6)), y) == ["L₁[ℝ₊ ∧ 1]", "L₁[X] = (ℝ ∧ L₁[X]) & X"]
    assert type_of(Loop(i, body, stop=low)) == ["L₁[1]", "L₁[X] = ℝ ∧ (X & L₁[X])"]


def test_a_join_is_named_once():
    assert type_of(x, Cond(low, y, RET), z) == ["ℝ ∧ ((ℝ₊ ∧ J₁) & J₁)", "J₁ = ℝ ∧ 1"]
    assert type_of(Loop(i, seq(Cond(low, y, RET), z), term(3)))[1:] == [
        "L₁[X] = ((ℝ₊ ∧ J₁[X]) & J₁[X]) & X",
        "J₁[X] = ℝ ∧ L₁[X]",
    ]


def test_a_conditional_observation_is_a_local_choice_and_plates_are_left_out():
    observed, plate = draw("o", normal(), "observed"), draw("rows", normal(), "plate")
    assert type_of(x, plate, Cond(low, observed, plate), channel="obs") == ["(ℝ ∧ 1) | 1"]


def test_a_signal_and_its_if_are_one_choice():
    name = term("s")
    assert type_of(x, Signal(name, low), Cond(low, y, RET)) == ["ℝ ∧ ((ℝ₊ ∧ 1) & 1)"]
    assert type_of(x, Signal(name, a.not_(low)), Cond(low, RET, y)) == ["ℝ ∧ ((ℝ₊ ∧ 1) & 1)"]
    assert type_of(x, Signal(name, None), Cond(a.received(name), y, RET), party="guide") == ["ℝ ∧ ((ℝ₊ ∧ 1) & 1)"]
    assert type_of(x, Signal(name, low), Cond(low, y, RET), party="guide") == ["ℝ ∧ ((ℝ₊ ∧ 1) ⊕ 1)"]


def test_assertions_vanish_but_what_is_not_known_stays():
    assert type_of(x, Cond(low, Abort(), RET), y) == ["ℝ ∧ ℝ₊ ∧ 1"]
    assert type_of(x, Cond(low, Abort(cutoff=True), RET)) == ["ℝ ∧ (… & 1)"]
    assert type_of(Opaque("unseen"), y) == ["?[ℝ₊ ∧ 1]"]


def independent_ifs(count):
    branches = (Cond(a.lt(value("x"), term(k)), draw(f"y{k}", gamma()), RET) for k in range(count))
    return infer(Program(seq(x, *branches)), "model")


def test_size_is_linear_in_the_program():
    small, large = (len("".join(show_typing(independent_ifs(count)))) for count in (200, 2000))
    assert large < 12 * small


def test_long_types_fit_the_page_and_keep_every_name():
    chain = RET
    for k in range(60):
        chain = Cond(a.lt(value("x"), term(k)), draw(f"arm_{k}_of_a_long_chain", gamma()), chain)
    typing = infer(Program(seq(*(draw(f"weight_{k}_", normal()) for k in range(30)), chain, z)), "model")
    for ascii_only in (False, True):
        lines = show_typing(typing, 80, ascii_only)
        page = "\n".join(lines)
        assert max(map(len, lines)) <= 80
        assert all(f"weight_{k}_" in page and f"arm_{k}_of" in page for k in range(30))
        assert page.isascii() == ascii_only


def test_control_characters_in_a_name_are_escaped():
    assert show_typing(infer(Program(draw("a\x1b[2J\nb", normal())), "guide"))[1].strip() == "a\\x1b[2J\\nb"
