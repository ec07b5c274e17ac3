"""Sequences and dicts whose length, or whose keys, may be symbolic."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import FALSE, ONE, TRUE, ZERO
from pyroguard.calculus.binders import fold, rebuild, substitute
from pyroguard.calculus.domains import Domain, within
from pyroguard.calculus.terms import (
    And,
    Application,
    Const,
    Eq,
    FoldLeft,
    Formatted,
    Function,
    Select,
    Term,
    Within,
    subterms,
)
from pyroguard.logic import shapes
from pyroguard.values import data, mod_sets
from pyroguard.values.merging import bound as bound
from pyroguard.values.merging import entry, merge, same, substitute_parts, terms_in
from pyroguard.values.merging import presence as presence
from pyroguard.values.merging import tuple_of as tuple_of
from pyroguard.values.model import MISSING, Data, Item, Part, Parts, Repeated, Rest, Seq, Value
from pyroguard.values.protocol import Evaluator

MAX_EXPANSION = 1024
_POSITION = Function("position", "int")
_CONTAINS = Function("contains", "bool")


def items(values: Iterable[Value]) -> Parts:
    return tuple(Item(value) for value in values)


def indexed(ev: Evaluator, count: Term, element: Callable[[Term], Value]) -> Parts:
    """Build `[element(k) for k in range(count)]`, for a pure `element`. The count must not be negative."""
    index = ev.variable("i")
    return () if count is ZERO else (Repeated(index, count, (Item(element(index)),)),)


def unrolled(parts: Parts, limit: int = MAX_EXPANSION) -> list[Item] | None:
    """Return the elements one by one, if there is a known number of at most `limit` places for them."""
    result: list[Item] = []
    for part in parts:
        if isinstance(part, Item):
            result.append(part)
            continue
        count = algebra.integer_of(part.count) if isinstance(part, Repeated) else None
        if count is None or count > limit - len(result):
            return None
        assert isinstance(part, Repeated)
        for turn in range(count):
            inner = unrolled(substitute_parts(part.parts, {part.index: algebra.const(turn)}), limit - len(result))
            if inner is None:
                return None
            result += inner
    return result


def concrete(parts: Parts, limit: int = MAX_EXPANSION) -> list[Value] | None:
    """Return the elements, if their number is known."""
    found = unrolled(parts, limit)
    return None if found is None or any(item.guard is not TRUE for item in found) else [item.value for item in found]


def unknown_length(source: Data) -> Term:
    return shapes.dim(data.shape_of(source), 0)


def unknown_element(source: Data, key: Term) -> Data:
    """Return `source[key]` for an unknown collection, or its element at that position, which for a dict is a key."""
    return data.view(source, algebra.select(source.term, key))


def length(ev: Evaluator, parts: Parts) -> Term:
    return algebra.add(*(_part_length(ev, part) for part in parts))


def _part_length(ev: Evaluator, part: Part) -> Term:
    if isinstance(part, Item):
        return algebra.as_number(part.guard)
    if isinstance(part, Rest):
        return unknown_length(part.source)
    each = length(ev, part.parts)
    if part.index not in each.variables:
        return algebra.mul(part.count, each)
    total = ev.variable("total")
    return fold(ZERO, total, part.index, algebra.add(total, each), part.count)


def element(ev: Evaluator, parts: Parts, position: Term) -> Value:
    """Return the element at a position from 0 that is taken to be in range; MISSING where it certainly isn't."""
    at = algebra.integer_of(position)
    if at is not None and 0 <= at < len(parts) and all(_is_plain(part) for part in parts[: at + 1]):
        return parts[at].value  # type: ignore[union-attr]
    cases: list[tuple[Term, Value]] = []
    for part in parts:
        size = _part_length(ev, part)
        inside = algebra.and_(part.guard, algebra.eq(position, ZERO)) if isinstance(part, Item) else None
        inside = algebra.lt(position, size) if inside is None else inside
        if inside is not FALSE:
            cases.append((inside, _part_element(ev, part, position)))
        if inside is TRUE:
            break
        position = algebra.sub(position, size)
    result = cases.pop()[1] if cases else MISSING
    for inside, value in reversed(cases):
        result = merge(inside, value, result)
    return result


