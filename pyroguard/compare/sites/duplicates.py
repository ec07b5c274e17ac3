"""No run may use a name twice. Latents, observed sites and sized plates share one namespace."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

from pyroguard.calculus import algebra as A
from pyroguard.calculus.algebra import FALSE
from pyroguard.calculus.memos import Memo
from pyroguard.calculus.terms import Term
from pyroguard.compare.messages import sites as words
from pyroguard.compare.messages.phrases import distinct_names
from pyroguard.compare.scope import PairScope
from pyroguard.compare.sites.names import Directory, apart, overlap_if_distinct
from pyroguard.guidetypes.normal_form import Entry, EntryContext, Node
from pyroguard.guidetypes.syntax import Party
from pyroguard.logic.atoms import same
from pyroguard.logic.solver import Question
from pyroguard.logic.templates import solve
from pyroguard.logic.work import WorkLimit


def meetings(entries: Sequence[Entry[Node]], work: WorkLimit) -> Iterator[tuple[Entry[Node], Entry[Node]]]:
    """Yield each two entries that may bear one name, and each entry in a loop with itself."""
    directory = Directory(entries, work)
    order = {entry: position for position, entry in enumerate(entries)}
    for entry in entries:
        for earlier in directory.candidates(entry.address):
            if order[earlier] < order[entry] or (earlier is entry and entry.indices and not _names_its_turn(entry)):
                yield earlier, entry


def _names_its_turn(entry: Entry[Node]) -> bool:
    solutions = solve(entry.address, entry.address, entry.indices)
    return solutions.complete and all(way.values[i] is i for way in solutions.found for i in entry.indices)


def both_run(first: Entry[Node], second: Entry[Node]) -> tuple[Term, EntryContext]:
    """Return the condition that both entries run, at different turns if they are one entry; and the second's context at
    its own turn.
    """
    context: EntryContext = apart(second.context, second.indices)
    turns = zip(first.indices, context.indices, strict=False)
    different = A.or_(*(A.not_(A.eq(*pair)) for pair in turns)) if first is second else A.TRUE
    return A.and_(first.guard, context.guard, different), context


def separate_draws(first: Memo | None, second: Memo | None) -> Term:
    """Return the condition that two sites aren't requests for one entry of a memo table."""
    if first is None or second is None or not first.is_like(second):
        return A.TRUE
    return A.not_(A.and_(*map(same, first.key, second.key)))


def collision(scope: PairScope, first: Entry[Node], second: Entry[Node]) -> tuple[Term, Term, EntryContext]:
    """Return the condition that the two may bear one name in one run, when they surely do, and the second's context."""
    name = apart(second.address, second.indices)
    overlap, assumed = overlap_if_distinct(first.address, name, scope.comparison.counting)
    if overlap.possible is FALSE and not assumed:
        return FALSE, FALSE, second.context
    together, context = both_run(first, second)
    together = A.and_(together, separate_draws(first.memo, apart(second.memo, second.indices)))
    if together is not FALSE:
        scope.diagnostics.assume(map(distinct_names, assumed))
    return A.and_(together, overlap.possible), overlap.sure, context


def check_duplicates(scope: PairScope, party: Party) -> None:
    for first, second in meetings(scope.body(party).sites, scope.work):
        key = party, scope.key(first.node.place, second.node.place, name=second.address)
        if scope.diagnostics.is_full("duplicate-site", key):
            continue
        if scope.is_given_up and (first.address is not second.address or first.guard is not second.guard):
            continue
        fault, sure, context = collision(scope, first, second)
        if fault is FALSE:
            continue
        granted = scope.granted(party, first.context) + scope.granted(party, context)
        question = Question(fault, sure, granted, sizes_vary=True)
        if witness := scope.ask(question, second, partial(words.doubt_of_duplicate, party, first, second)):
            scope.diagnostics.add(key, words.duplicate(scope.message_context, party, first, second, witness))
