"""Under an ELBO, a site has a batch dimension that no plate owns."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus import algebra as A
from pyroguard.calculus.commands import Sample
from pyroguard.calculus.terms import Const
from pyroguard.checks import observation_broadcast
from pyroguard.checks.batches import has_nesting, observed_batch, shaped_sites, size_at
from pyroguard.checks.runs import Fault, File, Run, quoted
from pyroguard.library.pyro.events import PlateExpanded

# These check no shapes, or put their particles in a plate of their own without being asked.
_EXEMPT_LOSSES = frozenset({"EnergyDistance", "Trace_MMD", "ReweightedWakeSleep", "TraceMarkovEnum_ELBO"})


def check(file: File) -> Iterator[Fault]:
    for run in file.runs:
        if run.engine.elbo is not None and run.engine.elbo.names.isdisjoint(_EXEMPT_LOSSES):
            # A site that doesn't fit its plate fails on that first.
            mismatched = {
                reached.place
                for side in run.sides
                for reached in side.of(PlateExpanded)
                if isinstance(reached.what.size, Const)
            }
            # A plate is no cure for rows that lie on two axes.
            mismatched |= {fault.place for fault in observation_broadcast.faults(run, file.validates)}
            for reached in (reached for reached in shaped_sites(run) if reached.place not in mismatched):
                if (fault := _fault(run, reached.what, file.validates)) and run.reaches(reached):
                    yield fault


def _fault(run: Run, site: Sample, validates: bool) -> Fault | None:
    observed, name = observed_batch(site), quoted(site.address)
    # Pyro lets any size stand to the right of a plate.
    leftmost = min((frame.dim for frame in site.plates if frame.dim is not None), default=0)
    nesting = run.engine.max_plate_nesting
    for dim in range(leftmost - 1, -max(len(site.law.batch.dims), len(observed.dims)) - 1, -1):
        for whose, shape in (("distribution", site.law.batch), ("observation", observed)):
            size = A.integer_of(term) if (term := size_at(shape, dim)) is not None else None
            if size is None or size <= 1:
                continue
            is_checked = validates and (not has_nesting(run) or (nesting is not None and -dim <= nesting))
            if not is_checked:
                return None  # an unchecked dimension is summed over, which is what a plate would do
            cure = f"put the site in a `pyro.plate` with `dim={dim}`, or move the dimension into `.to_event(...)`"
            consequence = "Pyro raises `ValueError`"
            message = f"the {whose} of {name} has a batch dimension of size {size} that no plate owns; {consequence}"
            return Fault(run, site.place, message, site.address, f"no plate is at dimension {dim}", cure)
    return None
