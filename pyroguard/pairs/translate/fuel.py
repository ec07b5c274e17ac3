"""Each pair has fuel of its own, so that one which is huge doesn't hold up the others."""

from __future__ import annotations

from collections import Counter
from dataclasses import field, replace

from pyroguard.calculus.commands import Command, Opaque, walk
from pyroguard.calculus.records import mutable
from pyroguard.findings import Inference
from pyroguard.frontend.budget import Limits
from pyroguard.frontend.flow.loop_seeds import LoopSeeds
from pyroguard.frontend.machine import Machine
from pyroguard.logic.work import WorkLimit, pair_limit
from pyroguard.pairs.call_sites import CallSite, DisplayName

FOLDED_EFFORT = 300  # for unrolling a loop of a costly pair


@mutable
class PairFuel:
    limits: Limits
    comparisons: WorkLimit
    # One test of many mustn't use up the steps of the others, so each search for pairs has its own.
    steps_by_origin: Counter[int] = field(default_factory=Counter)
    origin: int = 0  # names the search of the call site in hand; 0 for the script and the first search
    search_steps: int = 0
    meets_unseen_code: bool = False
    # The inferences under which some engine call has been unknown, each with whether its loss never enumerates.
    undecided: set[tuple[Inference, bool]] = field(default_factory=set)
    loop_seeds: dict[object, dict[object, LoopSeeds]] = field(default_factory=dict)  # by side and engine's axes

    @property
    def steps(self) -> int:
        return self.steps_by_origin[self.origin]

    @property
    def is_costly(self) -> bool:
        return self.steps > self.limits.folding_steps

    @property
    def can_wait(self) -> bool:
        """Tell whether to run the pair only when it is checked, and give the script its effect summary instead."""
        return self.is_spent or (self.is_costly and self.meets_unseen_code)

    @property
    def is_spent(self) -> bool:
        return self.steps > self.limits.pair_steps

    def limits_now(self) -> Limits:
        """Folded loops cost less than unrolled ones, and prove nearly as much."""
        effort = min(FOLDED_EFFORT, self.limits.unrolled_effort)
        return replace(self.limits, unrolled_effort=effort) if self.is_costly else self.limits

    def charge(self, steps: int, *sides: Command) -> None:
        self.steps_by_origin[self.origin] += steps
        self.meets_unseen_code |= any(isinstance(command, Opaque) for side in sides for command in walk(side))


class _ByPair(dict[tuple[DisplayName, DisplayName | None], PairFuel]):
    """This state holds the fuel of each model and guide."""


def of(ev: Machine, call_site: CallSite) -> PairFuel:
    limits = ev.limits
    if call_site.guess:  # most guesses come to nothing
        limits = replace(limits, side_steps=min(limits.side_steps, limits.exploring_steps))
    fresh = PairFuel(limits, pair_limit(ev.project.cancellation.poll))
    spent = ev.state(_ByPair).setdefault((call_site.model, call_site.guide), fresh)
    # A search that is still running has no period yet, so each is named by how many had ended before it.
    spent.origin = sum(period.stop <= call_site.born for period in ev.skipping.searches)
    return spent
