"""Guidance traces: the messages that pass on a channel, and the scalar values that they carry."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from pyroguard.calculus.domains import Domain

Sender = Literal["provider", "consumer"]


@dataclass(frozen=True, slots=True)
class Drawn:
    """A sample, which the channel's provider sends."""

    value: float


@dataclass(frozen=True, slots=True)
class Picked:
    """A branch selection. On `latent` the guide is the provider and the model the consumer."""

    value: bool
    sender: Sender = "consumer"


@dataclass(frozen=True, slots=True)
class Fold:
    """A procedure is called."""


Message = Drawn | Picked | Fold
Trace = tuple[Message, ...]


def holds(domain: Domain, low: float, high: float, value: float) -> bool:
    """Whether a number lies in a scalar domain whose bounds have these values."""
    if not math.isfinite(value) or (domain.kind == "integer" and value != int(value)):
        return False
    return (low < value if domain.low_open else low <= value) and (value < high if domain.high_open else value <= high)


def log(value: float) -> float:
    return math.log(value) if value else -math.inf


def _log_power(base: float, exponent: float) -> float:
    return exponent * log(base) if exponent else 0.0


def _beta(x: float, concentration1: float, concentration0: float) -> float:
    area = math.lgamma(concentration1) + math.lgamma(concentration0) - math.lgamma(concentration1 + concentration0)
    return _log_power(x, concentration1 - 1) + _log_power(1 - x, concentration0 - 1) - area


def _gamma(x: float, concentration: float, rate: float) -> float:
    return concentration * math.log(rate) + _log_power(x, concentration - 1) - rate * x - math.lgamma(concentration)


# The paper's primitive distributions, under torch's names for them and their parameters.
LOG_DENSITIES: dict[str, Callable[..., float]] = {
    "Bernoulli": lambda x, probs: log(probs if x else 1 - probs),
    "Uniform": lambda x, low, high: -math.log(high - low),
    "Beta": _beta,
    "Gamma": _gamma,
    "Normal": lambda x, loc, scale: -(((x - loc) / scale) ** 2) / 2 - math.log(scale * math.sqrt(math.tau)),
    "Categorical": lambda x, probs: log(probs[int(x)] / sum(probs)),
    "Geometric": lambda x, probs: _log_power(1 - probs, x) + log(probs),
    "Poisson": lambda x, rate: _log_power(rate, x) - rate - math.lgamma(x + 1),
}
