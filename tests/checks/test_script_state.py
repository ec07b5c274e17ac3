"""Mistakes in what a script does with Pyro's state, and the legal programs that look like them."""

import pytest

from tests.checks.cases import program, table, warnings
from tests.support import check

MODEL = """
from pyro.infer import Predictive
def model(y=None):
    rate = pyro.sample("rate", dist.LogNormal(0., 1.))
    pyro.deterministic("twice", 2 * rate)
    return pyro.sample("count", dist.Poisson(rate), obs=y)
def guide(y=None):
    shift = pyro.sample("shift", dist.Normal(0., 1.), infer={"is_auxiliary": True})
    pyro.sample("rate", dist.LogNormal(pyro.param("loc", torch.tensor(0.)) + shift, 1.))
y = torch.tensor(3.)
"""
SVI = "svi = SVI(model, guide, Adam({}), Trace_ELBO())\n"
STEPS = "for _ in range(20):\n    svi.step(y)\n"
FITTED = MODEL + SVI + STEPS
AUTO = MODEL + "guide = AutoNormal(model)\n"
CHAIN = "mcmc = MCMC(NUTS(model, max_tree_depth=1), 2, 0, disable_progbar=True)\nmcmc.run(y)\n"
PREDICT = "predict = Predictive(model, guide=guide, num_samples=2)\n"


def returning(*names):
    return f"predict = Predictive(model, guide=guide, num_samples=2, return_sites={list(names)})\n"


test_copies, test_predictions = table(
    "predicts-observed",
    {
        "a guide": (FITTED + PREDICT + 'predict(y)["count"]', "`count`"),
        "a keyword": (AUTO + SVI + STEPS + PREDICT + 'draws = predict(y=y)\ndraws["count"].mean()', "`count`"),
        "only listed": (FITTED + returning("count") + "print(predict(y))", "`count`"),
        "a chain": (MODEL + CHAIN + 'Predictive(model, mcmc.get_samples())(y)["count"]', "`count`"),
        "conditioned": (MODEL + 'Predictive(pyro.condition(model, {"count": y}), num_samples=2)()["count"]', "`count`"),
        "from a file": (FITTED + PREDICT + 'predict(torch.load(input()))["count"]', "`count`"),
    },
    {
        "no data": FITTED + PREDICT + 'predict()["count"]\npredict(None)["count"]',
        "other sites": FITTED + returning("rate", "count") + 'predict(y)["rate"]',
        "two calls": FITTED + PREDICT + 'predict(y)["rate"]\npredict()["count"]',
        "unconditioned": MODEL + 'Predictive(pyro.poutine.uncondition(model), num_samples=2)(y)["count"]',
        "sometimes": FITTED + PREDICT + 'predict(y if input() else None)["count"]',
        "a library": MODEL + 'def forecast(y=None):\n    return Predictive(model, num_samples=2)(y)["count"]',
    },
)

