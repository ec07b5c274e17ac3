"""Each model is written with one feature of Python, and checked against the plain guide that it should match."""

import textwrap

import libcst as cst
import pytest

from pyroguard.frontend.syntax import expressions, statements
from tests.support import verdict

HELPERS = """
def z(name): return pyro.sample(name, dist.Normal(0.0, 1.0))
def coin(name): return pyro.sample(name, dist.Bernoulli(0.5))
def count(name): return int(pyro.sample(name, dist.Poisson(3.0)))
"""


def source(model, guide):
    bodies = [textwrap.indent(textwrap.dedent(body).strip("\n"), "    ") for body in (model, guide)]
    return f"{HELPERS}def model():\n{bodies[0]}\ndef guide():\n{bodies[1]}\nImportance(model, guide).run()\n"


AGREEING = {
    "finally runs after return": ("try:\n  return z('a')\nfinally:\n  z('b')", "z('a'); z('b')"),
    "certain exception": ("try:\n  {}['k']\nexcept KeyError:\n  z('a')", "z('a')"),
    "raise in a helper": (
        "def f(): raise ValueError\ntry:\n  f()\n  z('never')\nexcept ValueError:\n  z('a')",
        "z('a')",
    ),
    "while else": ("n = 0\nwhile n < 2:\n  n += 1\nelse:\n  z(f'n{n}')", "z('n2')"),
    "nonlocal": ("n = 0\ndef f():\n  nonlocal n\n  n += 1\n  z(f'x{n}')\nf(); f()", "z('x1'); z('x2')"),
    "late binding": ("fs = [lambda: z(f'x{i}') for i in range(3)]\nfs[0]()", "z('x2')"),
    "generator": ("def g():\n  yield z('a')\n  yield from [z('b')]\nlist(g())", "z('b'); z('a')"),
    "unused generator": ("g = (z(n) for n in 'ab')\nz('c')", "z('c')"),
    "any stops early": ("any(coin(n) for n in 'ab')", "coin('a') or coin('b')"),
    "all over a long range": (
        "all(coin(f'c{i}') for i in range(500))",
        "for i in range(500):\n  if not coin(f'c{i}'): break",
    ),
    "next of a filter": (
        "k = next(i for i in range(3) if coin(f'c{i}') or i == 2)\nif k == 1: z('y')",
        "if not coin('c0'):\n  z('y') if coin('c1') else coin('c2')",
    ),
    "print calls repr": ("class C:\n  def __repr__(self): return str(z('a'))\nprint(C())", "z('a')"),
    "mean against sum": (
        "if pyro.sample('v', dist.Normal(torch.zeros(3), 1.0).to_event(1)).sum() > 0: z('y')",
        "if pyro.sample('v', dist.Normal(torch.zeros(3), 1.0).to_event(1)).mean() > 0: z('y')",
    ),
    "test at the top against a break": (
        "left, k = 1.0, 0\nwhile left > 0.1:\n  left = left * torch.sigmoid(z(f'b{k}')); k += 1",
        "import itertools\nr = 1.0\nfor k in itertools.count():\n  r *= z(f'b{k}').sigmoid()\n  if r <= 0.1: break",
    ),
    "adding up against counting down": (
        "t, k = 0.0, 0\nwhile t < 5:\n  t = t + z(f'w{k}').exp(); k += 1",
        "left, k = 5.0, 0\nwhile left > 0:\n  left = left - z(f'w{k}').exp(); k += 1",
    ),
    "walrus": ("if (x := z('x')) > 0 and x < 1:\n  z('y')", "if 0 < z('x') < 1:\n  z('y')"),
    "starred target": ("a, *rest, b = 'p', 'q', 'r', 's'\nfor n in rest: z(n + b)", "z('qs'); z('rs')"),
    "match": (
        "match (int(coin('c')), 2):\n  case (0, n): z(f'a{n}')\n  case _: z('b')",
        "z('b') if coin('c') else z('a2')",
    ),
    "format spec": ("for i in range(2): z(f'x{i:03d}|{i=}')", "z('x000|i=0'); z('x001|i=1')"),
    "tuple in a name": ("z(f'x{(1, 2)}')", "z('x(1, 2)')"),
    "escapes": (r"z('a\tb' r'\n')", r"z('a\x09b\\n')"),
    "descriptor": (
        "class D:\n  def __get__(self, o, t): return z('d')\nclass C:\n  d = D()\nC().d",
        "z('d')",
    ),
    "getattr hook": ("class C:\n  def __getattr__(self, n): return z(n)\nC().alpha", "z('alpha')"),
    "subclasses": (
        "class A: pass\nclass B(A): pass\nclass C(A): pass\nfor c in A.__subclasses__(): z(c.__name__)",
        "z('B'); z('C')",
    ),
    "instance dict": ("class C: pass\nc = C()\nc.__dict__.update(n='a')\nz(c.n)", "z('a')"),
    "context manager": (
        "class C:\n  def __enter__(self): return z('in')\n  def __exit__(self, *a): z('out')\nwith C(): return",
        "z('in'); z('out')",
    ),
    "a million turns": ("for i in range(10**6): z(f'x{i}')", "for i in reversed(range(10**6)): z('x%d' % i)"),
    "carried counter": (
        "n = 5\nfor i in range(1000):\n  z(f'x{n}')\n  n += 2",
        "for i in range(5, 2005, 2): z(f'x{i}')",
    ),
    "counter after the loop": ("n = 0\nfor _ in range(count('k')): n += 1\nz(f'x{n}')", "z(f\"x{count('k')}\")"),
    "previous turn": (
        "last = None\nfor t in range(100):\n  if last is not None and last > 0: z(f'y{t}')\n  last = z(f'x{t}')",
        "xs = [z(f'x{t}') for t in range(100)]\nfor t in range(1, 100):\n  if xs[t - 1] > 0: z(f'y{t}')",
    ),
    "list that reads itself": (
        "xs = [z('x0')]\nfor t in range(1, 100):\n  if xs[-1] > 0: z(f'y{t}')\n  xs.append(z(f'x{t}'))",
        "xs = [z(f'x{t}') for t in range(100)]\nfor t in range(99):\n  if xs[t] > 0: z(f'y{t + 1}')",
    ),
    "dict filled by a loop": (
        "d = {f'k{i}': coin(f'c{i}') for i in range(100)}\nif d['k7']: z('y')",
        "for i in range(100):\n  if coin(f'c{i}') and i == 7: z('y')",
    ),
    "return from a loop": (
        "def f():\n  for i in range(500):\n    if coin(f'c{i}'): return\n    z(f'x{i}')\nf()",
        "for i in range(500):\n  if coin(f'c{i}'): break\n  z(f'x{i}')",
    ),
    "counter on the heap in recursion": (
        "n = [0]\ndef f():\n  n[0] += 1\n  if coin(f'c{n[0]}'):\n    f(); f()\nf()",
        "k = [0]\ndef g():\n  k[0] += 1\n  if not coin(f'c{k[0]}'): return\n  g(); g()\ng()",
    ),
}

