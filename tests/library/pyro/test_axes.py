"""Particles, enumeration, short batches and changes in place. Each script is checked, and then run in real Pyro."""

import inspect
import textwrap
import warnings

import pyro
import pyro.infer
import pytest
from pyro.poutine import runtime

from pyroguard.library.pyro.infer.losses import LOSSES
from tests.support import PRELUDE, check

IMPORTS = """
from pyro.infer import *
from pyro.infer.autoguide import AutoNormal
from torch.utils.data import DataLoader, Dataset, Subset, TensorDataset, random_split
PARALLEL, SEQUENTIAL = {"enumerate": "parallel"}, {"enumerate": "sequential"}
def fit(loss, *args):
    svi = SVI(model, guide, Adam({}), loss)
    for _ in range(3):
        svi.step(*args)
"""


def fails_in_pyro(source):
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", "Found (vars|non-auxiliary)|Site k is multiply sampled")
            exec(PRELUDE + source, {})
    except (ValueError, NotImplementedError, Warning):
        return True
    finally:
        runtime._PYRO_STACK.clear()
        runtime._DIM_ALLOCATOR._stack.clear()
        pyro.clear_param_store()
    return False


def holds(source, expected):
    source = IMPORTS + textwrap.dedent(source)
    (pair,) = (pair for pair in check(source).pairs if pair.origin == "engine")
    assert (pair.verdict, fails_in_pyro(source)) == (expected, expected != "verified")
    return pair


def regression(prior, run):
    return f"""
        def model():
            tau = pyro.sample("tau", dist.LogNormal(0.0, 1.0))
            pyro.sample("w", {prior})
            with pyro.plate("data", 10):
                pyro.sample("u", dist.Normal(0.0, tau))
        def guide():
            pyro.sample("tau", dist.LogNormal(pyro.param("loc", torch.tensor(0.0)), 1.0))
            pyro.sample("w", dist.Normal(torch.zeros(3), 1.0).to_event(1))
            with pyro.plate("data", 10):
                pyro.sample("u", dist.Normal(0.0, 1.0))
        {run}
    """


CARELESS = "dist.Normal(torch.zeros(3), tau).to_event(1)"
CAREFUL = "dist.Normal(torch.zeros(3), tau.unsqueeze(-1)).to_event(1)"
VECTORISED = "Trace_ELBO(4, vectorize_particles=True)"


@pytest.mark.parametrize(
    "run",
    [
        f"fit({VECTORISED})",
        f"guide = AutoNormal(model); fit({VECTORISED})",
        "fit(Trace_ELBO(4, 1, None, True))",
        "fit(RenyiELBO(vectorize_particles=True))",
        "fit(ReweightedWakeSleep())",
        "elbo = Trace_ELBO(4); elbo.vectorize_particles = True; fit(elbo)",
        f"{VECTORISED}(model, guide)()",
    ],
)
def test_a_latent_has_an_axis_of_particles(run):
    assert not holds(regression(CAREFUL, run), "verified").assumes
    assert "particles" in holds(regression(CARELESS, run), "mismatch").findings[0].notes[0]


@pytest.mark.parametrize("loss", ["Trace_ELBO(4)", "Trace_ELBO(vectorize_particles=True)"])
def test_particles_that_run_one_by_one_have_no_axis(loss):
    holds(regression(CARELESS, f"fit({loss})"), "verified")


def test_a_nesting_that_is_not_shown_proves_but_does_not_refute():
    run = "import os; fit(Trace_ELBO(4, int(os.environ.get('NO_SUCH_NESTING', '1')), vectorize_particles=True))"
    holds(regression(CAREFUL, run), "verified")
    holds(regression(CARELESS, run), "unknown")


def test_a_chain_under_particles_needs_no_assumption():
    source = f"""
        def model():
            z = 0.0
            for t in range(80):
                z = pyro.sample(f"z_{{t}}", dist.Normal(z, 1.0))
        def guide():
            for t in range(80):
                pyro.sample(f"z_{{t}}", dist.Normal(0.0, 1.0))
        fit({VECTORISED})
    """
    assert not holds(source, "verified").assumes