MIXTURE = """
y = torch.tensor(1.)
def model(y):
    kind = pyro.sample("kind", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
    pyro.sample("y", dist.Normal(kind + pyro.sample("gap", dist.Normal(0., 1.)), 1.), obs=y)
"""
DRAWS = MODEL + CHAIN + "draws = mcmc.get_samples()\n"
test_unknown_names, test_known_names = table(
    "unknown-name",
    {
        "misspelt": (FITTED + returning("rates") + "predict()", "no site of the model"),
        "only in the guide": (FITTED + returning("shift") + "predict()", "only the guide has"),
        "not returned": (FITTED + returning("rate") + 'predict()["count"]', "leaves it out"),
        "a prediction": (FITTED + PREDICT + 'predict()["counts"]', "no site `counts`"),
        "a chain": (DRAWS + 'draws["rat"]', "no site `rat`"),
        "given": (DRAWS + 'Predictive(model, draws)()["rate"]', "`posterior_samples` has it"),
        "deterministic": (DRAWS + 'draws["twice"]', "is deterministic"),
        "summed out": (MIXTURE + CHAIN + 'mcmc.get_samples()["kind"]', "summed out"),
        "a median": (AUTO + SVI + STEPS + 'guide.median()["rates"]', "`median()`"),
        "a quantile": (AUTO + SVI + STEPS + 'guide.quantiles([0.5])["count"]', "is observed"),
        "a parameter": (FITTED + 'pyro.param("lco")', "holds no `lco`"),
        "a site as a parameter": (AUTO + SVI + STEPS + 'pyro.param("rate")', "holds no `rate`"),
        "an AutoGuide's": (AUTO + SVI + STEPS + 'pyro.param("AutoNormal.locs.rates")', "holds no"),
    },
    {
        "all there": FITTED + returning("rate", "twice", "_RETURN") + 'predict()["_RETURN"], pyro.param("loc")',
        "an AutoGuide's": AUTO + SVI + STEPS + 'pyro.param("AutoNormal.scales.rate"), guide.median()["rate"]',
        "given and listed": DRAWS + 'Predictive(model, draws, return_sites=["rate"])()["rate"]',
        "given in part": DRAWS + 'draws.pop("rate")\nPredictive(model, draws, num_samples=2)()["rate"]',
        "deleted": DRAWS + 'del draws["rate"]\nPredictive(model, draws, num_samples=2)()["rate"]',
        "added": DRAWS + 'draws["half"] = draws["rate"] / 2\ndraws["half"]',
        "added by a computed key": DRAWS + 'draws[input()] = 1\ndraws["half"]',
        "updated": DRAWS + 'draws.update(half=1)\ndraws["half"]',
        "given a default": DRAWS + 'draws.setdefault("half", 1)\ndraws["half"]',
        "handed away": "import elsewhere\n" + DRAWS + 'elsewhere.extend(draws)\ndraws["half"]',
        "tested": DRAWS + 'if "half" in draws:\n    draws["half"]',
        "tested by its keys": DRAWS + 'if "half" in draws.keys():\n    draws["half"]',
        "caught": DRAWS + 'try:\n    draws["half"]\nexcept KeyError:\n    pass',
        "a parameter is tested": FITTED + 'if "extra" in pyro.get_param_store():\n    pyro.param("extra")',
        "a parameter is caught": FITTED + 'try:\n    pyro.param("extra")\nexcept KeyError:\n    pass',
        "a loaded store": FITTED + 'pyro.get_param_store().load("saved")\npyro.param("extra")',
        "unseen sites": "import elsewhere\n" + MODEL + 'Predictive(lambda: elsewhere.f(), num_samples=2)()["z"]',
    },
)


def test_a_misspelt_name_has_a_repair_only_if_one_name_is_close():
    (close,) = warnings(FITTED + returning("rates") + "predict()")
    (far,) = warnings(FITTED + returning("xyz") + "predict()")
    assert (close.repair.subject, close.repair.value, far.repair) == ("rates", "rate", None)


def starting(initial, constraint):
    declared = f'p = pyro.param("p", {initial}, constraint=constraints.{constraint})\n'
    return program(
        declared + 'pyro.factor("f", -p.sum())', "pass", fit="Trace_ELBO().differentiable_loss(model, guide)"
    )


test_stuck, test_free = table(
    "stuck-parameter",
    {
        f"{initial} under {constraint}": (starting(initial, constraint), "`p`")
        for initial, constraint in (
            ("torch.zeros(2)", "positive"),
            ("torch.randn(2)", "positive"),
            ("lambda: -torch.ones(2)", "positive"),
            ("torch.tensor(1.)", "greater_than(1.)"),
            ("torch.tensor([0.5, 0.5, 0.])", "simplex"),
            ("torch.zeros(2)", "unit_interval"),
            ("torch.tensor(2.)", "interval(2., 3.)"),
            ("torch.zeros(2, 2)", "lower_cholesky"),
        )
    },
    {
        f"{initial} under {constraint}": starting(initial, constraint)
        for initial, constraint in (
            ("torch.ones(3)", "simplex"),
            ("torch.rand(2)", "positive"),
            ("torch.randn(2).exp()", "positive"),
            ("torch.randn(2).abs()", "positive"),
            ("1 + 0.1 * torch.randn(2)", "positive"),
            ("torch.ones(2)", "unit_interval"),
            ("torch.zeros(2)", "interval(-1., 1.)"),
            ("0.1 * torch.randn(2)", "interval(-1., 1.)"),
            ("torch.eye(2)", "lower_cholesky"),
        )
    },
)

