"""A stand-in is an unknown value that has taken the place of visible objects, such as those that a loop makes.

Its `no_sites` says only that their methods drew no sites when it was made. They may change afterwards, and their
attributes may hold other code. So a pair that uses a stand-in looks at them again.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from pyroguard.calculus.commands import NO_SITES
from pyroguard.calculus.terms import Application, Ite, LeafRef, Term, Var
from pyroguard.frontend.effects import probes, summary
from pyroguard.frontend.flow import control
from pyroguard.frontend.objects import classes
from pyroguard.values import data, taint
from pyroguard.values.arguments import Arguments
from pyroguard.values.holders import is_object, lineage
from pyroguard.values.merging import tuple_of, values_in
from pyroguard.values.model import (
    MISSING,
    Bound,
    Choice,
    Closure,
    Container,
    Data,
    Descriptor,
    Instance,
    Native,
    Seq,
    Value,
)
from pyroguard.values.protocol import Effect

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

Path = tuple[str, ...]  # attributes, read one after another
Origins = Iterator[tuple[list[Value], Path]]
ADVICE = "make these objects where their number and order are visible, or pass a constant count"
# A use reads this location and a store writes it, so that a loop which stores after a use runs its turn again.
_STORES = 0, "the number of objects that were stored in stand-ins"


class _Drawing(set[Value]):
    """This state lists the objects that were found to draw sites, since a probe of each is costly."""


class _Stored(dict[Value, dict[Value, None]]):
    """This state maps a visible object to what may have been stored in it, or in a part of it, through a stand-in."""


class Wholes(dict[Value, list[Value]]):
    """This state maps an object that may get a stand-in of its own to the objects with stand-ins that hold it."""


def _origins(ev: Machine, value: Data, seen: set[tuple[Term, Path]], path: Path = ()) -> Origins:
    """Yield the objects behind each stand-in that an unknown was read from, and the attributes that lead from them.

    Joins share their arms, so what is in `seen` isn't visited again.
    """
    yield from _origins_of_term(ev, value.term, seen, path)
    if value.kind == "unknown" and value.seen and not value.view:  # A write has given it a new term.
        for cell in value.cells:
            yield from _origins_of_term(ev, cell.original, seen, path)


def _origins_of_term(ev: Machine, term: Term, seen: set[tuple[Term, Path]], path: Path) -> Origins:
    if (term, path) in seen:
        return
    seen.add((term, path))
    *_, whole = terms = list(lineage(term))
    if isinstance(whole, Ite):
        for arm in whole.args[1:]:
            yield from _origins_of_term(ev, arm, seen, (*_attributes_read(terms), *path))
    elif held := ev.heap.holders.held_by(data.unknown(whole, no_sites=False)):
        keys = (one.leaf if isinstance(one, LeafRef) else one for one in terms)
        is_lost = isinstance(whole, Var) or (isinstance(whole, LeafRef) and whole.leaf.is_lost)
        if is_lost or any(key in ev.heap.stand_ins for key in keys):
            yield held, (*_attributes_read(terms), *path)


def attributes_read(value: Data) -> list[str]:
    """List the attributes that lead to this unknown, from the one that it is a part of."""
    return _attributes_read(list(lineage(value.cells[0].original if value.cells else value.term)))


def _attributes_read(terms: Sequence[Term]) -> list[str]:
    names = (term.function.name for term in reversed(terms) if isinstance(term, Application))
    return [name[1:] for name in names if name.startswith(".")]


def _objects(ev: Machine, values: Iterable[Value]) -> list[Value]:
    """List the objects among the values, those in their containers and those behind their stand-ins."""
    found: dict[Value, None] = {}
    seen: set[tuple[Term, Path]] = set()
    pending = list(values)
    while pending:
        for held in values_in(pending.pop()):
            if isinstance(held, Data):
                pending += (one for behind, _ in _origins(ev, held, seen) for one in behind if one not in found)
            elif held not in found and (is_object(held) or (isinstance(held, Native) and _acts_on_sites(held))):
                found[held] = None
                if isinstance(held, Container):
                    pending.append(Seq(ev.heap.content(held)))
    return list(found)


def _acts_on_sites(native: Native) -> bool:
    return _is_context_manager(native) or not native.has_no_sites()


def _is_context_manager(native: Native) -> bool:
    return type(native).enter is not Native.enter


def code_in(ev: Machine, value: Value) -> list[Value]:
    """List the objects in a value whose use runs code, and those behind its stand-ins."""
    return [one for one in _objects(ev, (value,)) if not isinstance(one, Container)]


class _Behind(NamedTuple):
    itself: list[Value]  # the visible objects that an unknown may be
    owners: list[Value]  # those that it may be an attribute of, at any depth
    methods: list[Value]  # the methods of theirs that it may be


def _behind(ev: Machine, value: Data, path: Path = ()) -> _Behind:
    behind = _Behind([], [], [])
    for originals, names in _origins(ev, value, set(), path):
        found, methods = _objects(ev, originals), list[Value]()
        for name in names:
            behind.owners.extend(found)
            members = [(one, ev.member(one.cls, name)) for one in found if isinstance(one, Instance)]
            methods = [ev.special(one, name) for one, member in members if _is_method(member)]
            found = _objects(ev, (_read(ev, one, member, name) for one, member in members))
        behind.itself.extend(found)
        behind.methods.extend(methods)
    return behind


def _is_method(member: Value) -> bool:
    if isinstance(member, Descriptor):
        return not member.kind.endswith("property")
    return isinstance(member, Closure) or (isinstance(member, Native) and member.wrapped() is not None)


def _read(ev: Machine, owner: Instance, member: Value, name: str) -> Value:
    """Return what an attribute may hold, given the class's member of that name."""
    if _is_method(member):
        member = MISSING
    elif isinstance(member, Descriptor):
        member = _result_of(ev, Bound(member.function, owner)) or MISSING
    return tuple_of(ev.heap.get(owner.address, name), member)


