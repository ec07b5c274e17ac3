"""Pairs that no engine shows, found by their names.

A name that is the guide's with `model` for `guide` makes a pair. Anything looser is a guess, which stands only if the
two sides turn out to name the same latents.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Hashable
from functools import cached_property, partial

import libcst as cst

from pyroguard.calculus.commands import Mark, walk
from pyroguard.frontend.budget import Fuel, OutOfFuel
from pyroguard.frontend.flow import control
from pyroguard.frontend.machine import Machine
from pyroguard.frontend.objects import classes
from pyroguard.frontend.syntax import imports
from pyroguard.frontend.syntax.scopes import Definition, statements_in
from pyroguard.library.pyro.events import ParamDeclared
from pyroguard.library.pyro.handlers.poutine import BlockHandler, Condition
from pyroguard.library.pyro.handlers.stack import Wrapped
from pyroguard.library.pyro.infer.sides import model_of
from pyroguard.library.pyro.primitives.params import STORE
from pyroguard.pairs.call_sites import Entry
from pyroguard.pairs.discover import display_names, inputs, instances, uncalled
from pyroguard.pairs.discover.candidates import (
    GUIDE,
    GUIDE_CLASS,
    by_shared_names,
    conditioning_model,
    is_a_helper,
    is_named_as_a_model,
    model_name,
)
from pyroguard.pairs.discover.methods import blocks_by_function
from pyroguard.pairs.discover.module_run import Defined, ModuleRun
from pyroguard.project.source import Source
from pyroguard.values.arguments import Arguments
from pyroguard.values.merging import outcomes, values_in
from pyroguard.values.model import MISSING, Bound, Class, Closure, Instance, Module, Value
from pyroguard.values.protocol import Drawn

MAX_GUESSES = 3  # for one guide
Find = Callable[[], object]


def explore(module_run: ModuleRun) -> None:
    _Search(module_run).run()


class _Search:
    def __init__(self, module_run: ModuleRun) -> None:
        self.module_run, self.ev = module_run, module_run.ev
        self.paired = {call_site.guide for call_site in (*module_run.call_sites, *module_run.idle_engines())}
        self.own = module_run.own_definitions()
        self.globals = list(self.ev.heap.fields(module_run.scope.module.address).values())
        self.root: Closure | Class | None = None  # the definition that is being searched
        self.guesses = itertools.count(1)

    def run(self) -> None:
        functions: dict[str, list[Defined]] = defaultdict(list)
        for defined in self.own:
            functions[defined.plain.name].append(defined)
        for defined in self.own:
            plain = self.root = defined.plain
            if isinstance(plain, Class):
                self._in_class(defined, plain)
            elif GUIDE.search(plain.name) and self._is_free(plain):
                self._for_function(defined, functions[plain.name], functions[model_name(plain.name)])
            if isinstance(plain, Closure) and _defines_a_guide(plain) and not self._has_run(plain):
                self._find(partial(self._pair_nested, plain, plain))
            for name in _autoguide_builders(self.module_run, plain):
                self._guess(partial(self._pair_built_guides, plain, name))
        self.root = None
        for value in self.globals:
            if isinstance(value, Instance) and model_of(self.ev, value) is not None:
                self._guess(partial(self._pair_autoguide, value))

    def _is_free(self, guide: Value) -> bool:
        """Tell whether the function is neither paired, nor a helper of a guide that is."""
        found = display_names.of(self.ev, classes.unwrapped(guide), self.module_run.decorated)
        return found not in self.paired and not (found and found.place.node in self.module_run.run_by_pairs)

    def _has_run(self, function: Closure) -> bool:
        return any(display_name and display_name.name.startswith(f"{function.name}.") for display_name in self.paired)

    def _find(self, action: Find) -> None:
        def afresh() -> None:
            # What another pair left in the store says nothing of the constraints that this one is meant to have.
            for name in self.left_by_fits:
                self.ev.heap.set(STORE, name, MISSING)
            action()

        entry = Entry(None, self.root) if isinstance(self.root, Class) else None
        self.module_run.explore("convention", afresh, *filter(None, [self.root]), entry=entry)

    @cached_property
    def left_by_fits(self) -> list[Hashable]:
        """Return the stored parameters that the script itself didn't declare."""
        stored = list(self.ev.heap.keys(STORE))
        events = (one.event for one in walk(self.module_run.timelines[0]) if isinstance(one, Mark)) if stored else ()
        own = {event.name for event in events if isinstance(event, ParamDeclared)}
        return [name for name in stored if name not in own]

    def _guess(self, action: Find) -> None:
        count, number = len(self.module_run.call_sites), next(self.guesses)
        self._find(action)
        for call_site in self.module_run.call_sites[count:]:
            call_site.guess = number

    def _pair(self, model: Value, guide: Value) -> None:
        guide = _product(self.module_run, guide)
        if any(self._is_free(one) for one in outcomes(guide)):
            self.module_run.pair(_product(self.module_run, model), guide)

    def _models_near(self, guide: Defined) -> list[Defined]:
        """List the possible models: those defined before the guide first, and then the nearest."""
        at = self.own.index(guide)
        near = (*self.own[:at][::-1], *self.own[at + 1 :])
        return [one for one in near if is_named_as_a_model(one.plain.name) and not self._runs_an_engine(one.plain)]

    def _runs_an_engine(self, function: Closure | Class) -> bool:
        """A function such as `train_model` or `test_guide` drives inference, so it is never guessed to be a side."""
        return isinstance(function, Closure) and function.place.node in self.module_run.engine_runners

    def _for_function(self, guide: Defined, guides: list[Defined], models: list[Defined]) -> None:
        partner = _partner(guide, guides, models, self.own)
        if partner is not None and isinstance(guide.plain, Closure) and isinstance(partner.plain, Closure):
            own = {one.plain.name: one for one in self.own}
            functions = {name: one.plain for name, one in own.items() if isinstance(one.plain, Closure)}
            partner = own.get(conditioning_model(guide.plain, partner.plain, functions) or "", partner)
        is_driver = self._runs_an_engine(guide.plain)
        if partner is not None and not (is_driver and self._runs_an_engine(partner.plain)):
            self._find(partial(self._pair, partner.value, guide.value))
        if is_driver:
            return
        conditioned = [one for one in self.globals if isinstance(one, Wrapped) and isinstance(one.handler, Condition)]
        others = [d.value for d in self._models_near(guide) if d is not partner and isinstance(d.plain, Closure)]
        for model in (*conditioned[::-1][:MAX_GUESSES], *others[:MAX_GUESSES]):
            self._guess(partial(self._pair, model, guide.value))
        if partner is None and isinstance(guide.plain, Closure):
            visible = self._visible_functions()
            plain = {name: one for name, value in visible.items() if (one := self._undecorated(value)) is not None}
            for name in by_shared_names(guide.plain, plain)[:MAX_GUESSES]:
                if visible[name] not in others[:MAX_GUESSES]:
                    self._guess(partial(self._pair, visible[name], guide.value))

    def _undecorated(self, value: Value) -> Closure | None:
        plain = self.module_run.decorated.get(value, classes.unwrapped(value))
        return plain if isinstance(plain, Closure) else None

    def _visible_functions(self) -> dict[str, Value]:
        """Return the module's names, imported ones too; for `guide.py`, also those of the `model.py` beside it."""
        ev, module = self.ev, self.module_run.scope.module
        own = ev.paths[module]
        beside = ev.project.resolve(model_name(own.stem), own, 1) if GUIDE.search(own.stem) else None
        other = imports.load(ev, beside) if beside is not None else None
        return {
            **(ev.heap.fields(other.address) if isinstance(other, Module) else {}),
            **ev.heap.fields(module.address),
        }

    def _in_class(self, defined: Defined, cls: Class) -> None:
        ev = self.ev
        names = dict.fromkeys(name for owner in classes.user_classes(cls) for name in ev.heap.fields(owner.address))
        for guide in [name for name in names if GUIDE.search(name) and self._is_free(ev.member(cls, name))]:
            methods = {name: one for name in names if (one := self._undecorated(ev.member(cls, name))) is not None}
            if (model := model_name(guide)) in names:
                if guide in methods and model in methods:
                    if is_a_helper(methods[guide], methods[model]):
                        continue
                    model = conditioning_model(methods[guide], methods[model], methods) or model
                # The conditioned model may have a guide of its own, which this one only serves.
                if model == model_name(guide) or model not in map(model_name, filter(GUIDE.search, names)):
                    self._find(partial(self._on_instance, cls, partial(self._pair_methods, model, guide)))
                continue
            sharing = by_shared_names(methods[guide], methods) if guide in methods else ()
            for model in list(dict.fromkeys((*sharing, *filter(is_named_as_a_model, names))))[:MAX_GUESSES]:
                self._guess(partial(self._on_instance, cls, partial(self._pair_methods, model, guide)))
        called = ev.member(cls, "forward") if "forward" in names else ev.member(cls, "__call__")
        if GUIDE.search(cls.name) and isinstance(called, Closure) and self._is_free(called):
            for near in self._models_near(defined)[:MAX_GUESSES]:
                self._guess(partial(self._pair_objects, near.value, cls))
        elif _keeps_a_guide(ev, cls):
            self._guess(partial(self._on_instance, cls, self._pair_kept_guides))
        for name in ev.heap.fields(cls.address):
            method = ev.member(cls, name)
            if isinstance(method, Closure) and _defines_a_guide(method) and not self._has_run(method):
                self._find(partial(self._on_instance, cls, partial(self._pair_nested_in, method)))

    def _on_instance(self, cls: Class, action: Callable[[Instance], None]) -> None:
        def run(instance: Value) -> Value:
            if isinstance(instance, Instance):
                action(instance)
            return instance

        self.ev.split(instances.construct(self.ev, cls, self.module_run.decorated), run)

    def _pair_methods(self, model: str, guide: str, instance: Instance) -> None:
        called = instance if model in ("forward", "__call__") else self.ev.attribute(instance, model)
        self._pair(called, self.ev.attribute(instance, guide))

    def _pair_objects(self, model: Value, guide: Class) -> None:
        made = instances.construct(self.ev, model, self.module_run.decorated) if isinstance(model, Class) else model
        self._on_instance(guide, partial(self.module_run.pair, made))

    def _pair_kept_guides(self, instance: Instance) -> None:
        fields = self.ev.heap.fields(instance.address)
        for name, held in fields.items():
            self.ev.split(held, self._pair_autoguide)
            is_own = isinstance(held, Instance) and model_of(self.ev, held) is None
            if is_own and GUIDE.search(name) and model_name(name) in fields:
                self._pair(fields[model_name(name)], held)

    def _pair_built_guides(self, root: Closure | Class, name: str) -> None:
        mark = self.ev.heap.mark()
        uncalled.call(self.module_run, root, name)
        written = (held for _, new in self.ev.heap.changes(mark).values() for held in values_in(new))
        for held in dict.fromkeys(held for held in written if isinstance(held, Instance)):
            self._pair_autoguide(held)

    def _pair_autoguide(self, guide: Value) -> Value:
        model = model_of(self.ev, guide) if isinstance(guide, Instance) else None
        while isinstance(model, Wrapped) and isinstance(model.handler, BlockHandler):
            model = model.function
        if model is not None and self._is_free(guide):
            self.module_run.pair(model, guide)
        return guide

    def _pair_nested_in(self, method: Closure, instance: Instance) -> None:
        self._pair_nested(method, Bound(method, instance))

    def _pair_nested(self, function: Closure, callee: Value) -> None:
        count = len(self.module_run.definitions)
        _call_on_leaves(self.module_run, callee)
        inner = {d.plain.name: d.value for d in self.module_run.definitions[count:] if isinstance(d.plain, Closure)}
        for name, guide in inner.items():
            outer, _, last = name.rpartition(".")
            model = inner.get(f"{outer}.{model_name(last)}")
            if outer == function.name and GUIDE.search(last) and model is not None:
                self._pair(model, guide)


