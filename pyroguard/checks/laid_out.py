"""A run in which the engine's axes are told apart from the user's, for `enumeration-misuse`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from pyroguard.calculus.terms import Latent, Term
from pyroguard.checks.runs import File, Listing, Reached, Run
from pyroguard.library.pyro.events import PlateUnplaced
from pyroguard.library.pyro.infer.axis_tracking import Operand, SiteLaidOut, values_read
from pyroguard.logic import engine_axes

Site = Reached[SiteLaidOut]


class LaidOutSide:
    def __init__(self, listing: Listing, enumerated_by_guide: dict[Term, Site]) -> None:
        self.listing, self.sites = listing, listing.of(SiteLaidOut)
        self.latents = {site.what.name: site for site in self.sites if site.what.role == "latent"}
        self.enumerated = {
            name: site
            for name, site in self.latents.items()
            if name in enumerated_by_guide
            or (site.what.enumerate == "sequential" and listing.party == "guide")
            or (site.what.enumerate == "parallel" and _has_enumeration_axis(site.what))
        }

    def read_by(self, *terms: Term) -> Iterator[Site]:
        """Yield the latents whose values the terms read."""
        names = (term.args[0] for term in values_read(*terms) if isinstance(term, Latent))
        return (self.latents[name] for name in names if name in self.latents)


class LaidOutRun:
    def __init__(self, plain: Run, named: Run, nesting: int, validates: bool) -> None:
        self.plain, self.nesting, self.validates = plain, nesting, validates
        self.guide = LaidOutSide(named.guide, {})
        self.model = LaidOutSide(named.model, self.guide.enumerated)
        self.sides = self.model, self.guide

    @classmethod
    def of(cls, run: Run, nesting: int, file: File) -> LaidOutRun | None:
        """Return None where unseen code in the guide may draw a site that the model would otherwise enumerate."""
        named = run.with_named_axes(nesting) if run.guide.is_complete else None
        if not named or not named.guide.is_complete or any(side.of(PlateUnplaced) for side in named.sides):
            return None
        return cls(run, named, nesting, file.validates)

    def reaches(self, *commands: Reached[object]) -> bool:
        if any(reached.after_opaque for reached in commands):
            return False
        guards = (reached.guard and tuple(map(engine_axes.with_true_sizes, reached.guard)) for reached in commands)
        return self.plain.reaches(*(replace(one, guard=guard) for one, guard in zip(commands, guards, strict=True)))


def operands(site: SiteLaidOut) -> list[Operand]:
    return [site.distribution] if site.observation is None else [site.distribution, site.observation]


def _has_enumeration_axis(site: SiteLaidOut) -> bool:
    axes = engine_axes.named_in(site.value_batch) if site.value_batch is not None else ()
    return not all(map(engine_axes.is_particles, axes))
