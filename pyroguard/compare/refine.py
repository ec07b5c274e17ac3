"""Decide whether a guide's type refines its model's: `Γ ⊢ G ⊑ M` in docs/theory.md.

Each rule there is one function here, under the rule's name, with a line for each premise. A premise that is false adds
an error with its witness to the diagnostics, and one that stays open adds a note. The derivation goes on in both cases,
so that one check reports every fault. The premises share the solver's effort, so the earlier ones get more of it.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from pyroguard.calculus.algebra import FALSE
from pyroguard.calculus.commands import Sample
from pyroguard.compare import cutoffs
from pyroguard.compare.messages import doubts
from pyroguard.compare.messages import supports as support_words
from pyroguard.compare.messages.phrases import MessageContext
from pyroguard.compare.outcome import EngineSetting, Outcome, SiteRow
from pyroguard.compare.recursion import induction, procedures
from pyroguard.compare.recursion.forms import forms
from pyroguard.compare.scope import PARTIES, Comparison, PairScope, other
from pyroguard.compare.sites import coverage
from pyroguard.compare.sites.branches import match_branches
from pyroguard.compare.sites.coverage import Absence, cell_of, partners, uncovered
from pyroguard.compare.sites.duplicates import check_duplicates
from pyroguard.compare.sites.names import Directory, Lookup, NameMatch
from pyroguard.compare.sites.signals import check_signals
from pyroguard.compare.supports import inclusion
from pyroguard.compare.supports.changed_in_place import check_changed_value
from pyroguard.compare.supports.membership import measure_of
from pyroguard.compare.supports.parameters import check_parameters
from pyroguard.compare.supports.proposals import excuse_local_moves
from pyroguard.compare.supports.shapes import check_shapes
from pyroguard.findings import Verdict
from pyroguard.guidetypes.normal_form import Flat, FlatSide, SiteEntry, flatten
from pyroguard.guidetypes.syntax import Party, Typing
from pyroguard.logic.smt import SmtSolver
from pyroguard.logic.solver import Question
from pyroguard.logic.work import LimitReached, WorkLimit, pair_limit


def compare(model: Typing, guide: Typing, setting: EngineSetting, limit: WorkLimit | None = None) -> Outcome:
    """Give the pair its verdict. The work is charged to `limit`, which all the comparisons of one pair may share."""
    sides = flatten(model), flatten(guide)
    outcome = _first_decided(sides, MessageContext(setting, model.place, guide.place), limit or pair_limit())
    return excuse_local_moves(outcome, sides[1]) if setting.passes_old_state else outcome


def _first_decided(sides: tuple[FlatSide, FlatSide], context: MessageContext, limit: WorkLimit) -> Outcome:
    """Try the rules on each form of the pair. If none is decided, the first form's notes say why."""
    work = replace(limit)
    smt, outcomes = SmtSolver(work), []
    try:
        for form in forms(*sides, procedures.Fresh(work)):
            outcomes.append(_derive(Comparison(*form, context.setting, context, smt)))
            smt.refresh()
            if outcomes[-1].verdict != "unknown":
                return outcomes[-1]
    except LimitReached as reached:
        outcomes.append(Outcome("unknown", (doubts.too_costly(context, reached.allowed),)))
    finally:
        # An outcome's `branches` asks its few questions later, and they decide no verdict.
        limit.steps, work.allowed = work.steps, None
        smt.close()
    return outcomes[0]


def _derive(comparison: Comparison) -> Outcome:
    found = comparison.diagnostics
    if cutoffs.has_too_many_drawn_names(comparison):
        return Outcome("unknown", found.findings())
    branches = partial(match_branches, _program(comparison))
    verdict: Verdict = "mismatch" if found.errors else "unknown" if found.doubts else "verified"
    return Outcome(verdict, found.findings(), tuple(found.assumes), tuple(found.rows), branches, tuple(found.witnesses))


def _program(comparison: Comparison) -> list[PairScope]:
    """(Program): the main bodies refine, and so does each pair of procedures in Δ. Returns the scopes of all these."""
    induction.prepare(comparison)
    pairing = induction.Pairing(comparison)
    scopes = pairing.scopes()  # This finds Δ, and proves that each call keeps its invariants and its equal results.
    # A received branch reads as the model's test, which means nothing until the messages are known to pair.
    if not (cutoffs.can_finish(scopes[0]) and all(map(_receive, scopes))):
        return scopes
    for scope in scopes:
        _body(scope)
    for position, party in enumerate(PARTIES):
        paired = {names[position] for names in pairing.relations}
        for name, body in comparison.side(party).procedures.items():
            if name not in paired:
                model, guide = (body, Flat()) if party == "model" else (Flat(), body)
                alone = PairScope(comparison, model, guide, is_main=False)
                coverage.check_guide_observations(alone)
                _formed(alone)
        if comparison.side(party).procedures:
            from pyroguard.compare.recursion.freshness import check_freshness

            check_freshness(comparison, party)
    return scopes


def _receive(scope: PairScope) -> bool:
    """(Receive): the model can answer each branch that the guide receives. Returns whether the messages pair."""
    return check_signals(scope)


