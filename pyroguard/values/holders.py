"""An unknown object, or a package that isn't read, may hold on to the objects that it is handed."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator

from pyroguard.calculus.terms import Application, LeafRef, Select, Term
from pyroguard.values.model import Bound, Class, Closure, Container, Data, External, Instance, Native, Value


def lineage(term: Term) -> Iterator[Term]:
    """Yield an unknown object, and those that it was read from."""
    yield term
    while isinstance(term, (Application, Select)) and term.args:
        term = term.args[0]
        yield term


def is_object(value: Value) -> bool:
    """Tell whether code that keeps the value could later call it or change it."""
    if isinstance(value, Native):
        return value.wrapped() is not None
    return isinstance(value, (Closure, Bound, Container, Instance)) or (isinstance(value, Class) and bool(value.place))


def _key(holder: Value) -> Hashable:
    """The whole of an object holds whatever is put in a part of it. A leaf is one object in every turn of a loop."""
    if isinstance(holder, Data) and holder.kind == "unknown":
        *_, whole = lineage(holder.cells[0].original if holder.cells else holder.term)
        return whole.leaf if isinstance(whole, LeafRef) else whole
    if isinstance(holder, External):
        return holder.name.partition(".")[0]
    return holder if isinstance(holder, Container) and holder.kind == "iterator" else None


class Holders:
    """Branches don't undo this record, so it may only say too much."""

    def __init__(self) -> None:
        self._held: dict[Hashable, dict[Value, None]] = defaultdict(dict)
        self.may_draw: set[Term] = set()  # the unknown objects that hold something that may draw sites

    def keep(self, holder: Value, *values: Value) -> None:
        if values and (key := _key(holder)) is not None:
            self._held[key].update(dict.fromkeys(values))

    def held_by(self, holder: Value) -> list[Value]:
        return list(self._held.get(_key(holder), ())) if self._held else []
