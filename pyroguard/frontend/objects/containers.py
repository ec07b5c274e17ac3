"""This module evaluates iteration, length, membership and subscripts on any value."""

from __future__ import annotations

from collections.abc import Callable
from itertools import accumulate
from typing import TYPE_CHECKING

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import FALSE, ZERO
from pyroguard.calculus.commands import Mark, Opaque
from pyroguard.calculus.terms import Const, Eq, Function, Latent, LeafRef, Or, Term, subterms
from pyroguard.frontend.effects import stand_ins, unseen
from pyroguard.frontend.flow import control, loop_objects, memos
from pyroguard.frontend.flow.unwinding import PathEnds
from pyroguard.frontend.objects import classes, operators
from pyroguard.frontend.syntax import hints
from pyroguard.values import data, implied, keys, mod_sets, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.heap import Location, owner_address
from pyroguard.values.merging import merge, values_in
from pyroguard.values.model import (
    MISSING,
    Builtin,
    Choice,
    Class,
    Closure,
    Container,
    Data,
    External,
    Instance,
    Item,
    Native,
    Parts,
    Repeated,
    Rest,
    Seq,
    Slice,
    Value,
    new_address,
)
from pyroguard.values.protocol import ItemRead, WatchedTables

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

_GROWN = "__keys__"  # the field of an unknown object that records its added keys
_PREMISES = "<premises>"


class _Premises(Value):
    """The premises are the values that a lazy iterator has read to compute its remaining elements."""

    def __init__(self, read: dict[Location, Value]) -> None:
        self.read = read


def iterator(ev: Machine, produce: Callable[[], Parts]) -> Container:
    pending = ev.unknown("it comes from an iterator that is partly used", no_sites=False)
    ev.producers[pending.term] = produce
    return ev.heap.allocate("iterator", (Rest(pending),))


def _use_up(ev: Machine, source: Container, whole: bool) -> Parts:
    found: Parts = ()
    premises = ev.heap.get(source.address, _PREMISES)
    if isinstance(premises, _Premises) and any(ev.heap.get(*at) is not value for at, value in premises.read.items()):
        reason = "a lazy iterator goes on after what it reads has changed"
        ev.heap.fill(source, sequences.havoc(ev, ev.heap.content(source), reason))
    born, entries = new_address(), ev.entries_made
    with ev.heap.reading(not whole) as reads:
        for part in ev.heap.content(source):
            found += _produced(ev, part.source.term, part, whole) if isinstance(part, Rest) else (part,)
    if not whole and ev.entries_made > entries:
        read = {
            at: ev.heap.peek(at)
            for at, _ in reads
            if owner_address(at) < born and at[0] != source.address and mod_sets.is_users(at)
        }
        ev.heap.set(source.address, _PREMISES, _Premises(read))
    unread = () if whole or not found else sequences.havoc(ev, found, "it comes from an iterator that is partly used")
    ev.heap.fill(source, unread)
    return found


def _produced(ev: Machine, term: Term, part: Rest, whole: bool) -> Parts:
    produce = ev.producers.get(term)
    if produce is None:
        if any(inner in ev.producers for inner in subterms(term)):
            ev.opaque("an iterator that may be partly used is run here", unseen.ADVICE)
        return (part,)
    if whole:
        return produce()
    mark, born = ev.heap.mark(), new_address()
    made, command = ev.capture(lambda: Seq(produce()))
    changed = mod_sets.from_writes(ev.heap.changes(mark).items(), born)
    changed = {at: held for at, held in changed.items() if getattr(held[0], "kind", "") != "iterator"}
    if changed:
        reason = "a lazy iterator changes state, and may not be run to its end"
        mod_sets.havoc(ev, changed, reason)
        ev.opaque(reason)
    if any(control.drawing_commands(command)):
        command = Opaque("a lazy iterator draws sites, and may not be run to its end", ev.place)
    ev.emit(command)
    assert isinstance(made, Seq)
    return made.parts


