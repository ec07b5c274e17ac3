"""The parameters of the AutoGuides, under their real names.

A guide takes a parameter that the store already holds under the name that it would use, whoever put it there. The site
then has that parameter's shape and, under `AutoDelta`, its constraint. Only the locations are followed, since the
scales come and go with them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import FALSE, ONE, TRUE, ZERO
from pyroguard.calculus.commands import Bnd, Command, Cond, Event, Law, Loop, Mark, Sample, conditional, walk
from pyroguard.calculus.domains import REAL, Domain, Shape, within
from pyroguard.calculus.printer import show_shape
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Function, Term
from pyroguard.library.distributions import supports
from pyroguard.library.distributions.laws import distribution_of
from pyroguard.library.pyro.guides.guide_plates import size_at, with_size
from pyroguard.library.pyro.guides.initialization import initial_value
from pyroguard.library.pyro.guides.prototypes import GuideFamily
from pyroguard.library.pyro.handlers.stack import Forward, Site, label, lost, mark
from pyroguard.library.pyro.primitives.initial_values import stuck_part, stuck_value
from pyroguard.library.pyro.primitives.modules import full_name, has_local_params
from pyroguard.library.pyro.primitives.params import CLEAR_THE_STORE, STORE, Declaration, declared, surely_differ
from pyroguard.logic import shapes
from pyroguard.logic.shown import is_shown
from pyroguard.values import data, sequences
from pyroguard.values.model import MISSING, Instance, Value
from pyroguard.values.protocol import Assumed, Evaluator

AMORTIZED_PLATES = "amortized_plates"
OWNS_PARAMS = "<owns its parameters>"  # set on a guide that keeps them in buffers
_CORRELATIONS = ("corr_cholesky", "corr_matrix")
_PAIRS = Function("pairs_among", "int")


def unconstrained(shape: Shape, domain: Domain) -> Shape:
    """The shape of the real numbers that `biject_to` maps onto a value of this shape."""
    if domain.kind == "simplex":
        leading, (size,) = shapes.split(shape, 1)
        return shapes.extended(leading, algebra.sub(size, ONE))
    if domain.kind in _CORRELATIONS:
        leading, (_, size) = shapes.split(shape, 2)
        rows = algebra.integer_of(size)
        pairs = algebra.apply(_PAIRS, size) if rows is None else algebra.const(rows * (rows - 1) // 2)
        return shapes.extended(leading, pairs)
    return shape


def holds_params(ev: Evaluator, guide: Instance) -> bool:
    """Return whether the store holds a parameter that this guide put there."""
    held = (ev.heap.peek((STORE, name)) for name in ev.heap.keys(STORE))
    return any(isinstance(one, Declaration) and one.guide == guide.address for one in held)


def _stored(ev: Evaluator, guide: Instance, name: Term, own: Declaration) -> Value:
    if has_local_params(ev) or ev.heap.get(guide.address, OWNS_PARAMS) is not MISSING:
        return own
    place, ev.place = ev.place, guide.place or ev.place
    try:
        return declared(ev, name, lambda: own)
    finally:
        ev.place = place


def _start(ev: Evaluator, guide: Instance, site: Site) -> tuple[Shape, Term | None]:
    """Return the shape of the site's initial value, and the value itself if it isn't inside the support."""
    shape, value = supports.full_shape(site.law), initial_value(ev, guide, site)
    if value is None:
        return shape, None
    given = data.shape_of(value)
    return given if surely_differ(given, shape) else shape, stuck_part(value.term, site.law.support.domain)


def _for_all_rows(ev: Evaluator, guide: Instance, site: Site, shape: Shape) -> Shape:
    """Return the parameter's shape, which has every row of a subsampled plate and one row for an amortised plate."""
    amortized = sequences.bound(ev.heap.get(guide.address, AMORTIZED_PLATES))
    for frame in site.plates:
        if frame.dim is None or frame.size is None:
            continue
        axis = frame.dim - len(site.law.support.event.dims)
        shared = FALSE if amortized is MISSING else ev.contains(amortized, data.string(frame.name))
        if -axis <= len(shape.dims) and (frame.subsampled or shared is not FALSE):
            rows = frame.size if frame.subsampled else shape.dims[axis]
            shape = with_size(shape, axis, algebra.ite(shared, ONE, rows))
    return shape


def expanded(own: Shape, prior: Shape) -> Shape:
    """Return the shape that `expand` gives. A size that can't be expanded stays, for the comparison to find."""
    if own.rest is not None:
        return own
    for axis in range(-len(own.dims), 0):
        if own.dims[axis] is not ONE:
            prior = with_size(prior, axis, own.dims[axis])
    return prior


