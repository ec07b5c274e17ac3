"""A `PyroSample` is first read inside a plate of data, so each row gets a copy of its own."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus.algebra import ONE
from pyroguard.calculus.commands import Sample
from pyroguard.checks.batches import size_at
from pyroguard.checks.runs import Fault, File, Reached, Run, quoted
from pyroguard.library.pyro.primitives.modules import SampleAttributeRead


def check(file: File) -> Iterator[Fault]:
    for run in file.runs:
        for read in run.model.of(SampleAttributeRead):
            if (fault := _fault(run, read)) and not read.after_opaque and run.reaches(read):
                yield fault


def _fault(run: Run, read: Reached[SampleAttributeRead]) -> Fault | None:
    name, sites = read.what.name, [reached.what for reached in run.model.of(Sample)]
    # A guide that is written by hand, and has the plate too, shows that the latent is meant to be local.
    meant = {
        frame.name
        for side, reached in run.sites("latent")
        if side is run.guide and reached.what.address is name
        for frame in reached.what.plates
    }
    for site in (site for site in sites if site.address is name and site.role == "latent" and not site.enumerate):
        for frame in site.plates:
            if frame.dim is None or frame.length in (None, ONE) or frame.name in meant:
                continue
            data = next((other for other in sites if other.role == "observed" and frame in other.plates), None)
            if data is None or size_at(read.what.batch, frame.dim) is not ONE:
                continue
            plates = (other.place for other in sites if other.role == "plate" and other.address is frame.name)
            return Fault(
                run,
                read.place or site.place,
                f"{quoted(name)} is first read inside the plate {quoted(frame.name)}, so Pyro silently gives each row "
                "a copy of its own",
                name,
                "the first read draws it",
                "read it before the plate, or call its layer there; if each row should have one, expand the prior to "
                "the plate's size",
                (
                    (site.place, "it is declared without the plate's size"),
                    (next(plates, None), "this plate expands it"),
                    (data.place, "and each copy meets only one row of this data"),
                ),
            )
    return None
