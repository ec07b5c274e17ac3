"""This module tracks the tensors that training changes, and decides which terms can take any value."""

from __future__ import annotations

from dataclasses import replace

from pyroguard.calculus.algebra import INFINITY, MINUS_INFINITY, is_none
from pyroguard.calculus.domains import Shape, declared_domain
from pyroguard.calculus.terms import (
    Application,
    Const,
    IsNone,
    Ite,
    Latent,
    LeafRef,
    Mul,
    Param,
    Select,
    SizeOf,
    Sum,
    Term,
    UnaryCall,
    Vector,
    subterms,
)
from pyroguard.values import data
from pyroguard.values.model import Cell, Data, Value
from pyroguard.values.protocol import Evaluator


class _Parameters(dict[Cell, bool]):
    """Evaluator state: the storage of each `nn.Parameter`, and whether it is trained."""


class _ParameterObjects(dict[Cell, Data]):
    """Evaluator state: each `nn.Parameter` itself. Its `.data` has the same storage, and is a plain tensor."""


def is_parameter_object(ev: Evaluator, value: Data) -> bool:
    """Return whether the value is certainly an instance of `nn.Parameter`."""
    return len(value.cells) == 1 and ev.state(_ParameterObjects).get(value.cells[0]) is value


class _Detached(set[Data]):
    """Evaluator state: the plain tensors that `detached` has made from parameters."""


def detached(ev: Evaluator, tensor: Data) -> Data:
    """Return another object with the same storage, as `.data` does. It is never an `nn.Parameter`."""
    if not is_parameter(ev, tensor):
        return tensor
    ev.state(_Detached).add(plain := replace(tensor))
    return plain


def is_plain_tensor(ev: Evaluator, value: Data) -> bool:
    """Return whether the value is certainly a tensor and not an `nn.Parameter`."""
    if value.kind != "tensor" or len(value.cells) != 1:
        return False
    if is_parameter(ev, value):
        # A view of all of it may be the parameter itself, as `to` gives.
        is_part = isinstance(value.term, Select) or value.shape != ev.state(_ParameterObjects)[value.cells[0]].shape
        return value in ev.state(_Detached) or (value.view and is_part)
    return isinstance(value.cells[0].original, (Const, Vector, Sum, Mul, UnaryCall, Latent))


def trained_cells(ev: Evaluator) -> dict[Cell, bool]:
    return ev.state(_Parameters)


def trained_weights(ev: Evaluator, born: int | None = None) -> set[Term]:
    """Return the initial terms of the trained weights. With `born`, only weights made before that address count."""
    cells = (cell for cell, is_on in trained_cells(ev).items() if is_on)
    return {cell.original for cell in cells if born is None or cell.address < born}


def mark_parameter(ev: Evaluator, tensor: Data, *, trained: bool) -> Data:
    ev.state(_Parameters)[tensor.cells[0]] = trained
    ev.state(_ParameterObjects).setdefault(tensor.cells[0], tensor)
    return tensor


def new_parameter(ev: Evaluator, name: str, shape: Shape | None) -> Data:
    return mark_parameter(ev, data.tensor(ev.leaf(name, free=True), shape, "float"), trained=True)


def is_parameter(ev: Evaluator, value: Value) -> bool:
    known = ev.state(_Parameters)
    return isinstance(value, Data) and any(cell in known for cell in value.cells)


def is_trained(ev: Evaluator, value: Data) -> bool:
    known = ev.state(_Parameters)
    return any(known.get(cell) for cell in value.cells)


def reads_weights(ev: Evaluator, *terms: Term) -> bool:
    """Return whether training changes the value of one of the terms."""
    leaves = {part for part in subterms(*terms) if isinstance(part, LeafRef) and part.leaf.free}
    weights = leaves and leaves & trained_weights(ev)
    pending, seen = list(terms) if weights else [], set(terms)
    while pending:
        if (term := pending.pop()) in weights:
            return True
        fresh = set(_read_by(term)) - seen
        seen |= fresh
        pending += fresh
    return False


def _read_by(term: Term) -> tuple[Term, ...]:
    """Return the parts on whose values the term depends. Training keeps a weight's size, and never makes it None."""
    if isinstance(term, IsNone) and isinstance(tested := term.args[0], Ite):
        return (tested.args[0], *map(is_none, tested.args[1:]))
    return () if isinstance(term, SizeOf) else term.args


def is_free(term: Term, *, half_line: bool = False) -> bool:
    """Return whether each element can be any real number or, with `half_line`, any number on one side of a bound."""
    if isinstance(term, (LeafRef, Application)):
        return term.free and term.sort in ("real", "any")
    if (domain := declared_domain(term)) is not None:
        unbounded = domain.low is MINUS_INFINITY or domain.high is INFINITY
        return half_line and unbounded and domain.kind == "real" and is_free(term.args[0])
    if isinstance(term, Sum):
        return len(term.args) == 1 and is_free(term.args[0], half_line=half_line)
    return isinstance(term, Param) or (isinstance(term, Select) and is_free(term.args[0], half_line=half_line))
