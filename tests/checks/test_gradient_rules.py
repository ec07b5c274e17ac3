"""The rules that query the dependence graph, each on faulty programs and on legal look-alikes."""

import textwrap

import pytest

from tests.checks.cases import program, report, warnings

RULES = ("gradient-cut", "biased-gradient", "unused-latent", "unused-parameter", "mean-field-violated")
BEFORE = "import math\nimport numpy as np\nx = torch.linspace(-1.0, 1.0, 8)\ny = torch.randn(8)\n"
NUTS = "MCMC(NUTS(model), num_samples=2).run()"


def svi(loss):
    return f"SVI(model, guide, Adam({{}}), pyro.infer.{loss}()).step()"


def regression(mean, lines="", *, prior="dist.Normal(0.0, 1.0)", guide=None, before="", **options):
    model = f'z = pyro.sample("z", {prior})\n{textwrap.dedent(lines)}\n'
    model += f'with pyro.plate("rows", 8):\n    pyro.sample("y", dist.Normal({mean}, 1.0), obs=y)\n'
    return program(model, guide, before=BEFORE + textwrap.dedent(before), **options)


def guided(loc, lines="", **options):
    guide = f'p = pyro.param("p", torch.tensor(0.5))\n{lines}\npyro.sample("z", dist.Normal({loc}, 1.0))'
    return regression("z", guide=guide, **options)


def coin(mean, lines="", loss="TraceGraph_ELBO"):
    guide = 'pyro.sample("z", dist.Bernoulli(logits=pyro.param("p", torch.tensor(0.0))))'
    return regression(mean, lines, prior="dist.Bernoulli(0.5)", guide=guide, fit=svi(loss))


def bounded(prior):
    model = f'z = pyro.sample("z", {prior})\npyro.sample("y", dist.Uniform(0.0, z), obs=torch.tensor(3.0))'
    return program(model)


def two_latents(guide):
    model = 'a = pyro.sample("a", dist.Normal(0.0, 1.0))\npyro.sample("b", dist.Normal(a, 1.0))'
    return program(model, guide, fit=svi("TraceMeanField_ELBO"))


