"""A value has an axis that the engine added, and the code loses it, moves it or puts another in its place."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus import algebra as A
from pyroguard.calculus.domains import Shape
from pyroguard.calculus.printer import show_address
from pyroguard.calculus.terms import Const, Term
from pyroguard.checks.batches import has_nesting, size_at
from pyroguard.checks.laid_out import LaidOutRun, LaidOutSide, Site, operands
from pyroguard.checks.runs import Fault, Reached, quoted
from pyroguard.findings import Place
from pyroguard.library.pyro.infer.axis_tracking import AxisMishandled, values_read
from pyroguard.logic import engine_axes

_WRONG = "Pyro raises an error or silently computes a wrong density"
# For each way to mishandle an axis: what the code does, and the cure.
_WORDS = {
    "indexed": (
        "this index picks from that dimension",
        "index from the right, as in `x[..., k]`, or give all the indices at once, as in `Vindex(table)[z, k]`",
    ),
    "displaced": (
        "this index leaves a dimension of the table to the left of that one",
        "use `pyro.ops.indexing.Vindex`, as in `Vindex(table)[..., z]` or `Vindex(table)[z, :]`",
    ),
    "reduced": ("`{}` reduces over that dimension too", "reduce over a negative `dim`, such as `dim=-1`"),
}


def faults(run: LaidOutRun) -> Iterator[Fault]:
    """Yield each side's scalar uses, or else its first fault, since later shapes may only be consequences of it."""
    for side in run.sides:
        events = [event for event in side.listing.of(AxisMishandled) if run.reaches(event)]
        scalars = (_mishandled(run, side, event) for event in events if event.what.how == "scalar")
        if found := list(filter(None, scalars)):
            yield from found
            continue
        for site in (site for site in side.sites if not site.what.is_auto):
            fault = _lost_axis(run, side, site, events)
            if fault is None and (fault := _stray_dimension(run, site)) is not None:
                read = set(values_read(*site.what.terms))
                causes = (event for event in events if event.what.how == "displaced" and event.what.result in read)
                fault = next(filter(None, (_mishandled(run, side, event, site) for event in causes)), fault)
            if fault is not None and run.reaches(site):
                if show_address(site.what.name) not in run.plain.faulty:  # an error says it already
                    yield fault
                break


def _axes_of(latent: Site) -> dict[Term, int]:
    dims = latent.what.value_batch.dims if latent.what.value_batch is not None else ()
    return {size: at - len(dims) for at, size in enumerate(dims) if engine_axes.is_named(size)}


def _cause(run: LaidOutRun, latent: Site, axis: Term) -> str:
    name = quoted(latent.what.name)
    if engine_axes.is_particles(axis):
        return f"{name} has an extra dimension for the vectorised particles"
    by = "parallel enumeration" if run.plain.engine.elbo else f"the enumeration that {run.plain.engine.name} does"
    return f"{name} has an extra dimension for {by}"


def _origins(run: LaidOutRun, latent: Site, axis: Term) -> tuple[tuple[Place | None, str], ...]:
    if engine_axes.is_particles(axis):
        return (latent.place, "this draws all the particles at once"), (run.plain.engine.place, "this vectorises them")
    return ((latent.place, "this gives all its values at once"),)


def _mishandled(
    run: LaidOutRun, side: LaidOutSide, event: Reached[AxisMishandled], site: Site | None = None
) -> Fault | None:
    axis, operation = event.what.axis, event.what.operation
    latent = next((one for one in side.read_by(event.what.operand) if axis in _axes_of(one)), None)
    if latent is None:
        return None
    related = _origins(run, latent, axis)
    if site is None:
        user = {"bool": "a test", "index": "a list's index"}.get(operation, f"`{operation}`")
        what, consequence = f"{user} needs a single number", "Pyro raises an error"
        cure = "keep it a tensor: choose with `torch.where` or by indexing a tensor, and use torch's functions"
    else:
        what, cure = _WORDS[event.what.how]
        what, consequence = what.format(operation), _WRONG
        related = ((site.place, f"{quoted(site.what.name)} is scored on the result"), *related)
    message = f"{_cause(run, latent, axis)}, and {what}; {consequence}"
    return Fault(run.plain, event.place, message, latent.what.name, what.replace("that", "the extra"), cure, related)


