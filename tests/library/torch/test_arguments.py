"""No model of torch fails, whatever it is handed."""

import random

from pyroguard.frontend.flow.unwinding import PathEnds
from pyroguard.library.registry import METHODS, VALUES
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Builtin, Class, Data, Instance, Rest, Value
from tests.support import evaluate

ODD = """
unknown = torch.load("x")
tensors = [torch.randn(2, 3), torch.tensor([1, 0]), torch.tensor(2.0), torch.as_tensor(unknown), torch.zeros(0) > 0]
others = [unknown, 0, 1, -1, 7, 0.5, True, None, "x", (), (2, -1), [[1], []], {}, unknown.shape, slice(1), ..., len]
values = [*tensors, *others, list(unknown), [tensors[0], tensors[1]], torch.nn.ReLU(), int(input()), torch.long]
"""
KEYWORDS = ("dim", "dtype", "size", "out", "keepdim")
CALLS = 6


def is_ours(name):
    return name.startswith(("torch.", "numpy.", "pyro.ops.")) and not name.startswith("torch.distributions.")


def test_odd_arguments_give_values():
    evaluated, chance = evaluate(ODD), random.Random(0)
    ev = evaluated.ev
    values = [part.value for part in ev.parts(evaluated.value("values"))]
    tensors = [value for value in values if isinstance(value, Data) and value.kind in ("tensor", "unknown")]
    callees = [value for name, value in VALUES.items() if is_ours(name) and isinstance(value, Builtin | Class)]
    callees += [model for (kind, name), model in METHODS.items() if kind == "tensor" and not name.startswith("<")]
    failures = {}

    def call(callee):
        first = chance.choice(tensors if chance.random() < 0.7 or getattr(callee, "binds", False) else values)
        keywords = {name: chance.choice(values) for name in KEYWORDS if chance.random() < 0.05}
        more = (Rest(evaluated.value("unknown")),) * (chance.random() < 0.05)
        result = ev.call(callee, Arguments((first, *chance.choices(values, k=chance.randrange(4))), keywords, more))
        return ev.call(result, Arguments((chance.choice(values),))) if isinstance(result, Instance) else result

    for callee in callees * CALLS:
        try:
            assert isinstance(ev.attempt(lambda callee=callee: call(callee))[0], Value)
        except PathEnds:
            pass
        except Exception as error:
            failures[callee.name] = repr(error)
    assert not failures
