"""Compare the guide types of a model and a guide."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from pyroguard.calculus import algebra as A
from pyroguard.calculus.binders import substitute
from pyroguard.compare.messages import doubts
from pyroguard.compare.messages.phrases import MessageContext
from pyroguard.compare.outcome import EngineSetting, Outcome
from pyroguard.compare.recursion import induction, procedures
from pyroguard.compare.recursion.freshness import check_freshness
from pyroguard.compare.recursion.path_measures import with_measures
from pyroguard.compare.scope import PARTIES, Comparison, PairScope
from pyroguard.compare.sites.branches import match_branches
from pyroguard.compare.sites.coverage import check_guide_observations, check_sites
from pyroguard.compare.sites.duplicates import check_duplicates
from pyroguard.compare.sites.signals import check_signals
from pyroguard.compare.supports.inclusion import check_observations
from pyroguard.compare.supports.parameters import check_parameters
from pyroguard.findings import Verdict
from pyroguard.guidetypes.normal_form import Flat, FlatSide, flatten
from pyroguard.guidetypes.syntax import Typing
from pyroguard.logic.atoms import latents_of
from pyroguard.logic.smt import SmtSolver
from pyroguard.logic.work import LimitReached, WorkLimit, pair_limit

MAX_DRAWN_NAMES = 16


def compare(model: Typing, guide: Typing, setting: EngineSetting, limit: WorkLimit | None = None) -> Outcome:
    """The work is charged to `limit`, which all the comparisons of one pair may share."""
    limit = limit or pair_limit()
    message_context, work = MessageContext(setting, model.place, guide.place), replace(limit)
    engine, outcomes = SmtSolver(work), []
    try:
        for sides in _forms(flatten(model), flatten(guide), procedures.Fresh(work)):
            outcomes.append(_judge(Comparison(*sides, setting, message_context, engine)))
            engine.refresh()
            if outcomes[-1].verdict != "unknown":
                return outcomes[-1]
    except LimitReached as reached:
        outcomes.append(Outcome("unknown", (doubts.too_costly(message_context, reached.allowed),)))
    finally:
        # An outcome's `branches` asks its few questions later, and they decide no verdict.
        limit.steps, work.allowed = work.steps, None
    return outcomes[0]


def _forms(model: FlatSide, guide: FlatSide, fresh: procedures.Fresh) -> Iterator[tuple[FlatSide, FlatSide]]:
    """The pair with its recursion cut in each way that may make the two sides line up."""
    model, guide = (procedures.normalise(side, fresh) for side in (model, guide))
    if procedures.helpers_of(model) or procedures.helpers_of(guide):
        ours, theirs = (procedures.without_silent_helpers(side, fresh) for side in (model, guide))
        if len(ours.procedures) != len(theirs.procedures):
            ours, theirs = (procedures.without_lone_helpers(side, fresh) for side in (ours, theirs))
        yield with_measures(ours, fresh), with_measures(theirs, fresh)
    if (flat_model := procedures.inlined(model, fresh)) and (flat_guide := procedures.inlined(guide, fresh)):
        yield from _inlined_forms(with_measures(flat_model, fresh), with_measures(flat_guide, fresh), fresh)


def _inlined_forms(model: FlatSide, guide: FlatSide, fresh: procedures.Fresh) -> Iterator[tuple[FlatSide, FlatSide]]:
    looped = procedures.with_loops(model, fresh), procedures.with_loops(guide, fresh)
    if bool(looped[0].procedures) != bool(looped[1].procedures):
        looped = procedures.with_loops(model, fresh, on_paths=True), procedures.with_loops(guide, fresh, on_paths=True)
    yield looped
    if model.procedures and guide.procedures and not any(body.opaques for body in (*model.bodies, *guide.bodies)):
        if looped != (model, guide):
            yield model, guide
        aligned = procedures.hoisted(model, guide, fresh), procedures.hoisted(guide, model, fresh)
        busy = procedures.without_idle_calls(aligned[0], fresh), procedures.without_idle_calls(aligned[1], fresh)
        if busy != (model, guide):
            yield busy
        for part, grow in ((slice(1, None), procedures.unfolded), (slice(1), procedures.peeled)):
            sizes = [sum(len(body.latents) for body in side.bodies[part]) for side in (model, guide)]
            if sizes[0] != sizes[1]:
                yield (grow(model, fresh), guide) if sizes[0] < sizes[1] else (model, grow(guide, fresh))


def _judge(comparison: Comparison) -> Outcome:
    diagnostics = comparison.diagnostics
    if _is_too_tangled(comparison):
        return Outcome("unknown", diagnostics.findings())
    induction.prepare(comparison)
    pairing = induction.Pairing(comparison)
    scopes = pairing.scopes()
    # A received branch reads as the model's test, which means nothing until the messages are known to pair.
    if _can_finish(scopes[0]) and all(map(check_signals, scopes)):
        for scope in scopes:
            check_sites(scope)
            induction.check_calls(scope)
            _check_each_side(scope)
        for position, party in enumerate(PARTIES):
            paired = {names[position] for names in pairing.relations}
            for name, body in comparison.side(party).procedures.items():
                if name not in paired:
                    alone = PairScope(
                        comparison, *((body, Flat()) if party == "model" else (Flat(), body)), is_main=False
                    )
                    check_guide_observations(alone)
                    _check_each_side(alone)
            check_freshness(comparison, party)
    verdict: Verdict = "mismatch" if diagnostics.errors else "unknown" if diagnostics.doubts else "verified"
    rows, branches = tuple(diagnostics.rows), partial(match_branches, scopes)
    return Outcome(
        verdict, diagnostics.findings(), tuple(diagnostics.assumes), rows, branches, tuple(diagnostics.witnesses)
    )


def _is_too_tangled(comparison: Comparison) -> bool:
    """Unrolled, a counter makes each name depend on all the branches before it, and any two names may be equal."""
    for party in PARTIES:
        body = comparison.side(party).main
        cutoff = next((abort for abort in body.aborts if abort.node.cutoff), None)
        if cutoff and sum(bool(latents_of(site.address)) for site in body.latents) > MAX_DRAWN_NAMES:
            comparison.diagnostics.add(party, doubts.cut_off(comparison.message_context, party, cutoff.node))
            return True
    return False


def _can_finish(scope: PairScope) -> bool:
    for party in PARTIES:
        aborts = scope.body(party).aborts
        passes = (A.not_(substitute(abort.guard, dict.fromkeys(abort.indices, A.ZERO))) for abort in aborts)
        if aborts and scope.solver().plainly_impossible(A.and_(*passes)):
            explain = (
                doubts.cut_off
                if any(a.node.cutoff for a in scope.model.aborts + scope.guide.aborts)
                else doubts.always_aborts
            )
            scope.diagnostics.add(party, explain(scope.message_context, party, aborts[-1].node))
            return False
    return True


def _check_each_side(scope: PairScope) -> None:
    diagnostics, message_context = scope.diagnostics, scope.message_context
    for party in PARTIES:
        check_duplicates(scope, party)
        check_parameters(scope, party)
        for cause in scope.body(party).opaques:
            key = cause.node.place or cause.node.reason
            if ("unverified", key) not in diagnostics.groups and not scope.solver().plainly_impossible(cause.guard):
                diagnostics.add(key, doubts.opaque(message_context, party, cause.node))
    check_observations(scope)
    _check_cutoffs(scope)


def _check_cutoffs(scope: PairScope) -> None:
    cutoffs = [(party, abort) for party in PARTIES for abort in scope.body(party).aborts if abort.node.cutoff]
    if cutoffs and not scope.diagnostics.errors:
        solver = scope.solver_avoiding([a for a in scope.model.aborts + scope.guide.aborts if not a.node.cutoff])
        for party, abort in cutoffs:
            if not solver.impossible(abort.guard):
                scope.diagnostics.add(party, doubts.cut_off(scope.message_context, party, abort.node))
                return
