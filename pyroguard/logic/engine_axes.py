"""Batch shapes with and without the axes that an engine adds to the left of the plates."""

from __future__ import annotations

from dataclasses import replace

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import INFINITY, ONE
from pyroguard.calculus.binders import substitute
from pyroguard.calculus.commands import EngineAxes
from pyroguard.calculus.domains import Domain, Shape, within
from pyroguard.calculus.terms import Const, Function, Ite, Term, Within, expect, subterms
from pyroguard.logic import shapes
from pyroguard.logic.entries import function_name

PARTICLES = -1  # the number of the particles' axis; those of enumerated sites count from 0
_NAMED = Function("engine_axis", "int")


def named(number: int, size: Term) -> Term:
    """Return a size that only this axis has. An axis of size 1 can do no harm, and stays as it is."""
    if size is ONE:
        return size
    return within(algebra.apply(_NAMED, algebra.const(number), size), Domain("integer", algebra.const(2), INFINITY))


def is_named(size: Term) -> bool:
    return isinstance(size, Within) and function_name(size.args[0]) == _NAMED.name


def is_particles(axis: Term) -> bool:
    return algebra.integer_of(axis.args[0].args[0]) == PARTICLES


def named_in(shape: Shape) -> list[Term]:
    return list(filter(is_named, shape.dims))


def mentions(size: Term, axis: Term) -> bool:
    return any(part is axis for part in subterms(size))


def with_true_sizes(term: Term) -> Term:
    return substitute(term, {part: part.args[0].args[1] for part in subterms(term) if is_named(part)})


def padded(batch: Shape, rank: int) -> Shape:
    return batch if batch.rest is not None else Shape((ONE,) * (rank - len(batch.dims)) + batch.dims)


def of_one_rank(batch: Shape) -> Shape:
    """Pad with leading ones a batch shape whose rank depends on a test, as it may in a loop's first turn."""
    rest, name = batch.rest, "" if batch.rest is None else function_name(batch.rest)
    if rest is None or not (isinstance(rest, Ite) or name in ("axes", "leading", "broadcast_shapes")):
        return batch
    if name == "axes":
        return shapes.extended(of_one_rank(shapes.from_term(rest)), *batch.dims)
    operands = rest.args[1:] if isinstance(rest, Ite) else rest.args[:1] if name == "leading" else rest.args
    parts = [of_one_rank(shapes.from_term(operand)) for operand in operands]
    if any(part.rest is not None for part in parts):
        return batch
    parts = [padded(part, max(len(one.dims) for one in parts)) for part in parts]
    if name == "leading":
        return shapes.extended(shapes.split(parts[0], expect(Const, rest.args[1]).integer)[0], *batch.dims)
    return shapes.extended(shapes.broadcast(*parts) if name else shapes.join(rest.args[0], *parts), *batch.dims)


def with_particles(batch: Shape, axes: EngineAxes) -> Shape:
    if axes.particles is None:
        return batch
    return _at_particles(padded(of_one_rank(batch), axes.nesting), axes, axes.particles)


def without(batch: Shape, axes: EngineAxes, rank: int) -> Shape:
    """Return the shape as far as the user's plates go, and any axes out of place. It keeps at least `rank` axes."""
    batch = split(of_one_rank(batch), axes)[1]
    batch = batch if axes.particles is None else _at_particles(batch, axes, ONE)
    while batch.rest is None and len(batch.dims) > rank and batch.dims[0] is ONE:
        batch = Shape(batch.dims[1:])
    return batch


def split(batch: Shape, axes: EngineAxes) -> tuple[tuple[Term, ...], Shape]:
    """Return the axes of enumerated sites, and the others."""
    count = len(batch.dims) - axes.nesting
    return (batch.dims[:count], Shape(batch.dims[count:])) if axes.enumerates and count >= 0 else ((), batch)


def joined(enumerated: tuple[Term, ...], batch: Shape, axes: EngineAxes) -> Shape:
    """Undo `split`."""
    return Shape(enumerated + padded(batch, axes.nesting).dims) if enumerated and batch.rest is None else batch


def _at_particles(batch: Shape, axes: EngineAxes, size: Term) -> Shape:
    """A size that is visibly not the particles' stays, as their plate can't expand it."""
    dims = list(batch.dims)
    if len(dims) >= axes.nesting and (
        (held := dims[-axes.nesting]) in (ONE, axes.particles) or not isinstance(held, Const)
    ):
        dims[-axes.nesting] = size
    return replace(batch, dims=tuple(dims))
