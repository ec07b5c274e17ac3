"""Read the shapes of data from files as the code shows them: `df[["a"]]` is a column, and `table[:, 0]` is flat.

Nothing proves that a file has no more axes than its subscripts name, or is as long as its slices. So only warnings
read shapes in this way, and no verdict does.
"""

from __future__ import annotations

from collections.abc import Sequence

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import NONE, ONE
from pyroguard.calculus.binders import substitute
from pyroguard.calculus.domains import Shape
from pyroguard.calculus.terms import Const, Eq, Function, Ite, LeafRef, Max, Min, Select, SizeOf, Term, once_per_term
from pyroguard.logic import shapes
from pyroguard.logic.entries import bare, function_name
from pyroguard.logic.shown import shown_parts

Sizes = tuple[Term, ...]

_FRAME_READERS = frozenset(f"read_{kind}" for kind in ("csv", "table", "excel", "parquet", "feather", "fwf"))
_TEXT_READERS = frozenset({"loadtxt", "genfromtxt"})  # These give at most two axes.
_ARRAY_READERS = _TEXT_READERS | {"load"}
_GIVE_A_FRAME = frozenset({"dropna", "drop_duplicates", "reset_index", "set_index", "sort_index", "sort_values"})
_GIVE_AN_ARRAY = frozenset({".values", "to_numpy"})
_KEEP_SHAPE = frozenset({".iloc", ".loc", "fillna"})
_NOT_COLUMNS = frozenset({".T", ".columns", ".dtypes"})


def sizes(shape: Shape) -> Sizes | None:
    """Return all the sizes of a shape, or None if the code doesn't show its rank."""
    return _axes(shapes.as_term(shape))


@once_per_term
def size(term: Term) -> Term:
    """Return a size in terms of the files' own sizes."""
    if isinstance(term, Const):
        return term
    term = substitute(term, {part: new for part in shown_parts(term) if (new := _measured(part)) is not None})
    return substitute(term, {part: new for part in shown_parts(term) if (new := _if_long(part)) is not None})


def may_be_overcounted(term: Term, other: Term) -> bool:
    """Return whether a file's size seems to exceed another. A slice may reach past the file's end."""
    return size(term) is not term and algebra.lt(size(other), size(term)) is algebra.TRUE


def file_of(term: Term) -> Term | None:
    """Return the data that this is a size of, if that comes from a file."""
    if not (isinstance(term, SizeOf) and function_name(term.args[0]) == "shape"):
        return None
    source = term.args[0].args[0]
    return source if _reader(source) in _ARRAY_READERS or _is_frame(source) else None


def _measured(term: Term) -> Term | None:
    if isinstance(term, SizeOf) and (found := _axes(term.args[0])) is not None:
        # Broadcasting asks for sizes to the left of the first axis.
        return found[term.axis] if -len(found) <= term.axis < len(found) else ONE
    if function_name(counted := bare(term)) == "numel" and (found := _axes(counted.args[0])) is not None:
        return algebra.mul(*found)
    return None


def _if_long(term: Term) -> Term | None:
    """Settle a comparison of a file's size with a number, taking the file to be the larger."""
    if not isinstance(term, (Min, Max, Eq)):
        return None
    number, length = sorted(term.args, key=lambda arg: not isinstance(arg, Const))
    weights = algebra.linear_form(length)[1]
    if not isinstance(number, Const) or list(weights.values()) != [1] or file_of(next(iter(weights))) is None:
        return None
    if isinstance(term, Min):
        return number
    if isinstance(term, Max) and number is algebra.ZERO:
        return length
    # A file may well have one column.
    is_rows = number is ONE and isinstance(length, SizeOf) and length.axis == 0
    return None if not is_rows else length if isinstance(term, Max) else algebra.FALSE


@once_per_term
def _axes(term: Term) -> Sizes | None:
    if term is NONE:
        return ()
    if isinstance(term, Ite):
        test = size(term.args[0])
        return _axes(term.args[1 if test.value else 2]) if isinstance(test, Const) else None
    name, args = function_name(term), term.args
    if name in ("shape", "shape_or_size"):
        return _shape_of(args[0])
    is_subscripted = name == "suffix" and _count(args[1]) >= 2 and function_name(args[0]) == "shape"
    if is_subscripted and _reader(args[0].args[0]) in _ARRAY_READERS:
        return ()
    if name not in _OF_SHAPES or (first := _axes(args[0])) is None:
        return None
    return _derived(name, first, args[1:])


_OF_SHAPES = frozenset(
    ("axes", "prefixed", "leading", "suffix", "padded", "squeezed", "joined", "broadcast_shapes", "matmul_shape")
)


