"""This module models the scopes and counted names of `pyro.contrib.autoname`. Its `named` module is a stub."""

from __future__ import annotations

from dataclasses import replace
from itertools import takewhile
from typing import ClassVar

from pyroguard.calculus import algebra
from pyroguard.calculus.records import entity
from pyroguard.calculus.terms import Const, Term
from pyroguard.library.pyro.handlers.poutine import as_function
from pyroguard.library.pyro.handlers.stack import (
    Forward,
    Handler,
    Site,
    UnknownHandler,
    Wrapped,
    label,
    lost,
    name_of,
    open_handlers,
    send,
)
from pyroguard.library.pyro.primitives.run_once import counter
from pyroguard.library.registry import STRICT, models
from pyroguard.library.torch.nn.managed_weights import ManagedWeights
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Bound, Closure, Data, Value, new_address
from pyroguard.values.protocol import Evaluator

_PACKAGE = "pyro.contrib.autoname"
STRICT.update((f"{_PACKAGE}.scope", f"{_PACKAGE}.ScopeMessenger", f"{_PACKAGE}.name_count"))


@entity
class NameScope(Handler):
    renames: ClassVar[bool] = True
    is_unwrapped: ClassVar[bool] = False

    prefix: Term | None
    inner: bool = False

    def started(self, ev: Evaluator) -> Handler:
        if self.prefix is None:
            return UnknownHandler("this scope has no prefix")
        if self.inner:
            return self
        last = algebra.const(self.prefix.text.rpartition("/")[2]) if isinstance(self.prefix, Const) else self.prefix
        return replace(self, prefix=name_of(ev, send(ev, Site(self.prefix, "scope", value=data.string(last)))))

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        if self.prefix is None or site.role in ("param", "subsample"):
            return forward(site)
        return forward(replace(site, name=algebra.text(self.prefix, algebra.const("/"), site.name)))

    def around(self, ev: Evaluator, function: Value) -> Value:
        if self.prefix is not None:
            return Wrapped(self, function)
        # Pyro takes the name of the code object, which `functools.wraps` doesn't copy.
        code = function.function if isinstance(function, Bound) else function
        if not isinstance(code, Closure) or code in ev.state(ManagedWeights).ungraded:
            return Wrapped(UnknownHandler("the prefix of this scope comes from a wrapper's code"), function)
        return Wrapped(replace(self, prefix=algebra.const(code.name.rpartition(".")[2])), function)


def _scope(ev: Evaluator, args: Arguments) -> Handler:
    prefix, inner = args.get(0, "prefix"), args.get(1, "inner")
    named = None if prefix is None or data.is_none(prefix) else name_of(ev, prefix)
    is_inner = ev.truth(inner or data.FALSE)
    return (
        NameScope(named, is_inner is algebra.TRUE)
        if isinstance(is_inner, Const)
        else UnknownHandler("this scope may be `inner`")
    )


@entity
class _NameCount(Handler):
    acts_on: ClassVar[tuple[str, ...]] = ("scope",)
    renames: ClassVar[bool] = True

    counts: int = 0

    def started(self, ev: Evaluator) -> Handler:
        return _NameCount(new_address())

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        if site.role in ("param", "subsample"):
            return forward(site)
        # Pyro notes a name as the outer handlers leave it, and looks it up as they get it.
        is_renamed = any(outer.renames for outer in takewhile(lambda one: one is not self, open_handlers(ev)))
        if is_renamed or not isinstance(site.name, Const) or "__" in site.name.text.rpartition("/")[2]:
            return lost(ev, f"how often `name_count` has seen `{label(site.name)}` isn't known")
        count = counter(ev, self.counts, (site.type, site.name), data.literal(0))
        number = data.number(count) if isinstance(count, Data) else ev.describe(count)
        suffix = algebra.text(algebra.const("__"), algebra.spell(number, "int"))
        repeat = replace(site, name=algebra.text(site.name, suffix))
        if site.role == "scope":
            repeat = replace(repeat, value=data.string(algebra.text(name_of(ev, site.value), suffix)))
        value = ev.branch(algebra.eq(number, algebra.ZERO), lambda: forward(site), lambda: forward(repeat))
        ev.heap.set(self.counts, (site.type, site.name), ev.binary("add", count, data.literal(1)))
        return value


models(f"{_PACKAGE}.scope")(as_function(_scope))
models(f"{_PACKAGE}.ScopeMessenger")(_scope)
models(f"{_PACKAGE}.name_count")(as_function(lambda ev, args: _NameCount()))
models(f"{_PACKAGE}.NameCountMessenger")(lambda ev, args: _NameCount())
