"""One file to its pairs' verdicts: find the pairs, translate them, infer their types, and compare those."""

from __future__ import annotations

import dataclasses
import os
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import count, groupby
from pathlib import Path

from pyroguard.calculus import algebra
from pyroguard.calculus.binders import substitution
from pyroguard.calculus.commands import Abort, Bnd, Call, Command, Loop, Mark, Program, Sample, commands_of
from pyroguard.calculus.terms import Const
from pyroguard.checks.gather import with_warnings
from pyroguard.compare.outcome import EngineSetting, Outcome
from pyroguard.compare.refine import compare
from pyroguard.findings import VERDICTS_BEST_FIRST, Finding, Inference, PairReport, Place, Report, Side
from pyroguard.frontend.syntax.unread_code import UnreadCode
from pyroguard.guidetypes.infer import infer
from pyroguard.guidetypes.syntax import Typing
from pyroguard.guidetypes.wellformed import defects
from pyroguard.library.pyro.infer import requirements
from pyroguard.logic.work import WorkLimit
from pyroguard.pairs.call_sites import CallSite, DisplayName, Step
from pyroguard.pairs.discover import conventions, declared, reachability, uncalled, unfollowed
from pyroguard.pairs.discover.module_run import ModuleRun, Watcher
from pyroguard.pairs.translate import blame, fuel, proposals
from pyroguard.pairs.translate.stepping import Exhausted, bind_errors, translate
from pyroguard.project.options import NamedPair, split_target
from pyroguard.project.project import Project
from pyroguard.project.text import absolute
from pyroguard.values.protocol import Assumed

# Where a proof fails, translations cut off at these depths look for a fault, or find that the loops and calls end.
SEARCH_DEPTHS = (1, 2, 3, 5)
Found = tuple[ModuleRun, list[CallSite], list[Finding]]


@dataclass(frozen=True, slots=True)
class CheckedPair:
    """A pair's report, and the step that decided it."""

    report: PairReport
    model: Program
    guide: Program
    model_type: Typing
    guide_type: Typing
    outcome: Outcome
    call_site: CallSite

    @property
    def has_bind_error(self) -> bool:
        sides = (self.model, self.call_site.model), (self.guide, self.call_site.guide)
        return self.report.verdict == "unknown" and any(bind_errors(program.body, side) for program, side in sides)


def analyse_file(project: Project, path: Path, inference: Inference | None = None) -> Report:
    if not reachability.may_hold_pairs(project, path):
        return Report()
    module_run, call_sites, checked, findings = _refuelled(partial(_find, project, path, inference, None))
    call_sites += declared.lone_models(module_run)
    return with_warnings(Report(tuple(pair.report for pair in checked), tuple(findings)), module_run, call_sites)


def check_file(project: Project, path: Path, inference: Inference | None = None) -> list[CheckedPair]:
    return _refuelled(partial(_find, project, path, inference, None))[2]


def check_watched(
    project: Project, target: Path | NamedPair, inference: Inference | None, watch: Watcher
) -> tuple[list[CheckedPair], list[Finding]]:
    """As `check_file` or `check_named`, for a caller that follows the evaluation. The findings belong to no pair."""
    if isinstance(target, NamedPair):
        return _refuelled(partial(_find_named, project, target, watch))[2:]
    return _refuelled(partial(_find, project, target, inference, watch))[2:]


def check_call_sites(module_run: ModuleRun, call_sites: list[CallSite]) -> tuple[list[CheckedPair], list[Finding]]:
    return _check(module_run, call_sites, [])


def analyse_named(project: Project, pair: NamedPair) -> Report:
    module_run, call_sites, checked, _ = _refuelled(partial(_find_named, project, pair, None))
    return with_warnings(Report(tuple(one.report for one in checked)), module_run, call_sites)


def check_named(project: Project, pair: NamedPair) -> list[CheckedPair]:
    return _refuelled(partial(_find_named, project, pair, None))[2]


def _refuelled(
    find: Callable[[frozenset[object]], Found],
) -> tuple[ModuleRun, list[CallSite], list[CheckedPair], list[Finding]]:
    """Check the pairs. Where one is undecided for a skipped call, run the file again with more fuel for that call."""
    needed: frozenset[object] = frozenset()
    for attempt in count():
        module_run, call_sites, findings = find(needed)
        checked, findings = _check(module_run, call_sites, findings)
        open_pairs = {_key(one.call_site) for one in checked if one.report.verdict == "unknown" or one.report.assumes}
        blamed = {
            node for one in call_sites if _key(one) in open_pairs for node in blame.skipped_calls(module_run.ev, one)
        }
        if blamed <= needed or attempt >= module_run.ev.limits.refuellings:
            break
        needed |= blamed
    return module_run, call_sites, checked, findings


