"""Checks of a subclass's own `_setup_prototype`. Most such methods only add weights after calling the base class."""

from __future__ import annotations

from dataclasses import field

from pyroguard.calculus.commands import Call, Opaque, Require, Sample, walk
from pyroguard.calculus.records import entity, mutable
from pyroguard.library.pyro.guides.guide_plates import CREATE_PLATES
from pyroguard.library.pyro.infer.sides import MODEL
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.heap import owner_address
from pyroguard.values.merging import same
from pyroguard.values.model import Instance, Native, Value, new_address
from pyroguard.values.protocol import Evaluator

SET_UP = "_setup_prototype"
_READERS = ("iter_stochastic_nodes", "nodes", "observation_nodes", "param_nodes", "stochastic_nodes")


@mutable
class SetUp:
    """The effects of one call of the subclass's `_setup_prototype`."""

    base_calls: list[tuple[Arguments, bool]] = field(default_factory=list)  # each with whether it is unconditional
    path_length: int = 0
    edits: bool = False  # it may change the first run, or what that run reads


class SetUps(dict[int, SetUp]):
    """Evaluator state: the calls that are running, by the guide's address."""


@entity
class FirstRun(Native):
    """The guide's `prototype_trace`, as the subclass's method sees it."""

    guide: int

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name not in _READERS and self.guide in ev.state(SetUps):
            ev.state(SetUps)[self.guide].edits = True
        return ev.unknown("it belongs to the guide's first run")


def keeps_first_run(ev: Evaluator, guide: Instance, args: Arguments) -> bool:
    """Return whether `_setup_prototype` calls the base class with these arguments, and leaves its trace alone."""
    done = ev.state(SetUps)[guide.address] = SetUp(path_length=len(ev.path()))
    born = new_address()

    def run() -> Value:
        start = ev.heap.mark()
        ev.call_method(guide, SET_UP, args)
        for owner, name in ev.heap.changes(start):
            if owner == guide.address:
                done.edits |= name in (MODEL, CREATE_PLATES, "prototype_trace")
            elif not isinstance(owner, int):  # an unknown object, as the sites of the first run are
                done.edits = True
            elif owner_address((owner, name)) < born:
                done.edits |= isinstance(name, str) and not name.startswith("<")
        return data.NONE

    try:
        command = ev.attempt(run)[1]
    finally:
        ev.state(SetUps).pop(guide.address, None)
    if done.edits or any(isinstance(step, (Call, Opaque, Require, Sample)) for step in walk(command)):
        return False
    return bool(done.base_calls) and all(is_certain and _same(args, given) for given, is_certain in done.base_calls)


def _same(left: Arguments, right: Arguments) -> bool:
    outlines = [(len(one.positional), list(one.keywords), one.is_open) for one in (left, right)]
    return outlines[0] == outlines[1] and all(map(same, left.values(), right.values()))
