"""The faults that Pyro passes in silence, and the legal programs that look like them."""

from tests.checks.cases import FIT, program, table

Z = 'z = pyro.sample("z", dist.Normal(0., 1.))\n'

# param-name-reused

SIZED = """
def model(n):
    pyro.sample("w", dist.Normal(torch.zeros(n), 1.).to_event(1))
def guide(n):
    pyro.sample("w", dist.Normal(pyro.param("loc", torch.zeros(n)), 1.).to_event(1))
def fit(n):
    svi = SVI(model, guide, Adam({}), Trace_ELBO())
    for step in range(100):
        svi.step(n)
"""
NETS = """
def fit(net, update=False):
    def model():
        pyro.module("net", net, update_module_params=update)
        pyro.sample("y", dist.Normal(net(torch.ones(2)), 1.).to_event(1), obs=torch.ones(1))
    SVI(model, lambda: None, Adam({}), Trace_ELBO()).step()
"""
POSITIVE = 'pyro.param("s", torch.ones(()), constraint=constraints.positive)\n'
test_reused, test_not_reused = table(
    "param-name-reused",
    {
        "two fits": (SIZED + "fit(2)\nfit(3)", "another shape"),
        "a loop of fits": (SIZED + "for n in [2, 3, 4]:\n    fit(n)", "another shape"),
        "a range of fits": (SIZED + "for n in range(2, 60):\n    fit(n)", "another shape"),
        "cleared too early": (SIZED + "pyro.clear_param_store()\nfit(2)\nfit(3)", "another shape"),
        "across the pair": (program(POSITIVE, 'pyro.param("s", torch.ones(()))'), "another constraint"),
        "by the script": (program(POSITIVE, "pass", before='pyro.param("s", torch.ones(()))'), "another constraint"),
        "two modules": (NETS + "fit(nn.Linear(2, 1))\nfit(nn.Linear(2, 1))", "never trains"),
        "a loop of modules": (NETS + "for _ in range(60):\n    fit(nn.Linear(2, 1))", "never trains"),
    },
    {
        "same shape": SIZED + "fit(2)\nfit(2)",
        "cleared": SIZED + "fit(2)\npyro.clear_param_store()\nfit(3)",
        "cleared in the loop": SIZED + "for n in range(2, 60):\n    fit(n)\n    pyro.get_param_store().clear()",
        "perhaps cleared": SIZED + "fit(2)\nif input():\n    pyro.clear_param_store()\nfit(3)",
        "cleared by unseen code": SIZED + "import tools\nfit(2)\ntools.reset()\nfit(3)",
        "deleted": SIZED + 'fit(2)\ndel pyro.get_param_store()["loc"]\nfit(3)',
        "scoped": SIZED + "with pyro.get_param_store().scope():\n    fit(2)\nfit(3)",
        "one or the other": SIZED + "if input():\n    fit(2)\nelse:\n    fit(3)",
        "opposite tests": SIZED + "a = bool(input())\nif a:\n    fit(2)\nif not a:\n    fit(3)",
        "sizes not shown": SIZED + "fit(int(input()))\nfit(3)",
        "two tests": SIZED + "def test_a():\n    fit(2)\ndef test_b():\n    fit(3)",
        "constrained beforehand": program('pyro.param("s", torch.ones(()))', "pass", before=POSITIVE),
        "constrained by the guide": program('pyro.param("s", torch.ones(()))', POSITIVE),
        "a bare read": program('pyro.param("s")', POSITIVE),
        "another start": program(POSITIVE.replace("ones(())", "tensor(2.)"), POSITIVE),
        "one module twice": NETS + "net = nn.Linear(2, 1)\nfit(net)\nfor _ in range(60):\n    fit(net)",
        "shared on purpose": NETS + "fit(nn.Linear(2, 1))\nfit(nn.Linear(2, 1), True)",
    },
)

# condition-without-effect


def under(handler, model=Z + 'pyro.sample("y", dist.Normal(z, 1.))', before=""):
    return program(model, before=before, fit=f"model = {handler}\nguide = AutoNormal(model)\n{FIT}")


