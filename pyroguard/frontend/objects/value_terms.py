"""This module builds terms that stand for whole values, for use as the arguments of pure functions."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pyroguard.calculus import algebra
from pyroguard.calculus.binders import fold
from pyroguard.calculus.terms import Function, Term
from pyroguard.frontend.objects import classes
from pyroguard.values import data
from pyroguard.values.model import (
    Bound,
    Builtin,
    Choice,
    Class,
    Closure,
    Container,
    Data,
    External,
    Instance,
    Item,
    Module,
    Native,
    Part,
    Rest,
    Seq,
    Slice,
    Value,
)

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

MAX_DEPTH = 8
_CONVERSIONS = ("__float__", "__index__", "__int__", "__lt__", "__repr__", "__str__")


def describe(ev: Machine, value: Value, depth: int = MAX_DEPTH) -> Term:
    def of(name: str, *inner: Value) -> Term:
        return algebra.apply(Function(name), *(describe(ev, one, depth - 1) for one in inner))

    match value:
        case Data():
            return data.identity(ev.heap.current(value))
        case External(name) | Builtin(name):
            return algebra.apply(Function(name))
        case Instance() | Class() | Closure() | Module():
            if isinstance(value, Instance) and value.cls.place is not None:
                classes.doubt_hooks(ev, value, _CONVERSIONS)
            if value.address not in ev.identities:
                name = "self" if isinstance(value, Instance) else value.name
                ev.identities[value.address] = ev.leaf_in((), name, "any", "no visible code sets it")
            return ev.identities[value.address]
        case _ if depth == 0:
            pass
        case Choice(test, then, otherwise):
            return algebra.ite(test, describe(ev, then, depth - 1), describe(ev, otherwise, depth - 1))
        case Seq() | Container(kind="list" | "dict" | "set"):
            parts = value.parts if isinstance(value, Seq) else ev.heap.content(value)
            return algebra.apply(Function(value.kind), *(_part(ev, part, depth - 1) for part in parts))
        case Slice(start, stop, step):
            return of("slice", start, stop, step)
        case Bound(function, receiver):
            return of("method", function, receiver)
        case Native() if (own := value.describe(ev)) is not None:
            return own
    return ev.leaf("object", "any", reason="it is an object that isn't followed")


def _part(ev: Machine, part: Part, depth: int) -> Term:
    ev.spend(1)
    if isinstance(part, Item):
        term = describe(ev, part.value, depth)
        return term if part.guard is algebra.TRUE else algebra.apply(Function("if"), part.guard, term)
    if isinstance(part, Rest):
        return algebra.apply(Function("*"), part.source.term)
    so_far = ev.variable("items", "any")
    with ev.inside(part.index):
        step = algebra.apply(Function("append"), so_far, *(_part(ev, inner, depth) for inner in part.parts))
    return fold(algebra.NONE, so_far, part.index, step, part.count)
