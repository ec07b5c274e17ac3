"""Objects that drew no sites when an unknown value took their place, and that are changed so that they do."""

import pytest

from tests.support import verdict

PROGRAM = """
from torch import nn
from pyro.nn import PyroModule, PyroSample
PRIOR = PyroSample(dist.Normal(0.0, 1.0).expand([2]).to_event(1))
def noise(*_):
    return pyro.sample("noise", dist.Normal(0.0, 1.0))
class Layer(PyroModule):
    def __init__(self, settings):
        super().__init__()
        self.settings, self.noisy, self.parts = settings, False, nn.Sequential()
        self.linear = PyroModule[nn.Linear](2, 2)
    def switch_on(self):
        self.noisy = True
    def forward(self, x):
        if self.noisy or self.settings["noisy"] or not self.training:
            noise()
        return self.parts(self.linear(x))
class Noise(nn.Module):
    forward = noise
def train(n, x):
    settings = {"noisy": False}
    net = PyroModule[nn.Sequential](*[Layer(settings) for _ in range(n)])
    %s
    def model():
        %s
    SVI(model, lambda: None, Adam({}), Trace_ELBO()).step()
"""
CHANGES = [
    "for layer in net: layer.linear.bias = PRIOR",
    "net[0].linear.bias = PRIOR",
    "net.apply(lambda inner: setattr(inner, 'bias', PRIOR))",
    "for layer in net: layer.noisy = True",
    "for inner in net.modules(): inner.noisy = True",
    "net[0].switch_on()",
    "settings['noisy'] = True",
    "net.eval()",
    "for layer in net: layer.register_forward_hook(noise)",
    "for layer in net: layer.forward = noise",
    "net[-1].parts.append(Noise())",
    "net[-1].parts.add_module('noise', Noise())",
]


@pytest.mark.parametrize("change", CHANGES)
def test_a_layer_that_comes_to_draw_sites_is_not_passed_over(change):
    assert verdict(PROGRAM % (change, "net(x)")) != "verified"


@pytest.mark.parametrize("change", ["pass", "net.train()", "net.to('cpu')"])
def test_a_harmless_change_keeps_the_proof(change):
    assert verdict(PROGRAM % (change, "net(x)")) == "verified"


def test_reading_a_prior_that_was_set_later_draws_a_site():
    read = "[layer.linear.bias for layer in net]"
    assert verdict(PROGRAM % ("pass", read)) == "verified"
    assert verdict(PROGRAM % ("net[0].linear.bias = PRIOR", read)) != "verified"


UNTRACKED = """
class Part:
    def __init__(self):
        self.notes = []
    def mean(self, *_):
        return %s
    __getitem__, value = mean, property(mean)
def train(n):
    parts = [Part() for _ in range(n)]
    parts[0].notes.append(1)
    def model():
        for part in parts:
            %s
    SVI(model, lambda: None, Adam({}), Trace_ELBO()).step()
"""


@pytest.mark.parametrize("use", ["part.mean()", "part[0]", "part.value"])
def test_a_member_is_not_taken_for_a_tensors(use):
    assert verdict(UNTRACKED % ("1.0", use)) == "verified"
    assert verdict(UNTRACKED % ('pyro.sample("z", dist.Normal(0.0, 1.0))', use)) != "verified"


HOLDING = """
import copy, functools, random, numpy
def act(*_):
    return %s
class Source:
    draw = __rmul__ = __call__ = act
class Part:
    def __init__(self):
        self.source, self.action, self.notes = Source(), functools.partial(act), []
def train(n):
    parts = [Part() for _ in range(n)]
    %s
    def model():
        for part in parts:
            %s
    SVI(model, lambda: None, Adam({}), Trace_ELBO()).step()
"""
LOSSES = [
    "parts[0].notes.append(1)",
    "parts = [Part(), Part()]; random.shuffle(parts)",
    "parts = copy.deepcopy(parts)",
]


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    "use", ["part.action()", "part.source.draw()", "numpy.apply_along_axis(part.source, 0, [0.0])"]
)
def test_an_attribute_may_hold_code_that_draws_sites(loss, use):
    assert verdict(HOLDING % ("1.0", loss, use)) == "verified"
    assert verdict(HOLDING % ('pyro.sample("z", dist.Normal(0.0, 1.0))', loss, use)) != "verified"


