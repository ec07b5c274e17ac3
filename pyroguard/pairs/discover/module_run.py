"""Running a file and noting each time that a model and a guide reach an engine."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import partial
from pathlib import Path

import libcst as cst

from pyroguard.calculus import algebra
from pyroguard.calculus.binders import substitution
from pyroguard.calculus.commands import Command, Loop, Mark, sequence
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Term, Var, clear_results, expect
from pyroguard.findings import Inference, Origin, Place
from pyroguard.frontend.budget import Limits
from pyroguard.frontend.effects import call_fuel, havoc, skipping
from pyroguard.frontend.flow import control
from pyroguard.frontend.flow.recurrences import got_this_far
from pyroguard.frontend.machine import Machine
from pyroguard.frontend.syntax import imports
from pyroguard.frontend.syntax.scopes import Frame
from pyroguard.library.knowledge import Knowledge, intrinsics
from pyroguard.library.pyro.events import GuideFor
from pyroguard.library.pyro.handlers.stack import Stack
from pyroguard.library.pyro.infer.calls import Engine, EngineBuilt, EngineCall, EngineHook
from pyroguard.pairs.call_sites import CallSite, CallSiteReached, DisplayName, Entry
from pyroguard.pairs.discover import combinations, display_names, inputs, instances, routes, suppliers
from pyroguard.pairs.discover.call_graph import EngineCallers, engine_callers
from pyroguard.pairs.translate import fuel, stepping
from pyroguard.pairs.translate.after_inference import InferenceWrites
from pyroguard.project.project import Project
from pyroguard.values import data, mod_sets
from pyroguard.values.merging import values_in
from pyroguard.values.model import Class, Closure, Value, new_address
from pyroguard.values.protocol import Evaluator
from pyroguard.values.taint import Taints

ENGINE_CALL_EFFORT = 3_000  # keeps a training loop from being unrolled
Watcher = Callable[["ModuleRun"], None]


@record
class Defined:
    """A `def` or a `class` that ran."""

    plain: Closure | Class
    value: Value  # with its decorators
    frame: Frame


class ModuleRun:
    def __init__(
        self,
        project: Project,
        path: Path,
        inference: Inference | None = None,
        watch: Watcher | None = None,
        needed: frozenset[object] = frozenset(),
    ) -> None:
        """Run the file. `watch` is called before any code runs. The `needed` functions get more fuel."""
        clear_results()
        self.ev = ev = Machine(project, Knowledge(project.stubs(path, intrinsics())), Limits())
        ev.skipping.needed = needed
        self.inference = inference
        self.origin: Origin = "engine"
        self.entry: Entry | None = None  # of the running search
        self.with_unseen_sides: set[Class | None] = set()  # the classes in whose searches an engine had such a side
        self.call_sites: list[CallSite] = []
        self.definitions: list[Defined] = []
        self.made_classes: list[Defined] = []
        self.decorated: dict[Value, Value] = {}
        self.declared: list[GuideFor] = []
        self._idle: dict[tuple[Place | None, DisplayName, DisplayName | None], CallSite] = {}  # engines that were built
        self.met: list[CallSite] = []  # with those whose commands were taken back
        self._run: set[Place | None] = set()
        self.timelines: list[Command] = []  # what the script did, and then what each exploration did
        self.run_by_pairs: set[object] = set()  # the functions' nodes
        self.engine_runners: set[object] = set()  # the nodes of the functions that were running at an engine call
        self._inference_writes: dict[object, InferenceWrites] = {}
        ev.state(EngineHook).run = self._on_engine
        ev.on_definition = self._on_definition
        stack = ev.state(Stack)
        ev.in_pair = lambda: stack.party is not None
        ev.inputs_for = lambda callee: inputs.leaves(ev, inputs.signature(ev, callee, self.decorated))
        ev.state(inputs.Supplied).supply = lambda wanted: suppliers.supply(
            ev, wanted, lambda cls: instances.construct(ev, cls, self.decorated)
        )
        self._engine_callers = 0, EngineCallers()  # with how many modules had been loaded
        for name in project.config_for(path).no_sites:
            ev.no_sites_names[name] = f"`{name}` in the `no-sites` setting"
        if watch is not None:
            watch(self)
        self.scope = imports.run_script(ev, path)
        self._collect(sequence(ev.commands))
        frame = Frame("module", self.scope, address=self.scope.module.address)
        ev.context = ev.context._replace(frame=frame, commands=[])

    def explore(self, origin: Origin, action: Callable[[], object], *roots: Value, entry: Entry | None = None) -> None:
        """Run more code after the script, and take back all but the call sites. The code starts from the `roots`."""
        ev, self.origin, self.entry = self.ev, origin, entry
        supplied, born = ev.state(inputs.Supplied), new_address()
        supplied.assumes.clear()
        inference_writes = dict(self._inference_writes)  # Later records refer to objects that are taken back.

        def run() -> Value:
            skipping.run_search(ev, action, *roots)
            self._collect(sequence(ev.commands))
            return data.NONE

        taints = ev.state(Taints)
        tainted, taints.by_object = taints.by_object, dict(taints.by_object)
        control.speculate(ev, run)
        taints.by_object = tainted
        self._inference_writes = inference_writes
        for call_site in (*self.met, *self.call_sites, *self._idle.values()):
            if call_site.born > born:
                call_site.assumes, call_site.entry = tuple(dict.fromkeys(supplied.assumes)), entry
                if suppliers.rests_on_a_choice(call_site):
                    call_site.guess = call_site.born

    def close(self) -> None:
        """End the run for good. With its cycles broken, it is freed several times sooner than by the collector."""
        for holder in (self.ev.heap, self.ev, self):
            vars(holder).clear()
        clear_results()

    def own_definitions(self) -> list[Defined]:
        """Return the definitions at the top level of the file itself, and the classes that its factories make."""
        module = self.scope.module
        own = [one for one in self.definitions if one.frame.kind == "module" and one.frame.scope.module is module]
        return own + self.made_classes

    def idle_engines(self) -> list[CallSite]:
        """Return a call site for each engine that is built but never visibly run."""
        return [call_site for key, call_site in self._idle.items() if key[0] not in self._run]

    def pair(
        self, model: Value, guide: Value, inference: Inference | None = None, supplies: tuple[DisplayName, ...] = ()
    ) -> None:
        """Run a pair that has no engine."""
        engine = Engine("", model, guide, inference or "svi", algebra.FALSE)
        self._each(engine, lambda one, *names: self._note(self._on_leaves(one, *names), supplies))

    @property
    def engine_callers(self) -> EngineCallers:
        if self._engine_callers[0] != len(self.ev.modules):
            self._engine_callers = len(self.ev.modules), engine_callers(self.ev)
        return self._engine_callers[1]

    def _on_definition(self, plain: Value, value: Value) -> None:
        assert isinstance(plain, (Closure, Class))
        if value is not plain and isinstance(plain, Closure):
            self.decorated[value] = plain
        if not self.ev.context.probes and self.ev.state(Stack).party is None:
            self.definitions.append(Defined(plain, value, self.ev.frame))

    def _each(self, engine: Engine, action: Callable[[Engine, DisplayName, DisplayName | None], object]) -> None:
        """Run the action on each model and guide that the engine may hold together."""
        ev, before_model = self.ev, len(self.ev.path())

        def on_model(model: Value) -> Value:
            return ev.split(engine.guide or data.NONE, partial(on_both, len(ev.path()), model))

        def on_both(before_guide: int, model: Value, guide: Value) -> Value:
            path = ev.path()
            if len(path) > before_model and combinations.is_ruled_out(path):
                return data.NONE
            sides = [side for side in (model, guide) if not data.is_none(side)]
            names = [display_names.of(ev, side, self.decorated) for side in sides]
            is_seen = (self.origin == "engine" and any(names)) or ev.skipped_behind(*sides)
            is_replaced = any(havoc.is_stand_in(ev, side) for side in sides)
            if (is_seen or is_replaced) and (place := engine.place or ev.place) is not None:
                names = [name or display_names.of_unseen(side, place) for name, side in zip(names, sides, strict=True)]
            if ev.skipping.is_searching and len(sides) == 2:
                unseen = [side for name, side in zip(names, sides, strict=True) if name is None]
                self.with_unseen_sides.update([self.entry.cls] if unseen and self.entry else ())
                ev.state(inputs.Supplied).unseen_sides += unseen
            if names and names[0] is not None and all(names) and not data.is_none(model):
                one = dataclasses.replace(
                    engine,
                    model=model,
                    guide=guide if len(sides) == 2 else None,
                    inference=self.inference or engine.inference,
                    enumerates=ev.path_condition.decide(engine.enumerates),
                    combined_if=combinations.doubtful_tests(path[before_model:before_guide], path[before_guide:]),
                )
                action(one, names[0], names[1] if len(sides) == 2 else None)
            return data.NONE

        if engine.scores:
            ev.split(engine.model, on_model)

    def _on_engine(self, _: Evaluator, call: EngineCall) -> None:
        ev = self.ev
        if ev.state(Stack).party is not None:
            ev.opaque("inference runs inside this model or guide")
        elif not ev.context.probes:
            ev.budget.effort += ENGINE_CALL_EFFORT
            ev.skipping.last_engine = new_address()
            self.engine_runners.update(function.place.node for function, _ in ev.context.activations)
            self._each(call.engine, lambda one, *names: self._meet(dataclasses.replace(call, engine=one), *names))

    def _meet(self, call: EngineCall, model: DisplayName, guide: DisplayName | None) -> None:
        """Note the call site, and give the script the pair's effects, which the pair runs only once to show."""
        ev = self.ev
        call_site = CallSite.here(ev, call, model, guide, self.origin)
        self._note(call_site)
        self.met.append(call_site)
        sides = (call.engine.model, call.engine.guide or data.NONE)
        key = (call.place, *(held for side in sides for held in values_in(side) if hasattr(held, "address")))
        spent = fuel.of(ev, call_site)
        uncharged = call_fuel.uncharged(ev, unless=lambda: spent.is_spent or spent.meets_unseen_code)
        with ev.within(entered=(entered := set[tuple[cst.CSTNode, Class | None]]())), uncharged:
            if key in self._inference_writes and not self._inference_writes[key].is_outdated(ev, call):
                self._inference_writes[key].replay(ev)
            elif spent.can_wait:
                stepping.assume_run(ev, call_site, "inference may change it")
            elif call.engine.repeats:
                self._inference_writes[key] = InferenceWrites.of(ev, call_site)
                self._inference_writes[key].replay(ev)
            else:
                call_site.steps = stepping.run_steps(ev, call_site)
        self.run_by_pairs.update(node for node, _ in entered)
        ev.context.entered.update(entered)

    def _note(self, call_site: CallSite, supplies: tuple[DisplayName, ...] = ()) -> None:
        placeholders = self.ev.context.placeholders
        call_site.supplies = supplies or routes.supplied(self.ev, self.entry)
        # Nothing solves them in a recursion or in a turn that is given up, and no witness may choose their values.
        call_site.solutions = {variable: self._opaque(expect(Var, variable)) for variable in placeholders}
        self.ev.emit(Mark(CallSiteReached(call_site, list(placeholders), placeholders)))

    def _opaque(self, placeholder: Var) -> Term:
        name = placeholder.variable.name
        reason = f"`{name}` changes from one engine call to the next"
        return mod_sets.mark_lost(self.ev.leaf_in(self.ev.indices, name, placeholder.sort, reason))

    def _on_leaves(self, engine: Engine, model: DisplayName, guide: DisplayName | None) -> CallSite:
        ev = self.ev
        signatures = [inputs.signature(ev, side, self.decorated) for side in (engine.model, engine.guide) if side]
        if engine.passes_old_state and len(signatures) == 2 and signatures[1] is not None:
            signatures[1] = dataclasses.replace(signatures[1], given=signatures[1].given + 1)
        args = inputs.leaves(ev, *signatures)
        call_site = CallSite.here(ev, EngineCall(engine, args), model, guide, self.origin)
        call_site.has_engine = bool(engine.name)
        return call_site

    def _collect(self, command: Command) -> None:
        self.timelines.append(command)
        loops, known = list[Loop](), len(self.call_sites)
        for inner in control.reached(self.ev, command):
            if isinstance(inner, Mark):
                self._on_event(inner.event)
            elif isinstance(inner, Loop):
                loops.append(inner)
        for one in self.call_sites[known:]:
            one.turn_facts = tuple(fact for loop in loops if loop.index in one.indices for fact in got_this_far(loop))

    def _on_event(self, event: object) -> None:
        if isinstance(event, CallSiteReached):
            call_site = event.call_site
            solutions = map(substitution(call_site.solutions), event.solutions)
            call_site.solutions = dict(zip(event.placeholders, solutions, strict=True))
            self.call_sites.append(call_site)
            self._run.add(call_site.call.engine.place)
        elif isinstance(event, EngineBuilt) and event.engine.place not in self._run:
            control.speculate(self.ev, control.doing(lambda: self._each(event.engine, self._keep_idle)))
        elif isinstance(event, GuideFor):
            self.declared.append(event)

    def _keep_idle(self, engine: Engine, model: DisplayName, guide: DisplayName | None) -> None:
        call_site = self._on_leaves(engine, model, guide)
        call_site.origin = "uncalled"
        self._idle.setdefault((engine.place, model, guide), call_site)
