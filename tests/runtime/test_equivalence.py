"""Under one seed, a coupled pair gives what its handwritten twin gives, to the last bit."""

import ast
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import infer, poutine
from pyro.contrib.autoname import scope
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroParam, PyroSample
from pyro.nn.module import pyro_method

from pyroguard import runtime
from pyroguard.runtime import couple, receive, send

pytestmark = [pytest.mark.filterwarnings("error::RuntimeWarning"), pytest.mark.filterwarnings("ignore:Singular")]

FIXTURES = Path(__file__).parents[2] / "fixtures"
COUPLED = sorted(path.stem for path in (FIXTURES / "coupled").glob("*.py"))
SAMPLED = sorted(path.stem for path in (FIXTURES / "paper").glob("*.py") if "Importance(" in path.read_text())
DATA = torch.tensor([0.3, -1.2, 0.8, 2.0, -0.4])


def same(left, right):
    torch.testing.assert_close(left, right, rtol=0, atol=0)


def run_program(folder, name, sampler=infer.Importance):
    """What a fixture computes: its weighted traces, or its trained parameters."""
    pyro.clear_param_store()
    pyro.set_rng_seed(1)
    tree = ast.parse((FIXTURES / folder / f"{name}.py").read_text())
    tree.body = [node for node in tree.body if ast.unparse(node) != "from pyro.infer import Importance"]
    runs = []

    def engine(model, guide, num_samples):
        runs.append(sampler(model, guide, min(num_samples, 8)))
        return runs[-1]

    exec(compile(tree, name, "exec"), {"Importance": engine})
    if not runs:
        return dict(pyro.get_param_store().items())
    return [runs[0].log_weights, [values(trace) for trace in runs[0].exec_traces]]


def values(trace):
    return {name: site["value"] for name, site in trace.nodes.items() if site["type"] == "sample"}


@pytest.mark.parametrize("name", COUPLED)
def test_paper_programs(name):
    expected = run_program("paper", name)
    same(run_program("coupled", name), expected)
    if name in SAMPLED:
        same(run_program("coupled", name, runtime.Importance), expected)


@pytest.mark.parametrize("name", sorted(set(SAMPLED) - set(COUPLED)))
def test_one_pass_on_the_other_paper_programs(name):
    same(run_program("paper", name, runtime.Importance), run_program("paper", name))


# Each pair below is written once. `ask(name, test)` is the guide's own test, or `receive(name)`.


def latent(name, start=0.0):
    return pyro.sample(name, dist.Normal(pyro.param(f"{name}_loc", torch.tensor(start)), 1.0))


def branching(ask):
    def model(data):
        x = pyro.sample("x", dist.Normal(pyro.param("prior_loc", torch.tensor(0.1)), 1.0))
        if send("up", x > 0):
            x = x + pyro.sample("y", dist.Normal(0.0, 1.0))
        with pyro.plate("data", len(data)):
            pyro.sample("obs", dist.Normal(x, 1.0), obs=data)

    def guide(data):
        if ask("up", latent("x") > 0):
            latent("y")

    return model, guide


def subsampled(ask):
    def model(data):
        with pyro.plate("data", len(data), subsample_size=3) as rows:
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
            if send("up", (z + data[rows]).sum() > 0):
                z = z + pyro.sample("y", dist.Normal(0.0, 1.0))
            pyro.sample("obs", dist.Normal(z, 1.0), obs=data[rows])

    def guide(data):
        with pyro.plate("data", len(data), subsample_size=3) as rows:
            z = pyro.sample("z", dist.Normal(pyro.param("z_loc", torch.zeros(5), event_dim=0), 1.0))
            if ask("up", (z + data[rows]).sum() > 0):
                latent("y")

    return model, guide


def sequential_plate(ask):
    def model(data):
        for i in pyro.plate("data", len(data), subsample_size=3):
            z = pyro.sample(f"z{i}", dist.Normal(0.0, 1.0))
            if send("up", z > 0):
                z = pyro.sample(f"y{i}", dist.Normal(z, 1.0))
            pyro.sample(f"obs{i}", dist.Normal(z, 1.0), obs=data[i])

    def guide(data):
        for i in pyro.plate("data", len(data), subsample_size=3):
            if ask("up", latent(f"z{i}") > 0):
                latent(f"y{i}")

    return model, guide


