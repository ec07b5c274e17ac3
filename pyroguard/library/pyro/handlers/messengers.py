"""Users' subclasses of `Messenger`. Their hooks run on a site's message, and what they leave in it is read back."""

from __future__ import annotations

from dataclasses import replace
from typing import ClassVar

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Call, Mark, Opaque, Require, Sample, walk
from pyroguard.calculus.records import entity
from pyroguard.calculus.terms import Const
from pyroguard.library.distributions.laws import with_law
from pyroguard.library.pyro.handlers.messages import UNREAD, is_final, message
from pyroguard.library.pyro.handlers.stack import (
    Forward,
    Handler,
    Site,
    Transparent,
    UnknownHandler,
    Wrapped,
    active,
    enter_by_hand,
    exit_by_hand,
    label,
    lost,
    name_of,
    send,
    untraced,
)
from pyroguard.library.pyro.handlers.weights import UNKNOWN_WEIGHT, weighted
from pyroguard.library.registry import define, ignores, library_class
from pyroguard.library.torch.nn.modules import on_instance
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.merging import entry, same
from pyroguard.values.model import MISSING, Builtin, Class, Descriptor, Instance, Item, Value, new_address
from pyroguard.values.protocol import Drawn, Evaluator

_BEFORE, _AFTER = ("_process_message", "_pyro_"), ("_postprocess_message", "_pyro_post_")
_WEIGHTS = ("scale", "mask")  # no verdict depends on them


@entity
class _UserHandler(Handler):
    acts_on: ClassVar[tuple[str, ...]] = ("param",)
    renames: ClassVar[bool] = True

    messenger: Instance

    def has(self, ev: Evaluator, hooks: tuple[str, str], site: Site) -> bool:
        general, prefix = hooks
        own = ev.member(self.messenger.cls, general) is not MESSENGER.members[general]
        return own or ev.find_attribute(self.messenger, prefix + site.type) is not MISSING

    def _run(self, ev: Evaluator, hooks: tuple[str, str], sent: Value) -> dict[str, Value] | None:
        """Run a hook on the message. Returns the entries that it changes, or None if they aren't known."""

        def fields() -> dict[str | None, Value]:
            listed = ev.entries(sent)
            pairs = (entry(part.value) if isinstance(part, Item) else (data.NONE, MISSING) for part in listed)
            return {data.text_of(key): value for key, value in pairs}

        before = fields()
        ev.call_method(self.messenger, hooks[0], arguments(sent))
        after = fields()
        if None in after or not before.keys() <= after.keys():
            return None
        return {key: after[key] for key in before if key and key not in _WEIGHTS and not same(before[key], after[key])}

    def _lost(self, ev: Evaluator, site: Site) -> Value:
        return lost(ev, f"what the handler `{self.messenger.cls.name}` does to `{label(site.name)}` isn't followed")

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        if site.role in ("subsample", "scope"):
            return forward(site)
        if not self.has(ev, _BEFORE, site):
            return self._finish(ev, site, forward(site), {})
        sent = message(ev, site)
        changes = self._run(ev, _BEFORE, sent)
        if changes is None:
            return self._lost(ev, site)
        site = replace(weighted(site, UNKNOWN_WEIGHT), infer=ev.entries(ev.subscript(sent, data.literal("infer"))))
        if "name" in changes:
            site = replace(site, name=name_of(ev, changes["name"]))
        if changes.keys() - {"name", "infer", "stop", *(("fn", "value", "is_observed") if site.is_draw else ())}:
            return self._lost(ev, site)

        def pass_on(site: Site) -> Value:
            stops = ev.truth(changes.get("stop", data.FALSE))
            value = ev.branch(stops, lambda: untraced(ev, site), lambda: forward(site))
            return self._finish(ev, site, value, {"stop": data.boolean(stops)})

        def with_value(site: Site) -> Value:
            if not changes.keys() & {"value", "is_observed"}:
                return pass_on(site)
            value = changes.get("value", site.value)
            fixed = replace(site, role=site.role if site.is_observed else "observed", value=value)

            def when(is_observed: bool, passed: Site) -> Value:
                # A latent with a value keeps its distribution's density, yet isn't drawn from it.
                fits = algebra.not_(ev.is_none(value)) if is_observed else ev.is_none(value)
                return ev.branch(fits, lambda: pass_on(passed), lambda: self._lost(ev, site))

            observes = ev.truth(changes.get("is_observed", data.literal(site.is_observed)))
            latent = replace(site, role="latent", value=data.NONE)
            return ev.branch(observes, lambda: when(True, fixed), lambda: when(False, latent))

        def with_distribution(one: Value) -> Value:
            return with_law(ev, one, lambda law: with_value(replace(site, distribution=one, law=law)))

        return ev.split(changes["fn"], with_distribution) if "fn" in changes else with_value(site)

    def _finish(self, ev: Evaluator, site: Site, value: Value, fields: dict[str, Value]) -> Value:
        """Run the hook that follows a site.

        The engine has recorded the site by now, so the hook changes only the value that the program gets.
        """
        if not self.has(ev, _AFTER, site):
            return value
        unread = ev.unknown(UNREAD)
        fields = {"value": unread if site.role == "plate" else value, "done": data.TRUE, **fields}
        if not is_final(ev, self):
            fields |= dict.fromkeys(("name", "is_observed", "fn", "cond_indep_stack"), unread)
        sent = message(ev, site, **fields)
        infer = ev.subscript(sent, data.literal("infer"))
        ev.havoc(infer, UNREAD)
        settings = ev.entries(infer)
        changes = self._run(ev, _AFTER, sent)
        if changes is None or ev.entries(infer) is not settings or "continuation" in changes:
            return self._lost(ev, site)
        if site.recorder is not None and changes:  # around an engine, the hook runs before the site is recorded
            return self._lost(ev, site)
        return self._lost(ev, site) if "value" in changes and not site.is_draw else changes.get("value", value)


