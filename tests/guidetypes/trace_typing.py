"""Trace typing, `σ : A`. Each case names its rule in the paper.

As there, a type speaks only of the kinds of the messages: it doesn't read names or tests, and a bound that isn't a
constant holds of any value. `obs` carries samples alone, so a trace on it may follow either arm of a choice.
"""

from __future__ import annotations

import math

from typing_extensions import assert_never

from pyroguard.calculus.algebra import FALSE, TRUE, number_of
from pyroguard.calculus.commands import Sample
from pyroguard.guidetypes import syntax
from pyroguard.guidetypes.direction import signal_connective
from pyroguard.guidetypes.syntax import Apply, Channel, ChoiceType, Draw, End, GuideType, Never, Repeat, Typing, Unknown
from tests.calculus.traces import Drawn, Fold, Message, Picked, Sender, Trace, holds

_Positions = frozenset[int]


def has_type(trace: Trace, typing: Typing, channel: Channel) -> bool:
    return _Recogniser(trace, typing, channel).accepts()


def _inhabits(message: Message, site: Sample) -> bool:
    domain = site.law.support.domain
    low, high = number_of(domain.low), number_of(domain.high)
    return isinstance(message, Drawn) and holds(
        domain, -math.inf if low is None else low, math.inf if high is None else high, message.value
    )


class _Recogniser:
    def __init__(self, trace: Trace, typing: Typing, channel: Channel) -> None:
        self._trace, self._party, self._channel = trace, typing.party, channel
        self._protocol = typing.latent if channel == "latent" else typing.obs
        self._calls: dict[tuple[str, int], _Positions] = {}  # where an operator that starts at a position can end

    def accepts(self) -> bool:
        while True:  # to the least fixed point, since on `obs` an operator may apply itself without a message
            before = dict(self._calls)
            for name, start in reversed(before):
                self._calls[name, start] = self._ends(self._protocol.operators[name].body, frozenset((start,)))
            ends = self._ends(self._protocol.type, frozenset((0,)))
            if self._calls == before:
                return len(self._trace) in ends  # TT:1

    def _ends(self, node: GuideType, at: _Positions) -> _Positions:
        """Where the type can end in the trace, if it starts at one of `at`."""
        while at and not isinstance(node, End):
            match node:
                case Draw(site):  # TT:∧
                    if site.role in ("latent", "observed"):
                        at = frozenset(i + 1 for i in at if i < len(self._trace) and _inhabits(self._trace[i], site))
                case ChoiceType(_, then, otherwise):  # TT:&
                    at = self._ends(then, self._picked(at, True)) | self._ends(otherwise, self._picked(at, False))
                case syntax.Message(signal):  # TT:& or TT:⊕, with equal arms
                    connective = signal_connective(signal, self._party, self._channel)
                    sender: Sender = "consumer" if connective == "&" else "provider"
                    at = self._picked(at, True, sender) | self._picked(at, False, sender)
                case Repeat():  # TT:& at each turn
                    at = self._turns(node, at)
                case Apply(call):  # TT:μ
                    starts = self._past(at, Fold())
                    at = frozenset().union(*(self._calls.setdefault((call.procedure, i), frozenset()) for i in starts))
                case syntax.Silent():  # not in the paper
                    pass
                case Unknown():  # not in the paper
                    at = frozenset(range(min(at), len(self._trace) + 1))
                case Never():  # not in the paper
                    return frozenset()
                case _:
                    assert_never(node)
            node = node.after
        return at

    def _past(self, at: _Positions, message: Message) -> _Positions:
        if self._channel == "obs":
            return at
        return frozenset(i + 1 for i in at if self._trace[i : i + 1] == (message,))

    def _picked(self, at: _Positions, value: bool, sender: Sender = "consumer") -> _Positions:
        return self._past(at, Picked(value, sender))

    def _turns(self, loop: Repeat, at: _Positions) -> _Positions:
        ends: _Positions = frozenset()
        seen: _Positions = frozenset()
        while at := at - seen:
            seen |= at
            if loop.count is not None or loop.test is not TRUE:
                ends, at = ends | self._picked(at, False), self._picked(at, True)
            at = self._ends(loop.body, at)
            if loop.stop is not FALSE:
                ends, at = ends | self._picked(at, True), self._picked(at, False)
        return ends
