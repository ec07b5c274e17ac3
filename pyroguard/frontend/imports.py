"""Import statements, and the running of the user's modules."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import libcst as cst

from pyroguard.calculus import algebra
from pyroguard.calculus.terms import Function
from pyroguard.frontend import hints, variables
from pyroguard.frontend.context import Context
from pyroguard.frontend.effects import skipping
from pyroguard.frontend.facts import Facts
from pyroguard.frontend.scopes import Frame, ModuleScope, dotted
from pyroguard.project.source import Unreadable
from pyroguard.values import data, sequences
from pyroguard.values.model import MISSING, External, Module, Value, new_address

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine


def run_script(ev: Machine, path: Path) -> ModuleScope:
    """Run a file as `python path` would. Raises `Unreadable`."""
    scope = _register(ev, path)
    ev.heap.set(scope.module.address, "__name__", data.literal("__main__"))
    _run(ev, scope)
    return scope


def _register(ev: Machine, path: Path) -> ModuleScope:
    source = None if path.is_dir() else ev.project.source(path)
    scope = ModuleScope(Module(ev.project.module_name(path), new_address()), source)
    ev.modules[path] = ev.scopes[scope.module] = scope
    ev.paths[scope.module] = path
    ev.heap.set(scope.module.address, "__name__", data.literal(scope.module.name))
    ev.heap.set(scope.module.address, "__file__", ev.unknown("it is the file's path", kind="str", name="__file__"))
    return scope


def _run(ev: Machine, scope: ModuleScope) -> None:
    with ev.within(frame=Frame("module", scope, address=scope.module.address)):
        for module in scope.source.modules if scope.source else ():
            for statement in module.body:
                skipping.execute_top_level(ev, statement)


def load(ev: Machine, path: Path) -> Value:
    """The module at a path, run the first time that it is asked for."""
    if path in ev.modules:
        return ev.modules[path].module
    # A module runs once for all paths, so nothing of the importer's context applies to it.
    fresh = Context(ev.frame, ev.limits, [], Facts(), {}, ev.context.entered, probes=ev.context.probes)
    effort = ev.budget.effort
    try:
        with ev.within(**fresh._asdict()), ev.heap.permanently():
            scope = _register(ev, path)
            _run(ev, scope)
    except Unreadable:
        return External(ev.project.module_name(path))
    finally:
        ev.budget.effort = effort
    return scope.module


def _importer(ev: Machine) -> Path:
    return ev.paths[ev.frame.scope.module]


def import_module(ev: Machine, name: str, level: int = 0) -> Value:
    if level or not ev.library.owns(name):
        path = ev.project.resolve(name, _importer(ev), level)
        if path is not None:
            if not level and "." in name:
                import_module(ev, name.rpartition(".")[0])
            return _load_relative(ev, path) if level else load(ev, path)
    return External("." * level + name) if level else ev.external(name)


def attribute(ev: Machine, module: Module, name: str) -> Value:
    value = ev.heap.get(module.address, name)
    if value is MISSING:
        value = _submodule(ev, module, name)
    return variables.starred(ev, ev.scopes[module], name) if value is MISSING else value


def _submodule(ev: Machine, package: Module, name: str) -> Value:
    path = ev.paths[package]
    if path.name != "__init__.py" and not path.is_dir():
        return MISSING
    found = ev.project.resolve(name, (path if path.is_dir() else path.parent) / "__init__.py", 1)
    return MISSING if found is None else _load_relative(ev, found)


def _load_relative(ev: Machine, path: Path) -> Value:
    name = ev.project.module_name(path)
    return ev.external(name) if ev.library.owns(name) else load(ev, path)


def execute_import(ev: Machine, node: cst.Import) -> None:
    for alias in node.names:
        name = dotted(alias.name) or ""
        module = import_module(ev, name)
        if alias.asname is None and "." in name:
            name = name.partition(".")[0]
            module = import_module(ev, name)
        _bind(ev, (alias.asname and dotted(alias.asname.name)) or name, module)


def execute_import_from(ev: Machine, node: cst.ImportFrom) -> None:
    module = import_module(ev, dotted(node.module) or "", len(node.relative))
    if isinstance(node.names, cst.ImportStar):
        _import_all(ev, module)
        return
    for alias in node.names:
        name = dotted(alias.name) or ""
        value = sequences.bound(ev.find_attribute(module, name))
        if value is MISSING and isinstance(module, Module):
            value = variables.load_global(ev, ev.scopes[module], name)
        elif value is MISSING:
            value = data.unknown(algebra.apply(Function(f".{name}"), ev.describe(module)), quiet=False)
        _bind(ev, (alias.asname and dotted(alias.asname.name)) or name, value)


def _bind(ev: Machine, name: str, value: Value) -> None:
    if ev.context.no_sites is not None:
        hints.vouch(ev, value, ev.context.no_sites)
    variables.store(ev, name, value)


def _import_all(ev: Machine, module: Value) -> None:
    scope = ev.frame.scope
    if not isinstance(module, Module):
        _star_library(ev, getattr(module, "name", ""))
        return
    listed = ev.heap.get(module.address, "__all__")
    elements = None if listed is MISSING else sequences.concrete(ev.parts(listed))
    names = [data.text_of(element) for element in elements or ()]
    if elements is None or None in names:
        for library in ev.scopes[module].stars:
            _star_library(ev, library)
        names = [name for name in ev.heap.fields(module.address) if not name.startswith("_")]
    for name in filter(None, names):
        value = attribute(ev, module, name)
        if value is not MISSING:
            ev.heap.set(scope.module.address, name, value)


def _star_library(ev: Machine, library: str) -> None:
    scope = ev.frame.scope
    if library in scope.stars:
        scope.stars.remove(library)
    scope.stars.append(library)
    for name in ev.heap.fields(scope.module.address):
        if ev.library.exports(library, name):
            ev.heap.set(scope.module.address, name, ev.external(f"{library}.{name}"))
