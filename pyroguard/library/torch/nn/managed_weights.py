"""This module tracks the weights that the code manages itself, by loading, freezing or optimising them."""

from __future__ import annotations

from dataclasses import field
from typing import ClassVar

from pyroguard.calculus.algebra import FALSE
from pyroguard.calculus.commands import Event, Mark
from pyroguard.calculus.records import mutable, record
from pyroguard.calculus.terms import Term
from pyroguard.library.registry import method
from pyroguard.library.torch.nn.parameters import (
    is_parameter,
    is_trained,
    mark_parameter,
    trained_cells,
    trained_weights,
)
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.merging import values_in
from pyroguard.values.model import Container, Data, Instance, Seq, Value
from pyroguard.values.protocol import Evaluator


@mutable
class ManagedWeights:
    """Evaluator state: the managed weights, each identified by the leaf that it started as."""

    managed: set[Term] = field(default_factory=set)
    clamped: set[Term] = field(default_factory=set)  # changed in place by a loop in the script, as by clamping
    ungraded: set[Value] = field(default_factory=set)  # functions under `no_grad`, whose calls aren't told apart


@record
class GradientCut(Event):
    """No gradient flows back from `value` or, if that is None, from anything that a `with` block computes."""

    keeps_terms: ClassVar[bool] = True

    value: Term | None = None


def cut_gradient(ev: Evaluator, value: Term | None = None) -> None:
    if trained_cells(ev):
        ev.emit(Mark(GradientCut(value), ev.place))


def weights_of(ev: Evaluator, owner: Value) -> dict[Term, str | None]:
    """Return the weights that torch may find in the value, each with its dotted name if that is certain."""
    found: dict[Term, str | None] = {}
    seen: set[int] = set()

    def visit(value: Value, path: str | None, *, into_lists: bool) -> None:
        for held in values_in(value):
            own = path if held is value else None
            if isinstance(held, Data) and is_trained(ev, held):
                found.setdefault(held.cells[0].original, own)
            elif isinstance(held, Container) and into_lists and held.kind != "iterator" and held.address not in seen:
                seen.add(held.address)
                visit(Seq(ev.heap.content(held)), None, into_lists=True)
            elif isinstance(held, Instance) and held.address not in seen:
                seen.add(held.address)
                for key in ev.heap.keys(held.address):
                    internal = str(key).startswith("<")  # torch doesn't look into a user's plain list
                    name = None if own is None or internal else f"{own}.{key}".lstrip(".")
                    visit(ev.heap.peek((held.address, key)), name, into_lists=internal)

    if trained_cells(ev):
        visit(owner, "", into_lists=True)
    return found


def mark_managed(ev: Evaluator, value: Value) -> None:
    ev.state(ManagedWeights).managed.update(weights_of(ev, value))


def renew(ev: Evaluator, owner: Value) -> None:
    """Give the owner's weights new values inside a pair.

    Between steps this changes nothing, since training does the same.
    """
    renewed = weights_of(ev, owner) if ev.in_pair() else {}
    for cell in [cell for cell in trained_cells(ev) if cell.original in renewed] if renewed else ():
        ev.heap.overwrite(Data(cell.original, "tensor", cells=(cell,)), ev.leaf("nn.Parameter(...)", free=True))


def unmanaged_weights(ev: Evaluator) -> frozenset[Term]:
    """Return the trained weights that the code so far has neither changed nor frozen on purpose."""
    weights = ev.state(ManagedWeights)
    if weights.ungraded:
        return frozenset()
    return frozenset(trained_weights(ev) - weights.managed)


def set_training(ev: Evaluator, weight: Value, flag: Value | None) -> None:
    """Model `requires_grad_`. A weight counts as frozen only where it certainly is."""
    mark_managed(ev, weight)
    if not isinstance(weight, Data) or len(weight.cells) != 1 or weight.view or not is_parameter(ev, weight):
        return
    frozen = flag is not None and ev.truth(flag) is FALSE
    if frozen and not ev.path():
        if is_trained(ev, weight):
            ev.heap.overwrite(weight, ev.leaf("nn.Parameter(...)", reason="it is frozen at a value that isn't known"))
        mark_parameter(ev, weight, trained=False)
    elif not frozen and not is_trained(ev, weight):
        ev.heap.overwrite(weight, ev.leaf("nn.Parameter(...)", free=True))
        mark_parameter(ev, weight, trained=True)


@method("tensor", "<set requires_grad>")
def _set_requires_grad(ev: Evaluator, args: Arguments) -> Value:
    set_training(ev, args.positional[0], args.get(1))
    return data.NONE
