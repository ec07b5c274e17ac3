"""Each call of a stand-in probes all the layers behind it. A library's layer is probed again only once it changes."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pyroguard.calculus.records import record
from pyroguard.frontend.flow.control import Speculation
from pyroguard.values.heap import UNLOGGED, Heap, Location, Owner, owner_address
from pyroguard.values.merging import tuple_of, values_in
from pyroguard.values.model import MISSING, Choice, Class, Container, Data, Instance, Seq, Value

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

Reads = list[tuple[Location, Value]]


@record
class Inert:
    """A probe that drew and wrote nothing, with all that it depends on."""

    done: Speculation
    reads: Reads
    names: dict[Owner, int]  # how many attributes each object that it read had
    unknowns: dict[Data, int]  # how many objects each unknown that it read stood for

    def holds(self, heap: Heap) -> bool:
        return (
            all(heap.peek(at) is value for at, value in self.reads)
            and all(len(heap.keys(owner)) == count for owner, count in self.names.items())
            and all(len(heap.holders.held_by(one)) == count for one, count in self.unknowns.items())
        )


class Probed(dict[object, Inert | None]):
    """This state keeps the last probe of each layer, or None once that has shown it to do something."""


def of(ev: Machine, done: Speculation, reads: Reads) -> Inert | None:
    """Record a probe that drew no sites. Returns None if it wrote, or if the reads don't determine it."""
    old = [(at, value) for at, value in dict.fromkeys(reads) if owner_address(at) < done.born]
    held = list(values_in(tuple_of(done.value, *(value for _, value in old))))
    if done.changes() or (UNLOGGED, MISSING) in old or not all(is_listed(ev, one) for one in held):
        return None
    unknowns = (one for one in held if isinstance(one, Data) and one.kind == "unknown")
    names = {at[0]: len(ev.heap.keys(at[0])) for at, _ in old}
    return Inert(done, old, names, {one: len(ev.heap.holders.held_by(one)) for one in unknowns})


def is_listed(ev: Machine, value: Value) -> bool:
    """Tell whether the value is plain data, or an object of a library that draws no sites."""
    if isinstance(value, Instance):
        classes = (value.cls, *value.cls.ancestors)
        return all(isinstance(cls, Class) and not cls.place and ev.library.has_no_sites(cls.name) for cls in classes)
    return value is MISSING or isinstance(value, (Data, Seq, Choice, Container))
