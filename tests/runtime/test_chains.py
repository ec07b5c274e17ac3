"""What a Metropolis-Hastings chain rejects, stores and hands back."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

from pyroguard.runtime import MetropolisHastings, receive, send


def chain(model, propose, num_samples, *args, **options):
    return MetropolisHastings(model, propose, num_samples, disable_progbar=True, **options).run(*args)


def walk(old, *args):
    pyro.sample("z", dist.Normal(old["z"], 1.0))


def test_predictive_gets_the_sites_that_come_and_go(capsys):
    def draw(on):
        return pyro.sample("z", dist.Normal(0.0, 1.0)) + pyro.sample("k", dist.Categorical(torch.ones(2))) if on else 0

    def model():
        pyro.deterministic("total", torch.zeros(()) + draw(send("on", pyro.sample("on", dist.Bernoulli(0.5)))))

    posterior = chain(model, lambda old: (pyro.sample("on", dist.Bernoulli(0.5)), draw(receive("on"))), 30)
    samples = posterior.get_samples()
    assert torch.equal(samples["z"].isnan(), samples["on"] == 0)
    assert torch.equal(samples["k"] < 0, samples["on"] == 0)
    totals = torch.stack([trace.nodes["total"]["value"] for trace in posterior.exec_traces])
    assert torch.equal(pyro.infer.Predictive(model, samples)()["total"], totals)
    posterior.summary()
    printed = capsys.readouterr().out
    assert f"z is present in {int(samples['on'].sum())} of 30 states" in printed


def test_a_site_that_changes_shape_is_named(capsys):
    def model(*old):
        size = 1 + int(pyro.sample("n", dist.Bernoulli(0.5)))
        return pyro.sample("z", dist.Normal(torch.zeros(size), 1.0).to_event(1))

    posterior = chain(model, model, 20)
    with pytest.warns(RuntimeWarning, match="leaves out 'z'"):
        assert list(posterior.get_samples()) == ["n"]
    state = posterior()
    assert torch.equal(poutine.replay(model, trace=state)(), state.nodes["z"]["value"])
    posterior.summary()
    assert "z changes shape" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("likelihood", "data"),
    [
        (lambda z: dist.NanMaskedNormal(z, 1.0), [0.5, math.nan]),
        (lambda z: dist.NanMaskedMultivariateNormal(z.expand(2), torch.eye(2)), [0.5, math.nan]),
        (lambda z: dist.Bernoulli(logits=z.expand(2), validate_args=False).to_event(1), [0.25, 1.0]),
        (lambda z: dist.Poisson(z.exp(), validate_args=False), [2.5]),
        (lambda z: dist.Exponential(z.exp(), validate_args=False).mask(torch.arange(2) > 0).to_event(1), [-1.0, 1.0]),
    ],
)
def test_unusual_data_is_scored_as_pyro_scores_it(likelihood, data):
    def model():
        pyro.sample("x", likelihood(pyro.sample("z", dist.Normal(0.0, 1.0))), obs=torch.tensor(data))

    posterior = chain(model, walk, 15)
    assert posterior.acceptance_rate > 0
    last = posterior.exec_traces[-1]
    assert last.log_prob_sum() == poutine.trace(poutine.replay(model, trace=last)).get_trace().log_prob_sum()


def shifted_data():
    pyro.sample("x", dist.Exponential(1.0), obs=pyro.sample("z", dist.Normal(0.0, 1.0)))


def moving_bound():
    pyro.sample("x", dist.Pareto((-pyro.sample("z", dist.Normal(0.0, 1.0))).exp(), 1.0), obs=torch.tensor(1.0))


def masked_latent():
    pyro.sample("z", dist.Exponential(1.0).mask(torch.tensor(True)))


def transformed_latent():
    pyro.sample("z", dist.TransformedDistribution(dist.Exponential(1.0), [dist.transforms.AffineTransform(0.0, 2.0)]))


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize("model", [shifted_data, moving_bound, masked_latent, transformed_latent])
def test_a_state_without_density_is_rejected(model, validate):
    with pyro.validation_enabled(validate):
        values = chain(model, walk, 30, initial_values={"z": 0.1}).get_samples()["z"]
    assert 0 < values.min() < values.max()


@pytest.mark.parametrize("validate", [True, False])
def test_a_proposal_that_fails_on_its_own_stray_draw_is_rejected(validate):
    def model():
        pyro.sample("x", dist.Normal(0.0, pyro.sample("z", dist.HalfNormal(1.0))))

    def propose(old):
        pyro.sample("x", dist.Normal(0.0, pyro.sample("z", dist.Normal(old["z"], 2.0))))

    with pyro.validation_enabled(validate):
        assert 0 < chain(model, propose, 30).acceptance_rate < 1
    with pytest.raises(ValueError, match="scale"):
        chain(model, lambda old: dist.Normal(0.0, -1.0), 1)


def test_stored_states_do_not_grow_with_the_data():
    inputs = torch.full((1000,), 0.01)

    def model(data):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 1000):
            pyro.sample("x", dist.Normal(z * inputs, 1.0), obs=data.float())

    posterior = chain(model, walk, 20, torch.zeros(1000, dtype=torch.double))
    sites = [site for trace in posterior.exec_traces for site in trace.nodes.values() if "fn" in site]
    held = [part for site in sites for part in (*site.values(), *vars(site["fn"]).values()) if torch.is_tensor(part)]
    assert posterior.acceptance_rate > 0.2
    assert len({tensor.data_ptr() for tensor in held if tensor.numel() == 1000}) == 2  # the data and the plate's index
    first = posterior.exec_traces[0].nodes
    assert torch.equal(first["x"]["fn"].loc, first["z"]["value"] * inputs)
    assert posterior.information_criterion()["waic"].isfinite()
    inputs.add_(5.0)
    with pytest.raises(RuntimeError, match="'x' cannot be recomputed"):
        first["x"]["fn"].sample()
