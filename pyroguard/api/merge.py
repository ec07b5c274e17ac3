"""Many files can lead to one pair. The report has one entry for it, whatever the order in which they finished."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from pyroguard.findings import VERDICTS_BEST_FIRST, Finding, Origin, PairReport, Report, Side

ORIGINS_BEST_FIRST: tuple[Origin, ...] = ("named", "engine", "uncalled", "annotation", "convention")


def merge(reports: Iterable[Report]) -> Report:
    reports = list(reports)
    found = [pair for report in reports for pair in report.pairs]
    claimed = {_identity(pair.guide) for pair in found if pair.origin != "convention"}
    by_sides: dict[object, list[PairReport]] = {}
    for pair in found:
        if pair.origin != "convention" or _identity(pair.guide) not in claimed:
            by_sides.setdefault((_identity(pair.model), _identity(pair.guide)), []).append(pair)
    pairs = [_combine(group) for sightings in by_sides.values() for group in _best_sightings(sightings)]
    pairs.sort(key=lambda pair: (_identity(pair.model), _identity(pair.guide), pair.inference))
    # A model that its own file leaves without a guide may have one in another file.
    paired = {(finding.rule, finding.span) for pair in pairs for finding in pair.findings}
    own = (finding for report in reports for finding in report.findings)
    return Report(tuple(pairs), _distinct(finding for finding in own if (finding.rule, finding.span) not in paired))


def _identity(side: Side) -> tuple[tuple[str, int, int, int], str]:
    return side.span.order, side.name


def _best_sightings(sightings: list[PairReport]) -> Iterable[list[PairReport]]:
    """By inference, those of the best origin. An annotation that asks for another inference is a claim of its own."""
    best = min((pair.origin for pair in sightings), key=ORIGINS_BEST_FIRST.index)
    covered = {pair.inference for pair in sightings if pair.origin == best}
    groups: dict[str, list[PairReport]] = {}
    for pair in sightings:
        if pair.origin == best or (pair.origin == "annotation" and pair.inference not in covered):
            groups.setdefault(pair.inference, []).append(pair)
    return groups.values()


def _combine(group: list[PairReport]) -> PairReport:
    verdict = max((pair.verdict for pair in group), key=VERDICTS_BEST_FIRST.index)
    findings = (finding for pair in group for finding in pair.findings)
    return replace(
        group[0],
        verdict=verdict,
        findings=_distinct(finding for finding in findings if verdict != "mismatch" or finding.rule != "unverified"),
        assumes=tuple(sorted({assumption for pair in group for assumption in pair.assumes})),
    )


def _distinct(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    distinct: dict[tuple[object, ...], Finding] = {}
    for finding in findings:
        key = (finding.span.order, finding.rule, finding.site or "", finding.message, finding.severity)
        distinct.setdefault(key, finding)
    return tuple(distinct[key] for key in sorted(distinct))