def test_a_loss_with_a_replaced_method_is_unknown():
    run = "elbo = Trace_ELBO(); elbo._get_trace = torch.load('loss'); fit(elbo)"
    (pair,) = check(IMPORTS + textwrap.dedent(regression(CAREFUL, run))).pairs
    assert pair.verdict == "unknown"


@pytest.mark.parametrize("name", [name for name in LOSSES if hasattr(pyro.infer, name)])
def test_each_loss_has_the_parameters_and_defaults_of_the_real_one(name):
    row, real = LOSSES[name], inspect.signature(getattr(pyro.infer, name).__init__).parameters
    assert row.parameters == tuple(real)[1:]
    assert row.particles == real["num_particles"].default
    assert row.vectorises == (real["vectorize_particles"].default if "vectorize_particles" in real else True)


THREE = "dist.Categorical(torch.ones(3))"
NEVER_LAST = "dist.Categorical(torch.tensor([0.5, 0.5, 0.0]))"
PLAIN = "dist.Normal(locs[k.long()], 1.0)", "dist.Normal(0.0, 1.0)"
IN_EVENT = "dist.Normal(torch.zeros(1), 1.0).to_event(1)"
MANY = "infer={**PARALLEL, 'num_samples': 5}"


@pytest.mark.parametrize(
    ("in_model", "in_guide", "laws", "loss", "expected"),
    [
        (f"{THREE}, infer=PARALLEL", "", PLAIN, "TraceEnum_ELBO", "verified"),
        (THREE, f"{THREE}, infer=PARALLEL", PLAIN, "TraceEnum_ELBO", "verified"),
        (THREE, f"{THREE}, infer=SEQUENTIAL", PLAIN, "TraceEnum_ELBO", "verified"),
        *(
            (f"{THREE}, infer=PARALLEL", "", (law, IN_EVENT), "TraceEnum_ELBO", expected)
            for law, expected in [
                ("dist.Normal(locs[k].unsqueeze(-1), 1.0).to_event(1)", "verified"),
                ("dist.Normal(locs[k] * torch.ones(1), 1.0).to_event(1)", "mismatch"),
            ]
        ),
        ("dist.Poisson(0.01), infer=PARALLEL", "", PLAIN, "TraceEnum_ELBO", "mismatch"),
        ("dist.Poisson(0.01)", "dist.Poisson(0.01), infer=PARALLEL", PLAIN, "TraceEnum_ELBO", "unknown"),
        ("dist.Poisson(0.01)", "dist.Poisson(0.01), infer=PARALLEL", PLAIN, "Trace_ELBO", "verified"),
        (f"{THREE}, {MANY}", "", PLAIN, "TraceEnum_ELBO", "mismatch"),
        (f"{THREE}, {MANY}", "", PLAIN, "TraceTMC_ELBO", "verified"),
        (NEVER_LAST, f"{NEVER_LAST}, infer=PARALLEL", PLAIN, "TraceEnum_ELBO", "verified"),
        ("dist.Categorical(torch.ones(2))", f"{NEVER_LAST}, infer=SEQUENTIAL", PLAIN, "TraceEnum_ELBO", "mismatch"),
        ("dist.Categorical(torch.ones(2))", f"{NEVER_LAST}, infer=SEQUENTIAL", PLAIN, "Trace_ELBO", "verified"),
    ],
)
def test_enumeration(in_model, in_guide, laws, loss, expected):
    source = f"""
        locs = torch.randn(3)
        def model():
            with pyro.plate("rows", 7):
                k = pyro.sample("k", {in_model})
                pyro.sample("w", {laws[0]})
        def guide():
            with pyro.plate("rows", 7):
                {in_guide and f'pyro.sample("k", {in_guide})'}
                pyro.sample("w", {laws[1]})
        fit({loss}(max_plate_nesting=1))
    """
    holds(source, expected)


