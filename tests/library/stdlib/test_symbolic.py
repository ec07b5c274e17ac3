"""The library on values that aren't constant."""

import textwrap

import pytest

from pyroguard.calculus.terms import Const, LeafRef, subterms
from pyroguard.values import data, sequences
from pyroguard.values.merging import alternatives
from tests.support import evaluate, verdict

PRELUDE = """
import argparse, collections, contextlib, functools, itertools, math, pickle, random, tqdm
parser = argparse.ArgumentParser()
parser.add_argument("--n", type=int, default=3)
parser.add_argument("--rate", type=float)
parser.add_argument("--kind", choices=["a", "b", "c"], default="a")
parser.add_argument("--name", default="x")
parser.add_argument("--jit", action="store_true")
args = parser.parse_args()
n = args.n
"""


def value_of(expression):
    return evaluate(f"{PRELUDE}result = {expression}").value("result")


@pytest.mark.parametrize(
    "claim",
    [
        'f"z_{n}" == "z_%d" % n == "z_{}".format(n) == "z_" + str(n) == "_".join(["z", str(n)])',
        'f"z_{n:02d}" == "z_%02d" % n == "z_{:02d}".format(n)',
        'f"probs_{n}".startswith("probs_") and not f"z_{n}".startswith(("probs_", "z_loc"))',
        'f"z_{n}"[0:3] not in ["pro", "loc"] and "obs" not in f"z_{n}"',
        'f"z_{n}".split("_")[0] == "z" and int(f"z_{n}".split("_")[-1]) == n',
        'f"z_{n}".replace("z", "x") == f"x_{n}" and f"a.{args.name}".partition(".")[2] == args.name',
        "len(range(n)) == max(n, 0) == len(list(enumerate(range(n)))) == len(set(range(n)))",
        "len(list(zip(range(n), itertools.count()))) == len(range(n)) == len(tqdm.trange(n))",
        'args.kind != "d" and not args.kind.upper().startswith("a")',
        "isinstance(n, int) and isinstance(args.jit, bool) and args.name is not None",
        "math.exp(math.log(n)) == n and abs(n) == abs(n) and round(n) == n",
    ],
)
def test_decided_claims(claim):
    assert data.integer_of(value_of(f"int({claim})")) == 1


@pytest.mark.parametrize(
    "claim",
    [
        "args.rate is None",
        "args.jit",
        'args.kind == "c"',
        'args.name.startswith("x")',
        'f"z_{n}".endswith("1")',
        "random.random() == random.random()",
        'list({"a", "b"})[0] == "a"',
        'isinstance(pickle.load(open("f")), dict)',
        'hasattr(pickle.load(open("f")), "x")',
    ],
)
def test_open_claims(claim):
    assert not isinstance(value_of(f"bool({claim})").term, Const)


def test_flags_are_free_leaves_named_as_the_user_reads_them():
    leaves = [term.leaf for term in subterms(value_of("n").term) if isinstance(term, LeafRef)]
    assert [(leaf.name, leaf.sort, leaf.free) for leaf in leaves] == [("args.n", "int", True)]


def test_a_copy_of_an_unknown_dict_has_items_of_its_own():
    source = 'import copy, json; old = json.load(open("f")); new = copy.deepcopy(old); new["n"] = 5; n = old["n"]'
    assert not isinstance(evaluate(source).value("n").term, Const)


def test_attributes_under_computed_names_are_found_again():
    source = """
    class Holder: ...
    holder = Holder()
    holder.size, holder.layer_0 = 2, "old"
    setattr(holder, f"layer_{n}", "new")
    result = holder.size, getattr(holder, f"layer_{n}") == "new", holder.layer_0, hasattr(holder, "other")
    """
    size, found, first, other = sequences.concrete(evaluate(PRELUDE + textwrap.dedent(source)).value("result").parts)
    assert (data.integer_of(size), data.integer_of(found), data.integer_of(other)) == (2, 1, 0)
    assert not isinstance(first.term, Const)


def test_attrs_classes_bind_their_fields():
    source = """
    import attr
    @attr.s
    class Settings:
        _size = attr.ib(converter=int)
        names = attr.ib(default=attr.Factory(list))
    settings = Settings(size="3")
    result = settings._size + len(settings.names)
    """
    assert data.integer_of(evaluate(source).value("result")) == 3


def test_choices_split_a_registry():
    chosen = value_of('{"a": len, "b": abs, "c": min, "d": max}[args.kind]')
    assert {value.name for _, value in alternatives(chosen)} == {"builtins.len", "builtins.abs", "builtins.min"}


@pytest.mark.parametrize(
    "expression", ['"a" * 10**12', '"a".zfill(10**12)', '"%999999999999d" % 1', "math.factorial(10**9)"]
)
def test_huge_constants_are_not_built(expression):
    assert not isinstance(value_of(expression).term, Const)


