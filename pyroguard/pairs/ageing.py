"""What a step leaves behind.

`latent("z")` and `param("p")` mean this step's values. One that the program keeps for a later step is another value.
"""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus.binders import substitution
from pyroguard.calculus.terms import Term, subterms
from pyroguard.frontend.machine import Machine
from pyroguard.library.torch.parameters import is_parameter, trained_cells
from pyroguard.values.blurring import is_users
from pyroguard.values.heap import Location, age
from pyroguard.values.merging import objects_in, terms_in, transform, values_in
from pyroguard.values.model import Data, Value

_REASON = "it is kept from an earlier step"


def age_what_is_kept(ev: Machine, mark: int, born: int) -> None:
    """In all that was written since `mark` and outlives the step."""
    older: dict[Term, Term] = {}
    for location, value in list(_kept(ev, mark, born)):
        if location[0] in trained_cells(ev):
            continue
        # A weight that is stored as it is goes on being trained.
        weights = (term for held in values_in(value) if is_parameter(ev, held) for term in terms_in(held))
        alive = set(subterms(*weights))
        stale = [term for term in subterms(*terms_in(value)) if _is_of_this_step(term) and term not in alive]
        if stale:
            older.update({term: _older(ev, term) for term in stale if term not in older})
            ev.heap.set(*location, transform(value, substitution({term: older[term] for term in stale})))


def _is_of_this_step(term: Term) -> bool:
    if term.op == "leaf":  # a trained weight
        return bool(term.data.free and term.sort == "real" and not (term.data.random or term.data.data))
    if term.op == "apply":  # a layer's output
        return bool(term.data.free and term.sort == "real")
    return term.op in ("latent", "param", "received")


def _older(ev: Machine, term: Term) -> Term:
    scope = dict.fromkeys((*ev.indices, *sorted(term.variables, key=lambda variable: variable.order)))
    return ev.leaf_in(tuple(scope), "an earlier value", term.sort, _REASON)


def _kept(ev: Machine, mark: int, born: int) -> Iterator[tuple[Location, Value]]:
    """The program's old locations that changed, and the new ones that they lead to."""
    pending: list[tuple[Location, Value]] = []
    by_new_owner: dict[int, list[tuple[Location, Value]]] = {}
    for location, (old, new) in ev.heap.changes(mark).items():
        if new is not old and is_users(location):
            (pending if age(location) < born else by_new_owner.setdefault(age(location), [])).append((location, new))
    while pending:
        location, value = pending.pop()
        yield location, value
        for address in _owners_in(value):
            pending += by_new_owner.pop(address, ())


def _owners_in(value: Value) -> Iterator[int]:
    yield from (cell.address for held in values_in(value) if isinstance(held, Data) for cell in held.cells)
    for held in objects_in(value):
        if isinstance(address := getattr(held, "address", None), int):
            yield address
        frame = getattr(getattr(held, "definition", None), "frame", None)
        while frame is not None:
            yield frame.address
            frame = frame.parent
