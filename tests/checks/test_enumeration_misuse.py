"""Code that doesn't allow for enumeration or vectorised particles, and its legal look-alikes."""

import pytest

from tests.checks.cases import IMPORTS, program, warnings
from tests.support import PRELUDE

ENUM = "SVI(model, guide, Adam({{}}), TraceEnum_ELBO({})).step()"
PARTICLES = "SVI(model, guide, Adam({{}}), Trace_ELBO(num_particles=4, vectorize_particles=True{})).step()"
CHAIN = "MCMC(NUTS(model, max_tree_depth=1), num_samples=1, warmup_steps=0, disable_progbar=True).run()"
BEFORE = """\
import math
from pyro.ops.indexing import Vindex
T = torch.tensor([[0.1, 0.2], [0.3, 0.9]])
y = torch.tensor([0.0, 1.0, 1.0])
one = torch.tensor(1.0)
every = {"enumerate": "parallel"}
"""
Z = "z = pyro.sample('z', dist.Categorical(torch.ones(2)), infer=every)\n"
ROWS = "with pyro.plate('rows', 3):\n    "
W = "w = pyro.sample('w', dist.Normal(torch.zeros(2), 1.0).to_event(1))\n"
B = "b = pyro.sample('b', dist.Normal(0.0, 1.0))\n"
COIN = "c = pyro.sample('c', dist.Bernoulli(0.5))\n"


def seen(mean, data="one"):
    return f"pyro.sample('y', dist.Normal({mean}, 1.0), obs={data})\n"


def summed(model, options="max_plate_nesting=1", guide="pass"):
    return program(model, guide, before=BEFORE, fit=ENUM.format(options))


def vectorised(model, options=""):
    return program(model, before=BEFORE, fit=PARTICLES.format(options))


def sampled(model):
    return program(model, before=BEFORE, fit=CHAIN)


def chain(turns, history):
    return summed(f"""\
        older = old = 0
        for t in pyro.markov(range({turns}), history={history}):
            new = pyro.sample(f'x_{{t}}', dist.Bernoulli(T[older, old]), infer=every).long()
            older, old = old, new""")


GUIDED = (
    "z = pyro.sample('z', dist.Categorical(pyro.param('q', torch.ones(2), constraint=constraints.simplex)), infer={})"
)
PLAIN_Z = "z = pyro.sample('z', dist.Categorical(torch.ones(2)))\n"
TWO_FITS = "elbo = TraceEnum_ELBO()\nSVI({}, guide, Adam({{}}), elbo).step()\nSVI({}, guide, Adam({{}}), elbo).step()"
FLAT = BEFORE + "def flat():\n    " + Z + "    " + seen("T[z, 0]")

PREDICT = "pyro.infer.Predictive(model, num_samples=5, parallel={})()"

