"""What the front end must know of the library's handlers, to follow a function that calls itself inside one."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Protocol

from pyroguard.calculus.terms import Term


class Nesting(Protocol):
    """The handlers that were active at some moment."""

    def added_prefix(self) -> Term | None:
        """What those entered since then put before each name; None if they may do anything else to a site."""

    def unseen(self, reason: str) -> AbstractContextManager[None]:
        """A handler that may do anything to a site."""

    def prefixed(self, prefix: Term) -> AbstractContextManager[None]:
        """A handler that does just that."""
