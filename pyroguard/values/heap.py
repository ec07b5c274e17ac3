"""The heap: variables, attributes, the content of containers and the storage of tensors.

It is one dict with a journal of writes. Undoing the journal gives any earlier heap back, so a branch costs only
what its arms write.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager

from pyroguard.calculus import algebra
from pyroguard.calculus.records import replace
from pyroguard.calculus.terms import Function, Leaf, LeafRef, Term
from pyroguard.values.data import literal, text_of, unknown
from pyroguard.values.holders import Holders, lineage
from pyroguard.values.merging import bound, entry, merge, presence, same, tuple_of
from pyroguard.values.model import (
    MISSING,
    Cell,
    CellGroup,
    Container,
    Data,
    Item,
    Missing,
    Parts,
    Rest,
    Seq,
    Value,
    new_address,
)

Owner = int | Cell | Term  # an address, a tensor's storage, or an unknown object
Location = tuple[Owner, Hashable]
CONTENT = "<content>"
RESHAPED = "<reshaped>"  # set, with a write to the storage, once a tensor's shape has changed in place
_CHANGED = Function("changed_in_place")
_REPLACED = Function("replaced")
# These two appear only in the log of reads.
PASSED_ON = Missing()  # in place of a value that was copied back to its location unseen
UNLOGGED: Location = (0, "<unlogged>")  # in place of the reads of a probe or an effect summary


def reset_of(owner: Owner) -> Location:
    """This location holds the address at which the library last removed all the owner's records.

    Whatever reads a record reads this too, so a loop can tell that no turn sees those of the turn before.
    """
    return 0, ("<reset>", owner)


def owner_address(location: Location) -> int:
    """The address of the location's owner; 0 for one that was always there."""
    owner = location[0]
    return owner if isinstance(owner, int) else owner.address if isinstance(owner, Cell) else 0