def _partner(guide: Defined, guides: list[Defined], models: list[Defined], order: list[Defined]) -> Defined | None:
    """Choose the definition that goes with this one, since a notebook may define both names many times."""
    models = [model for model in models if isinstance(model.plain, Closure)]
    if len(models) == len(guides):
        return models[guides.index(guide)]
    earlier = [model for model in models if order.index(model) < order.index(guide)]
    return earlier[-1] if earlier else models[0] if models else None


def _defines_a_guide(function: Closure) -> bool:
    assert isinstance(function.definition, Definition)
    inner = statements_in(function.definition.node.body)
    return any(isinstance(node, cst.FunctionDef) and GUIDE.search(node.name.value) for node in inner)


def _keeps_a_guide(ev: Machine, cls: Class) -> bool:
    """Tell whether the constructor's file assigns an attribute that is named as a guide, or builds one beside that."""
    init = ev.member(cls, "__init__")
    if not isinstance(init, Closure) or not isinstance(init.place.source, Source):
        return False
    for block in init.place.source.index.blocks():
        attributes = [chain[1] for chain in block.changes if len(chain) == 2]
        builds = any(GUIDE_CLASS.search(chain[-1]) for chain in block.calls if chain)
        if attributes and (builds or any(name.lstrip("_") == "guide" for name in attributes)):
            return True
    return False


