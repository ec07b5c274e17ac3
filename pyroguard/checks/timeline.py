"""The rules on Pyro's state read a script as a list of events, in the order of its text."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Generic, TypeVar

from pyroguard.calculus import algebra as A
from pyroguard.calculus.commands import Bnd, Command, Cond, Loop, Mark, Opaque
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Term
from pyroguard.findings import Place

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


@record
class Moment(Generic[T_co]):
    """An event or an opaque command, with its position in the script and the tests that lead to it."""

    what: T_co
    place: Place | None
    time: int
    tests: frozenset[Term]


class Timeline:
    def __init__(self, script: Command) -> None:
        self.moments = [
            Moment(what, place, time, tests) for time, (what, place, tests) in enumerate(_events(script, frozenset()))
        ]

    def of(self, kind: type[T]) -> list[Moment[T]]:
        return [moment for moment in self.moments if isinstance(moment.what, kind)]  # type: ignore[misc]

    def has(self, *kinds: type, since: int = 0, until: int | None = None) -> bool:
        return any(isinstance(moment.what, kinds) for moment in self.moments[since:until])


def _events(command: Command, tests: frozenset[Term]) -> Iterator[tuple[object, Place | None, frozenset[Term]]]:
    match command:
        case Bnd(steps):
            for step in steps:
                yield from _events(step, tests)
        case Cond(test, then, otherwise):
            yield from _events(then, tests | {test})
            yield from _events(otherwise, tests | {A.not_(test)})
        case Loop():
            yield from _events(command.body, tests)
        case Mark(event, place):
            yield event, place, tests
        case Opaque():
            yield command, command.place, tests
