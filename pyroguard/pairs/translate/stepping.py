"""Translating a call site: its first step, and one that stands for all the later ones."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator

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
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import IsNone, Term, subterms
from pyroguard.frontend.budget import Fuel, Limits, OutOfFuel
from pyroguard.frontend.effects import skipping
from pyroguard.frontend.flow import control, loop_seeds, widening
from pyroguard.frontend.flow.loop_summary import LoopSummary
from pyroguard.frontend.flow.loop_turns import completes
from pyroguard.frontend.flow.path_condition import PathCondition
from pyroguard.frontend.flow.unwinding import PathEnds
from pyroguard.frontend.machine import Machine
from pyroguard.library.pyro.events import ObservedInput
from pyroguard.library.pyro.handlers.stack import Party
from pyroguard.library.pyro.infer.axes import further_runs
from pyroguard.library.pyro.infer.calls import EngineCall
from pyroguard.library.pyro.infer.coupling import BranchSource
from pyroguard.library.pyro.infer.moves import MoveList, showing_factors
from pyroguard.library.pyro.infer.sides import new_step, run_side
from pyroguard.library.pyro.primitives.params import clamped_atoms
from pyroguard.pairs.call_sites import CallSite, DisplayName, Step
from pyroguard.pairs.discover import inputs
from pyroguard.pairs.translate import fuel, moves, proposals, stale_values
from pyroguard.values import taint
from pyroguard.values.heap import PASSED_ON, Location, owner_address, stored
from pyroguard.values.model import MISSING, Seq, Value, new_address
from pyroguard.values.protocol import BindError, NoneTested


@record
class _Stepped(Event):
    model: Command
    guide: Command


class Exhausted(dict[DisplayName, OutOfFuel]):
    """The evaluator's record of the sides that have run out of fuel."""


def translate(ev: Machine, call_site: CallSite, limits: Limits | None = None) -> list[Step]:
    """Return the call site's steps, in the world that it was met in."""
    steps = call_site.steps if limits is None else None
    ev.state(taint.Taints).by_object = call_site.taints
    if steps is None:
        ev.heap.become(call_site.heap)
        with ev.within(
            path_condition=PathCondition(call_site.path, frozenset(call_site.indices)), indices=call_site.indices
        ):
            # A lone model gets no verdict, so its later steps are worth following only while it is cheap.
            is_cut = call_site.guide is None and fuel.of(ev, call_site).is_costly
            steps = run_steps(ev, call_site, limits, is_cut=is_cut)
    reason = "the script changes it between steps"
    clamped = {atom: ev.leaf("the parameter", reason=reason) for atom in clamped_atoms(ev)}
    solutions = dict(zip(call_site.solutions, map(substitution(clamped), call_site.solutions.values()), strict=True))
    tainted = taint.find(ev, inputs_of(call_site), call_site.born)
    doubts = [*call_site.doubts, *([tainted.doubt] if tainted else ())]
    return [_settled(_with_doubts(step, doubts), solutions | clamped) for step in steps]


def inputs_of(call_site: CallSite) -> Iterator[Value]:
    """Yield the sides, their arguments, and all that they read."""
    call = call_site.call
    yield from filter(None, (call.engine.model, call.engine.guide))
    for args in filter(None, (call.args, call.guide_args)):
        yield from (*args.values(), Seq(args.more_positional + args.more_keywords))
    yield from dict.fromkeys(value for _, value in call_site.reads)


def _with_doubts(step: Step, doubts: list[Opaque]) -> Step:
    if not doubts:
        return step
    return Step(dataclasses.replace(step.model, body=sequence((*doubts, step.model.body))), step.guide)


def run_steps(ev: Machine, call_site: CallSite, search: Limits | None = None, *, is_cut: bool = False) -> list[Step]:
    """Run the pair here, and leave the heap as many steps would. A bounded search has limits of its own."""
    spent = fuel.of(ev, call_site)
    if spent.is_spent:
        reason = f"all its engine calls together take more than {ev.limits.pair_steps:,} steps"
        assume_run(ev, call_site, reason)
        return [_programs(ev, call_site, _Stepped(Opaque(reason, call_site.call.place), Opaque(reason)))]
    outer, effort, before, born = ev.heap.reads, ev.budget.effort, ev.budget.steps, new_address()
    reads = ev.heap.reads = []
    limits = search or spent.limits_now()
    try:
        with ev.within(catchers=(), activations={}, no_sites_annotation=None, forks=len(ev.indices), limits=limits):
            stepped = _run_steps(ev, call_site, reads, born, is_cut=is_cut)
    finally:
        ev.is_seeded, ev.heap.reads, ev.budget.effort = False, outer, effort
        call_site.reads = list(dict.fromkeys(reads))
        if outer is not None:
            outer += (read for read in call_site.reads if owner_address(read[0]) < born)
    if search is None:
        spent.charge(ev.budget.steps - before, stepped[0].model, stepped[0].guide)
    else:
        spent.search_steps += ev.budget.steps - before
    return [_programs(ev, call_site, one) for one in stepped]