def _reshaped(site: Site, shape: Shape, *, has_all_rows: bool) -> Law:
    """The site's law, when its parameter gives values of this shape and its plates expand them."""
    rank = len(site.law.support.event.dims)
    batch, event = shapes.split(shape, rank if shape.rest is not None else min(rank, len(shape.dims)))
    for frame in site.plates:
        if frame.dim is None or frame.size is None or frame.length is None:
            continue
        rows = size_at(batch, frame.dim)
        if rows is ONE:
            batch = with_size(batch, frame.dim, frame.length)
        elif has_all_rows:
            drawn = algebra.add(frame.length, algebra.sub(rows, frame.size))
            # A parameter with too few rows must not pass for one that broadcasts.
            batch = with_size(batch, frame.dim, frame.size if drawn is ONE and rows is not frame.size else drawn)
    return supports.reshaped(site.law, batch, Shape(event))


def _with_law(site: Site, law: Law) -> Site:
    return site if law == site.law else replace(site, law=law, distribution=distribution_of(law))


def _at_sites(command: Command, change: Callable[[Sample], Sample]) -> Command:
    match command:
        case Bnd(steps):
            return Bnd(tuple(_at_sites(step, change) for step in steps))
        case Cond(test, then, otherwise, place):
            return Cond(test, _at_sites(then, change), _at_sites(otherwise, change), place)
        case Loop():
            return replace(command, body=_at_sites(command.body, change))
        case Sample(role="latent", auxiliary=False):
            return change(command)
    return command


def _explained(sample: Sample, cure: str, refusal: str | None = None) -> Sample:
    auto = sample.auto
    return sample if auto is None else replace(sample, auto=replace(auto, cure=cure, refusal=auto.refusal or refusal))


def _with_cure(ev: Evaluator, cure: str | None, action: Callable[[], Value]) -> Value:
    if cure is None:
        return action()
    value, command = ev.capture(action)
    ev.emit(_at_sites(command, lambda sample: _explained(sample, cure)))
    return value


def _left_by_another(name: Term) -> str:
    return f"the guide takes `{label(name)}` from the store, where earlier code left it: {CLEAR_THE_STORE}"


def send_with_parameter(
    ev: Evaluator, guide: Instance, family: GuideFamily, site: Site, forward: Forward, *, interleaved: bool = False
) -> Value:
    """Pass on a guide's site as its own parameter makes it. An `interleaved` guide follows each run of the model."""
    law, is_point = site.law, family.draws == "point"
    if law.support.measure == "unknown" or law.support.event.rest is not None:
        return forward(site)
    path = algebra.const("locs." if family.draws == "spread" else "")
    suffix = algebra.const("_probs" if family.draws == "discrete" else "")
    name, domain = full_name(ev, guide, algebra.text(path, site.name, suffix)), law.support.domain
    start, stuck = _start(ev, guide, site)
    as_prior = _for_all_rows(ev, guide, site, supports.full_shape(law))
    values = _for_all_rows(ev, guide, site, start)
    if stuck is not None and not is_point:
        lost(ev, f"`init_loc_fn` starts `{label(site.name)}` outside its support")
    if is_point:
        own = Declaration(supports.interior(domain), values, guide.place, stuck=stuck, guide=guide.address)
    elif family.draws == "discrete":  # the number of categories stands for the last axis of `probs`
        own = Declaration(
            None, shapes.extended(values, algebra.add(domain.high, ONE)), guide.place, guide=guide.address
        )
    else:
        own = Declaration(REAL, unconstrained(values, domain), guide.place, guide=guide.address)
    first = ev.heap.get(guide.address, name) if interleaved else MISSING
    if interleaved and first is MISSING:
        ev.heap.set(guide.address, name, own)

    def send(held: Value) -> Value:
        is_own = not isinstance(held, Declaration) or (held.guide == guide.address and not interleaved)
        kept = own if is_own or not isinstance(held, Declaration) else held
        shape, cure = values, None if values == as_prior else "make `init_loc_fn` give a value of the site's shape"
        if kept.shape not in (None, own.shape) and kept.shape is not None and own.shape is not None:
            if family.keeps == "other" or (domain.kind in _CORRELATIONS and not is_point):
                return lost(ev, f"the store holds `{label(name)}` with the shape {show_shape(kept.shape)}")
            shape = kept.shape
            if domain.kind == "simplex" and not is_point:
                shape = with_size(shape, -1, algebra.add(size_at(shape, -1), ONE))
            keeps_first = "its parameters keep the sizes of its first call: list the plate in `amortized_plates`"
            cure = keeps_first if kept.guide == guide.address else _left_by_another(name)
        made = law if shape == as_prior else _reshaped(site, shape, has_all_rows=True)
        if interleaved and made is not law:
            event = made.support.event
            adds_prior = family.name != "AutoNormalMessenger"
            event = expanded(event, law.support.event) if adds_prior else event
            made = supports.reshaped(law, expanded(made.batch, law.batch), event)
        if is_point:
            made = replace(made, support=replace(made.support, point=_point(ev, name, kept)))
            cure = cure or (None if kept.domain == own.domain else _left_by_another(name))
        return _with_cure(ev, cure, lambda: forward(_with_law(site, made)))

    return ev.split(_stored(ev, guide, name, first if isinstance(first, Declaration) else own), send)


