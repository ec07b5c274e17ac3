"""The `Machine` holds the evaluator's state, and binds each operation from the module that implements it.

The other modules import this one only for types. A call that would close an import cycle goes through the machine.
"""

from __future__ import annotations

import itertools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import libcst as cst

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Bnd, Command, Mark, Procedure, Ret
from pyroguard.calculus.records import replace
from pyroguard.calculus.terms import Const, IsNone, Ite, Leaf, LeafRef, Sort, Term, Var, Variable, subterms
from pyroguard.findings import Place
from pyroguard.frontend.budget import Budget, Limits
from pyroguard.frontend.context import Context
from pyroguard.frontend.effects import callbacks, havoc, lookups, probes, unseen
from pyroguard.frontend.effects.skipping import Skipping
from pyroguard.frontend.flow import control, exceptions, lazy_iteration, loop_objects, loops
from pyroguard.frontend.flow.path_condition import PathCondition
from pyroguard.frontend.flow.unwinding import PathEnds, Unwind
from pyroguard.frontend.objects import attributes, calls, classes, containers, formatting, operators, value_terms
from pyroguard.frontend.syntax import comprehensions, expressions, imports, statements, stubs, variables
from pyroguard.frontend.syntax.installed import Installed
from pyroguard.frontend.syntax.scopes import Frame, ModuleScope, Names, sketch
from pyroguard.logic.shapes import TooManyAxes
from pyroguard.project.project import Project
from pyroguard.values import data, taint
from pyroguard.values.arguments import Arguments
from pyroguard.values.heap import Heap, Location
from pyroguard.values.keys import Views
from pyroguard.values.merging import values_in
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
    Native,
    Parts,
    Seq,
    Value,
)
from pyroguard.values.protocol import BindError, Library, NoneTested

T = TypeVar("T")
PATCHES = -1  # the owner of what the code assigns to members of libraries
_FIELD_POSITIONS = {name: at for at, name in enumerate(Context._fields)}


class _Within:
    """This context manager swaps the context. A generator would make every call and statement slower."""

    __slots__ = ("context", "ev", "place")

    def __init__(self, ev: Machine, context: Context) -> None:
        self.ev, self.context = ev, context

    def __enter__(self) -> None:
        ev = self.ev
        ev.context, self.context, self.place = self.context, ev.context, ev.place

    def __exit__(self, *_: object) -> None:
        self.ev.context, self.ev.place = self.context, self.place


