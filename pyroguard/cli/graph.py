"""`pyroguard types --graph` draws each model, in Mermaid or in Graphviz's DOT."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pyroguard import api
from pyroguard.analysis.runs import runs_of
from pyroguard.api.plan import Plan, open_project
from pyroguard.calculus.notation import printable
from pyroguard.checks.picture import Node, Picture, picture
from pyroguard.checks.runs import Run
from pyroguard.findings import Finding, Report, Span
from pyroguard.guidetypes.diagram import escape
from pyroguard.project.cache import Cache
from pyroguard.project.graph import ImportGraph
from pyroguard.session import Session


class Look(NamedTuple):
    opening: str  # Mermaid's brackets
    closing: str
    shape: str  # DOT's
    is_shaded: bool = False


_LOOKS = {
    "latent": Look("([", "])", "ellipse"),
    "observed": Look("([", "])", "ellipse", is_shaded=True),
    "factor": Look("[[", "]]", "box", is_shaded=True),
    "deterministic": Look("{{", "}}", "hexagon"),
    "param": Look("[", "]", "box"),
    "module": Look("[/", "/]", "parallelogram"),
    "note": Look(">", "]", "note"),
}
_SHADE, _RED = "#dddddd", "#cc0000"


def pictures(request: api.Request, report: Report) -> list[Picture]:
    """Return one picture for each model, from the first engine that scores it."""
    drawn: dict[Span, Picture] = {}
    for run in sorted(requested_runs(request, report), key=lambda run: not run.engine.scores):
        if (span := run.call_site.model.place.span()) not in drawn:
            drawn[span] = picture(run, _findings_of(run, span, report))
    return list(drawn.values())


def requested_runs(request: api.Request, report: Report) -> Iterator[Run]:
    project, paths = open_project(request, Session())
    for job in Plan(request, paths, project, ImportGraph(project, Cache(None))).jobs:
        try:
            yield from runs_of(project, job.pair or job.path, job.inference) if job.pair or job.analyse else []
        except Exception:
            if not report.errors:  # Otherwise the report has it already.
                raise


def _findings_of(run: Run, model: Span, report: Report) -> list[Finding]:
    """Return the findings of the model's pairs, and the others that point to a line that the model runs."""
    spans = [model, *(reached.place.span() for reached in run.model.all if reached.place is not None)]
    lines = {(span.path, span.cell, line) for span in spans for line in range(span.line, span.end_line + 1)}
    found = [finding for pair in report.pairs if pair.model.span == model for finding in pair.findings]
    for finding in report.findings:
        places = finding.span, *(label.span for label in finding.related)
        if any((span.path, span.cell, span.line) in lines for span in places):
            found.append(finding)
    return [finding for finding in found if finding.severity != "note"]


def mermaid(models: Sequence[Picture]) -> str:
    lines = ["flowchart TB"]
    for number, model in enumerate(models, 1):
        names = _names(number, model)
        for depth, name, what in _outline(number, model):
            if isinstance(what, Node):
                look, text = _LOOKS[what.kind], "<br/>".join(map(escape, _label(what)))
                lines.append(f'{"  " * depth}{name}{look.opening}"{text}"{look.closing}')
            else:
                lines.append("  " * depth + ("end" if what is None else f'subgraph {name}["{escape(what)}"]'))
        for (start, end), kinds in model.edges.items():
            text = _edge_label(kinds)
            arrow = ("-->" if "smooth" in kinds else "-.->") + (f'|"{text}"|' if text else "")
            lines.append(f"  {names[start]} {arrow} {names[end]}")
        for key, node in model.nodes.items():
            styles = [f"fill:{_SHADE},color:#000"] * _LOOKS[node.kind].is_shaded
            styles += [f"stroke:{_RED},stroke-width:3px"] * bool(node.rules)
            lines += [f"  style {names[key]} {','.join(styles)}"] * bool(styles)
    return _in_ascii("\n".join(lines), "#{};")


def dot(models: Sequence[Picture]) -> str:
    lines = ["digraph models {"]
    for number, model in enumerate(models, 1):
        names = _names(number, model)
        for depth, name, what in _outline(number, model):
            if isinstance(what, Node):
                look, text = _LOOKS[what.kind], "\\n".join(map(_dot_escape, _label(what)))
                style = f', style=filled, fillcolor="{_SHADE}"' * look.is_shaded
                style += f', color="{_RED}", penwidth=3' * bool(what.rules)
                lines.append(f'{"  " * depth}{name} [label="{text}", shape={look.shape}{style}];')
            else:
                opening = f'subgraph cluster_{name} {{ label="{_dot_escape(what or "")}";'
                lines.append("  " * depth + ("}" if what is None else opening))
        for (start, end), kinds in model.edges.items():
            text = _edge_label(kinds)
            style = f' [label="{text}", style={"solid" if "smooth" in kinds else "dashed"}]' if text else ""
            lines.append(f"  {names[start]} -> {names[end]}{style};")
    return _in_ascii("\n".join((*lines, "}")), "&#{};")


def _in_ascii(text: str, entity: str) -> str:
    """Write other characters as entities, so that the drawing doesn't depend on the output's encoding."""
    return "".join(char if char.isascii() else entity.format(ord(char)) for char in text)


def _dot_escape(text: str) -> str:
    """Escape text for a quoted label. Graphviz reads HTML's entities there, and its own escapes after a backslash."""
    return printable(text).replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;")


def _names(number: int, model: Picture) -> dict[tuple[str, str], str]:
    """Name the nodes by number, so that the user's text appears only in quoted labels."""
    return {key: f"n{number}_{at}" for at, key in enumerate(model.nodes, 1)}


def _outline(number: int, model: Picture) -> Iterator[tuple[int, str, Node | str | None]]:
    """Yield each line's depth, its name, and a node, the title of a group that opens, or None for one that ends."""
    names = _names(number, model)

    def group(name: str, title: str, plates: tuple[str, ...]) -> Iterator[tuple[int, str, Node | str | None]]:
        depth = len(plates)
        inside = {key: node for key, node in model.nodes.items() if node.plates[:depth] == plates}
        yield depth + 1, name, title
        yield from ((depth + 2, names[key], node) for key, node in inside.items() if node.plates == plates)
        nested = dict.fromkeys(node.plates[depth] for node in inside.values() if node.plates != plates)
        for at, plate in enumerate(nested, 1):
            yield from group(f"{name}_{at}", plate, (*plates, plate))
        yield depth + 1, name, None

    return group(f"g{number}", model.title, ())


def _label(node: Node) -> list[str]:
    first = f"{node.name} ~ {' or '.join(node.families)}" if node.families else node.name
    return [first, *(() if node.is_complete else ("(may read more)",)), *node.rules]


def _edge_label(kinds: set[str]) -> str:
    """Name what is wrong with an edge. A cut beside a smooth path does no harm."""
    return ", ".join(sorted(kinds - ({"smooth", "cut"} if "smooth" in kinds else set())))
