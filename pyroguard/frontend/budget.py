"""The budget holds every limit on the evaluator's steps. Running out of fuel can only make a verdict `unknown`.

No allowance belongs to a file, so unrelated code can't use up what a pair needs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

from pyroguard.calculus.records import record
from pyroguard.findings import Place
from pyroguard.frontend.flow.unwinding import Unwind
from pyroguard.values.merging import Work

T = TypeVar("T")
WORK_PER_STEP = 8
STEPS_PER_POLL = 500


@record
class Limits:
    statement_steps: int = 100_000  # for a top-level statement, beside the calls that it makes
    call_steps: int = 3_000  # for one call in the script, with its callees
    function_steps: int = 12_000  # for all such calls of one function
    ample: int = 10  # multiplies those two inside a function that a pair needs, and in a search that has met an engine
    needed_steps: int = 60_000  # for all calls of a function that a pair needs, beside its callees
    inference_steps: int = 250_000  # for a top-level statement with all its calls, beside the runs of its pairs
    ample_steps: int = 400_000  # the same for a search for pairs
    setup_steps: int = 120_000  # for either, until an engine runs in it
    giving_up_steps: int = 20_000  # beyond those, while its costly calls are skipped, before it is given up
    exploring_steps: int = 12_000  # for a guessed side, or a call in a search for pairs until it meets an engine
    refuellings: int = 3  # how often a file is run again, to follow the skipped calls that a pair needs
    probe_steps: int = 20_000  # for finding out whether a callback draws sites
    script_probe_steps: int = 1_000  # the same outside a pair, where the answer seldom matters
    side_steps: int = 40_000  # for one run of a model or a guide
    pair_steps: int = 400_000  # for all the runs of one pair
    search_steps: int = 40_000  # for all the bounded searches for a fault in one pair
    folding_steps: int = 12_000  # a pair that has cost more has its loops folded sooner
    call_depth: int = 400
    unrolled_turns: int = 48
    unrolled_effort: int = 8_000
    # If set, recursion and open-ended loops are unrolled through so many undecided tests, and then cut off.
    depth: int | None = None

    def for_search(self, depth: int) -> Limits:
        """A search for a fault unrolls much more than a proof does."""
        return replace(
            self, unrolled_turns=self.unrolled_turns * 5, unrolled_effort=self.unrolled_effort * 4, depth=depth
        )


@dataclass(slots=True, eq=False)
class Fuel:
    """Fuel limits the steps that one piece of work may take."""

    allowed: int
    is_call: bool = False
    pays_for_calls: bool = True  # whether the calls inside it, which have fuel of their own, are charged to it too
    is_free: bool = False  # whether it is never charged to the work around it
    # This is asked once, when the fuel is spent. It may give a new limit, which then leaves out its calls.
    extension: Callable[[], int | None] | None = None
    start: int = 0
    used: int = 0  # set when the work has ended

    def is_charged_to(self, outer: Fuel) -> bool:
        return not self.is_free and (outer.pays_for_calls or not self.is_call)


class OutOfFuel(Unwind):
    """Evaluation passed a limit. With no `fuel`, the innermost piece of work is given up."""

    def __init__(self, reason: str, place: Place | None, fuel: Fuel | None = None) -> None:
        self.reason, self.place, self.fuel = reason, place, fuel


class Budget:
    def __init__(self, poll: Callable[[], None]) -> None:
        """`poll` raises if the check is cancelled. It is called at a deadline, so that a step costs no more."""
        self._poll, self._next_poll = poll, 0
        self.steps = 0
        self.effort = 0  # the steps that count towards the cost of unrolling a loop
        self._open: list[Fuel] = []  # outermost first
        self._deadline = 0
        self._work_paid = Work.done

    def spend(self, steps: int, place: Place | None) -> None:
        self.steps += steps
        self.effort += steps
        if Work.done - self._work_paid >= WORK_PER_STEP:
            self.steps += (Work.done - self._work_paid) // WORK_PER_STEP
            self._work_paid = Work.done
        if self.steps > self._deadline:
            self._extend_or_give_up(place)

    def run(self, fuel: Fuel, action: Callable[[], T]) -> T | OutOfFuel:
        """Run the action on this fuel. If the fuel runs out, the error is returned."""
        fuel.start = self.steps
        self._open.append(fuel)
        self._set_deadline()
        try:
            return action()
        except OutOfFuel as limit:
            if limit.fuel not in (fuel, None):
                raise
            return limit.with_traceback(None)  # Its frames would keep all the work that was given up.
        finally:
            fuel.used, fuel.extension = self.steps - fuel.start, None
            if len(self._charged()) == 1:
                for outer in self._open[:-1]:
                    outer.start += fuel.used
            self._open.pop()
            self._set_deadline()

    def _charged(self) -> list[Fuel]:
        """List the open fuels that pay for a step taken now."""
        at = len(self._open) - 1
        while at > 0 and self._open[at].is_charged_to(self._open[at - 1]):
            at -= 1
        return self._open[max(at, 0) :]

    def _set_deadline(self) -> None:
        self._deadline = min([self._next_poll, *(fuel.start + fuel.allowed for fuel in self._charged())])

    def _extend_or_give_up(self, place: Place | None) -> None:
        self._poll()
        self._next_poll = self.steps + STEPS_PER_POLL
        while spent := next((fuel for fuel in self._charged() if self.steps > fuel.start + fuel.allowed), None):
            ask, spent.extension = spent.extension, None
            if (allowed := ask() if ask else None) is None:
                raise OutOfFuel(f"evaluating it takes more than {spent.allowed:,} steps", place, spent)
            spent.allowed, spent.pays_for_calls = allowed, False
        self._set_deadline()
