"""A scaffolded guide learns: it can move, and it is weighted and enumerated as its model is."""

import json
import runpy
import textwrap
from pathlib import Path

import pyro
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO

from ci.generated_code import isolated
from ci.scaffold_elbo import CASES, scaffolded
from pyroguard.project.project import Project
from pyroguard.rewrite.scaffold import scaffold
from tests.programs import notebook
from tests.support import PRELUDE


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


SEEN = torch.tensor([True, False, True])
STEP = "\nsvi = SVI({}, pyro.optim.Adam({{}}), pyro.infer.{}_ELBO())\nfor _ in range(3):\n    svi.step({})\n"
ROWS = 'def model(x, seen):\n    with pyro.plate("rows", len(x)):\n        {}\n'
REPARAM = 'from pyro.infer.reparam import LocScaleReparam\n@poutine.reparam(config={"z": LocScaleReparam(0.0)})\n'
VECTOR = "dist.Normal(torch.zeros(3, 3), 1.0)"


@pytest.mark.parametrize(
    "source",
    [
        ROWS.format('pyro.sample("x", dist.Normal(0.0, 1.0), obs=x, obs_mask=seen)'),
        ROWS.format('pyro.sample("x", dist.Normal(0.0, 1.0), obs=None, obs_mask=seen)'),
        ROWS.format(
            f'x = pyro.sample("x", {VECTOR}.to_event(1), obs=x.expand(3, 3), obs_mask=~seen)\n'
            '        pyro.sample("z", dist.Normal(0.0, 1.0).mask(x[:, 0] != 0))'
        ),
        ROWS.format('pyro.sample("z", dist.Gamma(1.0, 1.0).mask(seen))'),
        ROWS.format('prior = dist.Gamma(1.0, 1.0).mask(seen)\n        pyro.sample("z", prior)'),
        ROWS.format(f'pyro.sample("z", {VECTOR}.mask(seen[:, None]).to_event(1))'),
        ROWS.format('with poutine.mask(mask=seen):\n            pyro.sample("z", dist.Normal(0.0, 1.0))'),
        REPARAM + ROWS.format('with poutine.mask(mask=seen):\n            pyro.sample("z", dist.Normal(1.0, 2.0))'),
    ],
)
def test_the_guide_is_masked_as_the_model_is(guided, source):
    done, names = guided(source + STEP.format("model, guide", "Trace", "torch.zeros(3), torch.arange(3) != 1"))
    assert not any("could not be copied" in note for note in done.notes)
    ours, theirs = (sites(names[side], torch.zeros(3), SEEN) for side in ("guide", "model"))
    counted = {name: (site["log_prob"] != 0).tolist() for name, site in ours.items()}
    assert counted == {name: (theirs[name]["log_prob"] != 0).tolist() for name in ours}
    assert not all(map(all, counted.values()))


def test_a_flat_prior_leaves_the_guide_unmasked(guided):
    done, names = guided('def model():\n    pyro.sample("z", dist.Normal(0.0, 1.0).mask(False))')
    assert sites(names["guide"])["z"]["log_prob"] != 0 and not done.notes


@pytest.mark.parametrize("above", ["", REPARAM])
@pytest.mark.parametrize(
    ("decorator", "sides"),
    [
        ("@poutine.scale(scale=0.25)\n", "model, guide"),
        ("", "poutine.scale(model, scale=1 / N), guide"),
        ("", "poutine.scale(model, scale=1 / N), poutine.scale(guide, scale=1 / N)"),
    ],
)
def test_the_guide_is_scaled_once(guided, above, decorator, sides):
    model = 'def model():\n    pyro.sample("z", dist.Normal(1.0, 2.0))\nN = 4'
    _, names = guided(
        above.replace("@", decorator + "@") + decorator * (not above) + model + STEP.format(sides, "Trace", "")
    )
    assert [site["scale"] for site in sites(names["svi"].guide).values()] == [0.25]


def test_a_weight_that_cannot_be_copied_is_named(guided):
    done, _ = guided("""
        def model():
            pyro.sample("z", dist.Normal(0.0, 1.0))

        def fit(data):
            SVI(poutine.scale(model, scale=1 / len(data)), guide, None, Trace_ELBO()).step()
    """)
    assert "the model's scale on `z` could not be copied" in done.notes[0]


