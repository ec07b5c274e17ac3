"""This module models `inspect`."""

from __future__ import annotations

from pyroguard.library.stdlib.builtins.type_tests import is_instance
from pyroguard.library.stdlib.common import function
from pyroguard.library.stdlib.io import unknown_result
from pyroguard.values import data
from pyroguard.values.model import External


def _predicate(name: str, cls: str) -> None:
    function(name, arity=1)(lambda ev, args: data.boolean(is_instance(ev, args.positional[0], External(cls))))


_predicate("inspect.isclass", "builtins.type")
_predicate("inspect.isfunction", "types.FunctionType")
_predicate("inspect.ismethod", "types.MethodType")

# These look at a function without calling it.
_INSPECTORS = "getargspec getdoc getfile getfullargspec getsource getsourcefile getsourcelines signature"
function(*(f"inspect.{name}" for name in _INSPECTORS.split()), arity=None)(unknown_result("it describes a function"))