def _autoguide_builders(module_run: ModuleRun, root: Closure | Class) -> list[str]:
    """List the function, or the class's own methods, if they build an AutoGuide and no search has run them."""
    if root.place is None or not isinstance(source := root.place.source, Source):
        return []
    found = []
    for name in module_run.ev.heap.fields(root.address) if isinstance(root, Class) else [root.name]:
        blocks = source.index.derived(blocks_by_function).get(name if name == root.name else f"{root.name}.{name}", ())
        called = {chain[-1] for block in blocks for chain in block.calls if chain and chain[-1].startswith("Auto")}
        is_builder = any(module_run.ev.library.lookup(f"pyro.infer.autoguide.{word}") for word in called)
        if is_builder and name != "__init__" and not uncalled.has_run(module_run, root, name):
            found.append(name)
    return found


def _call_on_leaves(module_run: ModuleRun, callee: Value) -> Value:
    found = inputs.signature(module_run.ev, callee, module_run.decorated)
    return module_run.ev.call(callee, inputs.leaves(module_run.ev, found) if found else Arguments())


def _product(module_run: ModuleRun, side: Value) -> Value:
    """Return what a side returns, if it draws nothing and only builds the real model or guide."""
    ev = module_run.ev
    found = inputs.signature(ev, side, module_run.decorated)
    if found is None or not any(isinstance(node, cst.Return) and node.value for node in statements_in(found.node.body)):
        return side
    done = ev.budget.run(
        Fuel(ev.limits.call_steps), lambda: control.speculate(ev, lambda: _call_on_leaves(module_run, side))
    )
    if isinstance(done, OutOfFuel):
        return side
    draws = any(isinstance(command, Mark) and isinstance(command.event, Drawn) for command in walk(done.command))
    if done.ended or draws or done.value is MISSING:
        return side
    control.keep_new_objects(ev, done)
    is_factory = any(display_names.of(ev, one, module_run.decorated) for one in outcomes(done.value))
    return control.commit(ev, done) if is_factory else side
