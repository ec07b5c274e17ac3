"""A latent that is changed in place must still lie in both supports when the step is scored."""

from __future__ import annotations

from functools import partial

from pyroguard.calculus import algebra as A
from pyroguard.calculus.algebra import FALSE, TRUE
from pyroguard.calculus.commands import Sample
from pyroguard.calculus.domains import ELEMENTWISE_KINDS, Support
from pyroguard.calculus.terms import Term
from pyroguard.compare.messages import changed_in_place as words
from pyroguard.compare.scope import PairScope
from pyroguard.compare.sites.names import Lookup
from pyroguard.compare.supports.membership import has_weight, in_bounds, is_whole, measure_of
from pyroguard.guidetypes.normal_form import SiteEntry
from pyroguard.guidetypes.syntax import Party
from pyroguard.logic.solver import Question


def check_changed_value(scope: PairScope, site: SiteEntry, lookup: Lookup[Sample]) -> None:
    value = site.node.scored_at
    if value is None or value is A.latent(site.address) or site.address in scope.faulty:
        return
    supports: list[tuple[Party, Term, Support]] = [("model", TRUE, site.node.law.support)]
    supports += (("guide", match.when, match.fixed(match.entry.node.law.support)) for match in lookup.matches)
    for party, when, support in supports:
        if party == "guide" and measure_of(support) == "point":
            continue  # the point is the very tensor, and has moved with it
        outside, shown = _outside(scope, value, support)
        question = Question(A.and_(site.guard, when, outside), shown, scope.granted("model", site.context))
        if question.fault is not FALSE and (witness := scope.ask(question, site, partial(words.doubt, site))):
            key = scope.key(site.node.place, name=site.address), "changed"
            scope.diagnostics.add(key, words.outside(scope.message_context, site, party, witness))
            return


def _outside(scope: PairScope, value: Term, support: Support) -> tuple[Term, Term]:
    """Return the condition that the value may be outside the support, and what a witness must show besides."""
    if measure_of(support) not in ("lebesgue", "counting") or support.domain.kind not in ELEMENTWISE_KINDS:
        return TRUE, FALSE
    if measure_of(support) == "lebesgue":
        inside = in_bounds(value, support.domain, open_ends=False)
    else:
        weighted = has_weight(value, support, scope.solver().world.read)
        inside = A.and_(in_bounds(value, support.domain), is_whole(value), weighted)
    return (A.not_(inside), TRUE) if support.exact else (TRUE, A.not_(inside))
