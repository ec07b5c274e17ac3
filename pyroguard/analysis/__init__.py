"""Take one file to its pairs' verdicts: find the pairs, translate them, infer their types, and compare those.

This module holds the entry points. `refuelling` repeats `finding` and `joining` until more fuel can't help; `joining`
runs `comparing` at each engine call site, and asks `guesses` which pairs that were found by name to keep.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from pyroguard.analysis import lone_models
from pyroguard.analysis.comparing import CheckedPair as CheckedPair
from pyroguard.analysis.finding import Found, find_in_file, find_named
from pyroguard.analysis.installed import with_installed_packages, without_findings_on_installed_code
from pyroguard.analysis.joining import check_all
from pyroguard.analysis.refuelling import Checked, refuelled
from pyroguard.checks.gather import with_warnings
from pyroguard.findings import Finding, Inference, PairReport, Report, Side
from pyroguard.frontend.budget import Budget
from pyroguard.pairs.call_sites import CallSite
from pyroguard.pairs.discover import declared, reachability
from pyroguard.pairs.discover.module_run import ModuleRun, Watcher
from pyroguard.project.options import NamedPair
from pyroguard.project.project import Project

Finder = Callable[[Watcher | None, frozenset[object]], Found]


def analyse_file(project: Project, path: Path, inference: Inference | None = None) -> Report:
    if not reachability.may_hold_pairs(project, path):
        return Report()
    return analyse_found(project, partial(_finder_in_file, path, project.host(path), inference))


def _finder_in_file(path: Path, host: Path, inference: Inference | None, project: Project) -> Finder:
    if host != path:  # An edited project has yet to learn of the scripts that its notebook writes.
        project.programs_in(host)
    return partial(find_in_file, project, path, inference)


def analyse_found(project: Project, finder_for: Callable[[Project], Finder]) -> Report:
    """Analyse what a finder finds. Annotations are tried on edited copies of the project, which need their own."""
    return _with_advice(project, finder_for, *_with_warnings(finder_for(project)))


def _with_advice(project: Project, finder_for: Callable[[Project], Finder], report: Report, steps: int) -> Report:
    if not any(finding.candidates for _, finding in report.each_finding()):
        return report
    from pyroguard.analysis.settling import with_checked_advice

    def recheck(edited: Project) -> list[PairReport]:
        return [pair.report for pair in with_installed_packages(finder_for(edited)).pairs]

    return with_checked_advice(report, project, recheck, steps)


def _with_cost(find: Finder) -> tuple[Checked, int]:
    """Check the pairs, and count the steps of all the runs that this takes."""
    budgets: list[Budget] = []

    def counted(watch: Watcher | None, needed: frozenset[object]) -> Found:
        found = find(watch, needed)
        budgets.append(found[0].ev.budget)
        return found

    return with_installed_packages(counted), sum(budget.steps for budget in budgets)


def _with_warnings(find: Finder) -> tuple[Report, int]:
    (module_run, call_sites, checked, findings), steps = _with_cost(find)
    call_sites += declared.lone_models(module_run)
    report = Report(tuple(pair.report for pair in checked), tuple(findings))
    report = with_warnings(report, module_run, call_sites, lone_models.findings)
    report = without_findings_on_installed_code(report, module_run)
    alone = (one.model for one in call_sites if one.guide is None and one.translated is not None)
    models = dict.fromkeys(Side(model.name, model.place.span()) for model in alone)
    paired = {pair.model for pair in report.pairs}
    module_run.close()
    return replace(report, lone_models=tuple(model for model in models if model not in paired)), steps


def check_file(project: Project, path: Path, inference: Inference | None = None) -> list[CheckedPair]:
    return with_installed_packages(partial(find_in_file, project, path, inference)).pairs


def check_watched(
    project: Project, target: Path | NamedPair, inference: Inference | None, watch: Watcher
) -> tuple[list[CheckedPair], list[Finding]]:
    """Do as `check_file` or `check_named` does, for a caller that follows the evaluation.

    The findings belong to no pair. Installed packages aren't read, so that their code is never rewritten.
    """
    if isinstance(target, NamedPair):
        return refuelled(partial(find_named, project, target, watch))[2:]
    return refuelled(partial(find_in_file, project, target, inference, watch))[2:]


def check_call_sites(module_run: ModuleRun, call_sites: list[CallSite]) -> tuple[list[CheckedPair], list[Finding]]:
    return check_all(module_run, call_sites, [])


def analyse_named(project: Project, pair: NamedPair) -> Report:
    (module_run, call_sites, checked, _), steps = _with_cost(partial(find_named, project, pair))
    report = with_warnings(Report(tuple(one.report for one in checked)), module_run, call_sites, lone_models.findings)
    report = without_findings_on_installed_code(report, module_run)
    return _with_advice(project, lambda edited: partial(find_named, edited, pair), report, steps)


def check_named(project: Project, pair: NamedPair) -> list[CheckedPair]:
    return with_installed_packages(partial(find_named, project, pair)).pairs
