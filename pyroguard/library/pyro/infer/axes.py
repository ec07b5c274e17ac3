"""The axes that an engine adds to the left of the plates: one for its particles, and one for each enumerated site.

A latent's value has them, so code that takes no care of them gives some other site a wrong shape. They are taken off
again before the two sides are compared, as long as they are still where the engine put them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import field, replace
from typing import ClassVar

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import FALSE, INFINITY, ONE, TRUE
from pyroguard.calculus.binders import substitute
from pyroguard.calculus.commands import EngineAxes, Event, Mark, Program, Sample, commands_of
from pyroguard.calculus.domains import Shape
from pyroguard.calculus.records import mutable, record
from pyroguard.calculus.terms import Ite, Term, subterms
from pyroguard.findings import Place
from pyroguard.library.pyro.events import PlateUnplaced
from pyroguard.library.pyro.handlers.stack import Site
from pyroguard.library.pyro.infer.calls import Axes, Engine
from pyroguard.logic import engine_axes
from pyroguard.values.merging import values_in
from pyroguard.values.model import Instance, Value
from pyroguard.values.protocol import Evaluator

MAX_NESTING = 32


@record
class SubsampleIterated(Event):
    """A loop takes the rows of a random subsample in rising order, which is only one of the orders that may occur."""


@record
class AxesAdded(Event):
    """A site's batch shapes as the engine's trace has them, before its own axes are taken off."""

    keeps_terms: ClassVar[bool] = True  # No proof reads them.

    name: Term
    place: Place | None
    axes: EngineAxes
    batch: Shape
    value: Shape | None  # None for an observed site


def with_settled_axes(ev: Evaluator, engine: Engine, action: Callable[[Engine], Value]) -> Value:
    """Run the action once for each way in which flags may lay out the engine's axes."""

    def nested(axes: Axes) -> Value:
        choice = next((part for part in subterms(axes.nesting) if isinstance(part, Ite)), None)
        if choice is None:
            return action(replace(engine, axes=axes))
        test, *arms = choice.args
        then, otherwise = (replace(axes, nesting=substitute(axes.nesting, {choice: arm})) for arm in arms)
        return ev.branch(test, lambda: nested(then), lambda: nested(otherwise))

    def unvectorised() -> Value:
        if engine.enumerates is TRUE:
            return nested(replace(engine.axes, vectorises=FALSE))
        return action(replace(engine, axes=Axes()))

    return ev.branch(engine.axes.vectorises, lambda: nested(replace(engine.axes, vectorises=TRUE)), unvectorised)


class _Guesses(dict[int, int]):
    """Evaluator state: the fewest plates that each loss may have counted, by its address."""


def _outgrows_guess(ev: Evaluator, engine: Engine, depth: int) -> bool:
    """Return whether the pair has more plates than the loss guessed.

    A loss counts the plates of the first pair that it runs, and keeps that number for every other.
    """
    if engine.objective is None or engine.axes.nesting is not INFINITY:
        return False
    if engine.axes.vectorises is FALSE and engine.enumerates is not TRUE:
        return False
    guesses, outgrows = ev.state(_Guesses), False
    for loss in (one for one in values_in(engine.objective) if isinstance(one, Instance)):
        guesses[loss.address] = min(depth, guesses.get(loss.address, depth))
        outgrows |= guesses[loss.address] < depth
    return outgrows


