"""Findings about enumeration, and about the axes that an engine adds."""

from __future__ import annotations

from dataclasses import replace

from pyroguard.compare.messages.phrases import MessageContext, labels, name_of
from pyroguard.findings import Finding
from pyroguard.guidetypes.normal_form import SiteEntry

_AXES = {
    "particles": "with `vectorize_particles`, each latent has an axis of particles to the left of the plates",
    "enumeration": "a latent that is enumerated in parallel has an axis of its values to the left of the plates",
}


def with_extra_axis(mismatch: Finding, site: SiteEntry, partner: SiteEntry) -> Finding:
    """Return a finding about shapes, with its cause where that is one of the engine's axes."""
    cause = _AXES.get(site.node.extra_axis or partner.node.extra_axis or "")
    if cause is None:
        return mismatch
    advice = (
        "count a latent's axes from the right, as `z[..., 0]` does, and add one with `.unsqueeze(-1)` "
        "before it meets an event axis"
    )
    return replace(mismatch, notes=(f"{cause}, and here that axis is out of place",), help=advice, repair=None)


def doubt_of_axes(site: SiteEntry) -> str:
    return f"the shapes of `{name_of(site)}` are equal for any `max_plate_nesting`, which the code doesn't show"


def not_summed_out(missing: Finding, context: MessageContext, site: SiteEntry) -> Finding:
    """Return a finding that the guide lacks a site, which the model has marked for enumeration in vain."""
    name = name_of(site)
    return replace(
        missing,
        related=labels((context.guide, f"this guide never samples `{name}`")),
        notes=(f"it is marked for enumeration, but {site.node.not_enumerable}",),
        help="remove the mark, and sample it in the guide",
    )


def doubt_of_enumeration(site: SiteEntry) -> str:
    return f"`{name_of(site)}` can be enumerated as it is marked"
