"""Translating an occasion: its first step, and one that stands for all the later ones."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

from pyroguard.calculus import algebra
from pyroguard.calculus.binders import map_terms, substitution
from pyroguard.calculus.commands import (
    RET,
    Abort,
    Bnd,
    Call,
    Command,
    Cond,
    Event,
    Loop,
    Mark,
    Opaque,
    Procedure,
    Program,
    commands_of,
    conditional,
    sequence,
    walk,
)
from pyroguard.calculus.domains import NATURAL, within
from pyroguard.calculus.terms import Term, subterms
from pyroguard.frontend import control, slots
from pyroguard.frontend.carried import SymbolicLoop
from pyroguard.frontend.facts import Facts
from pyroguard.frontend.machine import Limits, Machine
from pyroguard.frontend.signals import PathEnds, TooCostly
from pyroguard.library.pyro.calls import EngineCall
from pyroguard.library.pyro.coupling import Line
from pyroguard.library.pyro.events import ObservedInput
from pyroguard.library.pyro.params import steered_atoms
from pyroguard.library.pyro.sides import new_step, run_side
from pyroguard.library.pyro.stack import Party
from pyroguard.pairs import ageing, inputs, proposals, thrift
from pyroguard.pairs.occasions import Occasion, Step, Title
from pyroguard.values.heap import Location, age, stored
from pyroguard.values.model import MISSING, Value, new_address
from pyroguard.values.protocol import Misfit, NoneTested


@dataclass(frozen=True, slots=True)
class _Stepped(Event):
    model: Command
    guide: Command


def translate(ev: Machine, occasion: Occasion, limits: Limits | None = None) -> list[Step]:
    """The occasion's steps, in the world that it was met in."""
    steps = occasion.steps if limits is None else None
    if steps is None:
        outer = ev.facts, ev.indices, ev.limits
        ev.heap.become(occasion.heap)
        ev.facts, ev.indices = Facts(occasion.path, frozenset(occasion.indices)), occasion.indices
        ev.limits = limits or ev.limits
        try:
            steps = run_steps(ev, occasion)
        finally:
            ev.facts, ev.indices, ev.limits = outer
    reason = "the script changes it between steps"
    steered = {atom: ev.leaf("the parameter", reason=reason) for atom in steered_atoms(ev)}
    solutions = dict(zip(occasion.solutions, map(substitution(steered), occasion.solutions.values()), strict=True))
    return [_settled(step, solutions | steered) for step in steps]


def run_steps(ev: Machine, occasion: Occasion) -> list[Step]:
    """Run the pair here, and leave the heap as many steps would."""
    account = thrift.account_of(ev, occasion)
    outer = ev.heap.reads, ev.catchers, ev.activations, ev.trust, ev.forks, ev.effort, ev.limits
    reads: list[tuple[Location, Value]] = []
    ev.heap.reads, ev.catchers, ev.activations, ev.trust, ev.forks = reads, [], {}, None, len(ev.indices)
    mark, born, before, is_search = ev.heap.mark(), new_address(), ev.steps, ev.limits.depth is not None
    ev.limits = ev.limits if is_search else account.limits(ev.limits)
    try:
        first = _step(ev, occasion)
        if renew := ageing.set_copies_apart(ev, reads, born, occasion.call.args):
            ev.heap.undo(mark)
            occasion = dataclasses.replace(occasion, call=dataclasses.replace(occasion.call, args=renew()))
            mark, reads[:] = ev.heap.mark(), []
            first = _step(ev, occasion)
        steps = [_programs(ev, occasion, first)]
        goes_on = occasion.call.engine.repeats and not is_search and not _is_beyond_proof(first)
        if goes_on and _carries_state(ev, reads, mark, born):
            steps.append(_programs(ev, occasion, _later_step(ev, occasion)))
        account.charge(ev, ev.steps - before, first.model, first.guide)
        return steps
    finally:
        ev.is_seeded = False
        ev.heap.reads, ev.catchers, ev.activations, ev.trust, ev.forks, ev.effort, ev.limits = outer
        if ev.heap.reads is not None:
            ev.heap.reads += dict.fromkeys(read for read in reads if age(read[0]) < born)


def _is_beyond_proof(stepped: _Stepped) -> bool:
    """Whether a side runs unknown code on every path."""
    sides = (side.steps if isinstance(side, Bnd) else (side,) for side in (stepped.model, stepped.guide))
    return any(isinstance(step, Opaque) for steps in sides for step in steps)


def overwrites(location: Location, old: Value, new: Value) -> bool:
    """Whether a write changes the user's state, rather than noting a first use in the library's."""
    name, old = location[1], stored(location, old)
    if old is MISSING:
        return new is not MISSING and isinstance(name, str) and not name.startswith("<")
    return not slots.unchanged(old, stored(location, new))


def _carries_state(ev: Machine, reads: list[tuple[Location, Value]], mark: int, born: int) -> bool:
    changed = {at: pair[0] for at, pair in ev.heap.changes(mark).items() if age(at) < born and overwrites(at, *pair)}
    return bool(changed) and any(changed.get(location) is value for location, value in reads)


