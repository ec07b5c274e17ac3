"""Each snippet runs in Python and in the evaluator, and both must give one `result`."""

import textwrap

import pytest

from pyroguard.values import data, sequences
from pyroguard.values.merging import entry
from pyroguard.values.model import Container, Data, Seq
from tests.support import evaluate

PRELUDE = """
import abc, argparse, collections, contextlib, copy, dataclasses, enum, functools, itertools, math, operator, re
import types, typing
"""

EXPRESSIONS = r"""
[len(range(3, 20, 4)), list(range(5, 0, -2)), list(range(0)), range(10)[3], list(range(10)[2:5])]
[list(enumerate("ab", 1)), list(enumerate(range(2, 5))), list(zip([1, 2, 3], "ab")), list(zip(range(3), range(1, 9)))]
[list(zip(*[(1, 2), (3, 4)])), list(zip()), list(reversed([1, 2, 3])), list(reversed(range(4)))]
[list(map(str, [1, 2.0])), list(map(lambda a, b: a * b, [1, 2], (3, 4))), list(filter(None, [0, 1, "", "a"]))]
[sorted([3, 1, 2], reverse=True), sorted(["bb", "a"], key=len), sorted({"b": len, "a": 1}), sorted({2, 1})]
[k for k, _ in sorted({"b": len, "a": abs}.items())]
[min(3, 1.5), max([1, 4, 2]), min([], default=7), max(["a", "ccc"], key=len), max("a", "b"), max(1, 1.0)]
[sum([1, 2, 3]), sum(range(5)), sum([[1], [2]], []), sum(x * 0.5 for x in (1, 2)), math.prod([2, 3])]
[any([]), all([]), any(x > 1 for x in [1, 2]), all(x > 1 for x in [1, 2]), all(x < 5 for x in range(4))]
[abs(-2), abs(-2.5), round(2.5), round(2.567, 1), divmod(7, -2), pow(2, 5), int(-2.7), int("12"), float("1e-3")]
[bool([]), bool("a"), str(1.0), str(None), repr("a"), format(3, "03d"), chr(97), ord("a"), int(True), float(2)]
["{}_{}".format("z", 1), "{1}{0}{name}".format(1, 2, name="x"), "{:.2f} {{}}".format(0.5), "{0[1]}".format([1, 2])]
["z_%d" % 3, "%s-%s" % ("a", 1.0), "%(a)s%%" % {"a": 1}, "%05.1f" % 2.25, "%r" % "a", "%d" % 2.7]
["a,b".split(","), " a b ".split(), "a.b.c".rsplit(".", 1), "-".join(["a", "b"]), "ab".upper(), "a=b".partition("=")]
["abc"[1], "abc"[::-1], "abcd"[1:-1], "b" in "abc", "ab" * 2, 2 * "a", "abc".startswith(("x", "a")), "7".zfill(3)]
[dict(a=1), dict([("a", 1), ("a", 2)]), dict(zip("ab", range(2))), dict({"a": 1}, a=2, b=3), dict.fromkeys("aba", 0)]
[list({"a": 1}.items()), list({"a": 1}.values()), {"a": 1}.get("b"), {"a": 1}.get("a", 2), {"a": 1}.copy()]
[set([1, 1, 2]), {1, 2} - {2}, {1} | {2}, {1, 2} & {2}, {1, 2} ^ {2, 3}, {1} <= {1, 2}, {"a": 1}.keys() - {"b"}]
[len(set("aab")), {1}.isdisjoint([2]), {1, 2}.issuperset([3]), frozenset([1]).union([2]), set(range(3))]
[[1, 2, 1].count(1), (1, 2).index(2), tuple([1]), [1, 2, 3][slice(1, None)], next(iter([4])), next(iter([]), 5)]
[isinstance(1, int), isinstance(True, int), isinstance(1.0, (int, str)), isinstance([], typing.Sequence)]
[isinstance({}, collections.abc.Mapping), isinstance(None, type(None)), type(1) is int, type("a") == list]
[callable(len), callable(lambda: 0), callable(1), hasattr([], "append"), hasattr(1, "__len__"), getattr(1, "x", 2)]
[issubclass(bool, int), issubclass(KeyError, Exception), issubclass(int, str)]
[math.log(8, 2), math.floor(2.5), math.sqrt(4), math.isnan(1.0), math.factorial(4), math.pi, math.comb(4, 2)]
[operator.add(1, 2), operator.itemgetter(1, 0)("ab"), functools.reduce(operator.mul, [2, 3], 4), operator.not_(0)]
[functools.partial(lambda a, b, c=1: (a, b, c), 1, c=2)(5), functools.partial(lambda c: c, c=2)(c=3)]
[list(itertools.product("ab", range(2))), list(itertools.product(range(2), repeat=2)), list(itertools.chain([1], "a"))]
[list(itertools.chain.from_iterable([[1], [2, 3]])), list(itertools.islice(itertools.count(2, 3), 3))]
[list(zip("ab", itertools.count())), list(itertools.repeat(1, 2)), list(itertools.combinations(range(3), 2))]
[list(itertools.accumulate([1, 2, 3])), list(itertools.zip_longest("ab", [1])), list(itertools.pairwise(range(3)))]
[list(itertools.islice(itertools.cycle("ab"), 3)), list(itertools.starmap(pow, [(2, 3)]))]
[re.sub(r"\d+", "", "z_12"), re.match(r"z_(\d+)", "z_3").group(1), re.compile("a").search("b"), re.split("_", "a_b")]
[typing.cast(int, 1), typing.TYPE_CHECKING, types.SimpleNamespace(a=1).a, vars(types.SimpleNamespace(a=1))]
"""

