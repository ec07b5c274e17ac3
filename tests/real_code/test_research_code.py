"""How research code keeps its data, its caches and its guides. Each program has a faulty twin."""

from functools import partial

import pytest

from pyroguard.frontend.budget import Limits
from pyroguard.pairs.discover import module_run
from tests.support import check, verdict

SEQUENTIAL = """
def model(count):
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
    for t in range(count):
        pyro.sample(f"y{t + 1}", dist.Normal(slope, 1.0))
def posterior(count):
    pyro.sample("slope", dist.Normal(0.0, 1.0))
def fit(outcomes):
    observed = {}
    for i, y in enumerate(outcomes):
        observed[f"y{i + %d}"] = y
    conditioned = pyro.condition(model, data=observed)
    SVI(conditioned, %s, Adam({}), Trace_ELBO()).step(len(outcomes))
def experiment(rounds):
    weight = torch.nn.Parameter(torch.randn(()))
    outcomes = [torch.tensor(0.0), weight]
    for _ in range(rounds):
        fit(outcomes)
        outcomes.append(torch.randn(()))
"""


@pytest.mark.parametrize("guide", ["posterior", "pyro.infer.autoguide.AutoNormal(conditioned)"])
def test_a_loop_adds_numbered_keys_to_a_dict_that_has_the_first_ones(guide):
    assert verdict(SEQUENTIAL % (1, guide)) == "verified"


def test_a_number_that_the_keys_leave_out_stays_latent():
    assert verdict(SEQUENTIAL % (2, "posterior")) != "verified"


OVERWRITING = """
def model(count):
    families = {%s: dist.Normal}
    for t in range(count):
        families[%s] = dist.Gamma
    pyro.sample("z", families[%s](1.0, 1.0))
def guide(count):
    pyro.sample("z", dist.Normal(0.0, 1.0))
"""


@pytest.mark.parametrize(("first", "key"), [("0", "t + %d"), ("'k0'", "f'k{t + %d}'")])
def test_only_a_turn_that_can_have_the_key_replaces_its_value(first, key):
    later, same = (verdict(OVERWRITING % (first, key % offset, first)) for offset in (1, 0))
    assert later == "verified" != same


CACHED = """
import weakref
CACHE = {}
def total(x):
    if x.requires_grad:
        return x.sum()
    if id(x) not in CACHE:
        weakref.finalize(x, CACHE.pop, id(x), None)
        CACHE[id(x)] = x.sum()
    return CACHE[id(x)]
def model(data):
    z = pyro.sample("z", dist.%s(1.0, 1.0))
    pyro.factor("fit", sum(z * total(data[column]) for column in "abcdefghijklmnop"))
def guide(data):
    pyro.sample("z", dist.Normal(0.0, 1.0))
"""


def test_a_cache_that_some_paths_make_unknown_stays_small():
    assert (verdict(CACHED % "Normal"), verdict(CACHED % "Gamma")) == ("verified", "mismatch")


INITIALISED = """
from pyro.infer.autoguide import AutoGuideList, AutoNormal, init_to_mean
from pyro.infer.autoguide.initialization import InitMessenger
def model():
    pyro.sample("a", dist.LogNormal(0.0, 1.0))
    with pyro.plate("rows", 3):
        pyro.sample("b", dist.Normal(0.0, 1.0))
def listed():
    parts = AutoGuideList(InitMessenger(init_to_mean)(model))
    parts.append(AutoNormal(poutine.block(model, expose=["a"])))
    parts.append(AutoNormal(poutine.block(model, hide=%s)))
    return parts
SVI(model, %s, Adam({}), Trace_ELBO()).step()
"""


@pytest.mark.parametrize(
    ("hidden", "guide", "expected"),
    [
        (["a"], "listed()", "verified"),
        (["a", "b"], "listed()", "mismatch"),
        (["a"], "InitMessenger(init_to_mean)(model)", "unknown"),
    ],
)
def test_initial_values_matter_only_where_the_guide_gives_them_to_the_engine(hidden, guide, expected):
    assert verdict(INITIALISED % (hidden, guide)) == expected