def _is_plain(part: Part) -> bool:
    return isinstance(part, Item) and part.guard is TRUE


def _part_element(ev: Evaluator, part: Part, position: Term) -> Value:
    if isinstance(part, Item):
        return part.value
    if isinstance(part, Rest):
        return unknown_element(part.source, position)
    each = length(ev, part.parts)
    if part.index in each.variables or each is ZERO:
        return some_element(ev, part.parts)
    turn, offset = (position, ZERO) if each is ONE else (algebra.floordiv(position, each), algebra.mod(position, each))
    return element(ev, substitute_parts(part.parts, {part.index: turn}), offset)


def some_element(ev: Evaluator, parts: Parts) -> Data:
    """Return an element, where there is no telling which."""
    unknown = ev.unknown("it is taken from a collection that isn't followed", no_sites=not ev.may_sample(Seq(parts)))
    return mod_sets.stands_for(ev, unknown, Seq(parts))


def havoc(ev: Evaluator, parts: Parts, reason: str) -> Parts:
    """Return an unknown collection of some of these elements, in any order."""
    return (Rest(mod_sets.stands_for(ev, ev.unknown(reason, no_sites=not ev.may_sample(Seq(parts))), Seq(parts))),)


def sliced(ev: Evaluator, parts: Parts, start: Term | None, stop: Term | None, step: int) -> Parts:
    """Return `sequence[start:stop:step]`."""
    values = concrete(parts, 0)
    if values is not None and all(
        bound is None or (bound.sort == "int" and isinstance(bound, Const)) for bound in (start, stop)
    ):
        begin, end = (None if bound is None else algebra.integer_of(bound) for bound in (start, stop))
        return items(values[begin:end:step])
    if start is None and stop is None and step == 1:
        return parts
    first, count = slice_range(length(ev, parts), start, stop, step)
    return indexed(ev, count, lambda k: element(ev, parts, algebra.linear(0, ((first, 1), (k, step)))))


def slice_range(size: Term, start: Term | None, stop: Term | None, step: int) -> tuple[Term, Term]:
    """Return the first position of a slice, and how many it has."""
    last = algebra.sub(size, ONE)
    low, high = (ZERO, size) if step > 0 else (algebra.const(-1), last)

    def clipped(bound: Term | None, default: Term) -> Term:
        if bound is None:
            return default
        from_end = algebra.maximum(algebra.add(bound, size), low)
        return algebra.ite(algebra.lt(bound, ZERO), from_end, algebra.minimum(bound, high))

    first, end = (clipped(start, low), clipped(stop, high)) if step > 0 else (clipped(start, high), clipped(stop, low))
    return first, range_length(first, end, step)


def range_length(start: Term, stop: Term, step: int) -> Term:
    span = algebra.sub(stop, start) if step > 0 else algebra.sub(start, stop)
    if abs(step) != 1:
        span = algebra.floordiv(algebra.add(span, algebra.const(abs(step) - 1)), algebra.const(abs(step)))
    return algebra.maximum(ZERO, span)


def same_key(ev: Evaluator, left: Value, right: Value) -> Term:
    """Tell whether two values are one key of a dict or a set. A tensor is hashed by its identity."""
    if not (isinstance(left, Data) and isinstance(right, Data) and "tensor" in (left.kind, right.kind)):
        return ev.equal(left, right)
    if not (left.cells and right.cells):
        return FALSE
    if same(left, right) and not left.view:
        return TRUE
    if left.kind == right.kind and set(left.cells).isdisjoint(right.cells):
        return FALSE
    return ev.leaf("is", "bool", reason="a tensor is a key by its identity")


def contains(ev: Evaluator, parts: Parts, wanted: Value, *, hashed: bool = False) -> Term:
    """Return the test `wanted in sequence`."""
    found = []
    for part in parts:
        if isinstance(part, Item):
            matches = same_key(ev, part.value, wanted) if hashed else ev.equal(part.value, wanted)
            found.append(algebra.and_(part.guard, matches))
        elif isinstance(part, Rest):
            found.append(algebra.apply(_CONTAINS, part.source.term, ev.describe(wanted)))
        else:
            found.append(_search(ev, part, lambda inner: contains(ev, inner, wanted, hashed=hashed))[0])
        if found[-1] is TRUE:
            break
    return algebra.or_(*found)


