"""The three algorithms against posteriors that are known in closed form."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import infer

from pyroguard.runtime import Importance, MetropolisHastings, ProtocolError, couple, receive, send

SEEN = torch.tensor(1.5)


def jump(seen):
    """One latent or two. With `y` the datum is N(0, 2), and E[y] is half of it; without, N(0, 1)."""
    if send("shifted", pyro.sample("u", dist.Uniform(0.0, 1.0)) < 0.3):
        pyro.sample("seen", dist.Normal(pyro.sample("y", dist.Normal(0.0, 1.0)), 1.0), obs=seen)
    else:
        pyro.sample("seen", dist.Normal(0.0, 1.0), obs=seen)


WITH_Y = 0.3 * dist.Normal(0.0, math.sqrt(2)).log_prob(SEEN).exp().item()
EVIDENCE = WITH_Y + 0.7 * dist.Normal(0.0, 1.0).log_prob(SEEN).exp().item()


def jump_guide(seen):
    pyro.sample("u", dist.Uniform(0.0, 1.0))
    if receive("shifted"):
        pyro.sample("y", dist.Normal(0.5, 1.0))


def counts(seen):
    """Gamma(2, 1) and a Poisson count of 1 give Gamma(3, 2)."""
    rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    pyro.sample("seen", dist.Poisson(rate), obs=seen)


def chain(model, propose, num_samples, *args, **options):
    return MetropolisHastings(model, propose, num_samples, disable_progbar=True, **options).run(*args)


@pytest.fixture
def unvalidated():
    with pyro.validation_enabled(False):  # twice the samples in the same time
        yield


@pytest.mark.usefixtures("unvalidated")
@pytest.mark.parametrize("sampler", [infer.Importance, Importance])
def test_importance(sampler):
    posterior = sampler(jump, couple(jump, jump_guide), 600).run(SEEN)
    has_y = torch.tensor(["y" in trace for trace in posterior.exec_traces])
    assert posterior.get_normalized_weights()[has_y].sum() == pytest.approx(WITH_Y / EVIDENCE, abs=0.06)
    assert posterior.get_log_normalizer() == pytest.approx(math.log(EVIDENCE), abs=0.03)
    assert posterior.get_ESS() > 500


@pytest.mark.usefixtures("unvalidated")
def test_variational_inference():
    def guide(seen):
        pyro.sample("u", dist.Uniform(0.0, 0.4))
        if receive("shifted"):
            scale = pyro.param("scale", torch.tensor(1.0), constraint=dist.constraints.positive)
            pyro.sample("y", dist.Normal(pyro.param("loc", torch.tensor(0.0)), scale))

    optimiser = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.99})
    svi = infer.SVI(jump, couple(jump, guide), optimiser, infer.Trace_ELBO())
    for _ in range(500):
        svi.step(SEEN)
    assert pyro.param("loc").item() == pytest.approx(0.75, abs=0.15)
    assert pyro.param("scale").item() == pytest.approx(math.sqrt(0.5), abs=0.15)


def test_one_pass_offers_what_importance_does():
    posterior = Importance(counts, num_samples=400).run(torch.tensor(1.0))
    assert infer.EmpiricalMarginal(posterior, "rate").mean == pytest.approx(1.5, abs=0.15)
    assert posterior().stochastic_nodes == ["rate"]
    assert set(posterior.information_criterion()) == {"waic", "p_waic"}


def test_one_pass_runs_the_model_once():
    runs = []
    Importance(lambda: runs.append(send("a", True)), lambda: receive("a"), 3).run()
    assert runs == [True] * 3


@pytest.mark.parametrize(
    ("sites", "message"),
    [
        ([], "latent 'rate', but the guide returned without"),
        (["rate", "spare"], "'spare', which the model does not draw"),
        (["rate", "seen"], "'seen', which the model observes"),
    ],
)
def test_one_pass_refuses_biased_weights(sites, message):
    with pytest.raises(ProtocolError, match=message):
        Importance(counts, lambda _: [pyro.sample(s, dist.Exponential(1.0)) for s in sites], 1).run(torch.tensor(1.0))


def test_one_pass_names_the_site_of_a_bad_value():
    with pytest.raises(ValueError, match="at site 'seen'"):
        Importance(counts, num_samples=1).run(torch.tensor(-1.0))


@pytest.mark.usefixtures("unvalidated")
def test_mh_corrects_for_an_asymmetric_proposal():
    def propose(old, seen):
        pyro.sample("rate", dist.LogNormal(old["rate"].log(), 1.0))

    rates = chain(counts, propose, 1500, torch.tensor(1.0), warmup_steps=20).get_samples()["rate"]
    assert rates.shape == (1500,)
    assert rates.mean() == pytest.approx(1.5, abs=0.15)  # uncorrected, it would be 1
    assert rates.var() == pytest.approx(0.75, abs=0.2)


@pytest.mark.usefixtures("unvalidated")
def test_mh_changes_dimension():
    def propose(old, seen):
        pyro.sample("u", dist.Beta(1.0, 1.0 if "y" in old else 1.8))
        if receive("shifted"):
            pyro.sample("y", dist.Normal(old.get("y", 1.0), 0.8))

    posterior = chain(jump, propose, 1500, SEEN)
    ys = [trace.nodes["y"]["value"] for trace in posterior.exec_traces if "y" in trace]
    assert len(ys) / 1500 == pytest.approx(WITH_Y / EVIDENCE, abs=0.06)
    assert torch.stack(ys).mean() == pytest.approx(0.75, abs=0.2)
    assert list(posterior.get_samples()) == ["u", "y"]
    assert 0.3 < posterior.acceptance_rate < 1


def test_mh_rejects_a_move_out_of_the_support():
    def propose(old, seen):
        pyro.sample("rate", dist.Normal(old["rate"], 2.0))

    rates = chain(counts, propose, 600, torch.tensor(1.0)).get_samples()["rate"]
    assert rates.min() > 0
    assert rates.mean() == pytest.approx(1.5, abs=0.25)


def test_mh_rejects_a_move_that_has_no_way_back():
    def upwards(old, seen):
        pyro.sample("rate", dist.Uniform(old["rate"], old["rate"] + 1))

    with pytest.warns(RuntimeWarning, match="no proposal was accepted"):
        posterior = chain(counts, upwards, 10, torch.tensor(1.0), initial_values={"rate": 0.25})
    assert posterior.get_samples()["rate"].tolist() == [0.25] * 10


@pytest.mark.usefixtures("unvalidated")
def test_mh_updates_one_site_at_a_time():
    def model():
        pyro.sample("a", dist.Normal(-1.0, 1.0))
        pyro.sample("b", dist.Normal(2.0, 1.0))

    def propose(old):
        first = pyro.sample("first", dist.Bernoulli(0.8 if old["a"] < -1 else 0.2), infer={"is_auxiliary": True})
        for name, moves in (("a", first), ("b", not first)):
            pyro.sample(name, dist.Normal(old[name], 2.0) if moves else dist.Delta(old[name]))

    samples = chain(model, propose, 1500).get_samples()
    assert samples["a"].mean() == pytest.approx(-1.0, abs=0.3)
    assert samples["b"].mean() == pytest.approx(2.0, abs=0.3)


def test_mh_results_work_like_pyros(capsys):
    def propose(old, seen):
        old["rate"].zero_()  # must not reach the chain
        pyro.sample("rate", dist.Gamma(3.0, 2.0))

    posterior = MetropolisHastings(counts, propose, 20, warmup_steps=5).run(seen=torch.tensor(1.0))
    assert "25/25" in capsys.readouterr().err
    samples = posterior.get_samples()
    assert samples["rate"].min() > 0
    assert posterior.acceptance_rate == 1
    assert infer.EmpiricalMarginal(posterior, "rate").mean == pytest.approx(samples["rate"].mean().item())
    assert infer.Predictive(counts, samples)(None)["seen"].shape == (20,)
    posterior.summary()
    assert "n_eff" in capsys.readouterr().out


def test_mh_explains_bad_input():
    def subsampled():
        with pyro.plate("rows", 4, subsample_size=2):
            pyro.sample("x", dist.Normal(0.0, 1.0))

    with pytest.raises(KeyError, match="no latent 'nope'; guard the read"):
        chain(jump, lambda old, seen: old["nope"], 1, SEEN)
    with pytest.raises(ProtocolError, match="latent 'u', but the guide returned"):
        chain(jump, lambda old, seen: None, 1, SEEN)
    with pytest.raises(ValueError, match="plate 'rows' subsamples"):
        chain(subsampled, lambda old: None, 1)
    with pytest.raises(ValueError, match="site 'rate' has no finite density"):
        chain(counts, lambda old, seen: None, 1, SEEN, initial_values={"rate": -1.0})
    with pytest.raises(ValueError, match="num_samples must be at least 1"):
        MetropolisHastings(jump, jump_guide, 0)
    with pytest.raises(RuntimeError, match=r"call run\(\) first"):
        MetropolisHastings(jump, jump_guide, 1).get_samples()
