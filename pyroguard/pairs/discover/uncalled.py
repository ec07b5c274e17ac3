"""A library or a test suite has engines in functions that it never calls, so those are run on unknown inputs."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import partial

from pyroguard.frontend.objects import classes
from pyroguard.pairs.call_sites import Entry
from pyroguard.pairs.discover import inputs, instances, reachability
from pyroguard.pairs.discover.candidates import GUIDE, GUIDE_CLASS
from pyroguard.pairs.discover.entry_methods import entry_methods
from pyroguard.pairs.discover.inner_methods import inner_methods
from pyroguard.pairs.discover.later_use import object_attributes
from pyroguard.pairs.discover.methods import methods_of
from pyroguard.pairs.discover.module_run import ModuleRun
from pyroguard.project.lexing import word_set
from pyroguard.project.outline import is_engine_name
from pyroguard.values.arguments import Arguments
from pyroguard.values.merging import outcomes
from pyroguard.values.model import Bound, Class, Closure, Container, Data, Descriptor, Instance, Value

Root = Closure | Class
_PLAIN_SVI = word_set("SVI Trace_ELBO TraceMeanField_ELBO differentiable_loss evaluate_loss loss_and_grads")


def explore(module_run: ModuleRun) -> None:
    roots = [one.plain for one in module_run.own_definitions() if _has_unrun_code(module_run, one.plain)]
    if not roots or not module_run.engine_callers:
        return
    reaching = reachability.names_reaching_engines(module_run.ev.project, module_run.ev.paths[module_run.scope.module])
    is_alone = len(module_run.ev.modules) == 1
    made = [one.plain for one in module_run.made_classes]
    _explore(module_run, [root for root in roots if is_alone or root.name in reaching or root in made], reaching)


def _explore(module_run: ModuleRun, roots: Sequence[Root], reaching: Collection[str]) -> None:
    ev = module_run.ev
    targets: dict[tuple[Root, str], Collection[str]] = {}  # each with the names that it uses
    outer: dict[Class, list[str]] = {}
    for root in roots:
        if isinstance(root, Closure):
            if root.name in module_run.engine_callers:
                targets[root, root.name] = module_run.engine_callers[root.name]
            continue
        entries = entry_methods(module_run, root, reaching)
        if any(root is one.plain for one in module_run.made_classes) and _trains_its_named_pair(module_run, root):
            continue
        is_staged = len(entries) > 1 and (root.place, inputs.OUTER_METHODS) not in ev.skipping.needed
        inner = _inner_methods(module_run, root) if is_staged else entries
        for name, method in entries.items():
            if name in inner or method.leaves_the_class:
                targets[root, name] = method.words
            else:
                outer.setdefault(root, []).append(name)
    # Callers first: what they reach then gets their arguments, not leaves.
    called = {word for (_, name), words in targets.items() for word in words if word != name}
    for root, name in sorted(targets, key=lambda target: target[1] in called):
        _search(module_run, root, name)
    found = {one.entry.cls for one in (*module_run.call_sites, *module_run.idle_engines()) if one.entry}
    for cls, names in outer.items():
        if cls in found and cls not in module_run.with_unseen_sides:
            ev.state(inputs.Supplied).with_outer_methods.add(cls)
        else:
            for name in names:
                _search(module_run, cls, name)


def _trains_its_named_pair(module_run: ModuleRun, cls: Class) -> bool:
    """Tell whether the search by names shows all that the class's engines would.

    A factory makes many classes from one trainer, so it pays not to run that trainer for each.
    """
    methods = methods_of(module_run, cls)
    words = {word for one in methods for word in one.words}
    is_plain = all(word in _PLAIN_SVI for word in words if is_engine_name(word))
    guides = {word for word in words if GUIDE.search(word) or GUIDE_CLASS.search(word)}
    return is_plain and guides == {"guide"} and {"model", "guide"} <= {one.name for one in methods}


def _inner_methods(module_run: ModuleRun, cls: Class) -> set[str]:
    ev, methods = module_run.ev, methods_of(module_run, cls)
    objects = dict.fromkeys((one.name for one in methods), False)

    def note_objects() -> None:
        for made in outcomes(instances.construct(ev, cls, module_run.decorated)):
            objects.update(object_attributes(ev, made) if isinstance(made, Instance) else {})

    module_run.explore("uncalled", note_objects, cls, entry=entry_of(module_run, cls, "__init__"))
    return inner_methods(ev, methods, objects)


def _search(module_run: ModuleRun, root: Root, name: str) -> None:
    # A script that was given up in one driver may have a dozen more, each as costly. Its note stands for them.
    is_abandoned = isinstance(root, Closure) and root.name in module_run.ev.skipping.abandoned
    if not (is_abandoned or has_run(module_run, root, name)):
        module_run.explore(
            "uncalled", partial(call, module_run, root, name), root, entry=entry_of(module_run, root, name)
        )


def entry_of(module_run: ModuleRun, root: Root, name: str) -> Entry:
    function = _function(module_run, root, name)
    return Entry(function if isinstance(function, Closure) else None, root if isinstance(root, Class) else None)


def _has_unrun_code(module_run: ModuleRun, root: Root) -> bool:
    owners = classes.user_classes(root) if isinstance(root, Class) else ()
    names = [name for owner in owners for name in module_run.ev.heap.fields(owner.address)] or [root.name]
    return not all(has_run(module_run, root, name) for name in names)


def _function(module_run: ModuleRun, root: Root, name: str) -> Value:
    held = root if isinstance(root, Closure) else module_run.ev.member(root, name)
    return module_run.decorated.get(held, classes.unwrapped(held))


def has_run(module_run: ModuleRun, root: Root, name: str) -> bool:
    function = _function(module_run, root, name)
    if not isinstance(function, Closure):
        return True
    receivers = [cls for node, cls in module_run.ev.context.entered if node is function.place.node]
    if isinstance(root, Closure) or isinstance(module_run.ev.member(root, name), Descriptor):
        return bool(receivers)
    return any(cls and root in (cls, *cls.ancestors) for cls in receivers)


def call(module_run: ModuleRun, root: Root, name: str) -> None:
    ev = module_run.ev
    if isinstance(root, Closure):
        _on_leaves(module_run, root)
        return
    held = ev.member(root, name)
    is_static = isinstance(held, Descriptor) and held.kind in ("staticmethod", "classmethod")
    holder = root if is_static else instances.construct(ev, root, module_run.decorated)
    if isinstance(held, Data) and held in module_run.decorated:  # Its decorator is unseen code.
        _on_leaves(module_run, Bound(module_run.decorated[held], holder))
    elif name != "__init__":
        _on_leaves(module_run, ev.attribute(holder, name))


def _on_leaves(module_run: ModuleRun, callee: Value) -> None:
    ev = module_run.ev
    found = inputs.signature(ev, callee, {})
    result = ev.call(callee, inputs.leaves(ev, found) if found else Arguments())
    if isinstance(result, Container) and result.kind == "iterator":  # A generator trains as it is used up.
        ev.parts(result)
