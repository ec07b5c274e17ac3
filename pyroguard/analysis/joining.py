"""Check each engine call site, and join the results of one pair into one report with the worst verdict."""

from __future__ import annotations

import dataclasses
import os
from collections import defaultdict

from pyroguard.analysis.comparing import CheckedPair, check_call_site
from pyroguard.analysis.finding import pair_key, search_stopped
from pyroguard.analysis.guesses import with_guesses
from pyroguard.analysis.partly_observed import for_all_calls
from pyroguard.findings import VERDICTS_BEST_FIRST, Finding
from pyroguard.pairs.call_sites import CallSite
from pyroguard.pairs.discover.module_run import ModuleRun
from pyroguard.pairs.translate.stepping import Exhausted


def check_all(
    module_run: ModuleRun, call_sites: list[CallSite], findings: list[Finding]
) -> tuple[list[CheckedPair], list[Finding]]:
    def check(call_site: CallSite) -> list[CheckedPair]:
        if call_site.guide is None:
            return []
        try:
            return check_call_site(module_run, call_site)
        except Exception as error:
            if os.environ.get("PYROGUARD_DEBUG"):
                raise
            message = f"pyroguard failed on `{call_site.guide.name}`: {type(error).__name__}: {error}"
            findings.append(Finding("internal-error", "error", message, call_site.guide.place.span()))
            return []

    groups: dict[object, list[CheckedPair]] = defaultdict(list)
    for pair in with_guesses(call_sites, check):
        groups[pair_key(pair.call_site)].append(pair)
    # A guess stands only if it is decided, so one that ran out of fuel may have been a pair.
    sides = {side for one in call_sites if one.guess and pair_key(one) not in groups for side in (one.model, one.guide)}
    exhausted = module_run.ev.state(Exhausted).items()
    findings += (search_stopped(limit.reason, side.place) for side, limit in exhausted if side in sides)
    return [_worst(group) for group in groups.values()], findings


def _worst(group: list[CheckedPair]) -> CheckedPair:
    # A call whose arguments don't fit raises, so it is no run of the pair.
    group = [checked for checked in group if not checked.has_bind_error] or group
    worst = max(group, key=lambda checked: VERDICTS_BEST_FIRST.index(checked.report.verdict))
    findings: dict[object, Finding] = {}
    for checked in (worst, *group):
        for finding in checked.report.findings:
            if finding.rule != "unverified" or worst.report.verdict == "unknown":
                key = finding.rule, finding.site, finding.span
                findings[key] = findings.get(key) or for_all_calls(finding, checked, group)
    assumes = dict.fromkeys(text for checked in group for text in checked.report.assumes)
    report = dataclasses.replace(worst.report, findings=tuple(findings.values()), assumes=tuple(assumes))
    return dataclasses.replace(worst, report=report)
