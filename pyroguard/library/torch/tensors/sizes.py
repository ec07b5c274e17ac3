"""Reading Python values as tensors and as shapes, and `torch.Size`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

from pyroguard.calculus import algebra
from pyroguard.calculus.domains import ELEMENTWISE_KINDS, NATURAL, SCALAR, Shape, declared_domain, within
from pyroguard.calculus.records import entity, replace
from pyroguard.calculus.terms import Const, Function, Term, Vector, expect
from pyroguard.library.registry import attribute, method, models
from pyroguard.library.torch.tensors.literals import literal_of, rows
from pyroguard.logic import shapes
from pyroguard.logic.atoms import outer_atoms
from pyroguard.logic.entries import column, depth
from pyroguard.logic.ranges import bounds, hull
from pyroguard.logic.selections import SELECTION_ENTERS
from pyroguard.values import data, implied, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.merging import merge
from pyroguard.values.model import (
    Builtin,
    Choice,
    Container,
    Data,
    Dtype,
    Item,
    Native,
    Parts,
    Repeated,
    Rest,
    Seq,
    Slice,
    Value,
)
from pyroguard.values.protocol import Evaluator

MAX_LITERAL = 256
MAX_UNROLLED = 64
_DTYPES: dict[str, Dtype] = {"bool": "bool", "int": "long", "float": "float"}


def dtype_of(value: Data) -> Dtype | None:
    return _DTYPES.get(value.kind, value.dtype)


def promoted(*values: Data) -> Dtype | None:
    """Return the dtype of arithmetic on these values."""
    dtypes = set(map(dtype_of, values))
    return "float" if "float" in dtypes else None if None in dtypes else "long" if "long" in dtypes else "bool"


def is_sequence(value: Value | None) -> bool:
    return isinstance(value, Seq) or (isinstance(value, Container) and value.kind == "list")


def elements(ev: Evaluator, value: Value | None, limit: int = MAX_LITERAL) -> list[Value] | None:
    """Return the elements of a tuple or a list of known length, or None for any other value."""
    return sequences.concrete(ev.parts(value), limit) if value is not None and is_sequence(value) else None


def one_of(terms: Sequence[Term], selector: Term) -> Term:
    """Return a term each of whose elements is an element of one of these terms."""
    distinct = list(dict.fromkeys(terms))
    if len({term.sort == "bool" for term in distinct}) > 1:
        distinct = [algebra.as_number(term) for term in distinct]
    return algebra.select(distinct[0] if len(distinct) == 1 else algebra.vector(*distinct), selector)


def as_tensor(ev: Evaluator, value: Value, *, stacks: bool = False) -> Data:
    """Convert a number, a nested list, a tensor or an unknown object to a tensor that shares any storage it has.

    A tensor inside a list counts as one number, as in `torch.tensor`, unless `stacks` is set.
    """
    if isinstance(value, Choice):
        arms = (as_tensor(ev, arm, stacks=stacks) for arm in (value.then, value.otherwise))
        merged = merge(value.test, *arms)
        assert isinstance(merged, Data)
        return merged
    if isinstance(value, Data) and value.kind not in ("none", "str"):
        if value.kind in data.SCALAR_KINDS:
            return data.tensor(value.term, SCALAR, dtype_of(value))
        if data.is_numpy_scalar(value):
            return data.tensor(value.term, SCALAR, value.dtype)
        value = ev.heap.current(value)
        return replace(value, kind="tensor", shape=data.shape_of(value), no_sites=True)
    if isinstance(value, Size):
        sizes = within(algebra.apply(Function("sizes", "int"), shapes.as_term(value.shape)), NATURAL)
        return data.tensor(sizes, Shape((shapes.rank(value.shape),)), "long")
    if is_sequence(value):
        return _from_parts(ev, value, ev.parts(value), stacks)
    if data.is_none(value):  # A setting that is filled in later is one tensor wherever it is read.
        return data.tensor(algebra.apply(Function("tensor"), algebra.NONE))
    return data.tensor(ev.leaf("tensor", reason="it is made from something that isn't a tensor"))


def only_element(term: Term) -> Term:
    while isinstance(term, Vector) and len(term.args) == 1:
        term = term.args[0]
    return term


def _from_parts(ev: Evaluator, whole: Value, parts: Parts, stacks: bool) -> Data:
    def read(value: Value) -> Data:
        row = as_tensor(ev, value, stacks=stacks)
        is_number = not stacks and isinstance(value, Data) and value.kind == "tensor"
        return replace(row, term=only_element(row.term), shape=SCALAR) if is_number else row

    listed = sequences.concrete(parts, MAX_LITERAL)
    if listed == []:
        return data.tensor(algebra.ZERO, Shape((algebra.ZERO,)), "float")
    if listed is not None:
        return stacked(list(map(read, listed)))
    if len(parts) == 1 and isinstance(parts[0], Rest):
        return data.tensor(parts[0].source.term, data.shape_of(parts[0].source))
    length, samples = Shape((sequences.length(ev, parts),)), list(map(read, representatives(parts)))
    term = algebra.apply(Function("tensor", "real"), ev.describe(whole))
    indices = _indices(parts)
    inner = next((s.shape for s in samples if s.shape and not shapes.as_term(s.shape).variables & indices), None)
    shape = shapes.concatenated(length, inner or shapes.unknown_shape(algebra.select(term, algebra.ZERO)))
    if samples and all(sample.term is samples[0].term and isinstance(sample.term, Const) for sample in samples):
        term = samples[0].term
    elif samples and not any(sample.term.variables & indices for sample in samples):
        term = one_of(_where_present(parts, samples), term)
    elif samples:
        term = within(term, hull(bounds(sample.term) for sample in samples).as_domain())
    if stacks and len(shared := {declared_domain(sample.term) for sample in samples}) == 1:
        (domain,) = shared
        if domain is not None and domain.kind not in ("real", "integer", "counts"):
            term = within(term, domain)
    return data.tensor(term, shape, promoted(*samples) if samples else None)


def _where_present(parts: Parts, samples: Sequence[Data]) -> list[Term]:
    """Return the elements' terms.

    Where a conditional element is absent, one that is always present stands in for it.
    """
    guards = [part.guard for part in parts if isinstance(part, Item)]
    terms = [sample.term for sample in samples]
    if len(guards) != len(terms) or algebra.TRUE not in guards:
        return terms
    always = terms[guards.index(algebra.TRUE)]
    return [algebra.ite(guard, term, always) for guard, term in zip(guards, terms, strict=True)]


def representatives(parts: Parts) -> list[Value]:
    """Return one value for each part, or none at all if some are unknown.

    The value of a `Repeated` part may mention that part's index.
    """
    found: list[Value] = []
    for part in parts:
        inner = (
            [part.value]
            if isinstance(part, Item)
            else representatives(part.parts)
            if isinstance(part, Repeated)
            else []
        )
        if not inner:
            return []
        found += inner
    return found


def _indices(parts: Parts) -> set[Term]:
    return {index for part in parts if isinstance(part, Repeated) for index in (part.index, *_indices(part.parts))}


def best_known(candidates: Sequence[Shape]) -> Shape:
    """Return the most informative of some shapes that must be equal."""
    return max(candidates, key=lambda s: (s.rest is None, len(s.dims), sum(isinstance(size, Const) for size in s.dims)))


def stacked(tensors: Sequence[Data]) -> Data:
    """Stack the tensors as the rows of a new one."""
    inner = best_known([data.shape_of(row) for row in tensors])
    dtype = promoted(*tensors)
    terms = [row.term if dtype == "bool" else data.number(row) for row in tensors]
    if all(term is terms[0] for term in terms) and (isinstance(terms[0], Const) or inner != SCALAR):
        term = terms[0]
    elif inner.rest is None and None not in (nested := [_nested(tabulated(term, inner), inner.dims) for term in terms]):
        term = rows([row for row in nested if row is not None])
    else:
        term = one_of(terms, algebra.apply(Function("stack"), *map(data.identity, tensors)))
    return data.tensor(term, shapes.concatenated(Shape((algebra.const(len(tensors)),)), inner), dtype)


def unrolled_tensor(term: Term, shape: Shape) -> Term | None:
    """Unroll a constant or a `vector` of a small, known shape, so that each element is in its place."""
    count = algebra.integer_of(shapes.element_count(shape))
    return _nested(term, shape.dims) if count is not None and 0 < count <= MAX_UNROLLED else None


def tabulated(term: Term, shape: Shape) -> Term:
    """Evaluate arithmetic on listed elements to a `vector` of the results. Any other term stays as it is."""
    domain = declared_domain(term)
    is_plain = domain is None or domain.kind in ELEMENTWISE_KINDS
    is_computed = is_plain and not isinstance(term, Vector) and not isinstance(term, Const)
    if is_computed and (literal := literal_of(term, shape)) is not None and len(literal.elements) <= MAX_UNROLLED:
        return literal.nested()
    if not isinstance(term, SELECTION_ENTERS) or shape.rest is not None or len(shape.dims) != 1:
        return term
    count, atoms = algebra.integer_of(shape.dims[0]) or 0, list(outer_atoms(term))
    if not 0 < count <= MAX_UNROLLED or not atoms or not all(depth(atom) == 1 for atom in atoms):
        return term
    found = [element for at in range(count) if (element := column(term, at, count)) is not None]
    return rows(found) if len(found) == count else term


def refolded(term: Term, source: Shape, target: Shape) -> Term | None:
    """Return the listed elements in the same order, nested for another shape, or None if they aren't listed."""
    term = tabulated(term, source)
    whole = unrolled_tensor(term, source) if isinstance(term, Vector) and source.rest is target.rest is None else None
    fits = shapes.element_count(source) is shapes.element_count(target)
    if whole is None or not fits or not all((algebra.integer_of(size) or 0) > 0 for size in target.dims):
        return None
    level = [whole]
    for _ in source.dims:
        level = [row for vector in level for row in vector.args]
    for size in reversed(target.dims):
        width = expect(Const, size).integer
        level = [rows(level[at : at + width]) for at in range(0, len(level), width)]
    return level[0]


