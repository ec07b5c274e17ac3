"""What `rewrite` changes, what it leaves alone, and that its output computes the same."""

import textwrap

import pytest

from ci.generated_code import copied, try_rewrite
from pyroguard.analysis import check_file
from pyroguard.project.project import Project
from pyroguard.rewrite.coupled import rewrite
from pyroguard.rewrite.draft import Refusal
from tests.programs import ROOT

PAPER = sorted((ROOT / "fixtures" / "paper").glob("*.py"))
RECEIVING = {"branching", "ex_1", "ex_2", "gp_dsl", "marsaglia", "ptrace"}


def rewritten(path):
    return rewrite(Project(path.parent), path)


@pytest.mark.parametrize("path", PAPER, ids=lambda path: path.stem)
def test_paper_programs(path):
    with copied(path) as script:
        (pair,) = check_file(Project(script.parent), script)
        if pair.report.verdict == "verified":
            outcome = try_rewrite(script, steps=2, samples=5)
            assert outcome == "equivalent, and receives" if path.stem in RECEIVING else outcome.startswith("equivalent")
        else:
            assert path.stem == "dp"
            with pytest.raises(Refusal, match="is not proved to agree"):
                rewritten(script)


PAIR = """
{top}

def model(y):
{before}
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    mean = x + 0
{between}
    if {sent}:
        mean = mean + pyro.sample("w", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

def guide(y):
    x = pyro.sample("x", dist.Normal(pyro.param("loc", torch.tensor(0.0)), 1.0))
    if {computed}:
        pyro.sample("w", dist.Normal(pyro.param("w_loc", torch.tensor(0.0)), 1.0))

svi = SVI({model}, guide, Adam({{"lr": 0.1}}), Trace_ELBO())
for _ in range(6):
    svi.step(torch.tensor(1.0))
{after}
"""


def pair(top="", before="", between="", sent="x > 0", computed="x > 0", model="model", after=""):
    before, between = (textwrap.indent(code, "    ") for code in (before, between))
    return PAIR.format(**locals())


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        (
            {},
            ['if pyroguard.send("x > 0", x > 0):', 'if pyroguard.receive("x > 0"):', "pyroguard.couple(model, guide)"],
        ),
        ({"computed": "not x <= 0"}, ['if pyroguard.receive("x > 0"):']),
        ({"sent": "not x < 0", "computed": "(2 * x).exp() >= 1"}, ['if pyroguard.receive("not x < 0"):']),
        ({"top": "import pyroguard", "sent": 'pyroguard.send("up", x > 0)'}, ['if pyroguard.receive("up"):']),
        (
            {
                "top": "def edge():\n    return pyro.param('edge', torch.tensor(0.1))",
                "sent": "x > edge()",
                "computed": "x > edge()",
            },
            ['    edge()\n    if pyroguard.receive("x > edge()"):'],
        ),
        (
            {"model": "poutine.scale(model, scale=0.5)"},
            [
                "coupled_model = poutine.scale(model, scale=0.5)\nsvi = ",
                "SVI(coupled_model, pyroguard.couple(coupled_model, guide)",
            ],
        ),
        (
            {"after": "pyro.infer.Predictive(model, guide=guide, num_samples=3, return_sites=['x'])(None)"},
            ["guide=pyroguard.couple(model, guide)"],
        ),
        ({"before": "noise = torch.rand(3)\nseen = []\nseen.append(noise)"}, []),
    ],
)
def test_a_branch_is_received(program, changes, expected):
    script = program(pair(**changes))
    assert try_rewrite(script) == "equivalent, and receives"
    assert [text for text in expected if text not in script.read_text()] == []


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"before": "print('step')"}, "the model prints (line 10)"),
        ({"top": "calls = []", "before": "calls.append(1)"}, "changes a collection that outlives the call"),
        ({"top": "calls = 0", "before": "global calls\ncalls += 1"}, "assigns `calls`"),
        ({"top": "total = torch.zeros(1)", "before": "total.add_(1)"}, "changes a tensor that outlives the call"),
        ({"top": "import random", "before": "random.random()"}, "a random stream that isn't torch's"),
        ({"top": "import numpy as np", "before": "np.random.rand()"}, "a random stream that isn't torch's"),
        ({"top": "import numpy as np\nrng = np.random.default_rng(0)", "before": "rng.normal()"}, "would run twice"),
        ({"top": "import random\nrng = random.Random(0)", "before": "rng.random()"}, "would run twice"),
        ({"top": "own = torch.Generator()", "before": "torch.rand((), generator=own)"}, "a random stream"),
        ({"top": "norm = torch.nn.BatchNorm1d(1)", "before": "norm(torch.randn(3, 1))"}, "running statistics"),
        (
            {"top": "net = torch.nn.Sequential(torch.nn.BatchNorm1d(1))", "before": "net(torch.ones(3, 1))"},
            "statistics",
        ),
        ({"top": "import logging\nlog = logging.getLogger()", "before": "log.info('step')"}, "the model prints"),
        ({"top": "log = open('log.txt', 'w')", "before": "log.write('step')"}, "effects aren't known"),
        ({"before": "with torch.inference_mode():\n    pass"}, "switches a mode"),
        ({"before": "pyro.param('shift', torch.randn(()))"}, "initial value may be random"),
        ({"between": "x.detach().add_(0.0)"}, "changes a latent in place"),
        ({"after": "guide(torch.tensor(1.0))"}, "with no model to answer"),
        ({"after": "def look():\n    return poutine.trace(guide).get_trace(None)"}, "with no model to answer"),
        ({"computed": "(up := x > 0)"}, "it binds a name"),
        ({"computed": "(x  # the level\n        > 0)"}, "a comment inside it"),
    ],
)
def test_a_test_is_left_alone(program, changes, reason):
    done = rewritten(program(pair(**changes)))
    assert done.branches == 0 and b"receive" not in done.data
    assert [reason in one.reason for one in done.left_alone] == [True], done.left_alone


