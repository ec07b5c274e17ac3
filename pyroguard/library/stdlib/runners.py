"""Some library functions find the code to run by its name. An engine that such code reaches may get any call."""

from __future__ import annotations

import ast

from pyroguard.library.registry import models
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.merging import entry
from pyroguard.values.model import Class, Closure, Item, Value
from pyroguard.values.protocol import Evaluator


def definitions(ev: Evaluator) -> list[Value]:
    """Return the functions and classes of the module that is running."""
    held = (entry(part.value)[1] for part in ev.entries(ev.namespace(local=False)) if isinstance(part, Item))
    return [value for value in held if isinstance(value, (Class, Closure)) and value.place is not None]


def note_source(ev: Evaluator, source: Value | None) -> None:
    """Record that source code in a constant string may run whatever it names."""
    try:
        tree = ast.parse((data.text_of(source) or "").strip())
    except (SyntaxError, ValueError):
        return
    for name in dict.fromkeys(node.id for node in ast.walk(tree) if isinstance(node, ast.Name)):
        for local in (False, True):
            ev.may_run([sequences.lookup(ev, ev.entries(ev.namespace(local=local)), data.literal(name))])


def _source_runner(name: str, *, no_sites: bool) -> None:
    @models(name)
    def run(ev: Evaluator, args: Arguments) -> Value:
        note_source(ev, args.get(0, "statement", "stmt"))
        return ev.unmodelled(name, args, no_sites=no_sites)


for _name in ("cProfile.run", "cProfile.runctx", "profile.run", "profile.runctx"):
    _source_runner(_name, no_sites=False)
for _name in ("timeit.timeit", "timeit.repeat", "timeit.Timer"):
    _source_runner(_name, no_sites=True)


@models("unittest.main")
def _run_tests(ev: Evaluator, args: Arguments) -> Value:
    ev.may_run([value for value in definitions(ev) if isinstance(value, Class)])
    return ev.unknown("it is the result of tests")