def _body(scope: PairScope) -> None:
    """(Body): each latent is covered, partners' supports relate, each call is matched, and both are well formed."""
    observed_in_guide = coverage.check_guide_observations(scope)  # This premise of Formed explains a missing latent.
    absent: dict[Party, list[Absence]] = {"model": [], "guide": []}
    paired: set[SiteEntry] = set()
    for site in scope.model.latents:
        paired.update(_model_latent(scope, site, site in observed_in_guide, absent["model"]))
    for site in scope.guide.latents:
        _guide_latent(scope, site, site in paired, absent["guide"])
    coverage.report_absences(scope, absent["model"], absent["guide"])
    check_calls(scope)
    _formed(scope)


def _model_latent(scope: PairScope, site: SiteEntry, is_observed: bool, absent: list[Absence]) -> list[SiteEntry]:
    """Apply Body's premises to one latent of the model, record its rows, and return its partners."""
    found, lookup = scope.diagnostics, partners(site, scope.latents["guide"])
    before = found.errors, found.doubts
    is_excused = _excused(scope, site, lookup)
    is_lacking = is_observed or not (is_excused or _cover(scope, "model", site, lookup, absent))
    covered = "differ" if is_lacking else found.agreement_since(*before, "agree")
    if not is_lacking:
        coverage.check_enumerable(scope, site)
    for match in lookup.matches:
        before = found.errors, found.doubts
        is_narrower = _support(scope, site, match)
        agreement = found.agreement_since(*before, "narrower" if is_narrower and covered == "agree" else covered)
        found.rows.append(SiteRow(site.address, cell_of(site), cell_of(match.entry), agreement))
    check_changed_value(scope, site, lookup)
    if not lookup.matches:
        found.rows.append(SiteRow(site.address, cell_of(site), None, "excused" if covered == "agree" else covered))
    return [match.entry for match in lookup.matches]


def _guide_latent(scope: PairScope, site: SiteEntry, is_paired: bool, absent: list[Absence]) -> None:
    """Apply Body's premises to one latent of the guide, and record or correct its rows."""
    found = scope.diagnostics
    before = found.errors, found.doubts
    coverage.check_refusal(scope, site)
    coverage.check_enumerable(scope, site)
    is_excused = site.node.auxiliary  # (Excused), on the guide's side
    is_covered = is_excused or _cover(scope, "guide", site, partners(site, scope.latents["model"]), absent)
    agreement = found.agreement_since(*before, "excused") if is_covered else "differ"
    if not is_paired:
        found.rows.append(SiteRow(site.address, None, cell_of(site), agreement))
    elif agreement != "excused":
        coverage.demote_rows(scope, site, agreement)


def _cover(scope: PairScope, party: Party, site: SiteEntry, lookup: Lookup[Sample], absent: list[Absence]) -> bool:
    """(Cover): wherever the site runs, a partner does. Returns False if a witness refutes that."""
    fault = uncovered(site, lookup.matches)
    return fault is FALSE or not coverage.check_cover(scope, party, site, lookup, fault, absent)


def _excused(scope: PairScope, site: SiteEntry, lookup: Lookup[Sample]) -> bool:
    """(Excused): the engine sums the model's site out, or draws it from the prior."""
    if not scope.comparison.is_excused(site.node):
        return False
    coverage.check_excuse(scope, site, lookup)
    return True


def _support(scope: PairScope, site: SiteEntry, match: NameMatch[Sample]) -> bool:
    """(Support): one shape, one base measure, and inclusion. Returns whether the guide's support is merely narrower."""
    if scope.setting.inference == "mh" and inclusion.may_map_noise(match.entry.node):
        scope.undecided(match.entry, support_words.doubt_of_reverse(site))
    if not check_shapes(scope, site, match) or (pair := inclusion.supports_to_compare(scope, site, match)) is None:
        return False
    if measure_of(pair.guide) == "point":
        _point(pair)
        return False
    return inclusion.check_measures(pair) and inclusion.check_inside(pair) and inclusion.check_reach(pair)


def _point(pair: inclusion.SupportPair) -> None:
    """(Point): a point mass lies in the model's support. Under SVI every point lies in a periodic one."""
    if not (pair.model.periodic and pair.scope.setting.inference == "svi"):
        inclusion.check_point(pair)


def check_calls(scope: PairScope) -> None:
    """(Call): each call that draws latents has a partner, as a site must. Δ's invariants are already proved."""
    for party in PARTIES:
        directory = Directory(scope.body(other(party)).addressed_calls, scope.work)
        for call in scope.body(party).addressed_calls:
            fault = uncovered(call, partners(call, directory).matches)
            scope.ask(Question(fault, FALSE), call, partial(doubts.unmatched_call, party))


def _formed(scope: PairScope) -> None:
    """(Formed): names are distinct, no requirement, unknown code or cutoff is reached, and the data stay possible."""
    for party in PARTIES:
        check_formed(scope, party)
    inclusion.check_observations(scope)
    cutoffs.check_cutoffs(scope)


def check_formed(scope: PairScope, party: Party) -> None:
    """Apply those premises of Formed that speak of one side."""
    found = scope.diagnostics
    for requirement in scope.body(party).requirements:
        coverage.check_unreached(scope, requirement)
    check_duplicates(scope, party)
    check_parameters(scope, party)  # This is no premise: it only warns.
    for cause in scope.body(party).opaques:
        key = cause.node.place or cause.node.reason
        if ("unverified", key) not in found.groups and not scope.solver().plainly_impossible(cause.guard):
            found.add(key, doubts.opaque(scope.message_context, party, cause.node))
