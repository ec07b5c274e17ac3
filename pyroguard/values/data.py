"""Making and reading `Data` values."""

from __future__ import annotations

from pyroguard.calculus import algebra
from pyroguard.calculus.domains import SCALAR, Shape
from pyroguard.calculus.terms import Const, Constant, Function, Sort, Term, expect
from pyroguard.logic import shapes
from pyroguard.values.model import Cell, Data, Dtype, Kind, Value, new_address

SCALAR_KINDS = frozenset({"bool", "int", "float"})
TENSOR_KINDS = frozenset({"tensor", "array", "numeric"})
SORTS: dict[Kind, Sort] = {"bool": "bool", "int": "int", "str": "str", "unknown": "any"}  # others are numbers
_KINDS: dict[type, Kind] = {type(None): "none", bool: "bool", int: "int", float: "float", str: "str"}
_SHAPED = Function("shaped")


def literal(value: Constant) -> Data:
    return Data(algebra.const(value), _KINDS[type(value)])


NONE, TRUE, FALSE = literal(None), literal(True), literal(False)


def boolean(term: Term) -> Data:
    return Data(term, "bool")


def integer(term: Term) -> Data:
    return Data(term, "int")


def string(term: Term) -> Data:
    return Data(term, "str")


def tensor(term: Term, shape: Shape | None = None, dtype: Dtype | None = None, kind: Kind = "tensor") -> Data:
    """Return a tensor with storage of its own."""
    return Data(term, kind, shape or shapes.unknown_shape(term), dtype, cells=(Cell(new_address(), term),))


def numpy_scalar(term: Term, dtype: Dtype | None) -> Data:
    """Make an `np.float64` or one of its kin, which act as arrays of no axes but have no storage."""
    return Data(term, "array", SCALAR, dtype)


def is_numpy_scalar(value: Value | None) -> bool:
    return isinstance(value, Data) and value.kind == "array" and value.shape == SCALAR and not value.cells


def view(base: Data, term: Term, shape: Shape | None = None) -> Data:
    """Return a tensor, or a piece of an unknown object, that shares the storage of `base`."""
    whole = term is base.term and shape == base.shape and not base.view
    return Data(term, base.kind, shape, base.dtype, base.no_sites, base.cells, not whole, base.seen)


def unknown(term: Term, *, no_sites: bool) -> Data:
    """Return an object of unknown type. Two with one term are the same object."""
    return Data(term, "unknown", no_sites=no_sites, cells=(Cell(0, term),))


def shape_of(value: Data) -> Shape:
    if value.shape is not None:
        return value.shape
    return SCALAR if value.kind in SCALAR_KINDS else shapes.unknown_shape(value.term)


def number(value: Data) -> Term:
    """Return the term, read as a number."""
    return algebra.as_number(value.term)


def identity(value: Data) -> Term:
    """Return a term that determines the shape too, for functions that aren't elementwise: `ones(3)` and `ones(4)`
    differ.
    """
    shape = value.shape
    if shape is None or shape in (SCALAR, shapes.unknown_shape(value.term)):
        return value.term
    return algebra.apply(_SHAPED, value.term, shapes.as_term(shape))


def is_none(value: Value | None) -> bool:
    """Tell whether an argument is left out or is certainly None."""
    return value is None or (isinstance(value, Data) and value.kind == "none")


def text_of(value: Value | None) -> str | None:
    """Return the value, if it is a constant string."""
    if isinstance(value, Data) and isinstance(value.term, Const) and value.term.sort == "str":
        return str(value.term.value)
    return None


def integer_of(value: Value | None) -> int | None:
    """Return the value, if it is a constant whole number."""
    if isinstance(value, Data) and isinstance(value.term, Const) and (value.shape is None or value.shape == SCALAR):
        return algebra.integer_of(algebra.as_number(value.term))
    return None


def is_literal(value: Value) -> bool:
    """Tell whether the value is a constant Python scalar or string, which `python_value` gives."""
    return isinstance(value, Data) and isinstance(value.term, Const) and value.kind in _KINDS.values()


def python_value(value: Data) -> Constant:
    constant = expect(Const, value.term)
    if value.kind == "float":
        return float(constant.number)
    return int(constant.number) if value.kind == "int" else constant.value