EVALUATED = MODEL + SVI + "svi.evaluate_loss(y)\n"
CLEAR = "pyro.clear_param_store()\n"
NET = """
net, x = nn.Linear(1, 1), torch.ones(1)
def model(y=None):
    pyro.module("net", net)
    pyro.sample("y", dist.Normal(net(x)[0], 1.), obs=y)
def guide(y=None):
    pass
y, store = torch.tensor(1.), pyro.get_param_store()
"""
RELOADED = NET + SVI + STEPS + "state = store.get_state()\n" + CLEAR + "store.set_state(state)\n"
BY_HAND = """
optimiser = torch.optim.Adam([torch.ones(1, requires_grad=True), *guide.parameters()])
for _ in range(20):
    Trace_ELBO().differentiable_loss(model, guide, y).backward()
    optimiser.step()
"""
SCHEDULE = 'schedule = pyro.optim.ExponentialLR({"optimizer": torch.optim.Adam, "optim_args": {}, "gamma": 0.9})'
EPOCH = "    SVI(model, guide, schedule, Trace_ELBO()).step(y)\n    schedule.step()\n"
FIXED_GUIDE = 'def guide(y):\n    pyro.sample("rate", dist.LogNormal(torch.tensor(0., requires_grad=True), 1.))\n'
test_untrained, test_trained = table(
    "untrained-guide",
    {
        "only evaluated": (EVALUATED + 'pyro.param("loc")', "never takes a step"),
        "never run": (MODEL + SVI + PREDICT + "predict()", "never takes a step"),
        "no parameters": (MODEL + FIXED_GUIDE + SVI + STEPS, "trains nothing"),
        "cleared, then read": (FITTED + CLEAR + 'pyro.param("loc")', "raises `KeyError`"),
        "cleared, then run": (FITTED + CLEAR + "guide(y)", "starts it again"),
        "cleared in the loop": (MODEL + SVI + STEPS + "    " + CLEAR, "at each step"),
        "a fresh module": (RELOADED + 'pyro.module("net", nn.Linear(1, 1))', "initial weights"),
        "a saved file": (NET + "store.load(input())\nmodel()", "initial weights"),
        "an early optimiser": (AUTO + BY_HAND, "first call"),
        "a new schedule": (f"{MODEL}for _ in range(20):\n    {SCHEDULE}\n{EPOCH}", "learning rate"),
    },
    {
        "a library": MODEL + SVI + 'def train():\n    svi.step(y)\ndef report():\n    return pyro.param("loc")',
        "stepped elsewhere": "import elsewhere\n" + MODEL + SVI + 'elsewhere.train(svi)\npyro.param("loc")',
        "read before training": EVALUATED + 'pyro.param("loc")\n' + STEPS,
        "loaded": EVALUATED + 'pyro.get_param_store().load("saved")\npyro.param("loc")',
        "a loaded guide": AUTO + SVI + 'guide(y)\nguide.load_state_dict(torch.load("saved"))\nguide.median()',
        "restarts": FITTED + CLEAR + "guide(y)\n" + STEPS + 'pyro.param("loc")',
        "restored": FITTED + f"s = pyro.get_param_store()\nold = s.get_state()\n{CLEAR}s.set_state(old)\nguide(y)",
        "many restarts": f"{MODEL}{SVI}for _ in range(30):\n    {CLEAR}    for _ in range(20):\n        svi.step(y)",
        "sometimes cleared": FITTED + f"if input():\n    {CLEAR}else:\n    guide(y)",
        "an AutoGuide survives": AUTO + SVI + STEPS + CLEAR + PREDICT + "predict()",
        "an updated module": RELOADED + 'pyro.module("net", nn.Linear(1, 1), update_module_params=True)',
        "the same module": RELOADED + "model()",
        "the guide runs first": AUTO + "guide(y)\n" + BY_HAND,
        "the loss runs first": AUTO + "Trace_ELBO().loss(model, guide, y)\n" + BY_HAND,
        "one schedule": f"{MODEL}{SCHEDULE}\nfor _ in range(20):\n{EPOCH}",
        "a schedule for each fit": f"{MODEL}for _ in range(30):\n    {SCHEDULE}\n    for _ in range(20):\n"
        + EPOCH.replace("    ", "        "),
    },
)

