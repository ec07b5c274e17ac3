"""Widening finds one form for a location in all turns of a loop, or in all calls of a procedure.

A widened value has variables where it changes. `widen` generalises it until it covers every value seen, `placeholder`
turns it back into a value, and `bind` reads the variables' terms off a value that it covers.
"""

from __future__ import annotations

import dataclasses
from functools import reduce
from typing import TYPE_CHECKING

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import FALSE, TRUE
from pyroguard.calculus.domains import Shape
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Function, Ite, LeafRef, Sort, Term, Var, once_per_term
from pyroguard.compat import assert_never
from pyroguard.frontend.flow.key_sets import by_keys, keys_of
from pyroguard.logic import shapes
from pyroguard.logic.tableau import contradictory
from pyroguard.values import data, mod_sets, sequences
from pyroguard.values.holders import is_object
from pyroguard.values.merging import common_kind, entry, merge, outcomes, same, same_parts, terms_in, values_in
from pyroguard.values.model import (
    MISSING,
    Bound,
    Builtin,
    Cell,
    Choice,
    Container,
    Data,
    External,
    Item,
    Part,
    Parts,
    Repeated,
    Rest,
    Seq,
    Value,
    new_address,
)

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

Bindings = dict[Term, Term]
MAX_ALTERNATIVES = 6


@record
class Fixed:
    value: Value


@record
class Varying:
    """The value is a `Data` whose term is a variable, as are the sizes in `sizes`."""

    value: Data
    sizes: frozenset[Term]


@record
class Elements:
    like: Seq
    members: tuple[WidenedValue, ...]


@record
class Either:
    flag: Term
    first: WidenedValue
    second: WidenedValue


@record
class Growing:
    """The container only gains elements. It holds `start`, and then `added`, whose count is a variable."""

    start: Seq
    added: Repeated
    earlier: Term  # the unknown collection that `added` lists
    is_of_calls: bool = False  # A procedure adds the elements, and not a loop.


@record
class Anything:
    value: Data
    content_kind: str | None = None  # set where the location is a container's content


WidenedValue = Fixed | Varying | Elements | Either | Growing | Anything


def placeholder(widened: WidenedValue) -> Value:
    match widened:
        case Fixed(value) | Varying(value):
            return value
        case Elements(like, members):
            return Seq(sequences.items(map(placeholder, members)), like.kind, like.fields)
        case Either(flag, first, second):
            return merge(flag, placeholder(first), placeholder(second))
        case Growing(start, added):
            return Seq((*start.parts, added), start.kind)
        case Anything(value, kind):
            return value if kind is None else Seq((Rest(value),), kind)
        case _:
            assert_never(widened)


def variables(widened: WidenedValue) -> list[Term]:
    match widened:
        case Fixed():
            return []
        case Varying(value, sizes):
            return [value.term, *sorted(sizes, key=lambda size: size.order)]
        case Elements(_, members):
            return [variable for inner in members for variable in variables(inner)]
        case Either(flag, first, second):
            return [flag, *variables(first), *variables(second)]
        case Growing(_, added):
            return [added.count]
        case Anything(value):
            return [value.term]
        case _:
            assert_never(widened)


def sources(widened: WidenedValue) -> list[Term]:
    """List the unknown objects in the placeholder that may take the place of visible ones."""
    match widened:
        case Fixed() | Varying():
            return []
        case Elements(_, members):
            return [source for inner in members for source in sources(inner)]
        case Either(_, first, second):
            return [*sources(first), *sources(second)]
        case Growing():
            return [widened.earlier]
        case Anything(value):
            # One that may draw sites is unseen code already, and as a stand-in each use would havoc all it reaches.
            return [value.term] if value.no_sites else []
        case _:
            assert_never(widened)


def unchanged(old: Value, new: Value) -> bool:
    """Tell whether the two are the same value, or the same tensor before and after a write to its storage."""
    if isinstance(old, Data) and isinstance(new, Data) and len(old.cells) == 1 and old.cells == new.cells:
        return same(old, new) or not (old.view or new.view)
    return same(old, new)


def appended(widened: Growing, value: Value) -> Parts | None:
    """Return the parts that `value` has beyond those of `widened`, or None if it has lost any of those."""
    known = len(widened.start.parts)
    if not isinstance(value, Seq) or not same_parts(value.parts[:known], widened.start.parts):
        return None
    rest = value.parts[known:]
    if value is widened.start:
        return rest
    if (
        rest
        and isinstance(rest[0], Repeated)
        and (rest[0].index, rest[0].count) == (widened.added.index, widened.added.count)
    ):
        return rest[1:]
    return _after_calls(rest, widened.added) if widened.is_of_calls else None


