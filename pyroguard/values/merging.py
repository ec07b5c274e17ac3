"""Joining the values of two paths, and substituting in values."""

from __future__ import annotations

import dataclasses
import operator
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import FALSE
from pyroguard.calculus.binders import map_terms, substitution
from pyroguard.calculus.records import replace
from pyroguard.calculus.terms import Const, Not, Term
from pyroguard.logic import shapes
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import (
    MISSING,
    Bound,
    Cell,
    CellGroup,
    Choice,
    Data,
    External,
    Item,
    Kind,
    Native,
    Part,
    Parts,
    Repeated,
    Rest,
    Seq,
    Slice,
    Value,
)

_NUMERIC = data.SCALAR_KINDS | data.TENSOR_KINDS
MAX_PARTS_APART = 8  # In a shorter list, each arm's unknown part keeps its own length and elements.
MAX_ALIASES = 8


class Work:
    """A count of the pieces of values that have been merged or copied.

    One step of the evaluator can take any number.
    """

    done = 0


def same(left: Value, right: Value) -> bool:
    """Tell whether two values are certainly interchangeable."""
    if left is right:
        return True
    match left, right:
        case Data(), Data():
            own = left.term, left.kind, left.cells, left.shape, left.is_double
            return own == (right.term, right.kind, right.cells, right.shape, right.is_double)
        case Seq(), Seq():
            return left.kind == right.kind and same_parts(left.parts, right.parts)
        case Bound(), Bound():
            return same(left.function, right.function) and same(left.receiver, right.receiver)
        case Choice(), Choice():
            return left.test is right.test and _same_arms(left, right)
        case _:
            return isinstance(left, External) and left == right


def _same_arms(left: Choice, right: Choice) -> bool:
    """Joins share their arms, so each two are compared once."""
    pending: list[tuple[Value, Value]] = [(left, right)]
    seen: set[tuple[Choice, Choice]] = set()
    while pending:
        one, other = pending.pop()
        if one is other or not (isinstance(one, Choice) and isinstance(other, Choice)):
            if not same(one, other):
                return False
        elif one.test is not other.test:
            return False
        elif (one, other) not in seen:
            seen.add((one, other))
            pending += (one.otherwise, other.otherwise), (one.then, other.then)
    return True


def same_parts(left: Parts, right: Parts) -> bool:
    return len(left) == len(right) and all(map(_same_part, left, right))


def _same_part(left: Part, right: Part) -> bool:
    if isinstance(left, Item) and isinstance(right, Item):
        return left.guard is right.guard and same(left.value, right.value)
    return left is right


def common_kind(left: Kind, right: Kind) -> Kind | None:
    """Return a kind that covers both, where one term can."""
    if left == right:
        return left
    if left in _NUMERIC and right in _NUMERIC:
        return "numeric"
    return "unknown" if {left, right} <= _NUMERIC | {"unknown"} else None


def merge(test: Term, then: Value, otherwise: Value) -> Value:
    """Join two values into one that is `then` where `test` holds, and `otherwise` elsewhere."""
    if isinstance(test, Const):
        return then if test.value else otherwise
    if isinstance(test, Not):
        test, then, otherwise = test.args[0], otherwise, then
    if isinstance(then, Choice) and then.test is test:
        then = then.then
    if isinstance(otherwise, Choice) and otherwise.test is test:
        otherwise = otherwise.otherwise
    if same(then, otherwise):
        return then
    if isinstance(then, Data) and isinstance(otherwise, Data) and (kind := common_kind(then.kind, otherwise.kind)):
        return _merge_data(test, then, otherwise, kind)
    if isinstance(then, Seq) and isinstance(otherwise, Seq) and _same_type(then, otherwise):
        return Seq(_merge_parts(test, then.parts, otherwise.parts, then.kind == "dict"), then.kind, then.fields)
    return _merge_choices(test, then, otherwise)


