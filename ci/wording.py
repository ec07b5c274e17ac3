"""Find output that isn't in the user's words: `python ci/wording.py FOLDER...` checks each program in them."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator
from pathlib import Path

from pyroguard.analysis import analyse_file
from pyroguard.api.large_stack import with_large_stack
from pyroguard.findings import Report
from pyroguard.project.project import Project

PACKAGE = Path(__file__).resolve().parents[1] / "pyroguard"
_CALL = re.compile(r"(?<![\w.])(\w+)\(")
_SPEAKER = re.compile(r"^(but )?the (model|guide) \w+ ")
_ALSO_PYTHON = {"isinstance", "size", "shape"}


def internal_operators() -> set[str]:
    sources = (path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    return {"reduce", *(name for text in sources for name in re.findall(r'Function\("(\w+)"', text))} - _ALSO_PYTHON


def faults_in(text: str, operators: set[str], source: str) -> bool:
    """Tell whether the text has an elided call, or an internal operator that the user's code doesn't call."""
    return "(...)" in text or any(name in operators and f"{name}(" not in source for name in _CALL.findall(text))


def faults(report: Report, operators: set[str], source: str) -> Iterator[str]:
    texts = [assumption for pair in report.pairs for assumption in pair.assumes]
    for _, finding in report.each_finding():
        labels = [label for label in (finding.label, *(label.text for label in finding.related)) if label]
        texts += (finding.message, finding.witness or "", *labels)
        words = [_SPEAKER.sub("", label) for label in labels]
        if words and words[0] in words[1:]:
            yield f"two labels read: {words[0]}"
    yield from (text for text in texts if faults_in(text, operators, source))


def faults_of_file(path: Path, operators: set[str]) -> list[str]:
    report = with_large_stack(lambda: analyse_file(Project(path.parent), path))
    return list(faults(report, operators, path.read_text(encoding="utf-8")))


def main(folders: list[str]) -> int:
    operators, count = internal_operators(), 0
    for path in sorted(path for folder in folders for path in Path(folder).resolve().rglob("*.py")):
        for fault in faults_of_file(path, operators):
            print(f"{path}: {fault}", flush=True)
            count += 1
    print(f"{count} faults")
    return int(count > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
