"""The interface between the evaluator, which knows Python, and the library, which knows torch and Pyro."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from enum import Flag, auto
from pathlib import Path
from typing import NoReturn, Protocol, TypeVar

from pyroguard.calculus.commands import Command, Event
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Leaf, LeafRef, Sort, Term, Var
from pyroguard.findings import Place
from pyroguard.values.arguments import Arguments
from pyroguard.values.heap import Heap, Location
from pyroguard.values.model import Container, Data, Kind, Parts, Repeated, Value
from pyroguard.values.nesting import Nesting

T = TypeVar("T")


class Effect(Flag):
    """The effects that a call may have when it isn't followed."""

    NONE = 0
    MUTATES = auto()  # the content of containers and tensors
    CALLS_BACK = auto()  # what it is handed
    GIVES_ITERATOR = auto()  # which a loop uses up
    READS_ANY_ATTRIBUTE = auto()
    WRITES_ANY_ATTRIBUTE = auto()
    WRITES_STORE = auto()  # Pyro's parameter store
    READS_STORE = auto()  # and so gets hold of its tensors
    RUNS_ENGINE = auto()


@record
class Assumed(Event):
    """The verdict rests on this annotation or side condition."""

    text: str


@record
class Drawn(Event):
    """A site that no engine sees here, but would if this code ran in a pair."""


@record
class NoneTested(Event):
    """The code asks whether an unknown value is None, so it may well be."""

    test: Term


class WatchedTables(set[Leaf]):
    """Evaluator state: the unknown dicts whose reads are recorded."""


@record
class ItemRead(Event):
    """The code reads a constant key that it hasn't set itself from a watched dict, and expects it to be there."""

    table: int  # the number of the dict's leaf
    key: Term


@record
class NameUnbound(Event):
    """A model or a guide reads a global name that nothing in its module binds."""

    name: str


@record
class BindError(Event):
    """A call's arguments don't bind."""

    function: str
    function_place: Place
    why: str


