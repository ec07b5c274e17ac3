"""What `send`, `receive` and `couple` promise, and how they fail."""

import copy
import gc
import inspect
import pickle
import traceback
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import infer, poutine
from pyro.infer.autoguide import AutoNormal, AutoNormalMessenger

from pyroguard import runtime
from pyroguard.runtime import ProtocolError, couple, receive, send


def normal(name):
    return pyro.sample(name, dist.Normal(0.0, 1.0))


def model(limit=0.0):
    if send("up", normal("x") > limit):
        normal("y")


def guide(limit=0.0):
    normal("x")
    if receive("up"):
        normal("y")


@pytest.fixture(params=["coupled", "one pass"])
def run(request):
    if request.param == "coupled":
        return lambda model, guide: infer.Importance(model, couple(model, guide), 1).run()
    return lambda model, guide: runtime.Importance(model, guide, 1).run()


def test_a_model_alone_is_a_plain_model():
    assert send("a", torch.tensor(1.0)) is True
    assert send("a", []) is False
    assert poutine.trace(model).get_trace(-100.0).stochastic_nodes == ["x", "y"]


def test_receive_needs_couple():
    with pytest.raises(ProtocolError, match=r"pyroguard\.couple\(model, guide\)"):
        infer.Importance(model, guide, 1).run()


def test_a_model_cannot_receive(run):
    with pytest.raises(ProtocolError, match="call it from a guide"):
        run(lambda: receive("a"), lambda: receive("a"))


def test_repeated_names_pair_in_order_and_other_names_wait(run):
    def sender():
        for name, value in [("a", 1), ("ignored", 1), ("a", 0), ("b", 0), ("a", 1), ("b", 1), ("unasked", 0)]:
            send(name, value)

    received = []
    run(sender, lambda: received.extend(receive(name) for name in "baaba"))
    assert received == [False, True, False, True, True]


def test_receive_with_no_send(run):
    with pytest.raises(ProtocolError, match=r"branch 'upp', but the model returned without sending it \(it sent 'up'"):
        run(lambda: send("up", True), lambda: receive("upp"))


def test_more_receives_than_sends(run):
    with pytest.raises(ProtocolError, match="'a' 2 times, but the model returned after sending 1"):
        run(lambda: send("a", True), lambda: [receive("a"), receive("a")])


def test_a_latent_not_yet_drawn(run):
    with pytest.raises(ProtocolError, match=r"draw 'x' before receive\('up'\)"):
        run(model, lambda: [receive("up"), normal("x")])


def test_an_enumerable_latent_drawn_too_late():
    def coin():
        return pyro.sample("coin", dist.Bernoulli(0.5))

    marked = infer.config_enumerate(lambda: send("heads", coin().item()))
    with pytest.raises(ProtocolError, match="draw 'coin' before"):
        couple(marked, lambda: [receive("heads"), coin()])()


def test_a_branch_on_a_minibatch_that_the_guide_lacks():
    def batched():
        with pyro.plate("rows", 10, subsample_size=2) as rows:
            send("early", rows.sum() < 9)

    with pytest.raises(ProtocolError, match="'early' depends on 'rows'"):
        couple(batched, lambda: receive("early"))()


@pytest.mark.parametrize("convert", [lambda test: test, bool])
def test_a_branch_on_a_new_parameter_is_repeated(convert):
    def threshold():
        return send("up", convert(pyro.param("threshold", torch.randn(())) > 0))

    for _ in range(10):
        pyro.clear_param_store()
        given = couple(threshold, lambda: receive("up"))()
        torch.rand(7)
        assert threshold() == given


def test_a_branch_that_the_replay_does_not_repeat_warns():
    calls = []

    def fickle():
        calls.append(1)
        send("odd", len(calls) % 2)

    with pytest.warns(RuntimeWarning, match="'odd' = True, but the model, replayed"):
        infer.Importance(fickle, couple(fickle, lambda: receive("odd")), 1).run()


def test_an_unrelated_run_of_the_model_does_not_warn():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "y" in poutine.trace(couple(model, guide)).get_trace(-100.0)
        assert "y" not in poutine.trace(model).get_trace(100.0)


def test_the_model_runs_only_as_far_as_needed():
    reached = []

    def long():
        reached.append(1)
        send("a", True)
        reached.append(2)

    couple(long, lambda: normal("x"))()
    assert reached == []
    couple(long, lambda: receive("a"))()
    assert reached == [1]


def test_an_error_in_the_model_shows_both_sides(run):
    def broken_model():
        with pyro.plate("p", 2), torch.no_grad():
            raise KeyError("lost")

    def asking_guide():
        with pyro.plate("p", 2):
            receive("a")

    with pytest.raises(KeyError, match="lost") as caught:
        run(broken_model, asking_guide)
    names = [frame.name for frame in traceback.extract_tb(caught.tb)]
    assert names[-1] == "broken_model"
    assert "asking_guide" in names
    run(model, guide)


