"""This module models `dict` and its methods."""

from __future__ import annotations

from collections.abc import Callable

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import FALSE
from pyroguard.calculus.terms import Const
from pyroguard.library.stdlib.builtins.iteration import by_position
from pyroguard.library.stdlib.common import Unmodelled, container, function, in_order, latest, member, or_else, pure
from pyroguard.values import data, keys, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.merging import entry, merge
from pyroguard.values.model import (
    MISSING,
    Container,
    Data,
    Instance,
    Item,
    Native,
    Part,
    Parts,
    Repeated,
    Rest,
    Seq,
    Value,
)
from pyroguard.values.protocol import Evaluator


def entries_of(ev: Evaluator, source: Value) -> Parts:
    """Return the entries of `dict(source)`, before equal keys are merged."""
    if isinstance(source, Data) or (isinstance(source, (Container, Seq)) and source.kind == "dict"):
        return ev.entries(source)
    if isinstance(source, (Instance, Native)) and ev.find_attribute(source, "keys") is not MISSING:
        return ev.entries(source)

    def pair(element: Value) -> Value:
        return sequences.tuple_of(*(ev.subscript(element, data.literal(at)) for at in (0, 1)))

    return ev.collect(by_position(ev, in_order(ev, source)), pair)


def updated(ev: Evaluator, entries: Parts, more: Parts) -> Parts:
    for part in more:
        for each in sequences.unrolled((part,), 64) or (part,):
            if isinstance(each, Item):
                stored = Seq(sequences.store(ev, entries, *entry(each.value)), "dict")
                merged = merge(each.guard, stored, Seq(entries, "dict"))
                assert isinstance(merged, Seq)
                entries = merged.parts
            else:
                entries = (*entries, each)
    return entries


def given_entries(ev: Evaluator, args: Arguments) -> Parts:
    """Return the entries that the arguments of `dict` or `update` stand for."""
    if args.more_positional or len(args.positional) > 1:
        raise Unmodelled
    named = sequences.items(sequences.tuple_of(data.literal(key), value) for key, value in args.keywords.items())
    if not args.positional:
        return (*named, *args.more_keywords)
    source = ev.split(args.positional[0], lambda value: Seq(entries_of(ev, value), "dict"))
    assert isinstance(source, Seq)
    return (*source.parts, *named, *args.more_keywords)


@function("builtins.dict", arity=None, keeps_choices=True)
def make_dict(ev: Evaluator, args: Arguments) -> Value:
    return ev.heap.allocate("dict", updated(ev, (), given_entries(ev, args)))


class _OrderedDicts(set[Value]):
    """Evaluator state: the dicts that were made as an `OrderedDict`."""


def as_ordered(ev: Evaluator, mapping: Value) -> Value:
    ev.state(_OrderedDicts).add(mapping)
    return mapping


def is_ordered(ev: Evaluator, mapping: Value) -> bool | None:
    """Tell whether a dict is an `OrderedDict`.

    Copies aren't marked, so once one exists, the answer for others is None.
    """
    made = ev.state(_OrderedDicts)
    return mapping in made or (None if made else False)


@function("builtins.dict.fromkeys", arity=1)
def from_keys(ev: Evaluator, args: Arguments) -> Value:
    value = args.get(1) or data.NONE
    given = by_position(ev, in_order(ev, args.positional[0]))
    if sequences.unrolled(given) is None and not is_distinct(given):
        # This is the usual way to drop repeats, so the length isn't that of the argument.
        given = by_position(ev, (Rest(pure(ev, "distinct", (Seq(given),))),))
    pairs = sequences.project(given, lambda key: sequences.tuple_of(key, value), lambda source: ())
    return ev.heap.allocate("dict", updated(ev, (), pairs))


def is_distinct(parts: Parts) -> bool:
    """Tell whether the parts are one run whose elements all differ, as those of a `range` and its `f"z_{i}"` do."""
    match parts:
        case (Repeated(index, _, (Item(Data() as value),)),):
            holes = [piece for piece in algebra.pieces(value.term) if index in piece.variables]
            if len(holes) != 1 or not (value.kind == "int" or algebra.is_integer_hole(holes[0])):
                return False
            _, atoms = algebra.linear_form(holes[0] if value.kind == "int" else holes[0].args[0])
            return [atom for atom in atoms if index in atom.variables] == [index]
    return False


def _current(ev: Evaluator, receiver: Value) -> Parts:
    """Return the (key, value) pairs, each with the value that a later part may have given its key."""
    entries = keys.listed(ev, ev.entries(receiver))
    last = max((at for at, part in enumerate(entries) if not isinstance(part, Item)), default=-1)
    if last < 0 or len(entries) == 1:
        return sequences.pairs(ev, entries)

    def looked_up(pair: Value) -> Value:
        key = entry(pair)[0]
        value = sequences.bound(sequences.lookup(ev, entries, key))
        return pair if value is MISSING else sequences.tuple_of(key, value)

    overridden = sequences.project(sequences.pairs(ev, entries[:-1]), looked_up, lambda source: ())
    return (*overridden, *sequences.pairs(ev, entries[-1:]))