def parts(ev: Machine, iterable: Value, *, whole: bool = True) -> Parts:
    match iterable:
        case Seq():
            return iterable.parts
        case Container(kind="iterator"):
            return _use_up(ev, iterable, whole)
        case Container():
            content = ev.heap.content(iterable)
            return sequences.keys(keys.listed(ev, content)) if iterable.kind == "dict" else content
        case Choice():
            found = ev.split(iterable, lambda one: Seq(parts(ev, one, whole=whole)))
            assert isinstance(found, Seq)
            return found.parts
        case Data() if isinstance(kept := loop_objects.use(ev, iterable, lambda one: Seq(parts(ev, one))), Seq):
            return kept.parts
        case Data():
            stand_ins.check_member(ev, iterable, "__iter__")
            return _parts_of_data(ev, ev.heap.current(iterable))
        case Native():
            listed = ev.guarded("iter", lambda: MISSING if (own := iterable.parts(ev)) is None else Seq(own))
            if isinstance(listed, Seq):
                return listed.parts
        case Class() if (listing := ev.member(iterable, "<iter>")) is not MISSING:  # an enum
            return parts(ev, ev.call(listing, arguments(iterable)))
    if (method := ev.special(iterable, "__iter__")) is not MISSING:
        inner = ev.call(method, Arguments())
        if inner is not iterable:
            return parts(ev, inner, whole=whole)
    elif MISSING not in (ev.special(iterable, "__len__"), ev.special(iterable, "__getitem__")):
        count = length(ev, iterable)
        return ev.collect(sequences.indexed(ev, count, data.integer), lambda key: subscript(ev, iterable, key))
    reason = "it comes from an iterator that isn't modelled"
    if isinstance(iterable, Instance) and isinstance(ev.member(iterable.cls, "__next__"), Closure):
        ev.havoc(iterable, reason)
    if ev.may_sample(iterable):
        return (Rest(ev.opaque("this iterates over an object that may draw sites", unseen.ADVICE)),)
    return (Rest(ev.unknown(reason)),)


def in_order(ev: Machine, iterable: Value) -> Parts:
    """List the elements for a use that depends on their positions. A set's elements are havocked."""
    found = parts(ev, iterable)
    is_set = isinstance(iterable, (Seq, Container)) and iterable.kind in ("set", "frozenset")
    return sequences.havoc(ev, found, "a set's order isn't known") if is_set and may_be_several(found) else found


def may_be_several(held: Parts) -> bool:
    return len(held) > 1 or any(isinstance(part, Repeated) for part in held)


def _parts_of_data(ev: Machine, value: Data) -> Parts:
    text = data.text_of(value)
    if text is not None:
        return sequences.items(map(data.literal, text))
    if value.kind in data.TENSOR_KINDS:
        return sequences.indexed(ev, length(ev, value), lambda row: subscript(ev, value, data.integer(row)))
    if value.kind == "none" and ev.in_fork:
        ev.fail("TypeError")
    if ev.iterators and isinstance(value.term, LeafRef) and value.term.leaf in ev.iterators:
        ev.heap.overwrite(value, ev.leaf("the rest", "any", reason="it may be an iterator, which a loop has used up"))
    return (Rest(with_new_keys(ev, value) if value.kind == "unknown" else data.unknown(value.term, no_sites=True)),)


def with_new_keys(ev: Machine, table: Data) -> Data:
    """Return an unknown dict or table with the keys that assignments may have added to it."""
    grown = ev.heap.get(table.term, _GROWN)
    return table if grown is MISSING else data.unknown(ev.describe(grown), no_sites=table.no_sites)


def entries(ev: Machine, mapping: Value) -> Parts:
    match mapping:
        case Container(kind="dict"):
            return ev.heap.content(mapping)
        case Seq(kind="dict"):
            return mapping.parts
        case Data(kind="unknown"):
            if isinstance(kept := loop_objects.use(ev, mapping, lambda one: Seq(entries(ev, one), "dict")), Seq):
                return kept.parts
            return (Rest(ev.heap.current(mapping)), *_stored_items(ev, mapping))
        case Choice():
            found = ev.split(mapping, lambda one: Seq(entries(ev, one), "dict"))
            assert isinstance(found, Seq)
            return found.parts
        case Instance() | Native() if (keys := ev.find_attribute(mapping, "keys")) is not MISSING:
            listed = parts(ev, ev.call(keys, Arguments()))
            return ev.collect(listed, lambda key: sequences.tuple_of(key, subscript(ev, mapping, key)))
        case _:
            return (
                Rest(ev.unknown("it comes from a mapping that isn't modelled", no_sites=not ev.may_sample(mapping))),
            )


