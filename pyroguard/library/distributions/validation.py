"""This module tracks whether the code may turn Pyro's validation off."""

from __future__ import annotations

from pyroguard.calculus.algebra import TRUE
from pyroguard.calculus.records import mutable
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Value
from pyroguard.values.protocol import Evaluator


@mutable
class Validation:
    """Evaluator state: the validation setting, as far as the code shows it."""

    may_be_off: bool = False


def set_validation(ev: Evaluator, args: Arguments) -> Value:
    """Model any validation switch. Its flag is the last positional argument, `value`, or a `*validate*` keyword."""
    named = (value for name, value in args.keywords.items() if "validate" in name or name == "value")
    if args.is_open or any(ev.truth(flag) is not TRUE for flag in (*args.positional[-1:], *named)):
        ev.state(Validation).may_be_off = True
    return data.NONE
