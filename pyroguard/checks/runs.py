"""A warning's rule reads each run of a model in guarded normal form, and the file around the runs."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, TypeVar

from pyroguard.calculus import algebra as A
from pyroguard.calculus.binders import substitution
from pyroguard.calculus.commands import Abort, Command, Mark, Opaque, Program, Sample, walk
from pyroguard.calculus.printer import show_address, show_name
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import LeafRef, Sort, Term, once_per_term, subterms
from pyroguard.checks.dependence import Graph
from pyroguard.checks.timeline import Timeline
from pyroguard.findings import Finding, Label, Place, Repair
from pyroguard.guidetypes.normal_form import Branch, in_order
from pyroguard.guidetypes.syntax import Repeat
from pyroguard.library.pyro.infer.calls import Engine
from pyroguard.library.torch.gradients import Autograd
from pyroguard.logic.tableau import contradictory
from pyroguard.pairs.call_sites import CallSite, Step
from pyroguard.pairs.discover.module_run import ModuleRun
from pyroguard.pairs.translate import named_axes
from pyroguard.pairs.translate.gradients import Retraced
from pyroguard.pairs.translate.stepping import translate
from pyroguard.values import data
from pyroguard.values.model import Data, Value

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


@record
class Reached(Generic[T_co]):
    """A command or an event, and what holds where it is reached."""

    what: T_co
    place: Place | None
    guard: tuple[Term, ...] | None  # None in a later step or a recursive function, where there is no telling
    after_opaque: bool  # unseen code has run before it, and may have put a handler around it


class Listing:
    """One side's commands in order, with the events in place of their marks."""

    def __init__(self, party: str, programs: Sequence[Program]) -> None:
        self.party = party
        self._by_type: dict[type, list[Reached[object]]] = defaultdict(list)
        self.all: list[Reached[object]] = []
        self._ends_early = False
        for number, program in enumerate(programs):
            self._add(program.body, is_guarded=number == 0)
            for procedure in program.procedures:
                self._add(procedure.body, is_guarded=False)

    def _add(self, body: Command, is_guarded: bool) -> None:
        for entry, loops in in_order(body):
            guard = _guard(entry.context.tests, loops) if is_guarded else None
            what = entry.node.event if isinstance(entry.node, Mark) else entry.node
            if isinstance(what, Branch):
                continue
            reached: Reached[object] = Reached(what, entry.node.place, guard, Opaque in self._by_type)
            self._by_type[type(what)].append(reached)
            self.all.append(reached)
            self._ends_early |= isinstance(what, Abort) and (what.cutoff or guard == ())

    def of(self, kind: type[T]) -> list[Reached[T]]:
        return self._by_type.get(kind, [])  # type: ignore[return-value]

    @property
    def is_complete(self) -> bool:
        """Return whether the listing has everything that the side can do."""
        return Opaque not in self._by_type and not self._ends_early


def _guard(tests: Term, loops: Sequence[Repeat]) -> tuple[Term, ...]:
    """Return the tests that hold at an entry. A loop whose count the code doesn't show is taken to run."""
    guard = [] if tests is A.TRUE else [tests]
    for loop in loops:
        bound = A.lt(loop.index, loop.count) if loop.count is not None and is_shown(loop.count) else A.TRUE
        guard += A.le(A.ZERO, loop.index), bound, loop.test
    return tuple(guard)


@once_per_term
def is_shown(term: Term) -> bool:
    """Return whether the term reads only inputs and free values, so that a test of it can really go either way."""
    return all(part.leaf.free or part.leaf.data for part in subterms(term) if isinstance(part, LeafRef))


def _listings(steps: Sequence[Step]) -> tuple[Listing, Listing]:
    guides = [step.guide for step in steps if step.guide is not None]
    return Listing("model", [step.model for step in steps]), Listing("guide", guides)


