"""Random initial values are stuck only if they often fall outside the constraint."""

import pytest

from tests.support import rules

PAIR = """
def model(y):
    pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), obs=y)
def guide(y):
    pyro.sample("z", dist.Normal(0.0, pyro.param("s", {}, constraint=constraints.greater_than({}))))
SVI(model, guide, Adam({{}}), Trace_ELBO()).step(torch.tensor(1.0))
"""


@pytest.mark.parametrize(
    ("initial", "bound", "is_stuck"),
    [
        ("torch.rand(())", "1e-6", False),
        ("dist.HalfNormal(1.0).sample()", "torch.finfo(torch.float32).tiny", False),
        ("torch.rand(())", "0.5", True),
        ("torch.randn(())", "1e-6", True),
    ],
)
def test_noise_above_a_bound(initial, bound, is_stuck):
    assert ("stuck-parameter" in rules(PAIR.format(initial, bound))) == is_stuck
