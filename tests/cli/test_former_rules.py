"""What hid a finding under its former rule hides it still."""

import json

from tests.programs import IMPORTS, rules

COLUMN = (
    IMPORTS
    + """import torch
def model(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 20):
        pyro.sample("y", dist.Normal(mu * torch.ones(20, 1), 1.0), obs=y)
def guide(y):
    pyro.sample("mu", dist.Normal(pyro.param("m", torch.tensor(0.0)), 1.0))
pyro.infer.SVI(model, guide, pyro.optim.Adam({}), pyro.infer.Trace_ELBO()).step(torch.randn(20))
"""
)


def test_a_comment_and_a_flag(folder):
    assert rules(folder.save({"m.py": COLUMN}).check()) == ["observation-broadcast"]
    assert rules(folder.check("--ignore", "undeclared-batch-dim")) == []
    commented = COLUMN.replace("obs=y)", "obs=y)  # pyroguard: ignore[undeclared-batch-dim]")
    assert rules(folder.save({"m.py": commented}).check()) == []


def test_a_baseline(folder):
    entry = {"path": "m.py", "rule": "undeclared-batch-dim", "model": "model", "guide": "guide", "inference": "svi"}
    baseline = {"version": 1, "baseline": [{**entry, "site": "y", "count": 1}]}
    folder.save({"m.py": COLUMN, "known.json": json.dumps(baseline)})
    assert rules(folder.check("--baseline", "known.json")) == []
