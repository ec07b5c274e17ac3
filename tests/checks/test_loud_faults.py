"""The faults that Pyro reports late or obscurely, and the legal programs that look like them."""

from tests.checks.cases import FIT, program, table

Z = 'z = pyro.sample("z", dist.Normal(0., 1.))\n'
UNNAMED = Z.removeprefix("z = ")
NUTS = "MCMC(NUTS(model), 1).run()"


def loss(elbo):
    return FIT.replace("Trace_ELBO()", elbo)


# observed-outside-support


def observing(law, value, **others):
    latent = Z if "z" in law else UNNAMED
    return program(f'{latent}with pyro.plate("p"):\n    pyro.sample("y", dist.{law}, obs={value})', **others)


HALF = "torch.tensor([0., .5])"
test_outside, test_inside = table(
    "observed-outside-support",
    {
        "a fraction": (observing("Bernoulli(logits=z)", HALF), "holds 0.5"),
        "a negative count": (observing("Poisson(1.)", "torch.tensor([2., -1.])"), "holds -1"),
        "a category too high": (observing("Categorical(torch.ones(3))", "torch.tensor([1, 3])"), "holds 3"),
        "noise": (observing("Bernoulli(logits=z)", "torch.rand(4)"), "continuous"),
        "zero": (observing("LogNormal(z, 1.)", HALF), "holds 0"),
        "a range": (observing("Beta(1., 1.)", "2 + torch.rand(4)"), "out of range"),
        "counts": (observing("Multinomial(3, torch.ones(2))", "torch.tensor([[1., 2.], [2., 2.]])"), "sums to 4"),
        "under MCMC": (observing("Bernoulli(logits=z)", HALF, fit=NUTS), "in silence"),
        "with no engine": (observing("Bernoulli(logits=z)", HALF, fit=""), "holds 0.5"),
    },
    {
        "whole floats": observing("Poisson(1.)", "torch.tensor([2., 0.])"),
        "the closed end": observing("Exponential(1.)", HALF),
        "fewer counts": observing("Multinomial(3, torch.ones(2))", "torch.tensor([1., 1.])"),
        "thresholded noise": observing("Bernoulli(logits=z)", "(torch.rand(4) < .5).float()"),
        "rounded noise": observing("Poisson(1.)", "torch.rand(4).round()"),
        "cast noise": observing("Poisson(1.)", "(9 * torch.rand(4)).long()"),
        "a discrete draw": observing("Poisson(1.)", "dist.Poisson(3.).sample((4,))"),
        "torch's discrete draw": observing("Bernoulli(.5)", "torch.bernoulli(torch.rand(4))"),
        "noise that may fit": observing("Gamma(1., 1.)", "10 + torch.randn(4)"),
        "the good part": observing("Bernoulli(.5)", "torch.tensor([0., 1., .5])[:2]"),
        "loaded": observing("Bernoulli(logits=z)", 'torch.load("f")'),
        "validate_args": observing("Bernoulli(logits=z, validate_args=False)", HALF),
        "masked out": observing("Bernoulli(logits=z).mask(False)", HALF),
        "validation off": observing("Bernoulli(logits=z)", HALF, before="pyro.enable_validation(False)"),
        "off for distributions": observing("Bernoulli(logits=z)", HALF, before="dist.enable_validation(False)"),
        "off in a block": observing("Bernoulli(.5)", HALF, fit=f"with pyro.validation_enabled(False):\n    {FIT}"),
        "off in torch": observing(
            "Bernoulli(.5)", HALF, before="torch.distributions.Distribution.set_default_validate_args(False)"
        ),
    },
)

# undeclared-batch-dim

