"""Calls of code that isn't seen: what they may draw, and what they may change."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING

from pyroguard.calculus.commands import Mark, Opaque, walk
from pyroguard.calculus.terms import Term
from pyroguard.frontend import bases, classes, control, outer_writes
from pyroguard.frontend.scopes import Definition, parameters
from pyroguard.frontend.signals import TooCostly
from pyroguard.values import blurring, data
from pyroguard.values.arguments import Arguments
from pyroguard.values.merging import alternatives, objects_in, tuple_of, values_in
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
from pyroguard.values.protocol import Assumed, Drawn

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

ADVICE = "if it draws no sites, say so at the end of this line: `# pyroguard: no-sites`"
_HOOKS = ("forward", "_forward_impl", "forward_features", "message", "aggregate", "update", "edge_update")
MAX_PROBE_DEPTH = 2
MAX_PROBE_STEPS = 20_000
MAX_SCRIPT_PROBE_STEPS = 1_000  # outside a pair, where the answer seldom matters


def opaque(ev: Machine, reason: str, advice: str | None = None) -> Data:
    if ev.trust is not None and advice is not None:
        ev.emit(Mark(Assumed(ev.trust), ev.place))
        return ev.unknown(reason)
    ev.emit(Opaque(reason, ev.place, advice))
    return ev.unknown(reason, quiet=False)


def vouch_for_name(ev: Machine, name: str) -> bool:
    trust = ev.trust_in(name)
    if trust is not None:
        ev.emit(Mark(Assumed(trust), ev.place))
    return trust is not None


def _trust_in_term(ev: Machine, term: Term) -> str | None:
    """The user's word on this unknown object, or on one that it was read from."""
    return next((ev.vouched[one] for one in _lineage(term) if one in ev.vouched), None) if ev.vouched else None


def _lineage(term: Term) -> Iterator[Term]:
    """An unknown object, and those that it was read from."""
    yield term
    while term.op in ("apply", "select") and term.args:
        term = term.args[0]
        yield term


def is_from_a_keeper(ev: Machine, value: Data) -> bool:
    return not ev.keepers.isdisjoint(_lineage(value.term))


def call_quiet(ev: Machine, name: str, holder: Value, args: Arguments) -> Data:
    """Call a listed library's object, or a method of one. It may keep what it is handed, as a queue does."""
    start = len(ev.commands)
    result = unmodelled(ev, name, args, quiet=True)
    if isinstance(holder, Data) and any(isinstance(command, Opaque) for command in ev.commands[start:]):
        ev.keepers.update(term for term in _lineage(holder.term) if term is holder.term or term.op == "leaf")
    return result


def call_unseen(ev: Machine, callee: Value, args: Arguments) -> Data:
    trust = _trust_in_term(ev, callee.term) if isinstance(callee, Data) else None
    if trust is not None:
        ev.emit(Mark(Assumed(trust), ev.place))
    if trust is not None or (isinstance(callee, Data) and callee.quiet):
        return call_quiet(ev, ev.callee, callee, args)
    return unmodelled(ev, ev.callee, args, quiet=False)


def call_inherited(ev: Machine, instance: Instance, method: Data, args: Arguments) -> Value:
    """A method of a base that isn't seen, which may call the hooks that the subclass fills in."""
    hooks = (ev.member(instance.cls, name) for name in _HOOKS if method.quiet)
    if any(isinstance(hook, Closure) and _probe(ev, Bound(hook, instance)) for hook in hooks):
        return opaque(ev, f"`{ev.callee}` may call a method of `{instance.cls.name}` that draws sites", ADVICE)
    return ev.call(method, args)


def unmodelled(ev: Machine, name: str, args: Arguments, *, quiet: bool, mutates: bool = True) -> Data:
    name = name.removeprefix("builtins.")
    handed = (*args.values(), Seq(args.more_positional + args.more_keywords))
    handed += tuple(content for value in handed if (content := bases.content_of(value)) is not value)
    if not quiet:
        called = "it" if name == "this call" else f"`{name}`"
        result = opaque(ev, f"{called} is code that pyroguard can't see", ADVICE)
    elif any(_reaches_sites(ev, value, set(), unknowns=False) for value in handed):
        result = opaque(ev, f"`{name}` is handed something that may draw sites", ADVICE)
    else:
        result = ev.unknown(f"`{name}` isn't modelled", quiet=not any(map(_is_foreign, handed)), name=f"{name}(...)")
    if contents := [Seq(ev.heap.content(value)) for value in handed if isinstance(value, Container)]:
        blurring.stands_for(ev, result, tuple_of(*contents))
    reason = f"`{name}` may call what changes it"
    for callback in (value for value in handed if isinstance(value, Closure)):
        if quiet and (done := _try_out(ev, callback)) is not None:
            blurring.blur(ev, blurring.histories(done.writes.items(), done.born), reason)
        else:
            outer_writes.forget(ev, callback, (), reason)
    if mutates:
        for value in handed:
            if not quiet or isinstance(value, Container):
                havoc(ev, value, f"`{name}` may change it")
    return result


def _is_foreign(value: Value) -> bool:
    return any(isinstance(held, Data) and not held.quiet for held in values_in(value))


def may_sample(ev: Machine, value: Value) -> bool:
    return _reaches_sites(ev, value, set(), unknowns=True)


