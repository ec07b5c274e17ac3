"""A list of the findings that a project already has, so that only new ones fail it.

An entry names a file, a rule, a pair and a site, and no line or message: it survives edits and rewording.
"""

from __future__ import annotations

import json
import os
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path

from pyroguard.api import CompletedCheck
from pyroguard.api.policy import filter_findings, is_strict, names_of
from pyroguard.findings import UNCHECKED_RULES, Finding, PairReport, Report
from pyroguard.project.options import UsageError
from pyroguard.project.text import absolute
from pyroguard.project.writing import Write, content_of, write_files

VERSION = 1
FIELDS = ("path", "rule", "model", "guide", "inference", "site")
NEVER_LISTED = (*UNCHECKED_RULES, "unused-ignore")
_CONFLICT = re.compile(
    rb"^<{7} [^\n]*\n(?P<ours>.*?)(?:^\|{7} .*?)?^={7}\r?\n(?P<theirs>.*?)^>{7} [^\n]*\n?", re.MULTILINE | re.DOTALL
)

BaselineEntry = tuple[str | None, ...]


class Baseline:
    def __init__(self, file: Path, entries: Counter[BaselineEntry], content: bytes | None) -> None:
        self.file = file
        self._content = content  # what the file held when it was read
        self.entries = entries

    @classmethod
    def of(cls, report: Report, file: Path, replacing: bytes | None) -> Baseline:
        listed = ((pair, finding) for pair, finding in report.each_finding() if finding.rule not in NEVER_LISTED)
        return cls(file, Counter(_entry(file, pair, finding) for pair, finding in listed), replacing)

    @classmethod
    def read(cls, file: Path) -> Baseline:
        try:
            content = file.read_bytes()
            return cls(file, _parse(file, content), content)
        except FileNotFoundError:
            raise UsageError(f"{file}: there is no such baseline; make it with --write-baseline") from None
        except OSError as error:
            raise UsageError(f"{file}: {error.strerror}") from None

    def write(self) -> None:
        ordered = sorted(self.entries.items(), key=lambda item: [part or "" for part in item[0]])
        listed = [{**dict(zip(FIELDS, entry, strict=True)), "count": count} for entry, count in ordered]
        content = json.dumps({"version": VERSION, "baseline": listed}, indent=2).encode() + b"\n"
        old = self._content
        write_files([Write(self.file, content.replace(b"\n", b"\r\n") if old and b"\r\n" in old else content, old)])

    def hide(self, report: Report, run: CompletedCheck) -> Report:
        left = self.entries.copy()

        def unless_listed(pair: PairReport | None, finding: Finding) -> Finding | None:
            entry = self._entry_for(pair, finding)
            left[entry] -= 1
            if left[entry] < 0:
                return finding
            if finding.rule not in UNCHECKED_RULES:
                return None
            # Older baselines list unreadable files. Those runs still pass, but the gap is shown.
            stays = finding.severity != "error" or is_strict(
                absolute(finding.span.path), run.request, run.project.configs
            )
            return finding if stays else replace(finding, severity="warning")

        return filter_findings(report, unless_listed)

    def _entry_for(self, pair: PairReport | None, finding: Finding) -> BaselineEntry:
        entries = [_entry(self.file, pair, replace(finding, rule=rule)) for rule in names_of(finding.rule)]
        return next((entry for entry in entries if entry in self.entries), entries[0])

    def stale(self, report: Report, run: CompletedCheck) -> Counter[BaselineEntry]:
        """Return the entries that match nothing in the unhidden report, where the run would have found a match."""
        request = run.request
        if request.select is not None or request.ignore or request.inference:
            return Counter()
        unmatched = self.entries - Counter(self._entry_for(*found) for found in report.each_finding())
        paths = {entry: absolute(self.file.parent / str(entry[0])) for entry in unmatched}
        checked = run.plan.fully_checked(set(paths.values()), set(map(absolute, report.unchecked_files)))
        return Counter(
            {entry: unmatched[entry] for entry, path in paths.items() if path in checked or not os.path.lexists(path)}
        )


def _parse(file: Path, content: bytes) -> Counter[BaselineEntry]:
    try:
        data = json.loads(content)
        if data["version"] != VERSION:
            raise UsageError(f"{file}: this pyroguard reads baselines of version {VERSION}, not {data['version']!r}")
        entries: Counter[BaselineEntry] = Counter()
        for item in data["baseline"]:
            entries[tuple(item[name] for name in FIELDS)] += item["count"]
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{file}: not a pyroguard baseline: it is not valid JSON ({error})") from None
    except (KeyError, TypeError):
        raise UsageError(f"{file}: not a pyroguard baseline: a field is missing or of the wrong type") from None
    return entries


def replaceable_content(file: Path) -> bytes | None:
    """Return the file's content, but refuse any other than a baseline's, so that a wrong name destroys nothing."""
    content = content_of(file)
    if content is None:
        return None
    # A baseline with merge conflicts can be written afresh, if each side of them is a baseline.
    sides = (_CONFLICT.sub(side, content) for side in (rb"\g<ours>", rb"\g<theirs>"))
    if content.strip() and not all(_is_only_a_baseline(file, side) for side in sides):
        raise UsageError(f"{file} exists and is not a baseline, so it was left alone; name another file")
    return content


def _is_only_a_baseline(file: Path, content: bytes) -> bool:
    try:
        _parse(file, content)
    except UsageError:
        return False
    data = json.loads(content)
    is_list = data.keys() == {"version", "baseline"} and isinstance(data["baseline"], list)
    return is_list and all(item.keys() == {*FIELDS, "count"} for item in data["baseline"])


def _entry(file: Path, pair: PairReport | None, finding: Finding) -> BaselineEntry:
    # Relative to the baseline, so that it serves from any working directory.
    path = os.path.relpath(absolute(finding.span.path), absolute(file).parent).replace(os.sep, "/")
    sides = (pair.model.name, pair.guide.name, pair.inference) if pair else (None, None, None)
    return (path, finding.rule, *sides, finding.site)
