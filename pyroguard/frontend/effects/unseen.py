"""Code that isn't visible may change, keep and call whatever it is handed, now or in a later call."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import libcst as cst

from pyroguard.calculus.commands import NO_SITES, Mark, Opaque, RootCause
from pyroguard.calculus.records import replace
from pyroguard.calculus.terms import LeafRef
from pyroguard.calculus.wording import names_its_cause
from pyroguard.frontend.effects import callbacks, havoc, probes, stand_ins
from pyroguard.frontend.objects import builtin_bases, classes
from pyroguard.frontend.syntax import quoting
from pyroguard.logic.entries import function_name
from pyroguard.values import mod_sets
from pyroguard.values.arguments import Arguments
from pyroguard.values.holders import lineage
from pyroguard.values.merging import tuple_of, values_in
from pyroguard.values.model import (
    MISSING,
    Bound,
    Closure,
    Container,
    Data,
    Descriptor,
    External,
    Instance,
    Item,
    Rest,
    Seq,
    Value,
)
from pyroguard.values.protocol import Assumed, Effect

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

ADVICE = NO_SITES


def opaque(ev: Machine, reason: str, advice: str | None = None, root: RootCause | None = None) -> Data:
    # An annotation settles only the doubts that advise it. The others are about code that is visible.
    if ev.context.no_sites_annotation is not None and advice == NO_SITES:
        ev.emit(Mark(Assumed(ev.context.no_sites_annotation), ev.place))
        return ev.unknown(reason)
    ev.emit(Opaque(reason, ev.place, advice, root))
    return ev.unknown(reason, no_sites=False)


def assume_no_sites(ev: Machine, name: str) -> bool:
    annotation = ev.annotation_on(name)
    if annotation is not None:
        ev.emit(Mark(Assumed(annotation), ev.place))
    return annotation is not None


def holds_sites(ev: Machine, value: Data) -> bool:
    return not ev.heap.holders.may_draw.isdisjoint(lineage(value.term))


def call_no_sites(ev: Machine, name: str, holder: Value, args: Arguments) -> Data:
    """Call a listed library's object, or a method of one. It may keep what it is handed, as a queue does."""
    start = len(ev.commands)
    given = None if stand_ins.may_draw(ev, holder, name) else stand_ins.follow_call(ev, holder, name, args)
    result = _call(ev, name, holder, args, no_sites=given is not None or not ev.in_pair(), mutates=True)
    if given is None:
        result = replace(result, no_sites=False)
    elif given:
        ev.heap.holders.keep(mod_sets.stands_for(ev, result, tuple_of(*given)), *given)
    if isinstance(holder, Data) and any(isinstance(command, Opaque) for command in ev.commands[start:]):
        stand_ins.store(ev, holder, args.values())
        ev.heap.holders.may_draw.update(
            term for term in lineage(holder.term) if term is holder.term or isinstance(term, LeafRef)
        )
    return result


def call_unseen(ev: Machine, callee: Value, args: Arguments) -> Data:
    annotation = probes.no_sites_of(ev, callee.term) if isinstance(callee, Data) else None
    if annotation is not None and stand_ins.may_draw(ev, callee):
        annotation = None
    if annotation is not None:
        ev.emit(Mark(Assumed(annotation), ev.place))
    if annotation is not None or (isinstance(callee, Data) and callee.no_sites):
        return call_no_sites(ev, ev.callee, callee, args)
    return _call(ev, ev.callee, callee, args, no_sites=False, mutates=True)


def use_holder(ev: Machine, receiver: Data, method: str) -> None:
    """An object's own method may bear the name of a tensor's, and use what the object holds."""
    stand_ins.check_member(ev, receiver, method)
    if (
        not receiver.no_sites
        and not ev.in_pair()
        and not ev.skipped_behind(receiver)
        and ev.heap.holders.held_by(receiver)
    ):
        _hand_over(ev, f".{method}", receiver, (), receiver, no_sites=False, mutates=True)


