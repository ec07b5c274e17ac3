"""Keep a pair that was guessed from names only if comparing its sides bears the guess out."""

from __future__ import annotations

from collections.abc import Callable
from itertools import groupby

from pyroguard.analysis.comparing import CheckedPair
from pyroguard.calculus.commands import Sample, commands_of
from pyroguard.pairs.call_sites import CallSite


def with_guesses(call_sites: list[CallSite], check: Callable[[CallSite], list[CheckedPair]]) -> list[CheckedPair]:
    """Check the call sites.

    A guess stands if its sides name the same latents, and the guide has no other model of which that is true.
    """
    kept = [pair for call_site in call_sites if not call_site.guess for pair in check(call_site)]
    for _, same_guess in groupby((one for one in call_sites if one.guess), key=lambda one: one.guess):
        guess = list(same_guess)
        rivals = [pair for pair in kept if any(pair.call_site.guide == one.guide for one in guess)]
        if any(pair.report.origin != "convention" or not _lacks_a_site(pair) for pair in rivals):
            continue
        checked = [pair for call_site in guess for pair in check(call_site)]
        stands = bool(checked) and all(map(_bears_out_a_guess, checked))
        if stands:
            kept = [*(pair for pair in kept if not any(pair is rival for rival in rivals)), *checked]
        for dropped in rivals if stands else checked:
            dropped.call_site.translated = None
    return kept


def _lacks_a_site(pair: CheckedPair) -> bool:
    return any(finding.rule in ("missing-in-guide", "missing-in-model") for finding in pair.report.findings)


def _bears_out_a_guess(pair: CheckedPair) -> bool:
    draws = any(isinstance(command, Sample) and command.role == "latent" for command in commands_of(pair.guide))
    is_clear = pair.report.verdict != "unknown" and all(row.agreement != "unknown" for row in pair.outcome.rows)
    return draws and is_clear and not _lacks_a_site(pair)
