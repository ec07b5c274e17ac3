"""A turn of a loop of unknown length may use, change or hold on to what earlier turns made."""

import pytest

from tests.support import verdict

PARTS = """
flags = {"on": False}
class Noise:
    def __init__(self, is_on=True):
        self.is_on = is_on
    def draw(self):
        if self.is_on: %s
class Part:
    def __init__(self, before=None, is_first=True):
        self.before, self.noise, self.quiet = before, Noise(is_first), Noise(False)
    def switch_on(self):
        self.quiet.is_on = flags["on"] = True
def train(n):
    def model():
        parts, last = [], None
        for i in range(n):
            %s
        %s
    SVI(model, lambda: None, Adam({}), Trace_ELBO()).step()
"""
EARLIER = "if i > 0: %s\n            parts.append(Part(is_first=i == 0))"
USES = {
    "a chain in a variable": ("last = Part(last)", "last.before.noise.draw()"),
    "a chain in a list": ("parts.append(Part(parts[-1] if parts else None))", "parts[-1].before.noise.draw()"),
    "a write through a chain": ("last = Part(last)", "last.before.quiet.is_on = True; last.before.quiet.draw()"),
    "two names": ("last = Part(last); parts.append(last)", "last.before.switch_on(); parts[-2].quiet.draw()"),
    "a call of the first": (EARLIER % "parts[-1].noise.draw()", ""),
    "a method that writes": (EARLIER % "parts[-1].switch_on()", "parts[0].quiet.draw()"),
    "a method that writes a global": (EARLIER % "parts[-1].switch_on()", "Noise(flags['on']).draw()"),
    "a use before the write": (EARLIER % "parts[0].quiet.draw(); parts[0].quiet.is_on = True", ""),
    "a stored object": (EARLIER % "parts[-1].after = Noise()", "parts[0].after.draw()"),
    "a write through a variable": (
        "if last: last.switch_on()\n            last = Part(); parts.append(last)",
        "parts[0].quiet.draw()",
    ),
}


@pytest.mark.parametrize(("inside", "after"), USES.values(), ids=USES)
def test_the_sites_of_an_earlier_object_are_not_missed(inside, after):
    assert verdict(PARTS % ("pass", inside, after)) == "verified"
    assert verdict(PARTS % ('pyro.sample("z", dist.Normal(0.0, 1.0))', inside, after)) != "verified"


BOUNDS = """
def train(n):
    kept, shared = [], %s
    for i in range(n):
        if kept: %s
        kept.append(%s)
    def model():
        pyro.sample("z", dist.Uniform(0.0, 1.0))
    def guide():
        pyro.sample("z", %s)
    SVI(model, guide, Adam({}), Trace_ELBO()).step()
"""
LAW, TENSOR = "dist.Uniform(0.0, 1.0)", "torch.ones(())"


@pytest.mark.parametrize(
    ("made", "write", "added", "law"),
    [
        (LAW, "kept[-1].high = torch.tensor(9.0)", LAW, "kept[0]"),
        (LAW, "kept[-1].high = torch.tensor(9.0)", "shared", "shared"),
        (TENSOR, "kept[-1].add_(9.0)", TENSOR, "dist.Uniform(0.0, kept[0])"),
        (TENSOR, "kept[-1].add_(9.0)", "shared", "dist.Uniform(0.0, shared)"),
    ],
)
def test_a_write_to_an_earlier_element_is_not_missed(made, write, added, law):
    assert verdict(BOUNDS % (made, "pass", added, law)) == "verified"
    assert verdict(BOUNDS % (made, write, added, law)) != "verified"


@pytest.mark.parametrize(
    "step",
    [
        "layers.append(torch.nn.Linear(layers[-1].out_features, 2))",
        "layers.append(torch.nn.Linear(len(layers[i](x)), 2))",
        "first = torch.nn.Sequential(first, torch.nn.Linear(2, 2))",
    ],
)
def test_layers_that_are_built_on_earlier_ones_keep_the_proof(step):
    source = f"""
def train(n, x):
    first = torch.nn.Linear(2, 2)
    layers = [first]
    for i in range(n):
        {step}
    def model():
        torch.nn.Sequential(first, *layers)(x)
    SVI(model, lambda: None, Adam({{}}), Trace_ELBO()).step()
"""
    assert verdict(source) == "verified"
