"""`pyroguard types`."""

from __future__ import annotations

import argparse
import sys
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from pyroguard import api
from pyroguard.analysis import CheckedPair, check_file, check_named
from pyroguard.api.large_stack import with_large_stack
from pyroguard.api.plan import Plan, open_project
from pyroguard.calculus.algebra import TRUE
from pyroguard.calculus.domains import SCALAR
from pyroguard.calculus.listing import show_program
from pyroguard.calculus.notation import show_guard, show_support, to_ascii
from pyroguard.calculus.printer import show_address, show_shape
from pyroguard.cli import console, graph, shape_tables
from pyroguard.cli.options import add_pair_options, named_pair
from pyroguard.cli.weight_table import weight_table
from pyroguard.compare.outcome import Agreement, SiteCell, SiteRow
from pyroguard.findings import VERDICTS_BEST_FIRST, Finding, PairReport, Report
from pyroguard.guidetypes import diagram
from pyroguard.guidetypes.printer import show_typing
from pyroguard.project.cache import Cache
from pyroguard.project.graph import ImportGraph
from pyroguard.project.options import UsageError
from pyroguard.report.common import NO_PAIR_ADVICE, OutputSetting, location, printable
from pyroguard.report.table import table
from pyroguard.session import Session

NO_MODEL = "No model found. Hand it to an engine, or name it `model`."
DEFAULT_WIDTH = 80
INDENT = "  "
HEADINGS = ("site", "side", "condition", "support", "shape", "agreement")
AGREEMENTS: dict[Agreement, str] = {
    "agree": "agree",
    "narrower": "narrower",
    "excused": "unpaired",
    "unknown": "unknown",
    "differ": "DIFFER",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "pyroguard types [OPTIONS] [PATH ...]"
    add = parser.add_argument
    add("paths", nargs="*", type=Path, metavar="PATH", help="files, notebooks and folders (default: this folder)")
    add("--calculus", action="store_true", help="also print each side's translation into the calculus")
    add("--graph", action="store_true", help="draw each model's sites, plates, parameters and findings instead")
    add("--shapes", action="store_true", help="print each site's shapes instead, also for a model with no guide")
    add("--output-format", choices=("text", "mermaid", "dot"), help="default: text, or mermaid with --graph")
    add_pair_options(parser)


def run(arguments: argparse.Namespace) -> int:
    if arguments.graph and (arguments.calculus or arguments.output_format == "text"):
        raise UsageError("--graph prints Mermaid or DOT, so it can't go with `--calculus` or `--output-format text`")
    if arguments.output_format == "dot" and not arguments.graph:
        raise UsageError("`--output-format dot` needs --graph")
    if arguments.calculus and arguments.output_format == "mermaid":
        raise UsageError("--calculus prints text, so it can't go with `--output-format mermaid`")
    if arguments.shapes and (arguments.calculus or arguments.graph or arguments.output_format not in (None, "text")):
        raise UsageError("--shapes prints text tables, so it can't go with --calculus, --graph or another format")
    request = api.Request(tuple(arguments.paths), named_pair(arguments), arguments.inference)
    report = api.run(request)
    for finding in report.findings:
        console.warn(_headline(finding))
    if arguments.graph:
        _write_graph(request, report, arguments.output_format)
    elif arguments.shapes:
        _write_shapes(request, report)
    elif report.pairs:
        pairs = with_large_stack(lambda: _typed(request, report))
        console.write(with_large_stack(lambda: _render(pairs, arguments.output_format, arguments.calculus)) + "\n")
    elif not report.errors:
        console.warn(f"No model/guide pair found. {NO_PAIR_ADVICE}")
    return 1 if report.errors else 0


def _write_graph(request: api.Request, report: Report, output_format: str | None) -> None:
    if models := with_large_stack(lambda: graph.pictures(request, report)):
        console.write((graph.dot if output_format == "dot" else graph.mermaid)(models) + "\n")
    elif not report.errors:
        console.warn(NO_MODEL)


def _write_shapes(request: api.Request, report: Report) -> None:
    for pair in report.pairs:
        for finding in pair.findings:
            console.warn(_headline(finding))
    width = console.width() or DEFAULT_WIDTH
    if text := with_large_stack(lambda: shape_tables.render(list(graph.requested_runs(request, report)), width)):
        console.write(text + "\n")
    elif not report.errors:
        console.warn(NO_MODEL)


def _typed(request: api.Request, report: Report) -> list[CheckedPair]:
    """Return the report's pairs with their types, which a report doesn't keep.

    Of several engine calls, the worst is shown.
    """
    project, paths = open_project(request, Session())
    seen: list[CheckedPair] = []
    for job in Plan(request, paths, project, ImportGraph(project, Cache(None))).jobs:
        try:
            if job.pair:
                seen += check_named(project, job.pair)
            elif job.analyse:
                seen += check_file(project, job.path, job.inference)
        except Exception:
            if not any(finding.severity == "error" for finding in report.findings):  # or the report has it already
                raise
    seen.sort(key=lambda pair: VERDICTS_BEST_FIRST.index(pair.report.verdict))
    worst = {_key(pair.report): pair for pair in seen}
    return [replace(worst[_key(entry)], report=entry) for entry in report.pairs]


def _key(pair: PairReport) -> tuple[object, ...]:
    return pair.model, pair.guide, pair.inference, pair.origin


def _render(pairs: list[CheckedPair], output_format: str, calculus: bool) -> str:
    unicode = (getattr(sys.stdout, "encoding", None) or "utf-8").lower().startswith("utf")
    if output_format == "mermaid":
        chart = diagram.draw(map(_panel, pairs))
        return chart if unicode else "".join(char if char.isascii() else f"#{ord(char)};" for char in chart)
    setting = OutputSetting(colour=console.use_colour())
    width = console.width() or DEFAULT_WIDTH
    return "\n\n".join("\n".join(_page(pair, calculus, width, not unicode, setting)) for pair in pairs)


def _panel(pair: CheckedPair) -> diagram.Panel:
    report = pair.report
    sides = (report.model.name, pair.model_type), (report.guide.name, pair.guide_type)
    return diagram.Panel(f"{report.verdict} for {report.inference}", sides, report.findings)


def _page(pair: CheckedPair, calculus: bool, width: int, ascii_only: bool, setting: OutputSetting) -> Iterator[str]:
    report = pair.report
    for side, program, typing in (
        (report.model, pair.model, pair.model_type),
        (report.guide, pair.guide, pair.guide_type),
    ):
        title = setting.paint("bold", f"{typing.party} `{printable(side.name)}`")
        yield f"{title} at {location(side.span, column=False)}"
        if calculus:
            listing = show_program(program, typing.party)
            yield textwrap.indent(to_ascii(listing) if ascii_only else listing, INDENT) + "\n"
        yield from (INDENT + line for line in show_typing(typing, width - len(INDENT), ascii_only))
        yield ""
    if pair.outcome.rows:
        spell: Callable[[str], str] = to_ascii if ascii_only else str
        yield from table(HEADINGS, [line for row in pair.outcome.rows for line in _lines_of(row, spell)], width)
        yield ""
    yield from weight_table(pair, width)
    yield f"{setting.paint(report.verdict, report.verdict)} for {report.inference}"
    remarks = [_headline(found) + (f" ({found.witness})" if found.witness else "") for found in report.findings]
    for line in (*remarks, *(f"assumes {assumption}" for assumption in report.assumes)):
        yield from textwrap.wrap(
            printable(line), width, initial_indent=INDENT, subsequent_indent=INDENT * 2, break_on_hyphens=False
        )


def _lines_of(row: SiteRow, spell: Callable[[str], str]) -> Iterator[tuple[str, ...]]:
    yield show_address(row.address), "model", *_columns(row.model, spell), AGREEMENTS[row.agreement]
    own = row.address if row.guide is None else row.guide.site.address
    name = "" if show_address(own) == show_address(row.address) else show_address(own)
    yield name, "guide", *_columns(row.guide, spell), ""


def _columns(cell: SiteCell | None, spell: Callable[[str], str]) -> tuple[str, str, str]:
    if cell is None:
        return "never", "", ""
    law = cell.site.law
    event = "" if law.support.event == SCALAR else f" + {show_shape(law.support.event)}"
    return (
        "always" if cell.guard is TRUE else show_guard(cell.guard),
        spell(show_support(replace(law.support, event=SCALAR))),
        show_shape(law.batch) + event,
    )


def _headline(finding: Finding) -> str:
    return f"{location(finding.span)}: {finding.severity}[{finding.rule}]: {finding.message}"
