"""Pairs written in a shorthand. `data` is a tensor of unknown length, and `names` a list of unknown strings."""

import textwrap

from tests.support import checked

HELPERS = """
import json, math, pyroguard, elsewhere
from pyro import sample as S, param
T = torch.tensor
def N(name): return S(name, dist.Normal(0.0, 1.0))
def U(name): return S(name, dist.Uniform(0.0, 1.0))
def B(name): return S(name, dist.Bernoulli(0.5))
def P(name): return S(name, dist.Poisson(2.0))
def C(name, size): return S(name, dist.Categorical(torch.ones(size)))
data = torch.load("data.pt")
names = json.load(open("names.json"))
"""
ENGINES = {
    "svi": "SVI(model, guide, Adam({}), Trace_ELBO()).step(data)",
    "enum": "SVI(model, guide, Adam({}), TraceEnum_ELBO()).step(data)",
    "importance": "Importance(model, guide).run(data)",
    "coupled": "Importance(model, pyroguard.couple(model, guide)).run(data)",
    "none": "",
}


def _function(name, body):
    return f"def {name}(data):\n{textwrap.indent(textwrap.dedent(body).strip(), '    ')}\n"


def outcome(model, guide, engine="importance", shared=""):
    source = HELPERS + textwrap.dedent(shared) + "\n" + _function("model", model) + _function("guide", guide)
    return checked(source + ENGINES[engine]).outcome


def result(model, guide, engine="importance", shared=""):
    """The rules of the errors; or, if there are none, the verdict."""
    found = outcome(model, guide, engine, shared)
    return " ".join(sorted({f.rule for f in found.findings if f.severity == "error"})) or found.verdict