def _stored_items(ev: Machine, mapping: Data) -> Parts:
    """List the items that the code has stored in an unknown dict under constant keys."""
    names = (name for name in ev.heap.keys(mapping.term) if isinstance(name, tuple) and name[0] == "item")
    held = ((name[1], ev.heap.get(mapping.term, name)) for name in names)
    return tuple(
        Item(sequences.tuple_of(data.string(key), sequences.bound(value)), sequences.presence(value))
        for key, value in held
        if value is not MISSING
    )


def length(ev: Machine, value: Value) -> Term:
    match value:
        case Seq():
            return sequences.length(ev, value.parts)
        case Container(kind="dict"):
            return sequences.length(ev, keys.listed(ev, ev.heap.content(value)))
        case Container():
            return sequences.length(ev, ev.heap.content(value))
        case Data() if (text := data.text_of(value)) is not None:
            return algebra.const(len(text))
        case Data() if kept := loop_objects.use(ev, value, lambda one: data.integer(length(ev, one))):
            found = kept
        case Data():
            return sequences.unknown_length(value if value.kind != "str" else data.unknown(value.term, no_sites=True))
        case Choice():
            found = ev.split(value, lambda one: data.integer(length(ev, one)))
        case _ if (method := ev.special(value, "__len__")) is not MISSING:
            found = ev.call(method, Arguments())
        case Native() if (own := value.parts(ev)) is not None:
            return sequences.length(ev, own)
        case _:
            found = MISSING
    return found.term if isinstance(found, Data) else algebra.size(ev.describe(value), 0)


def contains(ev: Machine, collection: Value, wanted: Value) -> Term:
    if isinstance(collection, Choice):
        return operators.over_choice(ev, collection, lambda one: contains(ev, one, wanted))
    if (
        not isinstance(collection, (Seq, Container))
        and (method := ev.special(collection, "__contains__")) is not MISSING
    ):
        return ev.truth(ev.call(method, arguments(wanted)))
    if isinstance(collection, Data) and collection.kind != "unknown":
        return algebra.apply(Function("contains", "bool"), data.identity(collection), ev.describe(wanted))
    if isinstance(collection, Data) or (isinstance(collection, Container) and collection.kind == "dict"):
        return sequences.contains(ev, sequences.keys(entries(ev, collection)), wanted, hashed=True)
    is_set = isinstance(collection, (Seq, Container)) and collection.kind in ("set", "frozenset")
    return sequences.contains(ev, parts(ev, collection, whole=False), wanted, hashed=is_set)


def subscript(ev: Machine, value: Value, key: Value) -> Value:
    if isinstance(value, Choice):
        return ev.split(value, lambda one: subscript(ev, one, key))
    if isinstance(key, Choice):
        return ev.split(key, lambda one: subscript(ev, value, one))
    match value:
        case Container(kind="dict"):
            return ev.refresh(_look_up(ev, value, key))
        case Seq() | Container():
            if ev.on_builtin is not None:
                ev.on_builtin("operator.index", arguments(key), data.NONE)
            return ev.refresh(_index(ev, value, key))
        case Data(kind="unknown") if kept := loop_objects.use(ev, value, lambda one: subscript(ev, one, key)):
            return ev.refresh(kept)
        case Data(kind="unknown") if not _is_tensor_key(key):
            stand_ins.check_member(ev, value, "__getitem__")
            stored = ev.heap.get(value.term, ("item", ev.describe(key)))
            if stored is MISSING and isinstance(value.term, LeafRef) and value.term.leaf in ev.state(WatchedTables):
                _note_read(ev, value, value.term, key)
            if stored is MISSING and data.text_of(key) is not None:
                implied.note_key(ev, value, sequences.contains(ev, (Rest(value),), key))
            element = sequences.unknown_element(value, ev.describe(key))
            return ev.refresh(classes.or_else(stored, element))
        case Data(kind="none") if ev.in_fork:
            ev.fail("TypeError")
        case Class():
            hook = ev.member(value, "__class_getitem__")
            if ev.special(value, "__getitem__") is MISSING:
                return value if hook is MISSING else ev.call(classes.unwrapped(hook), arguments(value, key))
        case External("sys.modules") if found := _loaded_module(ev, data.text_of(key)):
            return found
        case External(name) | Builtin(name):
            if name in hints.ANNOTATED and isinstance(key, Seq):
                return Seq(key.parts[1:], "annotated")
            if name.startswith("jaxtyping.") and isinstance(key, Seq):
                return Seq(sequences.items([Seq(key.parts[1:], "axes")]), "annotated")
            return data.unknown(algebra.select(ev.describe(value), ev.describe(key)), no_sites=not ev.may_sample(value))
    method = ev.special(value, "__getitem__")
    if method is not MISSING:
        return ev.call(method, arguments(key))
    if isinstance(value, Instance) and ev.member(value.cls, "__missing__") is not MISSING and ev.may_sample(value):
        return ev.opaque(f"this may call `{value.cls.name}.__missing__`, which may draw sites", unseen.ADVICE)
    return ev.unknown("it is an item of something that isn't modelled", no_sites=not ev.may_sample(value))


