"""Notice a tensor that is certainly float64 at a layer that is certainly float32. Only a warning reads this."""

from __future__ import annotations

from dataclasses import replace

from pyroguard.calculus.commands import Event, Mark
from pyroguard.calculus.records import mutable, record
from pyroguard.calculus.terms import LeafRef
from pyroguard.library.torch.nn.parameters import is_parameter
from pyroguard.values import data
from pyroguard.values.model import Builtin, Class, Data, External, Value
from pyroguard.values.protocol import Evaluator


@record
class DoubleMeetsFloat(Event):
    """A layer with float32 weights is given a float64 tensor."""


@mutable
class Layers:
    """Evaluator state: whether anything in sight may give a layer another dtype than float32."""

    may_be_cast: bool = False


def names_double(dtype: Value | None) -> bool:
    name = dtype.name if isinstance(dtype, External | Class | Builtin) else data.text_of(dtype) or ""
    return name == "builtins.float" or name.rpartition(".")[2] in ("float64", "double", "DoubleTensor")


def with_precision(result: Data, is_double: bool) -> Data:
    return result if result.is_double == is_double else replace(result, is_double=is_double)


def require_single(ev: Evaluator, given: Data, weight: Data) -> None:
    """Require an input that fits a weight, where that is still the one that its layer made."""
    if not given.is_double or ev.state(Layers).may_be_cast or ev.in_try or not ev.in_pair():
        return
    if isinstance(weight.term, LeafRef) and weight.term.leaf.name.endswith(".weight") and is_parameter(ev, weight):
        ev.emit(Mark(DoubleMeetsFloat(), ev.place))
