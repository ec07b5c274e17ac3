"""A value that is kept from an earlier step is not this step's, though both come from the same site."""

import pytest

from tests.support import verdict

PROGRAM = """
import collections, functools
kept, box, net = None, [0.0], torch.nn.Linear(1, 1)
class Holder: pass
@functools.cache
def first(): return box[0]
@functools.cache
def double(x): return 2 * x
def f(v, seen=[]):
    global kept
    pyro.module("net", net)
    {body}
def model():
    v = pyro.sample("v", dist.Normal(0.0, 1.0))
    if v < 0: pyro.sample("w", dist.Normal(0.0, 1.0))
def guide():
    v = pyro.sample("v", dist.Normal(0.0, 1.0))
    if f(v) < 0: pyro.sample("w", dist.Normal(0.0, 1.0))
svi = SVI(model, guide, Adam({{}}), Trace_ELBO())
for step in range(100): svi.step()
"""


def verdict_of(body):
    return verdict(PROGRAM.format(body=body.replace("\n", "\n    ")))


@pytest.mark.parametrize(
    "body",
    [
        "seen.append(v)\nreturn seen[0]",
        "seen.append(v)\nreturn sum(seen) / len(seen)",
        "seen.append(v)\nreturn seen[-2] if len(seen) > 1 else v",
        "if kept is None: kept = v\nreturn kept",
        "old, kept = kept, v\nreturn v if old is None else old",
        "if kept is None: kept = bool(v < 0)\nreturn -1 if kept else 1",
        "if kept is None: kept = lambda: v\nreturn kept()",
        "if kept is None: kept = dist.Normal(v, 1.0)\nreturn kept.loc",
        "if kept is None: kept = torch.zeros(()); kept.add_(v)\nreturn kept",
        "if kept is None: kept = Holder(); kept.values = [v]\nreturn kept.values[0]",
        "p = pyro.param('p', torch.ones(()))\nif kept is None: kept = p.detach().clone()\nreturn v + p - kept",
        "if kept is None: kept = net.bias.detach().clone()\nreturn v + net.bias - kept",
        "out = net(torch.ones(1))\nif kept is None: kept = out.detach()\nreturn v + out - kept",
        "box[0] = v\nreturn first()",
        "first()\nbox[0] = 1.0\nreturn v + first() - 1.0",
    ],
)
def test_an_earlier_value_proves_nothing(body):
    assert verdict_of(body) != "verified"


@pytest.mark.parametrize(
    "body",
    [
        "seen.append(v)\nreturn seen[-1]",
        "kept = v\nreturn kept",
        "kept = v if kept is None else 0.9 * kept + 0.1 * v\nreturn v",
        "if kept is None: kept = net.bias\nreturn v + (net.bias - kept)",
        "return double(v)",
    ],
)
def test_keeping_a_value_does_no_harm(body):
    assert verdict_of(body) == "verified"
