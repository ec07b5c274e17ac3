"""A parameter starts on or beyond the edge of its constraint, where no gradient moves it."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.checks.runs import Fault, File, quoted
from pyroguard.library.pyro.script_events import ParamStuck


def check(file: File) -> Iterator[Fault]:
    for run, event, place in file.reached(ParamStuck):
        yield Fault(
            run,
            place,
            f"the parameter {quoted(event.name)} starts on or beyond the edge of its constraint, at least in part; "
            "Pyro silently never moves it from the edge, and stores NaN for what lies beyond",
            event.name,
            f"the constraint is {event.domain}",
            "start every element strictly inside the constraint: the initial value is the constrained one",
        )
