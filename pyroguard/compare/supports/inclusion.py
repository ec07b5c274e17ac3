"""The guide must stay inside the model's support and, for sampling engines, reach all of it.

Each direction is asked in its own world: "inside" of the runs that the guide draws, "all of it" of those that the
model draws. So two sides that draw dependent values in opposite orders can still agree.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from pyroguard.calculus import algebra as A
from pyroguard.calculus.algebra import FALSE, TRUE
from pyroguard.calculus.commands import Law, Sample
from pyroguard.calculus.domains import (
    ELEMENTWISE_KINDS,
    OPEN_UNIT,
    WHOLE_KINDS,
    Domain,
    Support,
    declared_domain,
    within,
)
from pyroguard.calculus.old_state import reads_old_state
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Application, Const, DomainKind, Eq, LeafRef, Sum, Term, Vector, subterms
from pyroguard.compare.messages import supports as words
from pyroguard.compare.scope import PairScope
from pyroguard.compare.sites.names import NameMatch
from pyroguard.compare.sites.tensor_guards import by_rows
from pyroguard.compare.supports.membership import (
    category_lost,
    has_weight,
    in_bounds,
    measure_of,
    strays_with_room,
    typical,
)
from pyroguard.compare.supports.shapes import not_negative
from pyroguard.compare.supports.structure import Structure, kind_within
from pyroguard.compare.topics import Topic
from pyroguard.guidetypes.normal_form import SiteEntry
from pyroguard.guidetypes.syntax import Party
from pyroguard.logic import shapes
from pyroguard.logic.atoms import below, latents_of, outer_atoms
from pyroguard.logic.levels import Levels
from pyroguard.logic.selections import extreme_facts, within_extremes
from pyroguard.logic.solver import Question, Witness

# Manifolds of one dimension share a base measure.
_CARRIERS: dict[DomainKind, DomainKind] = {
    "lower_cholesky": "lower_triangular",
    "positive_definite": "symmetric",
    "positive_semidefinite": "symmetric",
}
_ROUNDING_ERROR = 1e-12


@record
class SupportPair:
    scope: PairScope
    site: SiteEntry
    partner: SiteEntry
    model: Support
    guide: Support
    guards: tuple[Term, Term]  # the model's and the guide's
    match: NameMatch[Sample]

    @property
    def key(self) -> object:
        return self.scope.key(self.site.node.place, self.partner.node.place, name=self.site.address)

    @property
    def view(self) -> words.View:
        return words.View(self.scope.message_context, self.site, self.partner, self.model, self.guide)

    def by_rows(self, fault: Term, drawer: Party = "guide") -> Term:
        shape = shapes.concatenated(self.site.node.law.batch, self.model.event)
        return by_rows(fault, shape, self.scope.solver(drawer).world)

    def ask(
        self, fault: Term, shown: Term, rule: str, drawer: Party = "guide", special: Term = FALSE
    ) -> Witness | None:
        """Ask for a witness of the fault.

        `special` is the fault in some of the runs, where a witness is easier to find.
        """
        scope = self.scope
        if fault is FALSE or scope.diagnostics.is_full(rule, self.key):
            return None
        granted = scope.granted("model", self.site.context, [self.match.fixed(self.partner.context)])
        # An input may choose the branch, but one that sets a bound is whatever suits the other bounds.
        inputs_vary = not any(isinstance(part, LeafRef) and part.leaf.data for part in subterms(fault))
        sized = not_negative(*(each.domain.high for each in (self.model, self.guide) if each.weights_axis))
        read = scope.solver(drawer).world.read
        question = Question(
            A.and_(*self.guards, fault, sized), A.and_(shown, typical(read(fault))), granted, inputs_vary
        )
        # A mixture's categories are as many as its weights, whose number may already be assumed to agree.
        known = A.and_(extreme_facts(fault), *(scope.equal_events if self.model.weights_axis else ()))
        if known is not TRUE and scope.solver(drawer).impossible(A.and_(question.fault, known)):
            return None
        if special is not FALSE:
            narrow = replace(question, fault=A.and_(*self.guards, special), shown=typical(special))
            question = narrow if scope.solver(drawer).plain_witness(scope.on_path(narrow)) else question
        core = (fault,) if self.guide.point is None else (fault, self.guide.point)
        topic = Topic(tuple(map(read, core)), self.model.domain, reason=self.guide.reason or self.model.reason)
        witness = scope.ask(question, self.site, lambda: words.doubt(self.view, rule), drawer, topic)
        if witness is not None:
            scope.faulty.add(self.site.address)
        return witness


def supports_to_compare(scope: PairScope, site: SiteEntry, match: NameMatch[Sample]) -> SupportPair | None:
    """Pair the two supports. Returns None if they are the same, or if one is unknown, which is reported."""
    model, guide = site.node.law.support, match.fixed(match.entry.node.law.support)
    if model == guide and (model.exact or model.measure == "unknown") and model.measure != "point":
        return None
    pair = SupportPair(scope, site, match.entry, model, guide, (site.guard, match.when), match)
    if "unknown" in (measure_of(model), measure_of(guide)):
        pair.ask(TRUE, FALSE, "unverified")
        return None
    return pair


def may_map_noise(site: Sample) -> bool:
    """Tell whether the site may be a point that maps auxiliary noise, as most AutoGuides draw.

    Metropolis-Hastings has no way back from such a draw, since the reverse gets the same noise.
    """
    return site.law.support.covers_domain or site.auto is not None


def check_measures(pair: SupportPair) -> bool:
    """Report two base measures that differ, and return whether they agree."""
    measures = measure_of(pair.model), measure_of(pair.guide)
    if carrier_of(pair.model) == carrier_of(pair.guide) or measures == ("atom_at_zero", "lebesgue"):
        return True
    if witness := pair.ask(TRUE, TRUE, "measure-mismatch"):
        pair.scope.diagnostics.add(pair.key, words.measure_mismatch(pair.view, witness))
    return False


def check_inside(pair: SupportPair) -> bool:
    """Report a draw of the guide's outside the model's support. Returns False if there is one."""
    scope, model = pair.scope, pair.model
    if _rejects_stray_moves(pair):
        return True
    fault, shown = _escape(pair, "guide")
    shown = FALSE if model.periodic else shown
    special = _level_escape(pair) if fault is not FALSE and shown is TRUE else FALSE
    if witness := pair.ask(fault, shown, "guide-outside-support", special=special):
        scope.diagnostics.add(pair.key, words.outside(pair.view, witness))
        return False
    return True


def _rejects_stray_moves(pair: SupportPair) -> bool:
    """Return whether the engine rejects each draw outside the model's support, as Metropolis-Hastings does.

    It goes by Pyro's densities, which are positive outside a periodic support and at a category of weight zero.
    """
    scope, model = pair.scope, pair.model
    if not scope.setting.passes_old_state or not model.exact or model.periodic or measure_of(model) == "point":
        return False
    return has_weight(A.latent(pair.site.address), model, scope.solver().world.read) is TRUE


def _level_escape(pair: SupportPair) -> Term:
    """Return the condition that an end of the guide's interval is beyond the model's, in the runs where a sum has a
    value.
    """
    ends = [end for support in (pair.guide, pair.model) for end in (support.domain.low, support.domain.high)]
    if measure_of(pair.guide) != "lebesgue" or all(isinstance(end, Const) for end in ends):
        return FALSE
    world = pair.scope.solver().world
    ends = list(map(world.read, ends))
    low, high, outer_low, outer_high = level = list(map(Levels(world).everywhere, ends))
    return FALSE if level == ends else A.and_(below(low, high), A.or_(below(low, outer_low), below(outer_high, high)))


def carrier_of(support: Support) -> tuple[str, str]:
    measure, kind = measure_of(support), support.domain.kind
    return measure, _CARRIERS.get(kind, kind) if measure == "manifold" else ""


def check_point(pair: SupportPair) -> None:
    scope, model, point = pair.scope, pair.model, pair.guide.point
    if point is None or (model.measure == "point" and model.point is None):
        pair.ask(TRUE, FALSE, "unverified")
        return
    world, special = scope.solver().world, FALSE
    if model.point is not None and measure_of(model) == "point":
        fault, shown = A.not_(A.eq(point, model.point)), TRUE
    else:
        value, dims = world.read(point), model.event.dims
        fault, shown = Structure(model.domain, dims[-1] if dims else None, world).violation(point)
        if model.domain.kind in ELEMENTWISE_KINDS or model.domain.kind == "ordered":
            value = _short_of_one(value, point, pair.site.node.law)
            inside = TRUE if _is_declared_in(point, model.domain) else in_bounds(value, model.domain)
            weightless = A.not_(has_weight(value, model, world.read))
            clearly = pair.by_rows(A.or_(strays_with_room(value, model.domain), weightless))
            strays = pair.by_rows(A.or_(A.not_(inside), weightless))
            fault, shown = A.or_(fault, strays), A.or_(A.and_(fault, shown), clearly)
            if (level := Levels(world).everywhere(value)) is not value:
                special = A.not_(in_bounds(level, model.domain, open_ends=False))
        if not model.exact:
            fault, shown = TRUE, A.and_(fault, shown)
        if _reads_old(scope, point) and _rejects_stray_moves(pair):  # The point may be inside from other states.
            shown = special = FALSE
    if witness := pair.ask(fault, shown, "guide-outside-support", special=special):
        scope.diagnostics.add(pair.key, words.outside(pair.view, witness))
    elif scope.setting.inference != "svi" and measure_of(model) != "point":
        single = A.eq(model.domain.low, model.domain.high) if measure_of(model) == "counting" else FALSE
        spread = any(site.node.auxiliary for site in _sources(scope, point)) or _reads_old(scope, point)
        if witness := pair.ask(A.not_(single), A.const(not spread), "guide-misses-support"):
            scope.diagnostics.add(pair.key, words.misses(pair.view, witness))


def _short_of_one(value: Term, point: Term, law: Law) -> Term:
    """Narrow the value's range: no element of a point inside a simplex of two or more is 1."""
    own, sizes = declared_domain(point), (*law.batch.dims, *law.support.event.dims)
    is_inside = own is not None and own.kind == "simplex" and own.low_open
    return within(value, OPEN_UNIT) if is_inside and sizes and (A.integer_of(sizes[-1]) or 0) > 1 else value


