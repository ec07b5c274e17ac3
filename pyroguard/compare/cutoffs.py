"""Check the runs that end early: at an exception, or where a bounded translation was cut off."""

from __future__ import annotations

from pyroguard.calculus import algebra as A
from pyroguard.calculus.binders import substitute
from pyroguard.compare.messages import doubts
from pyroguard.compare.scope import PARTIES, Comparison, PairScope
from pyroguard.logic.atoms import latents_of

MAX_DRAWN_NAMES = 16


def has_too_many_drawn_names(comparison: Comparison) -> bool:
    """Give up, with a note, on an unrolled side with many names that depend on latents, since any two may be equal."""
    for party in PARTIES:
        body = comparison.side(party).main
        cutoff = next((abort for abort in body.aborts if abort.node.cutoff), None)
        if cutoff and sum(bool(latents_of(site.address)) for site in body.latents) > MAX_DRAWN_NAMES:
            comparison.diagnostics.add(party, doubts.cut_off(comparison.message_context, party, cutoff.node))
            return True
    return False


def can_finish(scope: PairScope) -> bool:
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


def check_cutoffs(scope: PairScope) -> None:
    cutoffs = [(party, abort) for party in PARTIES for abort in scope.body(party).aborts if abort.node.cutoff]
    if cutoffs and not scope.diagnostics.errors:
        solver = scope.solver_avoiding([a for a in scope.model.aborts + scope.guide.aborts if not a.node.cutoff])
        for party, abort in cutoffs:
            if not solver.impossible(abort.guard):
                scope.diagnostics.add(party, doubts.cut_off(scope.message_context, party, abort.node))
                return