def test_an_error_in_the_guide_unwinds_the_model(run):
    exits = []

    def paused():
        try:
            with pyro.plate("p", 2), torch.no_grad():
                send("a", True)
        finally:
            exits.append(torch.is_grad_enabled())

    def broken():
        with pyro.plate("q", 3):
            receive("a")
            raise KeyError("lost")

    with pytest.raises(KeyError, match="lost"):
        run(paused, broken)
    assert exits == [True]


def test_a_model_that_swallows_everything_still_stops():
    def stubborn():
        try:  # noqa: SIM105
            send("a", True)
        except BaseException:
            pass
        normal("never drawn")

    assert couple(stubborn, lambda: receive("a"))() is True


def test_each_side_keeps_its_own_grad_mode(run):
    seen = []

    def quiet_model():
        send("inherited", torch.is_grad_enabled())
        with torch.no_grad():
            send("a", True)
            send("kept", torch.is_grad_enabled())

    def watcher():
        with torch.no_grad():
            seen.append(receive("inherited"))
        receive("a")
        seen.extend([torch.is_grad_enabled(), receive("kept")])

    run(quiet_model, watcher)
    assert seen == [True, True, False]


def test_a_rehearsal_can_use_its_distributions():
    def curious():
        near, far = dist.Normal(0.0, 1.0), dist.Normal(3.0, 1.0)
        send("kl", torch.distributions.kl_divergence(near, far) == 4.5)
        send("family", isinstance(dist.Gamma(2.0, 1.0), torch.distributions.Gamma))
        send("rebuilt", type(dist.Gamma(2.0, 1.0))(4.0, 2.0).mean == 2)
        send("copied", copy.deepcopy(dist.Poisson(3.0)).rate == 3)
        send("invalid", dist.Normal(0.0, -1.0).mean)

    assert couple(curious, lambda: [receive(name) for name in ("kl", "family", "rebuilt", "copied")])() == [True] * 4
    with pytest.raises(ValueError, match="scale"):
        couple(curious, lambda: receive("invalid"))()


def test_coupled_guides_nest(run):
    def outer_model():
        with poutine.block():
            inner = poutine.trace(couple(model, guide)).get_trace(-100.0)
        send("up", "y" not in inner)

    answers = []

    def outer_guide():
        with poutine.block():
            couple(model, guide)(-100.0)
        answers.append(receive("up"))

    run(outer_model, outer_guide)
    assert answers == [False]


def test_another_thread_can_take_over():
    coupled = couple(model, guide)
    coupled()
    with ThreadPoolExecutor(1) as pool:
        assert "y" in pool.submit(poutine.trace(coupled).get_trace, -100.0).result()


def test_a_run_is_freed_without_the_collector():
    coupled = couple(model, guide)
    gc.disable()
    try:
        value = weakref.ref(poutine.trace(coupled).get_trace().nodes["x"]["value"])
        coupled()
        assert value() is None
    finally:
        gc.enable()


def test_the_coupled_guide_looks_like_the_guide():
    coupled = couple(model, guide)
    assert coupled.__name__ == "guide"
    assert inspect.signature(coupled) == inspect.signature(guide)
    assert "y" in poutine.trace(copy.deepcopy(coupled)).get_trace(limit=-100.0)
    assert pickle.loads(pickle.dumps(couple(print, abs)))(-2) == 2


def test_a_module_keeps_its_parameters_and_methods():
    def static():
        normal("x")

    auto = AutoNormal(static)
    coupled = couple(static, auto)
    loss = infer.Trace_ELBO()(static, coupled)
    loss()
    assert len(list(loss.parameters())) == 2
    assert coupled.median() == auto.median()
    assert copy.deepcopy(coupled).median() == auto.median()
    messenger = AutoNormalMessenger(static)
    assert couple(static, messenger) is messenger


def test_couple_names_a_bad_argument():
    with pytest.raises(TypeError, match="the guide must be callable, but it is of type NoneType"):
        couple(model, None)


def test_a_guide_that_has_always_received_one_branch_may_receive_more():
    def model(count):
        with pyro.plate("rows", 2):
            for i in range(3):
                send("up", pyro.sample(f"x{i}", dist.Normal(0.0, 1.0)).sum() > 0)

    def guide(count):
        with pyro.plate("rows", 2):
            for i in range(count):
                x = pyro.sample(f"x{i}", dist.Normal(0.0, 1.0))
                answers.append(receive("up") == bool(x.sum() > 0))

    answers = []
    pyro.set_rng_seed(0)
    for _ in range(8):
        coupled = couple(model, guide)
        for count in (1, 1, 0, 1, 3, 1, 2):
            coupled(count)
    assert answers == [True] * 72
