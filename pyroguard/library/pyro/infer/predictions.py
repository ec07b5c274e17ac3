"""This module works out which sites a call of `Predictive` returns, and which of them only copy the data."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus.algebra import TRUE
from pyroguard.calculus.commands import Bnd, Call, Command, Cond, Loop, Mark, Opaque, walk
from pyroguard.calculus.terms import IsNone, LeafRef, Term, subterms
from pyroguard.findings import Place
from pyroguard.library.pyro.infer.unscored_runs import SiteMet
from pyroguard.values import data
from pyroguard.values.model import Container, Data, Item, Seq, Value
from pyroguard.values.protocol import Drawn, Evaluator


def listed_names(ev: Evaluator, names: Value | None) -> tuple[Term, ...] | None:
    """Return the strings in a collection or the keys of a dict, or None unless all of them are known."""
    if names is None or data.is_none(names):
        return ()
    if not isinstance(names, (Seq, Container)) or names.kind == "iterator":
        return None
    parts = ev.parts(names)
    found = [part.value for part in parts if isinstance(part, Item) and part.guard is TRUE]
    terms = tuple(one.term for one in found if isinstance(one, Data) and data.text_of(one) is not None)
    return terms if len(terms) == len(parts) else None


def sites_met(run: Command) -> frozenset[Term]:
    return frozenset(one.event.name for one in walk(run) if isinstance(one, Mark) and isinstance(one.event, SiteMet))


def is_complete(run: Command) -> bool:
    return not any(
        isinstance(one, (Opaque, Call)) or (isinstance(one, Mark) and isinstance(one.event, Drawn)) for one in walk(run)
    )


def copied_sites(run: Command, began: int) -> dict[Term, Place | None]:
    """Return the sites that are observed on every path, at values that existed before the run `began`."""
    copied: dict[Term, Place | None] = {}
    drawn = set[Term]()
    for site, place in _with_data_present(run):
        leaves = (part.leaf for part in subterms(*site.observation) if isinstance(part, LeafRef))
        if site.observation and all(leaf.number < began for leaf in leaves):
            copied.setdefault(site.name, place)
        else:
            drawn.add(site.name)
    return {name: place for name, place in copied.items() if name not in drawn}


def _with_data_present(command: Command) -> Iterator[tuple[SiteMet, Place | None]]:
    """Yield the sites, given that an argument of unknown type, such as data from a file, isn't None."""
    match command:
        case Bnd(steps):
            for step in steps:
                yield from _with_data_present(step)
        case Cond(test, then, otherwise):
            for arm in (otherwise,) if isinstance(test, IsNone) else (then, otherwise):
                yield from _with_data_present(arm)
        case Loop():
            yield from _with_data_present(command.body)
        case Mark(SiteMet() as site, place):
            yield site, place
