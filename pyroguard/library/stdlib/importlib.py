"""This module models `importlib`, and the other functions that find code by its name."""

from __future__ import annotations

import importlib.util

from pyroguard.library.stdlib.builtins.reflection import on_name
from pyroguard.library.stdlib.common import function
from pyroguard.library.stdlib.io import unknown_result
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Value
from pyroguard.values.protocol import Evaluator


@function("importlib.import_module", arity=1)
def _import_module(ev: Evaluator, args: Arguments) -> Value:
    def load(name: Value) -> Value:
        text, package = data.text_of(name), data.text_of(args.get(1, "package"))
        if text is not None and text.startswith(".") and package:
            try:
                text = importlib.util.resolve_name(text, package)
            except ImportError:
                text = None
        if not text or text.startswith("."):
            return ev.unknown("the name of the module is not known", no_sites=False)
        return ev.import_module(text)

    return on_name(ev, args.positional[0], load)


function(
    "importlib.reload",
    "importlib.util.module_from_spec",
    "hydra.utils.instantiate",
    "hydra.utils.call",
    "pydoc.locate",
    arity=None,
)(unknown_result("it is looked up when the program runs", no_sites=False))
