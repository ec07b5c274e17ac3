"""Changes to objects that are modelled as never changing, such as a distribution's bound or a function's defaults.

They are too rare to follow, so once the code has made one, nothing more in its file is proved.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from pyroguard.calculus.commands import Opaque
from pyroguard.values.model import Container
from pyroguard.values.protocol import Evaluator

_ADVICE = "build a new object instead of changing this one"


@dataclass(slots=True)
class _Meddling:
    """Evaluator state."""

    first: Opaque | None = None
    mirrors: dict[int, Opaque] = field(default_factory=dict)  # by the container's address


def _change_of(ev: Evaluator, what: str) -> Opaque:
    return Opaque(f"a change to {what} is not followed", ev.place, _ADVICE)


def note(ev: Evaluator, what: str) -> bool:
    state = ev.state(_Meddling)
    state.first = state.first or _change_of(ev, what)
    return True


def mirror(ev: Evaluator, container: Container, what: str) -> Container:
    """A new container that stands for a part of such an object."""
    ev.state(_Meddling).mirrors[container.address] = _change_of(ev, what)
    return container


def doubt(ev: Evaluator) -> Opaque | None:
    state = ev.state(_Meddling)
    return state.first or next((why for address, why in state.mirrors.items() if ev.heap.fills[address] > 1), None)