def noisy_prefix(ask):
    """Before its branch the model uses the random stream: for an initial value, dropout, and its own minibatch."""

    def model(data):
        with pyro.plate("data", len(data), subsample_size=2) as rows:
            bias = pyro.param("bias", torch.randn(5), event_dim=0)
            pyro.sample("obs", dist.Normal(torch.dropout(bias, 0.5, True), 1.0), obs=data[rows])
        if send("up", pyro.sample("x", dist.Normal(0.0, 1.0)) > 0):
            pyro.sample("y", dist.Normal(0.0, 1.0))

    return model, branching(ask)[1]


def shared_parameter(ask):
    """The guide registers `prior_loc` after it receives, and its initial value must still win."""
    model, guide = branching(ask)

    def later(data):
        guide(data)
        pyro.param("prior_loc", torch.tensor(-3.0))

    return model, later


def handlers(ask):
    def model(data):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        first = pyro.sample("first", dist.Normal(x, 1.0))
        with poutine.scale(scale=2.0):
            if send("up", x > first):
                pyro.sample("y", dist.Normal(0.0, 1.0))

    def guide(data):
        with poutine.block():
            pyro.sample("y", dist.Normal(0.0, 1.0))
        with torch.no_grad(), poutine.mask(mask=False):
            pyro.deterministic("note", data[0])
        x = latent("x")
        with torch.no_grad():
            up = ask("up", x > data[0])
        if up:
            latent("y")

    return pyro.condition(model, {"first": DATA[0]}), poutine.scale(guide, scale=0.5)


def seeded(ask):
    model, guide = branching(ask)
    return poutine.seed(model, rng_seed=3), guide


def one_module(ask):
    class Both(PyroModule):
        def __init__(self):
            super().__init__()
            self.loc = PyroParam(torch.tensor(0.2))
            self.x = PyroSample(lambda self: dist.Normal(self.loc, 1.0))
            self.twice = PyroSample(lambda self: 2 * self.x)

        @pyro_method
        def model(self, data):
            if send("up", self.twice > 0):
                pyro.sample("y", dist.Normal(self.x, 1.0))
            pyro.sample("obs", dist.Normal(self.x, 1.0), obs=data[0])

        @pyro_method
        def guide(self, data):
            if ask("up", self.x > 0):
                latent("y")
            return self.x + self.twice

    both = Both()
    return both.model, both.guide


def lazy_parameters(ask):
    class Model(PyroModule):
        @PyroParam(constraint=dist.constraints.positive)
        def scale(self):
            return torch.tensor(2.0)

        def forward(self, data):
            pyro.param("loc", lambda: torch.randn(()))
            send("start", data[0])
            x = pyro.sample("x", dist.Normal(pyro.param("loc"), self.scale))
            if send("up", x > 0):
                pyro.sample("y", dist.Normal(pyro.get_param_store()["loc"], 1.0))

    def guide(data):
        ask("start", data[0])
        branching(ask)[1](data)

    return Model(), guide


def reparameterised(ask):
    def model(data):
        if send("up", pyro.sample("x", dist.Normal(1.0, 2.0)) > 1):
            pyro.sample("y", dist.Normal(0.0, 1.0))

    def guide(data):
        if ask("up", latent("x_decentered") > 0):
            latent("y")

    return poutine.reparam(model, {"x": LocScaleReparam(centered=0.0)}), guide


