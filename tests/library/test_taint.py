"""Objects that are seldom changed once they are built. Each change here widens the guide's interval."""

import textwrap

import pytest

from tests.support import verdict

PROGRAM = """
import functools, sys, numpy as np
from unittest import mock
TOP = 1.0
class Settings: top = 1.0
def top(value=1.0): return value
def model(): pyro.sample("u", dist.Uniform(0.0, 1.0))
def guide():
    high, array, shift = torch.ones(()), np.ones(1), dist.transforms.AffineTransform(0.0, 1.0)
    plain = dist.Uniform(torch.zeros(()), high)
    moved = dist.TransformedDistribution(plain, [])
    bound = functools.partial(top, value=1.0)
{change}
    pyro.sample("u", {drawn})
SVI(model, guide, Adam({{}}), Trace_ELBO()).step()
"""


@pytest.mark.parametrize(
    ("drawn", "change"),
    [
        ("plain", "plain.high = torch.tensor(2.0)"),
        ("plain", "high.add_(1.0)"),
        ("plain", "plain.high += 1"),
        ("plain.mask(True)", "high.add_(1.0)"),
        ("moved", "high.add_(1.0)"),
        ("moved", "moved.base_dist = dist.Normal(0.0, 1.0)"),
        ("moved", "moved.transforms.append(dist.transforms.ExpTransform())"),
        ("dist.TransformedDistribution(plain, [shift])", "shift.loc = 1.0"),
        ("dist.Uniform(0.0, bound())", "bound.keywords['value'] = 2.0"),
        ("dist.Uniform(0.0, top())", "top.__defaults__ = (2.0,)"),
        ("dist.Uniform(0.0, TOP)", "setattr(sys.modules[__name__], 'TOP', 2.0)"),
        ("dist.Uniform(0.0, Settings.top)", "mock.patch.object(Settings, 'top', 2.0).start()"),
        ("dist.Uniform(0.0, float(array[0]))", "array.flat[0] = 2"),
        ("dist.Uniform(0.0, float(array[0]))", "np.add(array, 1, array)"),
        ("dist.Uniform(0.0, high)", "torch._foreach_add_([high], 1.0)"),
        ("dist.Uniform(0.0, high)", "torch.distributed.all_reduce(high)"),
    ],
)
def test_a_change_ends_the_proof(drawn, change):
    def verdict_with(statement):
        return verdict(PROGRAM.format(drawn=drawn, change=textwrap.indent(statement, "    ")))

    assert verdict_with("pass") == "verified"
    assert verdict_with(change) != "verified"


@pytest.mark.parametrize("change", ["plain.has_rsample = False", "plain.high = plain.high.to('cpu')"])
def test_a_harmless_change_does_not(change):
    assert verdict(PROGRAM.format(drawn="plain", change=f"    {change}")) == "verified"
