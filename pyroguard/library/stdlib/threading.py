"""This module models `threading.Thread`, and `multiprocessing.Process`, which mirrors it."""

from __future__ import annotations

from pyroguard.calculus.records import entity
from pyroguard.library.stdlib.common import declining, function, required
from pyroguard.library.stdlib.multiprocessing import call_elsewhere, spread_arguments
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Native, Value
from pyroguard.values.protocol import Evaluator


@entity
class Worker(Native):
    """A worker is a thread or a process. Its target may run at any time from `start` to `join`."""

    target: Value
    given: Arguments

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name in ("start", "run", "join"):
            return declining(name, lambda ev, args: call_elsewhere(ev, self.target, self.given))
        return ev.unknown("it belongs to a thread")

    def set_attribute(self, ev: Evaluator, name: str, value: Value) -> bool:
        return name in ("daemon", "name")


@function("threading.Thread", "multiprocessing.Process", "torch.multiprocessing.Process")
def _worker(ev: Evaluator, args: Arguments) -> Value:
    return Worker(required(args, 1, "target"), spread_arguments(ev, args.get(3, "args"), args.get(4, "kwargs")))