def enumerated(ask):
    def model(data):
        k = pyro.sample("k", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
        pyro.sample("obs", dist.Normal(k, 1.0), obs=data[0])
        if send("heads", pyro.sample("coin", dist.Bernoulli(0.5))):
            pyro.sample("y", dist.Normal(0.0, 1.0))

    def guide(data):
        p = pyro.param("p", torch.tensor(0.4), constraint=dist.constraints.unit_interval)
        if ask("heads", pyro.sample("coin", dist.Bernoulli(p), infer={"enumerate": "sequential"})):
            latent("y")

    return model, guide


def branch_on_data(ask):
    def model(data):
        with pyro.plate("data", len(data)):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
        if send("many", len(data) > 3):
            z = z + pyro.sample("y", dist.Normal(0.0, 1.0))
        with pyro.plate("again", len(data)):
            pyro.sample("obs", dist.Normal(z, 1.0), obs=data)

    def guide(data):
        with pyro.plate("data", len(data)):
            latent("z")
        if ask("many", len(data) > 3):
            latent("y")

    return model, guide


def both_ways(pair, experiment):
    outcomes = []
    for coupled in (False, True):
        pyro.clear_param_store()
        pyro.set_rng_seed(2)
        model, guide = pair((lambda name, _: receive(name)) if coupled else (lambda _, test: bool(test)))
        outcomes.append([experiment(model, couple(model, guide) if coupled else guide), torch.rand(())])
    same(*outcomes)


def gradients(make_elbo):
    def experiment(model, guide):
        elbo = make_elbo()
        losses = [float(elbo.loss_and_grads(model, guide, DATA)) for _ in range(5)]
        grads = {name: p.grad for name, p in pyro.get_param_store().named_parameters() if p.grad is not None}
        assert grads
        svi = infer.SVI(model, guide, pyro.optim.SGD({"lr": 0.01}), elbo)
        return [losses, {name: g.clone() for name, g in grads.items()}, svi.step(DATA), svi.evaluate_loss(DATA)]

    return experiment


ELBOS = [infer.Trace_ELBO, infer.TraceGraph_ELBO, infer.TraceEnum_ELBO, infer.TraceMeanField_ELBO, infer.RenyiELBO]
PAIRS = [branching, subsampled, sequential_plate, noisy_prefix, shared_parameter, handlers, seeded, one_module]
PAIRS += [lazy_parameters, reparameterised]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("elbo", ELBOS)
@pytest.mark.parametrize("pair", [branching, subsampled])
def test_each_elbo(pair, elbo):
    options = {"vectorize_particles": False} if elbo is infer.RenyiELBO else {}
    both_ways(pair, gradients(lambda: elbo(max_plate_nesting=1, num_particles=2, **options)))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("pair", PAIRS)
def test_losses_and_gradients(pair):
    both_ways(pair, gradients(infer.Trace_ELBO))


def test_enumeration_on_both_sides():
    both_ways(enumerated, gradients(lambda: infer.TraceEnum_ELBO(max_plate_nesting=1)))


@pytest.mark.filterwarnings("ignore")
def test_jit():
    both_ways(branch_on_data, gradients(infer.JitTrace_ELBO))


def test_vectorised_particles():
    both_ways(branch_on_data, gradients(lambda: infer.Trace_ELBO(num_particles=4, vectorize_particles=True)))


@pytest.mark.parametrize("pair", PAIRS)
def test_sites_and_weights(pair):
    def experiment(model, guide):
        traces = [poutine.trace(guide).get_trace(DATA) for _ in range(4)]
        sites = [[dict.fromkeys(trace.nodes, 0), values(trace)] for trace in traces]
        return [sites, infer.Importance(model, guide, 6).run(DATA).log_weights]

    both_ways(pair, experiment)


@pytest.mark.parametrize("pair", [subsampled, sequential_plate, handlers, one_module])
def test_one_pass_weights(pair):
    def experiment(model, guide):
        sampler = runtime.Importance if hasattr(guide, "_coupled_model") else infer.Importance
        posterior = sampler(model, guide, 8).run(DATA)
        return [posterior.log_weights, [values(trace) for trace in posterior.exec_traces]]

    both_ways(pair, experiment)


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive(parallel):
    both_ways(branch_on_data, lambda m, g: infer.Predictive(m, guide=g, num_samples=4, parallel=parallel)(DATA))


def test_predictive_draws_data_that_comes_before_a_branch():
    def pair(ask):
        def model(seen=None):
            x = pyro.sample("x", dist.Normal(0.0, 1.0))
            pyro.sample("seen", dist.Normal(x, 1.0), obs=seen)
            pyro.sample("y", dist.Normal(1.0 if send("up", x > 0) else -1.0, 1.0))

        def guide(seen=None):
            pyro.sample("y", dist.Normal(2.0 if ask("up", latent("x") > 0) else -2.0, 1.0))

        return model, guide

    both_ways(pair, lambda model, guide: infer.Predictive(model, guide=guide, num_samples=6)())


def test_handlers_around_the_engine():
    def experiment(model, guide):
        with pyro.condition(data={"first": DATA[0]}), scope(prefix="outer"):
            return [values(poutine.trace(guide).get_trace(DATA)) for _ in range(4)]

    def pair(ask):
        model, guide = handlers(ask)
        return poutine.unwrap(model), guide

    both_ways(pair, experiment)


def test_module_local_parameters():
    def pair(ask):
        class Model(PyroModule):
            def __init__(self):
                super().__init__()
                self.loc = PyroParam(torch.tensor(0.2))

            def forward(self, data):
                if send("up", pyro.sample("x", dist.Normal(self.loc, 1.0)) > 0):
                    pyro.sample("y", dist.Normal(0.0, 1.0))

        return Model(), branching(ask)[1]

    def experiment(model, guide):
        losses = [infer.Trace_ELBO().loss_and_grads(model, guide, DATA) for _ in range(5)]
        return [losses, model.loc.grad, pyro.param("y_loc").grad]

    with pyro.settings.context(module_local_params=True):
        both_ways(pair, experiment)
