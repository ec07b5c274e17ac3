"""The solver's questions range over the runs in which one side draws the latents and the other follows."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

from pyroguard.calculus import algebra as A
from pyroguard.calculus.algebra import FALSE, TRUE
from pyroguard.calculus.binders import rebuild, substitute
from pyroguard.calculus.commands import Abort, Sample
from pyroguard.calculus.domains import REAL, WHOLE_KINDS, Domain, Support, within
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import (
    Application,
    Const,
    Eq,
    Latent,
    LeafRef,
    Param,
    Received,
    Select,
    Term,
    Var,
    Within,
    once_per_term,
    subterms,
)
from pyroguard.compare.sites.names import Directory, NameMatch
from pyroguard.compare.supports.membership import has_weight, in_bounds, is_whole, measure_of
from pyroguard.guidetypes.normal_form import Entry, SiteEntry
from pyroguard.logic import ranges
from pyroguard.logic.atoms import below, implies, latents_of, root_of
from pyroguard.logic.selections import selection
from pyroguard.logic.templates import skeleton
from pyroguard.logic.theory import Fact

MAX_CHAIN = 24  # how many latents deep a bound or a point is followed
MAX_INSTANCES = 16
_Assumption = tuple[Term, tuple[Term, ...], bool]  # a formula, its loop indices, and whether it avoids a cutoff


@record
class Sources:
    """The sites that a latent's value can come from."""

    own: Directory[Sample]  # the sites of the side that draws
    fallback: Directory[Sample]  # the other side's, for a latent that the first never names
    excused: Directory[Sample]  # those of the other side that rightly draw for themselves
    distant: Directory[Sample]  # those in other procedures and other calls
    hidden: bool  # whether the side that draws has code that isn't understood


@record
class _Draws:
    matches: tuple[NameMatch[Sample], ...]  # in order of precedence
    possible: tuple[SiteEntry, ...]
    certain: bool  # the matches are all the ways in which it is drawn


