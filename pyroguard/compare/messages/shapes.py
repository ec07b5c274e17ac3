"""Findings about shapes."""

from __future__ import annotations

from pyroguard.calculus.binders import map_terms
from pyroguard.calculus.domains import Shape
from pyroguard.calculus.printer import show_shape
from pyroguard.compare.messages.phrases import (
    MessageContext,
    circumstances,
    identity_of,
    labels,
    name_of,
    rule_at,
    unlike,
)
from pyroguard.findings import Finding, Repair
from pyroguard.guidetypes.normal_form import SiteEntry
from pyroguard.logic.solver import Witness

Shapes = tuple[Shape, Shape]  # the model's, then the guide's


def _dimensions(count: int) -> str:
    return f"{count or 'no'} event dimension{'' if count == 1 else 's'}"


def _described(batch: Shape, event: Shape) -> str:
    return f"batch shape {show_shape(batch)} and event shape {show_shape(event)}"


def _spreads_over_plate(batches: Shapes, partner: SiteEntry) -> bool:
    """Return whether the guide has its one plate's size twice, as a column of parameters inside that plate gives."""
    model, guide = batches
    return len(partner.node.plates) == len(model.dims) == 1 and guide.dims == model.dims * 2


def mismatch(
    context: MessageContext, site: SiteEntry, partner: SiteEntry, events: Shapes, batches: Shapes, witness: Witness
) -> Finding:
    name, span, repair = name_of(site), context.law_span(partner.node), None
    ranks = len(events[0].dims), len(events[1].dims)
    lacking = ranks[0] - ranks[1]
    if lacking:
        message = f"`{name}` has {_dimensions(ranks[0])} in the model but {ranks[1] or 'none'} in the guide"
        available = batches[1].rest is not None or len(batches[1].dims) >= lacking
        if lacking < 0:
            advice = "declare the same dimensions on both sides: `.to_event` on both, or a plate on both"
        elif available:
            advice = f"add `.to_event({lacking})` to the guide's distribution"
            if partner.node.law_place is not None:
                repair = Repair("to-event", span, str(lacking), identity_of(site), safe=True)
        else:
            advice = f"add `.expand({show_shape(events[0])}).to_event({lacking})` to the guide's distribution"
    else:
        in_event = map_terms(events[0], witness.at) != map_terms(events[1], witness.at)
        kind, shapes = ("event", events) if in_event else ("batch", batches)
        models, guides = map(show_shape, shapes)
        other = guides if guides != models else "other sizes"
        message = f"`{name}` has {kind} shape {models} in the model but {other} in the guide"
        advice = (
            "give the guide's parameters the model's sizes"
            if in_event
            else "use the same plates, with the same `dim`, on both sides"
        )
        if not in_event and _spreads_over_plate(batches, partner):
            advice = "the guide's parameters end in an axis of size 1, which the plate expands: add `.squeeze(-1)`"
    consequence = (
        f"{context.engine} says nothing, and the densities are summed wrongly"
        if context.samples
        else "Pyro raises an error at the first such step, unless validation is off"
    )
    in_model, in_guide = map(_described, batches, events)
    return Finding(
        rule_at("shape-mismatch", partner),
        "error",
        message,
        span,
        identity_of(site),
        f"the guide has {in_guide}",
        labels((site.node.law_place or site.node.place, f"but the model has {unlike(in_model, in_guide)}")),
        circumstances(witness) or None,
        (consequence,),
        (partner.node.auto and partner.node.auto.cure) or advice,
        repair if partner.node.auto is None else None,
    )


def doubt(site: SiteEntry, events: Shapes, batches: Shapes) -> str:
    kind, shapes = ("batch", batches) if events[0] == events[1] else ("event", events)
    if show_shape(shapes[0]) == show_shape(shapes[1]):
        return f"the {kind} shape of `{name_of(site)}`, `{show_shape(shapes[0])}`, has the same sizes on both sides"
    return f"the {kind} shapes of `{name_of(site)}`, `{show_shape(shapes[0])}` and `{show_shape(shapes[1])}`, are equal"