class Evaluator(Protocol):
    """Every operation takes Choices, runs the user's special methods, and falls back to an unknown value.

    An operation that ends the path raises a Python exception through its caller, so restore state in `finally`.
    """

    heap: Heap
    place: Place | None  # of the call being evaluated

    def state(self, kind: Callable[[], T]) -> T:
        """Return this evaluator's one instance of a class. Unlike the heap, branches and loops don't undo it."""

    # New terms and values

    def variable(self, name: str, sort: Sort = "int") -> Var: ...

    def loop_indices(self) -> tuple[Term, ...]:
        """Return the indices of the enclosing loops, and the activation of the enclosing procedure."""

    def leaf(
        self, name: str, sort: Sort = "real", *, free: bool = False, random: bool = False, reason: str = ""
    ) -> LeafRef:
        """Return a new leaf, which differs in each turn of the enclosing loops."""

    def unknown(self, reason: str, *, no_sites: bool = True, kind: Kind = "unknown") -> Data:
        """Return a new opaque value."""

    @property
    def in_pair(self) -> Callable[[], bool]:
        """Tell whether a model or a guide is running under an engine."""

    @property
    def in_try(self) -> bool:
        """Tell whether an enclosing statement may catch an exception."""

    def note_seed(self) -> None:
        """Record that a random generator is seeded."""

    def describe(self, value: Value) -> Term:
        """Return a term that determines the value, as an argument of a pure function; a new leaf if none does."""

    # Commands

    def emit(self, command: Command) -> None: ...

    def opaque(self, reason: str, advice: str | None = None) -> Data:
        """Say that any sites may be drawn here, and give an unknown result."""

    def fail(self, exception: str) -> NoReturn:
        """Raise the builtin exception of this name, where Python certainly would."""

    def capture(self, action: Callable[[], Value]) -> tuple[Value, Command]:
        """Run the action, and hand over what it emits instead of emitting it. If it always raises, so does that."""

    def attempt(self, action: Callable[[], Value]) -> tuple[Value, Command]:
        """Run the action as `capture` does, and take back its writes to all that existed before."""

    # Control

    def refresh(self, value: Value) -> Value:
        """Return the value as it is here and now, less the arms that the path rules out."""

    def path(self) -> tuple[Term, ...]:
        """Return the path condition: the tests that are known to hold here."""

    def branch(self, test: Term, then: Callable[[], Value], otherwise: Callable[[], Value]) -> Value: ...

    def split(self, value: Value, action: Callable[[Value], Value]) -> Value:
        """Run the action on each alternative of a Choice."""

    def for_each(self, parts: Parts, body: Callable[[Value], object]) -> None:
        """Run a loop. The body may run several times on one symbolic element, so all its state must be in the heap."""

    def collect(self, parts: Parts, function: Callable[[Value], Value]) -> Parts:
        """Evaluate `[function(x) for x in parts]`, with its effects.

        Where the function gives MISSING, there is no element.
        """

    def mapped(self, iterable: Value, function: Callable[[Value], Value]) -> Parts:
        """Do as `collect` does, for a function that runs as each element is made, and may change what makes them."""

    def change_each(
        self,
        element: Data,
        runs: Sequence[Repeated],
        guard: Term,
        action: Callable[[Value, Callable[[Term], Term]], object],
    ) -> None:
        """Set fields of the layers that a loop of unknown length has made, where `element` stands for one of them.

        The action gets each layer for which the guard holds, and a function that moves a term to that layer's turn.
        Unless the nested `runs` list all the layers, they become unknown instead.
        """

    def enter(self, manager: Value, body: Callable[[Value], None]) -> None:
        """Run a `with` statement."""

    def enter_generator(self, function: Value, args: Arguments, body: Callable[[Value], None]) -> None:
        """Call a generator function, running `body` where it yields, as `contextmanager` does."""

    # Python's operations

    def call(self, callee: Value, args: Arguments) -> Value: ...

    def parameters_of(self, callee: Value) -> list[str] | None:
        """List the parameters that a call of the user's function fills. `*` or `*args` ends the positional ones."""

    def call_method(self, receiver: Value, name: str, args: Arguments) -> Value: ...

    def attribute(self, value: Value, name: str) -> Value: ...

    def find_attribute(self, value: Value, name: str, *, hooks: bool = True) -> Value:
        """Return the attribute, or MISSING, or a Choice of them.

        Without `hooks`, as `object.__getattribute__` finds it.
        """

    def set_attribute(self, value: Value, name: str, new: Value, *, hooks: bool = True) -> None: ...

    def member(self, cls: Value, name: str) -> Value:
        """Return what a class or one of its ancestors defines under the name, unbound; or MISSING."""

    def subscript(self, value: Value, key: Value) -> Value: ...

    def store_subscript(self, value: Value, key: Value, new: Value) -> None: ...

    def binary(self, operator: str, left: Value, right: Value) -> Value:
        """Apply a binary operator, named by its special method's stem: "add", "truediv", "lt", "eq"..."""

    def unary(self, operator: str, value: Value) -> Value:
        """Apply "neg", "pos" or "invert"."""

    def truth(self, value: Value) -> Term: ...

    def is_none(self, value: Value) -> Term: ...

    def equal(self, left: Value, right: Value) -> Term: ...

    def contains(self, collection: Value, wanted: Value) -> Term: ...

    def length(self, value: Value) -> Term: ...

    def format(self, value: Value, spec: str = "", conversion: str = "") -> Term:
        """Evaluate `f"{value!conversion:spec}"`. `str(value)` has the conversion "s"."""

    def parts(self, iterable: Value, *, whole: bool = True) -> Parts:
        """Return the elements. This uses an iterator up; `whole=False` says that the caller may stop before its end."""

    def first_of(self, iterable: Value, test: Callable[[Value], Term]) -> Value | None:
        """Run a generator expression that draws sites up to its first element that passes: that element, or MISSING.

        None for any other iterable, which is left as it was.
        """

    def entries(self, mapping: Value) -> Parts:
        """Return the entries of a dict, or of anything that stands for one."""

    def iterator(self, produce: Callable[[], Parts]) -> Container:
        """Return an iterator that does nothing until it is iterated, and can be iterated once."""

    def import_module(self, name: str) -> Value: ...

    def namespace(self, *, local: bool) -> Value:
        """Return `locals()` or `globals()` of the code that is running."""

    # Code that isn't modelled

    @property
    def skipped(self) -> Place | None:
        """Return the function whose effect summary is being applied."""

    @property
    def inputs_for(self) -> Callable[[Value], Arguments]:
        """Return any arguments that a callable may get from code that isn't visible."""

    def call_back(self, callee: Value, args: Arguments | None, reason: str) -> None:
        """Account for a callback that a library may call any number of times, or never.

        None stands for any arguments.
        """

    def may_run(self, values: Sequence[Value]) -> None:
        """Record that unseen code may make the engine calls of these values and their methods, on any arguments."""

    def may_sample(self, value: Value) -> bool:
        """Tell whether calling the value, or something that it holds, may draw a site."""

    def havoc(self, value: Value, reason: str) -> None:
        """Make unknown the content of the mutable objects that the value reaches."""

    def unmodelled(self, name: str, args: Arguments, *, no_sites: bool, mutates: bool = True) -> Data:
        """Call something of which nothing is known, except that with `no_sites` it draws no sites of its own."""


