"""A stub imports these functions from `_pyroguard`, to say what plain Python can't."""

from __future__ import annotations

from pyroguard.library.pyro.handlers.stack import lost
from pyroguard.library.pyro.primitives.sites import is_absent
from pyroguard.library.registry import models
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Value
from pyroguard.values.protocol import Evaluator

INTRINSICS = "_pyroguard"


def _reason(args: Arguments) -> str:
    reason = data.text_of(args.positional[0])
    assert reason is not None
    return reason


@models(f"{INTRINSICS}.unknown_tensor")
def _unknown_tensor(ev: Evaluator, args: Arguments) -> Value:
    return ev.unknown(_reason(args), kind="tensor")


@models(f"{INTRINSICS}.give_up")
def _give_up(ev: Evaluator, args: Arguments) -> Value:
    return lost(ev, _reason(args))


@models(f"{INTRINSICS}.may_sample")
def _may_sample(ev: Evaluator, args: Arguments) -> Value:
    return data.literal(ev.may_sample(args.positional[0]))


@models(f"{INTRINSICS}.is_unobserved", keeps_choices=True)
def _is_unobserved(ev: Evaluator, args: Arguments) -> Value:
    return data.boolean(is_absent(ev, args.positional[0]))
