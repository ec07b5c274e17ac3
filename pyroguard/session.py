"""The owner of a check's state, so that a process can run check after check and keep nothing of them."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from pyroguard.project.filesystem import FileSystem
from pyroguard.project.project import Project


class Cancelled(Exception):
    """The session was cancelled before its check finished."""


class Session:
    """The files that a check sees, its caches and its cancellation. Leaving a `with` block frees the caches."""

    def __init__(self, overlays: Mapping[Path, bytes] | None = None) -> None:
        """`overlays` holds unsaved text, which the check reads in place of the disk's."""
        self.files = FileSystem(overlays)
        self._is_cancelled = False

    def project(self, root: Path | None = None) -> Project:
        """Open a folder. The project caches the texts, trees and indexes that are read through it."""
        return Project(root, self.files)

    def cancel(self) -> None:
        """Make the check raise `Cancelled` before it analyses another file. Any thread may call this."""
        self._is_cancelled = True

    def raise_if_cancelled(self) -> None:
        if self._is_cancelled:
            raise Cancelled

    def __enter__(self) -> Session:
        return self

    def __exit__(self, *_: object) -> None:
        from pyroguard.calculus.terms import clear_results  # A command that the cache answers never loads terms.

        clear_results()  # Terms are interned weakly, so only these caches keep them alive.
