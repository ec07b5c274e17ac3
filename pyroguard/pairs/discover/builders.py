"""A constructor often leaves the networks to a later method. The attribute then holds what such a method builds."""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

import libcst as cst

from pyroguard.calculus.graphs import reachable
from pyroguard.frontend.budget import Fuel, OutOfFuel
from pyroguard.frontend.effects.accesses import Accesses
from pyroguard.frontend.flow import control
from pyroguard.frontend.machine import Machine
from pyroguard.frontend.syntax.scopes import Definition, dotted, parameters, statements_in, targets_of
from pyroguard.pairs.discover.candidates import GUIDE, MODEL
from pyroguard.pairs.discover.inputs import leaves, signature
from pyroguard.pairs.discover.syntax_trees import nodes_in
from pyroguard.project.outline import is_engine_name
from pyroguard.values import data, sequences
from pyroguard.values.merging import merge, objects_in, outcomes, tuple_of
from pyroguard.values.model import MISSING, Bound, Closure, Container, Data, Instance, Seq, Value

_GIVE_DATA = frozenset({"bool", "float", "int", "len", "max", "min", "np", "numpy", "str", "sum"})


def built_attributes(
    ev: Machine, instance: Instance, builders: Mapping[Closure, Collection[str]], prepare: Callable[[], None]
) -> dict[str, Value]:
    """Return what the methods may assign to those of their attributes that hold objects.

    An attribute is left out unless each of its methods can be followed. `prepare` runs before each of them.
    """
    found: dict[str, Value] = {}
    lost: set[str] = set()
    for method, names in builders.items():
        if lost.issuperset(names):
            continue
        built = _built_by(ev, instance, method, list(names), prepare)
        lost.update(name for name in names if name not in built)
        is_last = ev.leaf("has_run", "bool", reason=f"no visible call shows whether `{method.name}` has run")
        for name, value in built.items():
            if value is not MISSING:
                found[name] = merge(is_last, value, found[name]) if name in found else value
    return {name: value for name, value in found.items() if name not in lost and holds_objects(ev, value)}


def left_to_callers(ev: Machine, instance: Instance, methods: Mapping[str, Sequence[Accesses]]) -> set[str]:
    """Return the attributes that a method trains as sides, and that only outside code can have had assigned.

    Such a class is used as `fit.setup(); fit.train()`, so no method of its own shows the pair.
    """
    calls = [(name, callee) for name, codes in methods.items() for code in codes for callee in code.own_calls]
    found: set[str] = set()
    for name, codes in methods.items():
        for code in filter(names_an_engine, codes):
            callers = reachable({name}, [(callee, caller) for caller, callee in calls])
            run_with_it = (one for other in reachable(callers, calls) for one in methods.get(other, ()))
            found |= _sides_read(code) - {assigned for one in run_with_it for assigned in one.own_assigned}
    # What a method builds may fit only the code that it also swaps in, which the instance doesn't show.
    fields = ev.heap.fields(instance.address).items() if found else ()
    code_held = {
        name for name, held in fields if any(isinstance(one, (Bound, Closure, Instance)) for one in outcomes(held))
    }
    later = (one.own_assigned for name, codes in methods.items() for one in codes if name != "__init__")
    return found.difference(*(assigned for assigned in later if assigned & code_held))


def _sides_read(code: Accesses) -> set[str]:
    """Return the attributes that are named as sides, or that an engine is given first or second.

    Building the others, such as an optimiser, may cost a run of the whole trainer.
    """
    calls = (node for node in nodes_in(code.node) if isinstance(node, ast.Call))
    engines = (call for call in calls if is_engine_name(getattr(call.func, "attr", getattr(call.func, "id", ""))))
    given = {getattr(node, "attr", "") for call in engines for side in call.args[:2] for node in ast.walk(side)}
    return {name for name in code.attributes if name in given or GUIDE.search(name) or MODEL.search(name)}


def names_an_engine(code: Accesses) -> bool:
    return any(map(is_engine_name, (*code.attributes, *(path[0] for path in code.paths))))


def assigned_data(method: Closure) -> Iterator[str]:
    """Yield the attributes to which the method assigns something that it doesn't build, judging by its syntax."""
    assert isinstance(method.definition, Definition)
    given = {parameter.name.value for parameter in parameters(method.definition.node)}
    statements = list(statements_in(method.definition.node.body))
    given -= {dotted(target) for statement in statements for target in targets_of(statement)}
    for statement in statements:
        if (value := getattr(statement, "value", None)) is not None and not _may_be_built(value, given):
            yield from (target.attr.value for target in targets_of(statement) if isinstance(target, cst.Attribute))


def _may_be_built(value: cst.CSTNode | None, data_names: Collection[str | None]) -> bool:
    match value:
        case cst.Name(name):
            return name not in data_names
        case cst.Attribute(attr=cst.Name(name)):
            return bool(GUIDE.search(name) or MODEL.search(name))
        case cst.Call(function):
            return (dotted(function) or "").partition(".")[0] not in _GIVE_DATA
    return isinstance(value, (cst.BaseList, cst.BaseDict, cst.Tuple, cst.IfExp, cst.Lambda))


def once_built(ev: Machine, value: Value, before: Value) -> Value:
    return merge(
        ev.leaf("has_run", "bool", reason="no visible call shows whether a method has built it"), value, before
    )


def tested_attributes(code: Accesses) -> set[str]:
    """Return the names that the code may hand to `hasattr`, or to `getattr` with a default."""
    if ("hasattr",) not in code.paths and "getattr" not in code.named_reflection:
        return set()
    return {str(node.value) for node in nodes_in(code.node) if isinstance(node, ast.Constant)}


def holds_objects(ev: Machine, value: Value) -> bool:
    return any(
        bool(objects_in(Seq(ev.parts(one, whole=False)))) if isinstance(one, (Container, Seq)) else one is not MISSING
        for one in outcomes(value)
        if not isinstance(one, Data)
    )


def _built_by(
    ev: Machine, instance: Instance, method: Closure, names: list[str], prepare: Callable[[], None]
) -> dict[str, Value]:
    """Run the method on unknown inputs, and keep only the new objects."""
    before = {name: ev.heap.get(instance.address, name) for name in names}

    def run() -> Value:
        prepare()
        for name, value in before.items():
            ev.heap.set(instance.address, name, value)
        bound = Bound(method, instance)
        ev.call(bound, leaves(ev, signature(ev, bound, {})))
        return tuple_of(*(ev.heap.get(instance.address, name) for name in names))

    with ev.within(entered=set(), activations={}, probes=ev.context.probes + 1):
        done = ev.budget.run(Fuel(ev.limits.exploring_steps, is_free=True), lambda: control.speculate(ev, run))
    if isinstance(done, OutOfFuel) or not (done.ended or isinstance(done.value, Seq)):
        return {}
    control.keep_new_objects(ev, done)
    values = sequences.concrete(done.value.parts) if isinstance(done.value, Seq) else None
    return {
        name: MISSING if data.is_none(value) else sequences.bound(value)
        for name, value in zip(names, values or (), strict=False)
    }