def test_an_operator_may_draw_sites():
    made = "parts = [Source() for _ in range(n)]"
    assert verdict(HOLDING % ("1.0", made, "2.0 * part")) == "verified"
    assert verdict(HOLDING % ('pyro.sample("z", dist.Normal(0.0, 1.0))', made, "2.0 * part")) != "verified"


def test_a_handler_that_a_loop_made_may_hide_sites():
    source = """
class Hide(pyro.poutine.messenger.Messenger):
    def _pyro_sample(self, msg):
        msg["stop"] = True
def train(n):
    handlers = [Hide() for _ in range(n)]
    def model():
        pyro.sample("z", dist.Normal(0.0, 1.0))
    def guide():
        with handlers[0]:
            pyro.sample("z", dist.Normal(0.0, 1.0))
    SVI(model, guide, Adam({}), Trace_ELBO()).step()
"""
    assert verdict(source) != "verified"


def test_a_prior_that_is_set_between_steps_is_seen():
    source = (PROGRAM % ("pass", "net(x)")).rpartition("    SVI")[0] + (
        "    for _ in range(n):\n"
        "        SVI(model, lambda: None, Adam({}), Trace_ELBO()).step()\n"
        "        net[0].linear.bias = %s\n"
    )
    assert verdict(source % "PRIOR") != "verified"


def test_a_prior_may_be_set_under_a_computed_name():
    change = """for layer in net:
        pyro.nn.module.to_pyro_module_(layer)
        for name, _ in list(layer.named_parameters()):
            setattr(layer, name, PRIOR)"""
    plain = PROGRAM.replace("Layer(settings) for", "nn.Linear(2, 2) for")
    assert verdict(plain % (change, "net(x)")) != "verified"


TRAINERS = """
import vendor
class Trainer:
    def __init__(self, is_right):
        self.is_right, self.svi = is_right, SVI(self.model, self.guide, Adam({}), Trace_ELBO())
    def model(self):
        pyro.sample("z", dist.Normal(0.0, 1.0))
    def guide(self):
        if self.is_right:
            pyro.sample("z", dist.Normal(0.0, 1.0))
first, second = Trainer(True), Trainer(False)
first.svi.step()
vendor.run(%s.svi)
"""


def test_unseen_code_may_run_another_object_of_the_class():
    assert verdict(TRAINERS % "first") == "verified"
    assert verdict(TRAINERS % "second") != "verified"


def test_the_last_engine_of_a_loop_does_not_speak_for_the_others():
    source = """
def model():
    pyro.sample("z", dist.Normal(0.0, 1.0))
def guide_for(i, n):
    return lambda: model() if %s else None
def train(n):
    for svi in [SVI(model, guide_for(i, n), Adam({}), Trace_ELBO()) for i in range(n)]:
        svi.step()
"""
    assert verdict(source % "True") == "verified"
    assert verdict(source % "i != n - 2") != "verified"


def test_an_engine_in_an_attribute_is_reached_after_a_change():
    source = (
        TRAINERS.partition("first, second")[0]
        + """
def train(n):
    trainers = [Trainer(True) for _ in range(n)]
    for trainer in trainers:
        trainer.svi.step()
    %s
    for trainer in trainers:
        trainer.svi.step()
"""
    )
    assert verdict(source % "pass") == "verified"
    assert verdict(source % "trainers[0].is_right = False") != "verified"


@pytest.mark.parametrize("holder", ["second", "types.SimpleNamespace(parts=[second])"])
def test_unseen_code_may_run_an_engine_in_an_attribute(holder):
    source = "import types" + TRAINERS.replace("%s.svi", "%s")
    assert verdict(source % holder.replace("second", "first")) == "verified"
    assert verdict(source % holder) != "verified"


@pytest.mark.parametrize(
    "owner", ["net.get_submodule('0.linear')", "net.get_submodule(f'{n - 1}.linear')", "getattr(net, '0').linear"]
)
def test_a_prior_may_be_set_on_a_layer_that_is_found_by_name(owner):
    assert verdict(PROGRAM % (f"{owner}.bias", "net(x)")) == "verified"
    assert verdict(PROGRAM % (f"{owner}.bias = PRIOR", "net(x)")) != "verified"


