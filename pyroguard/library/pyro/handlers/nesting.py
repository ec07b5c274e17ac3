"""The handlers that may enclose a recursive call: scopes, and handlers that leave sites alone."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import replace
from typing import ClassVar

from pyroguard.calculus import algebra
from pyroguard.calculus.records import entity
from pyroguard.calculus.terms import Term
from pyroguard.library.pyro.contrib.autoname import NameScope
from pyroguard.library.pyro.handlers.stack import Forward, Handler, Site, Stack, Transparent, UnknownHandler, active
from pyroguard.library.pyro.primitives.plates import Plate
from pyroguard.values.model import Value
from pyroguard.values.protocol import Evaluator


@entity
class _Scopes(Handler):
    """This handler stands for all the scopes that the outer levels of a recursion have entered."""

    renames: ClassVar[bool] = True

    prefix: Term

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        unscoped = site.role in ("param", "subsample")
        return forward(site if unscoped else replace(site, name=algebra.text(self.prefix, site.name)))


class Handlers:
    """The handler stack at the entry of a recursive function. It implements `values.nesting.Nesting`."""

    def __init__(self, ev: Evaluator) -> None:
        self._ev, self._outer = ev, ev.state(Stack).handlers

    def added_prefix(self) -> Term | None:
        handlers, pieces = self._ev.state(Stack).handlers, list[Term]()
        if handlers[: len(self._outer)] != self._outer:
            return None
        for handler in handlers[len(self._outer) :]:
            if isinstance(handler, _Scopes):
                pieces.append(handler.prefix)
            elif isinstance(handler, NameScope) and handler.prefix is not None:
                pieces += handler.prefix, algebra.const("/")
            elif not (isinstance(handler, Transparent) or (isinstance(handler, Plate) and handler.sequential)):
                return None
        return algebra.text(*pieces)

    def unseen(self, reason: str) -> AbstractContextManager[None]:
        return active(self._ev, UnknownHandler(reason))

    def prefixed(self, prefix: Term) -> AbstractContextManager[None]:
        return active(self._ev, _Scopes(prefix))