def batched(rows, loop):
    return f"""
        def model(x):
            with pyro.plate("batch", len(x)):
                pyro.sample("x", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), obs=x)
        class Rows(Dataset):
            def __len__(self): return len(data)
            def __getitem__(self, i): return data[i], i
        data = torch.randn({rows})
        svi = SVI(model, AutoNormal(model), Adam({{}}), Trace_ELBO())
        for {loop}:
            svi.step(x)
    """


@pytest.mark.parametrize(
    "loop",
    [
        "(x,) in DataLoader(TensorDataset(data), 8, shuffle=True)",
        "x in DataLoader(data, batch_size=8)",
        "x, _ in DataLoader(Rows(), 8)",
        "x in DataLoader(Subset(data, range(8, len(data))), 8)",
        "x in DataLoader(random_split(data, [len(data) - 8, 8])[0], 8)",
        "x in data.split(8)",
        "x in data.chunk(3)",
        "x in (data[i : i + 8] for i in range(0, len(data), 8))",
    ],
)
def test_the_last_batch_may_be_short(loop):
    assert not holds(batched(24, loop), "verified").assumes
    holds(batched(20, loop), "mismatch")


def test_a_short_batch_can_be_dropped_but_not_assumed_away():
    holds(batched(20, "x in DataLoader(data, 8, drop_last=True)"), "verified")
    holds(batched(20, "x in DataLoader(data, 8, collate_fn=torch.stack)"), "unknown")


@pytest.mark.parametrize(
    ("in_item", "in_collate", "expected"),
    [
        ("state['seen'] += 1", "pass", "verified"),
        ("state['more'] = True", "pass", "unknown"),
        ("pass", "flags['more'] = True", "unknown"),
    ],
)
def test_a_loader_runs_the_users_code(in_item, in_collate, expected):
    source = f"""
        flags, counts = {{"more": False}}, {{"seen": 0}}
        state = {"counts" if "seen" in in_item else "flags"}
        def model():
            if flags["more"]:
                pyro.sample("w", dist.Normal(0.0, 1.0))
        def guide(): pass
        class Rows(Dataset):
            def __len__(self): return 4
            def __getitem__(self, i):
                {in_item}
                return i
        def collate(rows):
            {in_collate}
            return rows
        svi = SVI(model, guide, Adam({{}}), Trace_ELBO())
        for _ in DataLoader(Rows(), 2, collate_fn=collate):
            svi.step()
    """
    holds(source, expected)


BETA, NORMAL, POSITIVE = (f"x = pyro.sample('x', dist.{family}(2.0, 2.0))" for family in ("Beta", "Normal", "Gamma"))
ROWS = 'pyro.plate("rows", 60, subsample_size=9)'
EACH_ROW = f"[pyro.sample(f'z_{{i}}', dist.Normal(0.0, 1.0)) for i in {ROWS}]"


@pytest.mark.parametrize(
    ("in_model", "in_guide", "expected"),
    [
        (f"{BETA}; x *= 100", BETA, "mismatch"),
        (f"{BETA}; x = x * 100", BETA, "verified"),
        (BETA, f"{BETA}; x *= 100", "mismatch"),
        (f"{NORMAL}; x += 5", NORMAL, "verified"),
        (NORMAL, f"{POSITIVE}; x -= 50", "mismatch"),
        (f"{POSITIVE}; x *= 2", POSITIVE, "verified"),
        (EACH_ROW, EACH_ROW, "verified"),
        (
            f"pyro.sample(f'z_{{list({ROWS})[0]}}', dist.Normal(0.0, 1.0))",
            f"pyro.sample(f'z_{{min({ROWS})}}', dist.Normal(0.0, 1.0))",
            "unknown",
        ),
        (
            "with pyro.plate('p', 3): pyro.sample('z', dist.Normal(0.0, 1.0))",
            "with pyro.plate('p', 3): pyro.sample('z', dist.Normal(torch.zeros(2), 1.0))",
            "mismatch",
        ),
    ],
)
def test_what_the_model_replays(in_model, in_guide, expected):
    source = f"""
        def model():
            {in_model}
        def guide():
            {in_guide}
        fit(Trace_ELBO())
    """
    holds(source, expected)