def _nested(term: Term, dims: tuple[Term, ...]) -> Term | None:
    """Return the term with a level of `vector` for each axis, or None if that isn't possible."""
    if not dims:
        return term if not isinstance(term, Vector) else None
    if depth(term) == len(dims):
        # An axis of size one may have been broadcast since.
        args = term.args * (algebra.integer_of(dims[0]) or 0) if len(term.args) == 1 else term.args
        inner = [row for arg in args[:MAX_LITERAL] if (row := _nested(arg, dims[1:])) is not None]
        return rows(inner) if inner and algebra.const(len(inner)) is dims[0] else None
    count = algebra.integer_of(dims[0])
    if count is None or not 0 < count <= MAX_LITERAL or not isinstance(term, (Const, Vector)):
        return None
    row = _nested(term, dims[1:])
    return None if row is None else rows([row] * count)


# Shapes as arguments


def size_term(value: Value | None) -> Term | None:
    """Return the term of a value that is used as one size, or None if it isn't a number."""
    return only_element(data.number(value)) if isinstance(value, Data) and value.kind not in ("none", "str") else None


def shape_argument(ev: Evaluator, values: Sequence[Value]) -> Shape | None:
    """Return the shape that these sizes give, as separate arguments or as one tuple, list or `torch.Size`."""
    if len(values) != 1:
        implied.note_numbers(ev, *values)
        return shape_of_parts(sequences.items(values))
    value = values[0]
    if isinstance(value, Choice):
        then, otherwise = shape_argument(ev, [value.then]), shape_argument(ev, [value.otherwise])
        return then and otherwise and shapes.join(value.test, then, otherwise)
    if isinstance(value, Size):
        return value.shape
    if is_sequence(value):
        implied.note_numbers(ev, *(elements(ev, value, 0) or ()))
        return shape_of_parts(ev.parts(value))
    if isinstance(value, Data) and value.kind in data.TENSOR_KINDS and data.shape_of(value).dims:  # a vector of sizes
        listed = unrolled_tensor(tabulated(value.term, data.shape_of(value)), data.shape_of(value))
        return Shape(listed.args) if listed is not None and depth(listed) == 1 else None
    size = size_term(value)
    if size is None:
        return None
    may_be_vector = isinstance(value, Data) and value.kind == "array" and value.shape != SCALAR
    may_be_tuple = size.sort == "any" and getattr(value, "kind", None) != "int"
    # An object of unknown type may be a tuple. Its term, read as a number, then stands for the last size.
    return shapes.of_size_or_sizes(size) if may_be_tuple or may_be_vector else Shape((size,))