def further_runs(ev: Evaluator, engine: Engine, model: Program, guide: Program | None) -> Iterator[Engine]:
    """Yield the settings under which the engine must run again, after a first run that gave these programs."""
    if guide is None or engine.axes.is_named:
        return
    commands = [*commands_of(model), *commands_of(guide)]
    events = {type(command.event) for command in commands if isinstance(command, Mark)}
    sites = [command for command in commands if isinstance(command, Sample)]
    axes, has_particles = engine.axes, engine.axes.vectorises is not FALSE
    enumerates = engine.enumerates is TRUE and any(site.enumerate for site in sites)
    # If the guide draws nothing, there are no shapes to compare.
    draws = any(isinstance(command, Sample) and command.role == "latent" for command in commands_of(guide))
    depth = -min((frame.dim or 0 for site in sites for frame in site.plates), default=0)
    if _outgrows_guess(ev, engine, depth):
        yield replace(engine, doubt="the loss keeps the `max_plate_nesting` that it guessed from fewer plates")
    if draws and (has_particles or enumerates) and _nesting(axes) is None:
        guess = has_particles + depth
        is_exact = axes.nesting is INFINITY and PlateUnplaced not in events
        # Code that works both with and without a spare axis doesn't depend on the number of axes.
        for nesting in (guess,) if is_exact else (guess, guess + 1):
            engine = replace(engine, axes=replace(axes, nesting=algebra.const(nesting), is_exact=is_exact))
            yield engine
    if SubsampleIterated in events:
        yield replace(engine, shuffles=True)


def _nesting(axes: Axes) -> int | None:
    count = algebra.integer_of(axes.nesting) if axes.nesting is not INFINITY else None
    return count if count is not None and 0 <= count <= MAX_NESTING else None


@record
class _EnumerationAxis:
    offset: int  # how many other enumeration axes lie between it and the plates
    path: tuple[Term, ...]


@mutable
class AxisLayout:
    """The engine's axes in one step."""

    axes: Axes
    nesting: int
    # A statement in a loop keeps the axis of its first iteration. Pyro gives the later ones axes further left, where
    # they can do less harm.
    enumerated: dict[tuple[Place | None, Term], _EnumerationAxis] = field(default_factory=dict)

    @classmethod
    def of(cls, engine: Engine) -> AxisLayout | None:
        """Return the engine's layout, or None if it adds no axes or has yet to guess where they go."""
        adds_axes = engine.axes.vectorises is not FALSE or engine.enumerates is TRUE
        nesting = _nesting(engine.axes) if adds_axes and engine.guide is not None else None
        return None if nesting is None else cls(engine.axes, nesting)

    @property
    def has_particles(self) -> bool:
        return self.axes.vectorises is not FALSE and self.nesting > 0

    def fits(self, site: Site) -> bool:
        """Return whether the site's plates keep clear of the engine's axes. Pyro raises if they don't."""
        return all(self.has_particles - (frame.dim or 0) <= self.nesting for frame in site.plates)

    @property
    def added(self) -> EngineAxes:
        """The axes that the engine has added so far."""
        return EngineAxes(self.nesting, self.axes.particles if self.has_particles else None, bool(self.enumerated))

    def allocate(self, ev: Evaluator, place: Place | None, size: Term) -> tuple[Term, ...]:
        """Give a site an enumeration axis, and return the sizes of its value's axes to the left of the plates."""
        if (place, size) not in self.enumerated:
            path = ev.path()
            ruled_out = set(map(algebra.not_, path))
            earlier = (axis.offset for axis in self.enumerated.values() if ruled_out.isdisjoint(axis.path))
            self.enumerated[place, size] = _EnumerationAxis(max(earlier, default=-1) + 1, path)
        offset = self.enumerated[place, size].offset
        return (engine_axes.named(offset, size) if self.axes.is_named else size, *(ONE,) * offset)

    def compared(self, sample: Sample) -> Sample:
        """Return the site as it is compared, without the engine's axes."""
        if not (self.has_particles or self.enumerated):
            return sample
        rank = -min((frame.dim or 0 for frame in sample.plates), default=0)
        batch = engine_axes.without(sample.law.batch, self.added, rank)
        sample = replace(sample, law=replace(sample.law, batch=batch))
        sample = sample if batch.rest is None else replace(sample, engine_axes=self.added)
        sizes = {*batch.dims, *sample.law.support.event.dims} - {frame.length for frame in sample.plates}
        if not self.axes.is_exact:
            return replace(sample, extra_axis="unplaced")
        if self.has_particles and self.axes.particles in sizes:
            return replace(sample, extra_axis="particles")
        return replace(sample, extra_axis="enumeration") if any(key[1] in sizes for key in self.enumerated) else sample