class Runs:
    def __init__(
        self, sources: Sources, assumed: Sequence[Term], aborts: Sequence[Entry[Abort]], counting: frozenset[Term]
    ) -> None:
        self._sources, self._assumed, self._aborts, self._counting = sources, assumed, aborts, counting
        self._read: dict[Term, Term] = {}
        self._draws: dict[Term, _Draws] = {}
        self._hulls: dict[SiteEntry, Domain] = {}
        self._ranges: dict[Term, Term] = {}
        self._continuous: dict[Term, Term] = {}
        self._following: list[SiteEntry] = []
        self._unresolved: set[Term] = set()

    def read(self, term: Term) -> Term:
        if not term.args:
            return term
        if term not in self._read:
            inner = term.args[0] if isinstance(term, Within) and isinstance(term.args[0], Latent) else term
            args = tuple(map(self.read, inner.args))
            result = selection(*args) if isinstance(inner, Select) else rebuild(inner, args)
            if isinstance(inner, Latent):
                result = self._value(result) if isinstance(result, Latent) else self.read(result)
            self._read[term] = result
            self._read.setdefault(result, result)
        return self._read[term]

    def _draws_of(self, latent: Term) -> _Draws:
        if latent not in self._draws:
            name, sources = latent.args[0], self._sources
            own, distant = sources.own.look_up(name), sources.distant.may_bear(name)
            drawn = own.matches or own.doubtful or distant
            other = (sources.excused if drawn else sources.fallback).look_up(name)
            matches = own.matches + other.matches
            unsure: tuple[SiteEntry, ...]
            if any(match.when is TRUE for match in own.matches):
                matches, unsure = tuple(match for match in own.matches if match.when is TRUE)[:1], ()
            elif sources.hidden and not own.matches:
                matches, unsure = (), ()
            else:
                # Whatever else bears the name where a site surely does would be a duplicate.
                sure = any(match.condition is TRUE for match in own.matches)
                matches = tuple(match for match in matches if not sure or not _reads_text(match.condition))
                unsure = (*own.doubtful, *other.doubtful, *distant)
            possible = tuple(dict.fromkeys((*(match.entry for match in matches), *unsure)))
            self._draws[latent] = _Draws(matches, possible, bool(matches) and not unsure)
        return self._draws[latent]

    def _value(self, latent: Term) -> Term:
        draws = self._draws_of(latent)
        points = [match for match in draws.matches if match.entry.node.law.support.point is not None]
        value = within(latent, self._hull(draws.possible))
        if points and not self._resolves(draws):
            self._unresolved.add(latent)
            return value
        for match in reversed(points):
            self._following.append(match.entry)
            point = self.read(match.fixed(match.entry.node.law.support.point))
            value = (
                point if len(draws.possible) == len(draws.matches) == 1 else A.ite(self.read(match.when), point, value)
            )
            self._following.pop()
        return value

    def _resolves(self, draws: _Draws) -> bool:
        return len(self._following) < MAX_CHAIN and not any(site in self._following for site in draws.possible)

    def _hull(self, sites: Sequence[SiteEntry], depth: int = 0) -> Domain:
        """Return a domain with constant bounds that holds what any of the sites draws."""
        domains = [self._site_hull(site, depth) for site in sites]
        if len(domains) < 2:
            return domains[0] if domains else REAL
        kinds = {domain.kind for domain in domains}
        joined = ranges.hull(map(ranges.domain_bounds, domains)).as_domain(kinds.issubset(WHOLE_KINDS))
        return replace(joined, kind=kinds.pop()) if len(kinds) == 1 else joined

    def _site_hull(self, site: SiteEntry, depth: int) -> Domain:
        support = site.node.law.support
        if site not in self._hulls and depth < MAX_CHAIN:
            self._hulls[site] = REAL  # for a bound that reads the site's own earlier turn
            if measure_of(support) not in ("unknown", "point"):
                domain = support.domain
                earlier = {x: within(x, self._hull(self._draws_of(x).possible, depth + 1)) for x in _bounding(domain)}
                domain = replace(domain, low=substitute(domain.low, earlier), high=substitute(domain.high, earlier))
                if measure_of(support) == "lebesgue":
                    domain = replace(domain, low_open=True, high_open=True)
                self._hulls[site] = replace(ranges.domain_bounds(domain).as_domain(), kind=domain.kind)
        return self._hulls.get(site, REAL)

    def range_of(self, latent: Term) -> Term:
        if latent not in self._ranges:
            draws, facts, taken = self._draws_of(latent), [], FALSE
            value = within(latent, self._hull(draws.possible))
            for match in draws.matches:
                support: Support = match.fixed(match.entry.node.law.support)
                support = replace(support, weights=None) if match.entry.node.visits_all else support
                if measure_of(support) not in ("unknown", "point"):
                    facts.append(implies(A.and_(match.when, A.not_(taken)), self._drawn_from(value, support)))
                taken = A.or_(taken, match.when)
            self._ranges[latent] = A.and_(*facts)
        return self._ranges[latent]

    def _drawn_from(self, value: Term, support: Support) -> Term:
        domain, continuous = support.domain, measure_of(support) == "lebesgue"
        facts = [has_weight(value, support, self.read), is_whole(value) if domain.kind in WHOLE_KINDS else TRUE]
        known = ranges.bounds(value)
        if not (isinstance(domain.low, Const) and isinstance(domain.high, Const)) or not (
            domain.low.number <= known.low and known.high <= domain.high.number
        ):
            filled = below(domain.low, domain.high) if continuous else A.not_(below(domain.high, domain.low))
            facts.append(implies(filled, in_bounds(value, domain, continuous or None)))
        return A.and_(*facts)

    def continuous(self, latent: Term) -> Term:
        if latent not in self._continuous:
            self._continuous[latent] = self._when_continuous(self._draws_of(latent))
        return self._continuous[latent]

    @staticmethod
    def _when_continuous(draws: _Draws) -> Term:
        smooth = [
            site for site in draws.possible if site.node.law.support.measure == "lebesgue" or _is_mapped_noise(site)
        ]
        if smooth and len(smooth) == len(draws.possible):
            return TRUE
        return A.or_(*(match.when for match in draws.matches if match.entry in smooth and _leads(match, draws)))

    def is_free(self, atom: Term) -> bool:
        root, selectors = root_of(atom)
        if not isinstance(root, Latent):
            return root not in self._counting
        draws = self._draws_of(root)
        supports = [site.node.law.support for site in draws.possible]
        known = all(support.exact and support.measure != "unknown" for support in supports)
        resolved = root not in self._unresolved and all(
            s.point is not None or measure_of(s) != "point" for s in supports
        )
        return draws.certain and known and resolved and not (selectors and self.range_of(root) is not TRUE)

    def assumptions(self, atom: Term, turns: Sequence[Term]) -> Iterable[Fact]:
        if not self._assumed and not self._aborts:
            return ()
        found = dict.fromkeys(item for key in _keys(atom, stored=False) for item in self._by_atom.get(key, ()))
        return [
            Fact(instance, must_show=is_cutoff)
            for formula, indices, is_cutoff in found
            for instance in _instances(formula, indices, turns)
        ]

    @cached_property
    def _by_atom(self) -> dict[object, list[_Assumption]]:
        items: list[_Assumption] = [(formula, (), False) for formula in self._assumed]
        items += ((A.not_(abort.guard), abort.indices, abort.node.cutoff) for abort in self._aborts)
        index: dict[object, list[_Assumption]] = {}
        for formula, indices, is_cutoff in items:
            parts = (part for part in subterms(self.read(formula)) if part not in indices)
            for key in dict.fromkeys(key for part in parts for key in _keys(part, stored=True)):
                index.setdefault(key, []).append((formula, indices, is_cutoff))
        return index

    def followed(self, turns: Sequence[Term]) -> Term:
        cutoffs = (abort for abort in self._aborts if abort.node.cutoff)
        return A.and_(*(test for abort in cutoffs for test in _instances(A.not_(abort.guard), abort.indices, turns)))


