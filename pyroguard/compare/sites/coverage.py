"""Both sides must sample the same latents, under the same conditions and in the same turns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from pyroguard.calculus import algebra as A
from pyroguard.calculus.algebra import FALSE, TRUE
from pyroguard.calculus.commands import Require, Sample
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Term
from pyroguard.compare.messages import axes as axes_words
from pyroguard.compare.messages import sites as words
from pyroguard.compare.messages.own_loss import may_be_scored
from pyroguard.compare.messages.phrases import distinct_names
from pyroguard.compare.messages.requirements import unmet
from pyroguard.compare.outcome import Agreement, SiteCell, SiteRow
from pyroguard.compare.scope import PairScope, other
from pyroguard.compare.sites.misspellings import is_beyond_doubt, misspellings
from pyroguard.compare.sites.names import Directory, Lookup, NameMatch, data_holes
from pyroguard.guidetypes.normal_form import Entry, Node, SiteEntry
from pyroguard.guidetypes.syntax import Party
from pyroguard.logic.atoms import conjuncts
from pyroguard.logic.solver import Question, Witness


@record
class Absence:
    """A site that the other side never names."""

    site: SiteEntry
    witness: Witness


def partners(entry: Entry[Node], directory: Directory[Node]) -> Lookup[Node]:
    """Return the entries of the other side that bear this one's name.

    One that plainly always does is the only one that matters: any other would be a duplicate.
    """
    lookup = directory.look_up(entry.address, entry.indices)
    for match in lookup.matches:
        if plainly_implies(entry.guard, match.when):
            return Lookup((match,), ())
    from_data = bool(data_holes(entry.address))
    alike = tuple(match for match in lookup.matches if bool(data_holes(match.entry.address)) == from_data)
    unlike = tuple(match.entry for match in lookup.matches if match not in alike)
    return Lookup(alike, lookup.doubtful + unlike, lookup.from_data) if alike else lookup


def plainly_implies(premise: Term, conclusion: Term) -> bool:
    return premise is conclusion or set(conjuncts(conclusion)) <= set(conjuncts(premise))


def uncovered(entry: Entry[Node], matches: Sequence[NameMatch[Node]]) -> Term:
    """Return the condition that the entry runs and none of its partners does."""
    cover = A.or_(*(match.when for match in matches))
    return FALSE if plainly_implies(entry.guard, cover) else A.and_(entry.guard, A.not_(cover))


def cell_of(site: SiteEntry) -> SiteCell:
    return SiteCell(site.node, site.context.tests, site.guard)


def demote_rows(scope: PairScope, site: SiteEntry, agreement: Agreement) -> None:
    rows = scope.diagnostics.rows
    for position, row in enumerate(rows):
        if row.guide is not None and row.guide.site is site.node and row.agreement != "differ":
            rows[position] = SiteRow(row.address, row.model, row.guide, agreement)


def check_cover(
    scope: PairScope, party: Party, site: SiteEntry, lookup: Lookup[Sample], fault: Term, absent: list[Absence]
) -> bool:
    """Ask for a run in which `party` samples the site and the other side doesn't, and return whether there is one."""
    if scope.is_given_up and len(conjuncts(site.guard)) > 2:
        scope.diagnostics.doubts += 1
        return False
    partner = lookup.matches[0].entry if lookup.matches else None
    ordered = (site, partner) if party == "model" else (partner, site)
    key = scope.key(*(entry.node.place if entry else None for entry in ordered), name=site.address)
    if any(scope.diagnostics.is_full(rule, key) for rule in ("branch-mismatch", "autoguide-mismatch")):
        return not scope.solver().plainly_impossible(fault)
    shown = _surely_not_elsewhere(scope, other(party), site, lookup)
    if shown is FALSE and scope.comparison.is_hidden(other(party)):
        scope.diagnostics.doubts += not scope.solver().plainly_impossible(fault)  # the opaque command has its own note
        return False
    contexts = [match.fixed(match.entry.context) for match in lookup.matches[:8]]
    question = Question(fault, shown, scope.granted(party, site.context, contexts))
    witness = scope.ask(question, site, lambda: words.doubt_of_cover(party, site, contexts))
    if witness is None:
        return False
    if lookup.from_data:
        scope.diagnostics.assume(map(distinct_names, data_holes(site.address)))
    if partner is None:
        absent.append(Absence(site, witness))
    else:
        scope.diagnostics.add(key, words.branch_mismatch(scope.message_context, party, site, partner, witness))
    return True


def _surely_not_elsewhere(scope: PairScope, party: Party, site: SiteEntry, lookup: Lookup[Sample]) -> Term:
    """Return the condition that nothing but the matches can make `party` sample the site."""
    side = scope.comparison.side(party)
    if scope.distant(party).may_bear(site.address) or any(body.opaques for body in side.bodies[1:]):
        return FALSE
    entries: tuple[Entry[Any], ...] = (*lookup.doubtful, *side.main.opaques)
    return A.and_(*(A.not_(_at_any_turn(entry.guard, entry.indices)) for entry in entries))


def _at_any_turn(guard: Term, indices: Sequence[Term]) -> Term:
    return A.and_(*(member for member in conjuncts(guard) if member.variables.isdisjoint(indices)))


