"""This module pauses the PyroModule calls that one side has open while the other side runs.

A PyroModule caches its samples, and may swap the param store, until its outermost call ends. Left open across a
switch, that state would hide or rename the other side's sites. Pyro keeps no list of open calls, so the frames tell.
"""

from collections.abc import Sequence
from types import CodeType, FrameType
from typing import Any

from pyro.nn.module import PyroModule, pyro_method

_CALL = PyroModule.__call__.__code__
_METHOD = pyro_method(lambda self: None).__code__

Paused = Sequence[tuple[Any, int, dict[str, object]]]


def pause_modules(frame: FrameType | None, until: CodeType) -> Paused:
    """Close the calls that are open from `frame` outwards, stopping at the code `until`."""
    paused = []
    while frame is not None and (code := frame.f_code) is not until:
        if code is _CALL or code is _METHOD:
            context = frame.f_locals["self"]._pyro_context
            if context.active:
                paused.append((context, context.active, context.cache.copy()))
                context.active = 1
                context.__exit__(None, None, None)
        frame = frame.f_back
    return paused


def resume_modules(paused: Paused) -> None:
    for context, depth, cache in reversed(paused):
        context.__enter__()
        context.active = depth
        context.cache.update(cache)