def _after_calls(parts: Parts, added: Repeated) -> Parts | None:
    """Return the parts that follow `added` on every path, or None if some path doesn't start with `added`.

    Each call gives `added` a new count, and a join keeps the copies from both arms.
    """
    held, more = FALSE, list[Part]()
    for part in parts:
        if isinstance(part, Repeated) and part.index is added.index:
            held = algebra.or_(held, _when_counted(part.count))
        elif isinstance(part, Item) and contradictory(part.guard, algebra.not_(held)):
            more.append(part)
        else:
            return None
    return tuple(more) if contradictory(algebra.not_(held)) else None


@once_per_term
def _when_counted(count: Term) -> Term:
    if isinstance(count, Ite):
        return algebra.ite(count.args[0], *map(_when_counted, count.args[1:]))
    return algebra.const(isinstance(count, (Var, LeafRef)))


def bind(ev: Machine, widened: WidenedValue, value: Value) -> Bindings | None:
    """Return the terms that the variables take in `value`, or None if `widened` doesn't cover the value."""
    if isinstance(widened, Fixed):
        return {} if unchanged(widened.value, value) else None
    if isinstance(widened, (Elements, Either)):
        value = by_keys(value)
    if isinstance(value, Choice):
        return _bind_choice(ev, widened, value, {})
    match widened:
        case Varying():
            return _bind_data(ev, widened, value) if isinstance(value, Data) else None
        case Elements(like, members):
            elements = _plain_elements(value, like.kind)
            if elements is None or len(elements) != len(members):
                return None
            found = [bind(ev, inner, element) for inner, element in zip(members, elements, strict=True)]
            return None if None in found else {v: t for each in found if each for v, t in each.items()}
        case Either(flag, first, second):
            for inner, choice in ((first, TRUE), (second, FALSE)):
                if (bindings := bind(ev, inner, value)) is not None:
                    return {flag: choice, **bindings}
            return None
        case Growing(_, added):
            more = appended(widened, value)
            if more is None or not isinstance(value, Seq):
                return None
            if not ev.may_sample(Seq(added.parts)) and ev.may_sample(Seq(more)):
                return None
            return {added.count: sequences.length(ev, value.parts[len(widened.start.parts) :])}
        case Anything(held):
            if value is MISSING or (held.no_sites and ev.may_sample(value)):
                return None
            if isinstance(value, Seq) and len(value.parts) == 1 and isinstance(value.parts[0], Rest):
                value = value.parts[0].source
            return {held.term: _describe(ev, value)}
        case _:
            assert_never(widened)


def _describe(ev: Machine, value: Value) -> Term:
    """Describe a value with its elements' kinds. Terms don't tell `1` from `1.0`, but a formatted name does."""
    term = ev.describe(value)
    parts = value.parts if isinstance(value, Seq) else ev.heap.content(value) if isinstance(value, Container) else ()
    held = (part.value for part in parts if isinstance(part, Item))
    kinds = [one.kind for element in held for one in outcomes(element) if isinstance(one, Data)]
    return term if {*kinds} <= {"int", "str"} else algebra.apply(Function(" ".join(kinds)), term)


def _bind_choice(ev: Machine, widened: WidenedValue, value: Value, done: dict[int, Bindings]) -> Bindings | None:
    """Bind the arms of a `Choice`. Joins share their arms, so `done` keeps each from being bound twice."""
    if id(value) in done:
        return done[id(value)]
    if isinstance(value, Choice):
        ev.spend(1)
        then = _bind_choice(ev, widened, value.then, done)
        otherwise = None if then is None else _bind_choice(ev, widened, value.otherwise, done)
        if then is None or otherwise is None:
            return None
        found = {v: algebra.ite(value.test, then.get(v, t), otherwise.get(v, t)) for v, t in (then | otherwise).items()}
    elif (bindings := bind(ev, widened, value)) is None:
        return None
    else:
        found = bindings
    done[id(value)] = found
    return found


def _bind_data(ev: Machine, widened: Varying, value: Data) -> Bindings | None:
    held, value = widened.value, ev.heap.current(value)
    if common_kind(held.kind, value.kind) != held.kind or held.no_sites > value.no_sites:
        return None
    if held.dtype not in (None, value.dtype) or held.term.sort not in _sorts_covering(value):
        return None
    bindings = {held.term: value.term if held.term.sort in ("bool", "any", "str") else data.number(value)}
    if held.shape is None:
        return bindings
    shape = data.shape_of(value)
    if held.shape.rest in widened.sizes:
        if shape.rest is None and len(shape.dims) < len(held.shape.dims):
            return None
        leading, dims = shapes.split(shape, len(held.shape.dims))
        bindings[held.shape.rest] = shapes.as_term(leading)
    elif shape.rest is held.shape.rest and len(shape.dims) == len(held.shape.dims):
        dims = shape.dims
    else:
        return None
    for ours, theirs in zip(held.shape.dims, dims, strict=True):
        if ours in widened.sizes:
            bindings[ours] = theirs
        elif ours is not theirs:
            return None
    return bindings