ROW = 'pyro.sample("w", dist.Normal(torch.zeros(3), 1.))'
test_undeclared, test_declared = table(
    "undeclared-batch-dim",
    {
        "a distribution": (program(ROW), "size 3 that no plate owns; Pyro raises"),
        "on both sides": (program(ROW, ROW), "`w`"),
        "in a loop": (program("for i in range(5):\n    " + ROW.replace('"w"', 'f"w{i}"')), "`w0`"),
        "in a sequential plate": (
            program('for i in pyro.plate("p", 1):\n    ' + ROW.replace('"w"', 'f"w{i}"'), "pass"),
            "raises",
        ),
        "a factor": (program(UNNAMED + 'pyro.factor("f", torch.ones(3))'), "`f`"),
        "within the nesting": (program(ROW, fit=loss("Trace_ELBO(max_plate_nesting=1)")), "raises"),
    },
    {
        "a plate": program(f'with pyro.plate("p", 3):\n    {ROW}'),
        "a plate without a size": program(f'with pyro.plate("p"):\n    {ROW}'),
        "an event": program(ROW.replace("1.)", "1.).to_event(1)")),
        "size 1": program(ROW.replace("3", "1")),
        "a size not shown": program(ROW.replace("3", "int(input())")),
        "right of a plate": program(f'with pyro.plate("p", 2, dim=-2):\n    {ROW}'),
        "a dim not shown": program('with pyro.plate("p", 3, dim=int(input())):\n    ' + ROW.replace("(3)", "(3, 1)")),
        "an unseen handler": program(f"with tools.plate():\n    {ROW}", before="import tools"),
        "summed beyond the nesting": program(ROW, fit=loss("Trace_ELBO(max_plate_nesting=0)")),
        "a nesting not shown": program(ROW, fit=loss("Trace_ELBO(max_plate_nesting=int(input()))")),
        "validation off": program(ROW, before="pyro.enable_validation(False)"),
        "a deterministic": program(Z + 'pyro.deterministic("d", torch.ones(3))'),
        "NUTS": program(ROW, fit=NUTS),
        "Importance": program(ROW, ROW, fit="Importance(model, guide).run()"),
        "no engine": program(ROW, ROW, fit=""),
    },
)

# plate-size-mismatch


def in_plate(sizes, loc="0.", obs="None", **others):
    return program(
        f'with pyro.plate("p", {sizes}) as i:\n    pyro.sample("y", dist.Normal({loc}, 1.), obs={obs})', **others
    )


test_bind_error, test_no_bind_error = table(
    "plate-size-mismatch",
    {
        "a distribution": (in_plate("4", "torch.zeros(3)"), "size 3 along the plate `p`, whose size is 4"),
        "an observation": (in_plate("4", obs="torch.zeros(3)"), "observation"),
        "whole data": (in_plate("9, 3", obs="torch.zeros(9)"), "size 9"),
        "off by one": (in_plate("n", obs="torch.zeros(n + 1)", before="n = int(input())"), "observation"),
        "under MCMC": (in_plate("4", "torch.zeros(3)", fit=NUTS), "size 3"),
    },
    {
        "equal": in_plate("4", "torch.zeros(4)", "torch.zeros(4)"),
        "size 1": in_plate("4", "torch.zeros(1)", "torch.zeros(1)"),
        "indexed": in_plate("9, 3", obs="torch.zeros(9)[i]"),
        "pyro.subsample": in_plate("9, 3", obs="pyro.subsample(torch.zeros(9), 0)"),
        "another dim": in_plate("4, dim=-2", "torch.zeros(4, 3)"),
        "a size not shown": in_plate("int(input())", "torch.zeros(3)"),
        "the guide's subsample": in_plate("9", obs="torch.zeros(3)", guide='pyro.plate("p", 9, 3)'),
    },
)

# enumeration-unused

COIN = 'pyro.sample("c", dist.Bernoulli(.5))'
MARKED = COIN.replace("))", '), infer={"enumerate": "parallel"})')
ENUM = loss("TraceEnum_ELBO()")
test_unused, test_used = table(
    "enumeration-unused",
    {
        "a mark": (program(COIN, MARKED), "`c` is marked"),
        "config_enumerate": (program(COIN, COIN, fit=f"guide = config_enumerate(guide)\n{FIT}"), "`c` is marked"),
        "no mark": (program(COIN, COIN, fit=ENUM), "finds no site"),
        "nothing to mark": (program(Z, Z, fit=f"guide = config_enumerate(guide)\n{ENUM}"), "finds no site"),
    },
    {
        "in the guide": program(COIN, MARKED, fit=ENUM),
        "in the model": program(MARKED, "pass", fit=ENUM),
        "a model's mark under Trace_ELBO": program(MARKED, COIN),
        "on an observed site": program(MARKED.replace("infer", "obs=torch.ones(()), infer"), "pass", fit=ENUM),
        "on one path": program(f"{Z}if z > 0:\n    {MARKED}", Z, fit=ENUM),
        "not strict": program(COIN, COIN, fit=loss("TraceEnum_ELBO(strict_enumeration_warning=False)")),
        "unseen sites": program("tools.draw()", "pass", before="import tools", fit=ENUM),
        "one flag for both": program(
            COIN,
            COIN,
            fit="on = bool(input())\nguide = config_enumerate(guide) if on else guide\n"
            + loss("TraceEnum_ELBO() if on else Trace_ELBO()"),
        ),
        "no engine": program(COIN, MARKED, fit=""),
    },
)