def _run_steps(
    ev: Machine, call_site: CallSite, reads: list[tuple[Location, Value]], born: int, *, is_cut: bool
) -> list[_Stepped]:
    mark = ev.heap.mark()
    first = _step(ev, call_site)
    if renew := stale_values.set_copies_apart(ev, reads, born, call_site.call.args):
        ev.heap.undo(mark)
        call_site = dataclasses.replace(call_site, call=dataclasses.replace(call_site.call, args=renew()))
        mark, reads[:] = ev.heap.mark(), []
        first = _step(ev, call_site)
    steps, seen = [first], _programs(ev, call_site, first)
    is_last = ev.limits.depth is not None or _is_beyond_proof(first)
    for engine in () if is_last else further_runs(ev, call_site.call.engine, seen.model, seen.guide):
        call_site = dataclasses.replace(call_site, call=dataclasses.replace(call_site.call, engine=engine))
        steps.append(_step(ev, call_site))
    if is_last or not call_site.call.engine.repeats or not _carries_state(ev, reads, mark, born):
        return steps
    unfollowed = _Stepped(Opaque("its later steps take too long to follow", call_site.model.place), RET)
    return [*steps, unfollowed if is_cut else _later_step(ev, call_site)]


def assume_run(ev: Machine, call_site: CallSite, reason: str) -> None:
    """Havoc all that the pair may write, in place of running it."""
    call = call_site.call
    skipping.assume_run(ev, reason, *filter(None, (call.engine.model, call.engine.guide)), *call.args.values())


def _is_beyond_proof(stepped: _Stepped) -> bool:
    """Tell whether a side runs unknown code on every path."""
    sides = (side.steps if isinstance(side, Bnd) else (side,) for side in (stepped.model, stepped.guide))
    return any(isinstance(step, Opaque) for steps in sides for step in steps)


def overwrites(location: Location, old: Value, new: Value) -> bool:
    """Tell whether a write changes the user's state, rather than noting a first use in the library's."""
    name, old = location[1], stored(location, old)
    if old is MISSING:
        return new is not MISSING and isinstance(name, str) and not name.startswith("<")
    return not widening.unchanged(old, stored(location, new))


def _carries_state(ev: Machine, reads: list[tuple[Location, Value]], mark: int, born: int) -> bool:
    older = ((at, pair) for at, pair in ev.heap.changes(mark).items() if owner_address(at) < born)
    changed = {at: pair[0] for at, pair in older if overwrites(at, *pair) and not completes(at, *pair)}
    return bool(changed) and any(at in changed and value in (changed[at], PASSED_ON) for at, value in reads)


def _step(ev: Machine, call_site: CallSite) -> _Stepped:
    """Run one step. A call that fits neither side is a fault of its own, so the sides' inputs then become leaves."""
    call = call_site.call
    stepped = _step_on(ev, call_site, call)
    unfit = bind_errors(stepped.model, call_site.model), bind_errors(stepped.guide, call_site.guide)
    if not all(unfit) or call.engine.guide is None or call.guide_args or call.engine.passes_old_state:
        return stepped
    args = inputs.leaves(ev, *(inputs.signature(ev, side, {}) for side in (call.engine.model, call.engine.guide)))
    stepped = _step_on(ev, call_site, dataclasses.replace(call, args=args))
    if bind_errors(stepped.model, call_site.model) or bind_errors(stepped.guide, call_site.guide):
        return stepped
    return _Stepped(sequence((*unfit[0], stepped.model)), sequence((*unfit[1], stepped.guide)))


def bind_errors(side: Command, display_name: DisplayName | None) -> list[Command]:
    marks = (step for step in (side.steps if isinstance(side, Bnd) else ()) if isinstance(step, Mark))
    return [
        m
        for m in marks
        if display_name and isinstance(m.event, BindError) and m.event.function_place == display_name.place
    ]


