"""Each handler inside each other: the sites are those of Pyro's trace, unless pyroguard gives up."""

from itertools import product

from pyroguard.calculus.commands import Cond, Opaque, Sample, walk
from pyroguard.library.pyro.infer.sides import run_side
from pyroguard.values.arguments import Arguments
from tests.library.pyro.test_sites import PRELUDE, our_view, pyros_view, traced
from tests.support import evaluate

BODY = """
def body():
    a = pyro.sample("a", dist.Normal(pyro.param("w", one), 1.0))
    pyro.sample("k", dist.Bernoulli(0.5))
    with pyro.plate("p", 2):
        pyro.sample("b", dist.LogNormal(0.0, 1.0))
    pyro.sample("y", dist.Normal(0.0, 1.0), obs=one)
    pyro.deterministic("d", a)
"""
HANDLERS = (
    "poutine.condition({}, {{'a': one, 'a_decentered': one, 's/b': one, 'w': one}})",
    "poutine.condition({}, {{'y': None}})",
    "poutine.do({}, {{'a': one}})",
    "poutine.uncondition({})",
    "poutine.block({}, hide=['a', 'w'])",
    "poutine.block({}, hide_types=['param', 'observe'])",
    "poutine.block({}, expose_fn=lambda site: site['name'] != 'b')",
    "poutine.lift({}, {{'w': dist.Normal(0.0, 1.0)}})",
    "poutine.substitute({}, {{'w': one}})",
    "poutine.equalize({}, ['a|y'])",
    "poutine.reparam({}, {{'a': rp.LocScaleReparam(0.0), 'b': rp.TransformReparam()}})",
    "rp.AutoReparam(centered=0.5)({})",
    "scope({}, prefix='s')",
    "name_count({})",
    "config_enumerate({})",
    "pyro.plate('q', 3, dim=-2)({})",
)


def test_nested_handlers_give_pyros_sites():
    programs = [outer.format(inner.format("body")) for outer, inner in product(HANDLERS, repeat=2)]
    evaluated = evaluate(PRELUDE + BODY + "".join(f"m{at} = {text}\n" for at, text in enumerate(programs)))
    wrong, compared = [], 0
    for at, text in enumerate(programs):
        try:
            expected = list(map(pyros_view, traced(f"{PRELUDE}{BODY}model = {text}")))
        except (AssertionError, AttributeError, RuntimeError, ValueError):
            continue
        commands = list(walk(run_side(evaluated.ev, "model", evaluated.value(f"m{at}"), Arguments())))
        if not any(isinstance(command, (Opaque, Cond)) for command in commands):
            compared += 1
            found = [our_view(command) for command in commands if isinstance(command, Sample)]
            wrong += [(text, found, expected)] * (found != expected)
    assert wrong == []
    assert compared >= 200
