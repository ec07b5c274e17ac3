"""The model and the guide give one plate two sizes, or only the guide has it."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus import algebra as A
from pyroguard.calculus.commands import Sample
from pyroguard.calculus.printer import show
from pyroguard.calculus.terms import Const
from pyroguard.checks.runs import Fault, File, Run, differ, quoted
from pyroguard.library.pyro.events import PlateIndexed


def check(file: File) -> Iterator[Fault]:
    for run in file.runs:
        yield from _faults(run)
        is_written = all(reached.what.auto is None for reached in run.guide.of(Sample))
        if is_written and run.model.is_complete and run.engine.elbo is not None and file.validates:
            yield from _only_in_guide(run)


def _only_in_guide(run: Run) -> Iterator[Fault]:
    """A whole plate around some of the guide's sites does no harm under another name, so it is left alone."""
    in_model = [reached.what.address for reached in run.model.of(Sample) if reached.what.role == "plate"]
    sites = [reached.what for reached in run.guide.of(Sample)]
    filled = {frame.name for site in sites if site.role != "plate" for frame in site.plates}
    for side, reached in run.sites("plate"):
        name, frame = reached.what.address, reached.what.plates[-1]
        is_partial = differ(frame.size, frame.length)
        if side is not run.guide or not isinstance(name, Const) or (name in filled and not is_partial):
            continue
        if all(A.eq(name, other) is A.FALSE for other in in_model) and run.reaches(reached):
            message = f"the guide has a plate {quoted(name)} that the model lacks; Pyro warns"
            message += ", and the model doesn't get its subsample" if is_partial else ""
            cure = "give the plate the name that it has in the model, or remove it"
            yield Fault(run, reached.place, message, name, "no plate of the model has this name", cure)


def _faults(run: Run) -> Iterator[Fault]:
    in_guide = {reached.what.address: reached for reached in run.guide.of(Sample) if reached.what.role == "plate"}
    indexed = {reached.what.name for reached in run.model.of(PlateIndexed)}
    for reached in run.model.of(Sample) if in_guide else ():
        other = in_guide.get(reached.what.address)
        if reached.what.role != "plate" or other is None:
            continue
        ours, theirs, name = reached.what.plates[-1], other.what.plates[-1], reached.what.address
        if differ(ours.size, theirs.size):
            sizes, what = (ours.size, theirs.size), "size"
            consequence = "Pyro silently runs the model on the guide's indices, and rescales it"
            cure = "give both sides the same size, or give the plates different names"
        elif ours.subsampled and name not in indexed and differ(ours.length, theirs.length):
            sizes, what = (ours.length, theirs.length), "subsample size"
            consequence = "Pyro raises `ValueError`"
            cure = "give `subsample_size` in the guide alone; the model takes the guide's indices"
        else:
            continue
        if run.reaches(reached, other):
            own, others = (show(size) for size in sizes if size is not None)
            message = f"the plate {quoted(name)} has {what} {own} in the model and {others} in the guide; {consequence}"
            related = ((other.place, f"but in the guide it is {others}"),)
            yield Fault(run, reached.place, message, name, f"the model's {what} is {own}", cure, related)
