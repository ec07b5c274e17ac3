"""SARIF 2.1.0, as GitHub's code scanning reads it."""

from __future__ import annotations

import json
import re
from collections import Counter
from hashlib import sha256
from urllib.parse import quote

from pyroguard import __version__
from pyroguard.findings import RULES, Finding, PairReport, Report, Rule, Span
from pyroguard.report.common import OutputSetting, in_order, printable

SCHEMA = "https://json.schemastore.org/sarif-2.1.0.json"
MAX_RESULTS = 25_000  # code scanning refuses a run with more


def render(report: Report, setting: OutputSetting) -> str:
    seen: Counter[str] = Counter()
    results = []
    for finding, pairs in in_order(report):
        identity = _identity(finding, pairs, setting)
        seen[identity] += 1
        results.append(_result(finding, f"{identity}:{seen[identity]}", setting))
    results.sort(key=lambda result: result["level"] != "error")
    driver = {"name": "pyroguard", "version": __version__, "rules": [_rule(rule) for rule in RULES.values()]}
    run = {"tool": {"driver": driver}, "columnKind": "unicodeCodePoints", "results": results[:MAX_RESULTS]}
    return json.dumps({"$schema": SCHEMA, "version": "2.1.0", "runs": [run]}, indent=2) + "\n"


def _rule(rule: Rule) -> dict[str, object]:
    return {
        "id": rule.name,
        "shortDescription": {"text": rule.summary},
        "fullDescription": {"text": rule.summary},
        "help": {"text": f"{rule.summary} For a faulty and a fixed example, run `pyroguard explain {rule.name}`."},
        "defaultConfiguration": {"level": rule.severity},
    }


def _result(finding: Finding, fingerprint: str, setting: OutputSetting) -> dict[str, object]:
    lines = [_escape(_in_cell(finding.span, finding.message))]
    related = []
    for number, label in enumerate(finding.related, 1):
        text = _escape(_in_cell(label.span, label.text or "see also"))
        lines.append(f"[{text}]({number})")  # code scanning shows a related location only through a link
        related.append({"id": number, **_location(label.span, setting), "message": {"text": text}})
    remarks = (("Witness", finding.witness), *(("Note", note) for note in finding.notes), ("Help", finding.help))
    lines += (f"{kind}: {_escape(text)}" for kind, text in remarks if text)
    return {
        "ruleId": finding.rule,
        "ruleIndex": list(RULES).index(finding.rule),
        "level": finding.severity,
        "message": {"text": "\n".join(lines)},
        "locations": [_location(finding.span, setting)],
        "relatedLocations": related,
        # `upload-sarif` fills in `primaryLocationLineHash` itself, and warns of each result that has another.
        "partialFingerprints": {"pyroguard/v1": fingerprint},
    }


def _location(span: Span, setting: OutputSetting) -> dict[str, object]:
    if span.cell is not None:  # a cell's lines aren't the file's
        region = {"startLine": setting.saved_line(span)}
    else:
        region = {
            "startLine": span.line,
            "startColumn": span.column,
            "endLine": span.end_line,
            "endColumn": span.end_column,
        }
    uri = quote(setting.repository_path(span), errors="surrogateescape")
    return {"physicalLocation": {"artifactLocation": {"uri": uri}, "region": region}}


def _identity(finding: Finding, pairs: list[PairReport], setting: OutputSetting) -> str:
    """Identify an alert without line numbers or wording, so that it stays the same alert as the file is edited."""
    sides = [(pair.model.name, pair.guide.name) for pair in pairs[:1]]
    parts = [setting.repository_path(finding.span), finding.rule, finding.site, sides]
    return sha256(json.dumps(parts).encode()).hexdigest()[:16]


def _in_cell(span: Span, text: str) -> str:
    return text if span.cell is None else f"cell {span.cell}, line {span.line}: {text}"


def _escape(text: str) -> str:
    """Escape braces and brackets, which SARIF reads as placeholders and links."""
    return re.sub(r"[][\\]", r"\\\g<0>", printable(text)).replace("{", "{{").replace("}", "}}")
