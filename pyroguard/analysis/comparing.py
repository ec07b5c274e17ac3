"""Translate the pair at one engine call site, infer its types, and compare them."""

from __future__ import annotations

import os
from dataclasses import replace

from pyroguard.analysis import defaults
from pyroguard.analysis.implied import implied_facts
from pyroguard.calculus import algebra
from pyroguard.calculus.binders import substitution
from pyroguard.calculus.commands import Abort, Bnd, Call, Command, Loop, Mark, Program, Sample, commands_of
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Const
from pyroguard.compare.outcome import EngineSetting, Outcome
from pyroguard.compare.refine import compare
from pyroguard.findings import PairReport, Side
from pyroguard.frontend.machine import Machine
from pyroguard.frontend.syntax.unread_code import UnreadCode
from pyroguard.guidetypes.infer import infer
from pyroguard.guidetypes.syntax import Typing
from pyroguard.guidetypes.wellformed import defects
from pyroguard.library.distributions.validation import Validation
from pyroguard.library.pyro.infer.moves import MoveList
from pyroguard.logic.work import WorkLimit
from pyroguard.pairs.call_sites import CallSite, Step
from pyroguard.pairs.discover.module_run import ModuleRun
from pyroguard.pairs.translate import fuel
from pyroguard.pairs.translate.stepping import Exhausted, bind_errors, translate
from pyroguard.values.protocol import Assumed, Drawn

# Where a proof fails, translations cut off at these depths look for a fault, or find that the loops and calls end.
SEARCH_DEPTHS = (1, 2, 3, 5)
MAX_SEARCHED_LATENTS = 64  # for a list of moves, each of which is compared with all of them


@record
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


def check_call_site(module_run: ModuleRun, call_site: CallSite) -> list[CheckedPair]:
    ev, engine = module_run.ev, call_site.call.engine
    spent = fuel.of(ev, call_site)
    # The option that turns enumeration off often picks other sites too, so that call may still show a fault.
    kind = engine.inference, engine.enumerates is algebra.FALSE
    if spent.is_costly and kind in spent.undecided:
        return []
    call_site.doubts += ev.state(UnreadCode).doubts
    steps = translate(ev, call_site)
    is_cut_short = not ev.state(Exhausted).keys().isdisjoint((call_site.model, call_site.guide))
    if call_site.origin not in ("named", "engine") and not (is_cut_short or _is_a_pair(steps[0], call_site)):
        return []
    call_site.translated = steps
    checked = [_compare(ev, call_site, step, spent.comparisons) for step in steps]
    if checked[0].outcome.verdict == "unknown" and _is_open_ended(steps[0]):
        checked[0] = _search(module_run, call_site) or checked[0]
    if checked[0].outcome.verdict == "unknown":
        checked[0] = _fault_at_defaults(module_run, call_site) or checked[0]
    if checked[0].outcome.verdict == "unknown" and not call_site.guess:
        spent.undecided.add(kind)
    return checked


def _search(module_run: ModuleRun, call_site: CallSite) -> CheckedPair | None:
    ev = module_run.ev
    for depth in SEARCH_DEPTHS:
        if fuel.of(ev, call_site).search_steps > ev.limits.search_steps:
            break
        steps = translate(ev, call_site, ev.limits.for_search(depth))
        if isinstance(call_site.call.engine.guide, MoveList) and _latents_in(steps[0].model) > MAX_SEARCHED_LATENTS:
            break
        bounded = _compare(ev, call_site, steps[0], fuel.of(ev, call_site).comparisons)
        if bounded.outcome.verdict != "unknown":
            return bounded
        if not any(isinstance(command, Abort) and command.cutoff for command in _commands(steps[0])):
            break
    return None


def _fault_at_defaults(module_run: ModuleRun, call_site: CallSite) -> CheckedPair | None:
    ev = module_run.ev
    if (found := defaults.at_defaults(ev, call_site)) is None:
        return None
    narrowed, note = found
    checked = _compare(ev, narrowed, translate(ev, narrowed)[0], fuel.of(ev, call_site).comparisons)
    if checked.outcome.verdict != "mismatch":
        return None
    report = replace(checked.report, findings=defaults.with_note(checked.report.findings, note))
    return replace(checked, report=report, call_site=call_site)


def _latents_in(program: Program) -> int:
    return sum(isinstance(one, Sample) and one.role == "latent" for one in commands_of(program))


def _commands(step: Step) -> list[Command]:
    return [command for program in (step.model, step.guide) if program for command in commands_of(program)]


def _is_open_ended(step: Step) -> bool:
    return any(isinstance(command, (Loop, Call)) for command in _commands(step))


def _is_a_pair(step: Step, call_site: CallSite) -> bool:
    """Return whether the sides are a real pair, unlike an abstract class's methods or two functions that merely have
    the conventional names.
    """
    for program in (step.model, step.guide):
        body = program and program.body
        if isinstance(body.steps[-1] if isinstance(body, Bnd) else body, Abort):
            return call_site.origin == "annotation"
    return call_site.origin != "convention" or any(map(_is_a_site, _commands(step)))


def _is_a_site(command: Command) -> bool:
    """A site under a handler that isn't followed leaves no `Sample`, but it still shows that the code is Pyro's."""
    return isinstance(command, Sample) or (isinstance(command, Mark) and isinstance(command.event, Drawn))


def _compare(ev: Machine, call_site: CallSite, step: Step, limit: WorkLimit) -> CheckedPair:
    assert step.guide is not None and call_site.guide is not None
    engine = call_site.call.engine
    model_type, guide_type = infer(step.model, "model"), infer(step.guide, "guide")
    broken = defects(model_type) + defects(guide_type) if os.environ.get("PYROGUARD_DEBUG") == "types" else []
    assert not broken, broken
    solved = substitution(call_site.solutions)
    known = map(solved, (*call_site.path, *call_site.turn_facts))
    path = (*known, *(algebra.le(algebra.ZERO, index) for index in call_site.indices))
    enumerates = (
        bool(engine.enumerates.value) if isinstance(engine.enumerates, Const) and call_site.has_engine else None
    )
    setting = EngineSetting(
        engine.inference,
        enumerates,
        engine.prior_fills_gaps,
        (*path, *implied_facts(step.model, step.guide, validates=not ev.state(Validation).may_be_off)),
        engine.loss or engine.name,
        engine.place,
        engine.passes_old_state,
        engine.has_own_loss,
        engine.combined_if,
    )
    if isinstance(engine.guide, MoveList):
        from pyroguard.analysis.move_lists import compare_list

        outcome = compare_list(model_type, step.guide, engine.guide, setting, limit)
    else:
        outcome = compare(model_type, guide_type, setting, limit)
    marks = (command.event for command in _commands(step) if isinstance(command, Mark))
    assumes = dict.fromkeys((*(event.text for event in marks if isinstance(event, Assumed)), *outcome.assumes))
    model, guide = (Side(side.name, side.place.span()) for side in (call_site.model, call_site.guide))
    report = PairReport(
        model, guide, engine.inference, outcome.verdict, outcome.findings, tuple(assumes), call_site.origin
    )
    return CheckedPair(report, step.model, step.guide, model_type, guide_type, outcome, call_site)
