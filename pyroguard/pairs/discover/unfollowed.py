"""Engine calls that code may make where it isn't followed. They must not leave a pair proved on its other calls."""

from __future__ import annotations

from dataclasses import replace

from pyroguard.calculus.commands import Opaque
from pyroguard.frontend.effects.skipping import Unfollowed
from pyroguard.library.pyro.infer.calls import EngineCall
from pyroguard.pairs.call_sites import Occasion
from pyroguard.pairs.discover import inputs
from pyroguard.pairs.discover.module_run import Script


def account_for(script: Script) -> None:
    """Add to the script's occasions what its unfollowed code may do with their pairs."""
    visible = [occasion for occasion in script.occasions if occasion.origin == "engine"]
    unseen: dict[object, tuple[Occasion, Unfollowed]] = {}
    for code in script.ev.skipping.unfollowed:
        reached = [occasion for occasion in visible if occasion.model.place.node in code.functions]
        if code.is_given_up:
            lost = [one for one in script.met if one.born in code.period and one not in script.occasions]
            script.occasions += lost
            for occasion in (*reached, *lost):
                occasion.doubts.append(Opaque(code.reason, code.place))
        else:
            unseen |= {(one.call.engine.place, one.model, one.guide): (one, code) for one in reached}
    script.occasions += (_on_any_arguments(script, occasion, code) for occasion, code in unseen.values())


def _on_any_arguments(script: Script, occasion: Occasion, code: Unfollowed) -> Occasion:
    ev, engine = script.ev, occasion.call.engine
    sides = (side for side in (engine.model, engine.guide) if side is not None)
    args = inputs.leaves(ev, *(inputs.signature(ev, side, script.decorated) for side in sides))
    call = EngineCall(engine, args, trains=occasion.call.trains, place=code.place)
    # The pair's objects may not have existed yet when the unseen code was handed what leads to them.
    heap = code.heap if code.heap is not None and occasion.born < code.period.stop else occasion.heap
    return replace(occasion, call=call, heap=heap, steps=None, reads=[], doubts=[])