SERIES = 'for t in range(int(input())):\n    pyro.sample(f"y_{t}", dist.Normal(0., 1.))'
LIFTED = """
prior = {{"{}": dist.Normal(torch.zeros(1), 1.).to_event(1)}}
pyro.random_module("net", nn.Linear(2, 1), prior)()
"""
ONE = "torch.ones(())"
test_key_without_effect, test_key_with_effect = table(
    "condition-without-effect",
    {
        "condition": (under(f'pyro.condition(model, {{"Y": {ONE}}})'), "`Y` names no site"),
        "do": (under(f'pyro.do(model, {{"x": {ONE}}})'), "`do`"),
        "reparam": (under('poutine.reparam(model, {"zz": LocScaleReparam()})'), "`reparam`"),
        "block": (under('poutine.block(model, hide=["zz"])'), "`block`"),
        "random_module": (program(LIFTED.format("bais")), "names no parameter; Pyro warns"),
        "many keys": (under(f'pyro.condition(model, {{f"x{{i}}": {ONE} for i in range(9)}})'), "`x0`"),
        "no template spells it": (under(f'pyro.condition(model, {{"y3": {ONE}}})', SERIES), "`y3`"),
        "deterministic": (
            under(f'pyro.condition(model, {{"d": {ONE}}})', Z + 'pyro.deterministic("d", 2 * z)'),
            "deterministic",
        ),
    },
    {
        "a site": under(f'pyro.condition(model, {{"y": {ONE}}})'),
        "a site in a loop": under(f'pyro.condition(model, {{"y_3": {ONE}}})', SERIES),
        "a site on one path": under(
            f'pyro.condition(model, {{"y": {ONE}}})',
            Z + 'if torch.rand(()) > 0.5:\n    pyro.sample("y", dist.Normal(z, 1.))',
        ),
        "unseen sites": under(f'pyro.condition(model, {{"x": {ONE}}})', "tools.draw()", "import tools"),
        "keys not shown": under('pyro.condition(model, torch.load("f"))', Z + 'pyro.deterministic("d", 2 * z)'),
        "do on a deterministic": under(f'pyro.do(model, {{"d": {ONE}}})', Z + 'pyro.deterministic("d", 2 * z)'),
        "a parameter blocked": under('poutine.block(model, hide=["s", "t"])', POSITIVE + 'pyro.param("t")'),
        "a weight blocked": under('poutine.block(model, hide=["net$$$bias"])'),
        "a site that an option turns off": under(
            'poutine.block(model, hide=["y"])',
            Z + 'if EXTRA:\n    pyro.sample("y", dist.Normal(z, 1.))',
            "EXTRA = False",
        ),
        "a plate blocked": under('poutine.block(model, hide=["p"])', 'pyro.plate("p", 3)'),
        "a site that another setting decentres": under('poutine.block(model, hide=["z_decentered"])'),
        "a weight lifted": program(LIFTED.format("bias")),
        "one table for both sides": program(
            Z + 'pyro.sample("y", dist.Normal(z, 1.))',
            Z,
            fit=f'model, guide = (pyro.condition(side, {{"y": {ONE}}}) for side in (model, guide))\n{FIT}',
        ),
    },
)

# module-not-registered

NET = "net = nn.Sequential(nn.Linear(2, 2), nn.ReLU(), nn.Linear(2, 1))\n"
USE = 'pyro.sample("y", dist.Normal(net(torch.ones(2)), 1.).to_event(1), obs=torch.ones(1))\n'
OWNER = """
class Owner({base}):
    def __init__(self):
        super().__init__()
        self.layers = {layers}
    def forward(self, x):
        for layer in self.layers:
            x = layer(x)
        return x
net = Owner()
"""
REGISTER = 'pyro.module("net", net)\n'


def with_net(model=USE, guide="pass", setup="", fit=FIT):
    return program(model, guide, before=NET + setup, fit=fit)


def owned(base, layers, model=REGISTER + USE):
    return program(model, "pass", before=OWNER.format(base=base, layers=layers))


