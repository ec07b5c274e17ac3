"""Holding what the models claim about a value against what torch computes."""

import math
import numbers
from functools import reduce

import numpy as np
import torch

from pyroguard.calculus.domains import declared_domain
from pyroguard.calculus.terms import (
    And,
    Application,
    Const,
    Div,
    Eq,
    FloorDiv,
    Ite,
    LeafRef,
    Lt,
    Max,
    Min,
    Mod,
    Mul,
    Not,
    Or,
    Pow,
    Select,
    SizeOf,
    Sum,
    UnaryCall,
    Vector,
    Within,
)
from pyroguard.logic import shapes
from pyroguard.logic.ranges import bounds
from pyroguard.values import data, sequences
from pyroguard.values.model import Data

SLACK = 1e-5
UNARY = {"softplus": torch.nn.functional.softplus}
FOLDS = {
    Mul: torch.mul,
    Div: torch.div,
    FloorDiv: torch.floor_divide,
    Mod: torch.remainder,
    Pow: torch.pow,
    Min: torch.minimum,
    Max: torch.maximum,
    Lt: torch.lt,
    Eq: torch.eq,
    And: torch.logical_and,
    Or: torch.logical_or,
}
AXES = {
    "axes": lambda rest, *dims: (*(rest or ()), *map(int, dims)),
    "leading": lambda axes, count: axes[: max(0, len(axes) - int(count))],
    "suffix": lambda axes, count: axes[int(count) :],
    "prefixed": lambda axes, *dims: (*map(int, dims), *axes),
    "joined": lambda left, right: left + right,
    "padded": lambda axes: axes,
    "broadcast_shapes": lambda *all_axes: tuple(torch.broadcast_shapes(*all_axes)),
    "shape": lambda tensor: tuple(tensor.shape),
    "rank": lambda axes: as_real(len(axes)),
    "numel": lambda axes: as_real(math.prod(axes)),
}


class NoClaim(Exception):
    """The term doesn't determine a value."""


def as_real(value):
    return torch.as_tensor(value).detach().double()


def interpret(term, leaves):
    if term in leaves:
        return leaves[term]
    if isinstance(term, Const):
        if term.sort == "str":
            raise NoClaim
        return None if term.value is None else as_real(term.value)
    if isinstance(term, Within):
        return interpret(term.args[0], leaves)
    if isinstance(term, Application) and term.function.name == "shape" and term.args[0] not in leaves:
        raise NoClaim
    if (
        isinstance(term, Select)
        or (isinstance(term, Application) and term.function.name not in AXES)
        or isinstance(term, LeafRef)
    ):
        raise NoClaim
    args = [interpret(arg, leaves) for arg in term.args]
    match term:
        case Application():
            return AXES[term.function.name](*args)
        case SizeOf():
            # Under broadcasting, an axis that isn't there has size one.
            return as_real(args[0][term.axis] if -len(args[0]) <= term.axis < len(args[0]) else 1)
        case Vector():
            return torch.stack(torch.broadcast_tensors(*args))
        case Sum():
            return term.constant + sum(weight * arg for weight, arg in zip(term.weights, args, strict=True))
        case UnaryCall():
            return (UNARY.get(term.name) or getattr(torch, term.name))(args[0])
        case Not():
            return 1 - args[0]
        case Ite():
            return (
                (args[1] if args[0] else args[2]) if isinstance(args[1], tuple) else torch.where(args[0] > 0, *args[1:])
            )
    return reduce(FOLDS[type(term)], args).double()


def claim(term, leaves):
    try:
        return interpret(term, leaves)
    except NoClaim:
        return None


def check_shape(value, real, leaves):
    shape = data.shape_of(value)
    whole = claim(shapes.as_term(shape), leaves)
    assert whole in (None, tuple(real.shape))
    assert len(shape.dims) == real.dim() if shape.rest is None else len(shape.dims) <= real.dim()
    for axis in range(-real.dim(), real.dim()):
        size = claim(shapes.dim(shape, axis), leaves)
        assert size is None or size == real.shape[axis]


def check_manifold(kind, real):
    if kind in ("simplex", "one_hot"):
        assert torch.allclose(real.sum(-1), as_real(1), atol=SLACK)
    elif kind == "sphere":
        assert torch.allclose(real.norm(dim=-1), as_real(1), atol=SLACK)
    elif kind == "ordered":
        assert (real.diff() > 0).all()
    elif kind not in ("real", "integer"):
        assert getattr(torch.distributions.constraints, kind).check(real.float()).all()


def check_elements(value, real, leaves):
    known = bounds(value.term)
    assert ((real >= known.low - SLACK) & (real <= known.high + SLACK)).all(), known
    assert not known.is_positive or (real > 0).all()
    assert value.term.sort not in ("int", "bool") or torch.allclose(real, real.round(), atol=SLACK)
    if (domain := declared_domain(value.term)) is not None:
        check_manifold(domain.kind, real)
    if (expected := claim(value.term, leaves)) is not None:
        assert torch.allclose(*torch.broadcast_tensors(expected, real), atol=SLACK, rtol=1e-4)


def dtype_name(real):
    tensor = torch.as_tensor(real)
    return "float" if tensor.is_floating_point() else "bool" if tensor.dtype == torch.bool else "long"


def check(ev, value, real, leaves):
    """All that `value` claims holds of `real`."""
    if isinstance(real, tuple | list):
        listed = None if isinstance(value, Data) else sequences.concrete(ev.parts(value))
        for own, theirs in zip(listed, real, strict=True) if listed is not None else ():
            check(ev, own, theirs, leaves)
        return
    assert isinstance(value, Data)
    value = ev.heap.current(value)
    types = {"tensor": torch.Tensor, "array": np.ndarray | np.generic, "int": numbers.Integral, "float": numbers.Real}
    assert isinstance(real, types.get(value.kind, object))
    real = real.copy() if isinstance(real, np.ndarray) else real
    assert value.dtype in (None, dtype_name(real))
    check_shape(value, as_real(real), leaves)
    check_elements(value, as_real(real), leaves)


def is_exact(ev, value):
    """Return whether the whole shape is known, which shows that no model declined."""
    if not isinstance(value, Data):
        listed = sequences.concrete(ev.parts(value))
        return listed is not None and all(is_exact(ev, part) for part in listed)
    shape = data.shape_of(value)
    return value.kind != "unknown" and shape.rest is None and all(isinstance(size, Const) for size in shape.dims)