MIXTURE = """
def model(data):
    with pyro.plate("k", 2):
        locs = pyro.sample("locs", dist.Normal(0.0, 10.0))
    with pyro.plate("n", len(data)):
        z = pyro.sample("z", dist.Categorical(torch.ones(2)){})
        pyro.sample("x", dist.Normal(locs[z], 1.0), obs=data)
"""
MARK = ', infer={"enumerate": "parallel"}'


@pytest.mark.parametrize(
    ("mark", "model", "loss", "drawn"),
    [
        (MARK, "model", "TraceEnum", {"locs"}),
        ("", "pyro.infer.config_enumerate(model)", "TraceEnum", {"locs"}),
        ("", "model", "TraceEnum", {"locs", "z"}),
        (MARK, "model", "Trace", {"locs", "z"}),
    ],
)
def test_only_what_the_loss_enumerates_is_left_out(guided, mark, model, loss, drawn):
    _, names = guided(MIXTURE.format(mark) + STEP.format(f"{model}, guide", loss, "torch.zeros(4)"))
    assert set(sites(names["guide"], torch.zeros(4))) == drawn


PLAIN = 'def model():\n    pyro.sample("z", dist.Normal(0.0, 1.0))\n'
METHOD = "class Net:\n" + textwrap.indent(PLAIN.replace("()", "(self)", 1), "    ") + "net = Net()"


@pytest.mark.parametrize(
    ("source", "sides", "model", "name"),
    [
        (PLAIN, "model, guide", "model", "guide"),
        (PLAIN, "model, posterior", "model", "posterior"),
        (PLAIN, 'model, globals()["guide"]', "model", "guide"),
        (PLAIN + "guide = pyro.infer.autoguide.AutoNormal(model)", "model, guide", "model", "guide_2"),
        (METHOD, "net.model, net.posterior", "Net.model", "posterior"),
    ],
)
def test_the_guide_takes_the_name_that_the_script_waits_for(guided, source, sides, model, name):
    assert guided(source + STEP.format(sides, "Trace", ""), model)[0].name == name


SEMI = """
def model(x, y=None):
    with pyro.plate("data", len(x)):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        y = pyro.sample("y", dist.Bernoulli(0.5), obs=y)
        pyro.sample("x", dist.Normal(z + 3 * y, 1.0), obs=x)
"""
TRAINER = """
import pyro, torch
{}
svi = pyro.infer.SVI({}, pyro.optim.Adam({{}}), pyro.infer.Trace_ELBO())
for x in torch.utils.data.DataLoader(torch.randn(10), batch_size=4, shuffle=True):
    svi.step({})
"""


@pytest.mark.parametrize(
    ("imports", "sides", "name"),
    [
        ("from main import guide, model", "model, guide", "guide"),
        ("from main import model, proposal as q", "model, q", "proposal"),
        ("import main", "main.model, main.posterior", "posterior"),
    ],
)
def test_trainers_in_other_files(guided, command, imports, sides, name):
    Path("labelled.py").write_text(TRAINER.format(imports, sides, "x, torch.ones(len(x))"))
    Path("unlabelled.py").write_text(TRAINER.format(imports, sides, "x"))
    done, names = guided(SEMI)
    assert set(sites(names[name], torch.zeros(3))) == {"y", "z"}
    assert pyro.param("z.loc").shape == ()
    assert sum("verified for the inputs" in note for note in done.notes) == 2
    assert "1 verified" in command("check", ".").out
    for script in (Path("labelled.py").resolve(), Path("unlabelled.py").resolve()):
        with isolated(script):
            runpy.run_path(str(script))


def test_only_the_rows_of_a_minibatch_share_parameters(guided):
    guided("""
        def model(x):
            features = pyro.plate("features", x.shape[1], dim=-1)
            with features:
                w = pyro.sample("w", dist.Normal(0.0, 1.0))
            with pyro.plate("rows", 4, dim=-2):
                z = pyro.sample("z", dist.Normal(0.0, 1.0))
                with features:
                    pyro.sample("x", dist.Normal(z * w, 1.0), obs=x)

        svi = SVI(model, guide, pyro.optim.Adam({}), Trace_ELBO())
        for x in torch.randn(8, 3).split(4):
            svi.step(x)
    """)
    assert (pyro.param("w.loc").shape, pyro.param("z.loc").shape) == ((3,), ())


