"""Ways in which the code around a pair breaks it. Each fault has a correct twin, which must stay proved."""

import textwrap

import pytest

from tests.support import check

FLAGGED = """
from pyro.infer import WeighedPredictive
def model(flag=False): pyro.sample("a", dist.Normal(0.0, 1.0))
def guide(flag=False):
    if not flag: pyro.sample("a", dist.Normal(pyro.param("m", torch.tensor(0.0)), 1.0))
"""
AUTO = """
from pyro.infer.autoguide import AutoNormal
def fit(model, guide, *args): SVI(model, guide, Adam({}), Trace_ELBO()).step(*args)
"""


def verdicts(source):
    return {pair.verdict for pair in check(source).pairs}


def assert_twins(program, right, wrong):
    assert verdicts(program.replace("HOLE", right)) == {"verified"}
    assert verdicts(program.replace("HOLE", wrong)) & {"mismatch", "unknown"}


@pytest.mark.parametrize(
    "entry",
    [
        "import fire\ndef main(): STEP\nfire.Fire(main)",
        "import fire\ndef main(): STEP\nfire.Fire({'other': lambda: 0, 'train': main})",
        "import typer\ndef main(): STEP\ntyper.run(main)",
        "import typer\napp = typer.Typer()\n@app.command()\ndef main(): STEP\napp()",
        "import typer\napp = typer.Typer()\n@app.command()\ndef main(): STEP\nmain()",
        "import click\n@click.command()\n@click.option('--n')\ndef main(n): STEP\nmain()",
        "import click\n@click.group()\ndef cli(): pass\n@cli.command()\ndef main(): STEP\ncli()",
        "import hydra\n@hydra.main(config_path='.')\ndef main(cfg): STEP\nmain()",
        "from absl import app\ndef main(argv): STEP\napp.run(main)",
        "import atexit\ndef main(): STEP\natexit.register(main)",
    ],
)
def test_a_step_that_a_framework_calls(entry):
    program = FLAGGED + "fit = SVI(model, guide, Adam({}), Trace_ELBO())\nfit.step()\n"
    assert_twins(program + entry.replace("STEP", "fit.step(HOLE)"), "False", "True")


@pytest.mark.parametrize(
    "entry",
    [
        "import fire\nclass Tasks:\n    def train(self): HOLE\nfire.Fire(Tasks)",
        "import fire\nclass Tasks:\n    def train(self): HOLE\nfire.Fire(Tasks())",
        "import fire\ndef main(): HOLE\nfire.Fire()",
        "import unittest\nclass Test(unittest.TestCase):\n    def test(self): HOLE\nunittest.main()",
        "import cProfile\ndef main(): HOLE\ncProfile.run('main()')",
        "import timeit\ndef main(): HOLE\ntimeit.timeit('main()', globals={})",
        "def main(): HOLE\neval('main()')",
        "class Stream:\n    def write(self, text): HOLE\nprint('done', file=Stream())",
        "import json, sys\ndef encode(value): HOLE\njson.dump(object(), sys.stdout, default=encode)",
    ],
)
def test_a_step_that_a_library_may_reach(entry):
    program = FLAGGED + "fit = SVI(model, guide, Adam({}), Trace_ELBO())\nfit.step()\n"
    assert_twins(program + entry, "pass", "fit.step(True)")


@pytest.mark.parametrize(
    ("run", "right", "wrong"),
    [
        ("SVI(model, guide, Adam({}), Trace_ELBO(HOLE=True)).step()", "retain_graph", "novel"),
        ("WeighedPredictive(model, guide=guide, num_samples=2, HOLE=False)()", "parallel", "novel"),
        (
            "elbo = Trace_ELBO()\nelbo.HOLE = lambda _, guide: guide(True)\nSVI(model, guide, Adam({}), elbo).step()",
            "label",
            "loss_and_grads",
        ),
    ],
)
def test_an_engine_that_is_used_in_an_unknown_way(run, right, wrong):
    assert_twins(FLAGGED + run, right, wrong)


@pytest.mark.parametrize(
    ("body", "right", "wrong"),
    [
        ("sample(dist.Uniform(0.0, 1.0), infer={'_do_not_trace': HOLE})", "False", "True"),
        ("pyro.param('p', torch.ones(()), HOLE=0)\nsample(dist.Uniform(0.0, 1.0))", "event_dim", "novel"),
        (
            "many = [dist.Uniform(0.0, 1 / (i + 1)) for i in range(100)]\nHOLE\nsample(many[0])",
            "pass",
            "many[0].high = torch.tensor(2.0)",
        ),
        (
            "t = torch.ones(())\nw = torch.nn.Parameter(t, requires_grad=False)\nHOLE\nsample(dist.Uniform(0.0, w))",
            "t.add(1.0)",
            "t.add_(1.0)",
        ),
        ("a = torch.ones(2)\nsample(dist.Uniform(0.0, 1.0 if a.dtype == HOLE.dtype else 2.0))", "a", "a.double()"),
        (
            "net = torch.compile(torch.nn.Linear(1, 1))\nnames = [name for name, _ in net.named_parameters()]\n"
            "sample(dist.Uniform(0.0, net.in_features if 'HOLE' in names else 2.0))",
            "_orig_mod.bias",
            "bias",
        ),
        (
            "net = torch.nn.Identity()\nfast = torch.compile(net)\nfast.top = HOLE\n"
            "sample(dist.Uniform(0.0, fast(net.top)))",
            "1.0",
            "2.0",
        ),
        (
            "net = torch.nn.Identity()\nnet.top = HOLE\nfast = torch.jit.script(net)\nnet.top = 1.0\n"
            "sample(dist.Uniform(0.0, fast.top))",
            "1.0",
            "2.0",
        ),
        (
            "z = torch.tensor(HOLE)\nsample(dist.Uniform(0.0, 1 - (z * z).real.clamp(max=0)))",
            "1.0",
            "1j",
        ),
        (
            "class Top:\n    def get(self, _): return HOLE\n    def swap(self): self.get = lambda _: 1.0\n"
            "top = Top()\nsample(dist.Uniform(0.0, top.get(top.swap())))",
            "1.0",
            "2.0",
        ),
    ],
)
def test_a_guide_that_hides_its_fault(body, right, wrong):
    program = "def sample(law, **options): pyro.sample('u', law, **options)\n"
    program += f"def model(): sample(dist.Uniform(0.0, 1.0))\ndef guide():\n{textwrap.indent(body, '    ')}\n"
    assert_twins(program + "SVI(model, guide, Adam({}), Trace_ELBO()).step()", right, wrong)


