"""The model's run must look the same to the model, and leave the guide's random stream alone."""

import random

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

from pyroguard.runtime import Importance, MetropolisHastings, couple, receive, send


def test_a_rehearsal_builds_real_distributions_at_once():
    def model():
        counts = torch.ones(2)
        before = dist.Categorical(counts)
        counts[0] += 2
        send("type", type(dist.Normal(0.0, 1.0)) is dist.Normal)
        send("copied", before.probs[0] == 0.5)
        try:
            dist.Normal(0.0, -1.0)
        except ValueError:
            send("validated", True)

    assert couple(model, lambda: [receive(name) for name in ("type", "copied", "validated")])() == [True] * 3


def two_sends():
    send("a", True)
    pyro.sample("v", dist.Normal(0.0, 1.0))
    send("b", True)
    pyro.sample("w", dist.Normal(0.0, 1.0))
    return torch.rand(())


def two_receives(*old):
    receive("a")
    pyro.sample("v", dist.Normal(random.random(), 1.0))
    receive("b")
    pyro.sample("w", dist.Normal(0.0, 1.0))


def forked():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return two_sends()


@pytest.mark.parametrize("model", [poutine.seed(two_sends, rng_seed=0), poutine.seed(two_sends, rng_seed=5), forked])
def test_a_seeded_model_keeps_its_stream_to_itself(model):
    def draws(sampler):
        pyro.set_rng_seed(0)
        traces = sampler(model, couple(model, two_receives), 5).run().exec_traces
        return [[trace.nodes[name]["value"].item() for name in ("v", "w", "_RETURN")] for trace in traces]

    ours = draws(Importance)
    assert torch.initial_seed() == 0
    assert len({w for _, w, _ in ours}) == 5
    assert ours == draws(pyro.infer.Importance)
    chain = MetropolisHastings(model, two_receives, 20, disable_progbar=True).run()
    assert len(chain.get_samples()["v"].unique()) > 5


def test_an_unseeded_model_shares_the_stream():
    drawn = []

    def model():
        drawn.append(torch.rand(()))
        send("a", True)

    Importance(model, lambda: (receive("a"), drawn.append(torch.rand(()))), 2).run()
    assert torch.initial_seed() == 0
    torch.manual_seed(0)
    assert drawn == [torch.rand(()) for _ in range(4)]