@pytest.mark.parametrize(
    "source",
    [
        """
        def model(x):
            with pyro.plate("rows", len(x)):
                pyro.sample("x", dist.Normal(pyro.sample("z_0", dist.Normal(0.0, 1.0)), 1.0), obs=x)
        """,
        """
        def model(x):
            with pyro.plate("rows", len(x), subsample_size=min(len(x), 30)) as rows:
                z = pyro.sample("z_0", dist.Normal(0.0, 1.0))
                x = x[rows]
                pyro.sample("x", dist.Normal(z, 1.0), obs=x)
        """,
        """
        def model(x):
            for t in range(x.dim()):
                with pyro.plate(f"rows_{t}", len(x)):
                    z = pyro.sample(f"z_{t}", dist.Normal(0.0, 1.0))
                    pyro.sample(f"x_{t}", dist.Normal(z, 1.0), obs=x)
        """,
    ],
)
def test_an_encoder_learns_the_posterior_of_unseen_rows(guided, source):
    _, names = guided(source, amortize=True)
    train(names["model"], names["guide"], 2 * torch.randn(200), steps=100, rate=0.005)
    assert isinstance(names["guide_encoder"], pyro.nn.PyroModule)
    for x in (-2.0, 2.0):
        posterior = sites(names["guide"], torch.tensor([x]))["z_0"]["fn"]
        assert (posterior.loc.item(), posterior.scale.item()) == pytest.approx((x / 2, 0.5**0.5), abs=0.3)


@pytest.mark.parametrize(
    "prior",
    [
        "Beta(2.0, 2.0)",
        "Categorical(torch.ones(3))",
        "Dirichlet(torch.ones(3))",
        "LKJCholesky(3, 1.0)",
        "Wishart(torch.tensor(4.0), torch.eye(2))",
    ],
)
def test_a_method_is_amortized_on_any_support(guided, prior):
    _, names = guided(
        f"""
        class Net(torch.nn.Module):
            def model(self, x):
                with pyro.plate("rows", x.shape[0]):
                    pyro.sample("z", dist.{prior})
                    pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1), obs=x)
        """,
        "Net.model",
        amortize=True,
    )
    net = names["Net"]()
    for rows in (4, 3):
        train(net.model, net.guide, torch.randn(rows, 2), steps=1, rate=0.01)
    assert all(name.startswith("guide_encoder.") for name in pyro.get_param_store()) and pyro.get_param_store().keys()


def test_amortizing_needs_rows(program, command):
    program(PLAIN)
    done = command("scaffold", "main.py:model", "--amortize")
    assert done.status == 1 and "nothing to amortize" in done.err


@pytest.mark.parametrize("cell", [PLAIN, PLAIN.rstrip() + "  # the prior", PLAIN + "\nN = 3"])
def test_a_notebook_gets_its_guide_in_the_models_cell(command, cell):
    before = json.loads(
        notebook("%matplotlib inline\n" + PRELUDE, "# Model", cell, STEP.format("model, q", "Trace", ""))
    )
    before["cells"][2]["outputs"] = [{"output_type": "stream", "name": "stdout", "text": ["kept\n"]}]
    Path("in.ipynb").write_text(json.dumps(before, indent=1))
    printed = command("scaffold", "in.ipynb:model")
    assert "after line 2 of cell 3 of in.ipynb" in printed.err
    assert command("scaffold", "in.ipynb:model", "-o", "out.py").status == 2
    assert command("scaffold", "in.ipynb:model", "-o", "out.ipynb").status == 0
    after = json.loads(Path("out.ipynb").read_text())
    written = "".join(after["cells"][2].pop("source"))
    assert written.replace("\n\n" + printed.out, "").strip() == "".join(before["cells"][2].pop("source")).strip()
    assert after == before
    assert "1 pair: 1 verified" in command("check", "out.ipynb").out
