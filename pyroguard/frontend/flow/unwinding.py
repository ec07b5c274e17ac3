"""The evaluator raises these Python exceptions to leave a path."""

from __future__ import annotations

from pyroguard.findings import Place
from pyroguard.values.model import Value


class Unwind(Exception):
    """An `Unwind` is control flow inside the evaluator, and never a failure of it."""


class PathEnds(Unwind):
    """The user's code raises `exception` here. With no exception, the path is simply not followed further."""

    def __init__(self, exception: Value | None, place: Place | None, *, cutoff: bool = False) -> None:
        self.exception, self.place, self.cutoff = exception, place, cutoff
