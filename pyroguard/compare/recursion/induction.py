"""Pair the two sides' procedures, and find what holds between their arguments at every pair of calls.

Start from every relation that holds at the first call, drop those that some pair of calls fails to keep, and repeat.
What is left holds by induction, so the bodies may be compared under it.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

from pyroguard.calculus import algebra as A
from pyroguard.calculus.algebra import EMPTY, FALSE
from pyroguard.calculus.binders import map_terms, substitute, substitution
from pyroguard.calculus.commands import Call
from pyroguard.calculus.printer import show_address
from pyroguard.calculus.records import mutable
from pyroguard.calculus.terms import Const, Eq, LeafRef, Lt, Term, subterms
from pyroguard.compare.recursion.procedures import reaching, when_busy, work_of
from pyroguard.compare.scope import Comparison, PairScope
from pyroguard.compare.sites.coverage import partners, uncovered
from pyroguard.compare.sites.names import Directory, NameMatch
from pyroguard.compare.sites.signals import deliver
from pyroguard.guidetypes.normal_form import Entry, Flat, FlatSide
from pyroguard.logic.atoms import conjuncts, latents_of
from pyroguard.logic.templates import skeleton

NamePair = tuple[str, str]  # a procedure of the model, and one of the guide
MAX_ENDS = 4
MAX_TESTED_BOUNDS = 16
_NUMBERS = ("int", "real")


@mutable
class Relation:
    equations: list[tuple[Term, Term]]  # a parameter and its value
    bounds: list[Term]
    results: dict[int, list[int]]  # for a result of the guide's, those of the model's that it may equal


def with_call_addresses(side: FlatSide, needing_partner: set[str]) -> FlatSide:
    """Give each call that needs a partner the name of one site that it makes, by which the two sides' calls pair."""
    anchors = {name: _anchor(side.procedures[name]) for name in needing_partner}

    def addressed(call: Entry[Call]) -> Entry[Call]:
        name = call.node.procedure
        if name not in anchors:
            return call
        arguments = dict(zip(side.procedures[name].parameters, call.node.arguments, strict=True))
        return replace(call, address=substitute(anchors[name], arguments))

    bodies = [replace(body, calls=tuple(map(addressed, body.calls))) for body in side.bodies]
    return side.with_bodies(bodies)


def _anchor(body: Flat) -> Term:
    """Pick the site whose name stands for a call.

    The choice must not depend on the order of the sites, nor on the parameters' names.
    """
    blank = dict.fromkeys(body.parameters, "")
    names = [
        substitute(site.address, dict.fromkeys(site.indices, A.ZERO))
        for site in body.latents
        if not site.node.auxiliary and site.memo is None
    ]
    own = [
        name for name in names if all(not isinstance(part, LeafRef) or not part.variables for part in subterms(name))
    ]
    ranked = sorted(
        own or names, key=lambda name: (not name.variables, skeleton(name) or "", show_address(name, blank))
    )
    return ranked[0] if ranked else A.const("call")


def prepare(comparison: Comparison) -> None:
    def draws_for_model(body: Flat) -> bool:
        return any(not site.node.auxiliary for site in body.latents) or bool(body.signals)

    def needs_guide(body: Flat) -> bool:
        return any(not comparison.is_excused(site.node) for site in body.latents) or (bool(body.latents) and paired)

    in_guide = reaching(comparison.guide, draws_for_model)
    paired = bool(in_guide)
    comparison.model = with_call_addresses(comparison.model, reaching(comparison.model, needs_guide))
    comparison.guide = with_call_addresses(comparison.guide, in_guide)


