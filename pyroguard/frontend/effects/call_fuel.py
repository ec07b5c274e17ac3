"""This module says how much fuel a call in the script gets.

Most calls get little, since few helpers matter to a pair. One that a pair needs gets more, and one that runs an engine
gets all that its top-level statement has left.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from pyroguard.calculus.records import mutable
from pyroguard.frontend.budget import Fuel
from pyroguard.frontend.effects import summary
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Closure

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine


@mutable
class Statement:
    """This is a running top-level statement, or a search for pairs."""

    fuel: Fuel  # for its own steps
    born: int
    start: int  # the step from which its steps count together with those of its calls


def is_needed(ev: Machine, function: Closure) -> bool:
    """A constructor gives its object all its attributes, so a pair nearly always needs it."""
    return _is_blamed(ev, function) or function.name.endswith(".__init__")


def _is_blamed(ev: Machine, function: Closure) -> bool:
    return (function.place.node, ev.skipping.search) in ev.skipping.needed


def payer_of(ev: Machine, function: Closure) -> object:
    """Return what counts as one function. A decorator's wrapper is another one for each function that it wraps."""
    statement = ev.skipping.statement
    return function if statement is not None and function.address < statement.born else function.place.node


def for_call(ev: Machine, function: Closure, args: Arguments, born: int, payer: object) -> Fuel:
    state, limits, node = ev.skipping, ev.limits, function.place.node
    spent = state.spent[payer]

    def extension() -> int | None:
        left = steps_left(ev)
        if left <= 0:
            return None
        if node in state.engine_callers or state.last_engine > born:
            fuel.extension = extension
            return ev.budget.steps - fuel.start + left
        if not fuel.pays_for_calls:  # It has been extended once, and has met no engine since.
            return None
        more = limits.needed_steps - spent
        if not is_needed(ev, function):
            if not summary.of_function_call(ev, function, args).may_run_engine:
                return None
            if state.is_searching:  # Most such calls in a test suite only reach an object that holds an engine.
                more = min(more, scaled(ev, limits.exploring_steps))
        fuel.extension = extension
        return min(more, left)

    spent_at_most = max(spent, state.skipped_at[payer])
    allowed = min(scaled(ev, limits.call_steps), scaled(ev, limits.function_steps) - spent_at_most)
    fuel = Fuel(allowed if steps_left(ev) > 0 else min(allowed, limits.call_steps), is_call=True, extension=extension)
    if _is_blamed(ev, function):
        fuel.allowed, fuel.is_free = 0, True  # Its caller isn't skipped for what it costs.
    return fuel


def scaled(ev: Machine, steps: int) -> int:
    """A library fits again and again, and what a skipped call havocs between two fits costs more than following it."""
    is_ample = ev.context.is_needed or (ev.skipping.is_searching and has_trained(ev))
    return steps * ev.limits.ample if is_ample else steps


def has_trained(ev: Machine) -> bool:
    statement = ev.skipping.statement
    return statement is not None and ev.skipping.last_engine > statement.born


def steps_left(ev: Machine) -> int:
    """Return how many steps the running statement has left, for itself and all that it calls."""
    state, limits = ev.skipping, ev.limits
    if (statement := state.statement) is None:
        return limits.setup_steps
    whole = limits.ample_steps if state.is_searching else limits.inference_steps
    return statement.start + (whole if has_trained(ev) else limits.setup_steps) - ev.budget.steps


@contextmanager
def uncharged(ev: Machine, unless: Callable[[], bool] = lambda: False) -> Iterator[None]:
    """Don't count these steps against the running statement, as the work has fuel of its own."""
    statement, before = ev.skipping.statement, ev.budget.steps
    start = statement.start if statement else 0
    try:
        yield
    finally:
        if statement is not None and not unless():
            statement.start = start + ev.budget.steps - before
