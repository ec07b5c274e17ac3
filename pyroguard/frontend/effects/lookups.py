"""A library may look up visible code by name and call it, as a test runner does."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from pyroguard.frontend.effects import skipping, summary
from pyroguard.frontend.objects import classes
from pyroguard.values.model import Class, Value

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine


def may_run(ev: Machine, values: Sequence[Value]) -> None:
    owners = (owner for value in values if isinstance(value, Class) for owner in classes.user_classes(value))
    methods = [classes.unwrapped(member) for owner in owners for member in ev.heap.fields(owner.address).values()]
    effects = summary.of_unseen_code(ev, *values, *methods)
    if effects.may_run_engine and not ev.in_pair():
        skipping.note_unseen(ev, effects)