HELD = """
class Views:
    def __init__(self):
        self.names, self.is_sparse, self.note = [], False, ""
    def register(self, name):
        self._keep(name)
    def _keep(self, name):
        self.names.append(name)
    def sparsify(self):
        self.is_sparse = True
    def describe(self, text):
        self.note = text
class Shelf:
    def __init__(self):
        self.views = [Views()]
    def register(self, name):
        self.views[0].register(name)
class Factors:
    def __init__(self):
        self.shelf = Shelf()
        self.views = self.shelf.views[0]
    def %s(self, name):
        self.%s
    def model(self):
        pyro.sample("z", dist.Normal(0.0, 1.0))
        if self.views.names or self.views.is_sparse:
            pyro.sample("w", dist.Normal(0.0, 1.0))
    def guide(self):
        pyro.sample("z", dist.Normal(0.0, 1.0))
"""


@pytest.mark.parametrize("method", ["configure", "configure_model"])
@pytest.mark.parametrize(
    ("call", "is_verified"),
    [
        ("views.describe(name)", True),
        ("views.register(name)", False),
        ("views.sparsify()", False),
        ("shelf.register(name)", False),
        ("views.names.append(name)", False),
    ],
)
def test_a_setter_may_change_an_object_that_the_instance_holds(method, call, is_verified):
    assert (verdict(HELD % (method, call)) == "verified") == is_verified


BY_NAME = """
def sparse(): pyro.sample("w", dist.Normal(0.0, 1.0))
def dense(): pass
def report(kind):
    %s
    %s
report("dense")
def model():
    pyro.sample("z", dist.Normal(0.0, 1.0))
    dense()
def guide():
    pyro.sample("z", dist.Normal(0.0, 1.0))
SVI(model, guide, Adam({}), Trace_ELBO()).step()
"""


@pytest.mark.parametrize(
    ("use", "is_verified"),
    [
        ("print(globals()[kind], globals().get(kind))", True),
        ("globals()[kind] = globals()['sparse']", False),
        ("globals().update({kind: sparse})", False),
    ],
)
def test_a_skipped_call_that_only_looks_a_global_up_rebinds_none(monkeypatch, use, is_verified):
    monkeypatch.setattr(module_run, "Limits", partial(Limits, call_steps=100, needed_steps=1, refuellings=0))
    pairs = check(BY_NAME % ("n = 1 + 2; " * 100, use)).pairs
    assert any(pair.verdict == "verified" for pair in pairs) == is_verified


BOUNDED = """
from pyro.distributions.transforms import AffineTransform
pyro.enable_validation(%s)
def model(bounds):
    for name, (low, high) in bounds.items():
        pyro.sample(name, dist.Uniform(low, high))
def guide(bounds):
    for name, (low, high) in bounds.items():
        pyro.sample(name, dist.TransformedDistribution(dist.Beta(2.0, 2.0), AffineTransform(low, %s)))
"""


@pytest.mark.parametrize(
    ("validates", "width", "is_verified"),
    [(True, "high - low", True), (True, "high", False), (False, "high - low", False)],
)
def test_validation_keeps_the_ends_of_a_uniform_in_order(validates, width, is_verified):
    assert (verdict(BOUNDED % (validates, width)) == "verified") == is_verified


def test_a_guide_with_its_bounds_swapped_is_not_verified():
    source = "def %s(low, high): pyro.sample('z', dist.Uniform(%s))\n"
    assert verdict(source % ("model", "low, high") + source % ("guide", "high, low")) != "verified"


COUNTED = """
def model(sizes):
    width = 0
    for i, size in enumerate(sizes):
        pyro.sample(f"z{i}", dist.Normal(torch.zeros(i + 1), 1.0).to_event(1))
        width += size
    pyro.sample("joint", dist.Normal(torch.zeros(width), 1.0).to_event(1))
def guide(sizes):
    count = width = 0
    for i, size in enumerate(sizes):
        pyro.sample(f"z{i}", dist.Normal(pyro.param(f"loc{%s}", torch.zeros(i + 1)), 1.0).to_event(1))
        %s
        width += size
    pyro.sample("joint", dist.Normal(torch.zeros(width), 1.0).to_event(1))
"""


