"""This module models `contextlib`."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import field
from functools import partial

from pyroguard.calculus.records import entity
from pyroguard.library.registry import library_class
from pyroguard.library.stdlib.common import function, returning
from pyroguard.library.stdlib.functools import Wrapper
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Builtin, Data, Instance, Native, Value, new_address
from pyroguard.values.protocol import Evaluator

WithBody = Callable[[Value], None]


@entity
class Plain(Native):
    """This context manager does nothing but give a value."""

    result: Value

    def enter(self, ev: Evaluator, body: WithBody) -> bool:
        body(self.result)
        return True


@entity
class Closing(Native):
    thing: Value

    def enter(self, ev: Evaluator, body: WithBody) -> bool:
        body(self.thing)
        ev.call_method(self.thing, "close", Arguments())
        return True


@function("contextlib.closing")
def _closing(ev: Evaluator, args: Arguments) -> Value:
    thing = args.get(0, "thing") or data.NONE
    return Closing(thing) if isinstance(thing, Instance) else Plain(thing)


@function("contextlib.nullcontext", "contextlib.redirect_stdout", "contextlib.redirect_stderr")
def _plain(ev: Evaluator, args: Arguments) -> Value:
    return Plain(args.get(0, "enter_result", "new_target") or data.NONE)


@entity
class Inside(Wrapper):
    """This wrapper runs a function inside the context manager that decorates it."""

    manager: Value

    def call(self, ev: Evaluator, args: Arguments) -> Value:
        results: list[Value] = []
        ev.enter(self.manager, lambda _: results.append(ev.call(self.function, args)))
        return (
            results[0] if len(results) == 1 else ev.unknown("it is returned through a context manager", no_sites=False)
        )


@entity
class Generated(Native):
    function: Value
    args: Arguments

    def enter(self, ev: Evaluator, body: WithBody) -> bool:
        ev.enter_generator(self.function, self.args, body)
        return True

    def call(self, ev: Evaluator, args: Arguments) -> Value | None:
        return Inside(args.positional[0], self) if args.positional else None


@entity
class ManagerFactory(Wrapper):
    def call(self, ev: Evaluator, args: Arguments) -> Value:
        return Generated(self.function, args)


function("contextlib.contextmanager", arity=1)(lambda ev, args: ManagerFactory(args.positional[0]))
library_class(
    "contextlib.ContextDecorator",
    members={"__call__": lambda ev, args: Inside(args.positional[-1], args.positional[0])},
)
library_class("contextlib.AbstractContextManager", members={"__enter__": lambda ev, args: args.positional[0]})


@entity
class Suppress(Native):
    """The front end reads `with suppress(...):` as a `try`. This class covers the other uses of `suppress`."""

    def type_names(self) -> tuple[str, ...]:
        return ("contextlib.suppress",)

    def enter(self, ev: Evaluator, body: WithBody) -> bool:
        ev.opaque("an exception may be suppressed here", "use `try` and `except`")
        body(data.NONE)
        return True


function("contextlib.suppress", arity=None)(lambda ev, args: Suppress())


def _is_harmless(manager: Value) -> bool:
    """Tell whether the sites drawn inside the manager are the same as outside."""
    if not isinstance(manager, Native):
        return False
    return isinstance(manager, Plain) or any(name.startswith("torch.") for name in manager.type_names())


class _OpenStacks(dict[int, tuple[contextlib.ExitStack, object]]):
    """Evaluator state: for each ExitStack in a `with`, what it holds open and where in the program that began."""


def _enter_context(address: int, ev: Evaluator, args: Arguments) -> Value:
    manager = args.get(0, "cm")
    held, start = ev.state(_OpenStacks).get(address, (None, None))
    # A manager entered in a branch, or in a loop of unknown length, would be open on some paths only.
    if held is not None and start == (ev.path(), ev.loop_indices()) and isinstance(manager, Native):
        opened = manager.opened(ev)
        if opened is not None:
            return held.enter_context(opened)
    if held is not None and isinstance(manager, Native) and (leave := manager.attribute(ev, "__exit__")) is not None:
        held.callback(ev.call, leave, Arguments())  # such a manager knows on which paths it is open
        return ev.call_method(manager, "__enter__", Arguments())
    # Entering an unknown object gives up the proof by itself, if that may be a handler.
    if manager is None or not (isinstance(manager, Data) or _is_harmless(manager)):
        return ev.opaque("a handler that is entered through an `ExitStack` is not followed", "use a `with` statement")
    results: list[Value] = []
    ev.enter(manager, results.append)
    return results[0] if len(results) == 1 else ev.unknown("it comes from an `ExitStack`")


@entity
class ExitStack(Native):
    address: int = field(default_factory=new_address)

    def type_names(self) -> tuple[str, ...]:
        return ("contextlib.ExitStack",)

    def enter(self, ev: Evaluator, body: WithBody) -> bool:
        stacks = ev.state(_OpenStacks)
        with contextlib.ExitStack() as held:
            stacks[self.address] = held, (ev.path(), ev.loop_indices())
            held.callback(stacks.pop, self.address, None)
            body(self)
        return True

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name == "enter_context":
            return Builtin("ExitStack.enter_context", partial(_enter_context, self.address))
        if name in ("close", "pop_all") and self.address in ev.state(_OpenStacks):
            return Builtin(name, lambda ev, args: ev.opaque("an `ExitStack` that is closed early is not followed"))
        return returning(data.NONE) if name == "close" else None


function("contextlib.ExitStack")(lambda ev, args: ExitStack())
