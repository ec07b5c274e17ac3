"""A pair that is undecided may depend on skipped calls, which then get more fuel."""

from __future__ import annotations

from dataclasses import replace

from pyroguard.calculus.binders import terms_in as terms_of
from pyroguard.calculus.commands import Cond, Loop, Opaque, Sample, commands_of
from pyroguard.calculus.terms import LeafRef, Term, subterms
from pyroguard.frontend.machine import Machine
from pyroguard.pairs.call_sites import CallSite
from pyroguard.pairs.translate.stepping import inputs_of
from pyroguard.values import taint
from pyroguard.values.heap import Location
from pyroguard.values.merging import terms_in
from pyroguard.values.model import MISSING, Cell


def more_fuel(ev: Machine, call_site: CallSite) -> set[object]:
    """Return the functions that a pair needs, as entries of `Skipping.needed`.

    Each is named for the script and for the search that found the pair, since other searches don't need it.
    """
    search = ev.skipping.search_at(call_site.born)
    if ev.skipping.is_run_again(search):  # It has had ample fuel, and each run repeats all the searches.
        return set()
    return {(node, one) for node in _skipped_calls(ev, call_site) for one in (None, search)}


def is_cut_short(ev: Machine, call_site: CallSite) -> bool:
    """Tell whether code that was given up may run the pair."""
    doubts = {doubt.reason for doubt in call_site.doubts}
    return any(code.is_given_up and code.reason in doubts for code in ev.skipping.unfollowed)


def _skipped_calls(ev: Machine, call_site: CallSite) -> set[object]:
    """Return the nodes of the functions whose effect summaries gave or changed something that the pair reads.

    Those that have already had all the fuel that they can get are left out.
    """
    if not ev.skipping.has_skipped or _is_beyond_proof(ev, call_site):
        return set()
    values = list(inputs_of(call_site))
    terms = (*call_site.path, *call_site.solutions.values(), *(term for value in values for term in terms_in(value)))
    places = [term.leaf.skipped for term in subterms(*terms) if isinstance(term, LeafRef)]
    shaping = _shaping_calls(call_site)
    earlier = {
        node
        for location, held in call_site.reads
        for node, address in (ev.skipping.written.get(location, {}).items() if held is not MISSING else ())
        if address < call_site.born and (shaping is None or node in shaping or not _is_tensor(location))
    }
    ev.state(taint.Taints).by_object = call_site.taints
    tainted = taint.find(ev, values, call_site.born)
    blamed = earlier | {place.node for place in (*places, tainted and tainted.skipped) if place}
    return blamed - ev.skipping.exhausted


def _is_tensor(location: Location) -> bool:
    return isinstance(location[0], Cell) and location[0].address != 0


def _shaping_calls(call_site: CallSite) -> set[object] | None:
    """Return the skipped functions whose writes reach a guard, a name or a support; None if that can't be told.

    A helper that averages or loads weights changes only the arguments of distributions, which a verdict seldom reads.
    """
    steps = call_site.translated or call_site.steps or ()
    terms: list[Term] = []
    for command in (one for step in steps for side in (step.guide, step.model) if side for one in commands_of(side)):
        if isinstance(command, Sample) and _has_unknown_support(command):
            return None
        if isinstance(command, Sample):
            terms += (
                command.address,
                *terms_of(replace(command.law.support, weights=None)),
                *terms_of(command.law.batch),
            )
        elif isinstance(command, Cond):
            terms.append(command.test)
        elif isinstance(command, Loop):
            terms += command.test, command.stop, *(() if command.count is None else (command.count,))
    places = (term.leaf.skipped for term in subterms(*terms) if isinstance(term, LeafRef))
    return {place.node for place in places if place} if steps else None


def _has_unknown_support(site: Sample) -> bool:
    return site.role == "latent" and site.law.support.measure == "unknown"


def _is_beyond_proof(ev: Machine, call_site: CallSite) -> bool:
    """Tell whether the pair stays unknown however many of the skipped calls are followed."""
    steps = call_site.translated or call_site.steps or ()
    programs = (program for step in steps for program in (step.guide, step.model) if program)
    commands = (command for program in programs for command in commands_of(program))
    # An opaque command havocs what it is handed, so the later ones may follow from the first.
    first = next((command for command in commands if isinstance(command, Opaque)), None)
    return bool(call_site.doubts) or (first is not None and first.place in ev.skipping.unseen_calls)