class Pairing:
    def __init__(self, comparison: Comparison) -> None:
        self.comparison, self.work = comparison, comparison.smt.work
        self.relations: dict[NamePair, Relation] = {}

    def scopes(self) -> list[PairScope]:
        """Return the main bodies, and each pair of procedures under what holds of its arguments."""
        settled: dict[NamePair | None, PairScope] = {}
        # Each turn settles a scope, adds a pair of procedures or drops a relation.
        while pending := [names for names in (None, *self.relations) if names not in settled]:
            names = pending[0]
            scope = self._scope(names)
            # A body's result may be a callee's, so the callees are paired first.
            if weakened := self._weaken_arguments(scope):
                settled.pop(weakened, None)
            elif self._weaken_results(names, scope):
                settled.clear()  # Any caller may have read the result.
            else:
                settled[names] = scope
        return [settled[names] for names in (None, *self.relations)]

    def _scope(self, names: NamePair | None) -> PairScope:
        model, guide, invariants = self.comparison.model.main, self.comparison.guide.main, []
        if names is not None:
            relation, values = self.relations[names], dict[Term, Term]()
            for parameter, value in relation.equations:
                values.setdefault(parameter, substitute(value, values))
            at = substitution(values)
            model = map_terms(self.comparison.model.procedures[names[0]], at)
            guide = map_terms(self.comparison.guide.procedures[names[1]], at)
            invariants = [
                at(claim) for claim in (*(A.eq(*equation) for equation in relation.equations), *relation.bounds)
            ]
            self.work.charge(work_of(model) + work_of(guide))
        guide = deliver(model, guide, self.work)
        return PairScope(
            self.comparison, model, self._with_shared_results(model, guide), invariants, is_main=names is None
        )

    def _with_shared_results(self, model: Flat, guide: Flat) -> Flat:
        """Return the guide, reading the model's result wherever its own is the same."""
        calls = Directory(model.addressed_calls, self.work)
        for position in range(len(guide.calls)):
            call = guide.calls[position]
            values: dict[Term, Term] = {}
            for match in partners(call, calls).matches if call.address is not EMPTY and call.node.results else ():
                relation = self.relations.get((match.entry.node.procedure, call.node.procedure))
                for own, theirs in relation.results.items() if relation else ():
                    leaf, value = call.node.results[own], match.fixed(match.entry.node.results[theirs[0]])
                    sure = uncovered(call, [match]) is FALSE or len(calls.candidates(call.address)) == 1
                    values[leaf] = value if sure else A.ite(match.when, value, values.get(leaf, leaf))
            if values:
                guide = map_terms(guide, substitution(values))
        return guide

    def _weaken_results(self, names: NamePair | None, scope: PairScope) -> bool:
        results = self.relations[names].results if names else {}
        for own, theirs in results.items():
            if not scope.solver().impossible(A.not_(A.eq(scope.guide.results[own], scope.model.results[theirs[0]]))):
                theirs.pop(0)
                if not theirs:
                    del results[own]
                return True
        return False

    def _weaken_arguments(self, scope: PairScope) -> NamePair | None:
        """Find a pair of procedures that is new, or whose relation a call here doesn't keep, and record that."""
        calls, solver = Directory(scope.guide.addressed_calls, self.work), scope.solver()
        for call in scope.model.addressed_calls:
            for match in partners(call, calls).matches:
                together = A.and_(call.guard, match.when)
                if solver.plainly_impossible(together):
                    continue
                names = call.node.procedure, match.entry.node.procedure
                model, guide = self.comparison.model.procedures[names[0]], self.comparison.guide.procedures[names[1]]
                arguments = (*call.node.arguments, *match.fixed(match.entry.node.arguments))
                values = dict(zip((*model.parameters, *guide.parameters), arguments, strict=True))
                is_new = names not in self.relations
                if is_new:
                    self.relations[names] = Relation(
                        list(_equations(model, guide, values)),
                        [*_bounds(values), *_tested_bounds(model), *_tested_bounds(guide)],
                        self._results(model, guide, match),
                    )
                relation, at = self.relations[names], substitution(values)

                def kept(claim: Term) -> bool:
                    refute = solver.plainly_impossible if is_new else solver.impossible  # noqa: B023
                    return refute(A.and_(together, A.not_(at(claim))))  # noqa: B023

                equations = [equation for equation in relation.equations if kept(A.eq(*equation))]
                bounds = list(filter(kept, relation.bounds))
                if is_new or (equations, bounds) != (relation.equations, relation.bounds):
                    relation.equations, relation.bounds = equations, bounds
                    return names
        return None

    def _results(self, model: Flat, guide: Flat, match: NameMatch[Call]) -> dict[int, list[int]]:
        """Guess which of the model's results equal those that the guide reads.

        State on the heap comes last, so they pair from the end.
        """
        side, name, read = self.comparison.guide, match.entry.node.procedure, list[Term]()
        for body in side.bodies:
            for site in body.latents:
                read += site.guard, site.address, site.node.law.support.domain.low, site.node.law.support.domain.high
            read += (term for call in body.calls for term in (call.guard, *call.node.arguments))
            read += () if body is guide else body.results  # Its own callers may read what it hands on.
        parts, found = set(subterms(*read)), {}
        self.work.charge(len(parts))
        for own, result in enumerate(guide.results):
            leaves = (c.node.results[own] for body in side.bodies for c in body.calls_to(name))
            theirs = [i for i, value in enumerate(model.results) if (value.sort == "bool") == (result.sort == "bool")]
            if theirs and any(leaf in parts for leaf in leaves):
                found[own] = sorted(theirs, key=lambda i: abs(len(model.results) - i - len(guide.results) + own))
        return found


