"""This module words what can't be told where the user's own code computes the loss."""

from __future__ import annotations

from pyroguard.compare.messages.doubts import note
from pyroguard.compare.messages.phrases import MessageContext, name_of
from pyroguard.findings import Finding
from pyroguard.guidetypes.normal_form import SiteEntry


def may_be_scored(context: MessageContext, site: SiteEntry) -> Finding:
    name = name_of(site)
    message = f"the guide observes `{name}`, which is right only if your own loss is written for that"
    advice = "if the loss doesn't read this site's density on purpose, remove the site from the guide"
    return note(context, message, site.node.place, "the proof stops here", advice, name)