def _reaches_sites(ev: Machine, value: Value, seen: set[Value], *, unknowns: bool) -> bool:
    """An unknown object counts only with `unknowns`: a listed library is taken not to call the data it is handed."""
    for held in values_in(value):
        if held in seen:
            continue
        match held:
            case Data():
                reaches = unknowns and not held.quiet and _trust_in_term(ev, held.term) is None
            case Container():
                seen.add(held)
                reaches = _reaches_sites(ev, Seq(ev.heap.content(held)), seen, unknowns=unknowns)
            case External(name):
                reaches = not (ev.library.is_quiet(name) or ev.is_vouched(name))
            case Builtin(name):
                reaches = ev.library.draws_sites(name)
            case Closure():
                reaches = _probe(ev, held)
            case Bound(Closure() | Builtin(), Instance()):
                reaches = _probe(ev, held)
                seen.update((held.function, held.receiver))
            case Instance():
                seen.add(held)
                content = bases.content_of(held)
                reaches = _instance_samples(ev, held, unknowns) or (
                    content is not held and _reaches_sites(ev, content, seen, unknowns=unknowns)
                )
            case Native():
                reaches = not held.is_quiet()
            case Class() | Module():
                reaches = unknowns and (isinstance(held, Module) or held.place is not None)
            case _:
                reaches = False
        if reaches:
            return True
    return False


def _instance_samples(ev: Machine, instance: Instance, any_method: bool) -> bool:
    """Whether calling it may sample; with `any_method`, whether any use of it may."""
    if not all(classes.is_quiet_base(ev, base) for base in classes.unseen_bases(instance.cls)):
        return True
    if ev.member(instance.cls, "__call__") is not MISSING and _probe(ev, instance):
        return True
    methods = (
        Bound(function, instance)
        for cls in (classes.user_classes(instance.cls) if any_method else ())
        for name, held in ev.heap.fields(cls.address).items()
        if name != "__init__" and isinstance(function := classes.unwrapped(held), Closure)
    )
    return any(_probe(ev, method) for method in methods)


def _probe(ev: Machine, callee: Value) -> bool:
    """Whether calling it may draw."""
    done = _try_out(ev, callee)
    if done is None:
        return True
    drawn = any(isinstance(inner, Mark) and isinstance(inner.event, Drawn) for inner in walk(done.command))
    return drawn or any(control.effects(done.command))


def _try_out(ev: Machine, callee: Value) -> control.Trial | None:
    """Call it on unknown data, out of sight."""
    function = callee.function if isinstance(callee, Bound) else callee
    code = function.place.node if isinstance(function, Closure) else getattr(function, "cls", function)
    allowed = MAX_PROBE_STEPS if ev.in_pair() else MAX_SCRIPT_PROBE_STEPS
    if ev.probes >= MAX_PROBE_DEPTH or (code, allowed) in ev.costly_probes:
        return None
    anything = Rest(ev.unknown("it is an argument that isn't known"))
    args = Arguments(more_positional=(anything,), more_keywords=(anything,))
    if not isinstance(callee, (Closure, Bound)):
        args = dataclasses.replace(args, positional=(anything.source,)) if _takes_an_input(ev, callee) else args
    outer = ev.activations, ev.deadline, ev.heap.reads, ev.entered
    ev.activations, ev.deadline, ev.heap.reads = {}, min(ev.deadline, ev.steps + allowed), None
    ev.entered = set()
    ev.probes += 1
    try:
        return control.trial(ev, lambda: ev.call(callee, args))
    except TooCostly:
        if ev.deadline < outer[1]:
            ev.costly_probes.add((code, allowed))
        return None
    finally:
        ev.activations, ev.deadline, ev.heap.reads, ev.entered = outer
        ev.probes -= 1


def _takes_an_input(ev: Machine, callee: Value) -> bool:
    method = ev.member(callee.cls, "__call__") if isinstance(callee, Instance) else MISSING
    if isinstance(method, Closure) and isinstance(method.definition, Definition):
        return len(parameters(method.definition.node)) > 1
    forward = ev.member(callee.cls, "forward") if isinstance(callee, Instance) else MISSING
    return not isinstance(forward, Closure)


def havoc(ev: Machine, value: Value, reason: str, seen: set[Value] | None = None) -> None:
    seen = set() if seen is None else seen
    for held in values_in(value):
        if held in seen:
            continue
        seen.add(held)
        if isinstance(held, Data) and held.cells:
            ev.heap.overwrite(held, ev.leaf("changed", held.term.sort, reason=reason))
        elif isinstance(held, Container):
            content = Seq(ev.heap.content(held))
            ev.heap.fill(held, (Rest(ev.unknown(reason, quiet=not may_sample(ev, content))),))
            for inner in objects_in(content):
                havoc(ev, inner, reason, seen)
        elif isinstance(held, Instance):
            _havoc_fields(ev, held, reason, seen)
            havoc(ev, bases.content_of(held), reason, seen)


def _havoc_fields(ev: Machine, instance: Instance, reason: str, seen: set[Value]) -> None:
    """Unseen code is taken not to patch the visible code, so only data changes: an object keeps its structure."""
    if ev.member(instance.cls, "__call__") is not MISSING and instance.cls.place is None:
        return
    for name, field in ev.heap.fields(instance.address).items():
        if all(isinstance(one, Data) and not one.cells for _, one in alternatives(field)):
            kind = field.kind if isinstance(field, Data) and field.kind != "none" else "unknown"
            ev.heap.set(instance.address, name, ev.unknown(reason, quiet=kind != "unknown", kind=kind, name=name))
        elif isinstance(field, (Container, Instance)) and not name.startswith("_"):
            havoc(ev, field, reason, seen)


def detach(ev: Machine, value: Value, born: int, index: Term) -> Value:
    """An object made in one turn of a loop, as the loop's other turns and its sequel see it."""
    address = getattr(value, "address", None)
    if not isinstance(address, int) or address < born:
        return value
    term = ev.leaf_in((*ev.indices, index), "element", "any", "it was made in a loop of unknown length")
    unknown = data.unknown(term, quiet=not may_sample(ev, value))
    return blurring.stands_for(ev, unknown, value)