def test_a_prior_may_be_set_on_a_visible_layer_through_a_stand_in():
    change = "one = Layer(settings); sorted([one, Layer(settings)], key=id)[0].linear.bias%s"
    assert verdict(PROGRAM % (change % "", "one(x)")) == "verified"
    assert verdict(PROGRAM % (change % " = PRIOR", "one(x)")) != "verified"


SWITCHES = """
class Part:
    def switch(self, *_):
        settings["noisy"] = %s
    mean = __getitem__ = switch
    state = property(switch)
settings = {"noisy": False}
def train(n):
    first = sorted([Part() for _ in range(n)], key=id)[0]
    %s
    def model():
        if settings["noisy"]: pyro.sample("z", dist.Normal(0.0, 1.0))
    SVI(model, lambda: None, Adam({}), Trace_ELBO()).step()
"""


@pytest.mark.parametrize("use", ["later = first.switch; later()", "first.mean()", "first[0]", "first.state"])
def test_what_a_member_changes_is_not_missed(use):
    assert verdict(SWITCHES.replace('settings["noisy"] = %s', "return 1") % use) == "verified"
    assert verdict(SWITCHES % ("True", use)) != "verified"


GIVING = """
class Source:
    is_on = False
    def draw(self):
        return %s
class Layer(torch.nn.Module):
    def forward(self):
        return lambda: Source().draw()
    def source(self):
        return Source()
    def draws(self):
        yield Source().draw()
    @property
    def action(self):
        return Source().draw
    def run(self, source):
        source.draw()
    def switch_on(self, source):
        source.is_on = True
def train(n):
    layers = sorted([Layer() for _ in range(n)], key=id)
    def model():
        for layer in layers:
            %s
    SVI(model, lambda: None, Adam({}), Trace_ELBO()).step()
"""


@pytest.mark.parametrize(
    "use",
    [
        "layer()()",
        "layer.source().draw()",
        "list(layer.draws())",
        "layer.action()",
        "layer.run(Source())",
        "own = Source(); layer.switch_on(own); own.is_on and own.draw()",
    ],
)
def test_code_that_a_layer_gives_or_is_given_may_draw_sites(use):
    drawing = GIVING if "draws" in use else GIVING.replace("yield Source().draw()", "yield 1.0")
    assert verdict(drawing % ("1.0", use)) == "verified"
    assert verdict(drawing % ('pyro.sample("z", dist.Normal(0.0, 1.0))', use)) != "verified"


IN_A_GUIDE = """
class Layer(torch.nn.Module):
    def __init__(self, i):
        super().__init__()
        self.i, self.handler = i, poutine.block()
    def forward(self, x):
        return %s
def train(n):
    layers = [Layer(i) for i in range(n)]
    def model():
        pyro.sample("z", dist.Uniform(0.0, 1.0))
    def guide():
        high = torch.ones(())
        for layer in layers:
            layer(high)
        inside = constraints.interval(0.0, high)
        %s pyro.sample("z", dist.Delta(pyro.param("w_0", torch.tensor(0.5), constraint=inside)))
    SVI(model, guide, Adam({}), Trace_ELBO()).step()
"""


@pytest.mark.parametrize("result", ["x + 9.0", "pyro.param('v', x + 9.0)", "pyro.param(f'v_{self.i}', x + 9.0)"])
def test_a_layer_may_have_parameters_of_its_own(result):
    assert verdict(IN_A_GUIDE % (result, "if True:")) == "verified"


@pytest.mark.parametrize(
    ("result", "around"),
    [
        ("x.add_(9.0)", "if True:"),
        ("pyro.param('w_0', x + 9.0)", "if True:"),
        ("pyro.param(f'w_{self.i}', x + 9.0)", "if True:"),
        ("poutine.block()", "with layers[0](high):"),
        ("x", "with layers[0].handler:"),
    ],
)
def test_a_layer_that_draws_no_sites_may_still_affect_one(result, around):
    assert verdict(IN_A_GUIDE % (result, around)) != "verified"


def test_an_engine_may_come_back_from_a_heap():
    through = "heap = []; heapq.heappush(heap, (0, %s.svi)); heapq.heappop(heap)[1].step()"
    source = "import heapq" + TRAINERS.replace("vendor.run(%s.svi)", through)
    assert verdict(source % "first") == "verified"
    assert verdict(source % "second") != "verified"
