"""The handlers around an engine's call.

They lie outside the engine's own `trace` and `replay`. So they see a site after the replay has looked it up, and the
trace records what they leave, even of a site that they hide from each other.
"""

from __future__ import annotations

from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from typing import ClassVar

from pyroguard.calculus import algebra
from pyroguard.calculus.records import entity
from pyroguard.calculus.terms import Const, Term
from pyroguard.library.pyro.handlers.messages import setting
from pyroguard.library.pyro.handlers.poutine import BlockHandler
from pyroguard.library.pyro.handlers.stack import (
    Forward,
    Handler,
    Party,
    Site,
    Stack,
    active,
    label,
    lost,
    offer,
    open_handlers,
    plain_handlers,
)
from pyroguard.library.pyro.infer.calls import Engine
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.merging import same
from pyroguard.values.model import Choice, Native, Value, new_address
from pyroguard.values.protocol import Evaluator

_ADVICE = "put the handler around the model or the guide instead"


def blocked(ev: Evaluator) -> AbstractContextManager[None]:
    """Hide an engine's run from the handlers around it, as `poutine.block` does."""
    return active(ev, BlockHandler({}, ev.place))


def enclosing_handlers(ev: Evaluator) -> tuple[Handler, ...]:
    """Return the open handlers that may change a site of a pair that runs here, outermost first."""
    found: list[Handler] = []
    for handler in open_handlers(ev):
        if isinstance(handler, BlockHandler) and (not found or not handler.options):
            found.clear()
        elif not handler.only_watches:
            found.append(handler)
    return tuple(found)


def enclosed(ev: Evaluator, engine: Engine) -> Engine:
    """Wrap the engine's model and guide in the enclosing handlers, since a pair may be translated again later."""
    handlers = enclosing_handlers(ev) if ev.state(Stack).party is None else ()
    if not handlers:
        return engine

    def carrying(side: Value, party: Party) -> Value:
        if isinstance(side, Choice):
            return Choice(side.test, carrying(side.then, party), carrying(side.otherwise, party))
        return side if data.is_none(side) else _Enclosed(side, party, plain_handlers(handlers), names)

    names = new_address()
    return replace(
        engine, model=carrying(engine.model, "model"), guide=engine.guide and carrying(engine.guide, "guide")
    )


@entity
class _Enclosed(Native):
    function: Value
    party: Party
    handlers: tuple[Handler, ...]
    names: int  # the address under which the guide's sites are noted

    def call(self, ev: Evaluator, args: Arguments) -> Value | None:
        recording = _Recording(self.party, self.names, ev.state(Stack).handlers)
        with ExitStack() as stack:
            for handler in (recording, *self.handlers, _Replaying(recording)):
                stack.enter_context(active(ev, handler))
            return ev.call(self.function, args)

    def wrapped(self) -> Value | None:
        return self.function


@entity
class _Replaying(Handler):
    """This handler records the state of a site as it passes the engine's replay."""

    keeps_sites: ClassVar[bool] = True
    traces_params: ClassVar[bool] = True

    recording: _Recording

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        passed = replace(site, recorder=lambda final: self.recording.record(ev, site, final))
        is_replayed = self.recording.party == "model" and site.role == "latent"
        return forward(replace(passed, fixed="it is replayed from the guide") if is_replayed else passed)


@entity
class _Recording(Handler):
    """This handler passes a site to the engine's trace once the enclosing handlers have finished with it."""

    keeps_sites: ClassVar[bool] = True
    traces_params: ClassVar[bool] = True

    party: Party
    names: int
    tracers: tuple[Handler, ...]

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        return forward(site) if site.recorder is None else site.recorder(site)

    def record(self, ev: Evaluator, first: Site, final: Site) -> Value:
        final = replace(final, recorder=None)

        def trace(site: Site = final) -> Value:
            return offer(ev, self.tracers, site)

        if final.type != "sample":
            return trace()
        if not same(setting(ev, first.infer, "enumerate"), setting(ev, final.infer, "enumerate")):
            return lost(ev, f"`{label(first.name)}` is marked for enumeration after the engine has seen it", _ADVICE)
        if self.party == "guide":
            ev.heap.set(self.names, final.name, data.TRUE)
            return trace()
        keeps_name, was_latent = final.name is first.name, first.role == "latent"
        if keeps_name and was_latent and final.is_observed:
            # The replay still takes it for a latent, and raises if the guide's trace has it as observed.
            latent = replace(final, role="latent", value=data.NONE)
            return ev.branch(self._in_guide(ev, final.name), lambda: trace(latent), trace)
        # A plate outside the replay doesn't expand a site that has been replayed.
        keeps_shape = not was_latent or final.law.batch == first.law.batch
        if (keeps_name and keeps_shape and final.role == first.role) or (final.is_observed and not was_latent):
            return trace()
        reason = f"a handler around the engine changes `{label(first.name)}` after the model is replayed"
        is_shared = algebra.or_(self._in_guide(ev, first.name), self._in_guide(ev, final.name))
        return ev.branch(is_shared, lambda: lost(ev, reason, _ADVICE), trace)

    def _in_guide(self, ev: Evaluator, name: Term) -> Term:
        found: list[Term] = []
        for own in ev.heap.keys(self.names):
            if isinstance(own, Term) and (equal := algebra.eq(own, name)) is not algebra.FALSE:
                if own.variables or name.variables or not isinstance(equal, Const):
                    found.append(ev.leaf("in the guide", "bool", reason="the site's name is computed"))
                else:
                    found.append(sequences.presence(ev.heap.get(self.names, own)))
        return algebra.or_(*found)
