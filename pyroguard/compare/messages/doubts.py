"""Notes that say why a pair is neither proved nor refuted."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

from pyroguard.calculus.commands import Abort, Opaque, Require, Sample
from pyroguard.calculus.printer import ELIDED, show, show_address
from pyroguard.calculus.terms import Leaf, LeafRef, Term, subterms
from pyroguard.compare.messages.phrases import MessageContext, labels
from pyroguard.compare.messages.requirements import may_be_unmet
from pyroguard.findings import Finding, Place
from pyroguard.guidetypes.normal_form import Entry
from pyroguard.guidetypes.syntax import Party

MAX_QUOTED = 80  # characters of one piece of code in a headline


def abridged(finding: Finding) -> Finding:
    """Shorten each long term that the headline quotes to its start, which is enough to know it by."""
    return replace(finding, message=re.sub(r"`([^`]*)`", lambda code: f"`{_start(code[1])}`", finding.message))


def _start(code: str) -> str:
    is_name = not set(code) & set("([")
    return code if is_name or len(code) <= MAX_QUOTED else code[: MAX_QUOTED - len(ELIDED)] + ELIDED


def note(
    context: MessageContext, message: str, place: Place | None, label: str, help: str | None, site: str | None = None
) -> Finding:
    return Finding("unverified", "note", message, context.span(place), site, label, help=help)


def undecided(
    context: MessageContext, entry: Entry[Any], doubt: str, fault: Term, reason: str, recursive: bool
) -> Finding:
    """Return the note for an open question. `doubt` completes "could not decide whether"."""
    if isinstance(entry.node, Require):
        return may_be_unmet(context, entry.node)
    place = entry.node.place
    site = show_address(entry.address) if isinstance(entry.node, Sample) else None
    headline = f"could not decide whether {doubt}"
    unknown = [part for part in subterms(fault) if isinstance(part, LeafRef) and (not part.leaf.free or part.leaf.data)]
    culprit = next((part.leaf for part in unknown if part.leaf.reason), None)
    if culprit is not None:
        stopped = culprit.place
        related = labels((place, "this site depends on it")) if stopped is not None and stopped != place else ()
        message, span = f"{headline}: {culprit.reason}", context.span(stopped, place)
        return Finding(
            "unverified", "note", message, span, site, "the proof stops here", related, help=_advice(culprit)
        )
    if reason:
        return note(context, f"{headline}: {reason}", place, "the proof stops here", None, site)
    if unknown:
        message = f"{headline}: that depends on `{show(unknown[0])}`, which the code doesn't determine"
        return note(context, message, place, "the proof stops here", _advice(unknown[0].leaf), site)
    advice = (
        "give the two recursive functions the same tests, and pass the same values to their recursive calls"
        if recursive
        else "write the condition or the bound in the same way on both sides, best in one shared function"
    )
    return note(context, headline, place, "the proof stops here", advice, site)


def _advice(leaf: Leaf) -> str:
    name = leaf.name if leaf.name.isidentifier() else "value"
    return (
        "compute it once and use that value on both sides; or, if its range settles the question, declare it, as in "
        f"`{name}: Annotated[Tensor, constraints.positive]`"
    )


def opaque(context: MessageContext, party: Party, cause: Opaque) -> Finding:
    advice = cause.advice or "if it draws no sites, add `# pyroguard: no-sites` to this line"
    message = f"the {party} may draw sites that can't be seen: {cause.reason}"
    return note(context, message, cause.place, "the proof stops here", advice)


def always_aborts(context: MessageContext, party: Party, abort: Abort) -> Finding:
    message = f"the {party} raises an exception on every run, so there is nothing to compare"
    return note(
        context, message, abort.place, "every run ends at a line like this", "check the arguments of the engine call"
    )


def cut_off(context: MessageContext, party: Party, abort: Abort) -> Finding:
    return note(context, f"the {party} was followed only a few levels deep", abort.place, "the search stops here", None)


def too_costly(context: MessageContext, steps: int) -> Finding:
    message = f"comparing the model with the guide takes more than {steps:,} steps"
    return note(context, message, None, "the proof stops here", None)


def stale_names(context: MessageContext, party: Party, place: Place | None) -> Finding:
    message = f"could not prove that each recursive call of the {party} uses new site names"
    advice = 'give each call a path with a suffix of its own, as in `f"{path}/left"`, and put the path in each name'
    return note(context, message, place, "the proof stops here", advice)


def unmatched_call(party: Party) -> str:
    return f"the other side makes a recursive call wherever the {party} does"


def depends_on_old_state(narrower: Finding) -> Finding:
    message = f"the values that the proposal can give `{narrower.site}` depend on the old state"
    why = "such a chain is valid if it can reach every state in several steps, which pyroguard can't tell"
    advice = "propose from the model's whole support, as a `Normal` around the old value does for a real latent"
    return Finding("unverified", "note", message, narrower.span, narrower.site, notes=(why,), help=advice)
