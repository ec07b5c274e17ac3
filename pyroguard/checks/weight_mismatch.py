"""A latent has another scale or mask in the model than in the guide."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from pyroguard.calculus import algebra as A
from pyroguard.calculus.binders import map_terms, substitute, substitution
from pyroguard.calculus.commands import Sample
from pyroguard.calculus.terms import Const, Term
from pyroguard.checks.runs import Fault, File, Reached, Run, quoted
from pyroguard.checks.weights import plate_scale, uses_plain_elbo, weighted_sites
from pyroguard.findings import Place
from pyroguard.library.pyro.events import Weight
from pyroguard.library.pyro.primitives.name_matching import unify
from pyroguard.logic.tableau import contradictory

WeightedSite = tuple[Reached[Sample], Weight]
_HARM = "so the ELBO no longer holds a KL divergence for it; Pyro silently fits the wrong spread"


def check(file: File) -> Iterator[Fault]:
    for run in file.runs:
        # A factor in the guide may make up for the difference.
        if not uses_plain_elbo(run) or any(reached.what.role == "factor" for reached in run.guide.of(Sample)):
            continue
        for ours, theirs in _partners(run):
            fault = _scale_fault(run, ours, theirs) or _mask_fault(run, ours, theirs)
            if fault is not None and run.reaches(ours[0], theirs[0]):
                yield fault


def _partners(run: Run) -> Iterator[tuple[WeightedSite, WeightedSite]]:
    """Yield each latent of the model with each of the guide's for it, the latter in the model's loop indices."""
    in_model, in_guide = (
        [
            (reached, weight)
            for reached, weight in weighted_sites(side, "latent")
            if weight.is_known and not reached.after_opaque and reached.guard is not None
        ]
        for side in run.sides
    )
    by_name: dict[tuple[Term, ...], list[WeightedSite]] = {}
    for one in in_guide:
        # A point mass has no entropy for a weight to act on.
        if one[0].what.law.support.measure not in ("point", "unknown") and not one[0].what.auxiliary:
            by_name.setdefault(_literal_parts(one[0].what.address), []).append(one)
    for ours in in_model:
        address = ours[0].what.address
        for reached, weight in by_name.get(_literal_parts(address), ()):
            if reached.what.address is address:
                yield ours, (reached, weight)
            elif mapping := unify(reached.what.address, address):
                renamed = substitution(mapping)
                yield ours, (replace(reached, guard=map_terms(reached.guard, renamed)), map_terms(weight, renamed))


def _literal_parts(address: Term) -> tuple[Term, ...]:
    return tuple(piece for piece in A.pieces(address) if isinstance(piece, Const))


def _scale_fault(run: Run, ours: WeightedSite, theirs: WeightedSite) -> Fault | None:
    (model, own), (guide, other) = ours, theirs
    # The model replays the guide's indices at a plate that both sides give a size, and an AutoGuide copies its plates.
    shared = {frame.name for frame in guide.what.plates if frame.size is not None}
    names = {frame.name for frame in model.what.plates if frame.size is not None}
    plates = (
        plate_scale(frame for frame in site.plates if frame.name not in shared & names and guide.what.auto is None)
        for site in (model.what, guide.what)
    )
    left, right = (A.mul(weight.scale, factor) for weight, factor in zip((own, other), plates, strict=True))
    if left is right or (left is A.ONE and _weighs_by_guide(run)):
        return None
    name, numbers = quoted(model.what.address), _unequal_numbers(left, right)
    if numbers is not None and isinstance(left, Const) and isinstance(right, Const):
        message = f"{name} is scaled by {numbers[0]:g} in the model and by {numbers[1]:g} in the guide"
    elif A.ONE in (left, right) and _can_hold(model, guide, A.not_(A.eq(left, right))):
        message = f"{name} is scaled in the {'guide' if left is A.ONE else 'model'} alone"
    elif numbers is not None:
        message = f"{name} has one scale in the model and another in the guide"
    else:
        return None
    cure = "put the same `poutine.scale` and subsampled plates around the site on both sides"
    if guide.what.auto is not None and right is A.ONE:
        cure = f"`{guide.what.auto.guide}` doesn't copy the model's scale: use `AutoNormalMessenger`, which does"
    return _fault(run, model, guide, f"{message}, {_HARM}", cure, "scale", (own.scale_place, other.scale_place))


def _mask_fault(run: Run, ours: WeightedSite, theirs: WeightedSite) -> Fault | None:
    (model, own), (guide, other) = ours, theirs
    # A site that is masked out altogether is the usual way to write a flat prior.
    if own.mask is other.mask or A.FALSE in (own.mask, other.mask) or model.what.law.support.measure == "unknown":
        return None
    name = quoted(model.what.address)
    if own.mask is A.not_(other.mask):
        message = f"{name} has opposite masks in the model and the guide"
    elif other.mask is A.TRUE and _can_hold(model, guide, A.not_(own.mask)):
        message = f"{name} is masked in the model alone"
    elif own.mask is A.TRUE and not _weighs_by_guide(run) and _can_hold(model, guide, A.not_(other.mask)):
        message = f"{name} is masked in the guide alone"
    else:
        return None
    harm = "grow without bound" if own.mask is not A.TRUE else "shrink to zero"
    cure = "put the same `poutine.mask` around the site on both sides; under `obs_mask=m`, the guide's mask is `~m`"
    if guide.what.auto is not None:
        cure = f"`{guide.what.auto.guide}` doesn't copy the model's mask: use `AutoNormalMessenger`, which does"
    message += f", so Pyro silently lets the guide's spread {harm} at the masked entries"
    return _fault(run, model, guide, message, cure, "mask", (own.mask_place, other.mask_place))


def _fault(
    run: Run,
    model: Reached[Sample],
    guide: Reached[Sample],
    message: str,
    cure: str,
    kind: str,
    handlers: tuple[Place | None, Place | None],
) -> Fault:
    """Report at the handler where there is one, so that all the sites under it make one finding."""
    places = (
        (handlers[0], f"the model's {kind}"),
        (handlers[1], f"the guide's {kind}"),
        (model.place, "the model's site"),
        (guide.place, "the guide's site"),
    )
    place, label = next((one for one in places if one[0] is not None), places[2])
    return Fault(run, place, message, model.what.address, label, cure, places)


def _weighs_by_guide(run: Run) -> bool:
    """Return whether the ELBO gives a latent's whole KL term the guide's weight, as the mean-field one does."""
    return run.engine.elbo is not None and any("MeanField" in name for name in run.engine.elbo.names)


def _can_hold(model: Reached[Sample], guide: Reached[Sample], test: Term) -> bool:
    guard = (*(model.guard or ()), *(guide.guard or ()))
    return test is not A.FALSE and not (guard and contradictory(*guard, test))


def _unequal_numbers(left: Term, right: Term) -> tuple[float, float] | None:
    """Return the two scales in the first turn of every loop, if they are then numbers that differ."""
    first_turn: dict[Term, Term] = dict.fromkeys(left.variables | right.variables, A.ZERO)
    one, other = (A.number_of(substitute(scale, first_turn)) for scale in (left, right))
    return None if one is None or other is None or math.isclose(one, other, rel_tol=1e-3) else (one, other)
