"""What a comparison is told of the engine, and what it answers."""

from __future__ import annotations

from dataclasses import dataclass

from pyroguard.calculus.terms import Term
from pyroguard.findings import Finding, Inference, Place, Verdict


@dataclass(frozen=True, slots=True)
class Setting:
    inference: Inference = "svi"
    # Whether the engine sums out model sites marked for parallel enumeration. None: there is no telling.
    enumerates: bool | None = False
    prior_fills_gaps: bool = False  # a latent that the guide omits is validly drawn from the prior
    path: tuple[Term, ...] = ()  # what holds whenever the engine is called
    engine: str = ""  # its name, for messages
    engine_place: Place | None = None


@dataclass(frozen=True, slots=True)
class Outcome:
    verdict: Verdict
    findings: tuple[Finding, ...] = ()
    assumes: tuple[str, ...] = ()
