"""Plates: as context managers, as decorators and in `for` loops."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import field, replace
from typing import ClassVar

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import FALSE, ONE, TRUE, ZERO
from pyroguard.calculus.commands import PlateFrame
from pyroguard.calculus.domains import NATURAL, Domain, Shape, within
from pyroguard.calculus.printer import show
from pyroguard.calculus.records import entity, mutable
from pyroguard.calculus.terms import Const, Function, Ite, Sort, Term, Var
from pyroguard.library.pyro.contrib.backends import FUNSOR, Backend
from pyroguard.library.pyro.events import PlateExpanded, PlateIndexed, PlateSubsampled, PlateUnplaced, TensorIndexed
from pyroguard.library.pyro.handlers.stack import (
    Forward,
    Handler,
    Site,
    Stack,
    UnknownHandler,
    label,
    lost,
    mark,
    name_of,
    open_handlers,
    send,
)
from pyroguard.library.pyro.infer.axes import SubsampleIterated
from pyroguard.library.pyro.infer.sides import StepStates
from pyroguard.library.pyro.primitives.params import is_stale_size
from pyroguard.library.pyro.refusals import check_plate, refuse
from pyroguard.library.registry import ANNOTATORS, STRICT, VALUES, ignores, models
from pyroguard.library.torch.tensors.sizes import as_tensor
from pyroguard.logic import shapes
from pyroguard.logic.atoms import outer_atoms
from pyroguard.logic.subsamples import subsample_row
from pyroguard.values import data, implied, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.merging import guarded, merge
from pyroguard.values.model import Data, Item, Native, Parts, Repeated, Seq, Value, new_address
from pyroguard.values.protocol import Assumed, Evaluator

STRICT.update(("pyro.plate", "pyro.plate_stack"))
ignores("pyro.plate", use_cuda=5, device=6)

_PLATE_CLASS = "pyro.poutine.plate_messenger.PlateMessenger"
_ARANGE = Function("arange", "int")
_EXPANDED = Function("expanded_by_plate")
_ROWS = Function("subsampled_rows")
_IS_AMONG = {free: Function("in_subsample", "bool", free) for free in (False, True)}


@mutable
class _Dims:
    """Evaluator state: a plate keeps the dimension that it got when it was first entered."""

    by_plate: dict[int, int] = field(default_factory=dict)


@entity
class Plate(Handler):
    acts_on: ClassVar[tuple[str, ...]] = ("param", "subsample")
    traces_params: ClassVar[bool] = True

    name: Term
    size: Term | None = None
    length: Term | None = None
    indices: Value = data.NONE
    whole: Term = TRUE  # the indices are 0, 1, ... up to `length`
    drawn: Term = FALSE  # they are a random subset of those below `population`
    population: Term = ZERO
    dim: int | None = None
    sequential: bool = False
    unplaced: Term | None = None  # its `dim`, where that is no known number and the field above is a guess
    address: int = field(default_factory=new_address)

    @property
    def frame(self) -> PlateFrame:
        return PlateFrame(self.name, self.size, self.length, self.dim, self.whole is not TRUE)

    def started(self, ev: Evaluator) -> Handler:
        if self.sequential or self.dim is not None:
            return self
        taken = {handler.dim for handler in open_handlers(ev) if isinstance(handler, Plate)}
        free = next(dim for dim in range(-1, -len(taken) - 2, -1) if dim not in taken)
        return replace(self, dim=ev.state(_Dims).by_plate.setdefault(self.address, free))

    def entered(self, ev: Evaluator) -> Value:
        return self.indices

    def only_where(self, test: Term) -> Handler:
        return _UnknownPlates()

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        if site.role in self.acts_on:
            return ev.split(forward(site), lambda value: self._rows_of(self._noted(ev, site, value), site.event_dim))
        if not site.is_draw:
            return forward(site)
        batch = site.law.batch
        if self.dim is not None and self.length is not None and self.unplaced is not None:
            batch = _expanded_somewhere(batch, self.unplaced, self.length)
        elif self.dim is not None and self.length is not None:
            leading, dims = _padded(batch, -self.dim)
            if dims[0] not in (ONE, self.length) and ev.state(Stack).party is not None:
                mark(ev, PlateExpanded(site.name, self.frame, dims[0]), site.place)
            # A plate expands only a size of one. A latent keeps any other that the code shows, for the comparison.
            is_shown = _is_shown(dims[0]) and _is_shown(self.length)
            keeps = site.role == "latent" and (is_shown or is_stale_size(ev, dims[0]))
            size = algebra.ite(algebra.eq(dims[0], ONE), self.length, dims[0]) if keeps else self.length
            batch = shapes.extended(leading, self.length if dims[0] is self.length else size, *dims[1:])
        return forward(replace(site, law=replace(site.law, batch=batch), plates=(self.frame, *site.plates)))

    def _noted(self, ev: Evaluator, site: Site, value: Value) -> Value:
        """Emit an event if the tensor's size along this plate may be wrong, and return the tensor."""
        if self.dim is not None and self.unplaced is None and site.event_dim is not None and isinstance(value, Data):
            dims, count = data.shape_of(value).dims, site.event_dim - self.dim
            if 0 < count <= len(dims) and dims[-count] not in (ONE, self.size) and ev.state(Stack).party is not None:
                mark(ev, TensorIndexed(site.name if site.role == "param" else None, self.frame, dims[-count]))
        return value

    def _rows_of(self, value: Value, event_dim: int | None) -> Value:
        if self.whole is TRUE or self.dim is None or self.length is None or event_dim is None:
            return value
        if not isinstance(value, Data) or not isinstance(self.indices, Data):
            return value
        shape, count = data.shape_of(value), event_dim - self.dim
        leading, dims = _padded(shape, count)
        if dims[0] is ONE:
            return value
        term = algebra.select(value.term, algebra.apply(_ROWS, self.indices.term, algebra.const(count)))
        return data.tensor(term, shapes.extended(leading, self.length, *dims[1:]), value.dtype)

    def parts(self, ev: Evaluator) -> Parts | None:
        if self.length is None or not isinstance(self.indices, Data):
            return None
        indices, count = self.indices.term, algebra.maximum(ZERO, self.length)
        given = algebra.not_(algebra.or_(self.whole, self.drawn))
        listed = sequences.indexed(ev, count, lambda k: data.integer(algebra.select(indices, k)))
        return (
            *guarded(sequences.indexed(ev, count, data.integer), self.whole),
            *guarded(() if self.drawn is FALSE else self._random_rows(ev, indices, self.length), self.drawn),
            *guarded(listed, given),
        )

    def _random_rows(self, ev: Evaluator, indices: Term, length: Term) -> Parts:
        """Return the rows of a random subsample, in rising order on a pair's first run.

        That order can occur, and shows faults best. A proof needs a second run, with the rows in any order.
        """
        if ev.state(Stack).party is None or ev.state(StepStates).current.shuffles:
            rows = Domain("integer", ZERO, algebra.sub(self.population, ONE))
            count = algebra.maximum(ZERO, length)
            return sequences.indexed(ev, count, lambda k: data.integer(within(subsample_row(indices, k), rows)))
        mark(ev, SubsampleIterated())
        among, index = _IS_AMONG[algebra.lt(length, self.population) is TRUE], ev.variable("i")
        return (Repeated(index, self.population, (Item(data.integer(index), algebra.apply(among, indices, index)),)),)

    def loop_context(self) -> Value | None:
        return replace(self, sequential=True, dim=None)

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name in ("size", "subsample_size"):
            size = self.size if name == "size" else self.length
            return data.literal(-1) if size is None else data.integer(size)
        if name == "dim":
            if self.unplaced is not None:
                return ev.unknown("the plate's `dim` isn't known")
            return data.literal(ev.state(_Dims).by_plate.get(self.address, self.dim))
        own = {"name": data.string(self.name), "indices": self.indices, "_indices": self.indices}
        return own.get(name) or Handler.attribute(self, ev, name)

    def type_names(self) -> tuple[str, ...]:
        return ("pyro.plate", "pyro.poutine.messenger.Messenger")