def _find_named(project: Project, pair: NamedPair, watch: Watcher | None, needed: frozenset[object]) -> Found:
    """Where the guide's file hands this pair to an engine, those calls say what its inputs are."""
    module_run = ModuleRun(project, absolute(split_target(pair.guide)[0]), pair.inference, watch, needed)
    unfollowed.add_doubts(module_run)
    visible = list(module_run.call_sites)
    declared.by_name(module_run, pair)
    named = module_run.call_sites[len(visible) :]
    wanted = {(call_site.model, call_site.guide) for call_site in named}
    chosen = [call_site for call_site in visible if (call_site.model, call_site.guide) in wanted] or named
    for call_site in chosen:
        call_site.origin = "named"
    return module_run, chosen, []


def _find(
    project: Project, path: Path, inference: Inference | None, watch: Watcher | None, needed: frozenset[object]
) -> Found:
    module_run = ModuleRun(project, path, inference, watch, needed)
    uncalled.explore(module_run)
    findings = [
        Finding("invalid-annotation", "error", f"this `guide-for` can't be followed: {why}", guide.plain.place.span())
        for guide, why in declared.by_annotation(module_run)
        if guide.plain.place is not None
    ]
    conventions.explore(module_run)
    unfollowed.add_doubts(module_run)
    given_up = ((code.reason, code.place) for code in module_run.ev.skipping.unfollowed if code.is_given_up)
    findings += dict.fromkeys(_search_stopped(reason, place) for reason, place in given_up if place)
    findings += module_run.ev.state(UnreadCode).findings
    return module_run, _best_witnessed([*module_run.call_sites, *module_run.idle_engines()]), findings


def _search_stopped(reason: str, place: Place) -> Finding:
    message = f"the search for pairs stopped here, so some may be missing: {reason}"
    return Finding("unverified", "note", message, place.span(), help="name them with `guide_for`")


def _best_witnessed(call_sites: list[CallSite]) -> list[CallSite]:
    """A pair's visible engine calls say what its inputs are, so they make its other occasions needless."""
    rank = {"named": 0, "engine": 0, "uncalled": 1, "annotation": 2, "convention": 3}
    best: dict[object, int] = {}
    for call_site in call_sites:
        best[_key(call_site)] = min(rank[call_site.origin], best.get(_key(call_site), 3))
    return [call_site for call_site in call_sites if rank[call_site.origin] == best[_key(call_site)]]


def _key(call_site: CallSite) -> tuple[DisplayName, DisplayName | None, Inference]:
    return call_site.model, call_site.guide, call_site.call.engine.inference


def _check(
    module_run: ModuleRun, call_sites: list[CallSite], findings: list[Finding]
) -> tuple[list[CheckedPair], list[Finding]]:
    def check(call_site: CallSite) -> list[CheckedPair]:
        if call_site.guide is None:
            return []
        try:
            return _check_call_site(module_run, call_site)
        except Exception as error:
            if os.environ.get("PYROGUARD_DEBUG"):
                raise
            message = f"pyroguard failed on `{call_site.guide.name}`: {type(error).__name__}: {error}"
            findings.append(Finding("internal-error", "error", message, call_site.guide.place.span()))
            return []

    groups: dict[object, list[CheckedPair]] = defaultdict(list)
    for pair in _with_guesses(call_sites, check):
        groups[_key(pair.call_site)].append(pair)
    # A guess stands only if it is decided, so one that ran out of fuel may have been a pair.
    sides = {side for one in call_sites if one.guess and _key(one) not in groups for side in (one.model, one.guide)}
    exhausted = module_run.ev.state(Exhausted).items()
    findings += (_search_stopped(limit.reason, side.place) for side, limit in exhausted if side in sides)
    return [_worst(group) for group in groups.values()], findings


def _with_guesses(call_sites: list[CallSite], check: Callable[[CallSite], list[CheckedPair]]) -> list[CheckedPair]:
    """A guess stands if its sides name the same latents, and the guide has no other model of which that is true."""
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


