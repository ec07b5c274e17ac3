"""Guides that are shaped by one run of their model.

The model runs under a handler that hides it from everything outside, and that sends a guide's site for each latent.
The model itself goes on with a value of its own, which no later step repeats. So whatever in its structure depends on
a latent comes out different from the real model's, as it does in Pyro.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Command, Cond, Law, Loop, Sample, walk
from pyroguard.calculus.domains import within
from pyroguard.calculus.terms import Term
from pyroguard.library.distributions import supports
from pyroguard.library.distributions.laws import declared_domain, distribution_of
from pyroguard.library.pyro.freezing import as_at_first
from pyroguard.library.pyro.sides import MODEL
from pyroguard.library.pyro.stack import Forward, Handler, Site, active, label, random_draw, untraced
from pyroguard.library.torch.parameters import reads_weights, trained_cells
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Instance, Value
from pyroguard.values.protocol import Evaluator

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
    def run(first: Arguments, is_stale: bool) -> Value:
        with active(ev, _Prototype(on_latent, is_stale)):
            value, command = ev.capture(lambda: ev.call(ev.heap.get(guide.address, MODEL), first))
        ev.emit(command)
        if trained_cells(ev) and reads_weights(ev, *_frozen_terms(command)):
            ev.opaque("an AutoGuide sees only the first values of the weights that decide a site", "write the guide")
        return value

    as_at_first(ev, guide, args, run)


def _frozen_terms(command: Command) -> Iterator[Term]:
    """What decides which sites the guide has, and their bounds."""
    for step in walk(command):
        if isinstance(step, Sample):
            yield from (step.law.support.domain.low, step.law.support.domain.high)
        elif isinstance(step, (Cond, Loop)) and any(isinstance(inner, Sample) for inner in walk(step)):
            yield step.test
            if isinstance(step, Loop):
                yield from (step.stop,) if step.count is None else (step.stop, step.count)