def _lost_axis(run: LaidOutRun, side: LaidOutSide, site: Site, events: list[Reached[AxisMishandled]]) -> Fault | None:
    """Return a fault if the site reads a latent whose extra axis doesn't arrive where the engine expects it."""
    read = set(values_read(*site.what.terms)) if events else ()
    for event in events:
        is_read = event.what.result in read and event.what.result is not event.what.operand
        if is_read and event.what.how != "displaced" and (fault := _mishandled(run, side, event, site)):
            return fault
    for operand in operands(site.what):
        for latent in side.read_by(*operand.terms):
            for axis, dim in _axes_of(latent).items():
                causes = [one for one in events if one.what.axis is axis and latent in side.read_by(one.what.operand)]
                if not _is_astray(operand.batch, axis, dim, may_be_rebuilt=not causes and axis not in operand.axes):
                    continue
                if causes:
                    return _mishandled(run, side, causes[-1], site)
                name = quoted(site.what.name)
                return Fault(
                    run.plain,
                    site.place,
                    f"{_cause(run, latent, axis)}, which is lost or moved on its way to {name}; {_WRONG}",
                    site.what.name,
                    f"the batch shape should keep it at dimension {dim}",
                    "let the extra dimensions broadcast: index, reshape and reduce only from the right",
                    _origins(run, latent, axis),
                )
    return None


def _is_astray(batch: Shape, axis: Term, dim: int, may_be_rebuilt: bool) -> bool:
    """Return whether the axis is provably not at `dim`. Code may rebuild it from its true size, as `view` can."""
    size = size_at(batch, dim)
    if size is None or engine_axes.mentions(size, axis):
        return False
    if may_be_rebuilt and (size is engine_axes.with_true_sizes(axis)):
        return False
    return isinstance(size, Const) or engine_axes.is_named(size) or axis in batch.dims


def _stray_dimension(run: LaidOutRun, site: Site) -> Fault | None:
    """Return a fault if the site has a dimension that belongs neither to a plate nor to the engine."""
    engine, enumerates = run.plain.engine, any(one.what.enumerate != "sequential" for one in _enumerated(run))
    if engine.elbo is not None and not has_nesting(run.plain):
        return None  # `undeclared-batch-dim` reports what the first, plain run raises
    own = {dim: axis for side in run.sides for one in side.latents.values() for axis, dim in _axes_of(one).items()}
    leftmost = min((frame.dim or 0 for frame in site.what.plates), default=0)
    for operand in operands(site.what):
        for dim in range(leftmost - 1, -len(operand.batch.dims) - 1, -1):
            size = operand.batch.dims[dim]
            may_be_own = operand is site.what.distribution or -dim <= run.nesting
            if (A.integer_of(size) or 0) <= 1 or not (enumerates or (run.validates and -dim <= run.nesting)):
                continue
            if may_be_own and dim in own and A.eq(size, engine_axes.with_true_sizes(own[dim])) is not A.FALSE:
                continue
            whose = "distribution" if operand is site.what.distribution else "observation"
            need = "enumeration needs" if enumerates else "vectorised particles need"
            latent = next(_enumerated(run), None)
            return Fault(
                run.plain,
                site.place,
                f"the {whose} of {quoted(site.what.name)} has a batch dimension of size {A.integer_of(size)} "
                f"outside any plate, and {need} a plate for each; {_WRONG}",
                site.what.name,
                f"no plate is at dimension {dim}",
                "put the site in a `pyro.plate`, or move the dimension into `.to_event(...)`",
                ((latent.place, "this is enumerated") if latent else (engine.place, "this vectorises the particles"),),
            )
    return None


def _enumerated(run: LaidOutRun) -> Iterator[Site]:
    return (site for side in run.sides for site in side.enumerated.values())
