"""The helper functions of `pyro.distributions.util` and `torch.distributions.utils`."""

from __future__ import annotations

from pyroguard.calculus import algebra
from pyroguard.calculus.domains import BINARY, SCALAR, Shape, within
from pyroguard.calculus.terms import Function
from pyroguard.library.distributions.wrappers import required
from pyroguard.library.registry import define, models
from pyroguard.library.torch.tensors.sizes import as_tensor
from pyroguard.logic import shapes
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Builtin, Descriptor, Value
from pyroguard.values.protocol import Evaluator

_PYRO, _TORCH = "pyro.distributions.util", "torch.distributions.utils"


def _summed(name: str, from_right: bool) -> Builtin:
    """Model `sum_rightmost` or `sum_leftmost`. A positive count says how many axes go, a negative one how many stay."""

    def total(ev: Evaluator, args: Arguments) -> Value:
        value, given = as_tensor(ev, required(ev, args, 0, "value")), required(ev, args, 1, "dim")
        count, shape = data.integer_of(given), data.shape_of(value)
        if count == 0:
            return value
        term = algebra.apply(Function(name, "real"), data.identity(value), ev.describe(given))
        if count is None or shape.rest is not None:
            return data.tensor(term, None, value.dtype)
        gone = min(count, len(shape.dims)) if count > 0 else max(len(shape.dims) + count, 0)
        return data.tensor(
            term, Shape(shape.dims[: len(shape.dims) - gone] if from_right else shape.dims[gone:]), value.dtype
        )

    return Builtin(name, total)


define(_summed("sum_rightmost", True), f"{_PYRO}.sum_rightmost", f"{_TORCH}._sum_rightmost")
define(_summed("sum_leftmost", False), f"{_PYRO}.sum_leftmost")


@models(f"{_PYRO}.eye_like")
def _eye_like(ev: Evaluator, args: Arguments) -> Value:
    rows = data.number(as_tensor(ev, required(ev, args, 1, "m")))
    given = args.get(2, "n")
    columns = rows if given is None or data.is_none(given) else data.number(as_tensor(ev, given))
    return data.tensor(within(algebra.apply(Function("eye", "real"), rows, columns), BINARY), Shape((rows, columns)))


@models(f"{_PYRO}.scalar_like")
def _scalar_like(ev: Evaluator, args: Arguments) -> Value:
    return data.tensor(data.number(as_tensor(ev, required(ev, args, 1, "fill_value"))), SCALAR)


@models(f"{_PYRO}.broadcast_all", f"{_TORCH}.broadcast_all")
def _broadcast_all(ev: Evaluator, args: Arguments) -> Value:
    if args.is_open:
        return ev.unknown("the tensors that are broadcast aren't known")
    tensors = [as_tensor(ev, value) for value in args.positional]
    shape = shapes.broadcast(*map(data.shape_of, tensors))
    return sequences.tuple_of(*(data.view(each, each.term, shape) for each in tensors))


@models(f"{_PYRO}.detach", f"{_PYRO}.deep_to")
def _unchanged(ev: Evaluator, args: Arguments) -> Value:
    return required(ev, args, 0, "obj")


@models(f"{_TORCH}.lazy_property")
def _lazy_property(ev: Evaluator, args: Arguments) -> Value:
    return Descriptor("cached_property", required(ev, args, 0, "wrapped"))


@models(f"{_PYRO}.copy_docs_from", "torch.distributions.register_kl", "pyro.distributions.kl.register_kl")
def _transparent_decorator(ev: Evaluator, args: Arguments) -> Value:
    return Builtin("decorator", _unchanged)


@models(f"{_TORCH}.logits_to_probs")
def _logits_to_probs(ev: Evaluator, args: Arguments) -> Value:
    logits, binary = as_tensor(ev, required(ev, args, 0, "logits")), args.get(1, "is_binary") or data.FALSE
    return ev.branch(
        ev.truth(binary),
        lambda: ev.call_method(logits, "sigmoid", Arguments()),
        lambda: ev.call_method(logits, "softmax", Arguments((data.literal(-1),))),
    )


@models(f"{_TORCH}.probs_to_logits")
def _probs_to_logits(ev: Evaluator, args: Arguments) -> Value:
    probs = as_tensor(ev, required(ev, args, 0, "probs"))
    term = algebra.apply(
        Function("probs_to_logits", "real"), probs.term, ev.describe(args.get(1, "is_binary") or data.FALSE)
    )
    return data.tensor(term, probs.shape, "float")
