"""A model that pauses inside `poutine.seed` or `fork_rng` must not lend its seeded random stream to the guide.

A model that only draws from the common stream goes on sharing it, or the two sides would get the same numbers. The
model may choose the very seed that is in use, so the common stream's recorded seed is altered while the model runs:
any seeding then shows. The recorded seed has no effect on the numbers drawn.
"""

from typing import Any

import torch
from pyro.util import get_rng_state, set_rng_state

from pyroguard.runtime.coroutine import ModelCoroutine

_SEED_BYTE = 7  # The state of torch's generator begins with the eight bytes of its seed.


class SeedIsolatingCoroutine(ModelCoroutine):
    """This coroutine keeps a stream that the model has seeded apart from the guide's."""

    _seeded_state: dict[str, Any] | None = None
    _marked_seed: int | None = None

    def _switch(self) -> None:
        guide_state, was_seeded = get_rng_state(), self._seeded_state is not None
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
            if was_seeded or self._seeded_state is not None:
                set_rng_state(guide_state)
            elif is_marked:
                _toggle_mark()


def _toggle_mark() -> None:
    state = torch.get_rng_state()
    state.numpy()[_SEED_BYTE] ^= 0x5A
    torch.set_rng_state(state)