def _dispatching(prefix: str) -> Value:
    def dispatch(ev: Evaluator, messenger: Instance, args: Arguments) -> Value:
        kind = data.text_of(ev.subscript(args.get(0, "msg") or data.NONE, data.literal("type")))
        if kind is None:
            return lost(ev, "the type of this message isn't known")
        hook = ev.find_attribute(messenger, prefix + kind)
        return ev.split(hook, lambda one: data.NONE if one is MISSING else ev.call(one, args))

    return Builtin(f"Messenger.{prefix}", on_instance(dispatch), True)


def _leaves_parameters(ev: Evaluator, handler: _UserHandler) -> bool:
    """Return whether the handler's hooks draw no site at a parameter.

    This is checked once, because a network's parameters send no messages in this model of Pyro.
    """
    site = Site(ev.leaf("parameter", "str", reason=UNREAD), "param", value=ev.unknown(UNREAD, kind="tensor"))
    if not any(handler.has(ev, hooks, site) for hooks in (_BEFORE, _AFTER)):
        return True

    def offer() -> Value:
        return ev.branch(ev.leaf("parameters", "bool", reason=UNREAD), lambda: send(ev, site), lambda: data.NONE)

    with active(ev, handler):
        _, command = ev.attempt(offer)
    return not any(
        isinstance(inner, (Sample, Require, Opaque, Call))
        or (isinstance(inner, Mark) and isinstance(inner.event, Drawn))
        for inner in walk(command)
    )


def _enter(ev: Evaluator, messenger: Instance, args: Arguments) -> Value:
    lineage = (messenger.cls, *messenger.cls.ancestors)
    is_seen = all(isinstance(cls, Class) for cls in lineage) and _REENTRANT not in lineage
    if is_seen and _leaves_parameters(ev, _UserHandler(messenger)):
        enter_by_hand(ev, messenger, _UserHandler(messenger))
    else:
        enter_by_hand(ev, messenger, UnknownHandler(f"the handler `{messenger.cls.name}` may change any site under it"))
    return messenger


@entity
class _WithMessenger(Wrapped):
    messenger: Value

    def call(self, ev: Evaluator, args: Arguments) -> Value | None:
        def body(_: Value) -> None:
            ev.heap.set(result, "value", ev.call(self.function, args))

        result = new_address()
        with active(ev, self.handler):  # this restores the stack, however the call ends
            ev.enter(self.messenger, body)
        return sequences.bound(ev.heap.get(result, "value"))


def _call(ev: Evaluator, args: Arguments) -> Value:
    return _WithMessenger(Transparent(), args.get(1, "fn") or data.NONE, args.positional[0])


def _register(ev: Evaluator, args: Arguments) -> Value:
    cls, function, kind = args.positional[0], args.get(1, "fn"), data.text_of(args.get(2, "type"))
    if function is None or data.is_none(function):
        rest = {name: value for name, value in args.keywords.items() if name != "fn"}
        return Builtin("register", lambda ev, given: _register(ev, Arguments((cls, *given.values()), rest)))
    is_post = ev.truth(args.get(3, "post") or data.FALSE)
    if kind is None or not isinstance(is_post, Const):
        hook: Value = ev.unknown("a hook is registered under a name that isn't known", no_sites=False)
        ev.set_attribute(cls, _BEFORE[0], hook)
    else:
        ev.set_attribute(cls, (_AFTER if is_post.value else _BEFORE)[1] + kind, Descriptor("staticmethod", function))
    return function


def _unregister(ev: Evaluator, args: Arguments) -> Value:
    hook = ev.unknown("a hook is unregistered", no_sites=False)
    ev.set_attribute(args.positional[0], _BEFORE[0], hook)
    return args.get(1, "fn") or data.NONE


ignores("pyro.poutine.messenger.Messenger.__exit__", exc_type=1, exc_value=2, traceback=3)
MESSENGER = library_class(
    "pyro.poutine.messenger.Messenger",
    members={
        "__init__": lambda ev, args: data.NONE,
        "unregister": Descriptor("classmethod", Builtin("Messenger.unregister", _unregister)),
        "__enter__": on_instance(_enter),
        "__exit__": lambda ev, args: exit_by_hand(ev, args.positional[0]),
        "__call__": _call,
        "register": Descriptor("classmethod", Builtin("Messenger.register", _register)),
        **{general: _dispatching(prefix) for general, prefix in (_BEFORE, _AFTER)},
    },
)
define(MESSENGER, "pyro.poutine.Messenger")
_REENTRANT = library_class("pyro.poutine.reentrant_messenger.ReentrantMessenger", MESSENGER)
