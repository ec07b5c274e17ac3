"""This module tracks the running calls, and the cycles of the call graph that they form.

Calls are only known as they run, so the strongly connected components grow as in Gabow's path-based algorithm:
when a running function is called again, it and all that are above it on the stack belong to one component.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from pyroguard.findings import Place
from pyroguard.frontend.flow.procedures import ProcedureBuilder, RunBody
from pyroguard.frontend.flow.receivers import Receivers
from pyroguard.frontend.syntax.scopes import Definition
from pyroguard.values.model import Closure, Instance, new_address
from pyroguard.values.nesting import Nesting

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

Callee = tuple[Closure, Instance | None]  # a function, and the object that it runs on
# Inlining a cycle of this many functions can take exponential time. Shorter cycles are inlined, for precision.
WIDE_COMPONENT = 4


@dataclass(slots=True, eq=False)
class Activation:
    """An activation describes the outermost running call of a function."""

    callee: Callee
    run: RunBody
    forks: list[int]  # how many branches were open at each of its running calls
    nesting: Nesting
    callbacks: set[tuple[Closure, ...]] = field(default_factory=set)  # the functions that each of its calls was given
    born: int = field(default_factory=new_address)
    start: int = 0  # the budget's step at the outermost call
    calls: int = 0
    made: list[Instance] = field(default_factory=list)  # the objects that it made, and then ran on as a method
    receivers: Receivers | None = None
    procedure: ProcedureBuilder | None = None
    component: Component | None = None
    place: Place | None = None  # where it was called


@dataclass(slots=True, eq=False)
class Component:
    """A component is a set of functions that call each other."""

    root: Activation  # the outermost member
    members: dict[Callee, RunBody] = field(default_factory=dict)  # the functions that could become procedures
    inlined: list[int] = field(default_factory=list)  # how many branches were open at each inlined recursive call

    @property
    def is_wide(self) -> bool:
        return len(self.members) >= WIDE_COMPONENT and self.root.callee in self.members and not self.root.made


def close_cycle(ev: Machine, called: Activation) -> Component:
    """Record that a running function is called again."""
    component = called.component or Component(called)
    for activation in itertools.dropwhile(lambda running: running is not called, ev.context.activations.values()):
        if activation.component is not component:
            found = activation.component.members if activation.component else {activation.callee: activation.run}
            component.members |= {c: run for c, run in found.items() if _outlives(ev, c, component.root)}
            activation.component = component
    return component


def _outlives(ev: Machine, callee: Callee, root: Activation) -> bool:
    """Tell whether the callee is the same in all calls below the root. A generator isn't: its consumer varies."""
    function, receiver = callee
    assert isinstance(function.definition, Definition)
    is_older = function.address < root.born and (receiver is None or receiver.address < root.born)
    return is_older and not ev.names[function.definition.node].is_generator


def wide_component_of(ev: Machine, callee: Callee) -> Component | None:
    components = (activation.component for activation in ev.context.activations.values())
    return next((one for one in components if one and one.is_wide and callee in one.members), None)
