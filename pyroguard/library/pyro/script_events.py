"""These events record what a script does with Pyro's state between runs of its engines."""

from __future__ import annotations

from typing import ClassVar

from pyroguard.calculus.commands import Event, Mark
from pyroguard.calculus.records import entity, record
from pyroguard.calculus.terms import LeafRef, Term, expect
from pyroguard.findings import Place
from pyroguard.values import data
from pyroguard.values.merging import entry
from pyroguard.values.model import Container, Data, Instance, Item, Native, Value
from pyroguard.values.protocol import Evaluator, WatchedTables


@record
class ParamUsed(Event):
    """The script calls `pyro.param` outside any engine."""

    name: Term
    has_initial_value: bool
    is_held: bool  # the store may hold it already


@record
class ParamStuck(Event):
    """A parameter enters the store with an initial value that no gradient moves, at least in part."""

    name: Term
    domain: str  # in words


@record
class StoreSaved(Event):
    pass


@record
class StoreLoaded(Event):
    pass


@record
class GuideRun(Event):
    """An AutoGuide is called or set up outside any engine, which makes its parameters."""

    guide: Instance


@record
class SchedulerStepped(Event):
    """A learning-rate scheduler takes a step."""

    built: Place | None
    is_fresh: bool  # it was built in this same turn of a loop


@record
class RunResultUsed(Event):
    """The script uses the None that `MCMC.run` has returned at `run_place`."""

    run_place: Place | None


@entity
class RunResult(Native):
    """What `MCMC.run` returns. That is None, but early versions of Pyro gave the engine, so it still acts as one."""

    engine: Instance
    place: Place | None

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name.startswith("__") and name != "__getitem__":
            return None
        note_use(ev, self)
        return ev.attribute(self.engine, name)


def note_use(ev: Evaluator, posterior: Value | None) -> None:
    if isinstance(posterior, RunResult):
        ev.emit(Mark(RunResultUsed(posterior.place), ev.place))


@record
class ChainStarted(Event):
    """An MCMC engine is given these `initial_params`."""

    keeps_terms: ClassVar[bool] = True

    values: tuple[tuple[str, Term], ...]
    argument_place: Place | None


@record
class Result(Event):
    """Inference gives a dict whose keys are sites' names. `ItemRead` events refer to it by its number."""

    keeps_terms: ClassVar[bool] = True

    number: int


@record
class ChainSamples(Result):
    engine_place: Place | None


@record
class GuideSummary(Result):
    guide: Instance
    method: str


@record
class Prediction(Result):
    sites: frozenset[Term] | None  # the model's, or None if some may be unseen
    guide_sites: frozenset[Term]
    copied: tuple[tuple[Term, Place | None], ...]  # the sites that get their values from the data
    return_sites: tuple[Term, ...] | None  # None if they aren't all known
    return_sites_place: Place
    guide: Value | None
    samples: int | None  # the number of the result that it is given as `posterior_samples`


def watch(ev: Evaluator, result: Data) -> int:
    """Have the script's reads from this unknown dict recorded, and return the number that identifies it."""
    leaf = expect(LeafRef, result.term).leaf
    ev.state(WatchedTables).add(leaf)
    return leaf.number


def chain_start(ev: Evaluator, start: Value, place: Place | None) -> ChainStarted:
    """Describe the `initial_params` of a chain."""
    parts = ev.heap.content(start) if isinstance(start, Container) and start.kind == "dict" else ()
    pairs = [entry(part.value) for part in parts if isinstance(part, Item)]
    values = {data.text_of(key) or "": value.term for key, value in pairs if isinstance(value, Data)}
    return ChainStarted(tuple(values.items()), place)


def summary_of(ev: Evaluator, guide: Instance, method: str, result: Data) -> Data:
    """Record that the result holds a value for each of the guide's sites, and return it."""
    if not ev.in_pair():
        ev.emit(Mark(GuideSummary(watch(ev, result), guide, method), ev.place))
    return result
