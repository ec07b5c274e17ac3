import math

import pytest

from pyroguard.calculus import algebra as a
from pyroguard.calculus.commands import RET, Abort, Call, Cond, Loop, Opaque, Procedure, Program, Signal
from pyroguard.calculus.terms import Leaf
from pyroguard.guidetypes.infer import infer
from tests.calculus.build import draw, ex_1_guide, ex_1_model, normal, pcfg, seq, term, value, variable
from tests.calculus.reference import Evaluation, Stuck, weigh, weigh_by_name
from tests.calculus.traces import LOG_DENSITIES, Drawn, Fold, Picked
from tests.guidetypes.trace_typing import has_type


def log_phi(x):
    return -x * x / 2 - math.log(math.tau) / 2


def test_the_papers_worked_example():
    model = Program(seq(draw("x", normal()), draw("y", normal(value("x")), "observed")))
    assert weigh(model, "model", (Drawn(1),), (Drawn(2),)) == pytest.approx(2 * log_phi(1))
    assert weigh(Program(draw("x", normal(3))), "guide", (Drawn(1),)) == pytest.approx(log_phi(-2))


def test_a_selection_against_the_test_has_no_weight_in_the_model_but_the_guide_follows_it():
    latent = Drawn(3), Picked(True)
    assert weigh(ex_1_model(), "model", latent, (Drawn(0),)) == -math.inf
    assert weigh(ex_1_guide(), "guide", latent) == pytest.approx(-3)


@pytest.mark.parametrize(
    "latent",
    [
        (),
        (Drawn(-1), Picked(True)),
        (Drawn(1), Picked(True, "provider")),
        (Drawn(1), Picked(True), Drawn(0.5)),
        (Drawn(3), Picked(False), Drawn(1.5)),
    ],
)
def test_an_ill_typed_trace_is_stuck(latent):
    assert not has_type(latent, infer(ex_1_model(), "model"), "latent")
    with pytest.raises(Stuck):
        weigh(ex_1_model(), "model", latent, (Drawn(0),))


def test_each_call_is_a_fold():
    leaf = Fold(), Drawn(0.1), Picked(True), Drawn(0)
    latent = Drawn(0.5), Fold(), Drawn(0.9), Picked(False), *leaf, *leaf
    assert has_type(latent, infer(pcfg(), "model"), "latent")
    assert weigh(pcfg(), "model", latent) == pytest.approx(math.log(3 * 0.5**2) + 2 * log_phi(0))


def test_a_call_returns_its_results():
    n, result = variable("n"), a.leaf(Leaf("result", 1, "real"))
    double = Procedure("double", (n,), RET, variable("call", 2), (a.add(n, n),))
    program = Program(seq(Call("double", (term(2),), (result,)), draw("x", normal(result))), (double,))
    assert weigh(program, "model", (Fold(), Drawn(4))) == pytest.approx(log_phi(0))


@pytest.mark.parametrize(("party", "sender"), [("model", "consumer"), ("guide", "provider")])
def test_a_signal_comes_from_the_side_that_sends_it(party, sender):
    program, other = Program(Signal(term("s"), a.TRUE)), "guide" if party == "model" else "model"
    assert has_type((Picked(True, sender),), infer(program, party), "latent")
    assert not has_type((Picked(True, sender),), infer(program, other), "latent")
    assert weigh(program, party, (Picked(True, sender),)) == 0
    assert weigh(program, party, (Picked(False, sender),)) == -math.inf


def test_replay_goes_by_name_in_any_order_and_takes_the_models_signals():
    guide = Program(seq(Signal(term("s"), None), Cond(a.received(term("s")), draw("y", normal()), RET)))
    assert weigh_by_name(guide, "guide", Evaluation(values={"y": 0}, signals={"s": True})) == pytest.approx(log_phi(0))
    assert weigh_by_name(guide, "guide", Evaluation(values={"y": 0}, signals={"s": False})) == -math.inf
    swapped = Program(seq(draw("y", normal()), draw("x", normal(1))))
    assert weigh_by_name(swapped, "guide", Evaluation(values={"x": 1, "y": 0})) == pytest.approx(2 * log_phi(0))


@pytest.mark.parametrize("body", [Abort(), Opaque("unseen"), Loop(variable("i"), RET)])
def test_a_run_that_raises_is_unseen_or_never_ends_is_stuck(body):
    with pytest.raises(Stuck):
        weigh(Program(body), "model", ())


DENSITIES = {
    "Bernoulli": (0.0, {"probs": 0.3}),
    "Uniform": (0.5, {"low": -1.0, "high": 2.0}),
    "Beta": (0.25, {"concentration1": 3.0, "concentration0": 1.5}),
    "Gamma": (1.5, {"concentration": 2.5, "rate": 3.0}),
    "Normal": (1.0, {"loc": -1.0, "scale": 2.0}),
    "Categorical": (2, {"probs": (1.0, 2.0, 5.0)}),
    "Geometric": (3.0, {"probs": 0.2}),
    "Poisson": (4.0, {"rate": 2.5}),
}


@pytest.mark.parametrize("family", LOG_DENSITIES)
def test_densities_are_torchs(family):
    torch = pytest.importorskip("torch")
    point, arguments = DENSITIES[family]
    distribution = getattr(torch.distributions, family)(**{key: torch.tensor(x) for key, x in arguments.items()})
    expected = distribution.log_prob(torch.tensor(point)).item()
    assert LOG_DENSITIES[family](point, **arguments) == pytest.approx(expected, rel=1e-5)
