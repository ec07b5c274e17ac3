"""pyroguard's own API, as users' programs call it."""

from __future__ import annotations

from dataclasses import dataclass

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Signal
from pyroguard.findings import Inference
from pyroguard.library.pyro.events import GuideFor
from pyroguard.library.pyro.stack import Stack, in_prototype, lost, mark, name_of
from pyroguard.library.registry import models
from pyroguard.values import data
from pyroguard.values.model import Builtin, Native, Value
from pyroguard.values.protocol import Arguments, Evaluator

_INFERENCES: dict[str | None, Inference] = {"importance": "importance", "mh": "mh"}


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
    if name is None or ev.state(Stack).party is None:
        return data.boolean(ev.truth(lost(ev, "the branch that this `receive` asks for isn't known")))
    ev.emit(Signal(name_of(ev, name), None, ev.place))
    return data.boolean(algebra.received(name_of(ev, name)))


@dataclass(frozen=True, slots=True, eq=False)
class Coupled(Native):
    """A guide that may receive the branches of `model`."""

    model: Value
    guide: Value

    def call(self, ev: Evaluator, args: Arguments) -> Value | None:
        return ev.call(self.guide, args)

    def wrapped(self) -> Value | None:
        return self.guide


@models("pyroguard.couple", "pyroguard.runtime.couple")
def _couple(ev: Evaluator, args: Arguments) -> Value:
    model, guide = args.get(0, "model"), args.get(1, "guide")
    if model is None or guide is None:
        return ev.unknown("the arguments of `couple` aren't visible", quiet=False)
    return Coupled(model, guide)


@models("pyroguard.guide_for", keeps_choices=True)
def _guide_for(ev: Evaluator, args: Arguments) -> Value:
    model, place = args.get(0, "model") or data.NONE, ev.place
    inference = _INFERENCES.get(data.text_of(args.get(None, "inference")), "svi")

    def decorate(ev: Evaluator, decorated: Arguments) -> Value:
        guide = decorated.get(0) or data.NONE
        mark(ev, GuideFor(model, guide, inference), place)
        return guide

    return Builtin("pyroguard.guide_for(...)", decorate, keeps_choices=True)