def _merge_choices(test: Term, then: Value, otherwise: Value) -> Value:
    """Fold like alternatives together, so that a chain of joins doesn't double the value each time."""
    Work.done += 1
    if isinstance(then, Choice) and isinstance(otherwise, Choice) and then.test is otherwise.test:
        if then.then is otherwise.then:
            return merge(then.test, then.then, merge(test, then.otherwise, otherwise.otherwise))
        if then.otherwise is otherwise.otherwise:
            return merge(then.test, merge(test, then.then, otherwise.then), then.otherwise)
    for condition, choice, other in ((test, then, otherwise), (algebra.not_(test), otherwise, then)):
        if not isinstance(choice, Choice):
            continue
        arms = (choice.test, choice.then, choice.otherwise), (algebra.not_(choice.test), choice.otherwise, choice.then)
        for inner, kept, like in arms:
            if isinstance(other, Choice) and like is not other:
                for theirs, their_kept, their_like in (
                    (other.test, other.then, other.otherwise),
                    (algebra.not_(other.test), other.otherwise, other.then),
                ):
                    if _alike(kept, their_kept) and _alike(like, their_like):
                        arm, rest = merge(condition, kept, their_kept), merge(condition, like, their_like)
                        return merge(algebra.ite(condition, inner, theirs), arm, rest)
            elif _alike(like, other):
                return merge(algebra.and_(condition, inner), kept, merge(condition, like, other))
    return Choice(test, then, otherwise)


def _alike(left: Value, right: Value) -> bool:
    if isinstance(left, Data) and isinstance(right, Data):
        return common_kind(left.kind, right.kind) is not None
    return same(left, right)


