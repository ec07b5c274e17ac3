"""Users' subclasses of `Messenger`. One with a hook for sites may do anything to the sites under it."""

from __future__ import annotations

from dataclasses import dataclass

from pyroguard.library.pyro.stack import Handler, Stack, Unreadable, Wrapped, active
from pyroguard.library.registry import define, library_class
from pyroguard.values import data, sequences
from pyroguard.values.model import MISSING, Instance, Value, new_address
from pyroguard.values.protocol import Arguments, Evaluator

_SITE_HOOKS = ("_process_message", "_postprocess_message", "_pyro_sample", "_pyro_post_sample")
_PARAM_HOOKS = ("_pyro_param", "_pyro_post_param")


def _enter(ev: Evaluator, args: Arguments) -> Value:
    messenger = args.positional[0]
    if isinstance(messenger, Instance):
        hooks = [ev.member(messenger.cls, name) for name in _SITE_HOOKS + _PARAM_HOOKS]
        if any(hook is not MISSING for hook in hooks):
            reason = f"the handler `{messenger.cls.name}` may change any site under it"
            ev.state(Stack).handlers += (Unreadable(reason, messenger),)
    return messenger


def _exit(ev: Evaluator, args: Arguments) -> Value:
    stack = ev.state(Stack)
    if stack.handlers and getattr(stack.handlers[-1], "owner", None) is args.positional[0]:
        stack.handlers = stack.handlers[:-1]
    return data.NONE


@dataclass(frozen=True, slots=True, eq=False)
class _WithMessenger(Wrapped):
    messenger: Value

    def call(self, ev: Evaluator, args: Arguments) -> Value | None:
        def body(_: Value) -> None:
            ev.heap.set(result, "value", ev.call(self.function, args))

        result = new_address()
        with active(ev, self.handler):  # which restores the stack, however the call ends
            ev.enter(self.messenger, body)
        return sequences.bound(ev.heap.get(result, "value"))


def _call(ev: Evaluator, args: Arguments) -> Value:
    return _WithMessenger(Handler(), args.get(1, "fn") or data.NONE, args.positional[0])


MESSENGER = library_class(
    "pyro.poutine.messenger.Messenger",
    members={"__init__": lambda ev, args: data.NONE, "__enter__": _enter, "__exit__": _exit, "__call__": _call},
)
define(MESSENGER, "pyro.poutine.Messenger", "pyro.poutine.reentrant_messenger.ReentrantMessenger")