def _derived(name: str, first: Sizes, others: Sequence[Term]) -> Sizes | None:
    match name:
        case "axes":
            return *first, *map(size, others)
        case "prefixed":
            return *map(size, others), *first
        case "leading":
            return first[: -_count(others[0])]
        case "suffix":
            return first[_count(others[0]) :]
        case "padded":
            return first
        case "squeezed":
            return tuple(each for each in first if each is not ONE)
    if (second := _axes(others[0])) is None:
        return None
    if name == "matmul_shape":
        return first[:-1] if len(second) == 1 else None
    return (*first, *second) if name == "joined" else shapes.broadcast(Shape(first), Shape(second)).dims


def _count(term: Term) -> int:
    return algebra.integer_of(term) or 0


def _reader(term: Term) -> str:
    """Return the function whose result this is, without its module."""
    if not (isinstance(term, LeafRef) and term.leaf.name.endswith("(...)")):
        return ""
    return term.leaf.name.removesuffix("(...)").rpartition(".")[2]


def _is_frame(term: Term) -> bool:
    return _frame_sizes(term) is not None


@once_per_term
def _frame_sizes(term: Term) -> Sizes | None:
    """Return the numbers of rows and columns, if the term is a data frame from a file."""
    name = function_name(term)
    if _reader(term) in _FRAME_READERS:
        return _own_sizes(term, 2)
    is_derived = isinstance(term, Select) or name in _GIVE_A_FRAME or name == "with_key"
    if not is_derived or (source := _frame_sizes(term.args[0])) is None:
        return None
    rows, columns = _own_sizes(term, 2)
    if not isinstance(term, Select):
        return source[0] if name == "with_key" else rows, columns
    selector = term.args[1]
    if function_name(selector) == "shaped":  # Only a mask is a tensor that picks rows.
        return (rows, source[1]) if selector.args[0].sort == "bool" else None
    names = selector.args[1] if function_name(selector) == "index" else NONE
    are_names = function_name(names) == "list" and all(each.sort == "str" for each in names.args)
    return (source[0], algebra.const(len(names.args))) if are_names else None


def _own_sizes(term: Term, rank: int) -> Sizes:
    return tuple(shapes.dim(shapes.unknown_shape(term), axis) for axis in range(rank))


def _shape_of(term: Term) -> Sizes | None:
    name = function_name(term)
    if (frame := _frame_sizes(term)) is not None:
        return frame
    if name == "shaped":
        return _axes(term.args[1])
    if name in _GIVE_AN_ARRAY and _is_column(term.args[0]):
        return (_frame_sizes(term.args[0].args[0]) or ())[:1]
    if name in _GIVE_AN_ARRAY or name in _KEEP_SHAPE:
        return _shape_of(term.args[0])
    return _selected(*term.args) if isinstance(term, Select) else None


def _is_column(term: Term) -> bool:
    name = function_name(term)
    is_attribute = name.startswith(".") and name not in _NOT_COLUMNS | _GIVE_AN_ARRAY and len(term.args) == 1
    return is_attribute and _is_frame(term.args[0])


def _selected(source: Term, selector: Term) -> Sizes | None:
    name = function_name(selector)
    if name == "reshape":
        return _axes(selector.args[1])
    keys = selector.args[1:] if name == "index" else (selector,)
    if (frame := _frame_sizes(source)) is not None:
        return frame[:1] if selector.sort == "str" else None
    whole = _shape_of(source)
    if _reader(source) in _TEXT_READERS and selector.sort == "int":  # One of the columns that `unpack` gives.
        whole = _own_sizes(source, 2)
    elif _reader(source) in _ARRAY_READERS and (rank := sum(key is not NONE for key in keys)) >= 2:
        whole = _own_sizes(source, rank)
    return None if whole is None else _indexed(whole, keys)


def _indexed(whole: Sizes, keys: Sequence[Term]) -> Sizes | None:
    left: list[Term] = list(whole)
    kept: list[Term] = []
    if sum(function_name(key) == "shaped" for key in keys) > 1 or sum(key is not NONE for key in keys) > len(whole):
        return None
    for key in keys:
        length = ONE if key is NONE else left.pop(0)
        if key is NONE or (function_name(key) == "slice" and all(bound is NONE for bound in key.args)):
            kept.append(length)
        elif function_name(key) == "slice":
            kept.append(_sliced(length, key))
        elif function_name(key) == "shaped" and key.args[0].sort == "int" and (picked := _axes(key.args[1])):
            kept += picked
        elif key.sort != "int" or not isinstance(key, Const):
            return None
    return *kept, *left


def _sliced(length: Term, key: Term) -> Term:
    start, stop, step = key.args
    low, high = 0 if start is NONE else algebra.integer_of(start), algebra.integer_of(stop)
    if step is NONE and low is not None and not isinstance(length, Const):
        if high is not None and 0 <= low <= high:
            return algebra.const(high - low)
        if stop is NONE and low < 0:
            return algebra.const(-low)
    return algebra.apply(Function("slice_length", "int"), length, key)