def test_a_scale_that_is_stuck_at_zero():
    program = """
def model(): pyro.sample("z", dist.Normal(0.0, 1.0))
def guide(): pyro.sample("z", dist.Normal(0.0, pyro.param("s", torch.HOLE(()), constraint=constraints.positive)))
fit(model, guide)
"""
    assert_twins(AUTO + program, "ones", "zeros")


def test_a_mixture_with_a_constant_mask():
    program = """
def model(): pyro.sample("z", dist.MaskedMixture(torch.tensor(False), dist.HalfNormal(1.0), dist.HOLE))
fit(model, AutoNormal(model))
"""
    assert_twins(AUTO + program, "HalfNormal(2.0)", "Normal(0.0, 1.0)")


def test_rows_that_the_store_lacks():
    program = """
def model(n):
    with pyro.plate("rows", n, subsample_size=2): pyro.sample("z", dist.Normal(0.0, 1.0))
def guide(n):
    loc = pyro.param("loc", torch.zeros(n))
    with pyro.plate("rows", n, subsample_size=2) as rows: pyro.sample("z", dist.Normal(loc[rows], 1.0))
fit(model, guide, 4)
HOLE
fit(model, guide, 40)
"""
    assert_twins(AUTO + program, "pyro.clear_param_store()", "pass")


@pytest.mark.parametrize(
    "wrong",
    [
        "super()._setup_prototype(False)",
        "super()._setup_prototype(flag); self.prototype_trace.remove_node('b')",
        "super()._setup_prototype(flag); del self.prototype_trace.nodes['b']",
        "super()._setup_prototype(flag); self.prototype_trace.nodes.pop('b')",
        "super()._setup_prototype(flag); self.prototype_trace.nodes['b']['is_observed'] = True",
        "super()._setup_prototype(flag); [s.update({'type': 'x'}) for _, s in self.prototype_trace.nodes.items()]",
        "self._model = (poutine.block(self.model, hide=['b']),); super()._setup_prototype(flag)",
    ],
)
def test_a_subclass_that_sets_itself_up(wrong):
    program = """
def model(flag):
    pyro.sample("a", dist.Normal(0.0, 1.0))
    if flag: pyro.sample("b", dist.Normal(0.0, 1.0))
class Guide(AutoNormal):
    def _setup_prototype(self, flag): HOLE
fit(model, Guide(model), True)
"""
    right = "super()._setup_prototype(flag); self.names = [n for n, _ in self.prototype_trace.iter_stochastic_nodes()]"
    assert_twins(AUTO + program, right, wrong)


def test_plates_that_are_hidden_among_keywords():
    program = """
import os
def model():
    with pyro.plate("rows", 4, dim=-1): pyro.sample("z", dist.Normal(0.0, 1.0))
options = {}
if os.path.exists("plates"): options["create_plates"] = lambda: pyro.plate("rows", 4, dim=HOLE)
fit(model, AutoNormal(model, **options))
"""
    assert_twins(AUTO + program, "-1", "-2")


def test_a_loss_that_has_counted_fewer_plates():
    program = """
def flat(): pyro.sample("a", dist.Normal(0.0, 1.0))
def nested():
    with pyro.plate("rows", 3): pyro.sample("b", dist.Normal(0.0, 1.0))
elbo = TraceEnum_ELBO()
for side in HOLE: SVI(side, side, Adam({}), elbo).step()
"""
    assert_twins(program, "(nested, flat)", "(flat, nested)")


def test_a_filters_particles_have_an_axis():
    program = """
from pyro.infer import SMCFilter
class Model:
    def init(self, state): pass
    def step(self, state):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("w", dist.Normal(HOLE, 1.0).to_event(1))
class Guide:
    def init(self, state): pass
    def step(self, state):
        pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("w", dist.Normal(torch.zeros(1), 1.0).to_event(1))
smc = SMCFilter(Model(), Guide(), num_particles=5, max_plate_nesting=0)
smc.init()
smc.step()
"""
    assert_twins(program, "z.unsqueeze(-1)", "z.reshape(-1)")


def test_only_a_function_under_no_grad_loses_its_scopes_prefix():
    program = """
from pyro.contrib.autoname import scope
def plot(): pass
def part(): pyro.sample("z", dist.Normal(0.0, 1.0))
HOLE = torch.no_grad()(HOLE)
def model(): scope(part)()
def guide(): pyro.sample("part/z", dist.Normal(0.0, 1.0))
SVI(model, guide, Adam({}), Trace_ELBO()).step()
"""
    assert_twins(program, "plot", "part")


def test_names_that_a_list_repeats():
    program = """
import json
names = json.load(open("names.json"))
def model():
    for name in HOLE: pyro.sample(name, dist.Normal(0.0, 1.0))
SVI(model, model, Adam({}), Trace_ELBO()).step()
"""
    assert_twins(program, "names", "names + names")
    assert_twins(program, "names", "names * 2")