def _sorts_covering(value: Data) -> tuple[Sort, ...]:
    own = data.SORTS.get(value.kind, "bool" if value.term.sort == "bool" else "real")
    return (own, "any") if own == "str" else (own, "real", "any")


def _plain_elements(value: Value, kind: str) -> list[Value] | None:
    return sequences.concrete(value.parts, 0) if isinstance(value, Seq) and value.kind == kind else None


@record
class Widener:
    ev: Machine
    name: str  # the name that new variables get
    born: int  # Objects with a higher address belong to one turn or call.
    local: frozenset[Term]  # the variables that belong to one turn or call
    grows: bool = False  # whether Growing may be used
    scope: tuple[Term, ...] | None = None  # for a procedure, the indices around its first call

    def widen(self, widened: WidenedValue | None, value: Value) -> WidenedValue:
        if isinstance(widened, Fixed) and self._changes_a_record(widened.value, value):
            widened = reduce(self._either, (self._record(one, one) for one in outcomes(by_keys(widened.value))))
        for alternative in outcomes(by_keys(value) if isinstance(widened, (Elements, Either)) else value):
            if widened is None:
                widened = self._widened_for(alternative)
            elif bind(self.ev, widened, alternative) is None:
                widened = self._extend(widened, alternative) or self._beside(widened, alternative)
        assert widened is not None
        return widened

    def _changes_a_record(self, old: Value, new: Value) -> bool:
        """Tell whether a dict with constant keys changes in a way that `Growing` doesn't cover."""
        if not (isinstance(old, Seq) and isinstance(new, Seq)) or None in (keys_of(old), keys_of(new)):
            return False
        return not same(old, new) and not (self.grows and same_parts(new.parts[: len(old.parts)], old.parts))

    def _record(self, value: Value, known: Value) -> WidenedValue:
        """Widen a dict with constant keys. The entries that it shares with the known one stay fixed."""
        if not isinstance(value, Seq) or (pairs := _plain_elements(value, "dict")) is None:
            return self.anything(value)
        shared = [part.value for part in getattr(known, "parts", ()) if isinstance(part, Item)]

        def widened(pair: Value) -> WidenedValue:
            is_local = any(not self.local.isdisjoint(term.variables) for term in terms_in(pair))
            if not is_local and any(same(pair, one) for one in shared):
                return Fixed(pair)
            key, held = entry(pair)
            return Elements(sequences.tuple_of(key, held), (Fixed(key), self.widen(None, held)))

        return Elements(value, tuple(map(widened, pairs)))

    def _either(self, first: WidenedValue, second: WidenedValue) -> WidenedValue:
        return Either(self._variable("bool"), first, second)

    def anything(self, *values: Value) -> WidenedValue:
        """Widen the values all the way, to an unknown."""
        no_sites = not any(map(self.ev.may_sample, values))
        held = data.unknown(self._variable("any"), no_sites=no_sites)
        self.ev.heap.holders.keep(held, *(one for value in values for one in values_in(value) if is_object(one)))
        kinds = {value.kind if isinstance(value, Seq) else "" for value in values}
        widened = Anything(
            held, kinds.pop() if len(kinds) == 1 and kinds <= {"list", "dict", "set", "iterator"} else None
        )
        if all(sequences.presence(value) is TRUE for value in values):
            return widened
        return self._either(Fixed(MISSING), widened)

    def _variable(self, sort: Sort) -> Term:
        return self.ev.variable(self.name, sort)

    def _is_stable(self, value: Value) -> bool:
        """Tell whether the value is the same object in every turn."""
        if isinstance(value, Bound):
            return self._is_stable(value.function) and self._is_stable(value.receiver)
        if isinstance(value, Data):
            return value.kind == "none"
        address = getattr(value, "address", None)
        if isinstance(address, int):
            return address < self.born
        return value is MISSING or isinstance(value, (External, Builtin))

    def _widened_for(self, value: Value) -> WidenedValue:
        if self._is_stable(value):
            return Fixed(value)
        if isinstance(value, Data):
            return self.varying(value, value, frozenset())
        if isinstance(value, Seq) and (elements := _plain_elements(value, value.kind)) is not None:
            return Elements(value, tuple(self.widen(None, element) for element in elements))
        return self.anything(value)

    def _extend(self, widened: WidenedValue, value: Value) -> WidenedValue | None:
        """Generalise `widened` within its own form to cover the value. Returns None if that form can't."""
        held = placeholder(widened)
        match widened:
            case Either(flag, first, second):
                if (wider := self._extend(first, value)) is not None:
                    return Either(flag, wider, second)
                wider = self._extend(second, value)
                return None if wider is None else Either(flag, first, wider)
            case Anything() | Growing():
                return None if value is MISSING else self.anything(held, value)
        if isinstance(held, Data) and isinstance(value, Data) and common_kind(held.kind, value.kind):
            return self.varying(held, value, widened.sizes if isinstance(widened, Varying) else frozenset())
        if not (isinstance(held, Seq) and isinstance(value, Seq) and held.kind == value.kind):
            return None
        ours, theirs = _plain_elements(held, held.kind), _plain_elements(value, held.kind)
        keys = keys_of(held), keys_of(value)
        if isinstance(widened, Elements) and theirs is not None and None not in keys and keys[0] != keys[1]:
            return None
        if ours is not None and theirs is not None and len(ours) == len(theirs):
            members = widened.members if isinstance(widened, Elements) else map(Fixed, ours)
            return Elements(held, tuple(map(self.widen, members, theirs)))
        if self.grows and isinstance(widened, Fixed) and same_parts(value.parts[: len(held.parts)], held.parts):
            return self.growing(held, value)
        return self.anything(held, value)

    def _beside(self, widened: WidenedValue, value: Value) -> WidenedValue:
        held = placeholder(widened)
        if keys_of(held) is not None and keys_of(value) is not None:
            return self._either(widened, self._record(value, held))
        other = self._widened_for(value)
        if not isinstance(other, Anything) and len(outcomes(held)) < MAX_ALTERNATIVES:
            return self._either(widened, other)
        for alternative in outcomes(held):
            if isinstance(alternative, Container):
                self.ev.havoc(alternative, f"`{self.name}` may be another name for it")
        return self.anything(held, value)

    def growing(self, start: Seq, grown: Seq) -> Growing:
        index = self.ev.variable("j")
        no_sites = not self.ev.may_sample(Seq(grown.parts[len(start.parts) :]))
        scope = self.ev.indices if self.scope is None else self.scope
        earlier = mod_sets.mark_lost(self.ev.leaf_in(scope, self.name, "any", f"`{self.name}` is filled step by step"))
        key = data.unknown(algebra.select(earlier, index), no_sites=no_sites)
        element = sequences.tuple_of(key, sequences.unknown_element(key, index)) if start.kind == "dict" else key
        return Growing(start, Repeated(index, self._variable("int"), (Item(element),)), earlier, self.scope is not None)

    def varying(self, held: Data, value: Data, sizes: frozenset[Term]) -> Varying:
        kind = common_kind(held.kind, value.kind) or "unknown"
        sort = next(sort for sort in _sorts_covering(held) if sort in _sorts_covering(value))
        term = self._variable("any" if kind == "unknown" else sort)
        if kind in data.SCALAR_KINDS or kind == "str":
            return Varying(Data(term, kind), frozenset())
        shape, sizes = self._shape(data.shape_of(held), data.shape_of(value), sizes)
        older = self.older_cells(held, value)
        cells = (Cell(new_address(), term), *older)
        dtype = held.dtype if held.dtype == value.dtype else None
        fresh = Data(term, kind, shape, dtype, held.no_sites and value.no_sites, cells, bool(older))
        return Varying(dataclasses.replace(fresh, seen=self.ev.heap.current(fresh).seen), sizes)

    def older_cells(self, *values: Data) -> list[Cell]:
        cells = dict.fromkeys(cell for value in values for cell in value.cells)
        return [cell for cell in cells if self._outlives_a_turn(cell)]

    def _outlives_a_turn(self, cell: Cell) -> bool:
        return (
            cell.address < self.born
            and not isinstance(cell.original, Var)
            and self.local.isdisjoint(cell.original.variables)
        )

    def _shape(self, ours: Shape, theirs: Shape, sizes: frozenset[Term]) -> tuple[Shape, frozenset[Term]]:
        made: list[Term] = []

        def agreed(left: Term, right: Term, sort: Sort) -> Term:
            if left is right and left not in sizes and self.local.isdisjoint(left.variables):
                return left
            made.append(self._variable(sort))
            return made[-1]

        count = min(len(ours.dims), len(theirs.dims))
        (our_lead, our_dims), (their_lead, their_dims) = shapes.split(ours, count), shapes.split(theirs, count)
        dims = tuple(agreed(left, right, "int") for left, right in zip(our_dims, their_dims, strict=True))
        if our_lead == their_lead and our_lead.rest is None:
            return Shape(dims), frozenset(made)
        return Shape(dims, agreed(shapes.as_term(our_lead), shapes.as_term(their_lead), "any")), frozenset(made)