Z = 'z = pyro.sample("z", dist.Normal(0., 1.))\n'
COIN = 'pyro.sample("c", dist.Bernoulli(0.5), infer={})'.format
ANNEALED = """
def model(beta):
    with pyro.poutine.scale(scale=beta):
        pyro.factor("f", -pyro.param("p", torch.ones(())))
svi = SVI(model, lambda beta: None, Adam(dict()), Trace_ELBO())
for epoch in range(20):
    {}
""".format
STARTED = """
def model():
    pyro.sample("y", dist.Normal(0., pyro.sample("s", dist.{})), obs=torch.tensor(9.))
MCMC(NUTS(model, max_tree_depth=1), 1, 0, initial_params=dict(s={}), disable_progbar=True).run()
""".format
OBSERVED = (Z + 'pyro.sample("y", dist.Normal(z, 1.), obs={})').format
SIMULATED = """
def model(observations={"y": 0}):
    z = pyro.sample("z", dist.Normal(0., 1.))
    pyro.sample("y", dist.Normal(z, 1.), obs=observations["y"])
def guide(observations={"y": 0}):
    pyro.sample("z", dist.Normal(pyro.param("gain", torch.tensor(0.)) * observations["y"], 1.))
pyro.infer.CSIS(model, guide, Adam({})).step()
"""
REPARAM = 'with pyro.poutine.reparam(config=dict(s=LocScaleReparam(0.))):\n    pyro.sample("s", dist.{})'.format
NUMPY = "import numpy as np"
PRIOR = "PyroSample(dist.Normal(0., 1.).expand([1]).to_event(1))"


def plated(arguments):
    return program(
        f'{Z}with pyro.plate("p", {arguments}):\n    pyro.sample("y", dist.Normal(z, 1.), obs=torch.ones(3))'
    )


def started_at(initial):
    return program(Z, f'pyro.sample("z", dist.Normal(pyro.param("p", {initial}), 1.))')


def optimised(optimiser):
    return MODEL + f"SVI(model, guide, {optimiser}, Trace_ELBO()).step(y)"