def test_an_effect_after_the_last_send_is_harmless(program):
    script = program(pair().replace('    pyro.sample("y"', '    print("step")\n    pyro.sample("y"'))
    assert try_rewrite(script) == "equivalent, and receives"


LOOP = """
def model(ys):
    for i in range(len(ys)):
        x = pyro.sample(f"x_{{i}}", dist.Normal(0.0, 1.0))
        if x > 0:
            pyro.sample(f"w_{{i}}", dist.Normal(0.0, 1.0))
        {after}

def guide(ys):
    for i in {order}:
        if pyro.sample(f"x_{{i}}", dist.Normal(ys[i], 1.0)) > 0:
            pyro.sample(f"w_{{i}}", dist.Normal(0.0, 2.0))

Importance(model, guide, 3).run(torch.zeros({size}))
"""


@pytest.mark.parametrize("size", [3, 60])
def test_loops(program, size):
    def received(order="range(len(ys))", after=""):
        return rewritten(program(LOOP.format(order=order, after=after, size=size))).branches

    assert received(order="reversed(range(len(ys)))") == 0
    assert received(after="print(i)") == 0
    assert received() == 1
    assert try_rewrite(program(LOOP.format(order="range(len(ys))", after="", size=size))) == "equivalent, and receives"


def test_a_while_loop(program):
    script = program("""
        def model():
            n = 0
            go = pyro.sample("go_0", dist.Bernoulli(0.5))
            while go:
                n += 1
                go = pyro.sample(f"go_{n}", dist.Bernoulli(0.5))

        def guide():
            n = 0
            go = pyro.sample("go_0", dist.Bernoulli(0.4))
            while go:
                n += 1
                go = pyro.sample(f"go_{n}", dist.Bernoulli(0.6))

        Importance(model, guide, 20).run()
    """)
    done = rewritten(script)
    assert done.branches + len(done.left_alone) == 1
    assert try_rewrite(script).startswith("equivalent")


def test_the_arms_of_a_branch_that_only_picks_a_proposal_are_not_swapped(program):
    script = program("""
        def model():
            if pyro.sample("x", dist.Normal(0.0, 1.0)) > 0:
                pyro.sample("w", dist.Normal(1.0, 1.0))
            else:
                pyro.sample("w", dist.Normal(-1.0, 1.0))

        def guide():
            x = pyro.sample("x", dist.Normal(0.0, 2.0))
            if x <= 0:
                pyro.sample("w", dist.Normal(-2.0, 1.0))
            else:
                pyro.sample("w", dist.Normal(2.0, 1.0))

        Importance(model, guide, 20).run()
    """)
    assert try_rewrite(script) == "equivalent, and receives"
    assert "if not pyroguard.receive(" in script.read_text()


def test_methods_handed_through_a_function(program):
    script = program("""
        class Pair:
            def model(self, y):
                if pyro.sample("on", dist.Bernoulli(0.5)):
                    pyro.sample("w", dist.Normal(0.0, 1.0))

            def follow(self, on):
                if on == 1:
                    pyro.sample("w", dist.Normal(pyro.param("loc", torch.tensor(1.0)), 1.0))

            def guide(self, y):
                self.follow(pyro.sample("on", dist.Bernoulli(0.6)))

        def train(target, proposal):
            svi = SVI(target, proposal, Adam({"lr": 0.1}), Trace_ELBO())
            for _ in range(10):
                svi.step(1.0)

        both = Pair()
        train(both.model, both.guide)
    """)
    assert try_rewrite(script) == "equivalent, and receives"
    assert "pyroguard.couple(target, proposal)" in script.read_text()


def test_without_an_engine_the_guide_is_rebound(program):
    script = program(pair().partition("svi =")[0])
    script.write_bytes(rewritten(script).data)
    assert "\nguide = pyroguard.couple(model, guide)\n" in script.read_text()
    assert rewritten(script).data == script.read_bytes()
    names = {}
    exec(script.read_text() + "ess = Importance(model, guide, 10).run(torch.tensor(1.0)).get_ESS()", names)
    assert names["ess"] >= 1


def test_an_autoguide_is_left_as_it_is(program):
    script = program("""
        def model():
            pyro.sample("x", dist.Normal(0.0, 1.0))

        SVI(model, pyro.infer.autoguide.AutoNormal(model), Adam({}), Trace_ELBO()).step()
    """)
    assert rewritten(script).data == script.read_bytes()


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        (pair(computed="x > 1"), "`guide` doesn't agree with `model` .main.py:"),
        (pair(top="import elsewhere", before="elsewhere.mystery()"), "is not proved to agree"),
        ("x = 1", "no model/guide pair"),
        (pair().replace("SVI(model, guide,", "SVI(*(model, guide),"), "doesn't show which arguments"),
    ],
)
def test_refusals(program, source, reason):
    with pytest.raises(Refusal, match=reason):
        rewritten(program(source))
