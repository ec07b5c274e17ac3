"""Along a plate's dimension, a site has a size that is neither 1 nor the plate's."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus.algebra import ONE
from pyroguard.calculus.commands import PlateFrame, Sample
from pyroguard.calculus.printer import show
from pyroguard.calculus.terms import Term
from pyroguard.checks.batches import observed_batch, shaped_sites, size_at
from pyroguard.checks.runs import Fault, File, Reached, Run, differ, quoted
from pyroguard.checks.weights import weighted_sites
from pyroguard.findings import Place
from pyroguard.library.pyro.events import PlateExpanded, TensorIndexed


def check(file: File) -> Iterator[Fault]:
    for run in file.runs:
        sites = list(shaped_sites(run))
        places = {reached.place for reached in sites}
        for reached in (reached for side in run.sides for reached in side.of(PlateExpanded) if reached.place in places):
            if differ(reached.what.size, reached.what.frame.length) and run.reaches(reached):
                yield _fault(run, reached, "distribution", reached.what.name, reached.what.size, reached.what.frame)
        for site in sites:
            for frame in site.what.plates:
                size = None if frame.dim is None else size_at(observed_batch(site.what), frame.dim)
                clashes = size is not ONE and frame.length is not ONE and differ(size, frame.length)
                if size is not None and clashes and run.reaches(site):
                    yield _fault(run, site, "observation", site.what.address, size, frame)
        yield from _weights(run, places)
        if file.validates:
            yield from _subsampled_tensors(run)


def _weights(run: Run, places: set[Place | None]) -> Iterator[Fault]:
    for site, weight in (one for side in run.sides for one in weighted_sites(side, "latent", "observed")):
        for frame in site.what.plates if weight.is_known and site.place in places else ():
            for whose, shape in (("mask", weight.mask_shape), ("scale", weight.scale_shape)):
                size = None if frame.dim is None else size_at(shape, frame.dim)
                clashes = ONE not in (size, frame.length) and differ(size, frame.length)
                if size is not None and clashes and run.reaches(site):
                    yield _fault(run, site, whose, site.what.address, size, frame)


def _subsampled_tensors(run: Run) -> Iterator[Fault]:
    for reached in (reached for side in run.sides for reached in side.of(TensorIndexed)):
        name, frame, size = reached.what.name, reached.what.frame, reached.what.size
        if frame.size is not None and differ(size, frame.size) and not reached.after_opaque and run.reaches(reached):
            whose = "the data of `pyro.subsample`" if name is None else f"the parameter {quoted(name)}"
            message = (
                f"{whose} has size {show(size)} along the plate {quoted(frame.name)}, "
                f"whose full size is {show(frame.size)}; Pyro raises `ValueError`"
            )
            cure = "give the tensor the plate's full size there, or correct `event_dim`"
            yield Fault(run, reached.place, message, name, "`event_dim` makes the plate index this", cure)


def _fault(
    run: Run, reached: Reached[PlateExpanded] | Reached[Sample], whose: str, name: Term, size: Term, frame: PlateFrame
) -> Fault:
    assert frame.length is not None
    plates = (one.place for _, one in run.sites("plate") if one.what.address is frame.name)
    cure = "give the plate that size, move the dimension into `.to_event(...)`, or give the plate another `dim`"
    if frame.subsampled and size is frame.size:
        cure = "the plate is subsampled: index the tensor with the indices that it yields"
    return Fault(
        run,
        reached.place,
        f"the {whose} of {quoted(name)} has size {show(size)} along the plate {quoted(frame.name)}, "
        f"whose size is {show(frame.length)}; Pyro raises an error",
        name,
        f"size {show(size)} at dimension {frame.dim}",
        cure,
        ((next(plates, None), f"this plate needs 1 or {show(frame.length)} there"),),
    )
