"""This module models `typing`."""

from __future__ import annotations

from pyroguard.library.registry import ALIASES, VALUES, define, library_class
from pyroguard.library.stdlib.common import function, required
from pyroguard.library.stdlib.decorators import IDENTITY
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Value
from pyroguard.values.protocol import Evaluator

ALIASES["typing_extensions"] = "typing"
define(data.FALSE, "typing.TYPE_CHECKING")
function("typing.cast", keeps_choices=True)(lambda ev, args: required(args, 1, "val"))
function("typing.NewType")(lambda ev, args: IDENTITY)
function("typing.TypeVar", "typing.ParamSpec")(lambda ev, args: ev.unknown("it is a type variable"))

for _name in ("typing.Generic", "typing.Protocol"):
    library_class(_name, members={"__class_getitem__": lambda ev, args: args.positional[0]})


def _typed_dict(ev: Evaluator, args: Arguments) -> Value:
    if args.get(0) is VALUES["typing.TypedDict"]:
        return VALUES["builtins.dict"]
    return ev.call(VALUES["builtins.dict"], args.without(1))


library_class("typing.TypedDict", members={"__new__": _typed_dict})
