"""HMC and NUTS meet a discrete latent that they can't sum out, a subsampled plate, or a `reparam` inside a plate."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus.commands import Sample
from pyroguard.calculus.terms import Const
from pyroguard.checks.runs import Fault, File, Run, quoted
from pyroguard.library.pyro.events import PlateIndexed, ReparamInsidePlate

KERNELS = ("HMC", "NUTS", "RandomWalkKernel")


def check(file: File) -> Iterator[Fault]:
    for run in file.runs:
        kernel = run.engine.name
        if kernel in KERNELS:
            yield from _unexpanded(run)
        indexed = {reached.what.name for reached in run.model.of(PlateIndexed)}
        for reached in run.model.of(Sample) if kernel in KERNELS else ():
            site, name = reached.what, quoted(reached.what.address)
            if site.role == "latent" and _is_stuck(site):
                message = f"{kernel} can't sample the discrete latent {name}, or sum it out; Pyro raises `ValueError`"
                label = f"this {site.law.family} can't be enumerated"
                cure = "use a continuous family, or a finite one in a plate and without `.to_event`"
            elif site.role == "plate" and site.address not in indexed and _is_subsampled(site):
                message, label = f"{kernel} can't run with the subsampled plate {name}", "this draws a subsample"
                message += "; Pyro raises `NotImplementedError`"
                cure = "leave `subsample_size` out when the model goes to MCMC"
            else:
                continue
            if run.reaches(reached):
                related = ((run.engine.place, f"the model goes to {kernel} here"),)
                yield Fault(run, reached.place, message, site.address, label, cure, related)


def _unexpanded(run: Run) -> Iterator[Fault]:
    """`reparam` draws the kernel's first value itself, and so before the plate can expand the site."""
    for reached in filter(run.reaches, run.model.of(ReparamInsidePlate)):
        name, plate = quoted(reached.what.name), quoted(reached.what.plate)
        yield Fault(
            run,
            reached.place,
            f"`reparam` is entered inside the plate {plate}, so {run.engine.name} starts {name} without the plate's "
            "dimension; the rows silently share one value, unless indexing them fails",
            reached.what.name,
            "this gets one value for all the rows",
            "enter `poutine.reparam` outside the plate",
            ((reached.what.handler_place, "this is inside the plate"),),
        )


def _is_stuck(site: Sample) -> bool:
    law = site.law
    is_discrete = law.support.measure == "counting" and (law.declared or law.support.domain).kind != "real"
    return is_discrete and not law.enumerable and law.support.event.rest is None


def _is_subsampled(plate: Sample) -> bool:
    frame = plate.plates[-1]
    return frame.subsampled and frame.length is not None and isinstance(frame.length, Const)
