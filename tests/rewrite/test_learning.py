"""A scaffolded guide learns: it can move, and it is weighted and enumerated as its model is."""

import runpy
import textwrap

import pyro
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO

from ci.generated_code import isolated
from ci.scaffold_elbo import CASES, scaffolded
from pyroguard.project.project import Project
from pyroguard.rewrite.scaffold import scaffold


@pytest.fixture
def guided(program):
    """Scaffolds a guide into a program, and returns the result and the program's names once it has run."""

    def run(source, model="model", **options):
        script = program(textwrap.dedent(source))
        done = scaffold(Project(script.parent), script, model, **options)
        script.write_bytes(done.data)
        with isolated(script):
            return done, runpy.run_path(str(script))

    return run


def train(model, guide, *args, steps, rate=0.1):
    svi = SVI(model, guide, pyro.optim.Adam({"lr": rate}), Trace_ELBO())
    for _ in range(steps):
        svi.step(*args)


def sites(guide, *args):
    trace = pyro.poutine.util.prune_subsample_sites(pyro.poutine.trace(guide).get_trace(*args))
    trace.compute_log_prob()
    return {name: site for name, site in trace.nodes.items() if site["type"] == "sample"}


@pytest.mark.parametrize("support", ["correlation factors", "correlation matrices", "covariance matrices"])
def test_an_entry_off_the_diagonal_is_learnt(tmp_path, support):
    case = CASES[support]
    names = scaffolded(case, tmp_path)
    with isolated(tmp_path / "main.py"):
        y = names["likelihood"](torch.tensor(case.truth)).sample((200,))
        train(names["model"], names["guide"], y, steps=70)
        mean = sum(sites(names["guide"], y)["x"]["value"][1, 0].item() for _ in range(20)) / 20
    assert mean == pytest.approx(case.truth[1][0], rel=0.35)


def test_a_correlation_matrix_of_any_size(guided):
    _, names = guided('def model(y):\n    pyro.sample("x", dist.LKJCholesky(y.shape[1], 1.0))')
    assert sites(names["guide"], torch.zeros(5, 4))["x"]["value"].shape == (4, 4)


@pytest.mark.parametrize(
    "prior",
    [
        "Bernoulli(0.5 * 0.6**depth)",
        "Bernoulli(logits=-1.0)",
        "Poisson(0.7 / (1 + depth))",
        "Geometric(1 - 0.4 / (1 + depth))",
        "Binomial(2, 0.3 * 0.6**depth)",
        "Categorical(torch.tensor([1.0, 0.5 * 0.6**depth]))",
    ],
)
def test_a_split_chance_starts_at_the_priors_and_is_learnt(guided, prior):
    done, names = guided(f"""
        def tree(name, depth):
            if pyro.sample(f"{{name}}/split", dist.{prior}) > 0:
                return tree(name + "L", depth + 1) + tree(name + "R", depth + 1)
            return 1.0

        def model():
            pyro.factor("pull", torch.tensor(-50.0 * (tree("r", 0) == 1.0)))
    """)
    assert not done.notes
    zero = torch.tensor(0 if "Categorical" in prior else 0.0)

    def stops(side):
        return sites(side)["r/split"]["fn"].log_prob(zero).item()

    assert stops(names["guide"]) == pytest.approx(stops(names["model"]), abs=1e-5)
    train(names["model"], names["guide"], steps=20)
    assert stops(names["guide"]) < stops(names["model"]) - 0.2