class Run:
    """The model and the guide at one engine call site. A model that has no guide gets an empty one."""

    def __init__(
        self, module_run: ModuleRun, call_site: CallSite, steps: Sequence[Step], faulty: frozenset[str] = frozenset()
    ) -> None:
        self._module_run, self._ev = module_run, module_run.ev
        self.autograd = module_run.ev.state(Autograd)
        self.call_site = call_site
        self.engine: Engine = call_site.call.engine
        self.model, self.guide = self.sides = _listings(steps)
        self.faulty = faulty  # the sites whose shapes the comparison has already faulted

    @cached_property
    def graph(self) -> Graph:
        return Graph(self.sides)

    @cached_property
    def retraced(self) -> Retraced:
        """Translate the call site again, to find its cuts and jumps. This costs as much as the first time did."""
        return Retraced(self._ev, self.call_site)

    @cached_property
    def gradient_graph(self) -> Graph:
        """Return the graph with its cuts. Ask `graph` first whether there can be anything to find."""
        return Graph(_listings(self.retraced.steps))

    @cached_property
    def _path(self) -> tuple[Term, ...]:
        return tuple(map(substitution(self.call_site.solutions), self.call_site.path))

    def with_named_axes(self, nesting: int) -> Run | None:
        """Run one more step, in which each of the engine's axes has a size of its own."""
        step = named_axes.translate_named(self._ev, self.call_site, nesting)
        return None if step is None else Run(self._module_run, self.call_site, [step])

    def with_fresh_inputs(self) -> Run:
        """Translate the call site again, with a new input in place of each tensor among its arguments.

        What is computed from a literal or a simulated tensor then shows where it came from.
        """

        def fresh(given: Value) -> Value:
            if not isinstance(given, Data) or given.kind not in data.TENSOR_KINDS:
                return given
            sort: Sort = "bool" if given.dtype == "bool" else "int" if given.dtype == "long" else "real"
            term = self._ev.leaf_in((), "data", sort, "it stands for any data", is_input=True)
            return data.tensor(term, data.shape_of(given), given.dtype, given.kind)

        call = self.call_site.call
        keywords = {name: fresh(given) for name, given in call.args.keywords.items()}
        args = replace(call.args, positional=tuple(map(fresh, call.args.positional)), keywords=keywords)
        call_site = replace(self.call_site, call=replace(call, args=args))
        return Run(self._module_run, call_site, translate(self._ev, call_site, self._ev.limits))

    def reaches(self, *commands: Reached[object]) -> bool:
        """Return whether the code shows that one step can get to all of these."""
        if any(reached.guard is None for reached in commands):
            return False
        tests = [test for reached in commands for test in reached.guard or () if test is not A.TRUE]
        return all(map(is_shown, tests)) and not ((tests or self._path) and contradictory(*self._path, *tests))

    def sites(self, *roles: str) -> Iterator[tuple[Listing, Reached[Sample]]]:
        """Yield the sites with these roles that the user wrote, the model's first."""
        for side in self.sides:
            yield from (
                (side, reached)
                for reached in side.of(Sample)
                if reached.what.role in roles and reached.what.auto is None
            )

    @property
    def is_complete(self) -> bool:
        return self.model.is_complete and self.guide.is_complete


@dataclass(frozen=True)
class File:
    """All the runs that one file leads to, and the script between them."""

    runs: Sequence[Run]
    timelines: Sequence[Command]  # the script's own commands; then those of each function that nothing calls
    validates: bool  # nothing in sight turns Pyro's validation off
    unmanaged_weights: frozenset[Term]
    redefined: frozenset[str]  # the top-level functions that are defined more than once, as in a notebook
    literal_sites: frozenset[str]  # the literal names in `sample` calls, even in those that no run reaches
    is_followed: bool = False  # no code that may run an engine was left out

    @cached_property
    def scripts(self) -> list[Timeline]:
        return [Timeline(timeline) for timeline in self.timelines]

    def reached(self, kind: type[T]) -> Iterator[tuple[Run | None, T, Place | None]]:
        """Yield each event of this class that a run visibly reaches, and then those of the script."""
        for run in self.runs:
            found = (reached for side in run.sides for reached in side.of(kind))
            yield from ((run, reached.what, reached.place) for reached in found if run.reaches(reached))
        found_in_script = (moment for script in self.scripts for moment in script.of(kind))
        yield from ((None, one.what, one.place) for one in found_in_script if all(map(is_shown, one.tests)))

    def everywhere(self, kind: type[T]) -> Iterator[T]:
        """Yield each command or event of this class, in any run or in the script."""
        yield from (reached.what for run in self.runs for side in run.sides for reached in side.of(kind))
        yield from (what for what in self._script if isinstance(what, kind))

    @cached_property
    def _script(self) -> list[object]:
        commands = (command for timeline in self.timelines for command in walk(timeline))
        return [command.event if isinstance(command, Mark) else command for command in commands]


@record
class Fault:
    """A rule's answer. Faults of one rule at one place are copies, and so are those at one site of one run."""

    run: Run | None  # None for one that belongs to the script
    place: Place | None
    message: str
    site: Term | None
    label: str
    help: str
    related: tuple[tuple[Place | None, str], ...] = ()
    repair: Repair | None = None

    def finding(self, rule: str, place: Place, notes: tuple[str, ...]) -> Finding:
        related = tuple(
            Label(other.span(), text) for other, text in self.related if other not in (None, place) and other
        )
        site = None if self.site is None else show_address(self.site)
        return Finding(
            rule, "warning", self.message, place.span(), site, self.label, related, None, notes, self.help, self.repair
        )


def quoted(name: Term) -> str:
    return f"`{show_name(name)}`"


def differ(left: Term | None, right: Term | None) -> bool:
    """Return whether two sizes are unequal whatever the inputs."""
    return left is not None and right is not None and A.eq(left, right) is A.FALSE
