"""The table in `pyroguard types` that lists the observed sites, and the latents that are scaled or masked."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.analysis import CheckedPair
from pyroguard.calculus import algebra
from pyroguard.calculus.printer import show, show_address
from pyroguard.checks.runs import Listing
from pyroguard.checks.weights import plate_scale, weighted_sites
from pyroguard.report.table import table

HEADINGS = ("site", "side", "role", "distribution", "scale", "mask")


def weight_table(pair: CheckedPair, width: int) -> list[str]:
    rows = list(dict.fromkeys(_rows(pair)))
    return [*table(HEADINGS, rows, width), ""] if rows else []


def _rows(pair: CheckedPair) -> Iterator[tuple[str, ...]]:
    for side in (Listing("model", [pair.model]), Listing("guide", [pair.guide])):
        for reached, weight in weighted_sites(side, "latent", "observed", "factor"):
            site = reached.what
            scale = algebra.mul(weight.scale, plate_scale(site.plates))
            is_plain = weight.is_known and scale is algebra.ONE and weight.mask is algebra.TRUE
            if site.role == "latent" and (is_plain or site.auxiliary):
                continue
            mask = "" if weight.mask is algebra.TRUE else show(weight.mask)
            shown = (show(scale), mask) if weight.is_known else ("unknown", "unknown")
            family = "" if site.role == "factor" else site.law.family
            yield show_address(site.address), side.party, site.role, family, *shown