def _is_declared_in(point: Term, domain: Domain) -> bool:
    """Return whether the point is declared to lie in the domain.

    The solver can't see that where computed bounds might leave no room between them.
    """
    own = declared_domain(point)
    return own is not None and (own.low, own.high, own.low_open, own.high_open) == (domain.low, domain.high, True, True)


def _sources(scope: PairScope, *terms: Term) -> list[SiteEntry]:
    """Return the guide's sites whose values the terms read."""
    directory = scope.latents["guide"]
    return [site for term in terms for latent in latents_of(term) for site in directory.may_bear(latent.args[0])]


def _reads_old(scope: PairScope, *terms: Term) -> bool:
    """Return whether the terms read the previous trace, which a Metropolis-Hastings proposal is given as `old`."""
    parts = (part for part in subterms(*terms) if isinstance(part, (LeafRef, Application)))
    leaves = (part.leaf if isinstance(part, LeafRef) else part.function for part in parts)
    is_named_old = any(leaf.name.startswith("old") for leaf in leaves)
    return scope.setting.inference == "mh" and (is_named_old or reads_old_state(*terms))


def check_reach(pair: SupportPair) -> bool:
    scope, guide = pair.scope, pair.guide
    fault, shown = _escape(pair, "model")
    if fault is FALSE:
        return False
    if scope.setting.inference == "svi":  # only a note is at stake, so it is not worth a call to z3
        if scope.diagnostics.is_full("guide-misses-support", pair.key):
            return fault is TRUE
        solver = scope.solver("model")
        if fault is TRUE and shown is TRUE:
            both = A.and_(*pair.guards)
            # Tests of an option's text may exclude each other in a way that only z3 sees.
            needs_z3 = both not in pair.guards and any(part.sort == "str" for part in _compared(both))
            narrower = not (solver.impossible if needs_z3 else solver.plainly_impossible)(both)
        else:
            narrower = solver.plain_witness(Question(A.and_(*pair.guards, fault), shown, inputs_vary=False)) is not None
        if narrower:
            scope.diagnostics.add(pair.key, words.misses(pair.view, None))
        return narrower
    # Supports that move with auxiliary noise, the guide's own coin or the previous trace may cover it together.
    terms = _terms(guide)
    own = set(outer_atoms(*terms, pair.guards[1])) - set(outer_atoms(pair.guards[0]))
    moves = any(site.node.auxiliary for site in _sources(scope, *own)) or _reads_old(scope, *own)
    moves = moves or (
        pair.partner.node.auto is None and any(isinstance(atom, LeafRef) and atom.leaf.random for atom in own)
    )
    if witness := pair.ask(fault, A.and_(shown, A.const(not moves)), "guide-misses-support", "model"):
        scope.diagnostics.add(pair.key, words.misses(pair.view, witness))
    return False