class Machine:
    """A machine evaluates one run of one script. It implements `values.protocol.Evaluator`."""

    def __init__(self, project: Project, library: Library, limits: Limits) -> None:
        self.project, self.library = project, library
        self.heap: Heap = Heap()
        self.budget = Budget(project.cancellation.poll)
        self.context = Context(
            Frame("module", ModuleScope(Module("", 0), None)), limits, [], PathCondition(), {}, set()
        )
        self.place: Place | None = None
        self.on_definition: Callable[[Value, Value], None] = lambda defined, decorated: None

        self.is_seeded = False  # The pair has set a seed, so its draws may repeat each other.
        self.in_pair: Callable[[], bool] = lambda: False
        self.inputs_for: Callable[[Value], Arguments] = lambda callee: Arguments()  # for a call by unseen code
        self.on_call: Callable[[Value, Arguments], None] | None = None
        self.on_builtin: Callable[[str, Arguments, Value], None] | None = None  # gets its name and its result too
        self.on_test: Callable[[cst.BaseExpression, Term], None] | None = None  # for `if`, `while` and `assert`
        self.on_value: Callable[[cst.BaseExpression, Value], Value] | None = None  # It may replace the value.

        self.skipping = Skipping()
        # These count the entries into the user's code, and its yields inside a `with`.
        self.entries_made = self.pauses = 0
        self.constructing: set[Class] = set()

        self.installed: Installed | None = None
        self.modules: dict[Path, ModuleScope] = {}
        self.scopes: dict[Module, ModuleScope] = {}
        self.paths: dict[Module, Path] = {}
        self.names: dict[cst.CSTNode, Names] = {}
        self.procedures: dict[str, Procedure] = {}
        self.procedure_names: dict[str, int] = {}
        self.producers: dict[Term, Callable[[], Parts]] = {}
        self.left_by_engines: dict[Location, Value] = {}
        self.searches: dict[int, tuple[Parts, Callable[[Callable[[Value], Term]], Value]]] = {}  # by generator
        self.identities: dict[int, Term] = {}
        self.iterators: set[object] = set()  # the leaves of unknown objects that a loop may use up

        # These hold what the user has declared `no-sites`, each with the text by which a verdict cites the annotation.
        self.no_sites_terms: dict[Term, str] = {}
        self.no_sites_names: dict[str, str] = {}
        self.no_sites_classes: dict[int, str] = {}
        self.has_hints = False

        self._numbers = itertools.count(1)
        self._state: dict[object, Any] = {}
        self._has_patches = False

    def within(self, **changes: object) -> _Within:
        """Change some fields of the context for the length of a `with`, which restores the place too."""
        fields: list[object] = [*self.context]
        for name in changes:
            fields[_FIELD_POSITIONS[name]] = changes[name]
        return _Within(self, tuple.__new__(Context, fields))  # `_replace` takes twice as long.

    @property
    def frame(self) -> Frame:
        return self.context.frame

    @property
    def limits(self) -> Limits:
        return self.context.limits

    @property
    def commands(self) -> list[Command]:
        return self.context.commands

    @property
    def path_condition(self) -> PathCondition:
        return self.context.path_condition

    @property
    def indices(self) -> tuple[Term, ...]:
        return self.context.indices

    evaluate, key_of = expressions.evaluate, expressions.key_of
    execute, run = statements.execute, statements.run
    capture, attempt, branch, split = control.capture, control.attempt, control.branch, control.split
    each, for_each, collect = control.each, loops.for_each, loops.collect
    enter, may_catch = exceptions.enter, exceptions.may_catch
    call, call_method, enter_generator = calls.call, calls.call_method, calls.enter_generator
    attribute, find_attribute, special = attributes.attribute, attributes.find_attribute, attributes.special
    set_attribute, member = attributes.set_attribute, classes.member
    subscript, store_subscript = containers.subscript, containers.store_subscript
    in_order, mapped = containers.in_order, lazy_iteration.mapped
    entries, iterator = containers.entries, containers.iterator
    contains, length, first_of = containers.contains, containers.length, comprehensions.first_of
    binary, unary, truth = operators.binary, operators.unary, operators.truth
    is_none, equal = operators.is_none, operators.equal
    format, describe = formatting.format_value, value_terms.describe
    import_module, import_everything, load_module = imports.import_module, imports.import_everything, imports.load
    run_within, run_apart, scope_within = imports.run_within, imports.run_apart, imports.scope_within
    namespace = variables.namespace
    exports, parameters_of = stubs.exports, stubs.parameters_of
    opaque, unmodelled, may_sample = unseen.opaque, unseen.unmodelled, probes.may_sample
    change_each, call_back, may_run = loop_objects.change_each, callbacks.call_back, lookups.may_run
    havoc = havoc.havoc

    def test(self, node: cst.BaseExpression) -> Term:
        holds = expressions.test(self, node)
        if self.on_test is not None and not self.frame.scope.is_stub:
            self.on_test(node, holds)
        return holds

    def parts(self, iterable: Value, *, whole: bool = True) -> Parts:
        self.spend(1)  # Walking nested lists that share their elements can take exponential time.
        return containers.parts(self, iterable, whole=whole)

    def state(self, kind: Callable[[], T]) -> T:
        found: T | None = self._state.get(kind)
        if found is None:
            found = self._state[kind] = kind()
        return found

    def place_of(self, node: cst.CSTNode) -> Place:
        """Return the node's place or, inside a stub or an installed package, that of the user's call."""
        scope = self.context.frame.scope
        if scope.stub_globals is not None and self.place is not None:
            return self.place
        assert scope.source is not None
        if self.installed is not None and scope.source.path in self.installed.files and self.place is not None:
            return self.installed.place_of(scope.source.path, node, self.place)
        return Place(scope.source, node)

    @property
    def callee(self) -> str:
        return "this call" if self.context.callee_node is None else sketch(self.context.callee_node)

    @property
    def in_fork(self) -> bool:
        """Tell whether this is one of several paths. An error on the only path is more likely the evaluator's."""
        return self.context.forks > len(self.indices)

    @property
    def in_try(self) -> bool:
        return bool(self.context.catchers)

    def spend(self, steps: int) -> None:
        self.budget.spend(steps, self.place)

    def variable(self, name: str, sort: Sort = "int") -> Var:
        return algebra.var(Variable(name, next(self._numbers), sort))

    def loop_indices(self) -> tuple[Term, ...]:
        return self.indices

    def inside(self, index: Term) -> _Within:
        return self.within(indices=(*self.indices, index))

    def leaf(
        self, name: str, sort: Sort = "real", *, free: bool = False, random: bool = False, reason: str = ""
    ) -> LeafRef:
        if free and random and self.is_seeded:
            free, reason = False, "it is drawn after a seed was set in the same step"
        number, skipped = next(self._numbers), self.context.skipped
        made = Leaf(name, number, sort, free, random, False, reason, self.place, skipped=skipped)
        return algebra.leaf(made, self.indices)

    @property
    def skipped(self) -> Place | None:
        return self.context.skipped

    def skipped_behind(self, *values: Value) -> Place | None:
        """Return the place of a skipped function that one of the values comes from, if there is one."""
        if not self.skipping.has_skipped:
            return None
        terms = (held.term for value in values for held in values_in(value) if isinstance(held, Data))
        return next(
            (one.leaf.skipped for one in subterms(*terms) if isinstance(one, LeafRef) and one.leaf.skipped), None
        )

    def note_seed(self) -> None:
        self.is_seeded = self.in_pair()

    def leaf_in(self, scope: tuple[Term, ...], name: str, sort: Sort, reason: str, *, is_input: bool = False) -> Term:
        return algebra.leaf(
            Leaf(name, next(self._numbers), sort, data=is_input, reason=reason, place=self.place), scope
        )

    def unknown(self, reason: str, *, no_sites: bool = True, kind: Kind = "unknown", name: str = "") -> Data:
        term = self.leaf(name or f"{self.callee}(...)", data.SORTS.get(kind, "real"), reason=reason)
        if kind in data.TENSOR_KINDS:
            return data.tensor(term, kind=kind)
        return data.unknown(term, no_sites=no_sites) if kind == "unknown" else Data(term, kind)

    def refresh(self, value: Value) -> Value:
        """Bring a value up to date: narrow it by the path condition, and apply the writes to its storage."""
        if isinstance(value, Data):
            value = self.heap.current(value) if value.cells else value
            if (
                self.heap.holders.may_draw
                and value.kind == "unknown"
                and value.no_sites
                and unseen.holds_sites(self, value)
            ):
                value = replace(value, no_sites=False)
            if isinstance(value.term, Ite) and (term := self.path_condition.narrow(value.term)) is not value.term:
                return replace(value, term=term)
            return value
        if isinstance(value, Native) and (found := taint.find(self, (value,))) is not None:
            with self.within(skipped=found.skipped):
                return self.unknown(found.doubt.reason, no_sites=False, name="the object")
        if not isinstance(value, Choice):
            return self.state(Views).current(self, value) if isinstance(value, Seq) and value.kind == "view" else value
        if isinstance(test := self.path_condition.decide(value.test), Const):
            return self.refresh(value.then if test.value else value.otherwise)
        then, otherwise = self.refresh(value.then), self.refresh(value.otherwise)
        return value if then is value.then and otherwise is value.otherwise else Choice(value.test, then, otherwise)

    def path(self) -> tuple[Term, ...]:
        return tuple(fact for fact in self.path_condition.assumed if not isinstance(fact, Const))

    def emit(self, command: Command) -> None:
        if isinstance(command, Bnd):
            self.commands.extend(command.steps)
        elif not isinstance(command, Ret):
            self.commands.append(command)

    def note_test(self, test: Term) -> None:
        # A library that allows None doesn't show that the user's code ever passes it.
        if isinstance(test, IsNone) and not self.frame.scope.is_stub:
            self.emit(Mark(NoneTested(test), self.place))

    def fail(self, exception: str) -> NoReturn:
        raise PathEnds(External(f"builtins.{exception}"), self.place)

    def bind_error(self, function: Closure, why: str, args: Arguments) -> Value:
        self.emit(Mark(BindError(function.name, function.place, why), self.place))
        return self.opaque(f"the arguments don't fit `{function.name}`: {why}")

    def has_unseen_base(self, value: Value) -> bool:
        return isinstance(value, Instance) and bool(classes.unseen_bases(value.cls))

    def external(self, name: str) -> Value:
        canonical = self.library.canonical(name)
        patched = self.heap.get(PATCHES, canonical) if self._has_patches else MISSING
        known = self.library.lookup(name) or stubs.member(self, canonical)
        return classes.or_else(patched, known or External(canonical))

    def patch(self, name: str, value: Value) -> None:
        """Record that the user's code assigns to a member of a library."""
        self._has_patches = True
        self.heap.set(PATCHES, self.library.canonical(name), value)

    def patches_along(self, name: str) -> list[Value]:
        """Return the values that the user's code has assigned to this library member, its parts or its owners."""
        name = self.library.canonical(name)
        patches = self.heap.fields(PATCHES).items() if self._has_patches else ()
        return [value for patched, value in patches if name.startswith(patched) or patched.startswith(name)]

    def annotation_on(self, name: str) -> str | None:
        while name and self.no_sites_names and name not in self.no_sites_names:
            name = name.rpartition(".")[0]
        return self.no_sites_names.get(name)

    def is_declared_no_sites(self, name: str) -> bool:
        return self.annotation_on(name) is not None

    def guarded(self, name: str, action: Callable[[], Value]) -> Value:
        """Run a library model. If the model fails on odd arguments, only this call becomes unknown."""
        try:
            return self.library.after_call(self, name, action())
        except (Unwind, RecursionError, MemoryError):
            raise
        except TooManyAxes as limit:
            return self.opaque(str(limit))
        except Exception as error:
            if os.environ.get("PYROGUARD_DEBUG"):
                raise
            return self.opaque(f"pyroguard's model of `{name}` failed here ({type(error).__name__}: {error})")