CHAIN = """
for t in range({}):
    z = pyro.sample(f"z_{{t}}", dist.Normal({}, 1.0))
"""
OWN_BACKWARD = """
class Own(torch.autograd.Function):
    @staticmethod
    def forward(ctx, z):
        return {}

    @staticmethod
    def backward(ctx, slope):
        return slope
"""
ENCODER = 'pyro.module("net", net)\npyro.sample("z", dist.Normal(net(y)[0], 1.0))'
CUTS = {
    "under an encoder": regression("z.item()", guide=ENCODER, before="net = nn.Linear(8, 1)"),
    "in a loop by hand": regression("z.item()", fit="Trace_ELBO().differentiable_loss(model, guide).backward()"),
    "in an engine that is only built": regression("z.item()", fit="svi = SVI(model, guide, Adam({}), Trace_ELBO())"),
    "in a loss module": regression("z.item()", fit="Trace_ELBO()(model, guide)().backward()"),
    "item": regression("z.item() * x"),
    "float": regression("float(z) * x"),
    "math": regression("math.exp(z) * x"),
    "data": regression("z.data * x"),
    "detach": regression("(z * x).detach()"),
    "numpy": regression("torch.tensor(np.exp(z.detach().numpy())) * x"),
    "tensor of a list": regression("torch.tensor([z, 1.0]).sum()"),
    "Tensor of a list": regression("torch.Tensor([z])"),
    "FloatTensor of a list": regression("torch.FloatTensor([z])"),
    "as_tensor of a list": regression("torch.as_tensor([z])"),
    "tolist": regression("a + b * x", "a, b = z.tolist()", prior="dist.Normal(torch.zeros(2), 1.0).to_event(1)"),
    "no_grad": regression("mean", "with torch.no_grad():\n    mean = z * x"),
    "grad disabled": regression("mean", "with torch.set_grad_enabled(False):\n    mean = torch.exp(z)"),
    "decorator": regression("line(z)", before="@torch.no_grad()\ndef line(z):\n    return z * x"),
    "under NUTS": regression("z.item()", fit=NUTS),
    "in a long loop": regression("mean", "mean = 0.0\nfor t in range(500):\n    mean = 0.9 * mean + z.item()"),
    "in a long chain": regression("z", CHAIN.format(200, "z.item()")),
    "filled in": regression("mean", "mean = torch.zeros(8)\nfor t in range(8):\n    mean[t] = z.item() * t"),
    "with noise": regression("z.item() + torch.randn(8)"),
    "in a factor": program('z = pyro.sample("z", dist.Normal(0.0, 1.0))\npyro.factor("f", -z.detach() ** 2)'),
    "in a minibatch": program(
        'z = pyro.sample("z", dist.Normal(0.0, 1.0))\nwith pyro.plate("rows", 8, subsample_size=4) as rows:\n'
        '    pyro.sample("y", dist.Normal(z.item() * x[rows], 1.0), obs=y[rows])',
        before=BEFORE,
    ),
    "a parameter": guided("p.detach()"),
    "a parameter read outside": regression("z + p", before='p = pyro.param("p", torch.tensor(0.0))'),
}
UNCUT = {
    "a live path": regression("z - z.detach()"),
    "a detached maximum": regression("(z * x - (z * x).max().detach()).exp()"),
    "stack": regression("torch.stack([z, z]).sum()"),
    "as_tensor of a tensor": regression("torch.as_tensor(z)"),
    "a backward pass of its own": regression("Own.apply(z)", before=OWN_BACKWARD.format("torch.tensor(z.item())")),
    "only evaluated": regression("z.item()", fit="SVI(model, guide, Adam({}), Trace_ELBO()).evaluate_loss()"),
    "logged": regression("z", "print(z.item())"),
    "importance": regression("z.item()", fit="Importance(model, num_samples=2).run()"),
    "another name under no_grad": regression("same", "with torch.no_grad():\n    same = z"),
    "enabled again": regression("mean", "with torch.no_grad():\n    with torch.enable_grad():\n        mean = z * x"),
    "autocast": regression("mean", 'with torch.autocast("cpu"):\n    mean = z * x'),
    "an undecorated twin": regression("line(z)", before="def line(z):\n    return z * x\nf = torch.no_grad()(line)"),
    "a live path through a draw": regression("z.item() + dist.Normal(z, 1.0).rsample()"),
    "a live path through a transform": program(
        'z = pyro.sample("z", dist.Normal(0.0, 1.0))\nshift = dist.transforms.AffineTransform(z, 1.0)\n'
        'pyro.sample("y", dist.TransformedDistribution(dist.Normal(z.item(), 1.0), [shift]), obs=torch.tensor(1.0))'
    ),
    "a discrete latent": coin("z.item()", loss="Trace_ELBO"),
    "a score function": regression(
        "z.item()", guide='pyro.sample("z", dist.Normal(pyro.param("p", torch.tensor(0.0)), 1.0).has_rsample_(False))'
    ),
    "clamped through data": guided("p", "p.data.clamp_(min=0.0)"),
    "clamped under no_grad": guided("p", "with torch.no_grad():\n    p.clamp_(min=0.0)"),
    "shifted under no_grad": guided("p", "with torch.no_grad():\n    p -= p.mean()"),
    "declared outside and read inside": regression('z + pyro.param("p")', before='pyro.param("p", torch.tensor(0.0))'),
}
JUMPS = {
    "where": regression("torch.where(x < z, 1.0, 0.0)"),
    "where with a slope": regression("torch.where(x < z, z + 2.0, z)"),
    "a mask as a number": regression("z * x + 3.0 * (z > 0).float()"),
    "if": regression("mean", "if z > 0:\n    mean = 2.0\nelse:\n    mean = -1.0"),
    "if on a number": regression("2.0 if z.item() > 0.5 else 0.0"),
    "round": regression("z.round()"),
    "floor": regression("torch.floor(z) * x"),
    "sign": regression("torch.sign(z)"),
    "index": regression("x[z.long()]"),
    "argmax": regression("x[z.argmax()]", prior="dist.Normal(torch.zeros(8), 1.0).to_event(1)"),
    "bucketize": regression("x[torch.bucketize(z, x)]"),
    "a handler's mask": program(
        'z = pyro.sample("z", dist.Normal(0.0, 1.0))\nwith pyro.plate("rows", 8), poutine.mask(mask=x < z):\n'
        '    pyro.sample("y", dist.Normal(0.0, 1.0), obs=y)',
        before=BEFORE,
    ),
    "a site in each arm": program(
        'z = pyro.sample("z", dist.Normal(0.0, 1.0))\nif z > 0:\n'
        '    pyro.sample("y", dist.Normal(z + 2, 1.0), obs=torch.tensor(1.0))\nelse:\n'
        '    pyro.sample("y", dist.Normal(z, 1.0), obs=torch.tensor(1.0))'
    ),
    "an observed support": bounded("dist.LogNormal(1.0, 1.0)"),
    "an observed window": program(
        'z = pyro.sample("z", dist.Normal(0, 1))\npyro.sample("y", dist.Uniform(z - 1, z + 1), obs=torch.ones(()))'
    ),
    "a while loop": regression("float(count)", "count = 0\nwhile count < z:\n    count += 1"),
    "a list": regression("[1.0, 2.0, 4.0][int(z)]"),
    "a slice": regression("x[: int(z)].sum()"),
    "masked assignment": regression("mean", "mean = torch.zeros(8)\nmean[x > z] = 2.0"),
    "masked_fill": regression("x.masked_fill(x > z, 3.0)"),
    "floor division": regression("z // 2"),
    "Python's round": regression("float(round(z.item()))"),
    "in a long chain": regression("z", CHAIN.format(200, "torch.where(z > 0, 1.0, -1.0)")),
    "control flow under TraceGraph": coin("5.0 if z else 0.0"),
    "a number under TraceGraph": coin("5.0 * z.item()"),
    "a list under TraceGraph": coin("[0.0, 5.0][int(z)]"),
}
CONTINUOUS = {
    "relu": regression("torch.relu(z) + z.abs() + z.clamp(max=1.0) + torch.max(z, x)"),
    "a hinge": regression("torch.where(z > 0, z, 0.1 * z)"),
    "a hinge as a mask": regression("(x - z) * (x > z).float()"),
    "a hinge multiplied out": regression("torch.where(x < z, 2 * x, (2 - 5) * z + 5 * x)"),
    "Huber": regression("torch.where(z.abs() < 1, 0.5 * z**2, z.abs() - 0.5)"),
    "elu": regression("torch.where(z > 0, z, torch.expm1(z))"),
    "softplus": regression("torch.where(z > 20, z, torch.log(1 + z.exp()))"),
    "a floor by if": regression("z", "if z < 0.1:\n    z = torch.tensor(0.1)"),
    "Python's max": regression("max(z, 0.0)"),
    "straight through": regression("z + ((z > 0).float() - z).detach()"),
    "straight through, spelt out": regression("(z > 0).float() - z.detach() + z"),
    "a square root": regression("torch.where(z > 0, 10 * z.abs().sqrt(), 0.0)"),
    "a plateau over literal data": regression("torch.where(x < z, x**2 + 1, z**2 + 1)"),
    "a fixed guide": regression("z.round()", guide='pyro.sample("z", dist.Normal(0.0, 1.0))'),
    "a backward pass of its own": regression("Own.apply(z)", before=OWN_BACKWARD.format("z.round()")),
    "only evaluated": regression("z.round()", fit="Trace_ELBO().loss(model, guide)"),
    "a test for NaN": regression("torch.where(torch.isnan(z), 0.0, z)"),
    "a failure": regression("x", "if z > 100:\n    raise ValueError\nassert z < 50"),
    "under NUTS": regression("z.round()", fit=NUTS),
    "a support beyond the data": bounded("dist.Pareto(3.0, 1.0)"),
    "a support above the maximum": program(
        'z = pyro.sample("z", dist.Normal(0.0, 1.0))\nwith pyro.plate("rows", 8):\n'
        '    pyro.sample("y", dist.Uniform(-9.0, y.max() + z.exp()), obs=y)',
        before=BEFORE,
    ),
    "a hinge by assignment": regression("mean", "mean = x - z\nmean[mean < 0] = 0.0"),
    "a hinge by masked_fill": regression("(x - z).masked_fill(x < z, 0.0)"),
    "the larger by if": regression("z if z > w else w", 'w = pyro.sample("w", dist.Normal(0.0, 1.0))'),
    "sorted": regression("z.sort()[0]", prior="dist.Normal(torch.zeros(8), 1.0).to_event(1)"),
    "the largest by argmax": regression("z[z.argmax()]", prior="dist.Normal(torch.zeros(8), 1.0).to_event(1)"),
    "switched in place": regression(
        "z.round()", guide='q = dist.Normal(pyro.param("p", x[0]), 1.0)\nq.has_rsample = False\npyro.sample("z", q)'
    ),
    "tensors under TraceGraph": coin("torch.where(z > 0, 5.0, 0.0)"),
    "control flow under Trace": coin("5.0 if z else 0.0", loss="Trace_ELBO"),
}
UNUSED = {
    "its own name": regression("x"),
    "a derived value": regression("x", "mean = z * x"),
    "under NUTS": regression("x", fit=NUTS),
    "a group effect": regression(
        "z", 'tau = pyro.sample("tau", dist.HalfNormal(1.0))\ngroup = pyro.sample("group", dist.Normal(z, tau))'
    ),
    "a sum with a child": regression("z", 'w = pyro.sample("w", dist.Normal(z, 1.0))\nmean = z + w'),
    "with a prior of its own": regression("x", 'w = pyro.sample("w", dist.Normal(z, 1.0))'),
    "a keyword of the same name": regression(
        "loc=x, scale=1.0)#", 'scale = pyro.sample("s", dist.Normal(z, 1.0))'
    ).replace("#, 1.0)", ""),
}
USED = {
    "a forecast": regression("z", 'ahead = pyro.sample("ahead", dist.Normal(z, 1.0))'),
    "a forecast for a new group": regression(
        "z", 'new = pyro.sample("new", dist.Normal(z, 1.0))\nahead = pyro.sample("ahead", dist.Normal(new, 1.0))'
    ),
    "recorded": regression("x", 'pyro.deterministic("twice", 2 * z)'),
    "kept in a list": regression("x", "seen.append(z)", before="seen = []"),
    "unnamed": regression("z", 'pyro.sample("w", dist.Normal(0.0, 1.0))'),
    "under another setting": regression("z if slope else x", before="slope = False"),
    "a chain": regression("z", CHAIN.format(200, "z")),
    "a parameter as a baseline": regression(
        "z",
        prior="dist.Bernoulli(0.5)",
        guide='b = pyro.param("b", torch.tensor(0.0))\n'
        'pyro.sample("z", dist.Bernoulli(0.5), infer={"baseline": {"baseline_value": b}})',
    ),
    "a parameter that is read again": guided('pyro.param("p")'),
}
REVERSED = 'b = pyro.sample("b", dist.Normal(0.0, 1.0))\npyro.sample("a", dist.Normal({}, 1.0))'
MEAN_FIELD = {
    "another order alone": two_latents(REVERSED.format("0.0")),
    "the model's order": two_latents(
        'a = pyro.sample("a", dist.Normal(0.0, 1.0))\npyro.sample("b", dist.Normal(a, 2.0))'
    ),
}
FAULTY = {
    **{f"cut: {name}": ("gradient-cut", source) for name, source in CUTS.items()},
    **{f"jump: {name}": ("biased-gradient", source) for name, source in JUMPS.items()},
    **{f"unused: {name}": ("unused-latent", source) for name, source in UNUSED.items()},
    "unused: a parameter": ("unused-parameter", guided("0.0")),
    "unused: a derived parameter": ("unused-parameter", guided("0.0", "loc = 2 * p")),
    "mean field": ("mean-field-violated", two_latents(REVERSED.format("b"))),
}
LEGAL = {
    f"{kind}: {name}": source
    for kind, table in (("cut", UNCUT), ("jump", CONTINUOUS), ("unused", USED), ("mean field", MEAN_FIELD))
    for name, source in table.items()
}


def found(source):
    return [finding.rule for finding in warnings(source) if finding.rule in RULES]


@pytest.mark.parametrize("name", FAULTY)
def test_faulty(name):
    rule, source = FAULTY[name]
    assert found(source) == [rule]


@pytest.mark.parametrize("name", LEGAL)
def test_legal(name):
    assert found(LEGAL[name]) == []


def test_a_cut_value_is_still_the_same_value_to_the_prover():
    sides = 'z = pyro.sample("z", dist.Normal(0.0, 1.0))\nif {} > 0:\n    pyro.sample("w", dist.Normal(z, 1.0))'
    (pair,) = report(program(sides.format("z"), sides.format("z.detach().item()"))).pairs
    assert pair.verdict == "verified"


def test_the_finding_lies_on_the_cut_and_points_to_the_density():
    source = regression("mean", "mean = z.item()")
    (finding,) = warnings(source)
    assert finding.span.end_column - finding.span.column == len("z.item()")
    assert finding.related[0].span.line == finding.span.line + 2
    assert "`z` reaches `y` only through `.item()`" in finding.message