def call_inherited(ev: Machine, instance: Instance, method: Data, args: Arguments) -> Value:
    """A method of a base that isn't visible may call any method that the subclass defines."""
    if classes.calling_bases(ev, instance.cls, function_name(method.term)):
        running = {function for function, _ in ev.context.activations}
        members = (
            classes.unwrapped(member)
            for cls in classes.user_classes(instance.cls)
            for name, member in ev.heap.fields(cls.address).items()
            if name != "__init__" and not _is_unbound(member)
        )
        hooks = [Bound(member, instance) for member in members if isinstance(member, Closure) and member not in running]
        own = (member for cls in classes.user_classes(instance.cls) for member in ev.heap.fields(cls.address).values())
        unbound = [function for member in own if _is_unbound(member) and (function := classes.unwrapped(member))]
        draws = method.no_sites and ev.in_pair() and any(probes.may_draw(ev, hook) for hook in (*hooks, *unbound))
        for called in (hooks, unbound):
            callbacks.assume_called(ev, called, f"`{ev.callee}` may call a method that changes it")
        if draws:
            return opaque(ev, f"`{ev.callee}` may call a method of `{instance.cls.name}` that draws sites", ADVICE)
    return ev.call(method, args)


def _is_unbound(member: Value) -> bool:
    return isinstance(member, Descriptor) and member.kind in ("staticmethod", "classmethod")


def unmodelled(ev: Machine, name: str, args: Arguments, *, no_sites: bool, mutates: bool = True) -> Data:
    package = External(name) if not no_sites and "." in name[1:] else None
    result = _call(ev, name, package, args, no_sites=no_sites, mutates=mutates)
    if no_sites and Effect.GIVES_ITERATOR in ev.library.effect(name) and isinstance(result.term, LeafRef):
        ev.iterators.add(result.term.leaf)
    return result


def _call(ev: Machine, name: str, holder: Value | None, args: Arguments, *, no_sites: bool, mutates: bool) -> Data:
    """Call unseen code. The `holder` is its object or package, which may use what earlier calls handed over."""
    calls_back = not no_sites or Effect.CALLS_BACK in ev.library.effect(name)
    name = name.removeprefix("builtins.")
    handed = (*args.values(), Seq(args.more_positional + args.more_keywords))
    handed += tuple(content for value in handed if (content := builtin_bases.content_of(value)) is not value)
    handed += tuple(Seq(ev.parts(value, whole=False)) for value in handed if _is_pending(ev, value))
    with ev.within(skipped=ev.context.skipped or ev.skipped_behind(*filter(None, (holder, *handed)))):
        if not no_sites:
            if ev.context.skipped is None and ev.place is not None:
                ev.skipping.unseen_calls[ev.place].update([holder.term] if isinstance(holder, Data) else ())
            node = ev.context.callee_node
            code = quoting.quote(node) if "(...)" in name and isinstance(node, cst.BaseExpression) else name
            called = "it" if code in (None, "this call") else f"`{code}`"
            if stand_ins.may_draw(ev, holder, name):
                result = opaque(ev, f"{called} is one of several objects that may draw sites", stand_ins.ADVICE)
            else:
                result = opaque(ev, f"{called} is code that pyroguard can't see", ADVICE, _root_cause(holder))
        elif calls_back and any(
            probes.reaches_sites(ev, value, set(), unknowns=False)
            for value in (*handed, *stand_ins.resolve(ev, handed))
        ):
            result = opaque(ev, f"`{name}` is handed something that may draw sites", ADVICE)
        else:
            is_foreign = any(map(_is_foreign, handed))
            result = ev.unknown(f"`{name}` isn't modelled", no_sites=not is_foreign, name=f"{name}(...)")
    if contents := [Seq(ev.heap.content(value)) for value in handed if isinstance(value, Container)]:
        mod_sets.stands_for(ev, result, tuple_of(*contents))
    if calls_back or mutates:
        _hand_over(ev, name, holder, handed, result, no_sites=no_sites, mutates=mutates)
    return result


