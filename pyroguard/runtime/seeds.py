"""A model that pauses inside `poutine.seed` or `fork_rng` must not lend its seeded random stream to the guide.

A model that only draws from the common stream goes on sharing it, or the two sides would get the same numbers. The
model may choose the very seed that is in use, so the common stream's recorded seed is altered while the model runs:
any seeding then shows. The recorded seed has no effect on the numbers drawn.
"""

from collections.abc import Callable
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.util import get_rng_state, set_rng_state

from pyroguard.runtime.coroutine import ModelCoroutine

_SEED_BYTE = 7  # The state of torch's generator begins with the eight bytes of its seed.


class SeedHistory:
    """This records whether an engine's model has ever paused with a seeded stream, or None before its first pause.

    Saving the states of `random` and numpy is slow, so it stops while the model has shown no seeding.
    """

    has_seeded: bool | None = None


class SeedIsolatingCoroutine(ModelCoroutine):
    """This coroutine keeps a stream that the model has seeded apart from the guide's."""

    _seeded_state: dict[str, Any] | None = None
    _marked_seed: int | None = None

    def __init__(self, call: Callable[[], object], handlers: list[Messenger], grad: bool, history: SeedHistory):
        ModelCoroutine.__init__(self, call, handlers, grad)
        self._history = history

    def _switch(self) -> None:
        was_seeded, history = self._seeded_state is not None, self._history
        will_pause = not (self.answers_once or self.cancelled or self.wanted is None)
        if not was_seeded and not will_pause:
            super()._switch()
            return
        guide_state = {"torch": torch.get_rng_state()} if history.has_seeded is False else get_rng_state()
        if self._seeded_state is not None:
            set_rng_state(self._seeded_state)
        else:
            _toggle_mark()
            self._marked_seed = torch.initial_seed()
        try:
            super()._switch()
        finally:
            is_marked = torch.initial_seed() == self._marked_seed
            self._seeded_state = None if is_marked or self.finished else get_rng_state()
            history.has_seeded = history.has_seeded or self._seeded_state is not None
            if was_seeded or self._seeded_state is not None:
                set_rng_state(get_rng_state() | guide_state)
            elif is_marked:
                _toggle_mark()


def _toggle_mark() -> None:
    state = torch.get_rng_state()
    state.numpy()[_SEED_BYTE] ^= 0x5A
    torch.set_rng_state(state)
