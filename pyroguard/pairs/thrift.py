"""What each pair has cost, so that one which is huge, or can't be proved, doesn't hold up its file."""

from __future__ import annotations

from dataclasses import dataclass, replace

from pyroguard.calculus.commands import Command, Opaque, walk
from pyroguard.frontend.machine import Limits, Machine
from pyroguard.pairs.occasions import Occasion, Title

ORDINARY_RUN = 6_000  # steps
COSTLY_PAIR = 12_000  # steps, over all its runs
FRUGAL_UNROLLING = 300


@dataclass(slots=True)
class Account:
    steps: int = 0
    meets_unknown_code: bool = False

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


def account_of(ev: Machine, occasion: Occasion) -> Account:
    return ev.state(_Accounts).setdefault((occasion.model, occasion.guide), Account())


def can_wait(ev: Machine, occasion: Occasion) -> bool:
    """Whether to run the pair only when it is checked, and not for its effects on the script as well."""
    account = account_of(ev, occasion)
    return account.is_costly and (account.meets_unknown_code or ev.is_hurried)
