"""The arguments of an engine's call don't fit the model or the guide."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.checks.runs import Fault, File, Run
from pyroguard.logic.tableau import contradictory
from pyroguard.values.protocol import BindError


def check(file: File) -> Iterator[Fault]:
    for run in file.runs:
        call_site = run.call_site
        # A loss that isn't Pyro's may hand the sides any arguments.
        is_direct = run.engine.elbo is not None or (run.engine.name != "SVI" and not run.engine.loss)
        if call_site.call.place is None or not is_direct:
            continue
        if any(side.of(BindError) for side in run.sides) and any(_serves_instead(other, run) for other in file.runs):
            continue
        for side, display_name in zip(run.sides, (call_site.model, call_site.guide), strict=True):
            # A function that nothing calls may be meant for an earlier definition than the last.
            if display_name is None or (call_site.origin == "uncalled" and display_name.name in file.redefined):
                continue
            for reached in side.of(BindError):
                if reached.what.function_place == display_name.place and run.reaches(reached):
                    yield Fault(
                        run,
                        call_site.call.place,
                        f"these arguments don't fit the {side.party} `{display_name.name}`: {reached.what.why}; "
                        "Pyro raises `TypeError`",
                        None,
                        "the model and the guide get the same arguments" if call_site.guide else "the model gets these",
                        "give both the parameters that the call supplies, even those that one doesn't use",
                        ((display_name.place, f"the {side.party} is defined here"),),
                    )


def _serves_instead(other: Run, run: Run) -> bool:
    """Return whether a test picks between this call and one that fits, as in a helper that trains several models."""
    ours, theirs = run.call_site, other.call_site
    if (theirs.model, theirs.guide) != (ours.model, ours.guide) or any(side.of(BindError) for side in other.sides):
        return False
    return contradictory(*ours.path, *theirs.path)