def _step(ev: Machine, occasion: Occasion) -> _Stepped:
    """A call that fits neither side is a fault of its own, and says nothing of their inputs, so those become leaves."""
    call = occasion.call
    stepped = _step_on(ev, occasion, call)
    unfit = misfits(stepped.model, occasion.model), misfits(stepped.guide, occasion.guide)
    if not all(unfit) or call.engine.guide is None or call.guide_args or call.engine.passes_old_state:
        return stepped
    args = inputs.leaves(ev, *(inputs.signature(ev, side, {}) for side in (call.engine.model, call.engine.guide)))
    stepped = _step_on(ev, occasion, dataclasses.replace(call, args=args))
    if misfits(stepped.model, occasion.model) or misfits(stepped.guide, occasion.guide):
        return stepped
    return _Stepped(sequence((*unfit[0], stepped.model)), sequence((*unfit[1], stepped.guide)))


def misfits(side: Command, title: Title | None) -> list[Command]:
    marks = (step for step in (side.steps if isinstance(side, Bnd) else ()) if isinstance(step, Mark))
    return [m for m in marks if title and isinstance(m.event, Misfit) and m.event.function_place == title.place]


def _step_on(ev: Machine, occasion: Occasion, call: EngineCall) -> _Stepped:
    guide: Command = RET
    mark, born = ev.heap.mark(), new_address()
    if call.engine.guide is None or occasion.guide is None:
        new_step(ev)
    else:
        line = ev.state(Line)
        line.engine_model, line.engine_answers = call.engine.model, call.engine.answers or not occasion.has_engine
        guide = _side(ev, "guide", call.engine.guide, call, occasion.guide)
    model = _side(ev, "model", call.engine.model, call, occasion.model)
    ageing.age_what_is_kept(ev, mark, born)
    return _Stepped(model, guide)


def _side(ev: Machine, party: Party, callee: Value, call: EngineCall, title: Title) -> Command:
    outer = ev.commands, ev.place, ev.callee_node
    ev.commands, ev.place, ev.callee_node = [], title.place, None
    try:
        with ev.allowance(ev.limits.side_steps):
            args = call.args
            if party == "guide":
                args = proposals.with_old_state(ev, call) if call.engine.passes_old_state else call.guide_args or args
            return run_side(ev, party, callee, args)
    except PathEnds as end:
        return sequence((*ev.commands, Abort(end.place, end.cutoff)))
    except TooCostly as limit:
        return Opaque(limit.reason, limit.place or title.place)
    except RecursionError:
        return Opaque("its code is nested too deeply to follow", title.place)
    finally:
        ev.commands, ev.place, ev.callee_node = outer


def _later_step(ev: Machine, occasion: Occasion) -> _Stepped:
    reason = "the pair changes this from one step to the next"
    ev.place = occasion.model.place
    count, number = (within(ev.leaf("step", "int", reason=reason), NATURAL) for _ in range(2))
    loop = SymbolicLoop(ev, lambda _: ev.emit(Mark(_step(ev, occasion))), count, None, "step", ev.place)
    try:
        with ev.allowance(ev.limits.side_steps):
            command = control.capture(ev, control.doing(loop.run))[1]
    except TooCostly as limit:
        return _Stepped(Opaque(limit.reason, limit.place), RET)
    for inner in walk(command):
        if isinstance(inner, Mark) and isinstance(inner.event, _Stepped):
            return map_terms(inner.event, substitution({loop.index: number}))
    return _Stepped(Opaque(reason, ev.place), RET)


def _programs(ev: Machine, occasion: Occasion, stepped: _Stepped) -> Step:
    guide = None if occasion.guide is None else Program(stepped.guide, _called(ev, stepped.guide), occasion.guide.place)
    return Step(Program(stepped.model, _called(ev, stepped.model), occasion.model.place), guide)


def _called(ev: Machine, body: Command) -> tuple[Procedure, ...]:
    commands = control.reached(ev, body) if ev.procedures else ()
    names = dict.fromkeys(command.procedure for command in commands if isinstance(command, Call))
    return tuple(ev.procedures[name] for name in names)


def _settled(step: Step, solutions: dict[Term, Term]) -> Step:
    """With the enclosing loops solved, and each input under `obs=` present unless a side asks whether it is."""
    programs = [program for program in (step.model, step.guide) if program is not None]
    events = [c.event for program in programs for c in commands_of(program) if isinstance(c, Mark)]
    tested = {event.test for event in events if isinstance(event, NoneTested)}
    observed = (event.is_none for event in events if isinstance(event, ObservedInput))
    present = {test: algebra.FALSE for term in observed for test in subterms(term) if test.op == "is_none"}
    mapping = solutions | {test: value for test, value in present.items() if test not in tested}
    if not mapping:
        return step
    replace = substitution(mapping)

    def settle(program: Program) -> Program:
        procedures = (dataclasses.replace(p, body=_specialised(p.body, replace)) for p in program.procedures)
        return Program(_specialised(program.body, replace), tuple(procedures), program.place)

    return Step(settle(step.model), step.guide and settle(step.guide))


def _specialised(command: Command, replace: Callable[[Term], Term]) -> Command:
    match command:
        case Bnd(steps):
            return sequence(_specialised(step, replace) for step in steps)
        case Cond(test, then, otherwise, place):
            return conditional(replace(test), _specialised(then, replace), _specialised(otherwise, replace), place)
        case Loop():
            header = map_terms(dataclasses.replace(command, body=RET), replace)
            return dataclasses.replace(header, body=_specialised(command.body, replace))
        case _:
            return map_terms(command, replace)
