"""The faults that show only in the model's run under `Predictive`, which may take branches that no fit takes."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Bnd, Command, Event, Mark, walk
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Term
from pyroguard.findings import Place
from pyroguard.library.pyro.events import PlateUnplaced
from pyroguard.library.pyro.infer.unscored_runs import SiteMet


@record
class PredictedTwice(Event):
    name: Term
    place: Place | None
    first_place: Place | None


@record
class UnplatedInParallel(Event):
    """`Predictive(parallel=True)` lays its draws along a dimension that a site already uses."""

    name: Term
    size: int
    place: Place | None
    call_place: Place | None


def faults(run: Command, is_parallel: bool, call_place: Place | None) -> Iterator[Event]:
    """Yield the faults among the sites that every run reaches. All of the run must be visible."""
    events = [command.event for command in walk(run) if isinstance(command, Mark)]
    nesting = max((event.depth for event in events if isinstance(event, SiteMet)), default=0)
    is_parallel &= not any(isinstance(event, PlateUnplaced) for event in events)
    places: dict[Term, Place | None] = {}
    for step in run.steps if isinstance(run, Bnd) else (run,):
        if isinstance(step, Mark) and isinstance(site := step.event, SiteMet):
            if site.name in places:
                yield PredictedTwice(site.name, step.place, places[site.name])
            places.setdefault(site.name, step.place)
            sizes = (
                algebra.integer_of(size) or 0 for size in site.batch.dims[: max(0, len(site.batch.dims) - nesting)]
            )
            if is_parallel and (size := max(sizes, default=0)) > 1:
                yield UnplatedInParallel(site.name, size, step.place, call_place)