def _padded(shape: Shape, count: int) -> tuple[Shape, tuple[Term, ...]]:
    if shape.rest is None:
        shape = Shape((ONE,) * (count - len(shape.dims)) + shape.dims)
    return shapes.split(shape, count)


def _is_shown(size: Term) -> bool:
    """Return whether the size is computed from constants and loop indices alone."""
    return all(isinstance(atom, Var) for atom in outer_atoms(size))


def _expanded_somewhere(batch: Shape, dim: Term, length: Term) -> Shape:
    return Shape((), algebra.apply(_EXPANDED, shapes.as_term(batch), dim, length))


def _size_of(ev: Evaluator, value: Value) -> Term:
    return data.number(value) if isinstance(value, Data) else ev.leaf("size", "int", reason="it isn't a number")


def _absent(ev: Evaluator, value: Value | None) -> Term:
    return TRUE if value is None else ev.is_none(value)


def _rows(ev: Evaluator, name: Term, size: Term, count: Value | None, subsample: Value | None) -> Value:
    """A plate's length, its indices, and the fields of `Plate` that say how they came about."""

    def rows(length: Term, term: Term, whole: Term, drawn: Term) -> Value:
        indices = data.tensor(term, Shape((length,)), "long")
        return sequences.tuple_of(data.integer(length), indices, *map(data.boolean, (whole, drawn)), data.integer(size))

    in_range = Domain("integer", ZERO, algebra.sub(size, ONE))
    result = rows(size, within(algebra.apply(_ARANGE, size), in_range), TRUE, FALSE)
    if count is not None and (absent := _absent(ev, count)) is not TRUE:
        length = _size_of(ev, count)
        leaf = ev.leaf(f"subsample({label(name)})", "int", random=True, reason="the subsample is random")
        # Pyro takes every row where the subsample would be no smaller than the plate.
        if algebra.le(size, length) is not TRUE:
            result = merge(absent, result, rows(length, within(leaf, in_range), FALSE, TRUE))
    if subsample is not None and (absent := _absent(ev, subsample)) is not TRUE:
        result = merge(absent, result, rows(ev.length(subsample), as_tensor(ev, subsample).term, FALSE, FALSE))
    return result


