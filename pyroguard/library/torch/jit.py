"""`torch.jit.trace`. It runs the Python code on the example, and afterwards replays only the tensor operations."""

from __future__ import annotations

from pyroguard.calculus import algebra
from pyroguard.calculus.domains import Shape
from pyroguard.calculus.records import entity
from pyroguard.calculus.terms import Const
from pyroguard.library.registry import models
from pyroguard.library.stdlib.builtins.type_tests import OTHER_TYPES
from pyroguard.library.torch.nn.managed_weights import mark_managed
from pyroguard.library.torch.nn.modules import is_module
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.model import Builtin, Data, Native, Seq, Value
from pyroguard.values.protocol import Evaluator

_REASON = "it is computed by a traced function"
_RETURNS_ITSELF = ("to", "cpu", "cuda", "double", "float", "train", "eval")
ShapeTree = Shape | tuple["ShapeTree", ...] | None


@entity
class Traced(Native):
    """A traced function or module. It keeps only shapes, since the Python code never runs again."""

    inputs: ShapeTree
    result: ShapeTree
    is_module: bool

    def type_names(self) -> tuple[str, ...]:
        return (OTHER_TYPES, "torch.nn.Module") if self.is_module else ()

    def call(self, ev: Evaluator, args: Arguments) -> Value:
        given = None if args.is_open or args.keywords else _shape_tree(sequences.tuple_of(*args.positional))
        return _filled(ev, self.result, is_alike=given == self.inputs and _is_constant(given))

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name in ("forward", "__call__"):
            return self
        return Builtin(name, lambda ev, args: self) if name in _RETURNS_ITSELF else None


def _shape_tree(value: Value) -> ShapeTree:
    if isinstance(value, Seq) and (listed := sequences.concrete(value.parts)) is not None and not value.fields:
        return tuple(map(_shape_tree, listed))
    return data.shape_of(value) if isinstance(value, Data) and value.kind == "tensor" else None


def _is_constant(tree: ShapeTree) -> bool:
    if isinstance(tree, Shape):
        return tree.rest is None and all(isinstance(size, Const) for size in tree.dims)
    return tree is not None and all(map(_is_constant, tree))


def _filled(ev: Evaluator, tree: ShapeTree, *, is_alike: bool) -> Value:
    """Return a result with the structure of the example's.

    Only inputs of the example's shapes are known to give its shapes.
    """
    if tree is None:
        return ev.unknown(_REASON)
    if isinstance(tree, Shape):
        shape = tree if is_alike and _is_constant(tree) else None
        return data.tensor(ev.leaf("traced(...)", reason=_REASON), shape)
    return sequences.tuple_of(*(_filled(ev, part, is_alike=is_alike) for part in tree))


@models("torch.jit.trace")
def _trace(ev: Evaluator, args: Arguments) -> Value:
    function, example = args.get(0, "func"), args.get(1, "example_inputs")
    if function is None or example is None or args.is_open:
        return ev.unmodelled("torch.jit.trace", args, no_sites=True)
    is_single = isinstance(example, Data) and example.kind == "tensor"
    inputs = sequences.items([example]) if is_single else ev.parts(example)
    listed = sequences.concrete(inputs)
    given = Arguments(more_positional=inputs) if listed is None else arguments(*listed)
    if is_module(function):
        mark_managed(ev, function)
    result = ev.call(function, given)
    # `check_trace` runs the function a second time.
    again = ev.truth(args.get(3, "check_trace") or data.TRUE)
    if again is not algebra.FALSE:
        ev.branch(again, lambda: ev.call(function, given), lambda: result)
    return Traced(_shape_tree(Seq(inputs)), _shape_tree(result), is_module(function))
