"""A move must draw each site with the model's shape and base measure, and be able to reach all of its support."""

from __future__ import annotations

from dataclasses import replace

from pyroguard.calculus import algebra as A
from pyroguard.calculus.binders import terms_in
from pyroguard.calculus.commands import Sample
from pyroguard.calculus.domains import ELEMENTWISE_KINDS, SCALAR
from pyroguard.calculus.old_state import reads_old_state
from pyroguard.compare.messages import moves as words
from pyroguard.compare.moves.move import Move
from pyroguard.compare.moves.scope import MoveScope
from pyroguard.compare.sites.names import NameMatch
from pyroguard.compare.supports import inclusion
from pyroguard.compare.supports.membership import measure_of
from pyroguard.compare.supports.shapes import check_shapes
from pyroguard.guidetypes.normal_form import SiteEntry
from pyroguard.logic.shapes import concatenated


def check_support(scope: MoveScope, move: Move, site: SiteEntry, match: NameMatch[Sample]) -> None:
    """Compare one draw with the model's site. A draw where the model has no density is only rejected."""
    if inclusion.may_map_noise(match.entry.node):
        scope.undecided(match.entry, words.doubt_of_reverse(move, site))
    if len(site.node.law.support.event.dims) != len(match.entry.node.law.support.event.dims):
        site, match = _as_one_batch(site), replace(match, entry=_as_one_batch(match.entry))
    if not check_shapes(scope, site, match) or (pair := inclusion.supports_to_compare(scope, site, match)) is None:
        return
    if measure_of(pair.guide) == "point":
        inclusion.check_point(pair)
        return
    is_rejected = pair.model.exact and not pair.model.periodic  # Otherwise Pyro may give a stray value a density.
    if inclusion.check_measures(pair) and (is_rejected or inclusion.check_inside(pair)):
        _check_reach(pair, move)


def _check_reach(pair: inclusion.SupportPair, move: Move) -> None:
    scope, key = pair.scope, ("unverified", pair.site.node.place)
    is_local, had_doubt = reads_old_state(*terms_in(pair.guide)), key in scope.diagnostics.groups
    # Where the move only ever draws from one fixed support, the tests around the draw can't make up for it.
    is_fixed = not is_local and len(scope.latents["guide"].may_bear(pair.site.address)) == 1
    inclusion.check_reach(replace(pair, guards=(A.and_(*pair.guards), pair.guards[1])) if is_fixed else pair)
    if is_local and not had_doubt and key in scope.diagnostics.groups:
        scope.diagnostics.groups[key] = [words.may_stay_near(scope.message_context, move, pair.site, pair.partner)]


def _as_one_batch(site: SiteEntry) -> SiteEntry:
    """A move's density is summed over the whole site, so it may have as an event what the model has in a plate."""
    law = site.node.law
    if law.support.domain.kind not in ELEMENTWISE_KINDS or law.support.event.rest is not None:
        return site
    batch, support = concatenated(law.batch, law.support.event), replace(law.support, event=SCALAR)
    return replace(site, node=replace(site.node, law=replace(law, batch=batch, support=support)))
