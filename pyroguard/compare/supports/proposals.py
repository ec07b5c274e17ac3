"""Excuse a Metropolis-Hastings proposal whose support depends on the old state.

Such a proposal may reach only part of the model's support from each state, and still reach all of it in several steps.
So a witness that it misses a value refutes nothing, and the pair is `unknown`.
"""

from __future__ import annotations

from dataclasses import replace

from pyroguard.calculus.old_state import reads_old_state
from pyroguard.compare.messages.doubts import depends_on_old_state
from pyroguard.compare.outcome import Outcome
from pyroguard.guidetypes.normal_form import FlatSide, SiteEntry

_NARROWER = ("guide-misses-support", "measure-mismatch")


def excuse_local_moves(outcome: Outcome, proposal: FlatSide) -> Outcome:
    if outcome.verdict == "verified":
        return outcome
    sites = (site.node for body in proposal.bodies for site in body.sites if _is_local_move(site))
    spans = {place.span() for site in sites for place in (site.place, site.law_place) if place}
    findings = tuple(
        depends_on_old_state(one) if one.rule in _NARROWER and one.span in spans else one for one in outcome.findings
    )
    is_refuted = any(finding.severity == "error" for finding in findings)
    return replace(outcome, verdict=outcome.verdict if is_refuted else "unknown", findings=findings)


def _is_local_move(site: SiteEntry) -> bool:
    support = site.node.law.support
    return reads_old_state(site.context.tests, support.domain.low, support.domain.high, support.point, support.weights)