def _equations(model: Flat, guide: Flat, values: dict[Term, Term]) -> Iterator[tuple[Term, Term]]:
    """Yield the relations that may hold at the first call, each after those that its value reads."""
    yield from ((p, values[p]) for p in model.parameters if not values[p].variables)
    for q in guide.parameters:
        yield from (
            (q, p) for p in model.parameters if (p.sort == "str") == (q.sort == "str") or "any" in (p.sort, q.sort)
        )
        if not values[q].variables:
            yield q, values[q]
        for p in model.parameters:
            if p.sort in _NUMBERS and q.sort in _NUMBERS:
                offset, total = A.sub(values[q], values[p]), A.add(values[q], values[p])
                yield from ((q, A.add(p, offset)),) if not offset.variables and offset is not A.ZERO else ()
                yield from ((q, A.sub(total, p)),) if not total.variables else ()
        # A span's two ends on one side, and its length on the other.
        for a, b in itertools.permutations([p for p in model.parameters if p.sort in _NUMBERS][:MAX_ENDS], 2):
            spans = (A.sub(a, b), *((A.add(a, b),) if a.order < b.order else ())) if q.sort in _NUMBERS else ()
            for span in spans:
                if isinstance(offset := A.sub(values[q], substitute(span, values)), Const):
                    yield q, A.add(span, offset)


def _bounds(values: dict[Term, Term]) -> Iterator[Term]:
    for parameter, value in values.items():
        if parameter.sort in _NUMBERS and value.sort in _NUMBERS and not value.variables:
            yield from (A.le(value, parameter), A.le(parameter, value))
            yield from (A.le(A.ZERO, parameter), A.lt(A.ZERO, parameter))


def _tested_bounds(body: Flat) -> list[Term]:
    """Guess invariants from the body's tests.

    Where `depth == limit` ends the recursion, `depth <= limit` makes that test `depth >= limit`.
    """
    own, found = frozenset(body.parameters), list[Term]()

    def is_plain(test: Term) -> bool:
        return bool(test.variables) and test.variables <= own and not latents_of(test)

    for test in subterms(*(branch.node.test for branch in body.branches)):
        if isinstance(test, (Lt, Eq)) and is_plain(test):
            a, b = test.args
            found += (A.le(a, b), A.le(b, a), A.lt(a, b), A.lt(b, a)) if {a.sort, b.sort} <= {*_NUMBERS} else ()
    tests = (branch.node.test for branch in body.branches)
    found += (claim for test in tests if is_plain(test) for claim in (test, A.not_(test)))
    return list(dict.fromkeys((*conjuncts(when_busy(body)), *found)))[:MAX_TESTED_BOUNDS]
