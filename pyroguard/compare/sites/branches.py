"""Find the tests at which a guide could take the model's decision instead of making its own."""

from __future__ import annotations

from collections.abc import Sequence

from pyroguard.calculus import algebra as A
from pyroguard.calculus.binders import map_terms, substitution
from pyroguard.compare.outcome import Branches, BranchPair, LoneBranch
from pyroguard.compare.scope import PairScope
from pyroguard.compare.sites.coverage import partners
from pyroguard.compare.sites.names import Directory
from pyroguard.compare.sites.signals import late_draws
from pyroguard.findings import Place
from pyroguard.guidetypes.normal_form import Branch, Entry, EntryContext
from pyroguard.logic.atoms import differ, outer_atoms

NO_PARTNER = "no test of the model was proved to run with it and to decide alike"
OUT_OF_ORDER = "the model draws a latent before its test that the guide draws only after this one"
MEMOISED = "a memo table decides when some latents are drawn, so their order isn't known"
UNEVEN = "it pairs with the model's test in some of the places where it runs, but not in all"


def match_branches(scopes: Sequence[PairScope]) -> Branches:
    """Pair the two sides' tests.

    A place in the source stands for every entry made from it, so all of those must pair alike.
    """
    answers: dict[Place, set[tuple[Place, bool] | str]] = {}
    uses: dict[Place | None, int] = {}
    recursion_in_order = all(map(_calls_keep_order, scopes))
    has_memos = any(site.memo for scope in scopes for site in scope.model.latents + scope.guide.latents)
    for scope in scopes:
        free = list(scope.model.branches)
        for branch in free:
            uses[branch.node.place] = uses.get(branch.node.place, 0) + 1
        for branch in scope.guide.branches:
            if branch.node.place is not None:
                obstacle = MEMOISED if has_memos else None if scope.is_main or recursion_in_order else OUT_OF_ORDER
                answer = obstacle or _partner(scope, branch, free)
                answers.setdefault(branch.node.place, set()).add(answer)
                if not isinstance(answer, str):
                    uses[answer[0]] -= 1
    chosen = [answer[0] for found in answers.values() for answer in found if not isinstance(answer, str)]
    pairs, lone = [], []
    for place, found in answers.items():
        answer = found.pop() if len(found) == 1 else UNEVEN
        if isinstance(answer, str):
            lone.append(LoneBranch(place, answer))
        elif uses[answer[0]] or chosen.count(answer[0]) > 1:
            lone.append(LoneBranch(place, UNEVEN))
        else:
            pairs.append(BranchPair(answer[0], place, answer[1]))
    return Branches(tuple(pairs), tuple(lone))


def _keeps_order(scope: PairScope, sent: EntryContext, received: EntryContext) -> bool:
    together = A.and_(sent.guard, received.guard)
    return all(scope.solver().impossible(fault) for _, fault in late_draws(scope, sent, received, together))


def _calls_keep_order(scope: PairScope) -> bool:
    calls = Directory(scope.model.calls, scope.work)
    return all(
        _keeps_order(scope, match.fixed(match.entry.context).under(match.condition), call.context)
        for call in scope.guide.addressed_calls
        for match in partners(call, calls).matches
    )


def _partner(scope: PairScope, branch: Entry[Branch], free: list[Entry[Branch]]) -> tuple[Place, bool] | str:
    """Take the model's test for this one out of `free`; or say why there is none."""
    solver, test, reason = scope.solver(), branch.node.test, NO_PARTNER
    atoms = set(outer_atoms(test))
    for original in sorted(free, key=lambda candidate: candidate.node.test is not test):
        if original.node.place is None or len(original.indices) != len(branch.indices):
            continue
        candidate = map_terms(original, substitution(dict(zip(original.indices, branch.indices, strict=True))))
        if atoms.isdisjoint(outer_atoms(candidate.node.test)) or not solver.impossible(
            differ(branch.guard, candidate.guard)
        ):
            continue
        for opposite, theirs in ((False, candidate.node.test), (True, A.not_(candidate.node.test))):
            if solver.impossible(A.and_(branch.guard, differ(test, theirs))):
                if _keeps_order(scope, candidate.context, branch.context):
                    free.remove(original)
                    return original.node.place, opposite
                reason = OUT_OF_ORDER
    return reason