FAULTY = {
    "prediction": (program(B + seen("b * y", "None"), before=BEFORE, fit=PREDICT.format(True)), "puts its draws"),
    "if": (summed(Z + "m = 1.0 if z == 1 else 0.0\n" + seen("m")), "a test needs a single number"),
    "item": (summed(Z + seen("z.item()"), ""), "`item` needs"),
    "int": (summed(Z + seen("T[int(z), 0]")), "`int` needs"),
    "math": (vectorised(B + seen("math.exp(b)")), "vectorised particles"),
    "guide's mark": (summed(PLAIN_Z + seen("float(z)"), guide=GUIDED.format("every")), "`float` needs"),
    "list": (summed(Z + seen("[one, -one][z]")), "a list's index needs"),
    "max": (vectorised(B + seen("max(b, 0.0)")), "`max` needs"),
    "stacked": (
        sampled(B + COIN + "pyro.sample('y', dist.Categorical(logits=torch.stack([c, 1 - c])), obs=one.long())"),
        "lost or moved",
    ),
    "unasked": (sampled(B + COIN + "if c:\n    b = b + 1\n" + seen("b")), "that NUTS does"),
    "two indices": (summed(Z + seen("T[z][1]"), "max_plate_nesting=0"), "picks from that dimension"),
    "slice first": (summed(ROWS + Z + "    " + seen("torch.ones(3, 2).cumsum(1)[:, z]", "y")), "to the left"),
    "first element": (vectorised(W + B + seen("b + w[0]")), "picks from that dimension"),
    "sum": (vectorised(W + seen("w.sum()")), "`sum` reduces"),
    "squeezed": (summed(ROWS + Z + "    " + seen("T[z, 0].reshape(1, 1, -1, 1, 1)", "y")), "lost or moved"),
    "outside": (summed(ROWS + Z + seen("T[z, 0].sum(-1, keepdim=True)")), "outside the plate `rows`"),
    "no plate": (sampled(B + COIN + seen("b * c", "y")), "outside any plate"),
    "nesting": (summed(ROWS + Z + "    " + seen("T[z, 0]", "y"), "max_plate_nesting=0"), "`max_plate_nesting` is 0"),
    "old guess": (
        program(ROWS + Z + "    " + seen("T[z, 0]", "y"), "pass", before=FLAT, fit=TWO_FITS.format("flat", "model")),
        "guessed for `flat`",
    ),
    "history": (chain(5, 1), "2 steps back"),
    "long history": (chain(5000, 1), "2 steps back"),
    "tensor scale": (
        summed("with pyro.plate('rows', 3), poutine.scale(scale=y + 1):\n    " + Z + "    " + seen("T[z, 0]", "y")),
        "a tensor as its scale",
    ),
    "subsampled": (summed(Z + "with pyro.plate('rows', 6, 3):\n    " + seen("T[z, 0]", "y")), "the scale 2"),
    "crossed": (
        summed(
            "a, b = pyro.plate('a', 3, dim=-1), pyro.plate('b', 2, dim=-2)\nwith a:\n    "
            + Z
            + "with b:\n    v = pyro.sample('v', dist.Bernoulli(0.5), infer=every)\nwith a, b:\n    "
            + seen("z + v"),
            "",
        ),
        "don't nest",
    ),
    "more global": (
        summed(
            "v = pyro.sample('v', dist.Bernoulli(0.5), infer=every)\n" + ROWS + PLAIN_Z + "    " + seen("z + v", "y"),
            guide=ROWS + GUIDED.format("every"),
        ),
        "the model sums out `v`",
    ),
    "order": (summed(ROWS + PLAIN_Z + seen("0.0"), guide=ROWS + GUIDED.format("every")), "comes after `z`"),
}
LEGAL = {
    "plated prediction": program(B + ROWS + seen("b * y", "None"), before=BEFORE, fit=PREDICT.format(True)),
    "serial prediction": program(B + seen("b * y", "None"), before=BEFORE, fit=PREDICT.format(False)),
    "sequential": summed(PLAIN_Z + seen("z.item()"), guide=GUIDED.format("{'enumerate': 'sequential'}")),
    "drawn by the guide": summed(Z + seen("z.item()"), "strict_enumeration_warning=False", GUIDED.format("{}")),
    "first axis": summed(ROWS + Z + "    " + seen("T[z][..., 1]", "y")),
    "row first": summed(Z + seen("T[1][z]")),
    "vindex": summed(ROWS + Z + "    " + seen("Vindex(torch.ones(3, 2).cumsum(1))[..., z]", "y")),
    "moved back": summed(Z + seen("T[:, z].sum(0)")),
    "where": sampled(B + COIN + ROWS + seen("torch.where(c == 1, b, -b)", "y")),
    "from the right": vectorised(W + ROWS + seen("w[..., 0] + w.sum(-1)", "y")),
    "rebuilt": vectorised(W + ROWS + seen("w.reshape(-1, 1, 2).sum(-1)", "y"), ", max_plate_nesting=1"),
    "stabilised": vectorised(W + seen("(w - w.max()).softmax(-1)[..., 0]")),
    "guarded": vectorised(B + "if torch.isnan(b).any():\n    raise ValueError\n" + seen("b")),
    "logged": vectorised(B + "print(b.mean().item())\n" + seen("b")),
    "continuous under NUTS": sampled(W + COIN + seen("w[0] * c")),
    "plate entered again": summed(
        "rows = pyro.plate('rows', 3)\nwith rows:\n    " + Z + "with rows:\n    " + seen("z", "y")
    ),
    "enough history": chain(5, 2),
    "enough long history": chain(5000, 2),
    "one scale": summed("with pyro.plate('rows', 6, 3):\n    " + Z + "    " + seen("T[z, 0]", "y")),
    "deeper first": program(
        ROWS + Z + "    " + seen("T[z, 0]", "y"), "pass", before=FLAT, fit=TWO_FITS.format("model", "flat")
    ),
}


def messages(source):
    return [finding.message for finding in warnings(source) if finding.rule == "enumeration-misuse"]


def run_in_pyro(source):
    with pytest.importorskip("pyro").get_param_store().scope():
        exec(PRELUDE + IMPORTS + source.replace("5000", "5"), {})


@pytest.mark.parametrize("name", FAULTY)
def test_faulty(name):
    source, words = FAULTY[name]
    (message,) = messages(source)
    assert words in message
    if "Pyro warns" in message:
        with pytest.warns(RuntimeWarning, match="possibly invalid dependency"):
            run_in_pyro(source)
    elif "silently" not in message:
        with pytest.raises((ValueError, RuntimeError, TypeError)):
            run_in_pyro(source)


@pytest.mark.parametrize("name", LEGAL)
def test_legal(name):
    assert messages(LEGAL[name]) == []
    run_in_pyro(LEGAL[name])
