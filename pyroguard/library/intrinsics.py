"""A stub imports these functions from `_pyroguard`, to say what plain Python can't."""

from __future__ import annotations

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Sample, walk
from pyroguard.calculus.domains import NATURAL, within
from pyroguard.calculus.terms import Function, Ite, LeafRef, Term
from pyroguard.library.no_sites import INCOMPLETE
from pyroguard.library.pyro.handlers.stack import lost
from pyroguard.library.pyro.primitives.sites import is_absent
from pyroguard.library.registry import define, models
from pyroguard.library.torch.nn.layers import other_layer
from pyroguard.logic import shapes
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.holders import lineage
from pyroguard.values.merging import alternatives, outcomes
from pyroguard.values.model import Data, Value
from pyroguard.values.protocol import Drawn, Evaluator

INTRINSICS = "_pyroguard"
define(INCOMPLETE, INCOMPLETE.name)
define(other_layer(f"{INTRINSICS}.UnlistedModule"), f"{INTRINSICS}.UnlistedModule")


def _reason(args: Arguments) -> str:
    return data.text_of(args.get(0)) or "a stub says so"


@models(f"{INTRINSICS}.unknown_tensor", keeps_choices=True)
def _unknown_tensor(ev: Evaluator, args: Arguments) -> Value:
    tensor, determinants = ev.unknown(_reason(args), kind="tensor"), args.positional[1:]
    if not determinants:
        return tensor
    shaped = algebra.apply(Function("shaped_by"), *map(ev.describe, determinants))
    return data.tensor(tensor.term, shapes.unknown_shape(shaped))


@models(f"{INTRINSICS}.give_up")
def _give_up(ev: Evaluator, args: Arguments) -> Value:
    return lost(ev, _reason(args))


@models(f"{INTRINSICS}.may_sample")
def _may_sample(ev: Evaluator, args: Arguments) -> Value:
    return data.literal(ev.may_sample(args.positional[0]))


@models(f"{INTRINSICS}.call_without_sites", keeps_choices=True)
def _call_without_sites(ev: Evaluator, args: Arguments) -> Value:
    """Call a function once where the library may call it many times, which is right only if it draws nothing."""
    result, command = ev.capture(lambda: ev.call(args.positional[0], args.without(1)))
    if any(isinstance(one, Sample) or isinstance(getattr(one, "event", None), Drawn) for one in walk(command)):
        return lost(ev, "a library calls code that draws sites, and how often isn't known")
    ev.emit(command)
    return result


@models(f"{INTRINSICS}.is_unobserved", keeps_choices=True)
def _is_unobserved(ev: Evaluator, args: Arguments) -> Value:
    return data.boolean(is_absent(ev, args.positional[0]))


@models(f"{INTRINSICS}.unknown_data")
def _unknown_data(ev: Evaluator, args: Arguments) -> Value:
    return data.unknown(ev.leaf(_reason(args), "any", reason="a library supplies it"), no_sites=True)


@models(f"{INTRINSICS}.unknown_count")
def _unknown_count(ev: Evaluator, args: Arguments) -> Value:
    return data.integer(within(ev.leaf(_reason(args), "int", reason="a library supplies it"), NATURAL))


@models(f"{INTRINSICS}.unknown_object")
def _unknown_object(ev: Evaluator, args: Arguments) -> Value:
    return data.unknown(ev.leaf(_reason(args), "any", reason="a library supplies it"), no_sites=False)


def is_input(value: Value) -> bool:
    return isinstance(value, Data) and value.kind == "unknown" and _comes_from_an_input(value.term)


def _comes_from_an_input(term: Term) -> bool:
    *_, whole = lineage(term)
    if isinstance(whole, Ite):
        return any(map(_comes_from_an_input, whole.args[1:]))
    return isinstance(whole, LeafRef) and whole.leaf.data


@models(f"{INTRINSICS}.is_supplied", keeps_choices=True)
def _is_supplied(ev: Evaluator, args: Arguments) -> Value:
    given = ((guard, one) for guard, one in alternatives(args.positional[0]) if not is_input(one))
    return data.boolean(algebra.or_(*(algebra.and_(guard, algebra.not_(ev.is_none(one))) for guard, one in given)))


@models(f"{INTRINSICS}.may_be_input", keeps_choices=True)
def _may_be_input(ev: Evaluator, args: Arguments) -> Value:
    return data.literal(any(map(is_input, outcomes(args.positional[0]))))
