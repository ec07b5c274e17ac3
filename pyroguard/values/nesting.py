"""The front end's view of the library's handlers, for following a function that calls itself inside one."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Protocol

from pyroguard.calculus.terms import Term


class Nesting(Protocol):
    """The handlers that were active at some moment."""

    def added_prefix(self) -> Term | None:
        """Return the prefix that handlers entered since then put on each name; None if they may do anything else."""

    def unseen(self, reason: str) -> AbstractContextManager[None]:
        """Return a handler that may do anything to a site."""

    def prefixed(self, prefix: Term) -> AbstractContextManager[None]:
        """Return a handler that only puts a prefix on each name."""
