"""The values that one step of inference leaves behind for the next.

`latent("z")` and `param("p")` mean this step's values. One that the program keeps for a later step is another value,
and so is a copy that the script made of a weight, which training has moved on since.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator

from pyroguard.calculus.binders import substitution
from pyroguard.calculus.terms import Application, Latent, LeafRef, Param, Received, Term, once_per_term, subterms
from pyroguard.frontend.machine import Machine
from pyroguard.frontend.syntax.scopes import addresses_of
from pyroguard.library.torch.nn.parameters import is_parameter, trained_cells, trained_weights
from pyroguard.values.arguments import Arguments
from pyroguard.values.heap import Location, owner_address
from pyroguard.values.merging import objects_in, terms_in, transform, values_in
from pyroguard.values.mod_sets import is_users
from pyroguard.values.model import Choice, Data, Seq, Value

_REASON = "it is kept from an earlier step"


def mark_kept_values_stale(ev: Machine, mark: int, born: int) -> None:
    """Mark as stale the values that were written since `mark` and outlive the step."""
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


def set_copies_apart(
    ev: Machine, reads: Iterable[tuple[Location, Value]], born: int, args: Arguments
) -> Callable[[], Arguments] | None:
    """If a step has read copies of weights, return a function that gives them leaves of their own, and the new
    arguments.
    """
    weights = trained_weights(ev, born)
    if not weights:
        return None

    def copied_in(value: Value) -> set[LeafRef]:
        held = [one for one in values_in(value) if isinstance(one, Data)]
        if any(is_parameter(ev, one) for one in held):
            return set()
        return {leaf for one in held for leaf in _free_leaves(one.term) if leaf in weights}

    old = {
        at
        for at, value in reads
        if isinstance(value, (Data, Seq, Choice)) and owner_address(at) < born and is_users(at)
    }
    found = {at: copies for at in old if at[0] not in trained_cells(ev) and (copies := copied_in(ev.heap.peek(at)))}
    stale = sorted(set().union(*found.values(), *map(copied_in, args.values())), key=lambda one: one.leaf.number)

    def renew() -> Arguments:
        replace = substitution({one: ev.leaf(one.leaf.name, free=True) for one in stale})

        def apart(value: Value) -> Value:
            return transform(value, replace) if copied_in(value) else value

        for location in found:
            ev.heap.set(*location, apart(ev.heap.peek(location)))
        keywords = {name: apart(value) for name, value in args.keywords.items()}
        return dataclasses.replace(args, positional=tuple(map(apart, args.positional)), keywords=keywords)

    return renew if stale else None


@once_per_term
def _free_leaves(term: Term) -> tuple[LeafRef, ...]:
    return tuple(part for part in subterms(term) if isinstance(part, LeafRef) and part.leaf.free)


def _is_of_this_step(term: Term) -> bool:
    if isinstance(term, LeafRef):  # a trained weight
        return bool(
            term.leaf.free and term.sort == "real" and not (term.leaf.random or term.leaf.data or term.leaf.flag)
        )
    if isinstance(term, Application):  # a layer's output
        return bool(term.function.free and term.sort == "real")
    return isinstance(term, (Latent, Param, Received))


def _older(ev: Machine, term: Term) -> Term:
    scope = dict.fromkeys((*ev.indices, *sorted(term.variables, key=lambda variable: variable.order)))
    return ev.leaf_in(tuple(scope), "an earlier value", term.sort, _REASON)


def _kept(ev: Machine, mark: int, born: int) -> Iterator[tuple[Location, Value]]:
    """Yield the program's old locations that changed, and the new ones that they lead to."""
    pending: list[tuple[Location, Value]] = []
    by_new_owner: dict[int, list[tuple[Location, Value]]] = {}
    for location, (old, new) in ev.heap.changes(mark).items():
        if new is not old and is_users(location):
            (
                pending if owner_address(location) < born else by_new_owner.setdefault(owner_address(location), [])
            ).append((location, new))
    while pending:
        location, value = pending.pop()
        yield location, value
        for address in _owners_in(value):
            pending += by_new_owner.pop(address, ())


def _owners_in(value: Value) -> Iterator[int]:
    yield from (cell.address for held in values_in(value) if isinstance(held, Data) for cell in held.cells)
    for held in objects_in(value):
        yield from addresses_of(held)
