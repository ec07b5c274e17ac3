"""This module records what the evaluator does at each test and call, since the calculus doesn't keep that."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field

import libcst as cst

from pyroguard.calculus.terms import Const, Latent, Not, Term, Within
from pyroguard.findings import Place
from pyroguard.frontend.syntax.scopes import Definition
from pyroguard.library.pyro.handlers.stack import Party, Stack
from pyroguard.pairs.discover.module_run import ModuleRun
from pyroguard.pairs.translate import stepping
from pyroguard.rewrite import purity
from pyroguard.values.arguments import Arguments
from pyroguard.values.heap import owner_address
from pyroguard.values.model import Cell, Class, Closure, Data, Value, new_address


@dataclass(frozen=True, slots=True)
class SideEffect:
    """A side effect is something that the model does which must not happen twice."""

    what: str  # a clause, whose subject is the model
    place: Place | None


@dataclass(slots=True)
class _ModelRun:
    mark: int
    born: int
    depth: int
    last: int = 0  # the highest address seen
    effects: list[SideEffect] = field(default_factory=list)


@dataclass(slots=True)
class Test:
    parties: set[Party | None] = field(default_factory=set)
    negated: bool = False  # The calculus has the test without its outer `not`.
    effect: SideEffect | None = None  # the model's first possible side effect before the test
    repeats_in: list[_ModelRun] = field(default_factory=list)


class Watch:
    """A watch observes the calls and tests of a module run. Pass it to the run as its watcher."""

    module_run: ModuleRun

    def __call__(self, module_run: ModuleRun) -> None:
        """Start afresh, since a file may be run again with more fuel."""
        self.tests: dict[object, Test] = defaultdict(Test)
        self.callees: dict[object, dict[Value, None]] = defaultdict(dict)  # by call, within a pair
        self.functions: dict[object, set[Party | None]] = defaultdict(set)  # the sides that enter each function
        self.first_calls: dict[object, tuple[Closure, Arguments]] = {}  # by function
        self.locs: dict[object, set[Term]] = defaultdict(set)  # by call of a class: its first argument, or `loc`
        self._run: _ModelRun | None = None
        self.module_run = module_run
        module_run.ev.on_call, module_run.ev.on_test = self._on_call, self._on_test

    def effect_before(self, node: object) -> SideEffect | None:
        """Return a side effect that may precede the test. In a loop or a recursion, any of the model's may."""
        test = self.tests[node]
        if test.effect is not None:
            return test.effect
        for run in test.repeats_in:
            if run.effects:
                return run.effects[0]
            if any(
                run.born < cell.address and cell.address < run.last and _is_latent(cell)
                for cell in self.module_run.ev.heap.written_cells()
            ):
                return SideEffect("changes a latent in place", None)
        return None

    def _on_call(self, callee: Value, args: Arguments) -> None:
        ev = self.module_run.ev
        party = ev.state(Stack).party
        if isinstance(callee, Closure) and isinstance(callee.definition, Definition):
            if not ev.context.probes:
                self.functions[callee.definition.node].add(party)
            self.first_calls.setdefault(callee.definition.node, (callee, args))
            if party == "model" and not ev.context.activations:
                self._run = _ModelRun(ev.heap.mark(), new_address(), len(ev.indices))
        if party is not None and ev.place is not None:
            self.callees[ev.place.node][callee] = None
            if isinstance(callee, Class) and isinstance(first := args.get(0, "loc"), Data):
                self.locs[ev.place.node].add(first.term)
        if party == "model" and self._run is not None:
            self._run.last = new_address() + 1_000  # The call may draw a latent, and be the run's last.
            if what := purity.of_call(callee, args, ev.callee):
                self._run.effects.append(SideEffect(what, ev.place))

    def _on_test(self, node: cst.BaseExpression, holds: Term) -> None:
        ev, test, run = self.module_run.ev, self.tests[node], self._run
        party = ev.state(Stack).party
        if party is not None or not ev.context.probes:
            test.parties.add(party)
        if not isinstance(holds, Const):
            test.negated = isinstance(holds, Not)
        if party == "model" and run is not None:
            test.effect = test.effect or next(iter(run.effects), None) or self._write(run)
            if len(ev.indices) > run.depth and run not in test.repeats_in:
                test.repeats_in.append(run)

    def _write(self, run: _ModelRun) -> SideEffect | None:
        for location, (old, new) in self.module_run.ev.heap.changes(run.mark).items():
            owner, name = location
            if isinstance(owner, Cell) and _is_latent(owner):
                return SideEffect("changes a latent in place", None)
            if owner_address(location) < run.born and stepping.overwrites(location, old, new):
                named = isinstance(name, str) and name.isidentifier()
                kind = "a tensor" if isinstance(new, Data) else "a collection"
                return SideEffect(f"assigns `{name}`" if named else f"changes {kind} that outlives the call", None)
        return None


def _is_latent(cell: Cell) -> bool:
    term = cell.original
    return isinstance(term.args[0] if isinstance(term, Within) else term, Latent)