def conditioned(ev: Evaluator, site: Site, indices: Value) -> Site:
    """Return a plate's site with fixed indices, which replay doesn't replace with the guide's."""
    size = site.plates[-1].size
    assert size is not None, "a plate without a size sends no site"
    return replace(site, value=_rows(ev, site.name, size, None, indices), fixed="a handler gives the plate its indices")


def make_plate(
    ev: Evaluator,
    name: Term,
    size: Value | None,
    count: Value | None = None,
    subsample: Value | None = None,
    dim: int | None = None,
    may_repeat: bool = False,
) -> Plate:
    if size is None or data.is_none(size):
        return Plate(name, dim=dim, indices=ev.unknown("a plate without a size has no indices"))
    full = _size_of(ev, size)
    implied.note_numbers(ev, size)
    check_plate(ev, name, full, count, subsample)

    def plate(rows: Value) -> Plate:
        fields = sequences.concrete(rows.parts) if isinstance(rows, Seq) else None
        if fields is None or not all(isinstance(one, Data) for one in fields):
            unknown = ev.unknown("the plate's indices aren't known", kind="tensor")
            return Plate(name, full, sequences.unknown_length(unknown), unknown, FALSE, dim=dim)
        length, _, whole, drawn, population = (one.term for one in fields if isinstance(one, Data))
        return Plate(name, full, length, fields[1], whole, drawn, population, dim)

    own = _rows(ev, name, full, count, subsample)
    if (absent := _absent(ev, subsample)) is not TRUE and ev.state(Stack).party is not None:
        mark(ev, PlateIndexed(name, algebra.not_(absent)))
    site = Site(name, "plate", value=own, plates=(plate(own).frame,), place=ev.place, may_repeat=may_repeat)
    made = plate(send(ev, site))
    if made.whole is not TRUE and isinstance(made.indices, Data) and ev.state(Stack).party is not None:
        mark(ev, PlateSubsampled(name, made.indices.term, made.drawn))
    return made


