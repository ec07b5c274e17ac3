"""A probe calls a value speculatively on unknown arguments, to find out whether it may draw sites."""

from __future__ import annotations

import dataclasses
from dataclasses import field
from typing import TYPE_CHECKING

from pyroguard.calculus.commands import Mark, walk
from pyroguard.calculus.records import mutable
from pyroguard.calculus.terms import Term
from pyroguard.frontend.budget import Fuel, OutOfFuel
from pyroguard.frontend.effects import inert_layers
from pyroguard.frontend.effects.inert_layers import Reads
from pyroguard.frontend.flow import control
from pyroguard.frontend.flow.path_condition import PathCondition
from pyroguard.frontend.objects import builtin_bases, classes
from pyroguard.frontend.syntax.scopes import Definition, parameters
from pyroguard.values.arguments import Arguments
from pyroguard.values.heap import UNLOGGED
from pyroguard.values.holders import lineage
from pyroguard.values.merging import Work, transform, values_in
from pyroguard.values.model import (
    MISSING,
    Bound,
    Builtin,
    Class,
    Closure,
    Container,
    Data,
    External,
    Instance,
    Module,
    Native,
    Rest,
    Seq,
    Value,
)
from pyroguard.values.protocol import Drawn

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

MAX_PROBE_DEPTH = 2


def no_sites_of(ev: Machine, term: Term) -> str | None:
    """Return the `no-sites` annotation on this unknown object, or on one that it was read from."""
    return (
        next((ev.no_sites_terms[one] for one in lineage(term) if one in ev.no_sites_terms), None)
        if ev.no_sites_terms
        else None
    )


def may_sample(ev: Machine, value: Value) -> bool:
    return reaches_sites(ev, value, set(), unknowns=True)


def reaches_sites(ev: Machine, value: Value, seen: set[Value], *, unknowns: bool) -> bool:
    """An unknown object counts only with `unknowns`: a listed library is taken not to call the data it is handed."""
    for held in values_in(value):
        Work.done += 1
        if held in seen:
            continue
        match held:
            case Data():
                reaches = unknowns and not held.no_sites and no_sites_of(ev, held.term) is None
            case Container():
                seen.add(held)
                reaches = reaches_sites(ev, Seq(ev.heap.content(held)), seen, unknowns=unknowns)
            case External(name):
                reaches = not (ev.library.has_no_sites(name) or ev.is_declared_no_sites(name))
            case Builtin(name):
                reaches = ev.library.draws_sites(name)
            case Closure():
                reaches = may_draw(ev, held)
            case Bound(Closure() | Builtin(), Instance()):
                reaches = may_draw(ev, held)
                seen.update((held.function, held.receiver))
            case Instance():
                seen.add(held)
                content = builtin_bases.content_of(held)
                reaches = _instance_samples(ev, held, unknowns) or (
                    content is not held and reaches_sites(ev, content, seen, unknowns=unknowns)
                )
            case Native():
                reaches = not held.has_no_sites()
            case Class() | Module():
                reaches = unknowns and (isinstance(held, Module) or held.place is not None)
            case _:
                reaches = False
        if reaches:
            return True
    return False


def _instance_samples(ev: Machine, instance: Instance, any_method: bool) -> bool:
    """Tell whether calling the instance may sample or, with `any_method`, whether any use of it may."""
    if not all(classes.is_no_sites_base(ev, base) for base in classes.unseen_bases(instance.cls)):
        return True
    if ev.member(instance.cls, "__call__") is not MISSING and may_draw(ev, instance):
        return True
    methods = (
        Bound(function, instance)
        for cls in (classes.user_classes(instance.cls) if any_method else ())
        for name, held in ev.heap.fields(cls.address).items()
        if name != "__init__" and isinstance(function := classes.unwrapped(held), Closure)
    )
    stubbed = (
        Bound(function, instance)
        for cls in ((instance.cls, *instance.cls.ancestors) if any_method else ())
        if isinstance(cls, Class) and cls.place is None and ev.library.stub_of(cls.name.rpartition(".")[0])
        for name, function in cls.members.items()
        if not name.startswith("_") and isinstance(function, Builtin)
    )
    likely = ev.state(_LikelyToDraw)
    for method in sorted((*methods, *stubbed), key=lambda one: one.function not in likely):
        if may_draw(ev, method):
            likely.add(method.function)
            return True
    return False


class _LikelyToDraw(set[Value]):
    """This state lists the methods whose probes have said yes. Trying them first spares the probes of the others."""


def may_draw(ev: Machine, callee: Value, given: Arguments | None = None) -> bool:
    """Tell whether a call of the callee may draw a site."""
    done = probe(ev, callee, given)
    return done is None or _draws(done)


