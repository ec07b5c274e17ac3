"""Python's object model. Each snippet runs in Python and in the evaluator, and both must give one `result`."""

import textwrap

import pytest

from tests.library.stdlib.test_values import PRELUDE, plain
from tests.support import evaluate, verdict

PROGRAMS = """
class Config(dict):
    __getattr__, __setattr__ = dict.__getitem__, dict.__setitem__
c = Config({"a": 1}, b=2); c.a = 3; del c["b"]; twin = dict(c)
result = c["a"], c.a, len(c), "b" in c, isinstance(c, dict), isinstance(c, list), twin, {**c}, bool(Config())
---
class Config(dict):
    def __init__(self, **given):
        super().__init__(**given)
        self.__dict__ = self
c = Config(a=1); c["b"] = 2; c.c = 3
result = c.a, c.b, list(c.items())
---
class Lazy(collections.OrderedDict):
    def __missing__(self, key):
        self[key] = len(self)
        return self[key]
d = Lazy(); other = copy.deepcopy(d)
result = d["a"], d["b"], d["a"], d.get("c"), len(other)
---
class Steps(list):
    def doubled(self): return [2 * x for x in self]
s = Steps([1]); s.append(2); s += [3]
result = s.doubled(), s[-1], s + [4], s == [1, 2, 3], isinstance(s, Steps)
---
class Table(collections.abc.Mapping):
    def __getitem__(self, key): return key * 2
    def __iter__(self): return iter("ab")
    def __len__(self): return 2
result = list(Table().items()), dict(Table())
---
known = []
class Meta(type):
    def __new__(mcs, name, bases, members):
        known.append((name, len(bases)))
        return super().__new__(mcs, name, bases, {**members, "size": len(name)})
    def __init__(cls, name, bases, members):
        super().__init__(name, bases, members)
        cls.site = name.lower()
    def __getitem__(cls, key): return cls.site + key
    @property
    def loud(cls): return cls.site.upper()
class A(metaclass=Meta):
    def f(self): return 1
class Bb(A):
    def f(self): return super().f() + 1
result = known, Bb.site, Bb().size, Bb().f(), Bb["!"], Bb.loud
---
class Doubled:
    def __set_name__(self, owner, name): self.name = name
    def __get__(self, held, owner): return owner.__name__ if held is None else 2 * held.__dict__[self.name]
    def __set__(self, held, value): held.__dict__[self.name] = value
class A:
    x = Doubled()
    @property
    def y(self): return 1
class B(A):
    @A.y.getter
    def y(self): return A.y.fget(self) + 1
b = B(); b.x = 4; vars(b)["y"] = 9
result = b.x, B.x, b.y, [c.__name__ for c in B.__mro__[:2]], "x" in vars(A), "x" in vars(B)
---
class Proxy:
    def __init__(self, inner): self.inner = inner
    def __getattr__(self, name):
        if name.startswith("_"): raise AttributeError(name)
        return getattr(self.inner, name)
class Inner:
    a = 1
p = Proxy(Inner())
result = hasattr(p, "_a"), hasattr(p, "b"), getattr(p, "b", 2), p.a
---
class Found(Exception):
    def __init__(self, name): self.name = name
class A: pass
def first():
    try: raise Found("x")
    except Found as found: return found.name
def second(a):
    try: return a.name
    except AttributeError: return "none"
def third(table, key):
    try: return table[key]
    except KeyError: return 0
a = A(); a.name = "set"
result = first(), second(A()), second(a), third({"k": 1}, "k"), third({}, "k")
---
class A:
    def __add__(self, other): return "left"
    def __index__(self): return 1
    def __format__(self, spec): return "a" + spec
    def __delitem__(self, key): self.gone = key
class B(A):
    def __radd__(self, other): return "right"
a = A(); del a[3]
result = A() + B(), B() + A(), "xy"[1], [5, 6][a], f"{a:>}", a.gone, (lambda self: self.gone).__get__(a)()
---
class A:
    log = []
    @property
    def x(self): return 1
    @x.deleter
    def x(self): self.log.append("x")
class B:
    y = 1
    def __delattr__(self, name): A.log.append(name); super().__delattr__(name)
a, b = A(), B(); b.y = 2; del a.x, b.y
result = A.log, a.x, b.y
---
xs = [1, 2, 3, 4]; xs[1:3] = "a"; xs[:0] = [0]; del xs[-1:]
result = xs, (1, 9) < (1, 10), [2] >= [2, 0], (1,) <= (1,), {"a": 1} == {"a": 1}, {"a": 1} == {}
---
class A:
    def f(self): return 1
class B:
    def f(self): return 2
a = A(); a.__class__ = B
result = a.f()
"""


@pytest.mark.parametrize("snippet", PROGRAMS.split("---"), ids=lambda snippet: textwrap.shorten(snippet, 50))
def test_the_evaluator_agrees_with_python(snippet):
    source, real = PRELUDE + "import collections.abc" + snippet, {"__name__": "builtins"}
    exec(source, real)
    evaluated = evaluate(source)
    assert repr(plain(evaluated.ev, evaluated.value("result"))) == repr(real["result"])


@pytest.mark.parametrize(
    "body",
    [
        "if torch.rand(()) < 0.5: a.__class__ = B\n    a.draw()",
        "if hasattr(Moody(), 'x'): a.draw()",
        "Lazy()['k']; a.draw()",
        "{Keyed(): 1}; a.draw()",
        "sorted([noisy, Noisy()]); a.draw()",
        "Noise.apply(torch.ones(1)); a.draw()",
    ],
)
def test_what_is_not_followed_is_not_proved(body):
    source = f"""
import collections
def z(name): return pyro.sample(name, dist.Normal(0.0, 1.0))
class A:
    def draw(self): z("a")
class B:
    def draw(self): z("b")
class Moody:
    def __getattr__(self, name):
        if torch.rand(()) < 0.5: raise AttributeError(name)
class Lazy(collections.UserDict):
    def __missing__(self, key): return z(key)
class Keyed:
    def __hash__(self): return int(z("b"))
class Noisy:
    def __lt__(self, other): return z("b") > 0
class Noise(torch.autograd.Function):
    @staticmethod
    def forward(context, x): return z("b")
a, noisy = A(), Noisy()
def model():
    {body}
def guide(): z("a")
Importance(model, guide).run()
"""
    assert verdict(source) == "unknown"
