"""This module models `unittest.mock`."""

from __future__ import annotations

from pyroguard.library.stdlib.common import Unmodelled, function
from pyroguard.library.stdlib.contextlib import Plain
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Value
from pyroguard.values.protocol import Evaluator


@function("unittest.mock.patch.object", arity=None)
def _patch(ev: Evaluator, args: Arguments) -> Value:
    target, name = args.get(0, "target"), data.text_of(args.get(1, "attribute"))
    if target is None or name is None:
        raise Unmodelled
    ev.set_attribute(target, name, ev.unknown("it may be patched", no_sites=False))
    return Plain(ev.unknown("it is a mock", no_sites=False))