@models("pyro.plate", "pyro.iarange", "pyro.irange", _PLATE_CLASS)
def plate(ev: Evaluator, args: Arguments) -> Value:
    return _plate(ev, args, ev.state(Backend).may_be_funsor)


@models(f"{FUNSOR}.plate")
def _funsor_plate(ev: Evaluator, args: Arguments) -> Value:
    return _plate(ev, args, may_repeat=True)


@models("pyro.poutine.plate")
def _funsor_plate_handler(ev: Evaluator, args: Arguments) -> Value:
    """Only funsor's handlers have a `plate`, which takes a function first as the others do."""
    function, made = args.get(0, "fn"), _funsor_plate(ev, args.without(1, "fn"))
    return made if function is None or data.is_none(function) else ev.call(made, arguments(function))


def _plate(ev: Evaluator, args: Arguments, may_repeat: bool) -> Value:
    """Build a plate from the arguments of `pyro.plate`.

    Funsor's traces keep the first site of a name and raise nothing, so its plates may repeat in a loop.
    """
    name = args.get(0, "name")
    if name is None or args.more_positional:
        reason = "the arguments of this plate aren't visible"
        lost(ev, reason)
        return UnknownHandler(reason)

    def option(position: int, key: str) -> Value:
        if (given := args.get(position, key)) is not None:
            return given
        found = sequences.lookup(ev, args.more_keywords, data.literal(key))
        return merge(sequences.presence(found), sequences.bound(found), data.NONE)

    def at(size: Value, dim: Value) -> Value:
        if isinstance(dim, Data) and isinstance(dim.term, Ite):
            then, otherwise = (data.integer(arm) for arm in dim.term.args[1:])
            return ev.branch(dim.term.args[0], lambda: at(size, then), lambda: at(size, otherwise))
        axis = data.integer_of(dim)
        axis = axis if axis is not None and -64 < axis < 0 else None
        made = make_plate(ev, name_of(ev, name), size, count, subsample, axis, may_repeat)
        if axis is not None or data.is_none(dim):
            return made
        mark(ev, PlateUnplaced())
        return replace(made, unplaced=ev.describe(dim))

    count, subsample, dims = option(2, "subsample_size"), option(3, "subsample"), option(4, "dim")
    return ev.split(option(1, "size"), lambda size: ev.split(dims, lambda dim: at(size, dim)))


def _annotated_plate(ev: Evaluator, value: Value, annotation: Value) -> Value | None:
    """Read an input that is annotated as a plate as one, of any name, size, dimension and subsample."""
    if annotation not in (VALUES["pyro.plate"], VALUES[_PLATE_CLASS]) or not isinstance(value, Data):
        return None

    def part(name: str, sort: Sort = "int") -> Term:
        return algebra.apply(Function(f".{name}", sort), value.term)

    size, length = (within(part(name), NATURAL) for name in ("size", "subsample_size"))
    indices = data.tensor(
        within(part("indices"), Domain("integer", ZERO, algebra.sub(size, ONE))), Shape((length,)), "long"
    )
    mark(ev, Assumed(f"`{show(value.term)}` is a plate, as its annotation says"))
    mark(ev, PlateUnplaced())
    return Plate(part("name", "str"), size, length, indices, FALSE, unplaced=part("dim"))


