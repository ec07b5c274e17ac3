"""The scale and the mask of each site, for the rules that read them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from pyroguard.calculus import algebra as A
from pyroguard.calculus.commands import PlateFrame, Sample
from pyroguard.calculus.terms import Term
from pyroguard.checks.runs import Listing, Reached, Run
from pyroguard.library.pyro.events import UNWEIGHTED, Weight, Weighted
from pyroguard.logic.atoms import conjuncts


def weighted_sites(side: Listing, *roles: str) -> Iterator[tuple[Reached[Sample], Weight]]:
    """Yield the side's sites that have these roles, each with its weight."""
    latest: Reached[Weighted] | None = None
    for reached in side.all:
        what = reached.what
        if isinstance(what, Weighted):
            latest = reached  # type: ignore[assignment]
        elif isinstance(what, Sample):
            # One event may precede several copies of a site, which differ in their `infer` settings.
            if latest is not None and not (latest.what.name is what.address and _tests(latest) <= _tests(reached)):
                latest = None
            if what.role in roles:
                yield reached, UNWEIGHTED if latest is None else latest.what.weight  # type: ignore[misc]


def _tests(reached: Reached[object]) -> set[Term]:
    return {part for test in reached.guard or () for part in conjuncts(test)}


def plate_scale(frames: Iterable[PlateFrame]) -> Term:
    """Return the factor by which these plates make up for the rows that they leave out."""
    sizes = ((frame.size, frame.length) for frame in frames if frame.size is not frame.length)
    return A.mul(*(A.div(size, length) for size, length in sizes if size is not None and length is not None))


def uses_plain_elbo(run: Run) -> bool:
    """Return whether the pair is fitted by one of Pyro's own ELBOs. A user's loss may weigh the sites its own way."""
    engine = run.engine
    is_plain = engine.elbo is not None and all(name.endswith("ELBO") for name in engine.elbo.names)
    return run.call_site.guide is not None and engine.inference == "svi" and (is_plain or not run.call_site.has_engine)
