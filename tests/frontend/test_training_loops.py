"""A library's training loop runs its pair as seldom as the state that it really carries allows."""

from functools import partial

import pytest

from pyroguard.frontend.budget import Limits
from pyroguard.frontend.effects import probes
from pyroguard.pairs.discover import module_run
from pyroguard.pairs.translate import stepping
from tests.support import checked, verdict

NETWORK = """
from torch import nn
class Block(nn.Module):
    def __init__(self, width, log):
        super().__init__()
        self.linear, self.log = nn.Linear(width, width), log
    def forward(self, x):
        return self.linear(x)
    def rest(self, x):
        self.log["rested"] = True
        return x
def train(widths, x):
    log = {"rested": False}
    net = nn.Sequential(*[Block(width, log) for width in widths])
    def model():
        z = pyro.sample("z", dist.Normal(x, 1.0).to_event(1))
        if log["rested"]:
            pyro.sample("extra", dist.Normal(0.0, 1.0))
        %s
    def guide():
        pyro.sample("z", dist.Normal(pyro.param("loc", torch.zeros_like(x)), 1.0).to_event(1))
    svi = SVI(model, guide, Adam({}), Trace_ELBO())
    for _ in range(3):
        svi.step()
"""

EARLY_STOPPING = """
def train(epochs, patience, restores):
    state = {"wide": False}
    def model():
        pyro.sample("z", dist.Normal(0.0, 1.0))
        if state["wide"]:
            pyro.sample("extra", dist.Normal(0.0, 1.0))
    def guide():
        pyro.sample("z", dist.Normal(pyro.param("loc", torch.tensor(0.0)), 1.0))
    svi, store = SVI(model, guide, Adam({}), Trace_ELBO()), pyro.get_param_store()
    best, best_loss, waited = None, float("inf"), 0
    for epoch in range(epochs):
        loss = svi.step()
        if loss < best_loss:
            best, best_loss, waited = dict(store), loss, 0
        else:
            waited += 1
            if waited >= patience:
                if restores and best is not None:
                    state["wide"] = True
                    for name, value in best.items():
                        store[name] = value
                %s
"""


@pytest.fixture
def counted(monkeypatch):
    def count(owner, name):
        calls, real = [], getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args, **options: calls.append(args) or real(*args, **options))
        return calls

    return count


@pytest.mark.parametrize("use", ["net(z)", "net.forward(z)", "[block.forward(z) for block in net]"])
def test_running_the_layers_that_a_loop_made_carries_no_state(counted, use):
    later = counted(stepping, "_later_step")
    assert verdict(NETWORK % use) == "verified"
    assert not later


@pytest.mark.parametrize("use", ["[block.rest(z) for block in net]", "[act(z) for act in [one.rest for one in net]]"])
def test_what_their_methods_write_reaches_the_next_step(use):
    assert verdict(NETWORK % use) != "verified"


def test_what_a_loop_changes_as_it_stops_is_not_carried(counted):
    turns = counted(stepping.LoopSummary, "run_turn")
    assert verdict(EARLY_STOPPING % "break") == "verified"
    assert sum(loop.name == "epoch" for loop, *_ in turns) <= 3


def test_it_is_carried_if_the_loop_may_go_on():
    assert checked(EARLY_STOPPING % "if epoch > 5: break").report.verdict != "verified"


LAYERS = """
from torch import nn
def noise(*_):
    return pyro.sample("noise", dist.Normal(0.0, 1.0))
class Noise(nn.Module):
    forward = noise
def train(widths, x):
    shared = nn.Sequential(nn.ReLU())
    net = nn.Sequential(*[nn.Sequential(nn.Linear(width, width), shared) for width in widths])
    svi = SVI(lambda: [net(x) for _ in range(%d)], lambda: None, Adam({}), Trace_ELBO())
    svi.step()
    %s
    svi.step()
"""


def test_a_librarys_layer_is_not_probed_at_each_call(counted):
    runs = counted(probes, "_speculate")
    assert verdict(LAYERS % (1, "pass")) == "verified"
    once = len(runs)
    assert verdict(LAYERS % (5, "pass")) == "verified"
    assert len(runs) == 2 * once


@pytest.mark.parametrize(
    "change", ["shared.append(Noise())", "shared[0].register_forward_hook(noise)", "shared[0].forward = noise"]
)
def test_it_is_probed_again_once_it_changes(change):
    assert verdict(LAYERS % (1, change)) != "verified"


BATCHES = """
def train(batches, epochs):
    def model(x): pyro.sample("z", dist.Normal(torch.zeros(%s), 1.0).to_event(1))
    def guide(x): pyro.sample("z", dist.Normal(pyro.param("loc", torch.zeros(%s)), 1.0).to_event(1))
    svi, best, waited = SVI(model, guide, Adam({}), Trace_ELBO()), 0.0, 0
    for epoch in range(epochs):
        for x in batches(epoch):
            if (loss := svi.step(x)) < best:
                best, waited = loss, waited - 1
"""