ANNOTATORS.append(_annotated_plate)


@entity
class _BlockedPlate(Plate):
    """A plate that `block_plate` hides. It leaves sites alone, but still takes up its dimension."""

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        return forward(site)


@entity
class _PlateBlocker(Native):
    name: Term | None
    dim: int | None
    is_strict: bool = False

    def enter(self, ev: Evaluator, body: Callable[[Value], None]) -> bool:
        with self.opened(ev) as value:
            body(value)
        return True

    @contextmanager
    def opened(self, ev: Evaluator) -> Iterator[Value]:
        def blocked(one: Handler) -> Handler:
            if not isinstance(one, Plate):
                return one
            matches = algebra.const(one.dim == self.dim) if self.name is None else algebra.eq(one.name, self.name)
            if not isinstance(matches, Const):
                return UnknownHandler(f"`block_plate` may or may not match `{label(one.name)}`")
            return _BlockedPlate(one.name, dim=one.dim) if matches is TRUE else one

        stack, before = ev.state(Stack), open_handlers(ev)
        outer, stack.handlers = stack.handlers, tuple(map(blocked, before))
        is_known = ev.in_pair() and all(isinstance(one, Plate) or one.keeps_sites for one in before)
        if self.is_strict and is_known and stack.handlers == before:
            refuse(ev, "no-plate")
        try:
            yield data.NONE
        finally:
            stack.handlers = outer


@contextmanager
def plates_blocked(ev: Evaluator, dims: Iterable[int]) -> Iterator[None]:
    with ExitStack() as blockers:
        for dim in dims:
            blockers.enter_context(_PlateBlocker(None, dim).opened(ev))
        yield


@models("pyro.poutine.plate_messenger.block_plate")
def _block_plate(ev: Evaluator, args: Arguments) -> Value:
    name, dim = args.get(0, "name"), data.integer_of(args.get(1, "dim"))
    if isinstance(name, Data) and name.kind == "str":
        return _PlateBlocker(name.term, None, args.get(None, "strict") is None and not args.is_open)
    return UnknownHandler("which plate is blocked isn't known") if dim is None else _PlateBlocker(None, dim)


@entity
class _PlateStack(Native):
    prefix: Term
    sizes: Value
    rightmost: int

    def type_names(self) -> tuple[str, ...]:
        return ("contextlib._GeneratorContextManager",)

    def enter(self, ev: Evaluator, body: Callable[[Value], None]) -> bool:
        with self.opened(ev) as value:
            body(value)
        return True

    @contextmanager
    def opened(self, ev: Evaluator) -> Iterator[Value]:
        sizes = sequences.concrete(ev.parts(self.sizes))
        with ExitStack() as plates:
            if sizes is None:
                plates.enter_context(_UnknownPlates().opened(ev))
            for depth, size in enumerate(reversed(sizes or ())):
                name = algebra.text(self.prefix, algebra.const(f"_{depth}"))
                plates.enter_context(make_plate(ev, name, size, dim=self.rightmost - depth).opened(ev))
            yield data.NONE


@entity
class _UnknownPlates(Handler):
    """This handler stands for any number of plates, and makes the batch shape unknown."""

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        batch = Shape((), ev.leaf("batch_shape", "any", reason="the number of plates isn't known"))
        return forward(replace(site, law=replace(site.law, batch=batch)) if site.is_draw else site)


@models("pyro.plate_stack")
def _plate_stack(ev: Evaluator, args: Arguments) -> Value:
    prefix, sizes = args.get(0, "prefix"), args.get(1, "sizes")
    if prefix is None or sizes is None:
        return _UnknownPlates()
    if (rightmost := args.get(2, "rightmost_dim")) is not None and data.integer_of(rightmost) is None:
        mark(ev, PlateUnplaced())
    return _PlateStack(name_of(ev, prefix), sizes, data.integer_of(args.get(2, "rightmost_dim")) or -1)
