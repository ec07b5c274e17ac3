"""The arguments of an engine's call don't fit the model or the guide."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.checks.runs import Fault, File, Run
from pyroguard.logic.tableau import contradictory
from pyroguard.values.protocol import Misfit


def check(file: File) -> Iterator[Fault]:
    for run in file.runs:
        occasion = run.occasion
        # A loss that isn't Pyro's may hand the sides any arguments.
        is_direct = run.engine.elbo is not None or (run.engine.name != "SVI" and not run.engine.loss)
        if occasion.call.place is None or not is_direct:
            continue
        if any(side.of(Misfit) for side in run.sides) and any(_serves_instead(other, run) for other in file.runs):
            continue
        for side, title in zip(run.sides, (occasion.model, occasion.guide), strict=True):
            # A function that nothing calls may be meant for an earlier definition than the last.
            if title is None or (occasion.origin == "uncalled" and title.name in file.redefined):
                continue
            for met in side.of(Misfit):
                if met.what.function_place == title.place and run.reaches(met):
                    yield Fault(
                        run,
                        occasion.call.place,
                        f"these arguments don't fit the {side.party} `{title.name}`: {met.what.why}; "
                        "Pyro raises `TypeError`",
                        None,
                        "the model and the guide get the same arguments" if occasion.guide else "the model gets these",
                        "give both the parameters that the call supplies, even those that one doesn't use",
                        ((title.place, f"the {side.party} is defined here"),),
                    )


def _serves_instead(other: Run, run: Run) -> bool:
    """Whether a test picks between this call and one that fits, as in a helper that trains several models."""
    ours, theirs = run.occasion, other.occasion
    if (theirs.model, theirs.guide) != (ours.model, ours.guide) or any(side.of(Misfit) for side in other.sides):
        return False
    return contradictory(*ours.path, *theirs.path)
