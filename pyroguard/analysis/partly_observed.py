"""A site may be observed at one engine call and latent at another, so advice on it has to suit them all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import libcst as cst

from pyroguard.analysis.comparing import CheckedPair
from pyroguard.calculus.commands import Sample, commands_of
from pyroguard.calculus.printer import show_address
from pyroguard.compare.messages.phrases import labels
from pyroguard.findings import Finding
from pyroguard.frontend.syntax.quoting import quote


def for_all_calls(finding: Finding, checked: CheckedPair, group: Sequence[CheckedPair]) -> Finding:
    """Return the finding, with advice that doesn't break the pair at the other calls in `group`."""
    if finding.rule not in ("missing-in-model", "missing-in-guide") or finding.repair is not None:
        return finding
    observed = [(one, site) for one in group for site in _sites(one, finding.site, "observed")]
    if not observed or not any(_sites(one, finding.site, "latent") for one in group):
        return finding
    name, given = finding.site, _observation(observed[0][1])
    where = f"under `if {given} is None:`" if given else "only in the calls that don't observe it"
    does = "observes" if finding.rule == "missing-in-model" else "doesn't observe"
    return replace(
        finding,
        related=finding.related + labels((checked.call_site.call.place, f"this call {does} `{name}`")),
        help=f"some calls observe `{name}` and others don't, so sample it in the guide {where}",
    )


def _sites(checked: CheckedPair, name: str | None, role: str) -> list[Sample]:
    sites = (command for command in commands_of(checked.model) if isinstance(command, Sample))
    return [site for site in sites if site.role == role and show_address(site.address) == name]


def _observation(site: Sample) -> str | None:
    """Return the variable or attribute that the site's `obs=` is given."""
    call = site.place and site.place.node
    for argument in call.args if isinstance(call, cst.Call) else ():
        if argument.keyword and argument.keyword.value == "obs":
            return quote(argument.value) if isinstance(argument.value, (cst.Name, cst.Attribute)) else None
    return None
