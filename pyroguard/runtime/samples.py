"""This module stores a chain's states compactly, and reads its samples back."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from pyro.poutine.trace_struct import Trace

from pyroguard.runtime.joint import is_latent, site_log_density

# An observed site with more entries than this does not keep its distribution.
_LARGEST_KEPT = 100

Column = list[torch.Tensor | None]


def compact(trace: Trace, previous: Trace | None, rerun: Callable[[], Trace]) -> Trace:
    """Copy `trace` without what grows with the data. `rerun` runs the model again in the same state."""
    copy = trace.copy()
    nodes: Any = copy.nodes
    for name, original in trace.nodes.items():
        site: dict[str, Any] = dict(original)
        nodes[name] = site
        if site["type"] != "sample":
            continue
        earlier: Any = previous.nodes.get(name, {}) if previous is not None else {}
        for key in ("value", "mask", "scale", "log_prob_sum"):
            if isinstance(tensor := site.get(key), torch.Tensor):
                site[key] = earlier[key] if _is_equal(tensor, earlier.get(key)) else tensor.detach()
        if site["is_observed"] and _size(site) > _LARGEST_KEPT:
            site["fn"] = _RecomputedDistribution(rerun, name, site["log_prob_sum"])
    return copy


def _size(site: Any) -> int:
    return max(math.prod(getattr(site["value"], "shape", ())), math.prod(getattr(site["fn"], "batch_shape", ())))


def _is_equal(tensor: torch.Tensor, other: object) -> bool:
    if not isinstance(other, torch.Tensor) or tensor.layout != torch.strided:
        return False
    if (tensor.shape, tensor.dtype, tensor.device) != (other.shape, other.dtype, other.device):
        return False
    return torch.equal(tensor, other) or bool(((tensor == other) | (tensor.isnan() & other.isnan())).all())


class _RecomputedDistribution:
    """This stands for an observed site's distribution, and runs the model again whenever it is used."""

    def __init__(self, rerun: Callable[[], Trace], name: str, log_density: torch.Tensor):
        self._rerun, self._name, self._log_density = rerun, name, log_density

    def _recompute(self) -> Any:
        site = self._rerun().nodes.get(self._name)
        if site is None or not torch.allclose(site_log_density(site), self._log_density):
            raise RuntimeError(
                f"the distribution of {self._name!r} cannot be recomputed: the model, its parameters or its data "
                "have changed since the chain ran, or the model draws random numbers outside pyro.sample"
            )
        return site["fn"]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._recompute()(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self._recompute(), name)


def columns(traces: Sequence[Trace]) -> dict[str, Column]:
    """Return each latent's value at each step, with None where the state lacks it."""
    found: dict[str, Column] = {}
    for step, trace in enumerate(traces):
        nodes: Any = trace.nodes
        for name, site in nodes.items():
            if is_latent(site):
                if name not in found:
                    found[name] = [None] * len(traces)
                found[name][step] = site["value"]
    return found


def stacked(column: Column) -> torch.Tensor | None:
    """Stack a latent's values, filling the gaps with a value that no draw has. Returns None if that can't be done."""
    present = [value for value in column if value is not None]
    first = present[0]
    if any(value.shape != first.shape for value in present):
        return None
    if len(present) == len(column):
        return torch.stack(present)
    if not first.dtype.is_signed:
        return None
    gap = torch.full_like(first, math.nan if first.is_floating_point() else torch.iinfo(first.dtype).min)
    return torch.stack([gap if value is None else value for value in column])