def _draws(done: control.Speculation) -> bool:
    drawn = any(isinstance(inner, Mark) and isinstance(inner.event, Drawn) for inner in walk(done.command))
    return drawn or any(control.drawing_commands(done.command))


def probe(ev: Machine, callee: Value, given: Arguments | None = None) -> control.Speculation | None:
    """Call the callee speculatively, on unknown data by default. Returns None if the call can't be followed."""
    function = callee.function if isinstance(callee, Bound) else callee
    code = function.place.node if isinstance(function, Closure) else getattr(function, "cls", function)
    allowed = ev.limits.probe_steps if ev.in_pair() else ev.limits.script_probe_steps
    if ev.context.probes >= MAX_PROBE_DEPTH or (code, allowed) in ev.state(_CostlyProbes):
        return None
    key = (callee.function, callee.receiver) if isinstance(callee, Bound) else callee
    recent = ev.state(_RecentProbes).as_of(ev) if given is None else {}
    if key in recent:
        ev.heap.get(*UNLOGGED)
        return recent[key]
    if given is None and (inert := _of_a_layer(ev, callee, key, allowed)) is not None:
        return inert
    done = _speculate(ev, callee, given, allowed, None)
    if done is None:
        ev.state(_CostlyProbes).add((code, allowed))
    else:
        recent[key] = done
    return done


def _speculate(
    ev: Machine, callee: Value, given: Arguments | None, allowed: int, reads: Reads | None
) -> control.Speculation | None:
    anything = Rest(ev.unknown("it is an argument that isn't known"))
    args = Arguments(more_positional=(anything,), more_keywords=(anything,))
    if not isinstance(callee, (Closure, Bound)):
        args = dataclasses.replace(args, positional=(anything.source,)) if _takes_an_input(ev, callee) else args
    with ev.heap.unlogged(), ev.within(activations={}, entered=set(), probes=ev.context.probes + 1):
        ev.heap.reads = reads
        done = ev.budget.run(Fuel(allowed), lambda: control.speculate(ev, lambda: _run(ev, callee, given or args)))
    return None if isinstance(done, OutOfFuel) else done


def _of_a_layer(ev: Machine, callee: Value, key: object, allowed: int) -> control.Speculation | None:
    """Return a probe that holds on any path, if the callee is a listed library's object that does nothing."""
    layer, known = callee.receiver if isinstance(callee, Bound) else callee, ev.state(inert_layers.Probed)
    if not isinstance(layer, Instance) or known.get(key, True) is None or not inert_layers.is_listed(ev, layer):
        return None
    if (inert := known.get(key)) is None or not inert.holds(ev.heap):
        with ev.within(path_condition=PathCondition(), no_sites_annotation=None, catchers=()):
            done = _speculate(ev, callee, None, allowed, reads := Reads())
        inert = known[key] = None if done is None or _draws(done) else inert_layers.of(ev, done, reads)
    ev.heap.get(*UNLOGGED)
    return None if inert is None else inert.done


def _run(ev: Machine, callee: Value, args: Arguments) -> Value:
    """Call the callee, and use up the iterators that it returns, since their code runs only then."""

    def used_up(held: Value) -> Value:
        return Seq(ev.parts(held)) if isinstance(held, Container) and held.kind == "iterator" else held

    result = ev.call(callee, args)
    return result if isinstance(result, Data) else transform(result, lambda term: term, used_up)


@mutable
class _RecentProbes:
    """This state keeps the probes since the last write, because one widening or call asks about a callee many times."""

    version: object = None
    setting: tuple[object, ...] = ()
    done: dict[object, control.Speculation] = field(default_factory=dict)

    def as_of(self, ev: Machine) -> dict[object, control.Speculation]:
        if ev.context.probes:
            return {}
        context = ev.context
        setting = ev.in_pair(), ev.path(), context.indices, context.handlers, context.no_sites_annotation
        if ev.heap.version is not self.version or setting != self.setting:
            self.version, self.setting, self.done = ev.heap.version, setting, {}
        return self.done


class _CostlyProbes(set[tuple[object, int]]):
    """This state lists the code on which a probe ran out of fuel, with the fuel that it had."""


def _takes_an_input(ev: Machine, callee: Value) -> bool:
    method = ev.member(callee.cls, "__call__") if isinstance(callee, Instance) else MISSING
    if isinstance(method, Closure) and isinstance(method.definition, Definition):
        return len(parameters(method.definition.node)) > 1
    forward = ev.member(callee.cls, "forward") if isinstance(callee, Instance) else MISSING
    return not isinstance(forward, Closure)
