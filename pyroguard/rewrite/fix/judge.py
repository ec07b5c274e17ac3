"""This module judges a change by the reports before and after it. Lines move, so it reads no positions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence

from pyroguard.findings import VERDICTS_BEST_FIRST, Finding, PairReport, Report

FaultKey = tuple[object, str, str | None]  # a pair, what is wrong, and a site


def fault_of(pair: PairReport | None, finding: Finding) -> FaultKey:
    # A site's invalid parameters are reported one at a time, and only the message tells them apart.
    return _name(pair), finding.message if finding.rule == "invalid-parameter" else finding.rule, finding.site


def faults(reports: Iterable[Report]) -> Counter[FaultKey]:
    return Counter(fault_of(*found) for report in reports for found in report.each_finding())


def new_errors(before: Sequence[Report], after: Sequence[Report]) -> Counter[FaultKey]:
    old, new = (
        Counter(
            fault_of(pair, one) for report in side for pair, one in report.each_finding() if one.severity == "error"
        )
        for side in (before, after)
    )
    return new - old


def is_no_worse(before: Report, after: Report) -> bool:
    if list(map(_name, before.pairs)) != list(map(_name, after.pairs)):
        return False
    return _has_nothing_new(before.findings, after.findings) and all(
        VERDICTS_BEST_FIRST.index(new.verdict) <= VERDICTS_BEST_FIRST.index(old.verdict)
        and _has_nothing_new(old.findings, new.findings)
        for old, new in zip(before.pairs, after.pairs, strict=True)
    )


def _has_nothing_new(before: tuple[Finding, ...], after: tuple[Finding, ...]) -> bool:
    """Tell whether no finding is new. An error hides some warnings and all doubts, which may show once it goes."""
    old, new = (Counter((one.rule, one.site) for one in side if one.severity == "error") for side in (before, after))
    if old != new:
        return new < old
    return Counter(one.rule for one in after) <= Counter(one.rule for one in before)


def _name(pair: PairReport | None) -> object:
    return pair and (pair.model.span.path, pair.model.name, pair.guide.span.path, pair.guide.name, pair.inference)
