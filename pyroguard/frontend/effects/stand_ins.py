"""A stand-in is an unknown value that has taken the place of visible objects, such as those that a loop makes.

Its `no_sites` says only that their methods drew no sites when it was made. They may change afterwards, and their
attributes may hold other code. So a pair that uses a stand-in looks at them again.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from pyroguard.calculus.commands import NO_SITES
from pyroguard.calculus.terms import Application, Ite, LeafRef, Term, Var
from pyroguard.frontend.effects import probes
from pyroguard.frontend.objects import classes
from pyroguard.values import data
from pyroguard.values.holders import is_object, lineage
from pyroguard.values.merging import tuple_of, values_in
from pyroguard.values.model import MISSING, Bound, Closure, Container, Data, Descriptor, Instance, Native, Seq, Value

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
    elif isinstance(whole, (Var, LeafRef)) and (held := ev.heap.holders.held_by(data.unknown(whole, no_sites=False))):
        keys = (one.leaf if isinstance(one, LeafRef) else one for one in terms)
        if isinstance(whole, Var) or whole.leaf.is_lost or any(key in ev.heap.stand_ins for key in keys):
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
            elif held not in found and (is_object(held) or (isinstance(held, Native) and not held.has_no_sites())):
                found[held] = None
                if isinstance(held, Container):
                    pending.append(Seq(ev.heap.content(held)))
    return list(found)


def _behind(ev: Machine, value: Data, path: Path = ()) -> tuple[list[Value], list[Value]]:
    """List the visible objects that an unknown may be, and those that it may be an attribute of, at any depth."""
    itself: list[Value] = []
    owners: list[Value] = []
    for originals, names in _origins(ev, value, set(), path):
        found = _objects(ev, originals)
        for name in names:
            owners += found
            found = _objects(ev, (ev.heap.get(one.address, name) for one in found if isinstance(one, Instance)))
        itself += found
    return itself, owners


def _stored_in(ev: Machine, objects: Sequence[Value]) -> list[Value]:
    stored = ev.state(_Stored)
    if objects:
        ev.heap.get(*_STORES)
    return [held for one in objects for held in stored.get(one, ())]


def store(ev: Machine, holder: Data, values: Sequence[Value]) -> None:
    """Record that the values are stored in an unknown object, if it is a stand-in."""
    originals = [one for held, _ in _origins(ev, holder, set()) for one in held]
    if originals and (kept := _objects(ev, values)):
        for original in originals:
            ev.state(_Stored).setdefault(original, {}).update(dict.fromkeys(kept))
        ev.heap.set(*_STORES, data.literal(sum(map(len, ev.state(_Stored).values()))))


def may_draw(ev: Machine, callee: Value | None, name: str = "") -> bool:
    """Tell whether an unknown callee, or its method if `name` starts with a dot, stands for code that draws sites."""
    if not isinstance(callee, Data) or not ev.in_pair():
        return False
    itself, owners = _behind(ev, callee, (name[1:],) if name.startswith(".") else ())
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


def resolve(ev: Machine, handed: Sequence[Value]) -> list[Value]:
    """List the visible objects that a library gets if a pair hands it these values, beyond those that they show."""
    unknowns = (held for held in values_in(tuple_of(*handed)) if isinstance(held, Data) and held.kind == "unknown")
    objects = (
        [one for held in unknowns for one in _behind(ev, held)[0]] if ev.in_pair() and not ev.context.probes else []
    )
    return [*objects, *_stored_in(ev, objects)]


def owners_of(ev: Machine, callee: Data) -> list[Value]:
    """List the visible objects of which an unknown callee may be a method, such as the engine in `one.svi.step`."""
    return _behind(ev, callee)[1]


def has_member(ev: Machine, owner: Value, name: str) -> bool:
    """Tell whether the value is a stand-in for an object whose class has this member."""
    objects = _behind(ev, owner)[0] if isinstance(owner, Data) else ()
    return any(isinstance(one, Instance) and ev.member(one.cls, name) is not MISSING for one in objects)


def check_member(ev: Machine, owner: Data, name: str, kind: type[Closure | Descriptor] = Closure) -> None:
    """Give up the proof if a stand-in's method or property, which is about to be read as data's, may draw a site."""
    itself, owners = _behind(ev, owner) if ev.in_pair() else ([], [])
    if not (itself or owners):
        return
    members = ((ev.member(one.cls, name), one) for one in itself if isinstance(one, Instance))
    bound = (Bound(classes.unwrapped(member), one) for member, one in members if isinstance(member, kind))
    with ev.within(no_sites_annotation=NO_SITES):
        draws = any(probes.may_draw(ev, method) for method in bound)
    if draws or (kind is Descriptor and name in ev.state(classes.DrawnOnRead)):
        ev.opaque(f"`{name}` belongs to one of several objects that may draw sites", ADVICE)
