"""The parameter store as an object: clearing it, saving and loading it, and assigning to it."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace

from pyroguard.calculus import algebra
from pyroguard.calculus.records import entity
from pyroguard.calculus.terms import Const, LeafRef, Term, expect
from pyroguard.library.pyro.events import ParamStoreCleared, ParamStoreEdited
from pyroguard.library.pyro.handlers.stack import Stack, mark, name_of
from pyroguard.library.pyro.primitives.initial_values import stuck_part
from pyroguard.library.pyro.primitives.params import (
    STORE,
    Declaration,
    History,
    completed,
    declaration,
    declared,
    is_havocked,
    is_store_flag,
    set_havocked,
    value_of,
)
from pyroguard.library.pyro.script_events import StoreLoaded, StoreSaved
from pyroguard.library.registry import Model, define, method, models
from pyroguard.library.torch.nn.managed_weights import ManagedWeights
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.heap import Location, reset_of
from pyroguard.values.merging import keeps_outcomes, may_be_missing, merge, same, tuple_of
from pyroguard.values.model import MISSING, Builtin, Choice, Data, Kind, Native, Seq, Value, new_address
from pyroguard.values.protocol import Evaluator

_Content = dict[Hashable, Value]


class _Saved(dict[Term, tuple[tuple[Term, ...], _Content]]):
    """Evaluator state: what the store held when it was saved, and on which path, by the state or the file's name."""


def havoc_store(ev: Evaluator, reason: str, *, only_values: bool = False) -> None:
    """Record that any parameter may have been removed, declared or replaced, until the store is next cleared.

    With `only_values`, the stored tensors may have been changed in place, and nothing else.
    """
    if only_values:
        ev.state(History).is_clamped |= bool(ev.loop_indices()) or ev.in_pair()
        _revise(ev, ev.heap.keys(STORE), lambda held: held if held.stuck is None else _as_loaded(held))
    else:
        set_havocked(ev, reason)
    _note(ev, ParamStoreEdited())


def may_be_cleared(ev: Evaluator) -> None:
    _revise(ev, ev.heap.keys(STORE), _as_maybe_gone)


def havoc_store_writes(ev: Evaluator, changes: Mapping[Location, tuple[Value, Value]], reason: str) -> None:
    """Account for writes to the store that a callback may or may not have made.

    If they only declare parameters under constant names, or remove some, the other names are left alone. In a pair a
    name may be a template too, as that of a layer which a loop has made is.
    """
    stored = {name: change for (owner, name), change in changes.items() if owner == STORE}
    written = {name: change for name, change in stored.items() if change[1] is not MISSING}
    named = (name for name in written if isinstance(name, Const) or ev.in_pair())
    added = [name for name in named if _only_adds(*written[name])]
    is_lost = any(is_store_flag(at) and not same(new, data.FALSE) for at, (_, new) in changes.items())
    if is_lost or len(added) < len(written):
        havoc_store(ev, reason)
        return
    for name in added:
        ev.heap.set(STORE, name, written[name][1])
    removed = [name for name, (old, new) in stored.items() if new is MISSING and old is not MISSING]
    if removed or (added and not ev.in_pair()):
        _note(ev, ParamStoreEdited())
    _revise(ev, [*added, *removed], _as_maybe_gone)


def _only_adds(old: Value, new: Value) -> bool:
    return keeps_outcomes(old, new) and (may_be_missing(old) or not may_be_missing(new))


def _note(ev: Evaluator, edit: ParamStoreCleared | ParamStoreEdited) -> None:
    ev.state(Stack).storage = 0
    mark(ev, edit)


def _content(ev: Evaluator) -> _Content:
    return {name: held for name in ev.heap.keys(STORE) if (held := ev.heap.peek((STORE, name))) is not MISSING}


def _revise(ev: Evaluator, names: list[Hashable], change: Callable[[Declaration], Declaration]) -> None:
    def revised(held: Value) -> Value:
        if isinstance(held, Choice):
            return merge(held.test, revised(held.then), revised(held.otherwise))
        return new if isinstance(held, Declaration) and (new := change(held)) != held else held

    for name in names:
        held = ev.heap.peek((STORE, name))
        if (new := revised(held)) is not held:
            ev.heap.set(STORE, name, new)


def _on_write(ev: Evaluator, value: Data, action: Callable[[], None]) -> Data:
    """Run the action whenever the code writes to the unknown value, or to a piece of it."""
    ev.heap.stand_ins[expect(LeafRef, value.term).leaf] = action
    return value