test_refused, test_accepted = table(
    "invalid-call",
    {
        "a string": (optimised('"Adam"'), "a string"),
        "torch's optimiser": (optimised("torch.optim.Adam([torch.ones(1)])"), "`torch.optim.Adam`"),
        "an optimiser's class": (optimised("Adam"), "itself"),
        "the result of run": (MODEL + CHAIN + "mcmc.run(y).get_samples()", "returns `None`"),
        "a guide and samples": (DRAWS + "Predictive(model, draws, guide=guide)", "both"),
        "a guide as samples": (FITTED + "Predictive(model, guide, num_samples=2)", "in the place of"),
        "no count": (FITTED + "Predictive(model, guide=guide)", "neither"),
        "a baseline": (program(COIN("None"), COIN("dict(use_decaying_avg_baseline=True)")), "ignores"),
        "a misspelt key": (program(COIN("None"), COIN('dict(enumarate="parallel")')), "`enumarate`"),
        "a factor": (program(Z, Z + 'pyro.factor("f", z)'), "reparameterised"),
        "a plain layer": (f"nn.Linear(1, 1).bias = {PRIOR}\n" + program(Z), "no `PyroModule`"),
        "a number": (program(OBSERVED("1.")), "a Python number"),
        "an array": (program('pyro.sample("z", dist.Normal(np.ones(2), 1.).to_event(1))', before=NUMPY), "NumPy"),
        "a scaled leaf": (started_at("0.1 * torch.randn((), requires_grad=True)"), "can't be optimised"),
        "a widened leaf": (started_at("torch.tensor(0., requires_grad=True).double()"), "can't be optimised"),
        "a scale of 0": (ANNEALED("svi.step(0.)"), "isn't positive"),
        "annealing from 0": (ANNEALED("svi.step(epoch / 20)"), "at the first step"),
        "a negative size": (plated("-1, subsample=torch.arange(3)"), "size -1"),
        "too large a subsample": (plated("3, subsample_size=5"), "5 of its 3 rows"),
        "too many indices": (plated("2, subsample=torch.tensor([0, 1, 1])"), "3 indices for 2 rows"),
        "a LogNormal": (program(REPARAM("LogNormal(0., 1.)")), "logarithm"),
        "no location": (program(REPARAM("Gamma(1., 1.)")), "no location"),
        "a constrained start": (STARTED("HalfNormal(10.)", "torch.tensor(9.)"), "unconstrained"),
    },
    {
        "a wrapped optimiser": optimised("pyro.optim.PyroOptim(torch.optim.Adam, {})"),
        "a NumPy scalar": program('pyro.sample("z", dist.Normal(np.ones(2).mean(), 1.))', before=NUMPY),
        "a leaf": started_at("torch.zeros((), requires_grad=True).float()"),
        "a number that CSIS replaces": SIMULATED,
        "detached": started_at("(0.1 * torch.randn((), requires_grad=True)).detach()"),
        "wide already": started_at("torch.zeros((), dtype=torch.float64, requires_grad=True).double()"),
        "an unused result": MODEL + CHAIN + "result = mcmc.run(y)\nmcmc.get_samples()",
        "empty samples": FITTED + "Predictive(model, {}, guide=guide, num_samples=2)",
        "a nested baseline": program(COIN("None"), COIN("dict(baseline=dict(use_decaying_avg_baseline=True))")),
        "a key of the user's": program(COIN("None"), COIN("dict(layer=2)")),
        "a declared factor": program(Z, Z + 'pyro.factor("f", z, has_rsample=True)'),
        "a model's factor": program(Z + 'pyro.factor("f", z)'),
        "a Pyro layer": f"PyroModule[nn.Linear](1, 1).bias = {PRIOR}\n" + program(Z),
        "annealing from above 0": ANNEALED("svi.step((epoch + 1) / 20)"),
        "the first epoch is left out": ANNEALED("if epoch > 0:\n        svi.step(epoch / 20)"),
        "an unconstrained start": STARTED("HalfNormal(10.)", "torch.tensor(9.).log()"),
        "a wide prior": STARTED("LogNormal(9., 1.)", "torch.tensor(9.)"),
    },
)


@pytest.mark.parametrize(
    ("before", "is_unbound"),
    [
        ("", True),
        ("def other():\n    data = 1", True),
        ("def load():\n    global data\n    data = torch.ones(())", False),
        ("from elsewhere import *", False),
        ("globals().update(torch.load('saved'))", False),
    ],
)
def test_a_name_is_unbound_only_if_nothing_can_bind_it(before, is_unbound):
    findings = check(program(OBSERVED("data"), Z, before=before)).each_finding()
    assert any(finding.rule == "invalid-call" and "`data`" in finding.message for _, finding in findings) == is_unbound


def test_a_fragment_that_nothing_runs_may_read_any_name():
    findings = check(program(OBSERVED("data"), Z, fit="")).each_finding()
    assert "invalid-call" not in [finding.rule for _, finding in findings]


def test_a_stuck_parameter_may_be_read_unconstrained():
    (finding,) = warnings(starting("torch.zeros(2)", "positive") + 'pyro.param("p").unconstrained()')
    assert finding.rule == "stuck-parameter"
