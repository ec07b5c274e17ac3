"""The model and the guide give one plate two sizes."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus.commands import Sample
from pyroguard.calculus.printer import show
from pyroguard.checks.runs import Fault, File, Run, differ, quoted
from pyroguard.library.pyro.events import PlateIndexed


def check(file: File) -> Iterator[Fault]:
    for run in file.runs:
        yield from _faults(run)


def _faults(run: Run) -> Iterator[Fault]:
    in_guide = {met.what.address: met for met in run.guide.of(Sample) if met.what.role == "plate"}
    indexed = {met.what.name for met in run.model.of(PlateIndexed)}
    for met in run.model.of(Sample) if in_guide else ():
        other = in_guide.get(met.what.address)
        if met.what.role != "plate" or other is None:
            continue
        ours, theirs, name = met.what.plates[-1], other.what.plates[-1], met.what.address
        if differ(ours.size, theirs.size):
            sizes, what = (ours.size, theirs.size), "size"
            effect = "Pyro silently runs the model on the guide's indices, and rescales it"
            cure = "give both sides the same size, or give the plates different names"
        elif ours.subsampled and name not in indexed and differ(ours.length, theirs.length):
            sizes, what = (ours.length, theirs.length), "subsample size"
            effect = "Pyro raises `ValueError`"
            cure = "give `subsample_size` in the guide alone; the model takes the guide's indices"
        else:
            continue
        if run.reaches(met, other):
            own, others = (show(size) for size in sizes if size is not None)
            message = f"the plate {quoted(name)} has {what} {own} in the model and {others} in the guide; {effect}"
            related = ((other.place, f"but in the guide it is {others}"),)
            yield Fault(run, met.place, message, name, f"the model's {what} is {own}", cure, related)