def _result_of(ev: Machine, callee: Value, args: Arguments | None = None) -> Value | None:
    """Return what a call gives, or None if it can't be followed. The objects that the call makes are kept."""
    if (done := probes.probe(ev, callee, args)) is None:
        return None
    if not all(isinstance(held, (Data, Seq, Choice)) for held in values_in(done.value)):
        control.keep_new_objects(ev, done)
    return done.value


def _stored_in(ev: Machine, objects: Sequence[Value]) -> list[Value]:
    stored = ev.state(_Stored)
    if objects:
        ev.heap.get(*_STORES)
    return [held for one in objects for held in stored.get(one, ())]


def store(ev: Machine, holder: Data, values: Sequence[Value]) -> None:
    """Record that the values are stored in an unknown object, if it is a stand-in."""
    originals = [one for held, _ in _origins(ev, holder, set()) for one in held]
    if originals and (kept := _objects(ev, values)):
        for original in (*originals, *(whole for one in originals for whole in ev.state(Wholes).get(one, ()))):
            ev.state(_Stored).setdefault(original, {}).update(dict.fromkeys(kept))
        if any(isinstance(one, Native) and one.draws_on_read() for one in kept):
            for owner in _behind(ev, holder).itself:
                taint.add(ev, owner, "it may have been given a prior under another name", ADVICE)
        ev.heap.set(*_STORES, data.literal(sum(map(len, ev.state(_Stored).values()))))


def may_draw(ev: Machine, callee: Value | None, name: str = "") -> bool:
    """Tell whether an unknown callee, or its method if `name` starts with a dot, stands for code that draws sites."""
    if not isinstance(callee, Data) or not ev.in_pair():
        return False
    itself, owners, _ = _behind(ev, callee, _path_of(name))
    suspects, drawing = _stored_in(ev, (*itself, *owners)), ev.state(_Drawing)
    # A probe that is nested too deep fails, which is no reason to doubt objects that were found to draw no sites.
    if not (callee.no_sites and ev.context.probes):
        suspects += (one for one in (*itself, *owners) if isinstance(one, (Closure, Bound, Instance, Native)))
    if not suspects:
        return False
    # The unseen code that these objects call doesn't count, since an annotation can speak for that.
    with ev.within(no_sites_annotation=NO_SITES):
        if drawing.isdisjoint(suspects) and (found := next((one for one in suspects if ev.may_sample(one)), None)):
            drawing.add(found)
    return not drawing.isdisjoint(suspects)