def check_excuse(scope: PairScope, site: SiteEntry, lookup: Lookup[Sample]) -> None:
    setting = scope.setting
    unsure = setting.enumerates is None and not setting.prior_fills_gaps
    # A partner that can't be told from the name would go without a check of its support.
    hidden = lookup.doubtful or scope.distant("guide").may_bear(site.address)
    if (unsure or hidden) and not scope.solver().impossible(uncovered(site, lookup.matches)):
        if unsure:
            scope.diagnostics.add(site.node.place, words.may_be_enumerated(scope.message_context, site))
        else:
            scope.undecided(site, words.doubt_of_partner(site))


def check_enumerable(scope: PairScope, site: SiteEntry) -> None:
    """Pyro raises where it tries to enumerate a site and can't, even if the other side has that site too."""
    is_tried = site.node.visits_all and scope.setting.enumerates is not False
    if is_tried and site.node.not_enumerable and not scope.solver().impossible(site.guard):
        scope.undecided(site, axes_words.doubt_of_enumeration(site), reason=site.node.not_enumerable)


def _reached(scope: PairScope, site: SiteEntry, doubt: str, condition: Term = TRUE) -> Witness | None:
    question = Question(A.and_(site.guard, condition), granted=scope.granted("guide", site.context))
    return scope.ask(question, site, lambda: doubt)


def check_refusal(scope: PairScope, site: SiteEntry) -> None:
    auto = site.node.auto
    if auto is not None and auto.refusal is not None and (witness := _reached(scope, site, words.doubt_of_reach(site))):
        key = scope.key(site.node.place, name=site.address), auto.refusal
        scope.diagnostics.add(
            key, words.refused(scope.message_context, site, partners(site, scope.latents["model"]), witness)
        )


def check_unreached(scope: PairScope, requirement: Entry[Require]) -> None:
    """Report a run that reaches the requirement. Unseen code in the model may meet it, so then no witness counts."""
    place, model = requirement.node.place, scope.comparison.model
    if scope.diagnostics.is_full("branch-mismatch", place):
        return
    shown = A.and_(*(A.not_(_at_any_turn(entry.guard, entry.indices)) for entry in model.main.opaques))
    if shown is FALSE or any(body.opaques for body in model.bodies[1:]):
        scope.diagnostics.doubts += not scope.solver().plainly_impossible(requirement.guard)
        return
    question = Question(requirement.guard, shown, scope.granted("guide", requirement.context))
    if witness := scope.ask(question, requirement, lambda: "the guide gets what it asks for"):
        scope.diagnostics.add(place, unmet(scope.message_context, requirement.node, witness))


def check_guide_observations(scope: PairScope) -> set[SiteEntry]:
    """Report what the guide observes. The model's latents of those names need no second finding."""
    spoken_for: set[SiteEntry] = set()
    for site in scope.guide.others:
        role = site.node.role
        namesakes = [m for m in partners(site, scope.latents["model"]).matches if m.condition is TRUE or m.at]
        if role == "observed" and not site.node.auxiliary:
            condition = TRUE
        elif role in ("observed", "deterministic") and namesakes:
            condition = A.or_(*(match.when for match in namesakes))
        else:
            continue
        key = scope.key(site.node.place, name=site.address)
        if scope.diagnostics.is_full("observed-in-guide", key):
            continue
        if scope.setting.has_own_loss and not namesakes:
            if not scope.solver().impossible(site.guard):
                scope.diagnostics.add(key, may_be_scored(scope.message_context, site))
        elif witness := _reached(scope, site, words.doubt_of_reach(site), condition):
            latent = namesakes[0].entry if namesakes else None
            scope.diagnostics.add(key, words.observed_in_guide(scope.message_context, site, latent, witness))
            spoken_for.update(match.entry for match in namesakes)
    return spoken_for


def report_absences(scope: PairScope, in_model: list[Absence], in_guide: list[Absence]) -> None:
    message_context, diagnostics = scope.message_context, scope.diagnostics
    observed = Directory(scope.model.others, scope.work)
    seen = {absence.site: partners(absence.site, observed).matches for absence in in_guide}
    unpaired = [a.site for a in in_model], [a.site for a in in_guide if not seen[a.site]]
    meant = misspellings(*unpaired)
    automatic = next((site.node.auto for site in scope.guide.latents if site.node.auto), None)
    for absence in in_model:
        site, typo = absence.site, meant.get(absence.site)
        key = scope.key(site.node.place, typo.node.place if typo else None, name=site.address)
        if typo is not None:
            diagnostics.add(key, words.misspelt(message_context, site, typo, is_beyond_doubt(site, typo, *unpaired)))
        else:
            missing = words.missing_in_guide(message_context, site, absence.witness, automatic)
            diagnostics.add(
                key, axes_words.not_summed_out(missing, message_context, site) if site.node.not_enumerable else missing
            )
    typos = set(meant.values())
    for absence in in_guide:
        site = absence.site
        if site not in typos:
            namesake = seen[site][0].entry if seen[site] else None
            finding = words.missing_in_model(message_context, site, absence.witness, namesake)
            diagnostics.add(scope.key(site.node.place, name=site.address), finding)
