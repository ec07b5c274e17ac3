"""Pair a name that only the model has with a similar one that only the guide has."""

from __future__ import annotations

from collections.abc import Sequence

from pyroguard.calculus.printer import show_address
from pyroguard.guidetypes.normal_form import SiteEntry
from pyroguard.logic.templates import skeleton

MAX_NAMES = 60
SIMILAR = 0.7
SIMILAR_IF_ALONE = 0.5
SIMILAR_ENOUGH_TO_FIX = 0.6


def misspellings(in_model: Sequence[SiteEntry], in_guide: Sequence[SiteEntry]) -> dict[SiteEntry, SiteEntry]:
    """Return the guide's site that was meant to be each of the model's."""
    if not in_model or not in_guide:
        return {}
    threshold = SIMILAR_IF_ALONE if len(in_model) == len(in_guide) == 1 else SIMILAR
    scored = []
    for wanted in in_model[:MAX_NAMES]:
        for written in in_guide[:MAX_NAMES]:
            if written.node.auto is None and not _differ_in_number(wanted, written):
                scored.append((_likeness(wanted, written), wanted, written))
    meant: dict[SiteEntry, SiteEntry] = {}
    for score, wanted, written in sorted(scored, key=lambda entry: -entry[0]):
        if score >= threshold and wanted not in meant and written not in meant.values():
            meant[wanted] = written
    return meant


def is_beyond_doubt(
    wanted: SiteEntry, written: SiteEntry, in_model: Sequence[SiteEntry], in_guide: Sequence[SiteEntry]
) -> bool:
    """Return whether the two names are close, and neither is as close to a third."""
    rivals = [(site, written) for site in in_model[:MAX_NAMES] if site.address is not wanted.address]
    rivals += [(wanted, site) for site in in_guide[:MAX_NAMES] if site.address is not written.address]
    score = _likeness(wanted, written)
    return score >= SIMILAR_ENOUGH_TO_FIX and all(_likeness(*rival) < score for rival in rivals)


def _likeness(wanted: SiteEntry, written: SiteEntry) -> float:
    from difflib import SequenceMatcher

    a, b = (show_address(site.address).lower() for site in (wanted, written))
    extends = min(len(a), len(b)) > 0 and (a.startswith(b + "_") or b.startswith(a + "_"))
    return max(SequenceMatcher(None, a, b).ratio(), SIMILAR * extends)


def _differ_in_number(a: SiteEntry, b: SiteEntry) -> bool:
    """`z_0` against `z_3` is a loop that runs over other indices, not a slip of the pen."""
    digits = [[c for c in show_address(site.address) if c.isdigit()] for site in (a, b)]
    return skeleton(a.address) == skeleton(b.address) and digits[0] != digits[1]
