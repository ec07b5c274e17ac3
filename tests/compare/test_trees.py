"""Tree recursions that name, count or cut their nodes in different ways, each beside its nearest faulty twin."""

import pytest

from tests.compare.pairs import result

TREE = "def f(p):\n    if B(p + ':s'): f(p + '/0'); f(p + '/1')\n    else: N(p + ':v')\nf('t')"
LISTED = """
def g(q):
    p = '/'.join(map(str, q))
    if B(p + ':s'): g(q + [1]); g(q + [{}])
    else: N(p + ':v')
g(['t'])
"""
SHOWN = "def f(q):\n    if B(f's{q}'): f(q + (0,)); f(q + ({},))\nf(())"
DEEP = "def f(p, d):\n    if d != 30 and B(p): f(p + 'l', d + 1); f(p + 'r', d + 1)\nf('t', 0)"
LONG = "def g(p):\n    if len(p) < {} and B(p): g(p + 'l'); g(p + 'r')\ng('t')"
ENDS = "def f(a, b):\n    if b - a > 1 and B(f'{a}_{b}'): f(a, (a + b) // 2); f({}, b)\nf(0, len(data))"
SPAN = "def g(a, n):\n    if n >= 2 and B(f'{a}_{a + n}'): g(a, n // 2); g(a + n // 2, n - n // 2)\ng(0, len(data))"
CALLEE = "def f(p, x):\n    if x < 0.1: return\n    u = U(p); f(p + 'l', x * u); f(p + 'r', x * (1 - u))\nf('t', 1.0)"
CALLER = (
    "def g(p, x):\n    y = x * U(p)\n    if y >= 0.1: g(p + 'l', y)\n    if x - y >= {}: g(p + 'r', x - y)\ng('t', 1.0)"
)
PARENT = """
def g(p):
    for c in (p + '/0', p + '/1'):
        if B(c + ':s'): g(c)
        else: N({} + ':v')
g('t') if B('t:s') else N('t:v')
"""
NODE = """
class Node:
    def __init__(self, p):
        self.p = p
        self.kids = [Node(f'{self.p}/{i}') for i in range({})] if B(p + ':s') else N(p + ':v')
Node('t')
"""
SCOPED = """
from pyro.contrib.autoname import scope
def f():
    if B('s'):
        for side in ('l', '{}'):
            with scope(prefix=side): f()
f()
"""
PREFIXED = "def g(p):\n    if B(p + 's'): g(p + 'r/'); g(p + 'l/')\ng('')"
FAMILY = "def f(p):\n    for i in range(int(P(p + ':n'))): f(f'{p}/{i}')\nf('t')"
INSIDE = "def g(p):\n    for i in range(int(P(p + ':n'))):\n        with poutine.{}: g(f'{p}/{i}')\ng('t')"
COUNTER = "n = 0\ndef f():\n    nonlocal n\n    n += 1\n    if B(f's_{n}'): f(); f()\nf()"
NODES = "def g(xs):\n    xs.append(None)\n    if B(f's_{len(xs)}'): g(xs); {}; g(xs)\ng([])"


@pytest.mark.parametrize(
    ("model", "guide", "right", "wrong"),
    [
        (TREE, LISTED, 0, 0.0),
        (SHOWN, SHOWN, 1, 0),
        (DEEP, LONG, 31, 30),
        (ENDS, SPAN, "(a + b) // 2", "a + 1"),
        (ENDS, ENDS, "(a + b) // 2", "a + (b - a) // 3"),
        (CALLEE, CALLER, 0.1, 0.2),
        (TREE, PARENT, "c", "p"),
        (TREE, NODE, 2, 3),
        (SCOPED, PREFIXED, "r", "l"),
        (FAMILY, INSIDE, "scale(scale=2.0)", "block()"),
        (COUNTER, NODES, "len(xs)", "xs.pop()"),
    ],
)
def test_a_pair_and_its_twin(model, guide, right, wrong, monkeypatch):
    monkeypatch.setattr("pyroguard.analysis.comparing.SEARCH_DEPTHS", ())

    def verdict(hole):
        return result(model.replace("{}", str(hole)), guide.replace("{}", str(hole)))

    assert verdict(right) == "verified"
    assert verdict(wrong) != "verified"
