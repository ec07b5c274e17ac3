"""This module handles a method that recurses on objects that it makes, as a tree's node does on its children.

The procedure takes the receiver's attributes in its place, works on a new object that has them, and hands them back.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from pyroguard.calculus.records import mutable
from pyroguard.frontend.flow.unwinding import Unwind
from pyroguard.values import sequences
from pyroguard.values.merging import tuple_of
from pyroguard.values.model import MISSING, Instance, Seq, Value

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

RunBody = Callable[[dict[str, Value]], Value]
_HIDDEN = "a recursive method's object has attributes that aren't followed"


class _MoreAttributes(Unwind):
    def __init__(self, receivers: Receivers) -> None:
        self.receivers = receivers


@mutable
class Receivers:
    ev: Machine
    body: RunBody
    like: Instance
    names: tuple[str, ...]  # every attribute that a receiver has been seen to get
    is_running: bool = False

    def run(self, values: dict[str, Value]) -> Value:
        """Run the procedure's body. Returns a tuple of the method's result and the receiver's final attributes."""
        heap, parameter = self.ev.heap, next(iter(values))
        receiver = Instance(self.like.cls, place=self.like.place)
        for name in self.names:
            heap.set(receiver.address, name, values[f"{parameter}.{name}"])
        own = {name: value for name, value in values.items() if "." not in name}
        result = self.body(own | {parameter: receiver})
        self._check(receiver)
        return tuple_of(result, *(heap.get(receiver.address, name) for name in self.names))

    def call(self, values: dict[str, Value], procedure: RunBody) -> Value:
        """Call the procedure. The outermost call restarts whenever a receiver turns out to have another attribute."""
        if self.is_running:
            return self._call(values, procedure)
        self.is_running = True
        while True:
            try:
                return self._call(values, procedure)
            except _MoreAttributes as more:
                if more.receivers is not self:
                    raise

    def _call(self, values: dict[str, Value], procedure: RunBody) -> Value:
        heap, (parameter, receiver) = self.ev.heap, next(iter(values.items()))
        assert isinstance(receiver, Instance)
        self._check(receiver)
        attributes = {f"{parameter}.{name}": heap.get(receiver.address, name) for name in self.names}
        outcome = procedure(values | {parameter: MISSING} | attributes)
        found = sequences.concrete(outcome.parts) if isinstance(outcome, Seq) else None
        if found is None:
            return self.ev.opaque(_HIDDEN)
        for name, value in zip(self.names, found[1:], strict=True):
            heap.set(receiver.address, name, value)
        return found[0]

    def _check(self, receiver: Instance) -> None:
        further = [name for name in self.ev.heap.keys(receiver.address) if name not in self.names]
        if named := tuple(name for name in further if isinstance(name, str)):
            self.names += named
            raise _MoreAttributes(self)
        if further:
            self.ev.opaque(_HIDDEN)