def _path_of(name: str) -> Path:
    return (name[1:],) if name.startswith(".") else ()


def follow_call(ev: Machine, callee: Value, name: str, args: Arguments) -> list[Value] | None:
    """Account for what the visible code behind an unknown callee does, and return the objects that it may give.

    Returns None if that code can't be followed, or if a pair's call of it draws sites on these arguments.
    """
    if not isinstance(callee, Data):
        return []
    itself, _, methods = _behind(ev, callee, _path_of(name))
    callees = dict.fromkeys((*methods, *(one for one in itself if _is_callable(ev, one))))
    takes_objects = bool(callees) and bool(_objects(ev, args.values()))
    results, is_followed = list[Value](), True
    for one in callees:
        if isinstance(one, Instance) and one.cls.place is None and not takes_objects:
            continue  # A library's layer gives tensors.
        given = args if takes_objects or Effect.MUTATES in summary.of_call(ev, one).effect else None
        if (result := _result_of(ev, one, given)) is None:
            is_followed &= ev.context.probes > 0  # A probe that is nested too deep fails on any code.
        elif takes_objects and ev.in_pair() and _draws(ev, one, given):
            return None
        else:
            results += code_in(ev, result)
        ev.call_back(one, given, f"`{name}` may change it")
    return results if is_followed else None


def _is_callable(ev: Machine, value: Value) -> bool:
    if isinstance(value, Instance):
        return ev.member(value.cls, "__call__") is not MISSING
    return is_object(value) and not isinstance(value, Container)


def _draws(ev: Machine, callee: Value, args: Arguments | None = None) -> bool:
    with ev.within(no_sites_annotation=NO_SITES):
        return probes.may_draw(ev, callee, args)


def resolve(ev: Machine, handed: Sequence[Value]) -> list[Value]:
    """List the visible objects that a library gets if a pair hands it these values, beyond those that they show."""
    unknowns = (held for held in values_in(tuple_of(*handed)) if isinstance(held, Data) and held.kind == "unknown")
    objects = (
        [one for held in unknowns for one in _behind(ev, held).itself] if ev.in_pair() and not ev.context.probes else []
    )
    return [*objects, *_stored_in(ev, objects)]


def owners_of(ev: Machine, callee: Data) -> list[Value]:
    """List the visible objects of which an unknown callee may be a method, such as the engine in `one.svi.step`."""
    return _behind(ev, callee).owners


def may_be_entered(ev: Machine, manager: Value) -> bool:
    """Tell whether the value is a stand-in for a context manager, which may be a handler."""
    return any(
        _is_context_manager(one) if isinstance(one, Native) else ev.special(one, "__enter__") is not MISSING
        for one in (_behind(ev, manager).itself if isinstance(manager, Data) else ())
    )


def check_member(ev: Machine, owner: Data, name: str, kind: type[Closure | Descriptor] = Closure) -> None:
    """Account for a stand-in's method or property, which is about to be read as data's.

    The proof is given up if that may draw a site.
    """
    if not any(_origins(ev, owner, set())) or (not ev.in_pair() and ev.skipped_behind(owner)):
        return
    members = ((ev.member(one.cls, name), one) for one in _behind(ev, owner).itself if isinstance(one, Instance))
    bound = [Bound(classes.unwrapped(member), one) for member, one in members if isinstance(member, kind)]
    is_prior = kind is Descriptor and name in ev.state(classes.DrawnOnRead)
    if ev.in_pair() and (is_prior or any(_draws(ev, method) for method in bound)):
        ev.opaque(f"`{name}` belongs to one of several objects that may draw sites", ADVICE)
    for method in bound:
        ev.call_back(method, None, f"`{name}` may change it")
