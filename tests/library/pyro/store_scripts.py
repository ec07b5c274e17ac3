"""Scripts with several fits over one parameter store, each with the verdict that it should get."""

HEAD = """
from functools import partial
import pyro.infer.reparam
from pyro.infer import Predictive
from pyro.infer.autoguide import *
from pyro.infer.autoguide import AutoCallable, AutoGuideList
store, clear = pyro.get_param_store(), pyro.clear_param_store
def fit(model, guide, *args):
    svi = SVI(model, guide, Adam({"lr": 0.3}), Trace_ELBO())
    for step in range(6):
        svi.step(*args)
    return svi
def wide(k):
    pyro.sample("w", dist.Normal(torch.zeros(k), 1.0).to_event(1))
def wide_guide(k):
    pyro.sample("w", dist.Normal(pyro.param("loc", torch.zeros(k)), 1.0).to_event(1))
def rows(n):
    with pyro.plate("data", n):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(z, 1.0), obs=pyro.subsample(torch.zeros(n), event_dim=0))
def shares(k):
    pyro.sample("p", dist.Dirichlet(torch.ones(k)))
def signed():
    pyro.sample("s", dist.Normal(-5.0, 0.1))
def positive():
    pyro.sample("s", dist.LogNormal(0.0, 1.0))
"""

INDEXED = """
def model(y, idx):
    with pyro.plate("data", 10, subsample=idx) as ind:
        z = pyro.sample("z", dist.Normal({loc}, 1.0))
        pyro.sample("y", dist.Normal(z, 1.0), obs=y[{index}])
guide = AutoNormal(model{options})
y = torch.randn(10)
fit(model, guide, y, torch.arange(4))
fit(model, guide, y, torch.arange(4, 10))
"""
MIXED = """
def model():
    pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("cells", 3):
        pyro.sample("z", dist.Normal(0.0, 1.0))
def by_hand():
    with {plate}:
        pyro.sample("z", dist.Normal(0.0, 1.0))
guide = AutoGuideList(model)
guide.append(AutoNormal(poutine.block(model, hide=["z"])))
guide.append({part})
fit(model, guide)
"""
HALVES = """
def model():
    with {context}:
        pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.sample("b", dist.Normal(0.0, 1.0))
first, second = {0}(poutine.block(model, hide=["b"])), {1}(poutine.block(model, hide=["a"]))
def guide():
    first()
    second()
fit(model, guide)
"""
STARTS = """
def guide():
    pyro.sample("s", dist.Delta(pyro.param("s_map", torch.tensor({}), constraint=constraints.positive)))
fit(positive, guide)
"""
SWITCHED = """
class Net:
    calls = 0
    def model(self, predict=False):
        if predict:
            self.calls += 1
        if self.calls > {}:
            pyro.sample("extra", dist.Normal(0.0, 1.0))
        signed()
net = Net()
{}
fit(net.model, signed)
"""
PER_ROW = """
def guide(n):
    loc = pyro.param("loc", torch.zeros(n))
    with pyro.plate("data", n):
        pyro.sample("z", dist.Normal(loc, 1.0))
"""
MASKED = """
def model():
    pyro.sample("t", dist.MaskedMixture(torch.tensor([True, False]), dist.Normal(0.0, 1.0), {}).to_event(1))
fit(model, AutoNormal(model))
"""
COSTLY = """
def helper():
    total, digits = 0, (0, 1, 2, 3, 4, 5, 6, 7, 8, 9)
    for a in digits:
        for b in digits:
            for c in digits:
                total += a * b * c
    {}
helper()
"""
IMPROPER = """
def model():
    pyro.sample("s", dist.ImproperUniform(constraints.positive, (), ()))
fit(model, AutoNormal(model{}))
"""
CLAMPED = """
def guide():
    pyro.sample("s", dist.Delta(pyro.param("p", torch.tensor(1.0))))
svi = SVI(positive, guide, Adam({{"lr": 0.5}}), Trace_ELBO())
for step in range(9):
    svi.step()
    {}
"""
CLAMPS = (
    "for value in store.values(): value.data.clamp_(min=0.1)",
    "for name in store.keys(): pyro.param(name).data.clamp_(min=0.1)",
    "pyro.param('p').unconstrained().data.clamp_(min=0.1)",
)
PLATES = ', create_plates=lambda y, idx: pyro.plate("data", 10, subsample=idx)'
PACKING = ("AutoDiagonalNormal", "AutoMultivariateNormal", "AutoLowRankMultivariateNormal", "AutoLaplaceApproximation")
BY_SITE = ("AutoNormal", "AutoDelta", "AutoNormalMessenger")