def _view(ev: Evaluator, args: Arguments, show: Callable[[Value], Parts]) -> Value:
    mapping = args.positional[0]
    view = Seq(show(mapping), "view")
    if isinstance(mapping, Container):
        ev.state(keys.Views)[view] = mapping, ev.heap.content(mapping), lambda: show(mapping)
    return view


@member("dict unknown", "keys")
def _keys(ev: Evaluator, args: Arguments) -> Value:
    return _view(ev, args, lambda mapping: sequences.keys(keys.listed(ev, ev.entries(mapping))))


@member("dict unknown", "items", "iteritems")
def _items(ev: Evaluator, args: Arguments) -> Value:
    return _view(ev, args, lambda mapping: _current(ev, mapping))


@member("dict unknown", "values", "itervalues")
def _values(ev: Evaluator, args: Arguments) -> Value:
    return _view(ev, args, lambda mapping: sequences.values(ev, _current(ev, mapping)))


@member("dict unknown", "get", arity=2, keeps_choices=True)
def _get(ev: Evaluator, args: Arguments) -> Value:
    mapping, default = args.positional[0], args.get(2, "default") or data.NONE
    return ev.split(args.positional[1], lambda key: or_else(ev, look_up(ev, mapping, key), lambda: default))


def look_up(ev: Evaluator, mapping: Value, key: Value) -> Value:
    """Return the value under the key, or MISSING. An unknown dict gives what the code has stored in it."""
    found = sequences.lookup(ev, ev.entries(mapping), key)
    stored = ev.heap.get(mapping.term, ("item", ev.describe(key))) if isinstance(mapping, Data) else MISSING
    return merge(sequences.presence(stored), sequences.bound(stored), found)


@member("dict", "__getitem__", arity=2)
def _getitem(ev: Evaluator, args: Arguments) -> Value:
    return ev.subscript(container(args), args.positional[1])


@member("dict list tuple set", "__contains__", arity=2)
def _contains(ev: Evaluator, args: Arguments) -> Value:
    return data.boolean(ev.contains(*args.positional[:2]))


@member("dict", "update", arity=None, mutates=True, keeps_choices=True)
def _update(ev: Evaluator, args: Arguments) -> Value:
    receiver, more = container(args), given_entries(ev, args.without(1))
    ev.heap.fill(receiver, updated(ev, ev.heap.content(receiver), more))
    return data.NONE


@member("dict", "setdefault", arity=2, mutates=True)
def _set_default(ev: Evaluator, args: Arguments) -> Value:
    receiver, key, default = container(args), args.positional[1], args.get(2) or data.NONE

    def store() -> Value:
        ev.store_subscript(receiver, key, default)
        return default

    return or_else(ev, sequences.lookup(ev, ev.heap.content(receiver), key), store)


def without_key(ev: Evaluator, entries: Parts, key: Value) -> Parts:
    result: list[Part] = []
    for part in entries:
        if isinstance(part, Item):
            guard = algebra.and_(part.guard, algebra.not_(ev.equal(entry(part.value)[0], key)))
            result += () if guard is FALSE else (Item(part.value, guard),)
        elif isinstance(part, Repeated):
            result.append(Repeated(part.index, part.count, without_key(ev, part.parts, key)))
        else:
            result.append(Rest(pure(ev, "without key", (part.source, key))))
    return tuple(result)


@member("dict", "pop", arity=2, mutates=True)
def _pop(ev: Evaluator, args: Arguments) -> Value:
    receiver, key, default = container(args), args.positional[1], args.get(2, "default")
    entries = ev.heap.content(receiver)
    found = sequences.lookup(ev, entries, key)
    if found is MISSING:
        return default or ev.fail("KeyError")
    ev.heap.fill(receiver, without_key(ev, entries, key))
    return latest(ev, sequences.bound(found)) if default is None else or_else(ev, found, lambda: default)


@member("dict", "popitem", mutates=True)
def _pop_item(ev: Evaluator, args: Arguments) -> Value:
    receiver = container(args)
    pairs = sequences.concrete(ev.heap.content(receiver), 0)
    from_end = ev.truth(args.get(1, "last") or data.TRUE)
    if not pairs or not isinstance(from_end, Const):
        raise Unmodelled
    pair = pairs.pop(-1 if from_end.value else 0)
    ev.heap.fill(receiver, sequences.items(pairs))
    return pair
