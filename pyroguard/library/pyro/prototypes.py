"""Guides that are shaped by one run of their model.

The model runs under a handler that hides it from everything outside, and that sends a guide's site for each latent.
The model itself goes on with a value of its own, which no later step repeats. So whatever in its structure depends on
a latent comes out different from the real model's, as it does in Pyro.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Law
from pyroguard.calculus.domains import within
from pyroguard.calculus.terms import Term
from pyroguard.library.distributions import supports
from pyroguard.library.distributions.laws import declared_domain, distribution_of
from pyroguard.library.pyro.sides import MODEL
from pyroguard.library.pyro.stack import Forward, Handler, Site, active, label, random_draw, untraced
from pyroguard.values import data, sequences
from pyroguard.values.heap import CONTENT, Location, age
from pyroguard.values.merging import same, substitute, substitute_parts, terms_in
from pyroguard.values.model import MISSING, Choice, Container, Data, Instance, Native, Run, Seq, Value, new_address
from pyroguard.values.protocol import Arguments, Evaluator

_BIRTH = "<birth>"  # variables made after the guide have higher numbers
_BIJECTIVE = ("real", "simplex", "ordered", "corr_cholesky", "corr_matrix")
_ENUMERATED_FAMILIES = ("Bernoulli", "Categorical", "OneHotCategorical")


@dataclass(frozen=True, slots=True)
class Family:
    """What a guide makes of a latent."""

    name: str
    draws: Literal["spread", "point", "discrete"] = "spread"
    subsamples: bool = True  # it keeps parameters for every row of a subsampled plate
    bijects: bool = True  # it needs `biject_to` of the support
    exact: bool = True  # its draws fill the support


def refusal(family: Family, site: Site) -> str | None:
    law, discrete = site.law, site.law.support.measure == "counting"
    if any(frame.dim is None for frame in site.plates):
        return "it is inside a `for` loop over a plate; use `range`, or the plate as a context manager"
    if family.draws == "discrete":
        known = law.family in _ENUMERATED_FAMILIES or law.support.measure == "unknown"
        return None if known else "it is not a Bernoulli, a Categorical or a OneHotCategorical"
    if discrete:
        return "it is discrete; hide it from the guide with `poutine.block`, and enumerate it"
    if family.bijects and law.support.domain.kind not in _BIJECTIVE:
        return f"Pyro has no bijection onto the support of a {law.family}"
    return None


def guide_law(family: Family, site: Site) -> Law:
    """The guide's distribution: over the support that the model's declares."""
    law = site.law
    domain = declared_domain(law)
    if domain is None or law.support.measure == "counting":
        return Law(family.name, replace(law.support, weights=None), law.batch, draws_indices=law.draws_indices)
    support = replace(supports.over(domain), event=law.support.event)
    if family.draws == "point":
        point = algebra.param(algebra.text(algebra.const(f"{family.name}."), site.name))
        support = replace(support, measure="point", point=within(point, supports.interior(domain)))
    elif not family.exact:
        support = supports.inexact(support, "the guide's own code chooses the distribution of its noise")
    return Law(family.name, support, law.batch, has_rsample=True)


def send_guide_site(ev: Evaluator, family: Family, site: Site, forward: Forward) -> Value:
    """Send the guide's counterpart of a latent."""

    def send(refused: str | None) -> Value:
        # A refused site keeps the model's support, so that the refusal is all that is reported.
        law = guide_law(family, site) if refused is None else replace(site.law, arguments=())
        auto = family.name, refused
        return forward(replace(site, law=law, distribution=distribution_of(law), infer=(), auto=auto, fixed=""))

    refused = refusal(family, site)
    if refused is not None or family.subsamples:
        return send(refused)
    partial = [
        algebra.lt(frame.length, frame.size)
        for frame in site.plates
        if frame.subsampled and frame.length is not None and frame.size is not None
    ]
    reason = "it is inside a subsampled plate, and the guide keeps parameters for one batch only; use `AutoNormal`"
    return ev.branch(algebra.or_(*partial), lambda: send(reason), lambda: send(None))


@dataclass(frozen=True, slots=True, eq=False)
class _Prototype(Handler):
    is_prototype: ClassVar[bool] = True

    on_latent: Callable[[Site, Forward], object]
    is_stale: bool  # it runs on the arguments of an earlier call

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        if site.role != "latent":
            return untraced(ev, site)
        self.on_latent(_with_any_subsample(ev, site) if self.is_stale else site, forward)
        return random_draw(ev, site.law, f"{label(site.name)} in the guide's first run")


def _with_any_subsample(ev: Evaluator, site: Site) -> Site:
    """The guide makes its plates anew at each step and the model replays them, so a subsample's length isn't frozen."""
    dims = list(site.law.batch.dims)
    for frame in site.plates:
        if frame.subsampled and frame.dim is not None and -frame.dim <= len(dims):
            dims[frame.dim] = algebra.size(ev.leaf(f"the subsample of {label(frame.name)}", "any"), 0)
    return replace(site, law=replace(site.law, batch=replace(site.law.batch, dims=tuple(dims))))


