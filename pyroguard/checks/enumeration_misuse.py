"""The code doesn't allow for enumeration or for vectorised particles.

This module picks the runs and checks `max_plate_nesting`. `enumerated_values` follows the engine's axes, and
`enumerated_plates` checks how the enumerated sites depend on each other.
"""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus import algebra as A
from pyroguard.calculus.commands import Sample
from pyroguard.checks import enumerated_plates, enumerated_values
from pyroguard.checks.laid_out import LaidOutRun
from pyroguard.checks.mcmc_unsupported_site import KERNELS
from pyroguard.checks.runs import Fault, File, Reached, Run, quoted
from pyroguard.library.pyro.events import PlateUnplaced
from pyroguard.library.pyro.infer.axes import MAX_NESTING
from pyroguard.library.pyro.infer.predicted_sites import UnplatedInParallel
from pyroguard.values.model import Bound, Instance

# These lay out their axes, or sum them out, in ways of their own.
_OTHER_LAYOUTS = frozenset(
    {f"{jit}Trace{name}_ELBO" for jit in ("", "Jit") for name in ("TMC", "MarkovEnum")}
    | {"EnergyDistance", "Trace_MMD", "ReweightedWakeSleep"}
)


def check(file: File) -> Iterator[Fault]:
    yield from _parallel_predictions(file)
    first_runs: dict[int, Run] = {}
    seen = set[object]()
    for run in filter(_is_modelled, file.runs):
        engine, depth = run.engine, _depth(run)
        has_particles, enumerates = engine.axes.vectorises is A.TRUE, _enumerates(run)
        room, first = _room(run), None
        if room is None and (has_particles or engine.enumerates is A.TRUE) and (loss := _guessing_loss(run)):
            first = first_runs.setdefault(loss, run)
            room = _depth(first) if _runs_before(first, run) else None
        if room is not None and room < depth:
            if enumerates or (file.validates and engine.elbo is not None):
                yield from _overflow(run, room, first)
            continue
        is_known = room is not None or engine.axes.nesting is A.INFINITY
        nesting = has_particles + (depth if room is None else room)
        key = run.call_site.model, run.call_site.guide, engine.place, run.call_site.path
        if (has_particles or enumerates) and is_known and nesting <= MAX_NESTING and key not in seen:
            seen.add(key)
            if (laid_out := LaidOutRun.of(run, nesting, file)) is not None:
                faults = list(enumerated_plates.faults(laid_out))
                yield from faults or enumerated_values.faults(laid_out)


def _parallel_predictions(file: File) -> Iterator[Fault]:
    for event in file.everywhere(UnplatedInParallel):
        yield Fault(
            None,
            event.place,
            f"{quoted(event.name)} has a batch dimension of size {event.size} outside any plate, where "
            "`Predictive(parallel=True)` puts its draws; Pyro raises an error or silently mixes the two up",
            event.name,
            "no plate owns this dimension",
            "put the site in a `pyro.plate`, or leave out `parallel=True`",
            ((event.call_place, "this vectorises the draws"),),
        )


def _is_modelled(run: Run) -> bool:
    elbo = run.engine.elbo
    is_known = run.engine.name in KERNELS if elbo is None else elbo.names.isdisjoint(_OTHER_LAYOUTS)
    return is_known and not any(side.of(PlateUnplaced) for side in run.sides)


def _enumerates(run: Run) -> bool:
    latents = (reached.what for side in run.sides for reached in side.of(Sample) if reached.what.role == "latent")
    is_kernel = run.engine.elbo is None
    return run.engine.enumerates is A.TRUE and any(
        site.law.enumerable and (is_kernel or site.enumerate) for site in latents
    )


def _depth_of(site: Reached[Sample]) -> int:
    return -min((frame.dim or 0 for frame in site.what.plates), default=0) if site.what.role != "plate" else 0


def _depth(run: Run) -> int:
    return max((_depth_of(site) for side in run.sides for site in side.of(Sample)), default=0)


def _room(run: Run) -> int | None:
    """Return how many dimensions the engine was told to leave for the user's plates."""
    nesting = run.engine.max_plate_nesting
    return None if nesting is None else nesting - (run.engine.axes.vectorises is A.TRUE)


def _guessing_loss(run: Run) -> int | None:
    """Return the address of the loss, if it guesses `max_plate_nesting`."""
    loss = run.engine.objective
    loss = loss.receiver if isinstance(loss, Bound) else loss
    return loss.address if isinstance(loss, Instance) and run.engine.axes.nesting is A.INFINITY else None


def _runs_before(first: Run, second: Run) -> bool:
    is_engine = first.call_site.origin == second.call_site.origin == "engine"
    return (
        is_engine and first is not second and first.is_complete and {*first.call_site.path} <= {*second.call_site.path}
    )


def _overflow(run: Run, room: int, first: Run | None) -> Iterator[Fault]:
    sites = (site for side in run.sides for site in side.of(Sample) if _depth_of(site) > room)
    if (site := next((site for site in sites if not site.after_opaque and run.reaches(site)), None)) is None:
        return
    name, needed = site.what.address, _depth(run)
    cause, cure = f"`max_plate_nesting` is {room}", f"pass `max_plate_nesting={needed}`"
    related = [(run.engine.place, "this engine leaves too few dimensions for plates")]
    if first is not None:
        cause = f"the loss keeps the `max_plate_nesting` of {room} that it guessed for `{first.call_site.model.name}`"
        cure = f"give each model a loss of its own, or {cure}"
        related.append((first.call_site.call.place, "the loss makes its guess here"))
    message = f"{quoted(name)} is in a plate at dimension {-_depth_of(site)}, but {cause}; Pyro raises an error"
    yield Fault(run, site.place, message, name, f"this needs {_depth_of(site)}", cure, tuple(related))