def _compared(test: Term) -> Iterator[Term]:
    return (side for part in subterms(test) if isinstance(part, Eq) for side in part.args)


def _terms(support: Support) -> tuple[Term, ...]:
    return (support.domain.low, support.domain.high, *(() if support.weights is None else (support.weights,)))


def _escape(pair: SupportPair, drawer: Party) -> tuple[Term, Term]:
    """Return the condition that a value that `drawer` draws lies outside the other's support; and what a witness must
    show besides.
    """
    inner, outer = (pair.guide, pair.model) if drawer == "guide" else (pair.model, pair.guide)
    guards = pair.guards[::-1] if drawer == "guide" else pair.guards
    a, b = inner.domain, outer.domain
    same_manifold = {a.kind, b.kind} == {"positive_definite", "positive_semidefinite"}
    if not (kind_within(a.kind, b.kind) or same_manifold) or (inner.measure, outer.measure) == (
        "atom_at_zero",
        "lebesgue",
    ):
        fault = TRUE
    elif b.kind in ("counts", "one_hot"):  # a one-hot vector's `high` is its sum too
        lost = FALSE if outer.weights is None else category_lost(inner, outer, pair.scope.solver(drawer).world.read)
        fault = A.or_(A.not_(A.eq(a.high, b.high)), lost)
    elif measure_of(outer) == "manifold":
        fault = FALSE
    else:
        fault = _leaves_bounds(pair, inner, outer, guards, drawer)
    return (fault if outer.exact else TRUE), A.and_(TRUE if outer.exact else fault, A.const(inner.exact))


