"""A method that only leads to others adds nothing to a proof that holds for any arguments and any state of the object.

So a class's engines are first looked for from its inner methods, which use Pyro themselves. That spares the search the
validation, logging and callbacks around them. The outer methods run only where a pair is left undecided.
"""

from __future__ import annotations

import ast
from collections.abc import Iterable, Mapping

from pyroguard.calculus.graphs import reachable
from pyroguard.frontend.effects import summary
from pyroguard.frontend.effects.accesses import Accesses
from pyroguard.frontend.machine import Machine
from pyroguard.frontend.syntax.scopes import Definition, dotted, names_in, parameters, statements_in, targets_of
from pyroguard.pairs.discover.builders import names_an_engine
from pyroguard.pairs.discover.methods import Method
from pyroguard.pairs.discover.syntax_trees import nodes_in
from pyroguard.project.outline import PYRO_PACKAGES, is_engine_name
from pyroguard.project.source import Source
from pyroguard.values.model import Class, Closure, Instance, Native

_CHANGE_NO_PAIR = frozenset({"clear_param_store", "enable_validation", "set_rng_seed"})
_MODES = ("eval", "train")


def inner_methods(ev: Machine, methods: list[Method], objects: Mapping[str, bool]) -> set[str]:
    """Return those that use Pyro or an engine, and those that may do more to a pair than to choose its inputs.

    The `objects` are the attributes that hold code, each with whether it covers what the methods assign to it.
    """
    using = {one.name for one in methods if _uses_pyro(ev, one)}
    inner = _with_kept_engines(ev, methods, using)
    reads = [(one.name, chain[0]) for one in methods for chain in one.own]
    callers = [(callee, caller) for caller, callee in reads]
    read = reachable(inner, reads)
    training = reachable({one.name for one in methods if names_an_engine(_code(ev, one))}, callers)
    held = {name: is_covered for name, is_covered in objects.items() if name in read}
    changing = {
        one.name
        for one in methods
        if one.name != "__init__"
        and (one.name not in read or one.name in training)
        and (_changes_objects(ev, one, held, "training" in read) or _changes_the_setting(ev, one, training, using))
    }
    return inner | reachable(changing, callers)


def _changes_objects(ev: Machine, method: Method, held: Mapping[str, bool], reads_mode: bool) -> bool:
    code = _code(ev, method)
    assert isinstance(method.function.definition, Definition)
    if code.rebound & names_in(method.function.definition.node).declared_global or code.own_changed & held.keys():
        return True
    if any(held.get(name) is False for name in code.own_assigned):
        return True
    used = (chain[-1] for chain in method.own if chain[1:] and chain[0] in held)
    switches = reads_mode and any(chain[-1] in _MODES for chain in method.own)
    return switches or not all(name in _MODES or ev.library.keeps_receiver(name) for name in used)


def _changes_the_setting(ev: Machine, method: Method, training: set[str], using: set[str]) -> bool:
    """Tell whether the method trains more than once over one store, under a handler, or after a helper has had it."""
    definition = method.function.definition
    assert isinstance(definition, Definition)
    if method.name not in training:
        return False
    nodes, receiver = nodes_in(definition.node), next((one.name.value for one in parameters(definition.node)), "")

    def own_calls(node: ast.AST) -> list[str]:
        callees = (one.func for one in ast.walk(node) if isinstance(one, ast.Call))
        return [one.attr for one in callees if isinstance(one, ast.Attribute) and ast.unparse(one.value) == receiver]

    def is_users(node: ast.AST) -> bool:
        value = ev.heap.peek((definition.frame.scope.module.address, getattr(node, "id", "")))
        return isinstance(value, Closure | Instance | Native) or (isinstance(value, Class) and bool(value.place))

    fits = [name for name in own_calls(nodes[0]) if name in training and name in using] if nodes else []
    for node in nodes:
        match node:
            case ast.For() | ast.While() | ast.ListComp() if set(own_calls(node)).intersection(fits):
                return True
            case ast.withitem(manager) if is_users(getattr(manager, "func", manager)) or using & {*own_calls(manager)}:
                return True
            case ast.Call(function, args) if is_users(function) and receiver in map(ast.unparse, args):
                return True
    return len(fits) > 1


def _with_kept_engines(ev: Machine, methods: list[Method], inner: set[str]) -> set[str]:
    """A method that runs an engine from an attribute is of use only together with one that puts the engine there."""
    engines = {one.function: _engine_attributes(ev, one) for one in methods}
    kept = {name for names in engines.values() for name in names}
    builders = {one.name for one in methods if engines[one.function]}
    users = {one.name for one in methods if any(chain[1:] and chain[0] in kept for chain in one.own)}
    calls = [(one.name, {one.name, *_code(ev, one).own_calls}) for one in methods]
    if any(name == "__init__" and callees & builders for name, callees in calls):
        return inner | users
    return inner - users | {name for name, callees in calls if callees & users and callees & builders}


def _engine_attributes(ev: Machine, method: Method) -> set[str]:
    """Return the attributes to which the method assigns an engine, at once or through a variable."""
    definition = method.function.definition
    assert isinstance(definition, Definition)
    holders: set[str] = set()
    for statement in statements_in(definition.node.body) if any(map(is_engine_name, method.words)) else ():
        value = getattr(statement, "value", None)
        name = dotted(getattr(value, "func", value)) or ""
        if name in holders or (is_engine_name(name.rpartition(".")[2]) and not name.endswith("ELBO")):
            holders.update(filter(None, map(dotted, targets_of(statement))))
    return {name.partition(".")[2] for name in holders} & _code(ev, method).own_assigned


def _code(ev: Machine, method: Method) -> Accesses:
    assert isinstance(method.function.definition, Definition)
    return summary.accesses(ev, method.function.definition.node)


def _uses_pyro(ev: Machine, method: Method) -> bool:
    code, source = _code(ev, method), method.function.place.source
    if not isinstance(source, Source) or source.index.has_star or _any_from_pyro(name for name, _ in code.imports):
        return True
    decorators = (getattr(one.decorator, "func", one.decorator) for one in getattr(code.node, "decorators", ()))
    paths = {*code.paths, *(tuple((dotted(one) or "").split(".")) for one in decorators)}
    return names_an_engine(code) or _any_from_pyro(source.index.qualified(paths))


def _any_from_pyro(names: Iterable[str]) -> bool:
    parts = (name.split(".") for name in names)
    return any(one[0] in PYRO_PACKAGES and one[-1] not in _CHANGE_NO_PAIR for one in parts)
