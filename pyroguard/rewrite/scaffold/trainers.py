"""This module finds the engines that run a model, in its own file and in those that import it."""

from __future__ import annotations

import contextlib
import dataclasses
from dataclasses import dataclass
from pathlib import Path

from pyroguard.calculus.algebra import TRUE
from pyroguard.findings import Place, Span
from pyroguard.library.pyro.infer.calls import EngineCall, EngineHook
from pyroguard.library.pyro.infer.sides import identify
from pyroguard.pairs.call_sites import CallSite
from pyroguard.pairs.discover import display_names, reachability, uncalled
from pyroguard.pairs.discover.declared import Objects
from pyroguard.pairs.discover.module_run import ModuleRun
from pyroguard.project.options import UsageError, unknown_name
from pyroguard.project.project import Project
from pyroguard.project.text import Unreadable, absolute, display
from pyroguard.report.common import location
from pyroguard.rewrite.importers import importers
from pyroguard.values import data
from pyroguard.values.model import Data, External, Value
from pyroguard.values.protocol import Evaluator

MAX_CALL_SITES = 8


@dataclass(frozen=True, slots=True, eq=False)
class Trainer:
    """A trainer is one engine's calls of the model, or one call on any inputs if there is no engine."""

    script: Path
    number: int  # its position among the script's trainers, which finds it again once the guide has moved the lines
    module_run: ModuleRun
    call_sites: list[CallSite]
    guide: Value | None  # what the engine is given as its guide, with its handlers
    lacks_guide: bool  # That guide's code isn't visible, as when it has yet to be written.

    @property
    def where(self) -> str | None:
        place = self.call_sites[0].call.engine.place
        return None if place is None else location(place.span(), column=False)

    @property
    def enumerates(self) -> bool:
        return self.guide is not None and all(one.call.engine.enumerates is TRUE for one in self.call_sites)


@dataclass(frozen=True, slots=True)
class Target:
    """This is the model as the user names it."""

    path: Path
    name: str

    def trainers(self, project: Project) -> list[Trainer]:
        """Return the model's trainers, with those of the named file first."""
        own = self._own(project)
        model = own[0].call_sites[0].model.place.span()
        found = list(own)
        for script in importers(project, absolute(model.path)):
            with contextlib.suppress(Unreadable):
                if script != self.path and reachability.may_hold_pairs(project, script):
                    found += self.trainers_in(project, script, model)
        return [one for one in found if one.where is not None] or own

    def trainers_in(self, project: Project, script: Path, model: Span) -> list[Trainer]:
        if script == self.path:
            return self._own(project)
        run = _Run(project, script)
        return run.trainers([one for one in run.seen if one.model.place.span() == model])

    def _own(self, project: Project) -> list[Trainer]:
        name, run = self.name, _Run(project, self.path)
        module_run, seen = run.module_run, run.seen
        count, named = len(module_run.call_sites), module_run.ev.heap.get(module_run.scope.module.address, name)

        def on_any_inputs() -> None:
            found = Objects(module_run).follow(module_run.scope.module, name.split("."))
            if display_names.of(module_run.ev, found, module_run.decorated) is not None:
                module_run.pair(found, data.NONE)

        chosen = [one for one in seen if one.call.engine.model is named] or [
            one for one in seen if one.model.name in (name, f"{name}.forward", f"{name}.__call__")
        ]
        if not chosen:
            module_run.explore("named", on_any_inputs)
            chosen = module_run.call_sites[count:]
        if not chosen:
            known = [one.plain.name for one in module_run.definitions if one.frame.scope is module_run.scope]
            raise UsageError(f"in {display(self.path)}: {unknown_name('function', name, known)}")
        return run.trainers([one for one in chosen if one.model == chosen[0].model])


class _Run:
    """This runs a script without the guides that aren't visible, since unknown code might change the model's inputs."""

    def __init__(self, project: Project, script: Path) -> None:
        self._script = script
        self._unseen: dict[Place | None, Value] = {}
        self.module_run = ModuleRun(project, script, watch=self._watch)
        uncalled.explore(self.module_run)
        self.seen = [*self.module_run.call_sites, *self.module_run.idle_engines()]

    def _watch(self, module_run: ModuleRun) -> None:
        hook = module_run.ev.state(EngineHook)
        run_engine = hook.run

        def run(ev: Evaluator, call: EngineCall) -> None:
            if (guide := call.engine.guide) is not None and _is_unseen(ev, guide):
                self._unseen[call.engine.place] = guide
                call = dataclasses.replace(call, engine=dataclasses.replace(call.engine, guide=None))
            run_engine(ev, call)

        hook.run = run

    def trainers(self, call_sites: list[CallSite]) -> list[Trainer]:
        groups: dict[Place | None, list[CallSite]] = {}
        for one in call_sites:
            groups.setdefault(one.call.engine.place, []).append(one)
        found = []
        for number, (place, group) in enumerate(groups.items()):
            guide = self._unseen.get(place, group[0].call.engine.guide)
            is_lacking = guide is not None and _is_unseen(self.module_run.ev, guide)
            found.append(Trainer(self._script, number, self.module_run, group[:MAX_CALL_SITES], guide, is_lacking))
        return found


def _is_unseen(ev: Evaluator, guide: Value) -> bool:
    inner = identify(ev, guide)
    return isinstance(inner, Data | External) and not data.is_none(inner)


def alone(call_site: CallSite) -> CallSite:
    """Return the call site without its guide."""
    engine = dataclasses.replace(call_site.call.engine, guide=None)
    return dataclasses.replace(
        call_site, call=dataclasses.replace(call_site.call, engine=engine), guide=None, steps=None
    )


def is_minibatched(call_sites: list[CallSite]) -> bool:
    """Tell whether the tensor arguments change from call to call. A changing number alone doesn't count."""
    tensors = [
        [
            value.term
            for value in one.call.args.values()
            if isinstance(value, Data) and value.kind not in data.SCALAR_KINDS
        ]
        for one in call_sites
    ]
    return any(term.variables for terms in tensors for term in terms) or len({tuple(terms) for terms in tensors}) > 1