# mcmc-unsupported-site


def chain(model):
    return program(model, fit=NUTS)


test_unsupported, test_supported = table(
    "mcmc-unsupported-site",
    {
        "Poisson": (chain('pyro.sample("k", dist.Poisson(1.))'), "discrete latent `k`"),
        "an event of coins": (chain('pyro.sample("k", dist.Bernoulli(torch.ones(2) / 2).to_event(1))'), "`k`"),
        "a subsample": (chain(f'with pyro.plate("p", 9, 3):\n    {Z}'), "subsampled plate"),
    },
    {
        "Bernoulli": chain(COIN),
        "Categorical in a plate": chain(
            'with pyro.plate("p", 3):\n    pyro.sample("k", dist.Categorical(torch.ones(2)))'
        ),
        "Binomial": chain('pyro.sample("k", dist.Binomial(3, .5))'),
        "observed": chain('pyro.sample("k", dist.Poisson(1.), obs=torch.ones(()))'),
        "conditioned": program(
            'pyro.sample("k", dist.Poisson(1.))', fit=f'model = pyro.condition(model, {{"k": torch.ones(())}})\n{NUTS}'
        ),
        "all the rows": chain(f'with pyro.plate("p", 3, 3):\n    {Z}'),
        "its own indices": chain(f'with pyro.plate("p", 9, subsample=torch.arange(3)):\n    {Z}'),
        "SVI": program(*['pyro.sample("k", dist.Poisson(1.))'] * 2),
    },
)

# not-a-distribution

TORCH = Z.replace("dist.", "torch.distributions.")
test_no_distribution, test_distribution = table(
    "not-a-distribution",
    {
        "a tensor": (program(Z, 'pyro.sample("z", torch.zeros(()))'), "a tensor"),
        "a parameter": (program(Z, 'pyro.sample("z", pyro.param("loc", torch.zeros(())))'), "a tensor"),
        "a draw": (program(Z, 'pyro.sample("z", dist.Normal(0., 1.).sample())'), "a tensor"),
        "torch's in a guide": (program(Z, TORCH), "torch's"),
        "torch's under an AutoGuide": (program(TORCH), "torch's"),
        "torch's under MCMC": (program(TORCH, fit=NUTS), "torch's"),
    },
    {
        "torch's, observed": program(TORCH.replace("1.)", "1.), obs=torch.ones(())"), "pass"),
        "torch's, replayed": program(TORCH, Z),
        "torch's inside Pyro's": program(
            *['pyro.sample("z", dist.TransformedDistribution(torch.distributions.Normal(0., 1.), []))'] * 2
        ),
        "with the mixin": program(
            Z,
            'pyro.sample("z", Own(0., 1.))',
            before="from pyro.distributions.torch_distribution import TorchDistributionMixin\n"
            "class Own(torch.distributions.Normal, TorchDistributionMixin): pass",
        ),
        "not shown": program(Z, 'pyro.sample("z", torch.load("f"))'),
    },
)

# signature-mismatch


def taking(model, guide, call, elbo="Trace_ELBO()"):
    return f"def model({model}):\n    {Z}def guide({guide}):\n    {Z}SVI(model, guide, Adam({{}}), {elbo}).step({call})"


test_unbound, test_bound = table(
    "signature-mismatch",
    {
        "too many": (taking("x", "", "1"), "the guide `guide`: it takes 0"),
        "too few": (taking("x, y", "x", "1"), "the model `model`: it gets no value for `y`"),
        "a keyword": (taking("x", "data", "x=1"), "the guide"),
        "an AutoGuide": (program(Z, fit=FIT.replace("step()", "step(1)")), "the model"),
        "MCMC": (program(Z, fit=NUTS.replace("run()", "run(1)")), "the model"),
    },
    {
        "other names": taking("x", "data", "1"),
        "defaults": taking("x, y=2", "x=0", "1"),
        "anything": taking("x, y", "*args, **kwargs", "1, y=2"),
        "arguments not shown": taking("x, y", "x, y", '*torch.load("f")'),
        "a loss that takes them": taking("", "", "1", "lambda model, guide, weight: torch.ones(())"),
        "redefined later": f"def model(x):\n    {Z}def unused():\n    Importance(model).run(1)\ndef model():\n    {Z}",
        "a test picks the call": f"def model(x, y):\n    {Z}engine = Importance(model)\n"
        'engine.run(1, 2) if torch.load("f") else engine.run(1)',
        "no engine": f"def model(x):\n    {Z}def guide():\n    {Z}",
    },
)
