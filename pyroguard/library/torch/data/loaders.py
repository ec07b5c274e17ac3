"""Data sets and data loaders: how many rows each batch has, and what the user's code does while one is made."""

from __future__ import annotations

import math
from collections.abc import Callable

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import ONE, TRUE, ZERO
from pyroguard.calculus.commands import Event, Mark
from pyroguard.calculus.domains import NATURAL, Shape, within
from pyroguard.calculus.records import entity, record
from pyroguard.calculus.terms import Const, Function, LeafRef, Term, expect, subterms
from pyroguard.library.registry import library_class, models
from pyroguard.library.torch.tensors.sizes import as_tensor
from pyroguard.logic import shapes
from pyroguard.logic.subsamples import uneven_batch
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.merging import merge
from pyroguard.values.model import MISSING, Builtin, Container, Data, Instance, Native, Parts, Rest, Seq, Value
from pyroguard.values.protocol import Evaluator

_DATASET = "torch.utils.data.Dataset"
_CALLED = "a data loader calls code that changes it"
_NUMBERS = ("tensor", "array", "int", "float", "bool")


@entity
class TensorDataset(Native):
    tensors: Seq

    def type_names(self) -> tuple[str, ...]:
        return "torch.utils.data.TensorDataset", _DATASET

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name == "__len__":
            return Builtin(name, lambda ev, args: data.integer(ev.length(ev.subscript(self.tensors, data.literal(0)))))
        if name == "__getitem__":
            return Builtin(name, lambda ev, args: Seq(ev.collect(self.tensors.parts, _at(ev, args))))
        return self.tensors if name == "tensors" else None


def _at(ev: Evaluator, args: Arguments) -> Callable[[Value], Value]:
    return lambda tensor: ev.subscript(tensor, args.get(0) or data.NONE)


@models("torch.utils.data.TensorDataset")
def _tensor_dataset(ev: Evaluator, args: Arguments) -> Value:
    return TensorDataset(Seq((*sequences.items(args.positional), *args.more_positional)))


@entity
class Subset(Native):
    dataset: Value
    indices: Value

    def type_names(self) -> tuple[str, ...]:
        return "torch.utils.data.Subset", _DATASET

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name == "__len__":
            return Builtin(name, lambda ev, args: data.integer(ev.length(self.indices)))
        if name == "__getitem__":
            return Builtin(name, lambda ev, args: ev.subscript(self.dataset, _at(ev, args)(self.indices)))
        return {"dataset": self.dataset, "indices": self.indices}.get(name)

    def parts(self, ev: Evaluator) -> Parts:
        _call_back(ev, self.dataset)
        return (Rest(ev.unknown("it comes from a subset of a data set")),)


@models("torch.utils.data.Subset")
def _subset(ev: Evaluator, args: Arguments) -> Value:
    unseen = ev.unknown("the arguments of this subset aren't visible")
    return Subset(args.get(0, "dataset") or unseen, args.get(1, "indices") or unseen)


@models("torch.utils.data.random_split")
def _random_split(ev: Evaluator, args: Arguments) -> Value:
    dataset, lengths = args.get(0, "dataset"), args.get(1, "lengths")
    given = None if lengths is None else sequences.concrete(ev.parts(lengths))
    if dataset is None or given is None:
        return ev.unmodelled("torch.utils.data.random_split", args, no_sites=True, mutates=False)

    def subset(length: Term) -> Value:
        order = within(ev.leaf("random_split(...)", "int", random=True, reason="the split is random"), NATURAL)
        rows = sequences.indexed(ev, length, lambda at: data.integer(algebra.select(order, at)))
        return Subset(dataset, ev.heap.allocate("list", rows))

    return ev.heap.allocate("list", sequences.items(map(subset, _split_lengths(ev, ev.length(dataset), given))))


