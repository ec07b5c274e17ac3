"""The methods of a class that are worth a run on unknown inputs, because they may hand a visible pair to an engine.

The call graph goes by bare names, so there `callback.initialize()` may mean any method of that name. Here a method
counts only if it names an engine, another such method of its own object, or other code that leads to an engine.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection
from itertools import filterfalse
from typing import NamedTuple

import libcst as cst

from pyroguard.calculus.graphs import reachable
from pyroguard.frontend.effects import summary
from pyroguard.frontend.objects import classes
from pyroguard.frontend.syntax.scopes import Definition
from pyroguard.pairs.discover.annotations import is_abstract_method
from pyroguard.pairs.discover.candidates import GUIDE
from pyroguard.pairs.discover.methods import Method, methods_of
from pyroguard.pairs.discover.module_run import ModuleRun
from pyroguard.project.outline import is_engine_name
from pyroguard.values.model import MISSING, Class, Descriptor, Value

_MAY_DRAW = re.compile(r"sample|PyroSample|random_module|Auto[A-Z].*|.*[gG]uide.*")


class EntryMethod(NamedTuple):
    words: set[str]
    leaves_the_class: bool  # It leads to an engine in other code, to which it may hand any pair.


def entry_methods(module_run: ModuleRun, cls: Class, reaching: Collection[str]) -> dict[str, EntryMethod]:
    """Return those methods by name. The `reaching` globals may lead to an engine."""
    methods = methods_of(module_run, cls)
    leading = {one.name for one in methods if one.function.name in module_run.engine_callers}
    if not leading:
        return {}
    others = set(filterfalse(is_engine_name, reaching)) - {owner.name for owner in classes.user_classes(cls)}
    trainers = {
        one.function for one in methods if any(_may_train(module_run, one, word) for word in one.words & others)
    }
    leaving = {
        one.name
        for one in methods
        if one.function in trainers
        or _may_build_an_instance(module_run.ev.member(cls, one.name))
        or (trainers and any(not module_run.engine_callers.words.isdisjoint(chain[1:]) for chain in one.own))
    }
    starts = leaving | {one.name for one in methods if any(map(is_engine_name, one.words))}
    edges = [(chain[0], one.name) for one in methods for chain in one.own]
    leading |= {"__init__"}  # A constructor is listed under its class's name.
    found = reachable(starts & leading, edges) & leading
    if "__init__" in found and not any(owner.name in module_run.engine_callers for owner in classes.user_classes(cls)):
        found.remove("__init__")
    if _lacks_its_sides(module_run, cls, [one for one in methods if one.name in found]):
        return {}
    words: dict[str, set[str]] = defaultdict(set)
    for one in (one for one in methods if one.name in found):
        words[one.name] |= one.words
    return {name: EntryMethod(found, name in leaving) for name, found in words.items()}


def _may_build_an_instance(member: Value) -> bool:
    return isinstance(member, Descriptor) and member.kind in ("staticmethod", "classmethod")


class _MayTrain(dict[Value, bool]):
    """This state caches whether any use of a global may run an engine."""


def _may_train(module_run: ModuleRun, method: Method, name: str) -> bool:
    """Tell whether the global that the method means by this name may run an engine. Others may share the name."""
    ev, definition = module_run.ev, method.function.definition
    assert isinstance(definition, Definition)
    value, known = ev.heap.peek((definition.frame.scope.module.address, name)), ev.state(_MayTrain)
    if value not in known:
        owners = classes.user_classes(value) if isinstance(value, Class) else ()
        members = (classes.unwrapped(held) for owner in owners for held in ev.heap.fields(owner.address).values())
        known[value] = value is MISSING or summary.of_unseen_code(ev, value, *members).may_run_engine
    return known[value]


def _lacks_its_sides(module_run: ModuleRun, cls: Class, entries: list[Method]) -> bool:
    """Tell whether the class trains a guide that only a subclass can define, and reaches no site of its own."""
    ev = module_run.ev
    read = {chain[0] for one in entries if any(map(is_engine_name, one.words)) for chain in one.own}
    absent = {
        name
        for name in filter(GUIDE.fullmatch, read)
        if (held := ev.member(cls, name)) is MISSING or is_abstract_method(classes.unwrapped(held))
    }
    nodes = (node for one in methods_of(module_run, cls) if isinstance(node := one.function.place.node, cst.CSTNode))
    if not absent or any(absent & summary.accesses(ev, node).own_assigned for node in nodes):
        return False
    effects = summary.of_call(ev, cls, *(one.function for one in entries))
    code = [summary.accesses(ev, node) for node in effects.functions if isinstance(node, cst.CSTNode)]
    if effects.unloaded or any(absent & (one.assigned | one.own_assigned) for one in code):
        return False
    names = {name for one in code for path in one.paths for name in path}
    names.update(str(getattr(held, "name", "")).rpartition(".")[2] for held in effects.reached)
    return not any(map(_MAY_DRAW.fullmatch, names - absent))
