"""`sample` is given data, or a distribution that it can't draw from."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus.commands import Sample
from pyroguard.checks.runs import Fault, File, Listing, Run, quoted
from pyroguard.library.pyro.events import NotADistribution

_NOUNS = {"tensor": "a tensor", "array": "an array"}


def check(file: File) -> Iterator[Fault]:
    for run in file.runs:
        for reached in (reached for side in run.sides for reached in side.of(NotADistribution)):
            if run.reaches(reached):
                name, noun = reached.what.name, _NOUNS.get(reached.what.kind, "a number")
                yield Fault(
                    run,
                    reached.place,
                    f"{quoted(name)} is given {noun} in place of a distribution; Pyro raises an error",
                    name,
                    f"this is {noun}",
                    "use `pyro.param` to learn it, `pyro.deterministic` to record it, or `dist.Delta` to guide by it",
                )
        for side, site in run.sites("latent"):
            law = site.what.law
            is_torch = law.plain_torch and law.support.measure != "unknown"
            if is_torch and _is_drawn(run, side, site.what) and run.reaches(site):
                yield Fault(
                    run,
                    site.what.law_place or site.place,
                    f"the latent {quoted(site.what.address)} has one of torch's distributions, "
                    "which `pyro.sample` can't draw from; Pyro raises an error",
                    site.what.address,
                    "this is from `torch.distributions`",
                    "take the class from `pyro.distributions`; in your own, inherit from `TorchDistribution`",
                )


def _is_drawn(run: Run, side: Listing, site: Sample) -> bool:
    """A model that is replayed on its guide's value only scores it, and torch's distributions can do that."""
    if side is run.guide or run.call_site.guide is None:
        return side is run.guide or run.call_site.has_engine
    made = (reached.what for reached in run.guide.of(Sample) if reached.what.address is site.address)
    return any(one.auto is not None and one.auto.guide in ("AutoNormal", "AutoDelta") for one in made)
