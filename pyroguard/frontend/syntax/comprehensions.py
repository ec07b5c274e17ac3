"""This module evaluates comprehensions and generator expressions as loops that fill a container."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import libcst as cst

from pyroguard.calculus import algebra
from pyroguard.calculus.terms import Function, Term
from pyroguard.frontend.flow import control, lazy_iteration, loops
from pyroguard.frontend.flow.control import RESULT
from pyroguard.frontend.syntax import assignment
from pyroguard.frontend.syntax.scopes import Frame, sketch
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import MISSING, Container, Native, Parts, Rest, Seq, Value

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine


def iterate(
    ev: Machine, iterable: Value, node: cst.For | cst.CompFor, body: Callable[[], object], *, whole: bool = True
) -> None:
    """Run `body` with the loop's target bound to each element."""

    def turn(element: Value) -> None:
        assignment.assign(ev, node.target, element)
        body()

    def run(_: Value) -> None:
        ev.place = ev.place_of(node.iter)
        target = node.target.elements[0].value if isinstance(node.target, cst.Tuple) else node.target
        name = sketch(target) if isinstance(target, cst.Name) and target.value != "_" else "i"
        lazy_iteration.for_each(ev, iterable, turn, name, whole=whole)

    context = iterable.loop_context() if isinstance(iterable, Native) else None
    if context is None:
        run(data.NONE)
    else:
        ev.enter(context, run)


def _run(ev: Machine, outer: Frame, first: Value, clause: cst.CompFor, produce: Callable[[], object]) -> None:
    def under(clause: cst.CompFor, at: int) -> Value:
        if at < len(clause.ifs):
            condition = clause.ifs[at].test
            return control.fork(
                ev, ev.test(condition), lambda: under(clause, at + 1), control.nothing, ev.place_of(condition)
            )
        inner = clause.inner_for_in
        if inner is None:
            produce()
        else:
            iterate(ev, ev.evaluate(inner.iter), inner, lambda: under(inner, 0))
        return data.NONE

    ev.entries_made += 1
    with ev.within(frame=Frame("comprehension", outer.scope, outer, outer.name)):
        iterate(ev, first, clause, lambda: under(clause, 0))


def _gather(ev: Machine, node: cst.BaseSimpleComp, outer: Frame, first: Value) -> Parts:
    gathered = ev.heap.allocate("list")
    _run(ev, outer, first, node.for_in, lambda: loops.append(ev, gathered, ev.evaluate(node.elt)))
    return ev.heap.content(gathered)


def of_list(ev: Machine, node: cst.ListComp) -> Value:
    return ev.heap.allocate("list", _gather(ev, node, ev.frame, ev.evaluate(node.for_in.iter)))


def of_set(ev: Machine, node: cst.SetComp) -> Value:
    elements = Seq(_gather(ev, node, ev.frame, ev.evaluate(node.for_in.iter)))
    return ev.call(ev.external("builtins.set"), Arguments((elements,)))


def of_dict(ev: Machine, node: cst.DictComp) -> Value:
    gathered = ev.heap.allocate("dict")

    def produce() -> None:
        key = ev.evaluate(node.key)
        ev.store_subscript(gathered, key, ev.evaluate(node.value))

    _run(ev, ev.frame, ev.evaluate(node.for_in.iter), node.for_in, produce)
    return gathered


def generator(ev: Machine, node: cst.GeneratorExp) -> Value:
    outer, first = ev.frame, ev.evaluate(node.for_in.iter)
    made = ev.iterator(lambda: _gather(ev, node, outer, first))

    def search(test: Callable[[Value], Term]) -> Value:
        frames: list[Frame] = []

        def produce() -> None:
            frames.append(ev.frame)
            value = ev.evaluate(node.elt)
            stop = control.doing(lambda: control.leave(ev, RESULT, value))
            control.fork(ev, test(value), stop, control.nothing, ev.place_of(node.elt))

        _run(ev, outer, first, node.for_in, produce)
        return ev.heap.get(frames[-1].address, RESULT) if frames else MISSING

    ev.searches[made.address] = ev.heap.content(made), search
    return made


def first_of(ev: Machine, iterable: Value, test: Callable[[Value], Term]) -> Value | None:
    if not isinstance(iterable, Container) or iterable.address not in ev.searches:
        return None
    unused, search = ev.searches[iterable.address]
    if ev.heap.content(iterable) is not unused:
        return None
    done = control.speculate(ev, lambda: search(test))
    if not any(control.drawing_commands(done.command)):
        return None
    found = control.commit(ev, done)
    rest = algebra.apply(Function("rest"), ev.describe(Seq(unused)))
    ev.heap.fill(iterable, (Rest(data.unknown(rest, no_sites=False)),))
    return found
