"""Workflow commands that GitHub Actions shows as annotations, and a table of pairs for the job summary."""

from __future__ import annotations

import re

from pyroguard.findings import Report, Side, Span
from pyroguard.report.common import OutputSetting, in_order, location, printable, summary

LEVELS = {"error": "error", "warning": "warning", "note": "notice"}
MAX_MESSAGE = 4_000
MAX_TABLE_ROWS = 1_000  # a job summary may hold a megabyte


def render(report: Report, setting: OutputSetting) -> str:
    # GitHub shows ten annotations of each level, so every fault's own line comes before any other side.
    own, other = [], []
    for finding, _ in in_order(report):
        level = LEVELS[finding.severity]
        details = [
            finding.label,
            *(f"{location(label.span)}: {label.text}" for label in finding.related),
            f"witness: {finding.witness}" if finding.witness else "",
            *(f"note: {note}" for note in finding.notes),
            f"help: {finding.help}" if finding.help else "",
        ]
        own.append(_command(level, finding.rule, finding.span, [finding.message, *details], setting))
        for label in finding.related[:1]:
            lines = [finding.message, label.text, f"{location(finding.span)}: {finding.label or 'the other side'}"]
            other.append(_command(level, finding.rule, label.span, lines, setting))
    return "".join(f"{line}\n" for line in (*own, *other, summary(report, OutputSetting())))


def job_summary(report: Report) -> str:
    """Return Markdown for the file that `GITHUB_STEP_SUMMARY` names, worst verdicts first."""
    lines = ["### pyroguard", "", summary(report, OutputSetting()), ""]
    pairs = sorted(report.pairs, key=lambda pair: ("mismatch", "unknown", "verified").index(pair.verdict))
    if pairs:
        lines += ["| Verdict | Model | Guide | Inference | Findings | Assumes |", "|---|---|---|---|---|---|"]
    for pair in pairs[:MAX_TABLE_ROWS]:
        found = (finding.rule + (f" at {finding.site}" if finding.site else "") for finding in pair.findings)
        findings, assumes = ("<br>".join(map(_markdown, dict.fromkeys(texts))) for texts in (found, pair.assumes))
        cells = (pair.verdict, _side(pair.model), _side(pair.guide), pair.inference, findings, assumes)
        lines.append(f"| {' | '.join(cells)} |")
    if len(pairs) > MAX_TABLE_ROWS:
        lines += ["", f"The first {MAX_TABLE_ROWS:,} pairs are shown."]
    if report.findings:
        lines.append("")
    for finding in report.findings[:MAX_TABLE_ROWS]:
        lines.append(f"- {_markdown(f'{location(finding.span)}: {finding.message}')}")
    return "\n".join(lines) + "\n"


def _command(level: str, rule: str, span: Span, lines: list[str], setting: OutputSetting) -> str:
    properties: dict[str, object] = {"file": setting.repository_path(span)}
    if span.cell is not None:  # a cell's lines aren't the file's
        properties["line"] = setting.saved_line(span)
    elif span.line == span.end_line:
        properties |= {"line": span.line, "col": span.column, "endLine": span.line, "endColumn": span.end_column}
    else:
        properties |= {"line": span.line, "endLine": span.end_line}
    properties["title"] = f"pyroguard ({rule})"
    listed = ",".join(
        f"{name}={printable(_escape(str(value))).replace(':', '%3A').replace(',', '%2C')}"
        for name, value in properties.items()
    )
    message = f"{location(span)}: " + "\n".join(printable(line) for line in lines if line)
    return f"::{level} {listed}::{_escape(message[:MAX_MESSAGE])}"


def _escape(text: str) -> str:
    return text.replace("%", "%25").replace("\r", "%0D").replace("\n", "%0A")


def _side(side: Side) -> str:
    return f"{_markdown(side.name)}<br>{_markdown(location(side.span, column=False))}"


def _markdown(text: str) -> str:
    return re.sub(r"[][\\`*_<>|&~$!#@]", r"\\\g<0>", printable(text))