PROGRAMS = """
xs = [3, 1]; xs.append(2); xs.extend((5, 1)); xs.insert(1, 9); xs.remove(1); last = xs.pop(); first = xs.pop(0)
xs.sort(); xs.reverse()
result = xs, last, first
---
d = {"a": 1, "b": 2}; d.update({"a": 3}, c=4); d.setdefault("c", 0); d.setdefault("e", []).append(1)
result = d.pop("b"), d.pop("z", None), d
---
s = set(); s.add(1); s.add(1); s.update([2, 3]); s.discard(2); s |= {4}
result = s, len(s)
---
it = iter([1, 2, 3]); first = next(it); rest = list(it)
result = first, rest, list(it)
---
ids = itertools.count(3, 2); first = next(ids), next(ids)
result = first, list(zip("ab", ids))
---
@functools.singledispatch
def kind(value): return "any"
@kind.register(bool)
def _(value): return "bool"
kind.register(int, lambda value: "int")
class Namer:
    @functools.singledispatchmethod
    def of(self, value): return "any"
    @of.register(str)
    def _(self, value): return value
result = kind(True), kind(2), kind("a"), Namer().of("a"), Namer().of(1), type("B", (Namer,), {"x": 2})().x
---
calls = []
lazy = map(calls.append, [1, 2]); before = list(calls); list(lazy)
result = before, calls
---
d = collections.defaultdict(list); d["a"].append(1)
q = collections.deque([1]); q.appendleft(0); q.append(2)
result = dict(d), q.popleft(), list(q), dict(collections.OrderedDict(b=1))
---
Point = collections.namedtuple("Point", "x y", defaults=[5])
p = Point(1)
result = p.x, p[1], tuple(p._replace(y=2)), p._asdict(), Point._fields, isinstance(p, tuple)
---
class Plain(typing.NamedTuple):
    a: int
    b: str = "b"
class Rich(typing.NamedTuple):
    a: int
    def twice(self):
        return 2 * self.a
a, b = Plain(1)
(c,) = Rich(3)
result = a, b, c, Rich(a=2).twice(), Rich(2)[0]
---
@dataclasses.dataclass
class Base:
    count: typing.ClassVar[int] = 7
    a: int
    b: list = dataclasses.field(default_factory=list)
    def __post_init__(self):
        self.b.append(self.a)
@dataclasses.dataclass(frozen=False)
class Child(Base):
    c: float = 0.5
child = Child(1, c=2.0)
result = dataclasses.asdict(child), dataclasses.replace(child, a=4).b, Child(2).c, Base(1) == Base(1), Base.count
---
class Kind(enum.Enum):
    A = enum.auto()
    B = 5
class Name(str, enum.Enum):
    X = "x"
result = Kind.A.value, Kind(5).name, Kind["A"] is Kind.A, Kind.A == Kind.B, Name.X == "x", [k.name for k in Kind]
---
T = typing.TypeVar("T")
class Shape(abc.ABC, typing.Generic[T]):
    @abc.abstractmethod
    def area(self): ...
class Square(Shape[int]):
    def area(self):
        return self.side**2
    @property
    def side(self):
        return self._side
    @side.setter
    def side(self, value):
        self._side = value + 1
    @staticmethod
    def one():
        return 1
    @classmethod
    def make(cls):
        return cls()
square = Square.make(); square.side = 2; setattr(square, "tag", 1); had = hasattr(square, "tag"); delattr(square, "tag")
result = square.area(), square.one(), isinstance(square, Shape), had, hasattr(square, "tag"), type(square).__name__
---
class Frozen(object):
    def __setattr__(self, name, value):
        object.__setattr__(self, name, value * 2)
frozen = Frozen(); frozen.a = 2
result = frozen.a, isinstance(frozen, object), isinstance(frozen, dict)
---
log = []
@contextlib.contextmanager
def noted(name):
    log.append(name)
    yield name + "!"
    log.append("end")
with noted("a") as given, contextlib.nullcontext(3) as three:
    log.append(given)
result = log, three
---
def doubled(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        return 2 * function(*args, **kwargs)
    return wrapper
@doubled
@functools.lru_cache(maxsize=None)
def one(x):
    return x
@doubled
def named():
    return 1
result = one(4), named.__name__
---
class Box:
    def __init__(self):
        self.items = [[1]]
box = Box(); shallow, deep = copy.copy(box), copy.deepcopy(box); box.items[0].append(2)
result = shallow.items, deep.items
---
parser = argparse.ArgumentParser()
parser.add_argument("-n", "--num-steps", type=int, default="3")
parser.add_argument("--rate", type=float, default=0.5)
parser.add_argument("--jit", action="store_true")
parser.add_argument("--no-bias", dest="bias", action="store_false")
parser.add_argument("--name")
parser.set_defaults(name="x", extra=1)
result = sorted(vars(parser.parse_args([])).items()), sorted(vars(parser.parse_args(["--rate", "2", "--jit"])).items())
"""


def plain(ev, value):
    """The Python value, or a description that equals none."""
    if isinstance(value, Data) and data.is_literal(value):
        return data.python_value(value)
    if not isinstance(value, (Seq, Container)):
        return f"<{value}>"
    held = sequences.concrete(value.parts if isinstance(value, Seq) else ev.heap.content(value))
    if held is None:
        return f"<open {value.kind}>"
    if value.kind == "dict":
        return {plain(ev, key): plain(ev, each) for key, each in map(entry, held)}
    return {"list": list, "set": set, "frozenset": frozenset}.get(value.kind, tuple)(plain(ev, each) for each in held)


@pytest.mark.parametrize(
    "snippet",
    [f"result = {line}" for line in EXPRESSIONS.strip().splitlines()] + PROGRAMS.split("---"),
    ids=lambda snippet: textwrap.shorten(snippet, 50),
)
def test_the_evaluator_agrees_with_python(snippet):
    source, real = PRELUDE + snippet, {"__name__": "builtins"}
    exec(source, real)
    evaluated = evaluate(source)
    assert repr(plain(evaluated.ev, evaluated.value("result"))) == repr(real["result"])
