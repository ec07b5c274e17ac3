"""This module binds values to assignment targets."""

from __future__ import annotations

from typing import TYPE_CHECKING

import libcst as cst

from pyroguard.calculus import algebra
from pyroguard.frontend.syntax import hints, variables
from pyroguard.values import data, sequences
from pyroguard.values.model import MISSING, Choice, Native, Value

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine


def assign(ev: Machine, target: cst.BaseExpression, value: Value) -> None:
    if ev.context.statement_no_sites is not None:
        hints.declare_no_sites(ev, value, ev.context.statement_no_sites)
    match target:
        case cst.Name():
            variables.store(ev, target.value, value)
        case cst.Attribute():
            ev.set_attribute(ev.evaluate(target.value), ev.frame.mangle(target.attr.value), value)
        case cst.Subscript():
            ev.store_subscript(ev.evaluate(target.value), ev.key_of(target), value)
        case cst.Tuple() | cst.List():
            _unpack(ev, target, value)
        case _:
            ev.opaque("pyroguard doesn't model this kind of assignment")


def _is_read_by_position(ev: Machine, value: Native) -> bool:
    return value.parts(ev) is None or "builtins.tuple" in value.type_names()


def _unpack(ev: Machine, target: cst.Tuple | cst.List, value: Value) -> None:
    if isinstance(value, Choice):
        ev.each(value, lambda one: _unpack(ev, target, one))
        return
    count = len(target.elements)
    star = next((at for at, element in enumerate(target.elements) if isinstance(element, cst.StarredElement)), count)
    if isinstance(value, Native) and star == count and _is_read_by_position(ev, value):
        values = [ev.subscript(value, data.literal(at)) for at in range(count)]
    else:
        parts = ev.in_order(value)
        size = sequences.length(ev, parts)
        values = []
        for at in range(count):
            if at == star:
                stop = None if at == count - 1 else algebra.const(at + 1 - count)
                values.append(ev.heap.allocate("list", sequences.sliced(ev, parts, algebra.const(at), stop, 1)))
            else:
                position = algebra.const(at) if at < star else algebra.add(size, algebra.const(at - count))
                values.append(sequences.bound(sequences.element(ev, parts, position)))
    for element, found in zip(target.elements, values, strict=True):
        assign(
            ev, element.value, ev.unknown("too few values", no_sites=False) if found is MISSING else ev.refresh(found)
        )
