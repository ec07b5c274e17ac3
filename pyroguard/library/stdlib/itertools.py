"""This module models `itertools`, beside its stub. An endless iterator is a run whose count is infinite."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import INFINITY, ZERO
from pyroguard.calculus.terms import Term
from pyroguard.library.registry import Model
from pyroguard.library.stdlib.builtins.iteration import by_position, endless
from pyroguard.library.stdlib.common import (
    Unmodelled,
    constant_integer,
    function,
    in_order,
    number_term,
    rearranged,
    required,
)
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.merging import guarded, merge, substitute_parts
from pyroguard.values.model import Item, Part, Parts, Repeated, Seq, Value
from pyroguard.values.protocol import Evaluator


def _flat_map(ev: Evaluator, parts: Parts, inner: Callable[[Value], Parts]) -> Parts:
    result: list[Part] = []
    for part in by_position(ev, parts):
        if isinstance(part, Item):
            result += guarded(inner(part.value), part.guard)
        elif isinstance(part, Repeated):
            result.append(Repeated(part.index, part.count, _flat_map(ev, part.parts, inner)))
    return tuple(result)


def _chained(ev: Evaluator, sources: Parts) -> Parts:
    def unpack(source: Value) -> Parts:
        assert isinstance(source, Seq)
        return source.parts

    return _flat_map(ev, ev.collect(sources, lambda source: Seq(in_order(ev, source))), unpack)


@function("itertools.chain", arity=None)
def _chain(ev: Evaluator, args: Arguments) -> Value:
    return ev.iterator(lambda: _chained(ev, (*sequences.items(args.positional), *args.more_positional)))


@function("itertools.chain.from_iterable", arity=1)
def _chain_from(ev: Evaluator, args: Arguments) -> Value:
    return ev.iterator(lambda: _chained(ev, in_order(ev, args.positional[0])))


def _with_new_indices(ev: Evaluator, parts: Parts) -> Parts:
    """Return the same elements under fresh indices, so that they can be nested inside a run of their own."""
    result: list[Part] = []
    for part in parts:
        if isinstance(part, Repeated):
            index = ev.variable("i")
            part = Repeated(index, part.count, _with_new_indices(ev, substitute_parts(part.parts, {part.index: index})))
        result.append(part)
    return tuple(result)


@function("itertools.product")
def _product(ev: Evaluator, args: Arguments) -> Value:
    repeat = constant_integer(args.get(None, "repeat") or data.literal(1))
    if repeat * len(args.positional) > 16:
        raise Unmodelled
    factors = [_with_new_indices(ev, parts) for parts in [in_order(ev, v) for v in args.positional] * repeat]
    if math.prod(map(len, factors)) > sequences.MAX_EXPANSION:
        return ev.iterator(lambda: rearranged(ev, "product", sequences.items(map(Seq, factors))))

    def rows(chosen: tuple[Value, ...]) -> Parts:
        if len(chosen) == len(factors):
            return (Item(sequences.tuple_of(*chosen)),)
        return _flat_map(ev, factors[len(chosen)], lambda value: rows((*chosen, value)))

    return ev.iterator(lambda: rows(()))


@function("itertools.count")
def _count(ev: Evaluator, args: Arguments) -> Value:
    start, step = args.get(0, "start") or data.literal(0), args.get(1, "step") or data.literal(1)

    def element(turn: Term) -> Value:
        return ev.binary("add", start, ev.binary("mul", step, data.integer(turn)))

    return endless(ev, element)


@function("itertools.repeat")
def _repeat(ev: Evaluator, args: Arguments) -> Value:
    value, times = required(args, 0, "object"), args.get(1, "times")
    count = INFINITY if times is None else algebra.maximum(ZERO, number_term(times))
    return ev.iterator(lambda: sequences.indexed(ev, count, lambda _: value))


@function("itertools.cycle", arity=1)
def _cycle(ev: Evaluator, args: Arguments) -> Value:
    def produce() -> Parts:
        parts = in_order(ev, args.positional[0], whole=False)
        size = sequences.length(ev, parts)
        count = algebra.ite(algebra.lt(ZERO, size), INFINITY, ZERO)
        return sequences.indexed(ev, count, lambda turn: sequences.element(ev, parts, algebra.mod(turn, size)))

    return ev.iterator(produce)


@function("itertools.islice", arity=2)
def _islice(ev: Evaluator, args: Arguments) -> Value:
    source, *bounds = args.positional
    first, last, stride = (data.NONE, *bounds, data.NONE) if len(bounds) == 1 else (*bounds, data.NONE)[:3]
    start, stop = (None if data.is_none(bound) else number_term(bound) for bound in (first, last))
    step = 1 if data.is_none(stride) else constant_integer(stride)
    if step < 1:
        raise Unmodelled
    return ev.iterator(lambda: sequences.sliced(ev, in_order(ev, source, whole=False), start, stop, step))


def _pairs(ev: Evaluator, parts: Parts, admits: Callable[[Term, Term], Term]) -> Parts:
    count, first, second = sequences.length(ev, parts), ev.variable("i"), ev.variable("j")
    pair = sequences.tuple_of(*(sequences.element(ev, parts, at) for at in (first, second)))
    return (Repeated(first, count, (Repeated(second, count, (Item(pair, admits(first, second)),)),)),)


def _selections(
    choose: Callable[[Sequence[Value], int], Iterable[tuple[Value, ...]]], admits: Callable[[Term, Term], Term]
) -> Model:
    """Make the model of `choose`. `admits` says which two positions it pairs."""

    def model(ev: Evaluator, args: Arguments) -> Value:
        parts, size = in_order(ev, args.positional[0]), args.get(1, "r") or data.NONE
        values = sequences.concrete(parts)
        count = len(values or ()) if data.is_none(size) else data.integer_of(size)
        if values is not None and count is not None and 0 <= count <= 64:
            rows = list(itertools.islice(choose(values, count), sequences.MAX_EXPANSION + 1))
            if len(rows) <= sequences.MAX_EXPANSION:
                return ev.iterator(lambda: sequences.items(sequences.tuple_of(*row) for row in rows))
        if count == 2:
            return ev.iterator(lambda: _pairs(ev, parts, admits))
        return ev.iterator(lambda: rearranged(ev, choose.__name__, parts, size))

    return model


for _choose, _admits in (
    (itertools.combinations, algebra.lt),
    (itertools.combinations_with_replacement, algebra.le),
    (itertools.permutations, lambda first, second: algebra.not_(algebra.eq(first, second))),
):
    function(f"itertools.{_choose.__name__}", arity=1)(_selections(_choose, _admits))


@function("itertools.accumulate", arity=1)
def _accumulate(ev: Evaluator, args: Arguments) -> Value:
    step, initial = args.get(1, "func") or data.NONE, args.get(None, "initial") or data.NONE

    def combine(total: Value, value: Value) -> Value:
        return ev.binary("add", total, value) if data.is_none(step) else ev.call(step, arguments(total, value))

    def produce() -> Parts:
        parts = (*(() if data.is_none(initial) else (Item(initial),)), *in_order(ev, args.positional[0]))
        values = sequences.concrete(parts)
        if values is not None:
            return sequences.items(itertools.accumulate(values, combine))
        totals = ev.unmodelled("itertools.accumulate", arguments(Seq(parts), step), no_sites=True)
        return sequences.indexed(ev, sequences.length(ev, parts), lambda k: sequences.unknown_element(totals, k))

    return ev.iterator(produce)


def _tabulated(ev: Evaluator, count: Term, row: Callable[[Term], Value]) -> Parts:
    size = algebra.integer_of(count)
    if size is None or size > 64:
        return sequences.indexed(ev, count, row)
    return sequences.items(row(algebra.const(at)) for at in range(size))


@function("itertools.zip_longest", arity=1)
def _zip_longest(ev: Evaluator, args: Arguments) -> Value:
    fill = args.get(None, "fillvalue") or data.NONE
    if len(set(map(id, args.positional))) < len(args.positional):
        raise Unmodelled

    def produce() -> Parts:
        columns = [in_order(ev, source) for source in args.positional]
        lengths = [sequences.length(ev, column) for column in columns]

        def row(at: Term) -> Value:
            cells = zip(columns, lengths, strict=True)
            return sequences.tuple_of(*(merge(algebra.lt(at, n), sequences.element(ev, c, at), fill) for c, n in cells))

        return _tabulated(ev, functools.reduce(algebra.maximum, lengths), row)

    return ev.iterator(produce)