test_unregistered, test_registered = table(
    "module-not-registered",
    {
        "in the model": (with_net(), "`y`"),
        "in the guide": (with_net(Z, 'pyro.sample("z", dist.Normal(net(torch.ones(2))[0], 1.))'), "`z`"),
        "registered outside": (with_net(setup=REGISTER), "never trains"),
        "in a plain list": (owned("nn.Module", "[nn.Linear(2, 1)]; self.other = nn.Linear(1, 1)"), "never trains"),
    },
    {
        "by the model": with_net(REGISTER + USE),
        "by the guide": with_net(guide=REGISTER),
        "by an owner": owned("nn.Module", "nn.ModuleList([nn.Linear(2, 1)])"),
        "by an owner of many": owned("nn.Module", "nn.ModuleList([nn.Linear(2, 2) for _ in range(int(input()))])"),
        "by a PyroModule": owned("PyroModule", "nn.ModuleList([nn.Linear(2, 1)])", USE),
        "a PyroModule": with_net(setup="net = PyroModule[nn.Linear](2, 1)"),
        "by param": with_net('pyro.param("w", net.weight)\n' + USE, setup="net = nn.Linear(2, 1, bias=False)"),
        "by an earlier fit": with_net(
            fit=f"def first():\n    {REGISTER}    {USE}{FIT.replace('model', 'first')}\n{FIT}"
        ),
        "lifted": with_net(
            'lifted = pyro.random_module("n", net, dist.Normal(0., 1.))()\n' + USE.replace("net", "lifted")
        ),
        "frozen": with_net(setup="net.requires_grad_(False)"),
        "frozen one by one": with_net(setup="for p in net.parameters():\n    p.requires_grad = False"),
        "frozen by name": with_net(setup="net = nn.Linear(2, 1, bias=False)\nnet.weight.requires_grad = False"),
        "overwritten": with_net(setup="net = nn.Linear(2, 1, bias=False)\nnet.weight.data = torch.ones(1, 2)"),
        "copied into": with_net(setup="net = nn.Linear(2, 1, bias=False)\nnet.weight.data.copy_(torch.ones(1, 2))"),
        "loaded": with_net(setup='net.load_state_dict(torch.load("f"))'),
        "with an optimiser": with_net(setup="torch.optim.SGD(net.parameters(), 0.1)"),
        "trained by unseen code": with_net(setup="import tools\ntools.train(net)"),
        "detached": with_net(USE.replace("(2))", "(2)).detach()")),
        "under no_grad": with_net("with torch.no_grad():\n    " + USE),
        "feeding nothing": with_net("print(net(torch.ones(2)))"),
        "only evaluated": with_net(fit=FIT.replace("step", "evaluate_loss")),
        "under Importance": with_net(fit="Importance(model, guide).run()"),
    },
)

# plate-disagreement


def plates(model, guide, before=""):
    return program(*(f'with pyro.plate("p", {sizes}):\n    {Z}' for sizes in (model, guide)), before=before)


test_plates_disagree, test_plates_agree = table(
    "plate-disagreement",
    {
        "sizes": (plates("10", "5"), "size 10 in the model and 5 in the guide; Pyro silently"),
        "off by one": (plates("n", "n - 1", "n = int(input())"), "silently"),
        "subsamples": (plates("10, 3", "10, 4"), "raises"),
        "subsampled in the model alone": (plates("10, 3", "10"), "raises"),
    },
    {
        "equal": plates("10, 3", "10, 3"),
        "subsampled in the guide alone": plates("10", "10, 3"),
        "the model's indices give way": plates("10, subsample=torch.arange(2)", "10, 3"),
        "no size": plates("None", "None"),
        "sizes not shown": plates("n", "10", "n = int(input())"),
        "on other paths": program(
            *[f'if flag:\n    pyro.plate("p", 2)\nelse:\n    pyro.plate("p", 3)\n{Z}'] * 2,
            before="flag = torch.rand(()) < 0.5",
        ),
    },
)

# subsample-overridden

PLATE = 'pyro.plate("p", 10, subsample=torch.tensor([1, 2]))'
LOCAL = f"with {PLATE}:\n    {Z}"


def guided(guide, model=LOCAL):
    return program(model, fit=f"guide = {guide}\n{FIT}")


test_overridden, test_not_overridden = table(
    "subsample-overridden",
    {
        "AutoNormal": (guided("AutoNormal(model)"), "`AutoNormal`"),
        "AutoDelta": (guided("AutoDelta(model)"), "`AutoDelta`"),
        "another plate is made": (guided('AutoNormal(model, create_plates=lambda: pyro.plate("q", 3))'), "`p`"),
    },
    {
        "create_plates": guided(f"AutoNormal(model, create_plates=lambda: {PLATE})"),
        "a messenger": guided("AutoNormalMessenger(model)"),
        "only observations": program(f'{Z}with {PLATE}:\n    pyro.sample("y", dist.Normal(z, 1.), obs=torch.ones(2))'),
        "a size alone": program(f'with pyro.plate("p", 10, subsample_size=2):\n    {Z}'),
        "all the rows": program(f'with pyro.plate("p", 10, subsample=torch.arange(10)):\n    {Z}'),
        "None": program(f'with pyro.plate("p", 10, subsample=None):\n    {Z}'),
        "a written guide": program(LOCAL, LOCAL),
    },
)
