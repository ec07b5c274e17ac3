"""Recursive functions, as procedures.

A function is inlined until it meets itself across an undecided branch. Then its outermost call starts again, as a
procedure whose parameters are the terms that change from call to call, in its arguments or on the heap.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeVar

from pyroguard.calculus import algebra
from pyroguard.calculus.binders import substitution
from pyroguard.calculus.commands import Call, Procedure, Signal, walk
from pyroguard.calculus.terms import Term
from pyroguard.frontend import control, memos, slots
from pyroguard.frontend.budget import OutOfFuel
from pyroguard.frontend.receivers import Receivers
from pyroguard.frontend.signals import PathEnds, Unwind
from pyroguard.frontend.slots import Fixed, Slot, Widener
from pyroguard.values import data
from pyroguard.values.heap import CONTENT, Location, age, stored
from pyroguard.values.merging import objects_in, transform, tuple_of
from pyroguard.values.model import MISSING, Closure, Data, Instance, Value, new_address
from pyroguard.values.nesting import Nesting

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

K = TypeVar("K", str, Location)
Run = Callable[[dict[str, Value]], Value]
MAX_INLINED_CALLS = 300
MAX_WIDENINGS = 24
_PREFIX = "<scope>"  # one more argument: what the handlers between the levels put before each name


@dataclass(slots=True, eq=False)
class Activation:
    """The outermost running call of a function."""

    forks: list[int]  # how many branches were open at each of its running calls
    nesting: Nesting
    born: int = field(default_factory=new_address)
    calls: int = 0
    made: list[Instance] = field(default_factory=list)  # the objects that it made, and then ran on as a method
    receivers: Receivers | None = None
    procedure: Builder | None = None


class Recurs(Unwind):
    def __init__(self, activation: Activation) -> None:
        self.activation = activation


class Widened(Unwind):
    def __init__(self, builder: Builder) -> None:
        self.builder = builder


def invoke(ev: Machine, function: Closure, values: dict[str, Value], run: Run) -> Value:
    receiver = next(iter(values.values()), None)
    key = function, receiver if isinstance(receiver, Instance) else None
    activation = ev.context.activations.get(key)
    if activation is None and isinstance(receiver, Instance):
        activation = _maker(ev, function, receiver)
    if activation is not None:
        return _reenter(ev, activation, function, values, run)
    if len(ev.context.activations) > ev.limits.call_depth:
        raise OutOfFuel(f"calls are nested more than {ev.limits.call_depth} deep", ev.place)
    activation = ev.context.activations[key] = Activation([ev.context.forks], ev.library.nesting(ev))
    mark, emitted, facts = ev.heap.mark(), len(ev.commands), len(ev.facts.assumed)
    try:
        try:
            return run(values)
        except Recurs as recursion:
            if recursion.activation is not activation:
                raise
        ev.heap.undo(mark)
        ev.facts.retract(facts)
        del ev.commands[emitted:]
        return _as_procedure(ev, activation, function, values, run)
    finally:
        del ev.context.activations[key]


def _maker(ev: Machine, function: Closure, receiver: Instance) -> Activation | None:
    """A running call of this method, on another object, that has made this one: the node of a tree, say."""
    for (running, other), activation in ev.context.activations.items():
        if running is function and other and other.cls is receiver.cls and activation.born < receiver.address:
            activation.made.append(receiver)
            return activation
    return None


def _as_procedure(ev: Machine, activation: Activation, function: Closure, values: dict[str, Value], run: Run) -> Value:
    receiver = next(iter(values.values()), None)
    if activation.made and isinstance(receiver, Instance):
        names = dict.fromkeys(name for held in (receiver, *activation.made) for name in ev.heap.keys(held.address))
        activation.receivers = Receivers(ev, run, receiver, tuple(name for name in names if isinstance(name, str)))
        run = activation.receivers.run

    def scoped(values: dict[str, Value]) -> Value:
        prefix = values.pop(_PREFIX)
        assert isinstance(prefix, Data)
        with nullcontext() if prefix.term is algebra.EMPTY else activation.nesting.prefixed(prefix.term):
            return run(values)

    def build(values: dict[str, Value]) -> Value:
        activation.procedure = Builder(ev, function, scoped, {name: Fixed(value) for name, value in values.items()})
        return activation.procedure.build(values)

    return _call(activation, values, algebra.EMPTY, build)


def _call(activation: Activation, values: dict[str, Value], prefix: Term, call: Run) -> Value:
    values = values | {_PREFIX: data.string(prefix)}
    return activation.receivers.call(values, call) if activation.receivers else call(values)


def _reenter(ev: Machine, activation: Activation, function: Closure, values: dict[str, Value], run: Run) -> Value:
    if activation.procedure is not None:
        if (prefix := activation.nesting.added_prefix()) is None:
            return ev.opaque(f"`{function.name}` calls itself inside a handler, which then acts once for each level")
        return _call(activation, values, prefix, activation.procedure.call)
    guesses = len({*activation.forks, ev.context.forks}) - 1
    activation.calls += 1
    if ev.limits.depth is not None:
        if guesses > ev.limits.depth or len(activation.forks) > MAX_INLINED_CALLS:
            raise PathEnds(None, ev.place, cutoff=True)
    elif guesses > 1 or activation.calls > MAX_INLINED_CALLS:
        raise Recurs(activation)
    activation.forks.append(ev.context.forks)
    try:
        return run(values)
    finally:
        activation.forks.pop()


@dataclass(slots=True, eq=False)
class Builder:
    ev: Machine
    function: Closure
    run: Run
    arguments: dict[str, Slot]
    state: dict[Location, Slot] = field(default_factory=dict)
    result: Slot | None = None  # None until a call is seen to return
    born: int = field(default_factory=new_address)
    name: str = ""
    outer: tuple[Term, ...] = ()  # the variables in scope at the first call, which every call passes on
    scope: tuple[Term, ...] = ()  # those of them that are indices
    local: frozenset[Term] = frozenset()
    emits: bool = True
    entry: int = 0  # the heap's mark at the start of the body

    def build(self, values: dict[str, Value]) -> Value:
        ev = self.ev
        namesakes = ev.procedure_names[self.function.name] = ev.procedure_names.get(self.function.name, 0) + 1
        self.name = self.function.name + (f"#{namesakes}" if namesakes > 1 else "")
        self.scope, self.outer = ev.indices, (*ev.indices, *ev.context.placeholders)
        for _ in range(MAX_WIDENINGS):
            try:
                ev.procedures[self.name] = self._translate()
                body = ev.procedures[self.name].body
                inner = (c for c in control.effects(body) if not isinstance(c, Call) or c.procedure != self.name)
                self.emits = any(inner) or any(isinstance(command, Signal) for command in walk(body))
                return self.call(values)
            except Widened as widened:
                if widened.builder is not self:
                    raise
                ev.procedures.pop(self.name, None)
                self.emits = True
        return ev.opaque(f"the arguments of the recursive function `{self.function.name}` don't settle")

    def _inputs(self) -> list[Term]:
        return [v for slot in (*self.arguments.values(), *self.state.values()) for v in slots.variables(slot)]

    def _outputs(self) -> list[Slot]:
        return [*self.state.values(), *([self.result] if self.result else [])]

    def _widener(self, name: object) -> Widener:
        shown = name if isinstance(name, str) and name.isidentifier() else "scope" if name == _PREFIX else "state"
        return Widener(self.ev, shown, self.born, self.local, name == CONTENT, self.scope)

    def _translate(self) -> Procedure:
        ev = self.ev
        activation, inputs = ev.variable("call"), self._inputs()
        self.local = frozenset((activation, *inputs))
        ends: list[Term] = []

        def body() -> Value:
            for location, slot in self.state.items():
                ev.heap.set(*location, slots.placeholder(slot))
            mark = ev.heap.mark()
            result = self.run({name: slots.placeholder(slot) for name, slot in self.arguments.items()})
            self._track(mark)
            bindings = self._fit_state()
            found = None if self.result is None else slots.bind(ev, self.result, result)
            if found is None:
                self.result = self._widener("result").widen(self.result, result)
                raise Widened(self)
            bindings |= found
            ends.extend(bindings.get(v, _unused(v)) for slot in self._outputs() for v in slots.variables(slot))
            return result

        self.entry = ev.heap.mark()
        with ev.within(indices=(*ev.indices, activation), placeholders=(*ev.context.placeholders, *inputs)):
            done = control.trial(ev, body)
        memos.rule_out_younger(ev, self.born)
        if done.ended and self.result is None:
            self.result = self._widener("result").anything()
            raise Widened(self)
        parameters = (*inputs, *self.outer)
        return Procedure(self.name, parameters, control.closed(ev, done), activation, tuple(ends), self.function.place)

    def _track(self, mark: int) -> None:
        """Make state of each older location that the body has changed."""
        known = len(self.state)
        for location, (old, new) in self.ev.heap.changes(mark).items():
            if age(location) < self.born and location not in self.state and _is_state(location, old):
                old, new = stored(location, old), stored(location, new)
                if not slots.unchanged(old, new):
                    self.state[location] = self._widener(location[1]).widen(Fixed(old), new)
        if len(self.state) > known:
            raise Widened(self)

    def _fit(self, table: dict[K, Slot], values: dict[K, Value]) -> slots.Bindings:
        bindings: slots.Bindings = {}
        fits = True
        for key, slot in table.items():
            found = slots.bind(self.ev, slot, values[key])
            if found is None:
                table[key] = self._widener(key[1] if isinstance(key, tuple) else key).widen(slot, values[key])
                fits = False
            bindings |= found or {}
        if not fits:
            raise Widened(self)
        return bindings

    def _fit_state(self) -> slots.Bindings:
        return self._fit(self.state, {at: stored(at, self.ev.heap.get(*at)) for at in self.state})

    def call(self, values: dict[str, Value]) -> Value:
        ev = self.ev
        if self.name not in ev.procedures:
            self._track(self.entry)
        bindings = self._fit(self.arguments, values) | self._fit_state()
        if self.result is None:
            raise PathEnds(None, ev.place)
        reason = f"it comes from the recursive function `{self.function.name}`"
        outputs = [variable for slot in self._outputs() for variable in slots.variables(slot)]
        results = {v: ev.leaf(f"{self.function.name}(...)", v.sort, reason=reason) for v in outputs}
        if self.emits:
            arguments = (*(bindings.get(v, _unused(v)) for v in self._inputs()), *self.outer)
            ev.emit(Call(self.name, arguments, tuple(results.values()), ev.place))
        for name, slot in self.arguments.items():
            # The body sees such an object as an unknown one, so its writes to it don't show.
            if isinstance(slot, slots.Anything):
                ev.havoc(tuple_of(*objects_in(values[name])), f"`{self.function.name}` may change it")
        replace = substitution(results)
        for location, slot in self.state.items():
            ev.heap.set(*location, transform(slots.placeholder(slot), replace))
        return transform(slots.placeholder(self.result), replace)


def _is_state(location: Location, old: Value) -> bool:
    """The library's record of a first use is not."""
    name = location[1]
    return stored(location, old) is not MISSING or (isinstance(name, str) and not name.startswith("<"))


def _unused(variable: Term) -> Term:
    """An argument for a variable of an alternative that this call doesn't have."""
    return {"bool": algebra.FALSE, "str": algebra.EMPTY}.get(variable.sort, algebra.ZERO)
