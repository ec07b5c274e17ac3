"""A scope holds one body of the model beside one of the guide, asks the solver about them, and records the answers."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import field, replace
from functools import cached_property
from typing import Any

from pyroguard.calculus import algebra as A
from pyroguard.calculus.commands import Abort, Sample
from pyroguard.calculus.records import mutable
from pyroguard.calculus.terms import Latent, Leaf, LeafRef, Not, Param, SizeOf, Term, Var, subterms
from pyroguard.compare.messages import doubts
from pyroguard.compare.messages.phrases import MessageContext, also_note, not_empty
from pyroguard.compare.outcome import Agreement, EngineSetting, SiteRow
from pyroguard.compare.runs import Runs, Sources
from pyroguard.compare.sites.names import Directory
from pyroguard.compare.topics import NO_TOPIC, Topic
from pyroguard.findings import Finding, Place
from pyroguard.guidetypes.normal_form import Entry, EntryContext, Flat, FlatSide
from pyroguard.guidetypes.syntax import Party
from pyroguard.logic.atoms import conjuncts, latents_of, outer_atoms
from pyroguard.logic.smt import SmtSolver
from pyroguard.logic.solver import Question, Solver, Undecided, Witness

PARTIES: tuple[Party, Party] = ("model", "guide")
EFFORT_PER_FAULT = 150  # the verdict is settled, so later questions get less
MAX_COPIES = 4  # of one fault, before its further copies go unexamined


@mutable
class Diagnostics:
    """The findings of a comparison. Those under one key are copies of one fault, as an unrolled loop makes."""

    groups: dict[object, list[Finding]] = field(default_factory=dict)
    assumes: dict[str, None] = field(default_factory=dict)
    rows: list[SiteRow] = field(default_factory=list)
    witnesses: list[Witness] = field(default_factory=list)
    errors: int = 0
    doubts: int = 0

    def add(self, key: object, finding: Finding) -> None:
        self.groups.setdefault((finding.rule, key), []).append(finding)
        self.errors += finding.severity == "error"
        self.doubts += finding.rule == "unverified"

    def is_full(self, rule: str, key: object) -> bool:
        return len(self.groups.get((rule, key), ())) >= MAX_COPIES

    def assume(self, conditions: Iterable[str]) -> None:
        self.assumes.update(dict.fromkeys(conditions))

    def agreement_since(self, errors: int, doubts: int, otherwise: Agreement) -> Agreement:
        return "differ" if self.errors > errors else "unknown" if self.doubts > doubts else otherwise

    def findings(self) -> tuple[Finding, ...]:
        merged = []
        for first, *copies in self.groups.values():
            names = list(dict.fromkeys(copy.site for copy in copies if copy.site and copy.site != first.site))
            merged.append(replace(first, notes=(*first.notes, also_note(names))) if names else first)
        # Once there is an error, what could not be decided is mostly its echo.
        return tuple(doubts.abridged(one) for one in merged if not (self.errors and one.rule == "unverified"))


@mutable
class Comparison:
    """The state that all the scopes of a pair share."""

    model: FlatSide
    guide: FlatSide
    setting: EngineSetting
    message_context: MessageContext
    smt: SmtSolver
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    counting: frozenset[Term] = frozenset()  # the atoms that loop counts read

    def __post_init__(self) -> None:
        sites = (site for side in (self.model, self.guide) for body in side.bodies for site in body.sites)
        self.counting = frozenset(outer_atoms(*(count for site in sites for count in site.context.counts)))

    def side(self, party: Party) -> FlatSide:
        return self.model if party == "model" else self.guide

    def is_excused(self, site: Sample) -> bool:
        """Return whether a model's latent may rightly go without a partner."""
        is_enumerable = site.enumerate == "parallel" and not site.not_enumerable
        return self.setting.prior_fills_gaps or (is_enumerable and self.setting.enumerates is not False)

    def is_hidden(self, party: Party) -> bool:
        return any(body.opaques for body in self.side(party).bodies)


def other(party: Party) -> Party:
    return "guide" if party == "model" else "model"