def run_prototype(
    ev: Evaluator, guide: Instance, args: Arguments, on_latent: Callable[[Site, Forward], object]
) -> None:
    model = ev.heap.get(guide.address, MODEL)
    first = _first_arguments(ev, guide, args)

    def run() -> Value:
        with _first_world(ev, guide) as has_changed:
            is_stale = has_changed or not all(map(same, first.values(), args.values()))
            with active(ev, _Prototype(on_latent, is_stale)):
                return ev.call(model, first)

    if guide.address not in ev.state(_FirstReads) and ev.scope():
        # This stands for every turn of a loop, and only the run shows whether it reads what the loop changes.
        mark = ev.heap.mark()
        _, command = ev.capture(run)
        if not _changes_since_first_run(ev, guide):
            ev.emit(command)
            return
        ev.heap.undo(mark)
    run()


class _FirstReads(dict[int, tuple[tuple[Term, ...], dict[Location, Value]]]):
    """Evaluator state: by guide, the path to its model's first run, and the user's state as that run read it."""


@contextmanager
def _first_world(ev: Evaluator, guide: Instance) -> Iterator[bool]:
    """Put back, for the while, what has changed since the guide was frozen, and say whether anything has."""
    heap, known = ev.heap, ev.state(_FirstReads)
    if guide.address in known:
        then, now = known[guide.address][1], _changes_since_first_run(ev, guide)
        for at in now:
            heap.set(*at, then[at])
        try:
            yield bool(now)
        finally:
            for at, value in now.items():
                heap.set(*at, value)
        return
    outer, born, mark = heap.reads, new_address(), heap.mark()
    reads = heap.reads = []
    try:
        yield False
    finally:
        heap.reads = outer
        if outer is not None:
            outer += reads
    written = heap.changes(mark)
    own = {at: value for at, value in reads if age(at) < born and at not in written and _is_users_data(at, value)}
    known[guide.address] = ev.path(), {at: _in_first_turn(ev, value, _birth(ev, guide)) for at, value in own.items()}


def _changes_since_first_run(ev: Evaluator, guide: Instance) -> dict[Location, Value]:
    path, then = ev.state(_FirstReads)[guide.address]
    now = {at: ev.heap.get(*at) for at in then} if set(path) <= set(ev.path()) else {}
    return {at: held for at, held in now.items() if _has_changed(then[at], held)}


def _has_changed(then: Value, now: Value) -> bool:
    # What was missing may be an import that has been followed since.
    is_set = isinstance(now, (Data, Seq, Choice)) or (then is not MISSING and isinstance(now, Native))
    return is_set and not same(now, then)


def _is_users_data(location: Location, value: Value) -> bool:
    name = location[1]
    is_users = name == CONTENT or (isinstance(name, str) and not name.startswith("<"))
    return is_users and (isinstance(value, (Data, Seq, Native)) or (value is MISSING and name != CONTENT))


def _birth(ev: Evaluator, guide: Instance) -> int:
    return data.integer_of(sequences.bound(ev.heap.get(guide.address, _BIRTH))) or 0


class _FirstCalls(dict[int, tuple[tuple[Term, ...], Arguments]]):
    """Evaluator state: by guide, the path to its first call and the arguments of that call."""


def has_run(ev: Evaluator, guide: Instance) -> bool:
    return guide.address in ev.state(_FirstCalls)


def note_birth(ev: Evaluator, guide: Instance) -> None:
    ev.heap.set(guide.address, _BIRTH, data.literal(ev.variable("guide").data.number))


def _first_arguments(ev: Evaluator, guide: Instance, args: Arguments) -> Arguments:
    """The arguments that the guide is frozen on, given those of this call."""
    if args.is_open:
        return args
    birth = _birth(ev, guide)
    args = _map_values(args, lambda value: _in_first_turn(ev, value, birth))
    path, first = ev.state(_FirstCalls).setdefault(guide.address, (ev.path(), args))
    if first is args or not set(path) <= set(ev.path()):
        return args
    if len(first.positional) != len(args.positional) or first.keywords.keys() != args.keywords.keys():
        return first if all(isinstance(value, Data) for value in first.values()) else args
    # An object's content is read from the heap as it is now, so only plain data is taken from the first call.
    positional = tuple(map(_earlier_data, first.positional, args.positional))
    keywords = {name: _earlier_data(first.keywords[name], value) for name, value in args.keywords.items()}
    return replace(args, positional=positional, keywords=keywords)


def _earlier_data(first: Value, now: Value) -> Value:
    return first if isinstance(first, Data) else now


def _map_values(args: Arguments, function: Callable[[Value], Value]) -> Arguments:
    keywords = {name: function(value) for name, value in args.keywords.items()}
    return replace(args, positional=tuple(map(function, args.positional)), keywords=keywords)


def _in_first_turn(ev: Evaluator, value: Value, birth: int) -> Value:
    """The value in the first turn of each loop that began after the guide was built."""
    held = Seq(ev.heap.content(value)) if isinstance(value, Container) else value
    bound = {part.index for part in held.parts if isinstance(part, Run)} if isinstance(held, Seq) else set()
    young = {v for term in terms_in(held) for v in term.variables if v.data.number > birth and v not in bound}
    if not young:
        return value

    def first_value(carried: Term) -> Term:
        leaf = ev.leaf(carried.data.name, carried.sort, reason="an AutoGuide sees only the first value that it takes")
        return algebra.leaf(leaf.data)

    start = {v: algebra.ZERO if v in ev.scope() else first_value(v) for v in young}
    if isinstance(value, Container):
        return ev.heap.allocate(value.kind, substitute_parts(ev.heap.content(value), start), value.factory)
    return substitute(value, start)
