"""Conditions that a shortcut would decide the wrong way. Python itself says what is right."""

import pytest

from tests.support import PRELUDE, verdict

SETUP = """
import collections, contextlib, dataclasses, enum, numpy as np
class Level(enum.IntEnum): OFF = 0
class Mode(enum.Enum):
    A = 1
    def __init__(self, value): self.on = False
Mode.on = True
@dataclasses.dataclass
class Record:
    a: int
    b: int = dataclasses.field(compare=False)
class Noisy(torch.nn.Module):
    noisy = True
    def train(self, mode=True):
        self.noisy = mode
        return super().train(mode)
class Resource:
    is_open = True
    def close(self): self.is_open = False
    def __enter__(self): pass
    def __exit__(self, kind, error, trace): return isinstance(error, RuntimeError)
def closed():
    with contextlib.closing(Resource()) as resource: pass
    return resource
def survives():
    with Resource():
        torch.linalg.cholesky(-torch.eye(2))
        return True
def goes_on(lenient):
    try: torch.linalg.cholesky(-torch.eye(2))
    except RuntimeError:
        if lenient: return False
        raise
    return True
def first():
    head, *_ = {-i for i in range(1, 100)}
    return head
"""
PAIR = """
def model(): pyro.sample("z", dist.Normal(0.0, 1.0))
def guide():
    if {}: pyro.sample("z", dist.Normal(0.0, 1.0))
SVI(model, guide, Adam({{}}), Trace_ELBO()).step()
"""


@pytest.mark.parametrize(
    "condition",
    [
        "Level.OFF",
        "Mode.A.on",
        "Record(1, 2) != Record(1, 3)",
        "Noisy().eval().noisy",
        "torch.nn.Sequential(Noisy()).eval()[0].noisy",
        "closed().is_open",
        "survives()",
        "goes_on(True)",
        "first() == -1",
        "{'a': 1, 'b': 2}.keys() == {'b': 1, 'a': 2}.keys()",
        "frozenset(['a', 'b']) == frozenset(['b', 'a'])",
        "range(2) == (0, 1)",
        "hasattr(collections.deque(), 'popleft')",
        "np.array([[1, 2], [3, 4]]).ravel(order='F')[1] == 2",
        "len(np.sort(np.zeros((2, 3)), axis=None)) == 2",
        "len(np.zeros((2, 3)).max(0, None, True)) == 3",
    ],
)
def test_the_verdict_is_never_the_opposite_of_what_python_does(condition):
    names = {}
    exec(PRELUDE + SETUP, names)
    assert verdict(SETUP + PAIR.format(condition)) != ("mismatch" if eval(condition, names) else "verified")