def _split_lengths(ev: Evaluator, total: Term, given: list[Value]) -> list[Term]:
    numbers = [one for one in given if isinstance(one, Data)]
    if len(numbers) == len(given) and all(one.kind == "int" for one in numbers):
        return [one.term for one in numbers]
    rows = algebra.integer_of(total)
    if rows is None or sum(one.kind == "float" and isinstance(one.term, Const) for one in numbers) < len(given):
        return [_some_count(ev, "it is the length of a random split") for _ in given]
    # Fractions are rounded down, and the rows that are left over are dealt out from the first subset on.
    floors = [math.floor(rows * expect(Const, one.term).number) for one in numbers]
    each, more = divmod(rows - sum(floors), len(floors))
    return [algebra.const(floor + each + (at < more)) for at, floor in enumerate(floors)]


def _some_count(ev: Evaluator, reason: str) -> Term:
    return within(ev.leaf("len(...)", "int", reason=reason), NATURAL)


def _source(dataset: Value) -> Value:
    return _source(dataset.dataset) if isinstance(dataset, Subset) else dataset


def _call_back(ev: Evaluator, used: Value) -> None:
    """Havoc whatever a data set or a sampler writes, since it may run in another process or ahead of the loop."""

    def call(one: Value) -> Value:
        one = _source(one)
        for name in ("__getitem__", "__getitems__", "__iter__", "__next__"):
            if isinstance(one, Instance) and ev.member(one.cls, name) is not MISSING:
                ev.call_back(ev.attribute(one, name), None, _CALLED)
        return data.NONE

    ev.split(used, call)


@record
class BatchesLoaded(Event):
    """A pass over a data loader begins. The term of each of its batches contains `batches`."""

    batches: Term
    batch_size: Term
    count: Term


@entity
class Loader(Native):
    """A `DataLoader`. Each pass over it gives the same number of batches, but with new contents."""

    dataset: Value
    batch_size: Value
    drop_last: Value
    sampler: Value
    batch_sampler: Value
    collate_fn: Value
    unseen_rows: Term  # how many rows or batches it gives, where the data set doesn't show that

    def type_names(self) -> tuple[str, ...]:
        return ("torch.utils.data.DataLoader",)

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name == "__len__":
            return Builtin(name, lambda ev, args: data.integer(self._batches(ev)[0]))
        return {"dataset": self.dataset, "batch_size": self.batch_size, "drop_last": self.drop_last}.get(name)

    def _batches(self, ev: Evaluator) -> tuple[Term, Callable[[Term], Term] | None]:
        """Return the number of batches and, if it is known, a function from a batch's position to its size."""
        size = self.batch_size
        if not data.is_none(self.batch_sampler) or not isinstance(size, Data) or data.is_none(size):
            return self.unseen_rows, None
        is_counted = data.is_none(self.sampler) and _has_length(ev, self.dataset)
        rows, full = ev.length(self.dataset) if is_counted else self.unseen_rows, data.number(size)
        if full is ZERO:
            return self.unseen_rows, None
        divides = full is ONE or rows is full or algebra.mod(rows, full) is ZERO
        is_even = TRUE if divides else ev.truth(self.drop_last)

        def rows_at(at: Term) -> Term:
            return algebra.ite(is_even, full, algebra.minimum(full, algebra.sub(rows, algebra.mul(at, full))))

        return algebra.floordiv(algebra.ite(is_even, rows, algebra.add(rows, full, algebra.const(-1))), full), rows_at

    def parts(self, ev: Evaluator) -> Parts:
        first_leaf = ev.variable("loader").variable.number
        for used in (self.dataset, self.sampler, self.batch_sampler):
            _call_back(ev, used)
        if not data.is_none(self.collate_fn):
            ev.call_back(self.collate_fn, None, _CALLED)
        (count, rows_at), source = self._batches(ev), _source(self.dataset)
        batches = ev.unknown("it comes from a data loader")
        if rows_at is not None and isinstance(self.batch_size, Data):
            ev.emit(Mark(BatchesLoaded(batches.term, data.number(self.batch_size), count), ev.place))
        collates = data.is_none(self.collate_fn) and not data.is_none(self.batch_size)
        columns = sequences.concrete(source.tensors.parts) if isinstance(source, TensorDataset) else None
        item = _some_item(ev, source) if collates and columns is None else MISSING

        def batch(at: Term) -> Value:
            is_even = rows_at is not None and at not in rows_at(at).variables
            whole = sequences.unknown_element(batches, at if is_even else uneven_batch(at))
            rows = shapes.dim(shapes.unknown_shape(whole.term), 0) if rows_at is None else rows_at(at)
            if not collates:
                return whole
            if columns is not None:
                return sequences.tuple_of(*(_rows(as_tensor(ev, column), whole.term, rows) for column in columns))
            if isinstance(source, Data) and source.kind in ("tensor", "array"):
                return _rows(as_tensor(ev, source), whole.term, rows)
            return _collated(item, whole, rows, first_leaf)

        return sequences.indexed(ev, count, batch)


