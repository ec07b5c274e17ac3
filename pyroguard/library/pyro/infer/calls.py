"""The records through which the library tells `pairs` about the engines that the code builds and runs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import field

from pyroguard.calculus.algebra import FALSE, INFINITY, ONE, TRUE
from pyroguard.calculus.commands import Event
from pyroguard.calculus.records import mutable, record
from pyroguard.calculus.terms import Term
from pyroguard.findings import Inference, Place
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Value
from pyroguard.values.protocol import Evaluator


@record
class Elbo:
    """A loss that is one of Pyro's own classes on every path, built with arguments that are all visible."""

    names: frozenset[str]
    options: frozenset[str]  # the constructor's arguments that are given


@record
class Axes:
    """The batch axes that an engine claims to the left of the user's plates."""

    vectorises: Term = FALSE  # the condition under which it runs its particles along one axis
    particles: Term = ONE
    # How many axes belong to plates, that of the particles included. Infinite if Pyro guesses it from a first run.
    nesting: Term = INFINITY
    is_exact: bool = True  # False where `nesting` stands in for a number that the code doesn't show
    is_named: bool = False  # each axis has a size of its own, so that the warnings can follow it


@record
class Engine:
    """An inference engine with its model and guide. Either may be a Choice."""

    name: str  # "SVI", "Importance", "NUTS"...
    model: Value
    guide: Value | None  # None under MCMC, or where the prior is the proposal
    inference: Inference
    enumerates: Term  # the condition under which it sums out the model's sites that are marked for parallel enumeration
    loss: str = ""  # the ELBO's class, where there is no doubt about it
    max_plate_nesting: int | None = None
    prior_fills_gaps: bool = False
    scores: bool = True  # False where it only draws, as Predictive does
    repeats: bool = True  # one call runs the pair many times, or is itself meant to be repeated
    place: Place | None = None  # where it was built; this identifies it
    answers: bool = False  # it passes the model's branches to the guide itself, with no need of `couple`
    elbo: Elbo | None = None
    objective: Value | None = None  # the loss itself, whose attributes may change after the engine is built
    axes: Axes = Axes()
    # The condition under which enumeration also sums out the sites that `num_samples` draws many times.
    sums_draws: Term = TRUE
    doubt: str = ""  # why it may not run the pair as Pyro's own code does, as a clause
    combined_if: tuple[Term, ...] = ()  # tests that picked these two sides, and that may never hold together
    shuffles: bool = False  # in this run a loop over a random subsample takes its rows in no known order
    has_own_loss: bool = False  # the user's code may compute the loss from the traces

    @property
    def passes_old_state(self) -> bool:
        return self.name == "MetropolisHastings" or (not self.name and self.inference == "mh")


@record
class EngineBuilt(Event):
    """An engine is constructed. This lets an engine that is never visibly run still give a pair."""

    engine: Engine


@record
class EngineCall:
    engine: Engine
    args: Arguments
    guide_args: Arguments | None = None  # where the guide's differ from the model's
    trains: bool = False  # the call updates the parameters, as `SVI.step` does
    place: Place | None = None


@mutable
class EngineHook:
    """Evaluator state: the callback that `pairs` sets, and that an engine calls to run its pair."""

    run: Callable[[Evaluator, EngineCall], None] = field(default=lambda ev, call: None)