PAIR = """
import collections, contextlib, functools, itertools, pyro, pyro.distributions as dist
from pyro import poutine
def draw(name):
    return pyro.sample(name, dist.Normal(0.0, 1.0))
def model(xs):
    for i in range(len(xs)):
        draw(f"z_{{i}}")
def guide(xs):
    {}
"""


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ('for i, _ in enumerate(xs): draw("z_%d" % i)', "verified"),
        ('for i in reversed(range(len(xs))): draw("z_{}".format(i))', "verified"),
        ('for i, _ in zip(itertools.count(), xs): draw("z_" + str(i))', "verified"),
        ('list(map(draw, [f"z_{i}" for i in range(len(xs))]))', "verified"),
        ('sum(draw(f"z_{i}") for i in range(len(xs)))', "verified"),
        (
            'seen = collections.defaultdict(list)\n    for i in range(len(xs)): seen["z"].append(draw(f"z_{i}"))',
            "verified",
        ),
        ('for i, _ in enumerate(xs, 1): draw("z_%d" % i)', "mismatch"),
        ('map(draw, [f"z_{i}" for i in range(len(xs))])', "mismatch"),
        ('any(draw(f"z_{i}") > 0 for i in range(len(xs)))', "unknown"),
        ('for i in range(len(xs)): functools.lru_cache(draw)(f"z_{i}")', "unknown"),
        ('exec("pass")', "unknown"),
        ('ids = itertools.count()\n    for _ in xs: draw(f"z_{next(ids)}")', "verified"),
        ('ids = itertools.count(1)\n    for _ in xs: draw(f"z_{next(ids)}")', "mismatch"),
        (
            "@functools.singledispatch\n    def each(xs): pass\n"
            '    @each.register\n    def _(xs: list): [draw(f"z_{i}") for i in range(len(xs))]\n    each(xs)',
            "unknown",
        ),
        (
            "with contextlib.ExitStack() as stack:\n"
            "        stack.enter_context(poutine.block())\n"
            '        for i in range(len(xs)): draw(f"z_{i}")',
            "mismatch",
        ),
        (
            "with contextlib.ExitStack() as stack:\n"
            "        if len(xs) > 2: stack.enter_context(poutine.block())\n"
            '        for i in range(len(xs)): draw(f"z_{i}")',
            "unknown",
        ),
        (
            'with contextlib.suppress(ValueError):\n        for i in range(len(xs)): draw(f"z_{i}")',
            "unknown",
        ),
    ],
)
def test_verdicts(body, expected):
    assert verdict(PAIR.format(body)) == expected


DRAWN = """
import bisect, contextlib, itertools, math
def draw(name): return pyro.sample(name, dist.Normal(0.0, 1.0))
def hidden_if(test):
    with contextlib.ExitStack() as stack:
        if test: stack.enter_context(poutine.block())
        draw("z")
def side(body):
    x, y = draw("x").item(), draw("y").item()
    body(x, y, int(pyro.sample("n", dist.Poisson(2.0))))
def model(): side(lambda x, y, n: %s)
def guide(): side(lambda x, y, n: %s)
"""
EDGES = '[draw(f"e_{i}_{j}") for i, j in itertools.%s(range(n), 2)]'
BELOW = '[draw(f"e_{i}_{j}") for j in range(n) for i in range(j)]'


@pytest.mark.parametrize(
    ("in_model", "in_guide", "expected"),
    [
        ('bisect.bisect([0, 2], x) == 1 and draw("z")', '0 <= x < 2 and draw("z")', "verified"),
        ('bisect.bisect([0, 2], n) == 1 and draw("z")', 'bisect.bisect_left([0, 2], n) == 1 and draw("z")', "mismatch"),
        ('sorted([x, y, 0.0], reverse=True)[0] > 1 and draw("z")', '(x > 1 or y > 1) and draw("z")', "verified"),
        ('sorted([x, y])[0] > 1 and draw("z")', '(x > 1 or y > 1) and draw("z")', "mismatch"),
        ('round(x) > 0 and draw("z")', 'x > 0.5 and draw("z")', "verified"),
        ('round(n / 2) > 0 and draw("z")', 'n > 0 and draw("z")', "mismatch"),
        ('math.hypot(x, y) > 1 and draw("z")', 'math.sqrt(y * y + x * x) > 1 and draw("z")', "verified"),
        ('x > 0 or draw("z")', "hidden_if(x > 0)", "verified"),
        ('x > 0 or draw("z")', "hidden_if(x > 1)", "mismatch"),
        (EDGES % "combinations", BELOW, "verified"),
        (EDGES % "permutations", BELOW, "mismatch"),
    ],
)
def test_functions_of_drawn_values(in_model, in_guide, expected):
    assert verdict(DRAWN % (in_model, in_guide)) == expected


@pytest.mark.parametrize(("count", "expected"), [(100, "verified"), (99, "mismatch")])
def test_priors_are_set_under_computed_names_in_a_long_loop(count, expected):
    source = f"""
    class Net(pyro.nn.PyroModule):
        def forward(self): return [getattr(self, f"w{{i}}") for i in range(100)]
    net = Net()
    for i in range(100): setattr(net, f"w{{i}}", pyro.nn.PyroSample(dist.Normal(0.0, 1.0)))
    def model(): return net()
    def guide(): return [pyro.sample(f"w{{i}}", dist.Normal(0.0, 1.0)) for i in range({count})]
    """
    assert verdict(source) == expected
