"""Code that would take for ever, or all memory, gets an answer."""

from functools import partial

import pytest

from pyroguard.frontend.budget import Limits
from pyroguard.pairs.discover import module_run
from tests.support import check, evaluate, verdict

PAIR = """
def model():
    {}
    pyro.sample("z", dist.Normal(0.0, 1.0))
def guide():
    pyro.sample("z", dist.Normal(0.0, 1.0))
SVI(model, guide, Adam({{}}), Trace_ELBO()).step()
"""


@pytest.mark.parametrize(
    "statement",
    [
        "x = 10**10**10",
        "x = 1 << 10**12",
        "x = 'a' * 10**12",
        "x = [0] * 10**12",
        "x = f'{1:1000000000}'",
        "x = list(range(10**12))",
        "x = sum(i * i for i in range(10**12))",
        "x = torch.zeros(10**6, 10**6).tolist()",
    ],
)
def test_huge_values_are_not_built(statement):
    assert verdict(PAIR.format(statement)) == "verified"


@pytest.mark.parametrize("start", ["'ab'", "[1]", "(1, 2)", "3"])
def test_values_that_double_in_straight_code(start):
    operator = "*" if start == "3" else "+"
    assert verdict(PAIR.format(f"x = {start}" + f"; x = x {operator} x" * 60)) != "mismatch"


@pytest.mark.parametrize(("pair", "use"), [("(x, x)", "str(x); x == x"), ("[x, x]", "torch.tensor(x)")])
def test_values_that_hold_themselves_twice(monkeypatch, pair, use):
    monkeypatch.setattr(module_run, "Limits", partial(Limits, side_steps=3_000))
    assert verdict(PAIR.format("x = 1" + f"; x = {pair}" * 60 + f"; {use}")) != "mismatch"


def test_helpers_that_double_their_calls(monkeypatch):
    monkeypatch.setattr(module_run, "Limits", partial(Limits, side_steps=10_000))
    helpers = "def f0(): pass\n" + "".join(f"def f{n + 1}(): f{n}(); f{n}()\n" for n in range(40))
    (pair,) = check(helpers + PAIR.format("f40()")).pairs
    assert pair.verdict == "unknown"
    assert "steps" in pair.findings[0].message


def test_a_costly_call_in_the_script_is_passed_over():
    helpers = "def f0(): pass\n" + "".join(f"def f{n + 1}(): f{n}(); f{n}()\n" for n in range(40))
    assert verdict(helpers + "f40()\n" + PAIR.format("pass")) == "verified"


def test_endless_recursion():
    assert verdict("def f(n): return f(n + 1)\n" + PAIR.format("f(0)")) != "mismatch"


def test_import_cycle():
    files = {"a.py": "import b\nNAME = 'z'", "b.py": "import a"}
    assert verdict("import a\n" + PAIR.format("pass").replace('"z"', "a.NAME", 1), files) == "verified"


def test_two_hundred_independent_branches():
    body = "".join(
        f"    if pyro.sample('c{n}', dist.Normal(0.0, 1.0)) > 0:\n"
        f"        total = total + pyro.sample('x{n}', dist.Normal(0.0, 1.0))\n"
        for n in range(200)
    )
    sides = "".join(f"def {name}():\n    total = 0.0\n{body}" for name in ("model", "guide"))
    assert verdict(sides + "Importance(model, guide).run()") == "verified"


def test_a_pair_that_always_runs_unknown_code_is_followed_only_a_few_times():
    body = "import unseen; unseen.go(); " + "; ".join(["x = 1 + 1"] * 400)
    evaluated = evaluate(PAIR.format(body) + "SVI(model, guide, Adam({}), Trace_ELBO()).step()\n" * 60)
    assert evaluated.ev.budget.steps < 20_000


@pytest.mark.parametrize(
    "body",
    [
        "n = 0\nfor t in range(len(data)):\n    z = N(f'z_{t}')\n    for k in range(40):\n        if z > k: n += 1",
        "x = N('x', torch.zeros(3))\nfor k in range(40): x = x * x - 0.5\nN('y', x[0])",
        "for i in range(len(data)):\n    y = data[i]\n    for k in range(40): y = torch.atan2(y, y)\n    N(f'z_{y}')",
        "p = N('z').sigmoid() * (N('w') > -9)\nfor k in range(40): p = p * p\npyro.sample('b', dist.Bernoulli(p))",
    ],
)
def test_a_value_that_reads_itself_twice_at_each_step(body):
    source = "def N(name, loc=0.0): return pyro.sample(name, dist.Normal(loc, 1.0))\ndef model(data):\n    "
    assert verdict(source + body.replace("\n", "\n    ") + "\ndef guide(data): model(data)") == "verified"
