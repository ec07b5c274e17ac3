"""Code that a script runs and pyroguard couldn't read: a magic with no model, or a file that it can't pin down."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from pyroguard.calculus.commands import Opaque
from pyroguard.findings import Finding
from pyroguard.project.source import Source, Unreadable

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine


@dataclass(slots=True)
class UnreadCode:
    """Evaluator state."""

    findings: dict[Finding, None] = field(default_factory=dict)
    # Such code shares the script's namespace, so it may have changed or run any pair, even an earlier one.
    doubts: list[Opaque] = field(default_factory=list)


def note(ev: Machine, reason: str, advice: str | None = None) -> None:
    gaps = ev.state(UnreadCode)
    gaps.doubts = gaps.doubts or [Opaque(reason, ev.place, advice)]
    if ev.place is not None:
        message = f"pairs may be missing, and none in this file can be proved: {reason}"
        gaps.findings[Finding("unverified", "note", message, ev.place.span(), help=advice)] = None


def note_cell(ev: Machine, source: Source, number: int, fault: Unreadable) -> None:
    """A cell that wasn't parsed. IPython would refuse it too, unless the fault is only the parser's."""
    if source.is_valid_python(number):
        ev.state(UnreadCode).doubts.append(Opaque(f"cell {number} was not read: {fault.cause}"))
        note_left_out(ev, fault.as_note("this cell can't be read"))
    else:
        note_left_out(ev, fault.as_note("this cell can't run"))


def note_left_out(ev: Machine, finding: Finding) -> None:
    """Code that can't run reaches no pair, but may have been meant to hold one."""
    ev.state(UnreadCode).findings[finding] = None