def _merge_data(test: Term, then: Data, otherwise: Data, kind: Kind) -> Data:
    mixed = kind != "unknown" and (then.term.sort == "bool") != (otherwise.term.sort == "bool")
    term = algebra.ite(test, *(data.number(value) if mixed else value.term for value in (then, otherwise)))
    if kind in data.SCALAR_KINDS or kind == "str":
        return Data(term, kind)
    seen: dict[Cell, Term] = {}
    for value in (then, otherwise):
        seen.update(zip(value.cells, value.seen or [cell.original for cell in value.cells], strict=True))
    if len(seen) > MAX_ALIASES:
        # The old cells are the ones that others may hold: inputs, latents, attributes.
        cells = sorted(seen, key=lambda cell: cell.address)
        between = cells[MAX_ALIASES // 2 : 1 - MAX_ALIASES // 2]
        group = CellGroup(between[0].address or 1, term)
        group.members = {cell: seen.pop(cell) for cell in between}
        seen[group] = term
    shape = None
    if kind != "unknown" or (then.shape or otherwise.shape) is not None:
        shape = shapes.join(test, data.shape_of(then), data.shape_of(otherwise))
    whole = then.cells == otherwise.cells and not (then.view or otherwise.view)
    dtype = then.dtype if then.dtype == otherwise.dtype else None
    return Data(
        term, kind, shape, dtype, then.no_sites and otherwise.no_sites, tuple(seen), not whole, tuple(seen.values())
    )


def guarded(parts: Parts, guard: Term) -> Parts:
    """Return the parts, present only where `guard` holds."""
    if isinstance(guard, Const):
        return parts if guard.value else ()
    result: list[Part] = []
    for part in parts:
        if isinstance(part, Item):
            if (both := algebra.and_(guard, part.guard)) is not FALSE:
                result.append(Item(part.value, both))
        elif isinstance(part, Repeated):
            result.append(Repeated(part.index, algebra.ite(guard, part.count, algebra.ZERO), part.parts))
        else:
            term = algebra.ite(guard, part.source.term, algebra.NONE)
            result.append(Rest(data.unknown(term, no_sites=part.source.no_sites)))
    return tuple(result)


def _merge_items(test: Term, then: Item, otherwise: Item) -> Item:
    return Item(merge(test, then.value, otherwise.value), algebra.ite(test, then.guard, otherwise.guard))


def _merge_parts(test: Term, then: Parts, otherwise: Parts, is_dict: bool) -> Parts:
    merged: list[Part] = []
    by_key, joins_unknowns = is_dict, is_dict or len(then) + len(otherwise) > MAX_PARTS_APART
    for left, right in zip(then, otherwise, strict=False):
        if left is right:
            merged.append(left)
        elif isinstance(left, Item) and isinstance(right, Item) and (not by_key or _same_key(left, right)):
            merged.append(_merge_items(test, left, right))
        elif joins_unknowns and isinstance(left, Rest) and isinstance(right, Rest):
            # To keep both unknown parts, or all the entries after them, would double the container at each join.
            no_sites = left.source.no_sites and right.source.no_sites
            merged.append(Rest(data.unknown(algebra.ite(test, left.source.term, right.source.term), no_sites=no_sites)))
            by_key = False
        else:
            break
    done = len(merged)
    return (*merged, *guarded(then[done:], test), *guarded(otherwise[done:], algebra.not_(test)))


def _same_type(left: Seq, right: Seq) -> bool:
    return left.kind == right.kind and left.fields == right.fields


def _same_key(left: Item, right: Item) -> bool:
    return same(entry(left.value)[0], entry(right.value)[0])


def entry(pair: Value) -> tuple[Value, Value]:
    """Return the key and the value of one element of a dict."""
    assert isinstance(pair, Seq)
    key, value = pair.parts
    assert isinstance(key, Item) and isinstance(value, Item)
    return key.value, value.value


def alternatives(value: Value, guard: Term = algebra.TRUE) -> Iterator[tuple[Term, Value]]:
    """Yield each value that a Choice can be, with the condition for it."""
    if isinstance(value, Choice):
        yield from alternatives(value.then, algebra.and_(guard, value.test))
        yield from alternatives(value.otherwise, algebra.and_(guard, algebra.not_(value.test)))
    else:
        yield guard, value


def outcomes(value: Value) -> list[Value]:
    """List each value that a Choice can be, once. Joins share their arms, so there may be far more `alternatives`."""
    if not isinstance(value, Choice):
        return [value]
    seen: dict[int, Value] = {}
    pending: list[Value] = [value]
    while pending:
        held = pending.pop()
        if id(held) not in seen:
            seen[id(held)] = held
            pending += (held.otherwise, held.then) if isinstance(held, Choice) else ()
    return [held for held in seen.values() if not isinstance(held, Choice)]


def may_be_missing(value: Value) -> bool:
    return any(one is MISSING for one in outcomes(value))


def keeps_outcomes(old: Value, new: Value) -> bool:
    """Tell whether `new` can still be each object that `old` can be. An equal copy is another object."""
    kept = {id(one) for one in outcomes(new)}
    return all(one is MISSING or id(one) in kept for one in outcomes(old))


def substitute(value: Value, mapping: Mapping[Term, Term]) -> Value:
    return transform(value, substitution(mapping))


def substitute_parts(parts: Parts, mapping: Mapping[Term, Term]) -> Parts:
    return transform_parts(parts, substitution(mapping))


def transform(
    value: Value, on_term: Callable[[Term], Term], on_object: Callable[[Value], Value] | None = None
) -> Value:
    """Return a copy with `on_term` applied to its terms and `on_object` to what it refers to in the heap."""
    match value:
        case Data():
            term = on_term(value.term)
            shape = value.shape and map_terms(value.shape, on_term)
            if term is value.term and shape is value.shape:
                return value
            cells = tuple(cell if cell.address else Cell(0, on_term(cell.original)) for cell in value.cells)
            seen = value.seen and tuple(
                held if cell.address else on_term(held) for cell, held in zip(cells, value.seen, strict=True)
            )
            shared = value.view or any(cell.address for cell in cells)
            return Data(term, value.kind, shape, value.dtype, value.no_sites, cells, shared, seen)
        case Choice():
            return _transform_choice(value, on_term, on_object, {})
        case Seq(parts, kind, fields):
            return Seq(transform_parts(parts, on_term, on_object), kind, fields)
        case Bound() | Slice() | Native() if dataclasses.is_dataclass(value):
            result: Value = _transform_fields(value, on_term, on_object)
            return result
        case _:
            return on_object(value) if on_object else value


def _transform_choice(
    value: Value, on_term: Callable[[Term], Term], on_object: Callable[[Value], Value] | None, done: dict[int, Value]
) -> Value:
    """Transform a Choice. Joins share their arms, so each arm is visited once."""
    if id(value) not in done:
        if isinstance(value, Choice):
            arms = (_transform_choice(arm, on_term, on_object, done) for arm in (value.then, value.otherwise))
            done[id(value)] = merge(on_term(value.test), *arms)
        else:
            done[id(value)] = transform(value, on_term, on_object)
    return done[id(value)]


def _transform_fields(record: Any, on_term: Callable[[Term], Term], on_object: Callable[[Value], Value] | None) -> Any:
    fields = ((name, getattr(record, name)) for name in _names_to_transform(record.__class__))
    changes = {name: new for name, old in fields if (new := _transform_field(old, on_term, on_object)) is not old}
    return replace(record, **changes) if changes else record


@cache
def _names_to_transform(cls: Any) -> tuple[str, ...]:
    return tuple(name for name in cls.__dataclass_fields__ if not name.endswith(("place", "places")))


def _transform_field(held: Any, on_term: Callable[[Term], Term], on_object: Callable[[Value], Value] | None) -> Any:
    if isinstance(held, Term):
        return on_term(held)
    if isinstance(held, Value):
        return transform(held, on_term, on_object)
    if type(held) is tuple:
        new = tuple([_transform_field(one, on_term, on_object) for one in held])
        return held if all(map(operator.is_, new, held)) else new
    if type(held) is dict:
        values = _transform_field(old := tuple(held.values()), on_term, on_object)
        return held if values is old else dict(zip(held, values, strict=True))
    if hasattr(type(held), "__dataclass_fields__"):
        return _transform_fields(held.kept() if isinstance(held, Arguments) else held, on_term, on_object)
    return held


def transform_parts(
    parts: Parts, on_term: Callable[[Term], Term], on_object: Callable[[Value], Value] | None = None
) -> Parts:
    Work.done += len(parts)
    result: list[Part] = []
    for part in parts:
        if isinstance(part, Item):
            if (guard := on_term(part.guard)) is not FALSE:
                result.append(Item(transform(part.value, on_term, on_object), guard))
        elif isinstance(part, Repeated):
            if (count := on_term(part.count)) is not algebra.ZERO:
                result.append(Repeated(part.index, count, transform_parts(part.parts, on_term, on_object)))
        else:
            result.append(Rest(data.unknown(on_term(part.source.term), no_sites=part.source.no_sites)))
    return tuple(result)


def terms_in(value: Value) -> list[Term]:
    """Return the terms that the value itself holds, without following the heap."""
    found: list[Term] = []

    def note(term: Term) -> Term:
        found.append(term)
        return term

    transform(value, note)
    return found


def objects_in(value: Value) -> list[Value]:
    """Return the objects that the value refers to, in the heap or by name."""
    found: list[Value] = []

    def note(held: Value) -> Value:
        found.append(held)
        return held

    transform(value, lambda term: term, note)
    return found


def bound(value: Value) -> Value:
    """Return the value on the paths where it isn't MISSING. On the others, reading it raises."""
    return _bound(value, {}) if isinstance(value, Choice) else value


def _bound(value: Value, done: dict[Choice, Value]) -> Value:
    """Joins share their arms, so `done` keeps each from being visited twice."""
    if not isinstance(value, Choice):
        return value
    if value not in done:
        then, otherwise = _bound(value.then, done), _bound(value.otherwise, done)
        if then is MISSING or otherwise is MISSING:
            done[value] = otherwise if then is MISSING else then
        else:
            is_unchanged = then is value.then and otherwise is value.otherwise
            done[value] = value if is_unchanged else merge(value.test, then, otherwise)
    return done[value]


def presence(value: Value) -> Term:
    """Return the condition under which the value isn't MISSING."""
    if isinstance(value, Choice):
        return _presence(value, {})
    return FALSE if value is MISSING else algebra.TRUE


def _presence(value: Value, done: dict[Choice, Term]) -> Term:
    if not isinstance(value, Choice):
        return presence(value)
    if value not in done:
        done[value] = algebra.ite(value.test, _presence(value.then, done), _presence(value.otherwise, done))
    return done[value]


def tuple_of(*values: Value) -> Seq:
    return Seq(tuple(map(Item, values)))


def values_in(value: Value) -> Iterator[Value]:
    """Yield the value and each one inside it, outermost first, without following the heap."""
    pending: list[Any] = [value]
    choices: set[Choice] = set()  # joins share their arms
    while pending:
        held = pending.pop()
        kind = type(held)
        if kind is Data:
            yield held
        elif kind is Item:
            pending.append(held.value)
        elif kind is Seq:
            yield held
            pending += held.parts
        elif kind is Choice:
            if held not in choices:
                choices.add(held)
                yield held
                pending += held.then, held.otherwise
        elif kind is tuple:
            pending += held
        elif kind is dict:
            pending += held.values()
        elif kind is Arguments:
            pending += (*held.values(), *held.more_positional, *held.more_keywords)
        else:
            if isinstance(held, Value):
                yield held
            if isinstance(held, (Bound, Slice, Native, Repeated, Rest)):
                pending += [getattr(held, name) for name in getattr(held, "__dataclass_fields__", ())]