def shape_of_parts(parts: Parts) -> Shape | None:
    shape = SCALAR
    for part in parts:
        if isinstance(part, Rest):
            shape = shapes.concatenated(shape, shapes.from_term(part.source.term))
            continue
        listed = sequences.unrolled((part,), 16)
        if listed is None:
            assert isinstance(part, Repeated)
            sizes = [size_term(value) for value in sequences.concrete(part.parts, 0) or ()]
            if len(sizes) != 1 or sizes[0] is None:
                return None
            shape = shapes.concatenated(shape, shapes.repeated(part.index, part.count, sizes[0]))
            continue
        for item in listed:
            size = size_term(item.value)
            if size is None:
                return None
            longer = shapes.extended(shape, size)
            shape = longer if item.guard is algebra.TRUE else shapes.join(item.guard, longer, shape)
    return shape


def sizes_in(ev: Evaluator, args: Arguments, *names: str) -> Shape | None:
    """Return the shape that the keyword `size`, `shape` or one of `names` gives, or else the positional arguments."""
    if args.more_positional:
        return shape_of_parts((*sequences.items(args.positional), *args.more_positional))
    named = args.get(None, "size", "shape", *names)
    return shape_argument(ev, args.positional if named is None else [named])


# torch.Size


def size_value(shape: Shape, *, numpy: bool = False) -> Value:
    if shape.rest is not None:
        return Size(shape)
    return Seq(sequences.items(map(data.integer, shape.dims)), "tuple" if numpy else "size")


