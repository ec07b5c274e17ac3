"""Check the branches that the model sends and the guide receives by name, as in the paper.

A received branch is the model's own test, so it makes no claim. But order matters: the model can't reach a `send`
before the guide has drawn each latent that comes ahead of it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from pyroguard.calculus import algebra as A
from pyroguard.calculus.algebra import FALSE, TRUE
from pyroguard.calculus.binders import map_terms, rebuild
from pyroguard.calculus.commands import Sample, Signal
from pyroguard.calculus.terms import Received, Term
from pyroguard.compare.messages import sites as words
from pyroguard.compare.scope import PairScope
from pyroguard.compare.sites.coverage import partners, uncovered
from pyroguard.compare.sites.names import Directory, apart
from pyroguard.guidetypes.normal_form import Entry, EntryContext, Flat
from pyroguard.logic.solver import Question
from pyroguard.logic.work import WorkLimit


def _sends(model: Flat, work: WorkLimit) -> Directory[Signal]:
    return Directory((signal for signal in model.signals if signal.node.test is not None), work)


def deliver(model: Flat, guide: Flat, work: WorkLimit) -> Flat:
    """Return the guide, reading the model's test wherever it reads a received branch."""
    if not guide.signals or not model.signals:
        return guide
    sends, done = _sends(model, work), dict[Term, Term]()

    def read(term: Term) -> Term:
        if term.args and term not in done:
            result = rebuild(term, tuple(map(read, term.args)))
            matches = sends.look_up(result.args[0]).matches if isinstance(term, Received) else ()
            for match in matches:
                test = A.truth(match.fixed(match.entry.node.test))
                result = test if match is matches[0] else A.ite(match.when, test, result)
            done[term] = result
        return done.get(term, term)

    return map_terms(guide, read)


def precedes(left: Sequence[Term], right: Sequence[Term]) -> Term:
    """Return the condition that one position on a side comes before another."""
    ways, level = [], TRUE
    for a, b in zip(left, right, strict=False):
        ways.append(A.and_(level, A.lt(a, b)))
        level = A.and_(level, A.eq(a, b))
        if level is FALSE:
            break
    return A.or_(*ways)


def late_draws(
    scope: PairScope, sent: EntryContext, received: EntryContext, together: Term
) -> Iterator[tuple[Entry[Any], Term]]:
    """Yield each latent or call that may come before `sent` in the model and after `received` in
    the guide, and when.
    """
    kinds: tuple[tuple[Sequence[Entry[Any]], Directory[Any]], ...] = (
        (scope.model.latents, scope.latents["guide"]),
        (scope.model.addressed_calls, Directory(scope.guide.calls, scope.work)),
    )
    for entries, directory in kinds:
        for original in entries:
            entry = Entry(original.node, *apart((original.context, original.address, original.memo), original.indices))
            earlier = precedes(entry.context.position, sent.position)
            if earlier is not FALSE:
                matches = partners(entry, directory).matches
                drawn = (
                    A.and_(m.when, precedes(m.fixed(m.entry.context.position), received.position)) for m in matches
                )
                yield original, A.and_(together, entry.guard, earlier, A.not_(A.or_(*drawn)))


def check_signals(scope: PairScope) -> bool:
    """Check each receive of the guide's. Returns False if it stays open which message answers which."""
    if not scope.guide.signals and not scope.guide.calls:
        return True
    doubts = scope.diagnostics.doubts
    sends = _sends(scope.model, scope.work)
    unseen = any(
        body.opaques or (body.signals and body is not scope.comparison.model.main)
        for body in scope.comparison.model.bodies
    )
    receives = [signal for signal in scope.guide.signals if signal.node.test is None]
    for signal in receives:
        doubt = partial(words.doubt_of_signal, signal)
        lookup = partners(signal, sends)
        # Namesakes pair in order, which is followed only where the two sides keep in step.
        namesakes = [send for send in sends.entries if send.node.address is signal.node.address]
        in_order = any(entry.address is not entry.node.address for entry in (signal, *namesakes)) and bool(namesakes)
        shown = A.const(not (unseen or lookup.doubtful or in_order))
        question = Question(uncovered(signal, lookup.matches), shown, scope.granted("guide", signal.context))
        if witness := scope.ask(question, signal, doubt):
            scope.diagnostics.add(signal.node.place, words.never_sent(scope.message_context, signal, witness))
            continue
        for send in namesakes if in_order or not scope.is_main else ():
            answers = partners(send, Directory(receives, scope.work)).matches
            scope.ask(Question(uncovered(send, answers), FALSE), signal, doubt)
        if scope.diagnostics.doubts > doubts:
            return False
        for match in lookup.matches:
            _check_order(scope, signal, match.fixed(match.entry.context), A.and_(signal.guard, match.when), doubt)
        doubts = scope.diagnostics.doubts  # one about order leaves the pairing as it is
    _check_calls(scope)
    return scope.diagnostics.doubts == doubts


def _check_order(
    scope: PairScope, signal: Entry[Any], sent: EntryContext, together: Term, doubt: Callable[[], str]
) -> None:
    for entry, fault in late_draws(scope, sent, signal.context, together):
        if scope.is_given_up:
            return
        shows = isinstance(entry.node, Sample) and isinstance(signal.node, Signal) and entry.memo is None
        question = Question(fault, A.const(shows), scope.granted("guide", signal.context))
        if witness := scope.ask(question, signal, doubt):
            scope.diagnostics.add(
                signal.node.place, words.received_early(scope.message_context, signal, entry, witness)
            )
            return


def _check_calls(scope: PairScope) -> None:
    """A call that receives a branch waits, as a receive does, for all that the model draws before its own call."""
    if any(body.signals for body in scope.comparison.guide.procedures.values()):
        calls = Directory(scope.model.calls, scope.work)
        for call in scope.guide.addressed_calls:
            for match in partners(call, calls).matches:
                together = A.and_(call.guard, match.when)
                _check_order(scope, call, match.fixed(match.entry.context), together, words.doubt_of_call_order)