def _search(ev: Evaluator, run: Repeated, test: Callable[[Parts], Term]) -> tuple[Term, Term | None]:
    """Tell whether some turn of the run passes the test and, if only one can, which."""
    passes = test(run.parts)
    if run.index not in passes.variables:
        return algebra.and_(passes, algebra.lt(ZERO, run.count)), algebra.sub(run.count, ONE)
    turn = _only_solution(passes, run.index)
    if turn is not None:
        inside = algebra.and_(algebra.le(ZERO, turn), algebra.lt(turn, run.count))
        return algebra.and_(inside, test(substitute_parts(run.parts, {run.index: turn}))), turn
    seen = ev.variable("seen", "bool")
    return fold(FALSE, seen, run.index, algebra.or_(seen, passes), run.count), None


def _only_solution(condition: Term, index: Term) -> Term | None:
    """Return the one value of `index` that an equation in the condition leaves."""
    equations = (one for one in (condition.args if isinstance(condition, And) else (condition,)) if isinstance(one, Eq))
    for left, right in (sides for equation in equations for sides in differing_holes(*equation.args)):
        if left.sort == right.sort == "int":
            offset, atoms = algebra.linear_form(algebra.sub(left, right))
            weight = atoms.pop(index, 0)
            if weight in (1, -1) and not any(index in atom.variables for atom in atoms):
                return algebra.linear(-offset * weight, [(atom, -w * weight) for atom, w in atoms.items()])
    return None


def differing_holes(left: Term, right: Term) -> list[tuple[Term, Term]]:
    """List the integers that must be equal for two names to be. Any other two terms are returned as they are."""
    if "str" not in (left.sort, right.sort):
        return [(left, right)]
    for template, name in ((left, right), (right, left)):
        ours, theirs = algebra.pieces(template), algebra.pieces(name)
        holes = [at for at, piece in enumerate(ours) if not isinstance(piece, Const)]
        if len(ours) == len(theirs):
            differing = [at for at, piece in enumerate(ours) if piece is not theirs[at]]
            between = slice(differing[0], differing[-1] + 1) if differing else slice(0)
            if _reads_one_way(ours[between], theirs[between]):
                return [(ours[at].args[0], theirs[at].args[0]) for at in differing]
        if (
            isinstance(name, Const)
            and name.sort == "str"
            and len(holes) == 1
            and algebra.is_integer_hole(ours[holes[0]])
        ):
            sides = ours[: holes[0]], ours[holes[0] + 1 :]
            prefix, suffix = ("".join(piece.text for piece in side if isinstance(piece, Const)) for side in sides)
            digits = name.text.removeprefix(prefix).removesuffix(suffix)
            if digits.isascii() and digits.isdigit() and len(digits) < 100:
                return [(ours[holes[0]].args[0], algebra.const(int(digits)))]
    return [(left, right)]


def _reads_one_way(ours: Sequence[Term], theirs: Sequence[Term]) -> bool:
    """Tell whether both runs of pieces are integers, kept apart by the same texts that aren't all digits."""
    are_integers = all(map(algebra.is_integer_hole, (*ours[::2], *theirs[::2])))
    are_apart = all(isinstance(text, Const) and not text.text.isdigit() for text in ours[1::2])
    return len(ours) % 2 == 1 and are_integers and are_apart and ours[1::2] == theirs[1::2]


def project(parts: Parts, function: Callable[[Value], Value], on_rest: Callable[[Data], Parts]) -> Parts:
    """Return the parts with a pure function applied to each element."""
    result: list[Part] = []
    for part in parts:
        if isinstance(part, Item):
            result.append(Item(function(part.value), part.guard))
        elif isinstance(part, Repeated):
            result.append(Repeated(part.index, part.count, project(part.parts, function, on_rest)))
        else:
            result += on_rest(part.source)
    return tuple(result)


# Dicts. A later entry overrides an earlier one with the same key.


def keys(entries: Parts) -> Parts:
    return project(entries, lambda pair: entry(pair)[0], lambda source: (Rest(source),))


