"""Each step sees some rows of the data, and a global latent's prior weighs as much as if they were all."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from pyroguard.calculus import algebra as A
from pyroguard.calculus.commands import Sample
from pyroguard.calculus.terms import SizeOf, Term, subterms
from pyroguard.checks.minibatches import Minibatches
from pyroguard.checks.runs import Fault, File, Run, quoted
from pyroguard.checks.weights import plate_scale, uses_plain_elbo, weighted_sites
from pyroguard.findings import Place
from pyroguard.library.pyro.events import Weight


def check(file: File) -> Iterator[Fault]:
    for run in file.runs:
        if uses_plain_elbo(run) and (batches := Minibatches(file, run)).is_in_loop:
            yield from _faults(run, batches)


def _faults(run: Run, batches: Minibatches) -> Iterator[Fault]:
    sites = [one for one in weighted_sites(run.model, "latent", "observed") if not one[0].after_opaque]
    latents = [one for one in sites if one[0].what.role == "latent" and one[1].is_known and one[1].mask is not A.FALSE]
    copies = Counter(reached.place for reached, _ in sites)
    for reached, weight in sites:
        site = reached.what
        if not weight.is_known or not batches.is_observed_at(site):
            continue
        for prior, prior_weight in latents:
            # An unrolled loop over the rows leaves as many latents as observations.
            is_per_row = copies[prior.place] > 1 and copies[prior.place] == copies[reached.place] and not site.plates
            if is_per_row or _scale(prior.what, prior_weight) is not _scale(site, weight):
                continue
            if _is_global(prior.what, site, batches) and run.reaches(reached, prior):
                yield Fault(
                    run,
                    reached.place,
                    f"each step scores one minibatch at {quoted(site.address)} as if it were all the data; Pyro "
                    f"silently gives the prior of {quoted(prior.what.address)} too much weight, "
                    "and its posterior is too wide",
                    site.address,
                    "this is not scaled up to the whole data",
                    "give the plate the data's full size and `subsample=`, or put "
                    "`poutine.scale(scale=total / len(batch))` around the per-row sites alone",
                    (
                        (run.call_site.call.place, "each step gets only some rows"),
                        (prior.place, "this prior counts in full at every step"),
                        (weight.scale_place, "this scales the prior too, and so mends nothing"),
                        *_plate_places(run, site),
                    ),
                )
                return


def _plate_places(run: Run, site: Sample) -> Iterator[tuple[Place | None, str]]:
    names = {frame.name for frame in site.plates[-1:]}
    for reached in run.model.of(Sample):
        if reached.what.role == "plate" and reached.what.address in names:
            yield reached.place, "this plate doesn't make up for the other rows"
            return


def _scale(site: Sample, weight: Weight) -> Term:
    return A.mul(weight.scale, plate_scale(site.plates))


def _is_global(latent: Sample, observed: Sample, batches: Minibatches) -> bool:
    """Return whether the code shows that the latent has no entry for each row of the batch."""
    batch, event, shape = latent.law.batch, latent.law.support.event, observed.observation_shape
    if latent.address.variables or latent.law.support.measure in ("point", "unknown"):
        return False
    if {frame.name for frame in latent.plates} & {frame.name for frame in observed.plates}:
        return False
    rows = {*(shape.dims[:1] if shape is not None else ()), *observed.law.batch.dims[:1]} - {A.ONE}
    sizes = [*batch.dims, *event.dims, *(frame.length for frame in latent.plates if frame.length is not None)]
    if any(rest is not None and batches.changes(rest) for rest in (batch.rest, event.rest)):
        return False
    return not any(size in rows or (batches.changes(size) and not _is_width(size)) for size in sizes)


def _is_width(size: Term) -> bool:
    """Return whether the size is that of an axis other than the first."""
    measured = next((part for part in subterms(size) if isinstance(part, SizeOf)), None)
    return measured is not None and (measured.axis > 0 or measured.axis == -1)