def _leads(match: NameMatch[Sample], draws: _Draws) -> bool:
    """Return whether the match gives the value wherever it holds: an excused site draws only when the other side
    doesn't.
    """
    return match.entry.node.enumerate != "parallel" or match is draws.matches[0]


def _is_mapped_noise(site: SiteEntry) -> bool:
    support = site.node.law.support
    return support.point is None and measure_of(support) == "lebesgue"


def _reads_text(condition: Term) -> bool:
    return any(isinstance(part, Eq) and part.args[0].sort == "str" for part in subterms(condition))


def _bounding(domain: Domain) -> tuple[Term, ...]:
    return latents_of(domain.low) + latents_of(domain.high)


def _keys(atom: Term, stored: bool) -> Iterator[object]:
    """Yield keys that two atoms share if they may be one value.

    A literal name is not filed with its namesakes' turns.
    """
    if isinstance(atom, (Latent, Param, Received)):
        name = atom.args[0]
        literal, template = (type(atom), "literal", skeleton(name)), (type(atom), "template", skeleton(name))
        if isinstance(name, Const):
            yield from (atom, literal if stored else template)
        else:
            yield from (template,) if stored else (template, literal)
    elif isinstance(atom, (LeafRef, Var)) or (isinstance(atom, Application) and (atom.function.free or not atom.args)):
        yield atom.head


def _instances(formula: Term, indices: tuple[Term, ...], turns: Sequence[Term]) -> Iterator[Term]:
    for values in itertools.islice(itertools.product(turns, repeat=len(indices)), MAX_INSTANCES):
        yield _instance(formula, indices, values)


@once_per_term
def _instance(formula: Term, indices: tuple[Term, ...], values: tuple[Term, ...]) -> Term:
    return substitute(formula, dict(zip(indices, values, strict=True)))
