"""The evaluator's state. Each operation lives in the module for its part of Python, and is bound here."""

from __future__ import annotations

import dataclasses
import itertools
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import libcst as cst

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Bnd, Command, Mark, Procedure, Ret
from pyroguard.calculus.terms import Leaf, Sort, Term, Variable
from pyroguard.findings import Place
from pyroguard.frontend import (
    attributes,
    calls,
    classes,
    comprehensions,
    containers,
    control,
    escapes,
    exceptions,
    expressions,
    formatting,
    imports,
    interference,
    loops,
    naming,
    operators,
    statements,
    variables,
)
from pyroguard.frontend.detours import Detours
from pyroguard.frontend.facts import Facts
from pyroguard.frontend.recursion import Activation
from pyroguard.frontend.scopes import Frame, ModuleScope, Names, sketch
from pyroguard.frontend.signals import PathEnds, TooCostly, Unwind
from pyroguard.project.project import Project
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.heap import Heap, Location
from pyroguard.values.keys import Views
from pyroguard.values.merging import Work
from pyroguard.values.model import (
    MISSING,
    Choice,
    Class,
    Closure,
    Data,
    External,
    Instance,
    Kind,
    Module,
    Parts,
    Seq,
    Value,
)
from pyroguard.values.protocol import Library, Misfit, NoneTested

T = TypeVar("T")
WORK_PER_STEP = 8
PATCHES = -1  # the owner of what the code assigns to members of libraries


@dataclass(frozen=True, slots=True)
class Limits:
    steps: int = 100_000  # for one top-level statement, beside the pairs that it runs
    side_steps: int = 40_000  # for one side of a pair
    total_steps: int = 300_000  # for finding one file's pairs, and as many again for translating them
    patient_steps: int = 30_000  # spent on anything but a provable pair; past them, the script is read in a hurry
    unrolled_turns: int = 48
    unrolled_effort: int = 8_000
    # If set, recursion and open-ended loops are unrolled through so many undecided tests, and then cut off.
    depth: int | None = None


