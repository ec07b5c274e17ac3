"""This module models `types`."""

from __future__ import annotations

from pyroguard.library.registry import library_class
from pyroguard.library.stdlib.builtins.reflection import COMPUTED
from pyroguard.library.stdlib.common import Unmodelled, bound_method, function
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Bound, Instance, Value
from pyroguard.values.protocol import Evaluator


def assign_all(ev: Evaluator, args: Arguments) -> Value:
    """Model an `__init__` that makes an attribute of each keyword."""
    instance = args.get(0)
    if not isinstance(instance, Instance) or len(args.positional) > 1 or args.more_positional:
        raise Unmodelled
    if args.more_keywords:
        ev.heap.set(instance.address, COMPUTED, ev.heap.allocate("dict", args.more_keywords))
    for name, value in args.keywords.items():
        ev.set_attribute(instance, name, value)
    return data.NONE


library_class("types.SimpleNamespace", members={"__init__": bound_method("SimpleNamespace", assign_all, None, True)})
function("types.MethodType", arity=2)(lambda ev, args: Bound(*args.positional[:2]))
function("types.MappingProxyType", arity=1)(lambda ev, args: args.positional[0])


@function("types.NoneType")
def _none_type(ev: Evaluator, args: Arguments) -> Value:
    return data.NONE
