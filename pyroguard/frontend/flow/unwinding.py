"""The Python exceptions by which evaluation leaves a path."""

from __future__ import annotations

from pyroguard.findings import Place
from pyroguard.values.model import Value


class Unwind(Exception):
    """Base of those that are control flow, not failures of the evaluator."""


class PathEnds(Unwind):
    """The user's code raises `exception` here; with none, the path is just followed no further."""

    def __init__(self, exception: Value | None, place: Place | None, *, cutoff: bool = False) -> None:
        self.exception, self.place, self.cutoff = exception, place, cutoff
