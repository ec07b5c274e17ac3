"""A picture of a model is its dependence graph, as plain data that a renderer only lays out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from pyroguard.calculus import algebra as A
from pyroguard.calculus.commands import Call, Opaque, PlateFrame
from pyroguard.calculus.printer import show, show_address
from pyroguard.calculus.sources import may_be_same
from pyroguard.calculus.terms import Param, subterms
from pyroguard.checks.dependence import Density
from pyroguard.checks.runs import Run
from pyroguard.findings import Finding
from pyroguard.library.pyro.events import ModuleRegistered, ParamDeclared

MAX_SIZE_TEXT = 24


@dataclass
class Node:
    kind: str  # a site's role, "param", "module" or "note"
    name: str
    plates: tuple[str, ...] = ()  # outermost first
    families: list[str] = field(default_factory=list)
    is_complete: bool = True
    rules: list[str] = field(default_factory=list)  # of the findings about it


@dataclass
class Picture:
    title: str
    nodes: dict[tuple[str, str], Node] = field(default_factory=dict)  # by "site", "param"... and the name
    edges: dict[tuple[tuple[str, str], tuple[str, str]], set[str]] = field(default_factory=dict)  # with their kinds

    def node(self, space: str, node: Node) -> tuple[str, str]:
        self.nodes.setdefault((space, node.name), node)
        return space, node.name


def picture(run: Run, findings: Sequence[Finding]) -> Picture:
    """Draw every site that the model can reach, on any path. `findings` are those of the model and its guides."""
    made = Picture(run.call_site.model.name)
    graph = run.gradient_graph if run.gradient_graph.is_complete >= run.graph.is_complete else run.graph
    sites = [node for node in graph.nodes if node.party == "model"]
    for reached in run.model.of(ParamDeclared):
        made.node("param", Node("param", show_address(reached.what.name)))
    keys = {density: _add_site(made, density) for density in sites}
    for density, key in keys.items():
        for path in sorted(density.paths, key=lambda path: show_address(path.source.args[0])):
            if isinstance(path.source, Param):
                parents = [made.node("param", Node("param", show_address(path.source.args[0])))]
            else:
                parents = [keys[one] for one in sites if may_be_same(A.latent(one.site.address), path.source)]
            for parent in parents:
                if parent != key or path.source is not A.latent(density.site.address):
                    made.edges.setdefault((parent, key), set()).add(path.kind)
    for module in (reached.what for reached in run.model.of(ModuleRegistered)):
        weights = {weight for weight, _ in module.weights}
        for density, key in keys.items():
            if not weights.isdisjoint(subterms(*density.terms)):
                made.edges[made.node("module", Node("module", show_address(module.name))), key] = {"smooth"}
    for gap in run.model.of(Opaque):
        made.node("note", Node("note", f"not shown: {gap.what.reason}"))
    if run.model.of(Call):
        made.node("note", Node("note", "not shown: what recursive calls pass to each other"))
    for finding in findings:
        _add_finding(made, keys, finding)
    return made


def _add_site(made: Picture, density: Density) -> tuple[str, str]:
    site = density.site
    key = made.node("site", Node(site.role, show_address(site.address), tuple(map(_plate, site.plates))))
    node = made.nodes[key]
    node.is_complete &= density.is_complete
    if site.role in ("latent", "observed") and site.law.family not in node.families:
        node.families.append(site.law.family)
    if site.role == "observed":  # Another arm may leave it latent.
        node.kind = "observed"
    return key


def _plate(frame: PlateFrame) -> str:
    size = "" if frame.size is None else show(frame.size)
    return show_address(frame.name) + (f" ({size})" if 0 < len(size) <= MAX_SIZE_TEXT else "")


def _add_finding(made: Picture, keys: dict[Density, tuple[str, str]], finding: Finding) -> None:
    """Mark the node that the finding names, or else the site on its line. Failing both, it gets a note."""
    named = [key for key in made.nodes if key[1] == finding.site]
    spans = ((key, one.site.place.span()) for one, key in keys.items() if one.site.place is not None)
    here = finding.span
    on_line = [key for key, at in spans if (at.path, at.cell, at.line) == (here.path, here.cell, here.line)]
    key = next(iter(named + on_line), None) or made.node("note", Node("note", finding.site or f"line {here.line}"))
    if finding.rule not in made.nodes[key].rules:
        made.nodes[key].rules.append(finding.rule)