def _tensors(ev: Evaluator, args: Arguments, kind: Kind = "unknown") -> Data:
    """Return an unknown value for some stored tensors. A loop that changes them in place counts as clamping them."""

    def mark_clamped() -> None:
        ev.state(History).is_clamped |= bool(ev.loop_indices()) or ev.in_pair()

    return _on_write(ev, ev.unknown("it is read from the parameter store", kind=kind), mark_clamped)


def _named_tensors(ev: Evaluator, args: Arguments) -> Value:
    """The names are strings, so writing to a dict that has them as its keys changes no parameter."""
    names, tensors = ev.unknown("it is read from the parameter store"), _tensors(ev, args)

    def pair(at: Term) -> Value:
        return tuple_of(data.string(algebra.select(names.term, at)), sequences.unknown_element(tensors, at))

    return Seq(sequences.indexed(ev, sequences.unknown_length(tensors), pair), "view")


@method("tensor", "unconstrained")
def _unconstrained(ev: Evaluator, args: Arguments) -> Value:
    ev.state(Stack).storage = 0  # whoever has it can move the parameter
    _revise(ev, ev.heap.keys(STORE), lambda held: held if held.stuck is None else _as_loaded(held))
    return _tensors(ev, args, "tensor")


@models("pyro.clear_param_store")
def _clear(ev: Evaluator, args: Arguments) -> Value:
    for name in _content(ev):
        ev.heap.set(STORE, name, MISSING)
    with ev.heap.permanently():  # A loop takes a first record to be made even if no turn runs.
        if ev.heap.peek(reset_of(STORE)) is MISSING:
            ev.heap.set(*reset_of(STORE), data.literal(0))
    ev.heap.set(*reset_of(STORE), data.literal(new_address()))
    set_havocked(ev, None)
    ev.state(History).by_chance.clear()
    ev.state(History).cleared = ev.variable("cleared").variable.number
    _note(ev, ParamStoreCleared())
    return data.NONE


def _get(ev: Evaluator, args: Arguments) -> Value:
    name = args.get(0, "name", "param_name")
    if name is None:
        return ev.unknown("the parameter's name isn't visible")
    address, initial = name_of(ev, name), args.get(1, "init_tensor", "init_constrained_value", "new_param")
    place, constraint = ev.place, args.get(2, "constraint")
    declare = None if initial is None or data.is_none(initial) else lambda: declaration(ev, initial, constraint, place)
    value = ev.split(declared(ev, address, declare), lambda one: value_of(ev, address, one))
    return value if isinstance(address, Const) or declare is not None else _tensors(ev, args)


def _set(ev: Evaluator, args: Arguments) -> Value:
    """Model assignment to the store. An existing name keeps its constraint, and a new name gets none."""
    name, value = args.get(0, "param_name"), args.get(1, "new_param")
    if name is None or value is None:
        havoc_store(ev, "a parameter is replaced by arguments that aren't visible")
        return data.NONE
    address, stored = name_of(ev, name), _get(ev, Arguments((name, value)))
    if ev.loop_indices() and isinstance(stored, Data):
        ev.state(ManagedWeights).clamped.add(stored.term)
    if not isinstance(address, Const):
        ev.state(History).is_clamped |= bool(ev.loop_indices())
        _revise(ev, [key for key in ev.heap.keys(STORE) if key is not address], _as_loaded)
    shape = data.shape_of(value) if isinstance(value, Data) else None
    start = ev.heap.current(value).term if isinstance(value, Data) else ev.describe(value)
    _revise(ev, [address], lambda held: replace(held, shape=shape, stuck=stuck_part(start, held.domain), guide=0))
    _note(ev, ParamStoreEdited())
    return data.NONE


def _as_loaded(held: Declaration) -> Declaration:
    return replace(held, is_loaded=True)


def _as_maybe_gone(held: Declaration) -> Declaration:
    return replace(held, may_be_gone=True)


def _delete(ev: Evaluator, args: Arguments) -> Value:
    name = name_of(ev, args.get(0) or data.NONE)
    if not isinstance(name, Const):
        _revise(ev, ev.heap.keys(STORE), _as_maybe_gone)
    ev.heap.set(STORE, name, MISSING)
    _note(ev, ParamStoreEdited())
    return data.NONE


def _remember(ev: Evaluator, key: Value | None) -> None:
    if isinstance(key, Data):
        saved = ev.state(_Saved)
        saved.pop(key.term, None)
        if not is_havocked(ev):
            saved[key.term] = ev.path(), _content(ev)


