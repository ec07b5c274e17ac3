"""Engines inside functions that the script never calls, as in a library or a test suite."""

from __future__ import annotations

import libcst as cst

from pyroguard.frontend.objects import classes
from pyroguard.frontend.syntax.scopes import Definition
from pyroguard.pairs.discover import inputs, instances, reachability
from pyroguard.pairs.discover.module_run import Defined, Script
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Class, Closure, Descriptor, Value


def explore(script: Script) -> None:
    own = script.own_definitions()
    unrun = [(one, name) for one in own for name in _callables(script, one) if not _has_run(script, one, name)]
    targets = {
        (defined.plain, name): (defined, words)
        for defined, name in unrun
        if (words := _mentions(script, defined, name)) is not None
    }
    if targets and len(script.ev.modules) > 1:
        leading = reachability.leading_names(script.ev.project, script.ev.paths[script.scope.module])
        targets = {key: target for key, target in targets.items() if key[0].name in leading}
    # Callers first: what they reach then gets their arguments, not leaves.
    called = {word for (_, name), (_, words) in targets.items() for word in words - {name}}
    for (_, name), (defined, _) in sorted(targets.items(), key=lambda target: target[0][1] in called):
        if not _has_run(script, defined, name):
            script.explore("uncalled", lambda: _call(script, defined, name), defined.plain)  # noqa: B023


def _callables(script: Script, defined: Defined) -> list[str]:
    if isinstance(defined.plain, Closure):
        return [defined.plain.name]
    fields = (script.ev.heap.fields(owner.address) for owner in classes.user_classes(defined.plain))
    methods = (name for own in fields for name, held in own.items() if isinstance(classes.unwrapped(held), Closure))
    return list(dict.fromkeys(methods))


def _function(script: Script, defined: Defined, name: str) -> Value:
    plain = defined.plain
    return plain if isinstance(plain, Closure) else script.ev.member(plain, name)


def _mentions(script: Script, defined: Defined, name: str) -> frozenset[str] | None:
    """The function's words, if they may lead to an engine."""
    function = classes.unwrapped(_function(script, defined, name))
    assert isinstance(function, Closure)
    return script.leads.get(defined.plain.name if name == "__init__" else function.name)


def _has_run(script: Script, defined: Defined, name: str) -> bool:
    held = _function(script, defined, name)
    function = classes.unwrapped(held)
    if not (isinstance(function, Closure) and isinstance(function.definition, Definition)):
        return True
    node: cst.CSTNode = function.definition.node
    if isinstance(defined.plain, Closure) or isinstance(held, Descriptor):
        return any(entered is node for entered, _ in script.ev.context.entered)
    return any(
        entered is node and cls and defined.plain in (cls, *cls.ancestors) for entered, cls in script.ev.context.entered
    )


def _call(script: Script, defined: Defined, name: str) -> None:
    ev, plain = script.ev, defined.plain
    callee: Value = plain
    if isinstance(plain, Class):
        held = ev.member(plain, name)
        is_static = isinstance(held, Descriptor) and held.kind in ("staticmethod", "classmethod")
        holder = plain if is_static else instances.construct(ev, plain, script.decorated)
        if name == "__init__":
            return
        callee = ev.attribute(holder, name)
    found = inputs.signature(ev, callee, {})
    ev.call(callee, inputs.leaves(ev, found) if found else Arguments())
