"""The parameter store as an object: clearing it, loading it, and assigning to it."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

from pyroguard.calculus.domains import Shape
from pyroguard.library.pyro.events import ParamStoreCleared, ParamStoreEdited
from pyroguard.library.pyro.params import STORE, Declaration, History, declaration, declared, value_of
from pyroguard.library.pyro.stack import Stack, mark, name_of
from pyroguard.library.registry import Model, define, method, models
from pyroguard.library.torch.upkeep import Upkeep
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import MISSING, Builtin, Data, Native, Value
from pyroguard.values.protocol import Evaluator


def _note(ev: Evaluator, edit: ParamStoreCleared | ParamStoreEdited) -> None:
    ev.state(Stack).storage = 0
    mark(ev, edit)


@method("tensor", "unconstrained")
def _unconstrained(ev: Evaluator, args: Arguments) -> Value:
    ev.state(Stack).storage = 0  # whoever has it can move the parameter
    return ev.unknown("it is a parameter's unconstrained value", kind="tensor")


@models("pyro.clear_param_store")
def _clear(ev: Evaluator, args: Arguments) -> Value:
    for name in ev.heap.keys(STORE):
        if ev.heap.get(STORE, name) is not MISSING:
            ev.heap.set(STORE, name, MISSING)
    ev.state(History).by_chance.clear()
    ev.state(History).cleared = ev.variable("cleared").data.number
    _note(ev, ParamStoreCleared())
    return data.NONE


def _get(ev: Evaluator, args: Arguments) -> Value:
    name = args.get(0, "name")
    if name is None:
        return ev.unknown("the parameter's name isn't visible")
    address, initial = name_of(ev, name), args.get(1, "init_tensor", "init_constrained_value")
    place, constraint = ev.place, args.get(2, "constraint")
    declare = None if initial is None else lambda: declaration(ev, initial, constraint, place)
    return ev.split(declared(ev, address, declare), lambda one: value_of(ev, address, one))


def _set(ev: Evaluator, args: Arguments) -> Value:
    """Assigning keeps the constraint that the name has, and declares none for a new name."""
    stored = _get(ev, args)
    if ev.scope() and isinstance(stored, Data):
        ev.state(Upkeep).steered.add(stored.term)
    if isinstance(value := args.get(1), Data):
        _reshape(ev, name_of(ev, args.positional[0]), data.shape_of(value))
    _note(ev, ParamStoreEdited())
    return data.NONE


def _reshape(ev: Evaluator, name: Hashable, shape: Shape | None) -> None:
    held = ev.heap.get(STORE, name)
    if isinstance(held, Declaration) and held.shape != shape:
        ev.heap.set(STORE, name, replace(held, shape=shape))


def _edit(ev: Evaluator, args: Arguments) -> Value:
    _note(ev, ParamStoreEdited())
    return _inspect(ev, args)


def _load(ev: Evaluator, args: Arguments) -> Value:
    """What was declared may come back in another shape, so a later declaration that differs leaves its shape open."""
    for name in ev.heap.keys(STORE):
        held = ev.heap.get(STORE, name)
        if isinstance(held, Declaration) and not held.is_loaded:
            ev.heap.set(STORE, name, replace(held, is_loaded=True))
    return _edit(ev, args)


@dataclass(frozen=True, slots=True, eq=False)
class _Scope(Native):
    """`with store.scope()`, which starts empty and gives the outer store back."""

    def enter(self, ev: Evaluator, body: Callable[[Value], None]) -> bool:
        outer = {name: ev.heap.get(STORE, name) for name in ev.heap.keys(STORE)}
        _clear(ev, Arguments())
        body(_inspect(ev, Arguments()))
        _clear(ev, Arguments())
        for name, held in outer.items():
            ev.heap.set(STORE, name, held)
        return True


def _scope(ev: Evaluator, args: Arguments) -> Value:
    _note(ev, ParamStoreEdited(lasting=True))
    return _inspect(ev, args) if args.values() else _Scope()


def _delete(ev: Evaluator, args: Arguments) -> Value:
    _note(ev, ParamStoreEdited())
    ev.heap.set(STORE, name_of(ev, args.get(0) or data.NONE), MISSING)
    return data.NONE


def _inspect(ev: Evaluator, args: Arguments) -> Value:
    return ev.unknown("it is read from the parameter store")


def _contains(ev: Evaluator, args: Arguments) -> Value:
    return ev.unknown("the content of the parameter store changes from step to step", kind="bool")


_STORE_METHODS: dict[str, Model] = {
    "clear": _clear,
    "get_param": _get,
    "setdefault": _get,
    "__getitem__": _get,
    "__setitem__": _set,
    "__delitem__": _delete,
    "__contains__": _contains,
    "scope": _scope,
    "load": _load,
    "set_state": _load,
    "replace_param": _edit,
}


@dataclass(frozen=True, slots=True, eq=False)
class _Store(Native):
    def type_names(self) -> tuple[str, ...]:
        return ("pyro.params.param_store.ParamStoreDict",)

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name.startswith("_") and name not in _STORE_METHODS:
            return None if name.startswith("__") else _edit(ev, Arguments())
        return Builtin(f"pyro.get_param_store().{name}", _STORE_METHODS.get(name, _inspect))


_THE_STORE = _Store()
define(_THE_STORE, "pyro.poutine.runtime._PYRO_PARAM_STORE")


@models("pyro.get_param_store")
def _get_param_store(ev: Evaluator, args: Arguments) -> Value:
    return _THE_STORE