class Machine:
    """One run of one script. It implements `values.protocol.Evaluator`."""

    def __init__(self, project: Project, library: Library) -> None:
        self.project, self.library, self.limits = project, library, Limits()
        self.heap: Heap = Heap()
        self.facts = Facts()
        self.commands: list[Command] = []
        self.frame = Frame("module", ModuleScope(Module("", 0), None))
        self.place: Place | None = None
        self.callee_node: cst.CSTNode | None = None
        self.on_definition: Callable[[Value, Value], None] = lambda defined, decorated: None

        self.is_seeded = False  # the pair has set a seed, so its draws may repeat each other
        self.in_pair: Callable[[], bool] = lambda: False
        self.on_call: Callable[[Value, Arguments], None] | None = None
        self.on_test: Callable[[cst.BaseExpression, Term], None] | None = None  # of an `if`, a `while` or an `assert`

        self.steps, self.effort, self.deadline = 0, 0, self.limits.total_steps
        self.fruitful_steps, self._allowed = 0, self.limits.total_steps
        self._work_paid = Work.done
        self.detours = Detours()
        self.costly_probes: set[tuple[object, int]] = set()  # the code, and how many steps it passed
        self.cut_short: TooCostly | None = None  # where the search for pairs first passed a limit
        self.forks = self.contexts = self.probes = 0  # how many branches, handlers and trial calls are open
        self.entries_made = self.pauses = 0  # how often the user's code was entered, and has yielded inside a `with`
        self.indices: tuple[Term, ...] = ()
        self.placeholders: tuple[Term, ...] = ()  # variables that the enclosing loops have yet to solve
        self.catchers: list[Value | None] = []
        self.activations: dict[tuple[Closure, Instance | None], Activation] = {}
        self.constructing: set[Class] = set()

        self.modules: dict[Path, ModuleScope] = {}
        self.scopes: dict[Module, ModuleScope] = {}
        self.paths: dict[Module, Path] = {}
        self.names: dict[cst.CSTNode, Names] = {}
        self.entered: set[tuple[cst.CSTNode, Class | None]] = set()  # the functions that have run, and on what
        self.procedures: dict[str, Procedure] = {}
        self.procedure_names: dict[str, int] = {}
        self.producers: dict[Term, Callable[[], Parts]] = {}
        self.left_by_engines: dict[Location, Value] = {}
        self.searches: dict[int, tuple[Parts, Callable[[Callable[[Value], Term]], Value]]] = {}  # by generator
        self.identities: dict[int, Term] = {}
        self.keepers: set[Term] = set()  # unknown objects that were handed something that may draw sites

        # The user's word that something draws no sites, each with the text that a verdict cites it by.
        self.trust: str | None = None
        self.statement_trust: str | None = None
        self.vouched: dict[Term, str] = {}
        self.vouched_names: dict[str, str] = {}
        self.trusted_classes: dict[int, str] = {}
        self.has_hints = False

        self._numbers = itertools.count(1)
        self._state: dict[object, Any] = {}
        self._has_patches = False

    evaluate, key_of = expressions.evaluate, expressions.key_of
    execute, run = statements.execute, statements.run
    capture, attempt, branch, split = control.capture, control.attempt, control.branch, control.split
    each, for_each, collect = control.each, loops.for_each, loops.collect
    enter, may_catch = exceptions.enter, exceptions.may_catch
    call, call_method, enter_generator = calls.call, calls.call_method, calls.enter_generator
    attribute, find_attribute, special = attributes.attribute, attributes.find_attribute, attributes.special
    set_attribute, member = attributes.set_attribute, classes.member
    subscript, store_subscript = containers.subscript, containers.store_subscript
    in_order, mapped = containers.in_order, interference.mapped
    entries, iterator = containers.entries, containers.iterator
    contains, length, first_of = containers.contains, containers.length, comprehensions.first_of
    binary, unary, truth = operators.binary, operators.unary, operators.truth
    is_none, equal = operators.is_none, operators.equal
    format, describe = formatting.format_value, naming.describe
    import_module, namespace = imports.import_module, variables.namespace
    opaque, unmodelled, may_sample = escapes.opaque, escapes.unmodelled, escapes.may_sample
    havoc, detach = escapes.havoc, escapes.detach

    def test(self, node: cst.BaseExpression) -> Term:
        holds = expressions.test(self, node)
        if self.on_test is not None:
            self.on_test(node, holds)
        return holds

    def parts(self, iterable: Value, *, whole: bool = True) -> Parts:
        self.spend(1)  # a list that holds another twice, which holds a third twice, takes for ever to walk
        return containers.parts(self, iterable, whole=whole)

    def state(self, kind: Callable[[], T]) -> T:
        if kind not in self._state:
            self._state[kind] = kind()
        found: T = self._state[kind]
        return found

    def place_of(self, node: cst.CSTNode) -> Place:
        assert self.frame.scope.source is not None
        return Place(self.frame.scope.source, node)

    @property
    def callee(self) -> str:
        return "this call" if self.callee_node is None else sketch(self.callee_node)

    @property
    def in_fork(self) -> bool:
        """Whether this is one of several paths. An error on the only path is more likely ours than the user's."""
        return self.forks > len(self.indices)

    @property
    def is_hurried(self) -> bool:
        return self.steps - self.fruitful_steps > self.limits.patient_steps

    def spend(self, steps: int) -> None:
        self.steps += steps
        self.effort += steps
        if Work.done - self._work_paid > WORK_PER_STEP * 100:
            self.steps += (Work.done - self._work_paid) // WORK_PER_STEP
            self._work_paid = Work.done
        if self.steps > self.detours.next_check:
            self.detours.check(self)
        if self.steps > self.deadline:
            whole = self.steps > self.limits.total_steps
            what, limit = ("this file", self.limits.total_steps) if whole else ("it", self._allowed)
            raise TooCostly(f"evaluating {what} takes more than {limit:,} steps", self.place)

    @contextmanager
    def allowance(self, steps: int) -> Iterator[None]:
        """A limit of its own for what runs inside."""
        outer, allowed, before = self.deadline, self._allowed, self.steps
        self.deadline, self._allowed = min(self.steps + steps, self.limits.total_steps), steps
        try:
            yield
        finally:
            self.deadline, self._allowed = min(outer + self.steps - before, self.limits.total_steps), allowed

    def variable(self, name: str, sort: Sort = "int") -> Term:
        return algebra.var(Variable(name, next(self._numbers), sort))

    def scope(self) -> tuple[Term, ...]:
        return self.indices

    @contextmanager
    def inside(self, index: Term) -> Iterator[None]:
        outer = self.indices
        self.indices = (*outer, index)
        try:
            yield
        finally:
            self.indices = outer

    def leaf(
        self, name: str, sort: Sort = "real", *, free: bool = False, random: bool = False, reason: str = ""
    ) -> Term:
        if free and random and self.is_seeded:
            free, reason = False, "it is drawn after a seed was set in the same step"
        return algebra.leaf(
            Leaf(name, next(self._numbers), sort, free, random, False, reason, self.place), self.indices
        )

    def note_seed(self) -> None:
        self.is_seeded = self.in_pair()

    def leaf_in(self, scope: tuple[Term, ...], name: str, sort: Sort, reason: str, *, is_input: bool = False) -> Term:
        return algebra.leaf(
            Leaf(name, next(self._numbers), sort, data=is_input, reason=reason, place=self.place), scope
        )

    def unknown(self, reason: str, *, quiet: bool = True, kind: Kind = "unknown", name: str = "") -> Data:
        term = self.leaf(name or f"{self.callee}(...)", data.SORTS.get(kind, "real"), reason=reason)
        if kind in data.TENSOR_KINDS:
            return data.tensor(term, kind=kind)
        return data.unknown(term, quiet=quiet) if kind == "unknown" else Data(term, kind)

    def refresh(self, value: Value) -> Value:
        """The value as it is here and now: narrowed by the path, with the writes to its storage."""
        if isinstance(value, Data):
            value = self.heap.current(value) if value.cells else value
            if self.keepers and value.kind == "unknown" and value.quiet and escapes.is_from_a_keeper(self, value):
                value = dataclasses.replace(value, quiet=False)
            if value.term.op == "ite" and (term := self.facts.narrow(value.term)) is not value.term:
                return dataclasses.replace(value, term=term)
            return value
        if not isinstance(value, Choice):
            return self.state(Views).current(self, value) if isinstance(value, Seq) and value.kind == "view" else value
        if (test := self.facts.decide(value.test)).is_const:
            return self.refresh(value.then if test.data else value.otherwise)
        then, otherwise = self.refresh(value.then), self.refresh(value.otherwise)
        return value if then is value.then and otherwise is value.otherwise else Choice(value.test, then, otherwise)

    def path(self) -> tuple[Term, ...]:
        return tuple(fact for fact in self.facts.assumed if not fact.is_const)

    def emit(self, command: Command) -> None:
        if isinstance(command, Bnd):
            self.commands += command.steps
        elif not isinstance(command, Ret):
            self.commands.append(command)

    def note_test(self, test: Term) -> None:
        if test.op == "is_none":
            self.emit(Mark(NoneTested(test), self.place))

    def fail(self, exception: str) -> NoReturn:
        raise PathEnds(External(f"builtins.{exception}"), self.place)

    def misfit(self, function: Closure, why: str, args: Arguments) -> Value:
        self.emit(Mark(Misfit(function.name, function.place, why), self.place))
        return self.opaque(f"the arguments don't fit `{function.name}`: {why}")

    def has_unseen_base(self, value: Value) -> bool:
        return isinstance(value, Instance) and bool(classes.unseen_bases(value.cls))

    def external(self, name: str) -> Value:
        patched = self.heap.get(PATCHES, self.library.canonical(name)) if self._has_patches else MISSING
        return classes.or_else(patched, self.library.lookup(name) or External(self.library.canonical(name)))

    def patch(self, name: str, value: Value) -> None:
        """The user's code assigns to a member of a library."""
        self._has_patches = True
        self.heap.set(PATCHES, self.library.canonical(name), value)

    def trust_in(self, name: str) -> str | None:
        while name and self.vouched_names and name not in self.vouched_names:
            name = name.rpartition(".")[0]
        return self.vouched_names.get(name)

    def is_vouched(self, name: str) -> bool:
        return self.trust_in(name) is not None

    def guarded(self, name: str, action: Callable[[], Value]) -> Value:
        """Run a library model. One that fails on odd arguments leaves the call unknown, not the file unchecked."""
        try:
            return action()
        except (Unwind, RecursionError, MemoryError):
            raise
        except Exception as error:
            if os.environ.get("PYROGUARD_DEBUG"):
                raise
            return self.opaque(f"pyroguard's model of `{name}` failed here ({type(error).__name__}: {error})")
