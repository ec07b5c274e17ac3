"""Runs of a model or a guide that no engine scores. They still fill the store, freeze guides and change state."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import replace

from pyroguard.calculus.domains import NATURAL, within
from pyroguard.calculus.records import entity
from pyroguard.library.pyro.handlers.stack import Forward, Handler, Site, active, untraced
from pyroguard.values import data, mod_sets, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Value, new_address
from pyroguard.values.protocol import Evaluator


@entity
class _Unseen(Handler):
    """This handler hides the sites from the handlers outside it.

    A latent's value may be given, so no witness rests on it.
    """

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        return untraced(ev, replace(site, fixed="it is drawn in a run that no engine scores"))


def hidden(ev: Evaluator) -> AbstractContextManager[None]:
    return active(ev, _Unseen())


def run_unseen(ev: Evaluator, callee: Value, args: Arguments, *, repeats: bool = False) -> None:
    """Run the callable for its side effects: once, or with `repeats` any positive number of times."""

    def run() -> None:
        with hidden(ev):
            ev.call(callee, args)

    mark, born = ev.heap.mark(), new_address()
    run()
    if repeats and mod_sets.from_writes(ev.heap.changes(mark).items(), born):
        count = within(ev.leaf("runs", "int", reason="it depends on how often the model runs"), NATURAL)
        ev.for_each(sequences.indexed(ev, count, data.integer), lambda _: run())
