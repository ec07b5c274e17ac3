"""An AutoGuide draws its own indices for a plate that the model hands indices to."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus.algebra import TRUE
from pyroguard.calculus.commands import Sample
from pyroguard.checks.runs import Fault, File, quoted
from pyroguard.library.pyro.events import PlateIndexed


def check(file: File) -> Iterator[Fault]:
    for run in file.runs:
        indexed = [reached for reached in run.model.of(PlateIndexed) if reached.what.given is TRUE]
        if not indexed or not run.guide.is_complete:
            continue
        sites = [reached.what for reached in run.guide.of(Sample)]
        created = {site.address for site in sites if site.role == "plate" and site.auto is None}
        # The Messengers run the model's own plates, and so have them among `created`.
        guessed = {
            frame.name: site.auto.guide
            for site in sites
            if site.auto and site.auto.guide.startswith("Auto") and site.auto.refusal is None
            for frame in site.plates
            if frame.name not in created and frame.length is not frame.size
        }
        for reached in indexed:
            name = reached.what.name
            if name in guessed and run.reaches(reached):
                yield Fault(
                    run,
                    reached.place,
                    f"`{guessed[name]}` draws its own indices for the plate {quoted(name)}, "
                    "and Pyro silently uses them in place of the model's `subsample`",
                    name,
                    "these indices are ignored",
                    "pass the guide `create_plates=`, a function of the model's arguments that returns this plate",
                    ((run.call_site.guide.place if run.call_site.guide else None, "this guide has no such plate"),),
                )
