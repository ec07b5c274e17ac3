"""This module decides whether a recursive call is inlined or calls a procedure.

A function is inlined until it calls itself across an undecided branch. Then its outermost call restarts as a procedure.
Where many functions call each other, the outermost of them restarts, and each becomes a procedure.
"""

from __future__ import annotations

from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING

from pyroguard.calculus import algebra
from pyroguard.calculus.terms import Term
from pyroguard.frontend.budget import OutOfFuel
from pyroguard.frontend.flow import cycles
from pyroguard.frontend.flow.cycles import Activation, Callee, Component
from pyroguard.frontend.flow.procedures import PREFIX, Group, ProcedureBuilder, RunBody, Widened
from pyroguard.frontend.flow.receivers import Receivers
from pyroguard.frontend.flow.unwinding import PathEnds, Unwind
from pyroguard.values import data
from pyroguard.values.merging import objects_in, tuple_of
from pyroguard.values.model import Bound, Closure, Data, Instance, Value
from pyroguard.values.nesting import Nesting

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

MAX_INLINED_CALLS = 300
MAX_INLINED_MEMBERS = 3  # how deeply the members of a wide component may be inlined


class RecursionFound(Unwind):
    def __init__(self, activation: Activation) -> None:
        self.activation = activation


def invoke(ev: Machine, function: Closure, values: dict[str, Value], run: RunBody) -> Value:
    receiver = next(iter(values.values()), None)
    callee = function, receiver if isinstance(receiver, Instance) else None
    activation = ev.context.activations.get(callee)
    if activation is None and isinstance(receiver, Instance):
        activation = _creating_activation(ev, function, receiver)
    if activation is not None:
        return _reenter(ev, activation, values, run)
    if len(ev.context.activations) > ev.limits.call_depth:
        raise OutOfFuel(f"calls are nested more than {ev.limits.call_depth} deep", ev.place)
    activation = Activation(callee, run, [ev.context.forks], ev.library.nesting(ev), place=ev.place)
    activation.start = ev.budget.steps
    ev.context.activations[callee] = activation
    activation.callbacks.add(_callbacks(activation, values))
    mark, emitted, known = ev.heap.mark(), len(ev.commands), len(ev.path_condition.assumed)
    try:
        try:
            return run(values) if ev.limits.depth is None else _unrolled(ev, callee, values, run)
        except RecursionFound as recursion:
            if recursion.activation is not activation:
                raise
        ev.heap.undo(mark)
        ev.path_condition.retract(known)
        del ev.commands[emitted:]
        return _as_procedure(ev, activation, values)
    finally:
        del ev.context.activations[callee]


def _callbacks(activation: Activation, values: dict[str, Value]) -> tuple[Closure, ...]:
    """Return the arguments that are functions older than the outermost call. There are finitely many of those."""
    return tuple(value for value in values.values() if isinstance(value, Closure) and value.address < activation.born)


def _creating_activation(ev: Machine, function: Closure, receiver: Instance) -> Activation | None:
    """Find a running call of this method, on another object, that made the receiver, as a node makes its child."""
    for (running, other), activation in ev.context.activations.items():
        if running is function and other and other.cls is receiver.cls and activation.born < receiver.address:
            activation.made.append(receiver)
            return activation
    return None


def _as_procedure(ev: Machine, activation: Activation, values: dict[str, Value]) -> Value:
    receiver, run = next(iter(values.values()), None), activation.run
    if activation.made and isinstance(receiver, Instance):
        names = dict.fromkeys(name for held in (receiver, *activation.made) for name in ev.heap.keys(held.address))
        activation.receivers = Receivers(ev, run, receiver, tuple(name for name in names if isinstance(name, str)))
        run = activation.receivers.run

    def build(values: dict[str, Value]) -> Value:
        group, running = Group(ev), dict(ev.context.activations)
        activation.procedure = ProcedureBuilder(group, activation.callee[0], partial(_scoped, activation.nesting, run))
        with ev.within(activations=running):
            return group.build(activation.procedure, values, partial(_add_members, running, activation, group))

    return _call(activation, values, algebra.EMPTY, build)


def _add_members(running: dict[Callee, Activation], root: Activation, group: Group) -> None:
    """Treat each member of the root's wide component as running, so that a call of it goes to its procedure."""
    component = root.component
    for callee, run in component.members.items() if component and component.root is root and component.is_wide else ():
        if callee not in running:
            builder = ProcedureBuilder(group, callee[0], partial(_scoped, root.nesting, run))
            running[callee] = Activation(callee, run, [], root.nesting, procedure=builder, component=component)


