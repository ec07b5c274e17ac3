import dataclasses

import pytest

from pyroguard.calculus import algebra as a
from pyroguard.calculus.commands import Call, Loop, Procedure, Program, Signal
from pyroguard.guidetypes.infer import infer
from pyroguard.guidetypes.syntax import END, Message, Protocol
from pyroguard.guidetypes.wellformed import defects
from tests.calculus.build import draw, ex_1_guide, ex_1_model, indexed, normal, pcfg, seq, term, value, variable

i, activation = variable("i"), variable("call", 2)
site = draw(indexed("z_", i), normal())
send, receive = Signal(term("s"), a.lt(value("x"), term(0))), Signal(term("s"), None)


@pytest.mark.parametrize(
    ("program", "party"),
    [
        (ex_1_model(), "model"),
        (ex_1_guide(), "guide"),
        (pcfg(), "model"),
        (pcfg(), "guide"),
        (Program(send), "model"),
        (Program(receive), "guide"),
        (Program(Loop(i, site, stop=a.lt(value(site.address), term(0)))), "model"),
    ],
)
def test_well_formed(program, party):
    assert defects(infer(program, party), inputs=()) == []


@pytest.mark.parametrize(("signal", "party"), [(receive, "model"), (send, "guide")])
def test_latent_is_free_of_the_providers_choices(signal, party):
    [defect] = defects(infer(Program(signal), party))
    assert "`latent` is not ⊕-free" in defect


def test_obs_is_free_of_the_consumers_choices():
    def on_obs(signal):
        return dataclasses.replace(infer(ex_1_model(), "model"), obs=Protocol(Message(signal, END), {}))

    [defect] = defects(on_obs(receive))
    assert "`obs` is not &-free" in defect
    assert defects(on_obs(send)) == []


def test_operators_are_defined_and_fully_applied():
    assert defects(infer(Program(Call("f", ())), "model")) == ["`f` is called but has no type operator"]
    program = Program(Call("f", ()), (Procedure("f", (i,), site, activation),))
    assert defects(infer(program, "model")) == ["`f` takes 1 argument but is given 0"]


@pytest.mark.parametrize("body", [seq(Loop(i, site, term(3)), site), Loop(i, site, count=i)])
def test_an_index_stays_inside_its_loop(body):
    assert defects(infer(Program(body), "model")) == ["`i` is used outside the loop or the call that binds it"]


def test_a_procedure_may_capture_an_index_only_where_it_is_called_in_the_loop():
    procedures = Procedure("outer", (), Call("inner", ()), activation), Procedure("inner", (), site, activation)
    loop = Loop(i, Call("outer", ()), term(3))
    assert defects(infer(Program(loop, procedures), "model")) == []
    assert len(defects(infer(Program(seq(loop, Call("outer", ())), procedures), "model"))) == 1


def test_an_input_may_be_passed_to_a_parameter_of_its_own_name():
    assert defects(infer(Program(Call("f", (i,)), (Procedure("f", (i,), site, activation),)), "model")) == []


def test_a_variable_that_nothing_binds_is_an_input_unless_the_inputs_are_given():
    typing = infer(Program(site), "model")
    assert defects(typing) == defects(typing, inputs={i}) == []
    assert len(defects(typing, inputs=())) == 1
