"""`check --fix` tries each finding's repair in memory, and keeps those after which the project checks better."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from pyroguard.api import CompletedCheck
from pyroguard.api.jobs import Job, Result, perform
from pyroguard.api.large_stack import with_large_stack
from pyroguard.api.plan import Plan
from pyroguard.api.request import Request
from pyroguard.findings import Label, Repair, Report
from pyroguard.project.text import Unreadable, absolute, cells_of
from pyroguard.project.writing import Write, write_files
from pyroguard.rewrite.draft import Refusal
from pyroguard.rewrite.fix.changes import Change, change_for
from pyroguard.rewrite.fix.document import Document
from pyroguard.rewrite.fix.judge import FaultKey, fault_of, faults, is_no_worse

Files = dict[Path, bytes]


@dataclass(frozen=True, slots=True)
class FixResult:
    original: Document
    data: bytes

    def diff(self) -> str:
        return self.original.text.diff(self.data)


def fix(run: CompletedCheck, hide: Callable[[Report], Report]) -> tuple[list[FixResult], list[Label]]:
    """Return the fixed files and a label for each fix. Nothing is written, and findings that `hide` drops stay."""
    fixer = _Fixer(run, hide)
    with_large_stack(fixer.fix)
    fix_result = [FixResult(fixer.originals[path], data) for path, data in sorted(fixer.files.items())]
    return fix_result, sorted(fixer.fixed, key=lambda label: label.span.order)


def write(fix_result: Sequence[FixResult]) -> None:
    write_files([Write(file.original.path, file.data, file.original.data) for file in fix_result])


class _Fixer:
    def __init__(self, run: CompletedCheck, hide: Callable[[Report], Report]) -> None:
        self._run, self._hide = run, hide
        self._known = {job: [result] for job, result in run.results.items()}
        self._dependents: dict[Path, list[Job]] = {}
        self._documents: dict[tuple[Path, bytes], Document] = {}
        self.originals: dict[Path, Document] = {}
        self.files: Files = {}
        self.fixed: list[Label] = []

    def fix(self) -> None:
        """Apply fixes in rounds. Each kept change removes a fault and adds no error, so the rounds end."""
        refused: set[frozenset[FaultKey]] = set()
        while wanted := {c: aim for c, aim in self._proposals(self.files).items() if aim not in refused}:
            by_file: dict[Path, dict[Change, frozenset[FaultKey]]] = {}
            for change, aim in wanted.items():
                by_file.setdefault(change.document.path, {})[change] = aim
            for changes in by_file.values():
                if len(changes) > 1 and self._keep_if_better(changes):
                    continue
                for change, aim in changes.items():
                    if self._keep_if_better({change: aim}):
                        break  # The other changes' positions are stale until the next round.
                    refused.add(aim)

    def _keep_if_better(self, changes: dict[Change, frozenset[FaultKey]]) -> bool:
        try:
            files = _applied(self.files, list(changes))
            if not self._is_better(files, changes):
                # A right name lets the two sides be compared at last, which may show a fault with its own repair.
                sites = {site for aim in changes.values() for _, _, site in aim}
                shown = set(self._proposals(self.files).values())
                more = [c for c, aim in self._proposals(files).items() if aim not in shown and _is_at(aim, sites)]
                if not more or not self._is_better(files := _applied(files, more), changes):
                    return False
                self.fixed += (change.summary for change in more)
        except Refusal:
            return False
        self.files = files
        self.fixed += (change.summary for change in changes)
        return True

    def _is_better(self, files: Files, changes: dict[Change, frozenset[FaultKey]]) -> bool:
        changed = [path for path in files if files[path] != self.files.get(path)]
        jobs = list(dict.fromkeys(job for path in changed for job in self._jobs_reading(path)))
        before, after = ([one.report for one in self._results(jobs, state).values()] for state in (self.files, files))
        gone = faults(before) - faults(after)
        return all(map(is_no_worse, before, after)) and not any(aim.isdisjoint(gone) for aim in changes.values())

    def _jobs_reading(self, path: Path) -> list[Job]:
        """List the jobs that read the file, with importers that the user didn't name: their pairs mustn't get worse."""
        if path not in self._dependents:
            run = self._run
            wider = Plan(Request((path,), inference=run.request.inference), [path], run.project, run.graph).jobs
            own = [job for job, result in run.results.items() if str(path) in result.inputs.files]
            self._dependents[path] = [*own, *wider]
        return self._dependents[path]

    def _results(self, jobs: Sequence[Job], files: Files) -> dict[Job, Result]:
        project, results = self._run.project.edited(files), {}
        for job in jobs:
            known = self._known.setdefault(job, [])
            kept = next((one for one in known if one.inputs.files and project.still_gives(one.inputs)), None)
            if kept is None:
                known.append(kept := perform(job, project))
            results[job] = kept
        return results

    def _proposals(self, files: Files) -> dict[Change, frozenset[FaultKey]]:
        """Return the changes that the visible findings ask for, each with the faults that it should remove."""
        run = self._run
        report = self._hide(run.report_of(self._results(run.plan.jobs, files), run.project.edited(files)))
        asked: dict[tuple[Repair, str], set[FaultKey]] = {}
        for pair, finding in report.each_finding():
            if finding.repair is not None:
                home = (pair.guide if pair else finding).span.path
                asked.setdefault((finding.repair, home), set()).add(fault_of(pair, finding))
        aims: dict[Change, frozenset[FaultKey]] = {}
        for (repair, guide), aim in asked.items():
            with contextlib.suppress(Refusal, Unreadable):
                document, *others = self._opened(files, *dict.fromkeys((repair.span.path, guide)))
                change = change_for(repair, document, others)
                if change.document.path in run.plan.editable:
                    aims[change] = aims.get(change, frozenset()) | aim
        return aims

    def _opened(self, files: Files, *names: str) -> Iterator[Document]:
        for path in map(absolute, names):
            if path not in self.originals:
                data = self._run.project.files.read_source(path)
                if cells_of(path, data) != cells_of(path, self._run.project.read(path)):
                    raise Refusal("it has changed since it was checked")
                self.originals[path] = self._documents[path, data] = Document(path, data)
            data = files.get(path, self.originals[path].data)
            if (path, data) not in self._documents:
                self._documents[path, data] = Document(path, data)
            yield self._documents[path, data]


def _applied(files: Files, changes: Sequence[Change]) -> Files:
    if any(files.get(one.document.path, one.document.data) != one.document.data for one in changes):
        raise Refusal("another change has moved the text")
    return files | {
        document.path: document.edited(edit for one in changes if one.document is document for edit in one.edits)
        for document in {change.document for change in changes}
    }


def _is_at(aim: frozenset[FaultKey], sites: set[str | None]) -> bool:
    return any(site in sites for _, _, site in aim)
