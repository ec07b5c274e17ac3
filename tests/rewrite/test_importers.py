"""`rewrite` names the other files that use a guide which now receives, and `check` reports an uncoupled use."""

import runpy
from pathlib import Path

import pytest

from ci.generated_code import isolated
from pyroguard.runtime import ProtocolError
from tests.support import PRELUDE

PAIR = """
def model(y):
    u = pyro.sample("u", dist.Beta(1.0, 1.0))
    m = pyro.sample("m", dist.Normal(0.0, 1.0)) if u > 0.5 else 0.0
    pyro.sample("y", dist.Normal(m, 1.0), obs=y)

def rest(u):
    if u > 0.5:
        pyro.sample("m", dist.Normal(pyro.param("loc", torch.tensor(0.0)), 0.7))

def guide(y):
    rest(pyro.sample("u", dist.Beta(30.0, 1.0).has_rsample_(False)))

def fit(y):
    SVI(model, guide, pyro.optim.Adam({}), Trace_ELBO()).step(y)
"""
USER = """\
import pair, pyro, pyroguard, torch
from pair import fit, guide as q, model
y = torch.tensor(1.0)
fit(y)
{}
"""


def rewritten(command, use):
    Path("pair.py").write_text(PRELUDE + PAIR)
    Path("user.py").write_text(USER.format(use))
    done = command("rewrite", "pair.py", "-o", "pair.py", "--force")
    assert "1 test now received" in done.err
    return done.err, command("check", ".", "--strict", "--output-format", "concise")


def run_user():
    with isolated(script := Path("user.py").resolve()):
        runpy.run_path(str(script))


@pytest.mark.parametrize(
    "use",
    [
        'pyro.infer.Predictive(model, guide=q, num_samples=2, return_sites=["u"])(y)',
        "pyro.poutine.trace(pair.guide).get_trace(y)",
        "draws = [q(y) for _ in range(100)]",
    ],
)
def test_an_uncoupled_use_is_named_and_reported(command, use):
    said, checked = rewritten(command, use)
    assert said.count("user.py:5:") == 1
    assert checked.status == 1
    assert any(
        line.startswith("user.py:5:") and "without `pyroguard.couple`" in line for line in checked.out.split("\n")
    )
    with pytest.raises(ProtocolError):
        run_user()


@pytest.mark.parametrize(
    "use",
    [
        'pyro.infer.Predictive(model, guide=pyroguard.couple(model, q), num_samples=2, return_sites=["u"])(y)',
        "pyroguard.couple(model, pair.guide)(y)",
        "model(y)",
    ],
)
def test_a_coupled_use_is_left_alone(command, use):
    said, checked = rewritten(command, use)
    assert "user.py" not in said and checked.status == 0
    run_user()