def _step_on(ev: Machine, call_site: CallSite, call: EngineCall) -> _Stepped:
    guide: Command = RET
    mark, born = ev.heap.mark(), new_address()
    if call.engine.guide is None or call_site.guide is None:
        new_step(ev)
    else:
        line = ev.state(BranchSource)
        line.engine_model, line.engine_answers = call.engine.model, call.engine.answers or not call_site.has_engine
        guide = _side(ev, "guide", call.engine.guide, call, call_site)
    target = showing_factors(call.engine.model) if isinstance(call.engine.guide, MoveList) else call.engine.model
    model = _side(ev, "model", target, call, call_site)
    stale_values.mark_kept_values_stale(ev, mark, born)
    return _Stepped(model, guide)


def _side(ev: Machine, party: Party, callee: Value, call: EngineCall, call_site: CallSite) -> Command:
    display_name = call_site.guide if party == "guide" and call_site.guide else call_site.model
    seeds = ev.state(loop_seeds.Seeds)

    def run() -> Command:
        if isinstance(callee, MoveList):
            return moves.run_moves(ev, callee, call)
        args, outer, born = call.args, seeds.by_loop, new_address()
        if party == "guide":
            args = proposals.with_old_state(ev, call) if call.engine.passes_old_state else call.guide_args or args
        seeds.by_loop = fuel.of(ev, call_site).loop_seeds.setdefault((party, call.engine.axes), {})
        try:
            return run_side(ev, party, callee, args, call.engine)
        except PathEnds as end:
            return sequence((*ev.commands, Abort(end.place, end.cutoff)))
        except RecursionError:
            raise OutOfFuel("its code is nested too deeply to follow", display_name.place) from None
        finally:
            loop_seeds.forget_younger(ev, born)
            seeds.by_loop = outer

    with ev.within(commands=[], callee_node=None):
        ev.place = display_name.place
        done = ev.budget.run(Fuel(ev.limits.side_steps, is_free=True), run)
        if not isinstance(done, OutOfFuel):
            return done
        skipping.assume_run(ev, f"`{display_name.name}` takes too many steps to follow", callee, *call.args.values())
        ev.state(Exhausted).setdefault(display_name, done)
        return Opaque(done.reason, done.place or display_name.place)


def _later_step(ev: Machine, call_site: CallSite) -> _Stepped:
    reason = "the pair changes this from one step to the next"
    ev.place = call_site.model.place
    count, number = (within(ev.leaf("step", "int", reason=reason), NATURAL) for _ in range(2))
    loop = LoopSummary(ev, lambda _: ev.emit(Mark(_step(ev, call_site))), count, None, "step", ev.place)
    allowed = Fuel(ev.limits.side_steps, is_free=True)
    command = ev.budget.run(allowed, lambda: control.capture(ev, control.doing(loop.run))[1])
    if isinstance(command, OutOfFuel):
        assume_run(ev, call_site, reason)
        return _Stepped(Opaque(command.reason, command.place), RET)
    for inner in walk(command):
        if isinstance(inner, Mark) and isinstance(inner.event, _Stepped):
            return map_terms(inner.event, substitution({loop.index: number}))
    return _Stepped(Opaque(reason, ev.place), RET)


def _programs(ev: Machine, call_site: CallSite, stepped: _Stepped) -> Step:
    guide = (
        None if call_site.guide is None else Program(stepped.guide, _called(ev, stepped.guide), call_site.guide.place)
    )
    return Step(Program(stepped.model, _called(ev, stepped.model), call_site.model.place), guide)


def _called(ev: Machine, body: Command) -> tuple[Procedure, ...]:
    commands = control.reached(ev, body) if ev.procedures else ()
    names = dict.fromkeys(command.procedure for command in commands if isinstance(command, Call))
    return tuple(ev.procedures[name] for name in names)


def _settled(step: Step, solutions: dict[Term, Term]) -> Step:
    """Solve the enclosing loops, and take each input under `obs=` as present unless a side asks whether it is."""
    programs = [program for program in (step.model, step.guide) if program is not None]
    events = [c.event for program in programs for c in commands_of(program) if isinstance(c, Mark)]
    tested = {event.test for event in events if isinstance(event, NoneTested)}
    observed = (event.is_none for event in events if isinstance(event, ObservedInput))
    present = {test: algebra.FALSE for term in observed for test in subterms(term) if isinstance(test, IsNone)}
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