VERIFIED = [
    *(f"for k in (2, 3):\n    clear()\n    fit(wide, {g}(wide), k)" for g in (*PACKING, *BY_SITE)),
    *(f"for k in (3, 3):\n    fit(wide, {g}(wide), k)" for g in ("AutoDiagonalNormal", *BY_SITE)),
    *(f"fit(rows, {g}(rows), 1)\nfit(rows, {g}(rows), 4)" for g in BY_SITE),
    "fit(wide, AutoNormal(wide), 2)\nfit(wide, AutoDelta(wide), 3)",
    "for k in range(2, 6):\n    fit(wide, AutoNormal(wide), k)\n    clear()",
    "for k in range(2, 6):\n    fit(wide, wide_guide, k)\n    clear()",
    "for k in range(2, 6):\n    clear()\n    fit(wide, wide_guide, k).evaluate_loss(k)",
    "for k in (2, 3):\n    clear()\n    fit(wide, wide_guide, k).evaluate_loss(k)",
    "k = 2\nwhile k < 5:\n    clear()\n    fit(wide, wide_guide, k)\n    k += 1",
    "for k in range(2, 6):\n    with store.scope():\n        fit(wide, wide_guide, k)",
    "fit(wide, wide_guide, 2)\ndel store['loc']\nfit(wide, wide_guide, 3)",
    "fit(wide, wide_guide, 2)\nstore['loc'] = torch.zeros(3)\nfit(wide, wide_guide, 3)",
    "fit(wide, wide_guide, 2)\nkept = store.get_state()\nclear()\nfit(wide, wide_guide, 3)\n"
    "store.set_state(kept)\nfit(wide, wide_guide, 2)",
    "fit(positive, AutoDelta(positive))\nfit(signed, AutoDelta(signed))",
    "fit(signed, AutoNormal(signed))\nfit(positive, AutoNormal(positive))",
    "fit(wide, AutoNormal(wide), 2)\nfit(shares, AutoNormal(shares), 3)",
    "fit(wide, AutoDiagonalNormal(wide), 2)\nfit(shares, AutoDiagonalNormal(shares), 3)",
    "pyro.settings.set(module_local_params=True)\nfor k in (2, 3):\n    Trace_ELBO().loss(wide, AutoNormal(wide), k)",
    "class Mine(AutoNormal):\n    pass\nfit(wide, AutoNormal(wide), 2)\nfit(wide, Mine(wide), 3)",
    "guide = AutoNormalMessenger(rows, amortized_plates=('data',))\nfit(rows, guide, 5)\nfit(rows, guide, 3)",
    "fit(wide, AutoNormal(wide, init_loc_fn=init_to_value(values={'w': torch.ones(3)})), 3)",
    "fit(rows, AutoNormal(rows, init_loc_fn=init_to_value(values={'z': torch.tensor(1.0)})), 3)",
    "fit(wide, AutoDelta(wide, lambda site: init_to_mean(site)), 3)",
    "guide = AutoNormal(wide)\nfit(wide, guide, 3)\nguide.median(2)\nPredictive(wide, guide=guide, num_samples=2)(3)\n"
    "fit(wide, guide, 3)",
    "Predictive(wide, guide=wide_guide, num_samples=2)(2)\nclear()\nfit(wide, wide_guide, 3)",
    INDEXED.format(loc="0.0", index="ind", options=""),
    INDEXED.format(loc="torch.zeros(len(idx))", index="idx", options=PLATES),
    "guide = AutoNormal(rows, create_plates=lambda n: pyro.plate('data', n, subsample_size=2))\nfit(rows, guide, 5)",
    MIXED.format(plate="guide.plates['cells']", part="AutoDelta(poutine.block(model, hide=['mu']))"),
    HALVES.format("AutoNormal", "AutoDiagonalNormal", context="poutine.scale(scale=1.0)"),
    MIXED.format(plate="guide.plates['cells']", part="by_hand"),
    "def start(site):\n    return {'w': torch.zeros(3)}[site['name']]\n"
    "model = poutine.reparam(wide, {'w': pyro.infer.reparam.LocScaleReparam()})\n"
    "fit(model, AutoNormal(model, init_loc_fn=start), 3)",
    "import random\nguide = AutoDelta(shares)\nif random.random() < 0.5:\n    guide(3)\nfit(shares, guide, 3)",
    STARTS.format("1.0"),
    MASKED.format("dist.Cauchy(0.0, 1.0)"),
    PER_ROW + "for start in range(0, 12, 4):\n    fit(rows, guide, len(torch.zeros(12)[start : start + 4]))",
    "fit(wide, wide_guide, 2)" + COSTLY.format("clear()") + "fit(wide, wide_guide, 3)",
    IMPROPER.format(", init_loc_fn=init_to_value(values={'s': torch.tensor(1.0)})"),
    SWITCHED.format(0, "Predictive(net.model, num_samples=2)(False)"),
    "posterior = AutoNormal(signed)\nposterior()\n"
    "def model():\n    with poutine.block():\n        s = posterior()['s']\n"
    "    pyro.sample('t', dist.Normal(s, 1.0))\nfit(model, AutoNormal(model))",
]