def _check_call_site(module_run: ModuleRun, call_site: CallSite) -> list[CheckedPair]:
    ev, inference = module_run.ev, call_site.call.engine.inference
    spent = fuel.of(ev, call_site)
    if spent.is_costly and inference in spent.undecided:
        return []
    call_site.doubts += ev.state(UnreadCode).doubts
    steps = translate(ev, call_site)
    is_cut_short = not ev.state(Exhausted).keys().isdisjoint((call_site.model, call_site.guide))
    if call_site.origin not in ("named", "engine") and not (is_cut_short or _is_a_pair(steps[0], call_site)):
        return []
    call_site.translated = steps
    checked = [_compare(call_site, step, spent.comparisons) for step in steps]
    if checked[0].outcome.verdict == "unknown" and _is_open_ended(steps[0]):
        checked[0] = _search(module_run, call_site) or checked[0]
    if checked[0].outcome.verdict == "unknown" and not call_site.guess:
        spent.undecided.add(inference)
    return checked


def _search(module_run: ModuleRun, call_site: CallSite) -> CheckedPair | None:
    ev = module_run.ev
    for depth in SEARCH_DEPTHS:
        if fuel.of(ev, call_site).search_steps > ev.limits.search_steps:
            break
        steps = translate(ev, call_site, ev.limits.for_search(depth))
        bounded = _compare(call_site, steps[0], fuel.of(ev, call_site).comparisons)
        if bounded.outcome.verdict != "unknown":
            return bounded
        if not any(isinstance(command, Abort) and command.cutoff for command in _commands(steps[0])):
            break
    return None


def _commands(step: Step) -> list[Command]:
    return [command for program in (step.model, step.guide) if program for command in commands_of(program)]


def _is_open_ended(step: Step) -> bool:
    return any(isinstance(command, (Loop, Call)) for command in _commands(step))


def _is_a_pair(step: Step, call_site: CallSite) -> bool:
    """An abstract class's methods aren't one, nor are two functions that merely have the conventional names."""
    for program in (step.model, step.guide):
        body = program and program.body
        if isinstance(body.steps[-1] if isinstance(body, Bnd) else body, Abort):
            return call_site.origin == "annotation"
    return call_site.origin != "convention" or any(isinstance(command, Sample) for command in _commands(step))


def _compare(call_site: CallSite, step: Step, limit: WorkLimit) -> CheckedPair:
    assert step.guide is not None and call_site.guide is not None
    engine = call_site.call.engine
    model_type, guide_type = infer(step.model, "model"), infer(step.guide, "guide")
    broken = defects(model_type) + defects(guide_type) if os.environ.get("PYROGUARD_DEBUG") == "types" else []
    assert not broken, broken
    solved = substitution(call_site.solutions)
    path = (*map(solved, call_site.path), *(algebra.le(algebra.ZERO, index) for index in call_site.indices))
    enumerates = (
        bool(engine.enumerates.value) if isinstance(engine.enumerates, Const) and call_site.has_engine else None
    )
    setting = EngineSetting(
        engine.inference, enumerates, engine.prior_fills_gaps, path, engine.loss or engine.name, engine.place
    )
    outcome = _in_users_terms(compare(model_type, guide_type, setting, limit), step.guide, engine.passes_old_state)
    marks = (command.event for command in _commands(step) if isinstance(command, Mark))
    assumes = dict.fromkeys((*(event.text for event in marks if isinstance(event, Assumed)), *outcome.assumes))
    model, guide = (Side(side.name, side.place.span()) for side in (call_site.model, call_site.guide))
    report = PairReport(
        model, guide, engine.inference, outcome.verdict, outcome.findings, tuple(assumes), call_site.origin
    )
    return CheckedPair(report, step.model, step.guide, model_type, guide_type, outcome, call_site)


def _in_users_terms(outcome: Outcome, guide: Program, is_proposal: bool) -> Outcome:
    if outcome.verdict == "verified":
        return outcome
    findings = requirements.reworded(outcome.findings, guide)
    if is_proposal:
        findings = proposals.excused(findings, guide)
        if not any(finding.severity == "error" for finding in findings):
            return dataclasses.replace(outcome, verdict="unknown", findings=findings)
    return dataclasses.replace(outcome, findings=findings)


def _worst(group: list[CheckedPair]) -> CheckedPair:
    # A call whose arguments don't fit raises, so it is no run of the pair.
    group = [checked for checked in group if not checked.has_bind_error] or group
    worst = max(group, key=lambda checked: VERDICTS_BEST_FIRST.index(checked.report.verdict))
    findings: dict[object, Finding] = {}
    for checked in (worst, *group):
        for finding in checked.report.findings:
            if finding.rule != "unverified" or worst.report.verdict == "unknown":
                findings.setdefault((finding.rule, finding.site, finding.span), finding)
    assumes = dict.fromkeys(text for checked in group for text in checked.report.assumes)
    report = dataclasses.replace(worst.report, findings=tuple(findings.values()), assumes=tuple(assumes))
    return dataclasses.replace(worst, report=report)
