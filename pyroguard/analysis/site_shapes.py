"""Each site's shapes as a trace would have them, and where each axis comes from."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from pyroguard.calculus.algebra import ONE
from pyroguard.calculus.commands import Mark, Opaque, Program, Sample, commands_of
from pyroguard.calculus.domains import Shape
from pyroguard.calculus.printer import show_address
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Term
from pyroguard.checks.batches import observed_batch
from pyroguard.findings import Place
from pyroguard.frontend.syntax.shape_hints import AxisNamed
from pyroguard.library.pyro.infer.axes import AxesAdded
from pyroguard.logic import file_axes, shapes


@record
class Axis:
    size: Term
    origin: str = ""  # a plate's name, a name from an annotation, "particles", or "enum z"


@record
class NamedShape:
    axes: tuple[Axis, ...]
    is_whole: bool  # False where there may be more axes on the left


@record
class SiteShapes:
    site: Sample
    batch: NamedShape
    event: NamedShape
    log_prob: NamedShape


@record
class SideShapes:
    sites: tuple[SiteShapes, ...]
    has_engine_axes: bool
    unseen: tuple[str, ...]  # why there may be other sites


def side_shapes(program: Program) -> SideShapes:
    commands = list(commands_of(program))
    events = [command.event for command in commands if isinstance(command, Mark)]
    names = {event.size: event.name for event in events if isinstance(event, AxisNamed)}
    unseen = dict.fromkeys(command.reason for command in commands if isinstance(command, Opaque))
    added = {(event.name, event.place): event for event in events if isinstance(event, AxesAdded)}
    sites = [command for command in commands if isinstance(command, Sample) and command.role != "plate"]
    return SideShapes(tuple(_site_shapes(sites, added, names)), bool(added), tuple(unseen))


def _site_shapes(
    sites: list[Sample], added: Mapping[tuple[Term, Place | None], AxesAdded], names: Mapping[Term, str]
) -> Iterator[SiteShapes]:
    engine_origins: dict[int, str] = {}
    for site in sites:
        batch, value = site.law.batch, observed_batch(site)
        if site.role == "observed" and (site.observation_shape is None or site.law.support.event.rest is not None):
            value = shapes.unknown_shape(site.address)
        if (engine := added.get((site.address, site.place))) is not None:
            batch, value = engine.batch, value if engine.value is None else engine.value
            if engine.axes.particles is not None:
                engine_origins[-engine.axes.nesting] = "particles"
            # A site's own enumeration axis is the leftmost of its value.
            if engine.value is not None and len(value.dims) > engine.axes.nesting:
                engine_origins.setdefault(-len(value.dims), f"enum {show_address(site.address)}")
        origins = engine_origins | {frame.dim: show_address(frame.name) for frame in site.plates if frame.dim}
        density = shapes.broadcast(_as_shown(batch), _as_shown(value))
        event = _named(site.law.support.event, {}, names)
        yield SiteShapes(site, _named(batch, origins, names), event, _named(density, origins, names))


def _as_shown(shape: Shape) -> Shape:
    sizes = file_axes.sizes(shape)
    return Shape(tuple(map(file_axes.size, shape.dims)), shape.rest) if sizes is None else Shape(sizes)


def _named(shape: Shape, origins: Mapping[int, str], names: Mapping[Term, str]) -> NamedShape:
    shape = _as_shown(shape)
    axes = (
        Axis(size, "" if size is ONE else origins.get(dim) or names.get(size, ""))
        for dim, size in enumerate(shape.dims, -len(shape.dims))
    )
    return NamedShape(tuple(axes), shape.rest is None)
