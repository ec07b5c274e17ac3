"""This module reads and binds variables."""

from __future__ import annotations

import builtins
from typing import TYPE_CHECKING

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Mark
from pyroguard.calculus.terms import And, Const, Eq, Function, Ite, Latent, Not, Or, Term, subterms
from pyroguard.frontend.syntax.scopes import Frame, ModuleScope
from pyroguard.values import data, sequences
from pyroguard.values.merging import merge
from pyroguard.values.model import MISSING, Choice, External, Value
from pyroguard.values.protocol import NameUnbound

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

_BUILTINS = frozenset(dir(builtins))
_IPYTHON_NAMES = ("display", "get_ipython", "In", "Out")
_BINDERS = frozenset(("exec", "globals", "builtins", "__builtins__"))  # Code that uses these may bind any name.


def load(ev: Machine, name: str) -> Value:
    running = ev.context.frame
    frame: Frame | None = running
    while frame is not None and frame.kind != "module" and name not in frame.names.declared_global:
        if frame.kind != "class" or frame is running:
            value = ev.heap.get(frame.address, frame.mangle(name) if frame.kind == "class" else name)
            if isinstance(value, Choice):
                if frame is running and ev.in_pair():
                    _unless_unbound(ev, sequences.presence(value))
                return ev.refresh(sequences.bound(value))
            if value is not MISSING:
                return ev.refresh(value)
            if name in frame.names.local:
                return ev.unknown(f"`{name}` has no value here", no_sites=False)
        elif name == "__class__" and frame.cls is not None:
            return frame.cls
        frame = frame.parent
    return load_global(ev, running.scope, name)


def _unless_unbound(ev: Machine, is_bound: Term) -> None:
    """End the paths on which a variable is unbound because an `if` chain over an option's values has no `else`."""
    if isinstance(is_bound, Const) or ev.context.catchers:
        return
    tests = [part for part in subterms(is_bound) if part.sort == "bool" and not isinstance(part, (And, Or, Not, Ite))]
    is_option = all(isinstance(test, Eq) and test.args[1].sort == "str" for test in tests)
    if is_option and not any(isinstance(part, Latent) for part in subterms(is_bound)):
        ev.branch(is_bound, lambda: data.NONE, lambda: ev.fail("UnboundLocalError"))


def load_global(ev: Machine, scope: ModuleScope, name: str) -> Value:
    value = ev.heap.get(scope.module.address, name)
    if value is MISSING:
        if name not in _BUILTINS and ev.in_pair() and not ev.context.catchers and _is_never_bound(scope, name):
            ev.emit(Mark(NameUnbound(name), ev.place))
        return unbound_global(ev, scope, name)
    if isinstance(value, Choice) and name in _BUILTINS:
        value = merge(sequences.presence(value), sequences.bound(value), unbound_global(ev, scope, name))
    return ev.refresh(sequences.bound(value))


def _is_never_bound(scope: ModuleScope, name: str) -> bool:
    if scope.source is None or scope.is_stub or scope.stars or name.startswith("_") or name in _IPYTHON_NAMES:
        return False
    index = scope.source.index
    if index.has_star or index.runs or index.runs_unread_code or not index.parses or index.words & _BINDERS:
        return False
    return not any(alias == name for alias, _ in index.aliases) and not any(
        name in statement.blocks[0].binds or any(name in block.declared_global for block in statement.blocks)
        for statement in index.statements
    )


def starred(ev: Machine, scope: ModuleScope, name: str) -> Value:
    """Return the value that a library's `import *` is known to give the name, or MISSING."""
    module = next((module for module in reversed(scope.stars) if ev.exports(module, name)), None)
    return MISSING if module is None else ev.external(f"{module}.{name}")


def unbound_global(ev: Machine, scope: ModuleScope, name: str) -> Value:
    value = starred(ev, scope, name) if scope.stub_globals is None else scope.stub_globals.get(name, MISSING)
    if value is not MISSING:
        return value
    if name in _BUILTINS:
        return ev.external(f"builtins.{name}")
    if scope.stars:
        may_draw = [module for module in scope.stars if not ev.library.has_no_sites(module)]
        return External(f"{(may_draw or scope.stars)[-1]}.{name}")
    return data.unknown(algebra.apply(Function(f".{name}"), ev.describe(scope.module)), no_sites=False)


def store(ev: Machine, name: str, value: Value, frame: Frame | None = None) -> None:
    frame = frame or ev.frame
    if name in frame.names.declared_global:
        ev.heap.set(frame.scope.module.address, name, value)
        return
    if name in frame.names.declared_nonlocal:
        while frame.parent is not None and name not in frame.names.local:
            frame = frame.parent
    ev.heap.set(frame.address, frame.mangle(name) if frame.kind == "class" else name, value)


def namespace(ev: Machine, *, local: bool) -> Value:
    return ev.heap.fields_as_dict(ev.frame.address if local else ev.frame.scope.module.address)
