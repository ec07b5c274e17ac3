"""The rules on Pyro's state read a script as a list of events, in the order of its text."""

from __future__ import annotations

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
    loops: tuple[Term, ...] = ()  # the indices of those around it


class Timeline:
    def __init__(self, script: Command) -> None:
        self.moments: list[Moment[object]] = []
        self._add(script, frozenset(), ())

    def _add(self, command: Command, tests: frozenset[Term], loops: tuple[Term, ...]) -> None:
        match command:
            case Bnd(steps):
                for step in steps:
                    self._add(step, tests, loops)
            case Cond(test, then, otherwise):
                self._add(then, tests | {test}, loops)
                self._add(otherwise, tests | {A.not_(test)}, loops)
            case Loop():
                self._add(command.body, tests, (*loops, command.index))
            case Mark() | Opaque():
                what = command.event if isinstance(command, Mark) else command
                self.moments.append(Moment(what, command.place, len(self.moments), tests, loops))

    def of(self, kind: type[T]) -> list[Moment[T]]:
        return [moment for moment in self.moments if isinstance(moment.what, kind)]  # type: ignore[misc]

    def has(self, *kinds: type, since: int = 0, until: int | None = None) -> bool:
        return any(isinstance(moment.what, kinds) for moment in self.moments[since:until])