def pairs(ev: Evaluator, entries: Parts) -> Parts:
    """Return the (key, value) tuples, those of an unknown dict too."""

    def of_unknown(source: Data) -> Parts:
        def pair(position: Term) -> Value:
            key = unknown_element(source, position)
            return tuple_of(key, unknown_element(source, key.term))

        return indexed(ev, unknown_length(source), pair)

    return project(entries, lambda pair: pair, of_unknown)


def values(ev: Evaluator, entries: Parts) -> Parts:
    return project(pairs(ev, entries), lambda pair: entry(pair)[1], lambda source: (Rest(source),))


def lookup(ev: Evaluator, entries: Parts, key: Value) -> Value:
    """Return the value under `key`, in a Choice with MISSING where it may be absent."""
    cases: list[tuple[Term, Value]] = []
    for part in reversed(entries):
        if isinstance(part, Item):
            held, value = entry(part.value)
            present = algebra.and_(part.guard, same_key(ev, held, key))
        elif isinstance(part, Rest):
            present = algebra.apply(_CONTAINS, part.source.term, ev.describe(key))
            value = unknown_element(part.source, ev.describe(key))
        else:
            present, turn = _search(ev, part, lambda inner: contains(ev, keys(inner), key, hashed=True))
            if present is FALSE:
                continue
            found = lookup(ev, _entries_of_turn(ev, part, key, turn), key)
            value = some_element(ev, part.parts) if found is MISSING else bound(found)
        if present is not FALSE:
            cases.append((present, value))
        if present is TRUE:
            break
    result: Value = MISSING
    for present, value in reversed(cases):
        result = merge(present, value, result)
    return result


def _entries_of_turn(ev: Evaluator, run: Repeated, key: Value, turn: Term | None) -> Parts:
    """Return the entries of the last turn that stores the key. The keys determine which turn that is."""
    if turn is not None:
        return substitute_parts(run.parts, {run.index: turn})
    position = algebra.apply(_POSITION, ev.describe(Seq(keys((run,)))), ev.describe(key))
    turn = within(position, Domain("integer", ZERO, algebra.sub(run.count, ONE)))
    entries = substitute_parts(run.parts, {run.index: turn})
    stored = concrete(keys(entries), 0) or ()
    if len(stored) != 1 or not isinstance(own := stored[0], Data) or not isinstance(key, Data):
        return entries
    # The turn's own key is the one that is asked for, so a name that is made from it is too.
    uses = (term for term in subterms(*terms_in(Seq(entries))) if isinstance(term, (Select, Formatted)))
    alike = own.kind == key.kind and own.kind in ("str", "unknown")
    moved: dict[Term, Term] = {
        use: rebuild(use, (*use.args[:-1], key.term)) for use in uses if alike and use.args[-1] is own.term
    }
    return substitute_parts(entries, moved)


def key_found_at(turn: Term) -> dict[Term, Term]:
    """If a lookup has found this turn, map the key that the turn stores to the equal one that was asked for."""
    position = turn.args[0] if isinstance(turn, Within) else turn
    if not (isinstance(position, Application) and position.function == _POSITION):
        return {}
    listed, key = position.args
    run = listed.args[0] if len(listed.args) == 1 else None
    if not (isinstance(run, FoldLeft) and len(appended := run.args[1].args[1:]) == 1):
        return {}
    own = substitute(appended[0], {run.index: turn})
    return {own: key} if own.sort == key.sort and key.sort in ("str", "any") else {}


def store(ev: Evaluator, entries: Parts, key: Value, value: Value) -> Parts:
    """Return the entries after `dictionary[key] = value`."""
    updated: list[Part] = []
    present = []
    for part in entries:
        if isinstance(part, Item):
            held, old = entry(part.value)
            matches = same_key(ev, held, key)
            if matches is not FALSE:
                present.append(algebra.and_(part.guard, matches))
                part = Item(tuple_of(held, merge(matches, value, old)), part.guard)
        else:
            present.clear()  # only an entry after this part can override it
        updated.append(part)
    absent = algebra.not_(algebra.or_(*present))
    return tuple(updated) if absent is FALSE else (*updated, Item(tuple_of(key, value), absent))