def _note_read(ev: Machine, table: Data, term: LeafRef, key: Value) -> None:
    is_changed = ev.heap.peek((term, _GROWN)) is not MISSING or ev.heap.current(table).term is not term
    is_guarded = ev.context.catchers or term in subterms(*ev.path())
    if data.text_of(key) is not None and not (is_changed or is_guarded):
        ev.emit(Mark(ItemRead(term.leaf.number, ev.describe(key)), ev.place))


def _is_tensor_key(key: Value) -> bool:
    if isinstance(key, Data):
        return key.kind in ("tensor", "array", "none")
    if isinstance(key, Seq) and any(isinstance(held, Data) and held.kind == "str" for held in values_in(key)):
        return False
    return isinstance(key, (Seq, Slice, Container, External))


def _look_up(ev: Machine, dictionary: Container, key: Value) -> Value:
    found = sequences.lookup(ev, ev.heap.content(dictionary), key)
    factory = dictionary.factory
    if factory is not None:

        def default() -> Value:
            made = ev.call(factory, Arguments())
            store_subscript(ev, dictionary, key, made)
            return made

        return ev.branch(sequences.presence(found), lambda: sequences.bound(found), default)
    if found is MISSING and data.is_none(key) and ev.in_fork:  # as for a flag that picks a class and is left out
        ev.fail("KeyError")
    if found is MISSING:
        return _absent(ev, "KeyError", "the dict has no such key")
    present = sequences.presence(found)
    if data.text_of(key) is not None:
        implied.note(ev, present)
    elif _picks_an_option(present) and (not present.variables or isinstance(sequences.bound(found), Choice)):
        # Otherwise each table would give its first entry for a key that none has. Data in a loop isn't worth a fork.
        return ev.branch(present, lambda: sequences.bound(found), lambda: ev.fail("KeyError"))
    return sequences.bound(found)


def _picks_an_option(present: Term) -> bool:
    """Tell whether the test only compares constants with something that no draw decides."""
    tests = present.args if isinstance(present, Or) else (present,)
    if not all(isinstance(test, Eq) and isinstance(test.args[1], Const) for test in tests):
        return False
    return not any(isinstance(part, Latent) for part in subterms(present))


def _absent(ev: Machine, exception: str, reason: str) -> Value:
    """Raise the exception if a handler may catch it. Otherwise return an unknown, as the evaluator may be wrong."""
    if ev.may_catch(PathEnds(External(f"builtins.{exception}"), None)):
        ev.fail(exception)
    return ev.unknown(reason, no_sites=False)


def _bound_of(value: Value) -> Term | None:
    return data.number(value) if isinstance(value, Data) and value.kind != "none" else None


def _index(ev: Machine, value: Seq | Container, key: Value) -> Value:
    held = value.parts if isinstance(value, Seq) else ev.heap.content(value)
    if isinstance(key, Slice):
        step = 1 if data.is_none(key.step) else data.integer_of(key.step)
        if step and isinstance(key.start, Data) and isinstance(key.stop, Data):
            held = sequences.sliced(ev, held, _bound_of(key.start), _bound_of(key.stop), step)
        else:
            held = sequences.havoc(ev, held, "the slice isn't known")
        return Seq(held, value.kind) if isinstance(value, Seq) else ev.heap.allocate("list", held)
    if isinstance(key, Instance) and (as_index := ev.special(key, "__index__")) is not MISSING:
        key = ev.call(as_index, Arguments())
    if not isinstance(key, Data) or key.kind in ("str", "none"):
        return sequences.some_element(ev, held)
    at = data.integer_of(key) or 0
    if -len(held) <= at < 0 and (last := sequences.concrete(held[at:], 0)) and len(last) == -at:
        return last[0]  # It was just appended, however many elements come before.
    found = sequences.element(ev, held, _position(ev, held, key))
    return _absent(ev, "IndexError", "the index is out of range") if found is MISSING else sequences.bound(found)