class Heap:
    def __init__(self) -> None:
        self._values: dict[Location, Value] = {}
        self._live = 0  # how many of those were set when they were last counted
        self._journal: list[tuple[Location, Value]] = []
        self._fields: dict[Owner, dict[Hashable, None]] = {}
        self._mirrored: dict[int, int] = {}
        self._has_written_cells = False
        # Inside `one_write`: each consequence that has been drawn, with the journal's length at that time.
        self._drawn: dict[Hashable, int] | None = None
        self.fills: Counter[int] = Counter()  # how often each container was filled, on any path
        self.reads: list[tuple[Location, Value]] | None = None  # logged while a loop looks for carried state
        # Each old and new value, undone ones too, logged inside a `try`.
        self.writes: list[tuple[Location, tuple[Value, Value]]] | None = None
        self.holders = Holders()
        self.asked: set[Location] = set()  # the attributes of unknown objects that were read while unset, on any path
        self.stand_ins: dict[Leaf | Term, Callable[[], None]] = {}  # what a write to each unknown object entails

    def get(self, owner: Owner, name: Hashable) -> Value:
        """What the location holds, or MISSING."""
        location = owner, name
        value = self._values.get(location, MISSING)
        if value is MISSING and type(owner) is not int and isinstance(owner, Term):
            self.asked.add(location)
        if self.reads is not None:
            self.reads.append((location, value))
        return value

    def peek(self, location: Location) -> Value:
        """Like `get`, but no loop takes it for a read."""
        return self._values.get(location, MISSING)

    def pass_on(self, location: Location) -> Value:
        """Like `get`, for a caller that only writes the value back, as a part of the new one."""
        if self.reads is not None:
            self.reads.append((location, PASSED_ON))
        return self._values.get(location, MISSING)

    def set(self, owner: Owner, name: Hashable, value: Value) -> None:
        self.put((owner, name), value)
        if self.stand_ins and not isinstance(owner, int):
            self._tell_originals(owner.original if isinstance(owner, Cell) else owner)

    def put(self, location: Location, value: Value) -> None:
        """Like `set`, for a write that is made again together with all that it entailed."""
        owner, name = location
        old = self._values.get(location, MISSING)
        if old is MISSING:
            self._fields.setdefault(owner, {})[name] = None
        self._journal.append((location, old))
        self._values[location] = value
        if self.writes is not None:
            self.writes.append((location, (old, value)))

    def _tell_originals(self, term: Term) -> None:
        for one in lineage(term):
            if (entailed := self.stand_ins.get(one.leaf if isinstance(one, LeafRef) else one)) is not None:
                with self.one_write():
                    if self.is_new_consequence(entailed):
                        entailed()

    @contextmanager
    def one_write(self) -> Iterator[None]:
        """What a write entails may write to more unknown objects. Inside this, each consequence is drawn only once."""
        outer = self._drawn
        self._drawn = {} if outer is None else outer
        try:
            yield
        finally:
            self._drawn = outer

    def is_new_consequence(self, consequence: Hashable) -> bool:
        if self._drawn is None:
            return True
        is_new = consequence not in self._drawn
        self._drawn.setdefault(consequence, len(self._journal))
        return is_new

    def fields(self, owner: Owner) -> dict[str, Value]:
        """The owner's named fields, oldest first."""
        names = [name for name in self._fields.get(owner, ()) if isinstance(name, str) and not name.startswith("<")]
        return {name: value for name in names if not isinstance(value := self.get(owner, name), Missing)}

    def keys(self, owner: Owner) -> list[Hashable]:
        """Every name under which the owner has ever held a value."""
        return list(self._fields.get(owner, ()))

    def written_cells(self) -> list[Cell]:
        """The storage that has ever been written to, on any path."""
        return [owner for owner in self._fields if isinstance(owner, Cell)]

    # Containers

    def allocate(self, kind: str, parts: Parts = (), factory: Value | None = None) -> Container:
        container = Container(new_address(), kind, factory)  # type: ignore[arg-type]
        self.fills[container.address] = 1
        self.put((container.address, CONTENT), Seq(parts, kind))
        return container

    def content(self, container: Container) -> Parts:
        if container.address in self._mirrored:
            fields = self.fields(self._mirrored[container.address]).items()
            return tuple(Item(tuple_of(literal(name), bound(value)), presence(value)) for name, value in fields)
        held = self.get(container.address, CONTENT)
        return held.parts if isinstance(held, Seq) else ()

    def fill(self, container: Container, parts: Parts) -> None:
        self.fills[container.address] += 1
        if container.address in self._mirrored:
            self._set_fields(self._mirrored[container.address], parts)
        else:
            if self.reads is not None and container.kind == "list":
                self.get(container.address, CONTENT)  # This tells the write from an `append`.
            self.set(container.address, CONTENT, Seq(parts, container.kind))

    def append(self, container: Container, item: Item) -> None:
        self.fills[container.address] += 1
        held = self.pass_on((container.address, CONTENT))
        self.set(
            container.address, CONTENT, Seq((*(held.parts if isinstance(held, Seq) else ()), item), container.kind)
        )

    def fields_as_dict(self, owner: int) -> Container:
        """A dict that reads and writes the owner's fields, as `__dict__` and `globals()` do."""
        container = Container(new_address(), "dict")
        self._mirrored[container.address] = owner
        return container

    def _set_fields(self, owner: int, entries: Parts) -> None:
        names = [text_of(entry(part.value)[0]) if isinstance(part, Item) else None for part in entries]
        is_listed = None not in names
        for gone in self.fields(owner) if is_listed else ():
            if gone not in names:
                self.set(owner, gone, MISSING)
        for name, part in zip(names, entries, strict=True):
            if isinstance(part, Item):
                if name is not None:
                    old = self.get(owner, name)
                    otherwise = MISSING if is_listed and names.count(name) == 1 else old
                    if not same(new := merge(part.guard, entry(part.value)[1], otherwise), old):
                        self.set(owner, name, new)
                continue
            source = part.source.term if isinstance(part, Rest) else part.count
            for field, old in self.fields(owner).items():
                if isinstance(old, Data):  # keys that aren't known may replace any of the data
                    term = algebra.apply(_REPLACED, old.term, source)
                    self.set(owner, field, unknown(term, no_sites=old.no_sites))

    def snapshot(self) -> Heap:
        if len(self._values) > 2 * self._live:  # Undone writes leave entries behind, which each copy would repeat.
            self._values = {location: value for location, value in self._values.items() if value is not MISSING}
            self._live = len(self._values)
        copy = Heap()
        copy._values, copy._fields, copy._mirrored = dict(self._values), self._fields, self._mirrored
        copy.stand_ins, copy.fills, copy._has_written_cells = self.stand_ins, self.fills, self._has_written_cells
        return copy

    def become(self, other: Heap) -> None:
        """Take over the content of a snapshot."""
        self._values, self._journal = dict(other._values), []

    # Tensors

    def _held(self, cell: Cell) -> Term:
        if isinstance(cell, CellGroup):
            members = cell.everyone() if self._has_written_cells or self.reads is not None else ()
            changed = [now for member, seen in members if (now := self._held(member)) is not seen]
            return algebra.apply(_CHANGED, *changed) if changed else cell.original
        held = self.get(cell, CONTENT)
        return held.term if isinstance(held, Data) else cell.original

    def current(self, value: Data) -> Data:
        """`value` after the writes to its storage since it was made."""
        cells = value.cells
        if not cells:
            return value
        if len(cells) == 1 and self._held(cells[0]) is (value.seen[0] if value.seen else cells[0].original):
            return value
        held = tuple(map(self._held, cells))
        if held == (value.seen or tuple([cell.original for cell in cells])):
            return value
        exact = len(held) == 1 and not value.view
        term = held[0] if exact else algebra.apply(_CHANGED, value.term, *held)
        if any(self.get(cell.address or cell.original, RESHAPED) is not MISSING for cell in value.cells):
            value = replace(value, shape=None)
        return replace(value, term=term, seen=held)

    def overwrite(self, value: Data, term: Term) -> Data:
        """Change `value` in place so that it is `term`, and return it as it now is."""
        exact = len(value.cells) == 1 and not value.view
        self._has_written_cells = True
        groups = [member for cell in value.cells if isinstance(cell, CellGroup) for member, _ in cell.everyone()]
        for cell in (*value.cells, *groups):
            stored = term if exact else algebra.apply(_CHANGED, self._held(cell), value.term, term)
            self.set(cell, CONTENT, Data(stored, "numeric"))
        return replace(value, term=term, seen=tuple(map(self._held, value.cells)))

    @contextmanager
    def reading(self, wanted: bool = True) -> Iterator[list[tuple[Location, Value]]]:
        """The reads made inside, which an enclosing log gets too."""
        outer = self.reads
        reads: list[tuple[Location, Value]] = []
        self.reads = reads if wanted else outer
        try:
            yield reads
        finally:
            self.reads = outer
            if outer is not None:
                outer += reads

    @contextmanager
    def unlogged(self) -> Iterator[None]:
        """The log says only that there were reads inside."""
        self.get(*UNLOGGED)
        outer, self.reads = self.reads, None
        try:
            yield
        finally:
            self.reads = outer

    # Time travel

    def mark(self) -> int:
        return len(self._journal)

    @property
    def version(self) -> object:
        """This is one object for as long as the heap is as it was. A write that has been undone leaves it alone."""
        return self._journal[-1] if self._journal else object()

    def changes(self, mark: int) -> dict[Location, tuple[Value, Value]]:
        """The old and the new value of each location written since `mark`."""
        changed: dict[Location, tuple[Value, Value]] = {}
        for location, old in self._journal[mark:]:
            if location not in changed:
                changed[location] = old, self._values.get(location, MISSING)
        return changed

    def undo(self, mark: int) -> None:
        self._values.update(reversed(self._journal[mark:]))
        del self._journal[mark:]
        while self._drawn and next(reversed(self._drawn.values())) > mark:
            self._drawn.popitem()

    @contextmanager
    def permanently(self) -> Iterator[None]:
        """Writes that no `undo` takes back, such as those of importing a module."""
        outer = self._journal, self.reads, self.writes
        self._journal, self.reads, self.writes = [], None, None
        try:
            yield
        finally:
            self._journal, self.reads, self.writes = outer


def stored(location: Location, value: Value) -> Value:
    """What a location means by `value`: storage that was never written holds its original."""
    owner = location[0]
    return Data(owner.original, "numeric") if value is MISSING and isinstance(owner, Cell) else value