MISMATCHED = [
    *(f"for k in (2, 3):\n    fit(wide, {g}(wide), k)" for g in (*PACKING, *BY_SITE)),
    *(f"fit(rows, {g}(rows), 4)\nfit(rows, {g}(rows), 3)" for g in BY_SITE),
    *(f"for k in range(2, 6):\n    fit(wide, {g}(wide), k)" for g in ("AutoNormal", "AutoDiagonalNormal")),
    "for k in range(2, 6):\n    fit(wide, wide_guide, k)",
    "clear()\nfor k in range(2, 100):\n    fit(wide, wide_guide, k)",
    "losses = [fit(wide, wide_guide, k) for k in range(2, 5)]",
    "fit(shares, AutoNormal(shares), 3)\nfit(shares, AutoNormal(shares), 4)",
    "fit(wide, AutoNormalMessenger(wide), 2)\nfit(wide, AutoRegressiveMessenger(wide), 3)",
    "fit(signed, AutoDelta(signed))\nfit(positive, AutoDelta(positive))",
    "def listed():\n    guide = AutoGuideList(wide)\n    guide.append(AutoNormal(wide))\n    return guide\n"
    "fit(wide, listed(), 2)\nfit(wide, listed(), 3)",
    "old = AutoNormal(wide)\nfit(wide, old, 2)\nclear()\nold()\nfit(wide, AutoNormal(wide), 3)",
    "old = AutoNormal(wide)\nfit(wide, old, 2)\nclear()\nfit(wide, AutoNormal(wide), 3)\nfit(wide, old, 2)",
    "guide = AutoNormalMessenger(rows)\nfit(rows, guide, 5)\nclear()\nfit(rows, guide, 3)",
    "guide = AutoNormalMessenger(rows)\nguide.median(5)\nfit(rows, guide, 3)",
    "guide = AutoDelta(rows)\nguide.median(5)\nfit(rows, guide, 3)",
    "fit(wide, wide_guide, 2)\nkept = store.get_state()\nclear()\nstore.set_state(kept)\nfit(wide, wide_guide, 3)",
    "pyro.param('AutoNormal.locs.w', torch.zeros(2))\npyro.param('AutoNormal.scales.w', torch.ones(2))\n"
    "fit(wide, AutoNormal(wide), 3)",
    "Predictive(wide, guide=wide_guide, num_samples=2)(2)\nfit(wide, wide_guide, 3)",
    "Predictive(wide, guide=AutoNormal(wide), num_samples=2)(2)\nfit(wide, AutoNormal(wide), 3)",
    "from pyro.infer.inspect import get_dependencies\nget_dependencies(wide_guide, (2,))\nfit(wide, wide_guide, 3)",
    SWITCHED.format(0, "Predictive(net.model, num_samples=2)(True)"),
    "fit(wide, AutoDelta(wide, partial(init_to_value, values={'w': torch.ones(2)})), 3)",
    "fit(wide, AutoDiagonalNormal(wide, lambda site: torch.zeros(2)), 3)",
    "fit(wide, AutoNormal(wide, init_loc_fn=init_to_value(values={'w': torch.tensor(1.0)})), 3)",
    "fit(positive, AutoDelta(positive, init_to_value(values={'s': torch.tensor(0.0)})))",
    INDEXED.format(loc="torch.zeros(len(idx))", index="idx", options=""),
    INDEXED.format(loc="0.0", index="idx", options=""),
    "guide = AutoNormal(rows, create_plates=lambda n: pyro.plate('data', n))\nfit(rows, guide, 5)\nfit(rows, guide, 3)",
    MIXED.format(plate="pyro.plate('cells', 3)", part="by_hand"),
    HALVES.format("AutoNormal", "AutoDelta", context="pyro.plate('data', 3)"),
    HALVES.format("AutoDiagonalNormal", "AutoDiagonalNormal", context="poutine.scale(scale=1.0)"),
    "def model():\n    signed()\n    pyro.sample('s_unconstrained', dist.Normal(0.0, 1.0))\n"
    "fit(model, AutoNormal(model))",
    *(
        f"def model():\n    with pyro.plate('data'):\n        pyro.sample('z', dist.Normal(torch.zeros(3), 1.0))\n"
        f"fit(model, {g}(model))"
        for g in ("AutoDelta", "AutoDiagonalNormal", "AutoNormalMessenger")
    ),
    *(
        "def model():\n    parts = dist.Normal(torch.zeros(2), 1.0)\n"
        f"    pyro.sample('t', dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), parts))\nfit(model, {g}(model))"
        for g in BY_SITE
    ),
    STARTS.format("0.0"),
    IMPROPER.format(""),
    MASKED.format("dist.Gamma(1.0, 1.0)"),
    PER_ROW + "fit(rows, guide, 4)\nfit(rows, guide, 3)",
    PER_ROW + "for start in range(0, 10, 4):\n    fit(rows, guide, len(torch.zeros(10)[start : start + 4]))",
    "start = init_to_generated(generate=lambda: init_to_value(values={'w': torch.zeros(1)}))\n"
    "fit(wide, AutoNormal(wide, init_loc_fn=start), 3)",
    COSTLY.format("pyro.param('loc', torch.zeros(2))") + "fit(wide, wide_guide, 3)",
    "fit(rows, AutoNormal(rows, create_plates=lambda n: pyro.plate('data', n, dim=-2)), 3)",
    "guide = AutoGuideList(rows, create_plates=lambda n: pyro.plate('data', n, subsample_size=2))\n"
    "guide.append(AutoDiagonalNormal(rows))\nfit(rows, guide, 4)",
    "guide = AutoGuideList(signed)\nguide.append(AutoNormal(partial(wide, 2)))\nfit(partial(wide, 2), guide)",
    MIXED.replace('with pyro.plate("cells", 3)', 'for _ in pyro.plate("cells", 1)').format(
        plate="poutine.scale(scale=1.0)", part="by_hand"
    ),
    STARTS.format("1.0") + "store['s_map'] = torch.tensor(0.0)\nfit(positive, guide)",
    "from pyro.contrib.easyguide import easy_guide\n"
    "for k in (2, 3):\n    fit(wide, easy_guide(wide)(lambda self, k: self.map_estimate('w')), k)",
    "def model():\n    pyro.sample('type', dist.Normal(0.0, 1.0))\nfit(model, AutoNormal(model))",
]

# Each of these is sound, or not, in a way that isn't followed. The flag says whether it runs.
UNKNOWN = [
    ("k = 2\nwhile k < 5:\n    fit(wide, wide_guide, k)\n    k += 1", False),
    ("for k in range(2, 1000):\n    if k > 2:\n        fit(wide, wide_guide, k)", False),
    ("fit(wide, wide_guide, 2)\nfor name in list(store.keys()):\n    del store[name]\nfit(wide, wide_guide, 3)", True),
    (STARTS.format("-1.0"), False),
    *((CLAMPED.format(loop), True) for loop in CLAMPS),
    (
        "def model(k):\n    for t in range(70):\n"
        "        pyro.sample(f'z_{t}', dist.Normal(torch.zeros(k), 1.0).to_event(1))\n"
        "for k in range(2, 6):\n    Trace_ELBO().loss(model, AutoDelta(model), k)",
        False,
    ),
    (SWITCHED.format(1, "Predictive(net.model, num_samples=2)(True)"), False),
]
