"""The first table in `pyroguard types` lists each site's family, plates, scale and mask."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import PlateFrame
from pyroguard.calculus.printer import show, show_name
from pyroguard.checks.runs import Listing
from pyroguard.checks.weights import plate_scale, weighted_sites
from pyroguard.report.table import table

HEADINGS = ("site", "side", "role", "distribution", "plates", "scale", "mask")


def site_table(sides: Iterable[Listing], width: int) -> list[str]:
    rows = list(dict.fromkeys(row for side in sides for row in _rows(side)))
    return [*table(HEADINGS, rows, width), ""] if rows else []


def _rows(side: Listing) -> Iterator[tuple[str, ...]]:
    for reached, weight in weighted_sites(side, "latent", "observed", "factor"):
        site = reached.what
        scale = algebra.mul(weight.scale, plate_scale(site.plates))
        mask = "" if weight.mask is algebra.TRUE else show(weight.mask)
        shown = (show(scale), mask) if weight.is_known else ("unknown", "unknown")
        family = "" if site.role == "factor" else site.law.family
        role = "auxiliary" if site.auxiliary and site.role == "latent" else site.role
        yield show_name(site.address), side.party, role, family, ", ".join(map(_plate, site.plates)), *shown


def _plate(frame: PlateFrame) -> str:
    return show_name(frame.name) + ("" if frame.size is None else f"={show(frame.size)}")
