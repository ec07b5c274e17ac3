"""This importance sampler takes one pass: the run of the model that answers the guide is the one that is scored."""

from collections.abc import Callable, Iterator
from typing import Any

import pyro.infer
import torch
from pyro.poutine.trace_struct import Trace

from pyroguard.runtime.coupling import require_callable, uncoupled
from pyroguard.runtime.joint import Follower, execute, log_density
from pyroguard.runtime.seeds import SeedHistory


class Importance(pyro.infer.Importance):
    """This is `pyro.infer.Importance` for a guide that may `receive`. It needs no `couple`.

    Where Pyro would return biased weights for a latent that only one side draws, this raises `ProtocolError`.
    """

    def __init__(
        self, model: Callable[..., object], guide: Callable[..., object] | None = None, num_samples: int | None = None
    ):
        require_callable(model=model, guide=model if guide is None else guide)
        if num_samples is not None and num_samples < 1:
            raise ValueError(f"num_samples must be at least 1, but it is {num_samples}")
        super().__init__(model, guide, num_samples)  # type: ignore[no-untyped-call]

    def _traces(self, *args: Any, **kwargs: Any) -> Iterator[tuple[Trace, torch.Tensor]]:
        guide, history = uncoupled(self.guide), SeedHistory()
        for _ in range(self.num_samples):
            execution = execute(self.model, guide, args, kwargs, Follower(), history)
            yield execution.model, log_density(execution.model) - log_density(execution.guide)
