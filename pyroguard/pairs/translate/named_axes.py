"""One more step for the warnings, in which each axis that the engine adds has a size of its own."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import FALSE, TRUE
from pyroguard.frontend.machine import Machine
from pyroguard.library.pyro.handlers.stack import Wrapped
from pyroguard.library.pyro.infer.axis_tracking import AxisTracker, note_operation
from pyroguard.logic import engine_axes
from pyroguard.pairs.call_sites import CallSite, Step
from pyroguard.pairs.translate import fuel
from pyroguard.pairs.translate.stepping import translate
from pyroguard.values import data
from pyroguard.values.model import Builtin

_EMPTY_GUIDE = Builtin("guide", lambda ev, args: data.NONE)


def translate_named(ev: Machine, call_site: CallSite, nesting: int) -> Step | None:
    """Return the step with `nesting` axes for plates and particles, or None for a pair that is too costly to rerun."""
    if fuel.of(ev, call_site).is_costly:
        return None
    engine = call_site.call.engine
    axes = replace(engine.axes, nesting=algebra.const(nesting), is_named=True)
    if axes.vectorises is not FALSE:
        axes = replace(axes, particles=engine_axes.named(engine_axes.PARTICLES, axes.particles))
    tracker = AxisTracker(marks_all=engine.guide is None and engine.enumerates is TRUE)
    model, guide = (Wrapped(tracker, side) for side in (engine.model, engine.guide or _EMPTY_GUIDE))
    call = replace(call_site.call, engine=replace(engine, model=model, guide=guide, axes=axes, repeats=False))
    ev.on_builtin = partial(note_operation, ev)
    try:
        return translate(ev, replace(call_site, call=call, guide=call_site.guide or call_site.model, steps=None))[0]
    finally:
        ev.on_builtin = None
