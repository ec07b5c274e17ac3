"""Models of pyroguard's own API, as users' programs call it."""

from __future__ import annotations

from collections.abc import Callable

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Require, Signal
from pyroguard.calculus.records import entity, mutable
from pyroguard.calculus.terms import Term
from pyroguard.findings import Inference
from pyroguard.library.pyro.events import GuideFor
from pyroguard.library.pyro.handlers.stack import Stack, in_prototype, lost, mark, name_of
from pyroguard.library.registry import models
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Bound, Builtin, Native, Seq, Value
from pyroguard.values.protocol import Evaluator

_INFERENCES: dict[str | None, Inference] = {"importance": "importance", "mh": "mh"}


@mutable
class BranchSource:
    """Evaluator state: the source of the branches that the running guide receives."""

    engine_model: Value | None = None
    answering: Value | None = None
    engine_answers: bool = True
    on_unanswered: Callable[[Term], None] | None = None  # is told of a `receive` outside any engine and any `couple`
    has_unanswered: bool = False


@models("pyroguard.send", "pyroguard.runtime.send", keeps_choices=True)
def _send(ev: Evaluator, args: Arguments) -> Value:
    name, test = args.get(0, "name"), args.get(1, "condition")
    if name is None or test is None:
        return lost(ev, "the arguments of this `send` aren't visible")
    taken = ev.truth(test)
    if ev.state(Stack).party is not None and not in_prototype(ev):
        ev.emit(Signal(name_of(ev, name), taken, ev.place))
    return data.boolean(taken)


@models("pyroguard.receive", "pyroguard.runtime.receive")
def _receive(ev: Evaluator, args: Arguments) -> Value:
    name = args.get(0, "name")
    source = ev.state(BranchSource)
    if name is not None and ev.state(Stack).party is None and source.answering is None and source.on_unanswered:
        source.on_unanswered(name_of(ev, name))
    if name is None or ev.state(Stack).party is None:
        return data.boolean(ev.truth(lost(ev, "the branch that this `receive` asks for isn't known")))
    if ev.state(Stack).party == "model":
        lost(ev, "only a guide can `receive`, and here the model does")
    elif source.answering is None and not source.engine_answers:
        ev.emit(Require("receive", name_of(ev, name), ev.place))
    elif source.answering is not None and not _is_same(source.answering, source.engine_model):
        lost(
            ev, "the model given to `couple` isn't visibly the engine's", "give `couple` and the engine the same model"
        )
    ev.emit(Signal(name_of(ev, name), None, ev.place))
    return data.boolean(algebra.received(name_of(ev, name)))


def _is_same(left: Value, right: Value | None) -> bool:
    if isinstance(left, Bound) and isinstance(right, Bound):
        return _is_same(left.function, right.function) and left.receiver is right.receiver
    return left is right


@entity
class CoupledGuide(Native):
    """A guide that may receive the branches of `model`."""

    model: Value
    guide: Value

    def call(self, ev: Evaluator, args: Arguments) -> Value | None:
        source = ev.state(BranchSource)
        outer, source.answering = source.answering, self.model
        try:
            return ev.call(self.guide, args)
        finally:
            source.answering = outer

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        return None if name.startswith("__") else ev.attribute(self.guide, name)

    def wrapped(self) -> Value | None:
        return self.guide


@models("pyroguard.couple", "pyroguard.runtime.couple")
def _couple(ev: Evaluator, args: Arguments) -> Value:
    model, guide = args.get(0, "model"), args.get(1, "guide")
    if model is None or guide is None:
        return ev.unknown("the arguments of `couple` aren't visible", no_sites=False)
    return CoupledGuide(model, guide)


@models("pyroguard.shape")
def _shape(ev: Evaluator, args: Arguments) -> Value:
    return Seq(sequences.items([args.get(0, "axes") or data.NONE]), "axes")


@models("pyroguard.guide_for", keeps_choices=True)
def _guide_for(ev: Evaluator, args: Arguments) -> Value:
    model, place = args.get(0, "model") or data.NONE, ev.place
    inference = _INFERENCES.get(data.text_of(args.get(None, "inference")), "svi")

    def decorate(ev: Evaluator, decorated: Arguments) -> Value:
        guide = decorated.get(0) or data.NONE
        mark(ev, GuideFor(model, guide, inference), place)
        return guide

    return Builtin("pyroguard.guide_for(...)", decorate, keeps_choices=True)