def size_at(shape: Shape, axis: Value) -> Data | None:
    position, term = data.integer_of(axis), size_term(axis)
    if position is not None:
        return data.integer(shapes.dim(shape, position))
    if term is None:
        return None
    return data.integer(within(algebra.apply(Function("size", "int"), shapes.as_term(shape), term), NATURAL))


@entity
class Size(Native):
    """The sizes of a tensor of unknown rank."""

    shape: Shape

    def type_names(self) -> tuple[str, ...]:
        return "torch.Size", "builtins.tuple"

    def describe(self, ev: Evaluator) -> Term:
        return shapes.as_term(self.shape)

    def parts(self, ev: Evaluator) -> Parts:
        leading = data.unknown(shapes.as_term(Shape((), self.shape.rest)), no_sites=True)
        return Rest(leading), *sequences.items(map(data.integer, self.shape.dims))

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        operation = _SIZE_METHODS.get(name)
        if operation is None:
            return None

        def call(ev: Evaluator, args: Arguments) -> Value:
            result = operation(ev, self.shape, args.get(0) or data.NONE)
            return result or ev.unknown(f"`{name}` of these sizes is not modelled")

        return Builtin(f"torch.Size.{name}", call)


def _subscript(ev: Evaluator, shape: Shape, key: Value) -> Value | None:
    if not isinstance(key, Slice):
        return size_at(shape, key)
    start, stop = (0 if data.is_none(key.start) else data.integer_of(key.start)), data.integer_of(key.stop)
    if data.is_none(key.step) and start is not None:
        if data.is_none(key.stop):
            return size_value(
                Shape(shapes.split(shape, -start)[1]) if start < 0 else shapes.without_first(shape, start)
            )
        if stop is not None and start >= 0 > stop:
            return size_value(shapes.without_first(shapes.split(shape, -stop)[0], start))
        if stop is not None and (start < 0) == (stop < 0) and stop - start < 16:
            return size_value(Shape(tuple(shapes.dim(shape, axis) for axis in range(start, stop))))
    limits = map(ev.describe, (key.start, key.stop, key.step))
    return Size(Shape((), algebra.apply(Function("axes[::]"), shapes.as_term(shape), *limits)))


