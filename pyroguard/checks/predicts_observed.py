"""A site is read from `Predictive`, whose call was given that site's data."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.checks.runs import Fault, File, quoted
from pyroguard.library.pyro.script_events import Prediction
from pyroguard.values.protocol import ItemRead


def check(file: File) -> Iterator[Fault]:
    # The inputs of a function that nothing calls may be None, so only the script itself counts.
    script = file.scripts[0]
    for moment in script.of(Prediction):
        prediction = moment.what
        reads = {read.what.key: read.place for read in script.of(ItemRead) if read.what.table == prediction.number}
        # Where no read is visible, the list of sites says what the result is for.
        wanted = reads or dict.fromkeys(prediction.return_sites or (), prediction.return_sites_place)
        for name, observed_at in prediction.copied:
            if name in wanted:
                yield Fault(
                    None,
                    moment.place,
                    f"`Predictive` is given the data of {quoted(name)}, so it silently returns copies of the data "
                    "in place of predictions",
                    name,
                    f"in this call {quoted(name)} is observed",
                    "pass `None` for the observations, or predict with `poutine.uncondition(model)`",
                    (
                        (wanted[name], "the copies are taken for predictions here"),
                        (observed_at, "the data arrive here"),
                    ),
                )