@pytest.mark.parametrize(
    ("number", "step", "is_verified"),
    [
        ("count", "count += 1", True),
        ("count", "count = 1 - count", False),
        ("i % 2", "pass", False),
        ("i", "width += 1", False),
    ],
)
def test_a_loop_counts_its_turns_and_sums_their_sizes_by_hand(number, step, is_verified):
    assert (verdict(COUNTED % (number, step)) == "verified") == is_verified


TESTED = """
import unittest
SETTINGS = {"family": dist.Normal}
def model(): pyro.sample("z", SETTINGS["family"](1.0, 1.0))
def guide(): pyro.sample("z", dist.Normal(0.0, 1.0))
class Fitting(unittest.TestCase):
    def use_gamma(self):
        SETTINGS["family"] = dist.Gamma
    def test_loss(self):
        self.%s
        SVI(model, guide, Adam({}), Trace_ELBO()).step()
"""


@pytest.mark.parametrize(
    ("call", "is_verified"),
    [("assertEqual(1, 1)", True), ("assertRaises(ValueError, self.use_gamma)", False), ("run()", False)],
)
def test_a_check_of_unittest_calls_only_what_it_is_handed(call, is_verified):
    assert (verdict(TESTED % call) == "verified") == is_verified


SET_UP = """
class Network(torch.nn.Module):
    def setup(self):
        %s
        self.first, self.second = torch.nn.Linear(2, 2), torch.nn.Linear(2, 2)
    def reset(self):
        self.first = self.second = None
    def model(self, x):
        pyro.sample("z", dist.%s(torch.ones(2), 1.0).to_event(1))
    def guide(self, x):
        shift = self.first(x)
        pyro.sample("z", dist.Normal(self.second(x) + shift, 1.0).to_event(1))
network = Network()
network.setup()
SVI(network.model, network.guide, Adam({}), Trace_ELBO()).step(torch.ones(2))
"""


@pytest.mark.parametrize(("prior", "expected"), [("Normal", "verified"), ("Gamma", "mismatch")])
def test_a_skipped_method_that_builds_several_networks_is_followed(monkeypatch, prior, expected):
    monkeypatch.setattr(module_run, "Limits", partial(Limits, call_steps=100))
    assert verdict(SET_UP % ("n = 1 + 2; " * 100, prior)) == expected


EXTENDED = """
class Composite:
    def __init__(self):
        self.parts, self.table, self.is_sparse = [], {}, False
    def %s(self, given):
        %s
    def model(self):
        pyro.sample("z", dist.Normal(len(self.parts), 1.0))
        %s
    def guide(self):
        pyro.sample("z", dist.Normal(0.0, 1.0))
"""
DRAW = 'pyro.sample("w", dist.Normal(0.0, 1.0))'


@pytest.mark.parametrize(
    ("method", "change", "use"),
    [
        ("add", "self.parts.append(given)", "for part in self.parts: part.draw()"),
        ("add", "self.parts = [*self.parts, given]", "for part in self.parts: part.draw()"),
        ("add", "self.table['prior'] = given", "if 'prior' in self.table: self.table['prior']()"),
        ("__iadd__", "self.parts.append(given)", f"if self.parts: {DRAW}"),
        ("set_params", "for key in given: setattr(self, key, given[key])", f"if self.is_sparse: {DRAW}"),
    ],
)
def test_a_setter_may_add_what_draws_or_switch_it_on(method, change, use):
    assert verdict(EXTENDED % (method, change, "pass")) == "verified"
    assert verdict(EXTENDED % (method, change, use)) != "verified"


STOPPING = """
def model():
    pyro.sample("rate", dist.Gamma(1.0, 1.0))
def fit(is_point, steps):
    def guide():
        if %s:
            pyro.sample("rate", dist.Delta(pyro.param("rate_q", torch.ones(()), constraint=constraints.positive)))
        else:
            pyro.sample("rate", dist.LogNormal(pyro.param("rate_q", torch.ones(())), 1.0))
    svi = SVI(model, guide, Adam({}), Trace_ELBO())
    best = 1e9
    for _ in range(steps):
        loss = svi.step()
        if loss > best:
            break
        best = loss
"""


def test_early_stopping_leaves_no_constraint_to_chance():
    assert verdict(STOPPING % "is_point") == "verified" != verdict(STOPPING % "torch.rand(()) < 0.5")