class Library(Protocol):
    called: dict[str, bool]  # the unseen names that were called, each with whether it was handed visible code

    def lookup(self, name: str) -> Value | None:
        """Return the model of a dotted name, such as "builtins.len" or "math.pi"."""

    def stub_of(self, module: str) -> Path | None:
        """Return the file that stands for the module of this canonical name, if there is one."""

    def is_users_stub(self, name: str) -> bool:
        """Tell whether the dotted name lies in a module for which the user has written a stub."""

    def may_read(self, package: str) -> bool:
        """Tell whether the installed source of a top-level package is followed, as nothing else is known of it."""

    def canonical(self, name: str) -> str:
        """Return one name for all the spellings of a dotted name."""

    def draws_sites(self, builtin: str) -> bool:
        """Tell whether the modelled function of this name may draw a site."""

    def nesting(self, ev: Evaluator) -> Nesting:
        """Return the handlers that are active now."""

    def owns(self, module: str) -> bool:
        """Tell whether the module is modelled, so that its source isn't read even where the project holds it."""

    def has_no_sites(self, name: str) -> bool:
        """Tell whether the dotted name is in a library that draws no sites."""

    def effect(self, name: str) -> Effect:
        """Return the effects that a call of the dotted name may have."""

    def is_mutator(self, method: str) -> bool:
        """Tell whether a method of this name may change a container or a tensor."""

    def keeps_receiver(self, method: str) -> bool:
        """Tell whether this method of a library's class is known to leave its object as it is."""

    def sets_only_flags(self, method: str) -> bool:
        """Tell whether this method of a library's class changes only plain data, such as a module's `training`."""

    def calls_hooks(self, base: str) -> bool:
        """Tell whether the methods of this base class may call those that a subclass adds."""

    def havoc_store_writes(self, ev: Evaluator, changes: Mapping[Location, tuple[Value, Value]], reason: str) -> None:
        """Havoc these writes to the parameter store, whose code may run any number of times, on other arguments."""

    def havoc_store(self, ev: Evaluator, reason: str, *, only_values: bool = False) -> None: ...

    def exports(self, module: str, name: str) -> bool:
        """Tell whether `from module import *` is known to bind the name."""

    def call_external(self, ev: Evaluator, name: str, args: Arguments) -> Value: ...

    def after_call(self, ev: Evaluator, name: str, result: Value) -> Value:
        """Apply what the modelled function or attribute of this name does to the gradient of its result."""

    def method(self, receiver: Value, name: str) -> Value | None:
        """Return the unbound method of a Data, Seq or Container value."""

    def property(self, ev: Evaluator, receiver: Value, name: str) -> Value | None:
        """Return an attribute of a Data value that isn't a method."""

    def annotated(self, ev: Evaluator, value: Value, annotation: Value) -> Value:
        """Apply one piece of metadata from `Annotated[...]` to `value`."""