def _leaves_bounds(pair: SupportPair, inner: Support, outer: Support, guards: tuple[Term, Term], drawer: Party) -> Term:
    a, b = _closed(inner), _closed(outer)
    slack = _slack(a, b)
    wider = A.or_(_clearly_below(a.low, b.low, slack), _clearly_below(b.high, a.high, slack))
    if wider is FALSE and outer.weights is None:
        return FALSE
    read, value = pair.scope.solver(drawer).world.read, A.latent(pair.site.address)
    weighted = has_weight(value, outer, read), has_weight(value, inner, read)
    if wider is FALSE and weighted[0] in (TRUE, weighted[1]):
        return FALSE
    # The ends alone decide, unless the other side's limits read values that may in turn depend on this one.
    known = {latent for term in (a.low, a.high, guards[0]) for latent in latents_of(term)}
    later = any(latent not in known for term in (b.low, b.high, guards[1]) for latent in latents_of(term))
    if weighted == (TRUE, TRUE) and (not later or inner.point is not None):
        return pair.by_rows(wider, drawer)
    split = pair.by_rows(wider, drawer) if weighted == (TRUE, TRUE) else wider
    if split is not wider and pair.scope.solver(drawer).impossible(A.and_(*guards, split)):
        return FALSE
    beyond = FALSE if wider is FALSE else A.not_(in_bounds(value, b, open_ends=False))
    # Enumeration visits a value of probability zero, but gives it no weight in the loss.
    counts = weighted[1] if (pair.partner if drawer == "guide" else pair.site).node.visits_all else TRUE
    return A.or_(beyond, A.and_(counts, A.not_(weighted[0])))


def _slack(*domains: Domain) -> float:
    """Return how far rounding may have moved bounds that the code computes from constants: 0.1 + 0.2 is meant to be
    0.3.
    """
    parts = subterms(*(end for domain in domains for end in (domain.low, domain.high)))
    numbers = (
        A.linear_form(part)[0]
        for part in parts
        if isinstance(part, Sum) or (part.sort == "real" and isinstance(part, Const))
    )
    return _ROUNDING_ERROR * max((abs(n) for n in numbers if isinstance(n, float) and math.isfinite(n)), default=0)


def _clearly_below(left: Term, right: Term, slack: float) -> Term:
    plain = below(left, right)
    if plain is FALSE or not slack or A.MINUS_INFINITY is left or A.INFINITY is right:
        return plain
    gap = A.sub(right, left)
    return A.lt(A.const(slack), gap) if all(isinstance(atom, Vector) for atom in outer_atoms(gap)) else plain


def _closed(support: Support) -> Domain:
    """Return the domain with its integer bounds moved onto the first and last values."""
    domain = support.domain
    if domain.kind not in WHOLE_KINDS:
        return domain
    low = A.add(domain.low, A.ONE) if domain.low_open else domain.low
    return replace(domain, low=low, high=A.sub(domain.high, A.ONE) if domain.high_open else domain.high)


def check_observations(scope: PairScope) -> None:
    """Where a latent bounds an observed site's support, the guide can draw a value that the data rules out."""
    for site in scope.model.others:
        support, observation = site.node.law.support, site.node.observation
        if site.node.role != "observed" or support.measure == "unknown":
            continue
        point = support.point if measure_of(support) == "point" else None
        limits = (support.domain.low, support.domain.high) if point is None else (point,)
        if not any(map(latents_of, limits)):
            continue
        if observation is None:
            fault = TRUE
        elif point is not None:
            fault = A.not_(A.eq(point, observation))
        else:
            ends = below(observation, support.domain.low), below(support.domain.high, observation)
            fault = A.or_(*(beyond for beyond, limit in zip(ends, limits, strict=True) if latents_of(limit)))
            fault = A.and_(fault, within_extremes(observation))
        if not scope.solver().impossible(A.and_(site.guard, fault)):
            scope.diagnostics.add(site.node.place, words.observation_may_be_outside(scope.message_context, site))