def _root_cause(holder: Value | None) -> RootCause | None:
    """Return why the object or the package whose code is called isn't visible."""
    if isinstance(holder, External):
        return RootCause(f"`{holder.name.lstrip('.').partition('.')[0]}` is code that pyroguard can't see")
    *_, whole = lineage(holder.term) if isinstance(holder, Data) else (None,)
    if not (isinstance(whole, LeafRef) and names_its_cause(whole.leaf)):
        return None
    return RootCause(whole.leaf.reason, whole.leaf.skipped or whole.leaf.place)


def _hand_over(
    ev: Machine,
    name: str,
    holder: Value | None,
    handed: Sequence[Value],
    result: Data,
    *,
    no_sites: bool,
    mutates: bool,
) -> None:
    earlier = list(dict.fromkeys(held for value in filter(None, (holder, *handed)) for held in _held_by(ev, value)))
    if isinstance(holder, Data) and not no_sites:
        earlier = list(dict.fromkeys((*earlier, *stand_ins.owners_of(ev, holder))))
    reason = f"`{name}` may call what changes it"
    callbacks.hand_over(ev, (*handed, *(earlier if no_sites else ())), reason, any_method=not no_sites)
    if earlier and not no_sites:
        callbacks.assume_used(ev, earlier, reason)
    elif holder is not None:  # it may be one of the objects that it holds
        _call_methods_behind(ev, holder, name, reason)
    changed = [value for value in handed if not no_sites or isinstance(value, Container)] if mutates else []
    changed += (held for held in earlier if mutates and (not no_sites or isinstance(held, Container)))
    # A listed library can do no more to an object in a container than to one that it is handed by itself.
    if changed:
        # It may put one argument into another, as `heappush` does.
        has_container = any(isinstance(value, Container) for value in changed)
        adds_code = has_container and probes.reaches_sites(ev, tuple_of(*handed), set(), unknowns=False)
        with ev.heap.one_write(), ev.within(assigns_attributes=not no_sites):
            havoc.havoc(ev, tuple_of(*changed), f"`{name}` may change it", may_gain_code=adds_code)
    kept = [held for value in handed for held in values_in(value) if callbacks.is_worth_keeping(ev, held)]
    kept += ev.heap.holders.held_by(holder) if isinstance(holder, Data) else ()  # a method may give a part of it
    if kept := [held for held in dict.fromkeys(kept) if mutates or not isinstance(held, Container)]:
        for one in filter(None, (result, holder)):
            ev.heap.holders.keep(one, *kept)
        filled = (ev.heap.content(one) for one in changed if no_sites and isinstance(one, Container))
        for elements in (part.source for parts in filled for part in parts if isinstance(part, Rest)):
            ev.heap.holders.keep(elements, *(held for held in kept if not isinstance(held, Container)))


def _call_methods_behind(ev: Machine, holder: Value, name: str, reason: str) -> None:
    """Havoc what the called method writes, on each of the objects that an unknown may be."""
    if isinstance(holder, Data) and not name.startswith("."):  # The holder is the callee, under whatever name.
        name = "".join(stand_ins.attributes_read(holder)[-1:])
    own = (one for one in ev.heap.holders.held_by(holder) if isinstance(one, Instance))
    named = ((classes.unwrapped(ev.member(one.cls, name.rpartition(".")[2])), one) for one in own)
    methods = [Bound(method, one) for method, one in named if method is not MISSING]
    if not ev.in_pair():
        callbacks.assume_called(ev, methods, reason)
        return
    # A summary may havoc a whole network, which the pair's loops and later steps would then have to carry.
    for method in methods:
        callbacks.call_back(ev, method, None, reason)


def _held_by(ev: Machine, value: Value) -> list[Value]:
    if isinstance(value, Seq):
        return [held for part in value.parts if isinstance(part, Item) for held in _held_by(ev, part.value)]
    return ev.heap.holders.held_by(value)


def _is_pending(ev: Machine, value: Value) -> bool:
    """Tell whether the value is a lazy iterator whose code has yet to run."""
    if not (isinstance(value, Container) and value.kind == "iterator"):
        return False
    return any(isinstance(held, Data) and held.term in ev.producers for held in values_in(Seq(ev.heap.content(value))))


def _is_foreign(value: Value) -> bool:
    return any(isinstance(held, Data) and not held.no_sites for held in values_in(value))