def _joined(ev: Evaluator, shape: Shape, other: Value, *, swap: bool = False) -> Value | None:
    theirs = shapes.from_term(other.term) if isinstance(other, Data) else shape_argument(ev, [other])
    return None if theirs is None else size_value(shapes.concatenated(*((theirs, shape) if swap else (shape, theirs))))


def _equal(ev: Evaluator, shape: Shape, other: Value) -> Term:
    theirs = None if isinstance(other, Data) else shape_argument(ev, [other])
    return algebra.eq(shapes.as_term(shape), ev.describe(other) if theirs is None else shapes.as_term(theirs))


_SIZE_METHODS: dict[str, Callable[[Evaluator, Shape, Value], Value | None]] = {
    "__getitem__": _subscript,
    "__add__": _joined,
    "__radd__": lambda ev, shape, other: _joined(ev, shape, other, swap=True),
    "__len__": lambda ev, shape, _: data.integer(shapes.rank(shape)),
    "__bool__": lambda ev, shape, _: data.boolean(algebra.lt(algebra.ZERO, shapes.rank(shape))),
    "__eq__": lambda ev, shape, other: data.boolean(_equal(ev, shape, other)),
    "__ne__": lambda ev, shape, other: data.boolean(algebra.not_(_equal(ev, shape, other))),
    "numel": lambda ev, shape, _: data.integer(shapes.element_count(shape)),
}


def _shape_or_unknown(ev: Evaluator, value: Value | None) -> Shape:
    if isinstance(value, Data):
        return shapes.from_term(value.term)
    shape = SCALAR if value is None else shape_argument(ev, [value])
    return shape or Shape((), ev.describe(value or data.NONE))


@models("torch.Size")
def _make_size(ev: Evaluator, args: Arguments) -> Value:
    return size_value(_shape_or_unknown(ev, args.get(0)))


@method("size", "numel")
def _size_numel(ev: Evaluator, args: Arguments) -> Value:
    return data.integer(shapes.element_count(_shape_or_unknown(ev, args.get(0))))


@models("torch.broadcast_shapes")
def _broadcast_shapes(ev: Evaluator, args: Arguments, *, numpy: bool = False) -> Value:
    if args.more_positional:
        return ev.unknown("the shapes that are broadcast aren't known")
    given = (
        Shape((value.term,)) if isinstance(value, Data) and value.kind == "int" else _shape_or_unknown(ev, value)
        for value in args.positional
    )
    return size_value(shapes.broadcast(*given), numpy=numpy)


models("numpy.broadcast_shapes", "pyro.distributions.util.broadcast_shape")(partial(_broadcast_shapes, numpy=True))


@attribute("tensor unknown", "shape")
def _shape(ev: Evaluator, value: Value) -> Value:
    return size_value(data.shape_of(as_tensor(ev, value)), numpy=isinstance(value, Data) and value.kind == "array")


@attribute("tensor unknown", "ndim")
def _ndim(ev: Evaluator, value: Value) -> Value:
    return data.integer(shapes.rank(data.shape_of(as_tensor(ev, value))))


@attribute("array", "size")
def _array_size(ev: Evaluator, value: Value) -> Value:
    return data.integer(shapes.element_count(data.shape_of(as_tensor(ev, value))))