def test_a_pair_is_not_run_again_for_another_turns_batch(counted):
    runs = counted(stepping, "run_steps")
    assert checked(BATCHES % (2, 2)).report.verdict == "verified"
    assert len(runs) == 2


def test_a_parameter_that_a_batch_sizes_keeps_the_first_batchs_size():
    assert checked(BATCHES % ("epoch + len(x)", "epoch + len(x)")).report.verdict != "verified"


def test_the_layer_that_was_just_appended_is_known():
    source = """
    from torch import nn
    def train(widths):
        layers = [nn.ReLU()]
        for width in widths:
            layers.append(nn.Linear(width, 3))
            side = lambda size: lambda: pyro.sample("z", dist.Normal(torch.zeros(size), 1.0).to_event(1))
            SVI(side(layers[-1].out_features), side(%d), Adam({}), Trace_ELBO()).step()
    """
    assert [checked(source % size).report.verdict for size in (3, 4)] == ["verified", "mismatch"]


GRID = """
import pandas as pd
def fit(k):
    def model(): pyro.sample("z", dist.Normal(torch.zeros(k), 1.0).to_event(1))
    def guide(): pyro.sample("z", dist.Normal(pyro.param("loc", torch.zeros(k)), 1.0).to_event(1))
    return SVI(model, guide, Adam({}), Trace_ELBO()).step()
table = pd.DataFrame()
for k in range(2, 90):
    %s
"""


def test_a_loop_that_clears_the_store_before_each_fit_runs_one_turn(counted):
    turns = counted(stepping.LoopSummary, "run_turn")
    body = "pyro.clear_param_store(); table = pd.concat([table, pd.DataFrame([fit(k)])])"
    assert verdict(GRID % body) == "verified"
    assert len(turns) == 1


@pytest.mark.parametrize(
    "body",
    [
        "fit(k); pyro.clear_param_store(); fit(k)",
        "with pyro.get_param_store().scope(): pass\n    fit(k)",
        "store = pyro.get_param_store(); kept = store.get_state(); store.clear(); store.set_state(kept); fit(k)",
        "if k < 50: pyro.clear_param_store()\n    fit(k)",
        "for _ in range(50 - k): pyro.clear_param_store()\n    fit(k)",
        "if k < 50: pyro.clear_param_store(); fit(k)\nfit(89)",
        "for _ in range(50 - k): pyro.clear_param_store(); fit(k)\nfit(89)",
    ],
)
def test_a_parameter_that_an_earlier_turn_may_have_left_is_seen(body):
    assert checked(GRID % body).report.verdict != "verified"


def test_an_inner_loop_that_has_no_turns_keeps_what_earlier_ones_wrote():
    source = """
    def train(n):
        is_set = False
        for i in range(n):
            for j in range(n - 1 - i):
                is_set = True
        model = lambda: is_set and pyro.sample("z", dist.Normal(0.0, 1.0))
        SVI(model, lambda: None, Adam({}), Trace_ELBO()).step()
    """
    assert verdict(source) != "verified"
    assert verdict(source.replace("n - 1 - i", "0")) == "verified"


STAGED = """
def step(is_late):
    model = lambda: is_late and pyro.sample("z", dist.Normal(0.0, 1.0))
    return SVI(model, lambda: None, Adam({}), Trace_ELBO()).step()
"""


@pytest.mark.parametrize(
    ("ending", "expected"),
    [("i == 500", "verified"), ("i >= 500", "verified"), ("i == 700", "mismatch"), ("loss < 1", "mismatch")],
)
def test_a_turn_after_the_loop_has_stopped_shows_no_fault(ending, expected):
    assert verdict(f"{STAGED}for i in range(1000):\n    loss = step(i > 600)\n    if {ending}: break") == expected


def test_a_flag_that_may_never_be_set_shows_no_fault():
    loop = "import os\nis_set = False\nfor i in range(1000):\n    step(is_set)\n    if %s: is_set = True"
    assert checked(STAGED + loop % "os.listdir()").report.verdict == "unknown"
    assert checked(STAGED + loop % "i == 3").report.verdict == "mismatch"


RETRYING = """
import sys
def model():
    if sys.argv[1] == "plain": pyro.sample("z", dist.Normal(0.0, 1.0))
def fit(rate):
    if sys.argv[2]: loss = Trace_ELBO() if sys.argv[1] == "plain" else TraceEnum_ELBO()
    else: loss = Trace_ELBO(2) if sys.argv[1] == "plain" else TraceEnum_ELBO(2)
    if SVI(model, %s, Adam({"lr": rate}), loss).step() > 1e6:
        fit(rate / 2)
fit(0.1)
"""


@pytest.mark.parametrize(
    ("steps", "guide", "expected"),
    [(3_000, "model", "verified"), (1, "model", "unknown"), (1, "lambda: None", "mismatch")],
)
def test_a_long_fit_is_not_followed_again_when_it_retries_itself(monkeypatch, steps, guide, expected):
    monkeypatch.setattr(module_run, "Limits", partial(Limits, call_steps=steps, folding_steps=0))
    assert verdict(RETRYING % guide) == expected