def _point(ev: Evaluator, name: Term, kept: Declaration) -> Term:
    if kept.domain is None:
        return ev.leaf(label(name), reason=f"the constraint of the parameter `{label(name)}` isn't known")
    if kept.stuck is not None:
        return stuck_value(ev, name, kept.stuck, kept.domain)
    return within(algebra.param(name), kept.domain)


# The guides that pack all their latents into one vector


@record
class _Packed(Event):
    name: Term
    size: Term


def send_packed(ev: Evaluator, guide: Instance, site: Site, forward: Forward) -> Value:
    shape, stuck = _start(ev, guide, site)
    if stuck is not None:
        lost(ev, f"`init_loc_fn` starts `{label(site.name)}` outside its support")
    mark(ev, _Packed(site.name, shapes.element_count(unconstrained(shape, site.law.support.domain))))
    if shape == supports.full_shape(site.law):
        return forward(site)
    reshaped = _with_law(site, _reshaped(site, shape, has_all_rows=False))
    return _with_cure(ev, "make `init_loc_fn` give a value of the site's shape", lambda: forward(reshaped))


def latent_dim(ev: Evaluator, command: Command) -> Term:
    """Return the number of scalars that the guide packs into its vector in this run of its model."""
    match command:
        case Mark(_Packed(_, size)):
            return size
        case Bnd(steps):
            return algebra.add(ZERO, *(latent_dim(ev, step) for step in steps))
        case Cond(test, then, otherwise):
            return algebra.ite(test, latent_dim(ev, then), latent_dim(ev, otherwise))
        case Loop(index, body, count, test, stop) if (each := latent_dim(ev, body)) is not ZERO:
            if count is not None and (test, stop) == (TRUE, FALSE) and index not in each.variables:
                return algebra.mul(count, each)
            return algebra.size(ev.leaf("the guide's latents", "any"), 0)
    return ZERO


def _packed(command: Command) -> Iterator[tuple[Term, Term]]:
    events = (step.event for step in walk(command) if isinstance(step, Mark))
    return ((event.name, event.size) for event in events if isinstance(event, _Packed))


def emit_with_vector(ev: Evaluator, guide: Instance, command: Command, size: Term) -> None:
    """Emit the guide's sites, which it can unpack only from a `loc` of their total size."""
    name, packed = full_name(ev, guide, algebra.const("loc")), tuple(_packed(command))
    own = Declaration(REAL, Shape((size,)), guide.place, guide=guide.address, packed=packed)

    def emit(held: Value) -> Value:
        if not isinstance(held, Declaration) or held.guide == guide.address or held.shape is None:
            ev.emit(command)
            return data.NONE
        fits = algebra.eq(shapes.element_count(held.shape), size)
        if not is_shown(fits):
            mark(
                ev,
                Assumed(f"`{label(name)}`, which an earlier fit left in the store, has the right size"),
            )
            fits = TRUE
        blamed = [site for site, count in packed if (site, count) not in held.packed] or [
            site for site, _ in packed[:1]
        ]
        refusal = f"it takes `{label(name)}` from the store, where earlier code left it with another size"

        def refused(sample: Sample) -> Sample:
            is_blamed = sample.address in blamed or not any(sample.address is site for site, _ in packed)
            return _explained(sample, CLEAR_THE_STORE, refusal) if is_blamed else sample

        ev.emit(conditional(fits, command, _at_sites(command, refused), guide.place))
        return data.NONE

    ev.split(_stored(ev, guide, name, own) if packed else MISSING, emit)