def _has_length(ev: Evaluator, dataset: Value) -> bool:
    if isinstance(dataset, Instance):
        return all(ev.member(dataset.cls, name) is not MISSING for name in ("__len__", "__getitem__"))
    if isinstance(dataset, Data):
        return dataset.kind in ("tensor", "array")
    return isinstance(dataset, (TensorDataset, Subset, Seq, Container))


def _some_item(ev: Evaluator, dataset: Value) -> Value:
    """Return the data set's item at an unknown index, or MISSING if that isn't visible."""
    if isinstance(dataset, Data) or not _has_length(ev, dataset):
        return MISSING
    index = data.integer(within(ev.leaf("index", "int", reason="a data loader picks it"), NATURAL))
    return ev.attempt(lambda: ev.subscript(dataset, index))[0]


def _rows(column: Data, batch: Term, count: Term) -> Data:
    term = algebra.select(column.term, algebra.apply(Function("batch"), batch))
    return data.tensor(term, shapes.replaced(data.shape_of(column), 0, count), column.dtype)


def _collated(item: Value, batch: Data, rows: Term, first_leaf: int) -> Value:
    """Stack items like this one into a batch.

    A size that depends on a leaf newer than `first_leaf` may differ from batch to batch.
    """
    if isinstance(item, Seq) and not item.fields and (members := sequences.concrete(item.parts, 0)) is not None:
        parts = (sequences.unknown_element(batch, algebra.const(at)) for at in range(len(members)))
        return sequences.tuple_of(*(_collated(*pair, rows, first_leaf) for pair in zip(members, parts, strict=True)))
    if not isinstance(item, Data) or item.kind not in _NUMBERS:
        return batch
    shape = data.shape_of(item)
    if any(isinstance(part, LeafRef) and part.leaf.number > first_leaf for part in subterms(shapes.as_term(shape))):
        shape = shapes.without_first(shapes.unknown_shape(batch.term), 1)
    return data.tensor(batch.term, shapes.concatenated(Shape((rows,)), shape), item.dtype)


@models("torch.utils.data.DataLoader", keeps_choices=True)
def _loader(ev: Evaluator, args: Arguments) -> Value:
    def option(position: int, name: str, default: Value = data.NONE) -> Value:
        if (given := args.get(position, name)) is not None:
            return given
        if args.more_positional:
            return ev.unknown("the arguments of this data loader aren't visible")
        found = sequences.lookup(ev, args.more_keywords, data.literal(name))
        return merge(sequences.presence(found), sequences.bound(found), default)

    return Loader(
        option(0, "dataset"),
        option(1, "batch_size", data.literal(1)),
        option(8, "drop_last", data.FALSE),
        option(3, "sampler"),
        option(4, "batch_sampler"),
        option(6, "collate_fn"),
        _some_count(ev, "it is the length of what a data loader reads"),
    )


library_class(_DATASET, None, {"__init__": lambda ev, args: data.NONE})