def _get_state(ev: Evaluator, args: Arguments) -> Value:
    state = ev.unknown("it is read from the parameter store")
    _remember(ev, state)
    mark(ev, StoreSaved())

    def havoc() -> None:
        ev.state(_Saved).pop(state.term, None)

    return _on_write(ev, state, havoc)


def _save(ev: Evaluator, args: Arguments) -> Value:
    _remember(ev, args.get(0, "filename"))
    mark(ev, StoreSaved())
    return data.NONE


def _load(ev: Evaluator, args: Arguments) -> Value:
    """Model loading the store.

    A state that the script itself saved comes back as it was. Any other state may give any parameter another shape.
    """
    source = args.get(0, "filename", "state")
    mark(ev, StoreLoaded())
    path, content = ev.state(_Saved).get(source.term, ((), None)) if isinstance(source, Data) else ((), None)
    if content is None or not set(path) <= set(ev.path()):
        _revise(ev, ev.heap.keys(STORE), _as_loaded)
        for _, earlier in ev.state(_Saved).values():  # it may be a copy of any state that was saved
            gone = [name for name in earlier if ev.heap.peek((STORE, name)) is MISSING]
            for name in gone:
                ev.heap.set(STORE, name, earlier[name])
            _revise(ev, gone, _as_maybe_gone)
    else:
        for name, held in content.items():
            ev.heap.set(STORE, name, completed(held, ev.heap.peek((STORE, name))))
    _note(ev, ParamStoreEdited())
    return data.NONE


@entity
class _Scope(Native):
    """The context manager `store.scope(state)`.

    It starts from the state, or empty, and restores the outer store at its end.
    """

    state: Value | None

    def enter(self, ev: Evaluator, body: Callable[[Value], None]) -> bool:
        outer, was_havocked = _content(ev), is_havocked(ev)
        _clear(ev, Arguments())
        if self.state is not None:
            _load(ev, Arguments((self.state,)))
        state = self.state or _get_state(ev, Arguments())
        body(state)
        _remember(ev, state)
        _clear(ev, Arguments())
        for name, held in outer.items():
            ev.heap.set(STORE, name, held)
        if was_havocked:
            set_havocked(ev, ev.state(History).havoc_reason)
        return True


def _scope(ev: Evaluator, args: Arguments) -> Value:
    _note(ev, ParamStoreEdited(lasting=True))
    state = args.get(0, "state")
    return _Scope(None if data.is_none(state) else state)


def _names(ev: Evaluator, args: Arguments) -> Value:
    return ev.unknown("it is read from the parameter store")


def _contains(ev: Evaluator, args: Arguments) -> Value:
    return ev.unknown("the content of the parameter store changes from step to step", kind="bool")


def _internals(ev: Evaluator, name: str) -> Value:
    """Return an unknown value for one of the store's private dicts. Writing to it havocs the store."""
    _note(ev, ParamStoreEdited())
    _revise(ev, ev.heap.keys(STORE), _as_maybe_gone)
    held = ev.unknown("it is read from the parameter store")
    return _on_write(ev, held, lambda: havoc_store(ev, f"the script changes the store's `{name}`"))


def _unknown_method(ev: Evaluator, args: Arguments) -> Value:
    havoc_store(ev, "the script calls a method of the store that isn't modelled")
    return _names(ev, args)


_STORE_METHODS: dict[str, Model] = {
    "clear": _clear,
    **dict.fromkeys(("get_param", "setdefault", "__getitem__"), _get),
    **dict.fromkeys(("__setitem__", "replace_param"), _set),
    **dict.fromkeys(("load", "set_state"), _load),
    **dict.fromkeys(("items", "named_parameters"), _named_tensors),
    **dict.fromkeys(("values", "match"), _tensors),
    **dict.fromkeys(("keys", "get_all_param_names", "param_name"), _names),
    "__delitem__": _delete,
    "__contains__": _contains,
    "get_state": _get_state,
    "save": _save,
    "scope": _scope,
}


@entity
class _Store(Native):
    def type_names(self) -> tuple[str, ...]:
        return ("pyro.params.param_store.ParamStoreDict",)

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name != "clear":  # It may save declarations, and bring them back after a clearing.
            ev.heap.get(*reset_of(STORE))
        if name.startswith("_") and name not in _STORE_METHODS:
            return None if name.startswith("__") else _internals(ev, name)
        return Builtin(f"pyro.get_param_store().{name}", _STORE_METHODS.get(name, _unknown_method))


_THE_STORE = _Store()
define(_THE_STORE, "pyro.poutine.runtime._PYRO_PARAM_STORE")


@models("pyro.get_param_store")
def _get_param_store(ev: Evaluator, args: Arguments) -> Value:
    return _THE_STORE