DISAGREEING = {
    "alias": ("a = ['x']; b = a; b.append('y')\nfor n in a: z(n)", "z('x')"),
    "tensor alias": ("t = torch.tensor(0.0); u = t; u += 1\nif t > 0: z('a')", "pass"),
    "branch on one turn": ("for i in range(1000):\n  if i != 700: z(f'x{i}')", "for i in range(1000): z(f'x{i}')"),
    "first turn only": (
        "first = True\nfor i in range(1000):\n  if first: z(f'x{i}')\n  first = False",
        "for i in range(1000): z(f'x{i}')",
    ),
    "bound in an earlier turn": (
        "for i in range(100):\n  if i == 0: n = i\n  z(f'x{n}')",
        "for i in range(100): z(f'x{i}')",
    ),
    "any against all": (
        "if (pyro.sample('v', dist.Normal(torch.zeros(3), 1.0).to_event(1)) > 0).any(): z('y')",
        "if (pyro.sample('v', dist.Normal(torch.zeros(3), 1.0).to_event(1)) > 0).all(): z('y')",
    ),
    "float in a name": ("z(f'x{4 / 2}')", "z('x2')"),
}

UNDECIDED = {
    "sites in a try": ("try:\n  z('a')\nexcept Exception:\n  pass", "z('a')"),
    "await": ("async def f(): await z('a')\nf()", "z('a')"),
    "lazy iterator cut short": ("for x in map(z, 'ab'): break", "z('a'); z('b')"),
    "unknown decorator": ("import mystery\n@mystery.wrap\ndef f(): z('a')\nf()", "z('a')"),
}


@pytest.mark.parametrize("name", AGREEING)
def test_agreeing(name):
    assert verdict(source(*AGREEING[name])) == "verified"


@pytest.mark.parametrize("name", AGREEING)
def test_one_more_site_is_found(name):
    model, guide = AGREEING[name]
    assert verdict(source(model, f"z('extra')\n{guide}")) == "mismatch"


@pytest.mark.parametrize("name", DISAGREEING)
def test_disagreeing(name):
    assert verdict(source(*DISAGREEING[name])) == "mismatch"


@pytest.mark.parametrize("name", UNDECIDED)
def test_undecided(name):
    assert verdict(source(*UNDECIDED[name])) == "unknown"


def test_each_node_is_handled_or_opaque_on_purpose():
    kinds = (cst.BaseExpression, cst.BaseSmallStatement, cst.BaseCompoundStatement)
    nodes = {c for c in vars(cst).values() if isinstance(c, type) and issubclass(c, kinds)}
    unhandled = {c.__name__ for c in nodes - {*expressions.HANDLERS, *statements.HANDLERS}}
    concrete = {name for name in unhandled if not name.startswith("Base")}
    assert concrete <= {
        "Await",
        "StarredDictComp",
        "TryStar",
        "TemplatedString",
        "StarredElement",
        "LazyImport",
        "LazyImportFrom",
    }