def _position(ev: Machine, held: Parts, key: Data) -> Term:
    index = data.number(key)
    from_end = ev.path_condition.decide(algebra.lt(index, ZERO))
    return index if from_end is FALSE else algebra.ite(from_end, algebra.add(index, sequences.length(ev, held)), index)


def _loaded_module(ev: Machine, name: str | None) -> Value | None:
    modules = (scope.module for scope in ev.modules.values())
    return next((one for one in modules if name and data.text_of(ev.heap.get(one.address, "__name__")) == name), None)


def store_subscript(ev: Machine, value: Value, key: Value, new: Value) -> None:
    if isinstance(value, Data) and value.kind == "unknown":
        stand_ins.store(ev, value, (new,))
    if isinstance(value, Choice):
        ev.each(value, lambda one: store_subscript(ev, one, key, new))
    elif isinstance(value, Container) and value.kind == "dict":
        memos.store(ev, value, key, new)
    elif isinstance(value, Container):
        ev.heap.fill(value, _replaced(ev, ev.heap.content(value), key, new))
    elif isinstance(value, Data) and value.kind == "unknown" and data.text_of(key) is not None:
        ev.heap.set(value.term, ("item", ev.describe(key)), new)
        grown = algebra.apply(Function("with_key"), with_new_keys(ev, value).term, ev.describe(key))
        ev.heap.set(value.term, _GROWN, Data(grown, "numeric"))
    elif isinstance(value, Data) and value.kind == "unknown":
        ev.heap.overwrite(value, algebra.apply(Function("with_item"), value.term, ev.describe(key), ev.describe(new)))
    elif (method := ev.special(value, "__setitem__")) is not MISSING:
        ev.call(method, arguments(key, new))
    else:
        ev.havoc(value, "an item of it is assigned")


def _replaced(ev: Machine, held: Parts, key: Value, new: Value) -> Parts:
    elements = sequences.concrete(held)
    if isinstance(key, Slice):
        more, where = ev.parts(new), _plain_slice(key)
        if elements is None or where is None or where.step is not None:
            return sequences.havoc(ev, (*held, *more), "a slice of the list is replaced")
        start, stop, _ = where.indices(len(elements))
        return (*sequences.items(elements[:start]), *more, *sequences.items(elements[max(start, stop) :]))
    if not isinstance(key, Data) or any(isinstance(part, Rest) for part in held):
        return sequences.havoc(ev, (*held, Item(new)), "an element of the list is replaced")
    position, items = _position(ev, held, key), sequences.unrolled(held)
    if items is None:
        return sequences.indexed(
            ev,
            sequences.length(ev, held),
            lambda at: merge(algebra.eq(position, at), new, sequences.bound(sequences.element(ev, held, at))),
        )
    starts = accumulate((algebra.as_number(item.guard) for item in items), algebra.add, initial=ZERO)
    return tuple(
        Item(merge(algebra.eq(position, at), new, item.value), item.guard)
        for item, at in zip(items, starts, strict=False)
    )


def _plain_slice(key: Slice) -> slice | None:
    given = key.start, key.stop, key.step
    if any(data.integer_of(one) is None and not data.is_none(one) for one in given) or data.integer_of(key.step) == 0:
        return None
    return slice(*map(data.integer_of, given))


def delete_subscript(ev: Machine, value: Value, key: Value) -> None:
    if isinstance(value, Container) and value.kind == "dict":
        ev.call_method(value, "pop", arguments(key, data.NONE))
        return
    if isinstance(value, Container) and (at := data.integer_of(key)) is not None:
        elements = sequences.concrete(ev.heap.content(value))
        if elements is not None and -len(elements) <= at < len(elements):
            del elements[at]
            ev.heap.fill(value, sequences.items(elements))
            return
    elif isinstance(value, Container) and isinstance(key, Slice) and (where := _plain_slice(key)) is not None:
        if (elements := sequences.concrete(ev.heap.content(value))) is not None:
            del elements[where]
            ev.heap.fill(value, sequences.items(elements))
            return
    elif isinstance(value, (Instance, Native)) and (method := ev.special(value, "__delitem__")) is not MISSING:
        ev.call(method, arguments(key))
        return
    ev.havoc(value, "an item of it is deleted")
