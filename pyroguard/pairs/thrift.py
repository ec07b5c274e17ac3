"""What each pair has cost, so that one which is huge, or can't be proved, doesn't hold up its file."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal, TypeVar

from pyroguard.calculus.commands import Command, Opaque, walk
from pyroguard.findings import Inference
from pyroguard.frontend.machine import Limits, Machine
from pyroguard.pairs.occasions import Occasion, Title

T = TypeVar("T")
ORDINARY_RUN = 6_000  # steps
COSTLY_PAIR = 12_000  # steps, over all its runs
FRUGAL_UNROLLING = 300
Errand = Literal["guess", "search"]
ERRAND_STEPS: dict[Errand, int] = {"guess": 16_000, "search": 40_000}  # for all of one file's


@dataclass(slots=True)
class Account:
    steps: int = 0
    meets_unknown_code: bool = False
    undecided: set[Inference] = field(default_factory=set)  # those under which some occasion has been unknown

    @property
    def is_costly(self) -> bool:
        return self.steps > COSTLY_PAIR

    def limits(self, usual: Limits) -> Limits:
        """Folded loops cost less than unrolled ones, and prove nearly as much."""
        return replace(usual, unrolled_effort=FRUGAL_UNROLLING) if self.is_costly else usual

    def charge(self, ev: Machine, steps: int, *sides: Command) -> None:
        self.steps += steps
        if any(isinstance(command, Opaque) for side in sides for command in walk(side)):
            self.meets_unknown_code = True
        elif steps <= ORDINARY_RUN:
            ev.fruitful_steps += steps


class _Accounts(dict[tuple[Title, Title | None], Account]):
    """Evaluator state."""


class _Errands(Counter[Errand]):
    """Evaluator state."""


def account_of(ev: Machine, occasion: Occasion) -> Account:
    return ev.state(_Accounts).setdefault((occasion.model, occasion.guide), Account())


def on_errand(ev: Machine, errand: Errand, action: Callable[[], T]) -> T | None:
    """Do something that may well come to nothing, unless the file has had its share of such work."""
    spent, before = ev.state(_Errands), ev.steps
    if spent[errand] > ERRAND_STEPS[errand]:
        return None
    try:
        return action()
    finally:
        spent[errand] += ev.steps - before


def can_wait(ev: Machine, occasion: Occasion) -> bool:
    """Whether to run the pair only when it is checked, and not for its effects on the script as well."""
    account = account_of(ev, occasion)
    return account.is_costly and (account.meets_unknown_code or ev.is_hurried)