class PairScope:
    """Two bodies that are compared.

    A procedure's parameters may have unreachable values, so witnesses count only in the main bodies.
    """

    def __init__(
        self, comparison: Comparison, model: Flat, guide: Flat, invariants: Sequence[Term] = (), is_main: bool = True
    ) -> None:
        self.comparison, self.model, self.guide = comparison, model, guide
        self.invariants, self.is_main = tuple(invariants), is_main
        self.setting, self.diagnostics, self.message_context = (
            comparison.setting,
            comparison.diagnostics,
            comparison.message_context,
        )
        self.work = comparison.smt.work
        self.latents = {"model": Directory(model.latents, self.work), "guide": Directory(guide.latents, self.work)}
        self.faulty: set[Term] = set()  # the names of sites whose supports disagree
        self.equal_events: list[Term] = []  # what the listed assumptions say of the sizes of earlier sites' events
        self._distant: dict[Party, Directory[Sample]] = {}
        self._solvers: dict[Party, Solver] = {}

    def body(self, party: Party) -> Flat:
        return self.model if party == "model" else self.guide

    def distant(self, party: Party) -> Directory[Sample]:
        """Return the party's latents that aren't in this scope's own run of its body."""
        if party not in self._distant:
            bodies = self.comparison.side(party).bodies[1:]
            self._distant[party] = Directory((site for body in bodies for site in body.latents), self.work)
        return self._distant[party]

    def solver(self, drawer: Party = "guide") -> Solver:
        """Return a solver that takes each cutoff to be avoided, so its proofs count only if no
        cutoff can be reached.
        """
        if drawer not in self._solvers:
            self._solvers[drawer] = self.solver_avoiding(self.model.aborts + self.guide.aborts, drawer)
        return self._solvers[drawer]

    def solver_avoiding(self, aborts: Sequence[Entry[Abort]], drawer: Party = "guide") -> Solver:
        comparison = self.comparison
        own, fallback = self._visible(drawer), self._visible(other(drawer))
        excused = [site for site in fallback.entries if drawer == "guide" and comparison.is_excused(site.node)]
        distant = list(self.distant(drawer).entries)
        if drawer == "guide":
            distant += (site for site in self.distant("model").entries if comparison.is_excused(site.node))
        elsewhere = Directory(excused, self.work), Directory(distant, self.work)
        sources = Sources(own, fallback, *elsewhere, comparison.is_hidden(drawer))
        assumed = [member for test in (*self.setting.path, *self.invariants) for member in conjuncts(test)]
        runs = Runs(sources, assumed, aborts, comparison.counting)
        return Solver(runs, comparison.smt, witnesses=self.is_main)

    def _visible(self, party: Party) -> Directory[Sample]:
        if self.is_main:
            return self.latents[party]
        return Directory(self.body(party).latents + self.comparison.side(party).main.latents, self.work)

    @cached_property
    def _tested(self) -> dict[Party, set[Term]]:
        return {
            party: {_positive(member) for site in self.body(party).sites for member in conjuncts(site.context.tests)}
            for party in PARTIES
        }

    def granted(self, party: Party, context: EntryContext, partners: Iterable[EntryContext] = ()) -> tuple[Term, ...]:
        """Return what a witness at a site may take to hold: its loops run, and tests that both sides make can pass."""
        shared = {_positive(member) for partner in partners for member in conjuncts(partner.tests)}
        tests = [
            member
            for member in conjuncts(context.tests)
            if _positive(member) in shared or _positive(member) in self._tested[other(party)]
            if not any(isinstance(part, LeafRef) and part.leaf.is_lost for part in subterms(member))
        ]
        wanted = (*(A.lt(A.ZERO, count) for count in context.counts), *tests)
        # What a skipped call left has one real value, which more fuel may show.
        return tuple(
            t for t in wanted if not any(isinstance(part, LeafRef) and part.leaf.skipped for part in subterms(t))
        )

    def ask(
        self,
        question: Question,
        site: Entry[Any],
        doubt: Callable[[], str],
        drawer: Party = "guide",
        topic: Topic = NO_TOPIC,
    ) -> Witness | None:
        """Return a witness of the fault. If there is neither that nor a proof, a note says that `doubt` stays open."""
        if latents_of(question.fault):
            question = replace(question, granted=tuple(test for test in question.granted if self._is_settled(test)))
        answer = self.solver(drawer).decide(self.on_path(question))
        if isinstance(answer, Undecided) and not self._only_if_empty(question.fault, drawer):
            if ("unverified", site.node.place) in self.diagnostics.groups:
                self.diagnostics.doubts += 1
            else:
                self.undecided(site, doubt(), answer.fault, topic=topic)
        if not isinstance(answer, Witness):
            return None
        self.comparison.smt.spend(EFFORT_PER_FAULT)
        counts = [count for count in site.context.counts if A.lt(A.ZERO, count) in answer.granted]
        self.diagnostics.assume(map(not_empty, counts))
        self.diagnostics.witnesses.append(answer)
        return answer

    def _is_settled(self, test: Term) -> bool:
        """Return whether no opaque leaf of the test can depend on the latents, as one that a side
        makes for itself may.
        """
        leaves = (part.leaf for part in subterms(test) if isinstance(part, LeafRef))
        return all(leaf.data or leaf.free or leaf in self._shared_leaves for leaf in leaves)

    @cached_property
    def _shared_leaves(self) -> set[Leaf]:
        ours, theirs = (
            {
                part.leaf
                for part in subterms(*(site.guard for site in self.body(party).sites))
                if isinstance(part, LeafRef)
            }
            for party in PARTIES
        )
        return ours & theirs

    @property
    def is_given_up(self) -> bool:
        """Return whether a proof is already lost and the effort for finding faults is used up."""
        return self.comparison.smt.is_spent and bool(self.diagnostics.errors or self.diagnostics.doubts)

    def _only_if_empty(self, fault: Term, drawer: Party) -> bool:
        """Return whether the fault needs an empty sequence, in which case the pair lists that it isn't."""
        sizes = [atom for atom in outer_atoms(fault) if _is_from_data(atom) and atom in self.comparison.counting]
        filled = A.and_(*(A.lt(A.ZERO, size) for size in sizes))
        if not sizes or self.is_given_up or not self.solver(drawer).impossible(A.and_(fault, filled)):
            return False
        self.diagnostics.assume(map(not_empty, sizes))
        return True

    def on_path(self, question: Question) -> Question:
        """Add the tests on the path to the engine call.

        A loop around that call has an index too, which a witness must choose among those that run.
        """
        if self.setting.combined_if:
            question = replace(question, fault=A.and_(question.fault, *self.setting.combined_if), shown=A.FALSE)
        read = question.fault.variables
        tests = [m for test in self.setting.path for m in conjuncts(test) if not read.isdisjoint(m.variables)]
        if not tests:
            return question
        return replace(question, fault=A.and_(question.fault, *tests), granted=(*question.granted, *tests))

    def undecided(
        self, entry: Entry[Any], doubt: str, fault: Term = A.TRUE, reason: str = "", topic: Topic = NO_TOPIC
    ) -> None:
        finding = doubts.undecided(self.message_context, entry, doubt, fault, reason, topic, recursive=not self.is_main)
        self.diagnostics.add(entry.node.place, finding)

    def key(self, *places: Place | None, name: Term) -> object:
        """Return the key that groups copies of a fault.

        Sites without a place, as an AutoGuide's can be, are told apart by name.
        """
        return places if any(places) else name


def _is_from_data(count: Term) -> bool:
    """Return whether a loop's count is a length, or an input that a `range` runs over."""
    leaves = [part for part in subterms(count) if isinstance(part, (LeafRef, Latent, Param, Var))]
    return isinstance(count, SizeOf) or (
        bool(leaves) and all(isinstance(part, LeafRef) and part.leaf.data for part in leaves)
    )


def _positive(test: Term) -> Term:
    return test.args[0] if isinstance(test, Not) else test
