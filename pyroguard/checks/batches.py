"""The batch shapes of sites, for the rules about plates."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus.algebra import ONE
from pyroguard.calculus.commands import Sample
from pyroguard.calculus.domains import Shape
from pyroguard.calculus.printer import show_address
from pyroguard.calculus.terms import Term
from pyroguard.checks.runs import Reached, Run
from pyroguard.library.pyro.events import PlateUnplaced
from pyroguard.logic import shapes


def shaped_sites(run: Run) -> Iterator[Reached[Sample]]:
    """Yield the sites whose shapes and plates are those that Pyro sees."""
    if any(side.of(PlateUnplaced) for side in run.sides) or starts_with_extra_dims(run):
        return
    for _, reached in run.sites("latent", "observed", "factor"):
        if (
            not reached.after_opaque
            and not reached.what.law.plain_torch
            and show_address(reached.what.address) not in run.faulty
        ):
            yield reached


def has_nesting(run: Run) -> bool:
    """Return whether `max_plate_nesting` may be given. Without it, Pyro first checks one plain run in full."""
    engine = run.engine
    if engine.elbo is not None:
        return "max_plate_nesting" in engine.elbo.options
    return engine.max_plate_nesting is not None or engine.name == "SVI"


def starts_with_extra_dims(run: Run) -> bool:
    """Enumeration and vectorised particles add dimensions on the left, which the code may count on."""
    elbo = run.engine.elbo
    vectorises = elbo is not None and "vectorize_particles" in elbo.options
    enumerates = any(reached.what.enumerate == "parallel" for side in run.sides for reached in side.of(Sample))
    return has_nesting(run) and (vectorises or enumerates or run.call_site.guide is None)


def observed_batch(site: Sample) -> Shape:
    """Return the observation's shape without the event; that of a scalar where it isn't known."""
    shape, event = site.observation_shape, site.law.support.event
    if site.role != "observed" or shape is None or event.rest is not None:
        return Shape()
    return shapes.split(shape, len(event.dims))[0]


def size_at(shape: Shape, dim: int) -> Term | None:
    """Return the size of an axis, or None if the shape's rank isn't known so far to the left."""
    return shape.dims[dim] if -dim <= len(shape.dims) else ONE if shape.rest is None else None
