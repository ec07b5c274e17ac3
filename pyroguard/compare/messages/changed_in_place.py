"""Findings about a latent that is changed in place."""

from __future__ import annotations

from pyroguard.compare.messages.phrases import MessageContext, circumstances, identity_of, name_of
from pyroguard.findings import Finding
from pyroguard.guidetypes.normal_form import SiteEntry
from pyroguard.guidetypes.syntax import Party
from pyroguard.logic.solver import Witness


def outside(context: MessageContext, site: SiteEntry, party: Party, witness: Witness) -> Finding:
    name = name_of(site)
    return Finding(
        "guide-outside-support",
        "error",
        f"`{name}` is changed in place, and is then scored where the {party} has no density",
        context.span(site.node.place),
        identity_of(site),
        "this is the very tensor that the guide drew",
        witness=circumstances(witness) or None,
        notes=("Pyro scores both sides once the model has returned, on the value as it is by then",),
        help="leave the value as it is: write `x = x * 2`, not `x *= 2`, or change a `.clone()`",
    )


def doubt(site: SiteEntry) -> str:
    return f"`{name_of(site)}`, which is changed in place, is still in its support when it is scored"
