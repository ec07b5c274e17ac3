"""Models that are assembled from parts, which nested loops make or a table chooses."""

import pytest

from tests.support import check

PROGRAM = """
from torch import nn
from pyro.nn import PyroModule, PyroModuleList, PyroSample
class Part(PyroModule):
    def __init__(self, i, j, parent=None):
        super().__init__()
        self.name, self.is_on, self.parents = f"z{i}_{j}", True, [parent or self]
        self.weight = PyroSample(dist.Normal(0.0, 1.0))
    def forward(self):
        if self.is_on and self.training and self.parents[0].is_on:
            pyro.sample(self.name, dist.Normal(0.0, 1.0))
class Other(Part):
    pass
class Fixed(PyroModule):
    def forward(self):
        pass
class Block(PyroModule):
    def __init__(self, i, b):
        super().__init__()
        self.is_on, self.parts = True, PyroModuleList([Part(i, j, self) for j in range(b)])
    def forward(self):
        for part in self.parts:
            part()
    def switched_off(self):
        self.is_on = False
        self()
class Net(PyroModule):
    def forward(self):
        %s
def train(a, b, kinds):
    net = Net()
    %s
    def guide():
        for i in range(a):
            for j in range(b):
                pyro.sample(f"%s", dist.Normal(0.0, 1.0))
    SVI(net, guide, Adam({}), Trace_ELBO()).step()
"""
EACH, EACH_OF_EACH = "[part() for part in self.parts]", "[part() for row in self.parts for part in row]"
FLAT = "net.parts = PyroModuleList([%s for i in range(a) for j in range(b)])"
ROWS = "net.parts = PyroModuleList([PyroModuleList([Part(i, j) for j in range(b)]) for i in range(a)])"
BLOCKS = "net.parts = PyroModuleList([Block(i, b) for i in range(a)])"
ASSEMBLIES = {
    "one list": (EACH, FLAT % "Part(i, j)"),
    "a table of classes": (EACH, FLAT % "{'part': Part, 'other': Other}[kinds[j]](i, j)"),
    "a part without sites": (EACH, FLAT.replace("range(b)", "range(b + 1)") % "(Part(i, j) if j < b else Fixed())"),
    "rows": (EACH_OF_EACH, ROWS),
    "blocks": (EACH, BLOCKS),
    "a dict": (
        "[part() for part in self.parts.values()]",
        "net.parts = PyroModule[nn.ModuleDict]({f'k{i}_{j}': Part(i, j) for i in range(a) for j in range(b)})",
    ),
    "three loops": (
        "[part() for row in self.parts[0] for part in row]",
        "net.parts = [[[Part(i + k, j) for j in range(b)] for i in range(a)] for k in range(len(kinds))]",
    ),
}


def verdict(run, built, name="z{i}_{j}"):
    (pair,) = check(PROGRAM % (run, built, name)).pairs
    return pair.verdict


@pytest.mark.parametrize(("run", "built"), ASSEMBLIES.values(), ids=ASSEMBLIES)
def test_each_part_keeps_its_own_turns(run, built):
    assert verdict(run, built) == "verified"
    assert verdict(run, built, "y{i}_{j}") == "mismatch"


def test_a_prior_is_named_after_both_of_its_places():
    read = "[part.weight for row in self.parts for part in row]"
    assert verdict(read, ROWS, "parts.{i}.{j}.weight") == "verified"
    assert verdict(read, ROWS, "parts.{i}.weight.{j}") == "mismatch"


@pytest.mark.parametrize(
    ("run", "built", "expected"),
    [
        (EACH, BLOCKS + "; net.eval()", "mismatch"),
        (EACH, BLOCKS + "; net.eval(); net.train()", "verified"),
        ("[block.switched_off() for block in self.parts]", BLOCKS, "mismatch"),
        (EACH, BLOCKS + "; net.parts[0].eval()", "unknown"),
        (EACH, BLOCKS + "; net.parts[0].is_on = False", "unknown"),
        (EACH, BLOCKS + "; net.parts[0].parts[0].is_on = False", "unknown"),
        (EACH, FLAT % "(last := Part(i, j))" + "; last.is_on = False", "unknown"),
    ],
)
def test_a_change_to_nested_parts_is_not_missed(run, built, expected):
    assert verdict(run, built) == expected


BY_KEY = """
class Prior:
    def __init__(self, view):
        self.view = view
    def draw(self):
        pyro.sample(f"z_{self.view}", dist.Normal(0.0, 1.0))
def train(views):
    priors = {view: Prior(%s) for view in views}
    def model():
        for view in views:
            priors[view].draw()
    def guide():
        for view in views:
            pyro.sample(f"z_{view}", dist.Normal(0.0, 1.0))
    SVI(model, guide, Adam({}), Trace_ELBO()).step()
"""


def test_a_part_that_is_looked_up_holds_the_key_that_was_asked_for():
    assert [pair.verdict for pair in check(BY_KEY % "view").pairs] == ["verified"]
    assert [pair.verdict for pair in check(BY_KEY % "views[0]").pairs] != ["verified"]


REGISTRY = """
class Prior:
    known = {}
    def __init_subclass__(cls):
        __class__.known[cls.__name__] = cls
    def __new__(cls, kind, name):
        if cls is not __class__:
            return super().__new__(cls)
        chosen = cls.known[kind]
        return chosen.__new__(chosen, kind, name)
    def __init__(self, kind, name):
        self.name = name
    def guide(self):
        pyro.sample(self.name, dist.%s(0.0, 1.0))
class Wide(Prior):
    def model(self):
        pyro.sample(self.name, dist.Cauchy(0.0, 1.0))
class Positive(Prior):
    def model(self):
        pyro.sample(self.name, dist.Gamma(1.0, 1.0))
def train(kinds):
    priors = [Prior(kind, f"z{i}") for i, kind in enumerate(kinds)]
    SVI(lambda: [one.model() for one in priors], lambda: [one.guide() for one in priors], Adam({}), Trace_ELBO()).step()
"""


def test_a_base_class_may_make_one_of_its_registered_subclasses():
    assert [pair.verdict for pair in check(REGISTRY % "LogNormal").pairs] == ["verified"]
    assert [pair.verdict for pair in check(REGISTRY % "Normal").pairs] != ["verified"]
