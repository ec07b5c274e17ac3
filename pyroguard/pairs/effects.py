"""What a run of inference does to the script around it."""

from __future__ import annotations

from dataclasses import dataclass

from pyroguard.calculus.binders import substitution
from pyroguard.frontend import control, slots
from pyroguard.frontend.machine import Machine
from pyroguard.pairs import stepping
from pyroguard.pairs.occasions import Occasion
from pyroguard.values import data
from pyroguard.values.heap import Location, age, stored
from pyroguard.values.merging import transform
from pyroguard.values.model import MISSING, Value


@dataclass(frozen=True, slots=True)
class Effects:
    read: tuple[Location, ...]  # and left as it was, so that a loop around the engine may carry it
    first_uses: dict[Location, Value]  # the library's records, such as a parameter's declaration
    changed: dict[Location, slots.Slot]

    @classmethod
    def of(cls, ev: Machine, occasion: Occasion) -> Effects:
        """This also translates the occasion."""

        def run() -> Value:
            occasion.steps = stepping.run_steps(ev, occasion)
            return data.NONE

        outer = ev.heap.reads
        reads = ev.heap.reads = []
        try:
            done = control.trial(ev, run)
            control.keep_new_objects(ev, done)
            first_uses, changed = {}, {}
            for location, (old, new) in done.changes().items():
                if stepping.overwrites(location, old, new):
                    widener = slots.Widener(ev, "state", done.born, frozenset())
                    changed[location] = widener.widen(slots.Fixed(stored(location, old)), stored(location, new))
                elif old is MISSING:
                    first_uses[location] = new
        finally:
            ev.heap.reads = outer
        kept = dict.fromkeys(
            at for at, _ in reads if age(at) < done.born and at not in changed and at not in first_uses
        )
        return cls(tuple(kept), first_uses, changed)

    def replay(self, ev: Machine) -> None:
        for location in self.read if ev.heap.reads is not None else ():
            ev.heap.get(*location)
        for location, value in self.first_uses.items():
            if ev.heap.peek(location) is MISSING:
                ev.heap.set(*location, value)
        reason = "inference changes it"
        for location, slot in self.changed.items():
            leaves = {v: ev.leaf(str(location[1]), v.sort, reason=reason) for v in slots.variables(slot)}
            value = ev.left_by_engines[location] = transform(slots.placeholder(slot), substitution(leaves))
            ev.heap.set(*location, value)