def _scoped(nesting: Nesting, run: RunBody, values: dict[str, Value]) -> Value:
    prefix = values.pop(PREFIX)
    assert isinstance(prefix, Data)
    with nullcontext() if prefix.term is algebra.EMPTY else nesting.prefixed(prefix.term):
        return run(values)


def _call(activation: Activation, values: dict[str, Value], prefix: Term, call: RunBody) -> Value:
    values = values | {PREFIX: data.string(prefix)}
    return activation.receivers.call(values, call) if activation.receivers else call(values)


def _reenter(ev: Machine, activation: Activation, values: dict[str, Value], run: RunBody) -> Value:
    component = cycles.close_cycle(ev, activation)
    guesses = len({*activation.forks, ev.context.forks}) - 1
    activation.calls += 1
    if ev.limits.depth is not None:
        if guesses > ev.limits.depth or len(activation.forks) > MAX_INLINED_CALLS:
            raise PathEnds(None, ev.place, cutoff=True)
        return _inline(ev, activation.forks, values, partial(_unrolled, ev, activation.callee, run=run))
    if guesses and activation.procedure is None and _repeats_a_long_fit(ev, activation):
        raise OutOfFuel("it would repeat a long fit", ev.place)
    if activation.procedure is None and (callbacks := _callbacks(activation, values)) not in activation.callbacks:
        activation.callbacks.add(callbacks)
        return run(values)  # With different callbacks, the call isn't recursion yet.
    recurs = activation.procedure is not None or guesses > 1 or activation.calls > MAX_INLINED_CALLS
    if component.is_wide:
        _restart_with_members(ev, component, recurs)
    if activation.procedure is None:
        if recurs:
            raise RecursionFound(activation)
        return _inline(ev, activation.forks, values, run)
    if not activation.forks and _needs_inlining(component, activation.procedure, values):
        return _inline(ev, activation.forks, values, lambda bound: _inline(ev, component.inlined, bound, run))
    name = activation.procedure.function.name
    if (prefix := activation.nesting.added_prefix()) is None:
        return ev.opaque(f"`{name}` calls itself inside a handler, which then acts once for each level")
    return _call(activation, values, prefix, activation.procedure.call)


def _repeats_a_long_fit(ev: Machine, activation: Activation) -> bool:
    """A function that starts its fit again after a failure would run several more times, each at more cost."""
    has_fitted = not ev.in_pair() and ev.skipping.last_engine > activation.born
    return has_fitted and ev.budget.steps - activation.start > ev.limits.call_steps * ev.limits.ample


def _inline(ev: Machine, forks: list[int], values: dict[str, Value], run: RunBody) -> Value:
    forks.append(ev.context.forks)
    try:
        return run(values)
    finally:
        forks.pop()


def _restart_with_members(ev: Machine, component: Component, recurs: bool) -> None:
    """Unwind to the root, if some member that should be a procedure is being inlined."""
    procedure = component.root.procedure
    if procedure is None:
        if recurs:
            raise RecursionFound(component.root)
        return
    for callee in component.members:
        member = ev.context.activations.get(callee)
        if member is None or member.procedure is None or member.procedure.group is not procedure.group:
            raise Widened(procedure.group, procedure.group.translating)


def _needs_inlining(component: Component, procedure: ProcedureBuilder, values: dict[str, Value]) -> bool:
    """Tell whether a member gets an argument that a procedure would lose: another member, or an object a body made.

    Once such an object has reached a procedure, the functions evidently pass objects down at every level, and inlining
    no longer helps.
    """
    group = procedure.group
    if procedure is group.translating or len(component.inlined) >= MAX_INLINED_MEMBERS:
        return False
    functions = {function for function, _ in component.members}
    given = (held.function if isinstance(held, Bound) else held for held in objects_in(tuple_of(*values.values())))
    is_given_a_member = any(isinstance(held, Closure) and held in functions for held in given)
    return is_given_a_member or (not group.hands_objects_down and group.has_made(values))


def _unrolled(ev: Machine, callee: Callee, values: dict[str, Value], run: RunBody) -> Value:
    """Inline a call in a bounded search. A wide component's members run once in full, then a few branches deep."""
    component = cycles.wide_component_of(ev, callee)
    if component is None:
        return run(values)
    if len({*component.inlined, ev.context.forks}) > (ev.limits.depth or 0):
        raise PathEnds(None, ev.place, cutoff=True)
    return _inline(ev, component.inlined, values, run)
