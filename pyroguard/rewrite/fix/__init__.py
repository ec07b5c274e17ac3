"""`check --fix` tries each finding's repair in memory, and keeps those after which the project checks better."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from pyroguard.api import CompletedCheck
from pyroguard.api.large_stack import with_large_stack
from pyroguard.findings import Label, Report
from pyroguard.project.writing import Write, write_files
from pyroguard.rewrite.draft import Refusal
from pyroguard.rewrite.fix.changes import Change
from pyroguard.rewrite.fix.document import Document
from pyroguard.rewrite.fix.judge import FaultKey, faults, is_no_worse, new_errors
from pyroguard.rewrite.fix.workspace import Aims, Files, Workspace, applied


@dataclass(frozen=True, slots=True)
class Fixes:
    files: dict[Document, bytes]  # Each file that changes has its new content here.
    fixed: list[Label]
    unsafe: set[FaultKey]  # These faults have a change that wasn't tried, since it is unsafe.

    def diff(self) -> str:
        return "".join(original.diff(data) for original, data in self.files.items())

    def write(self) -> None:
        write_files([Write(original.path, data, original.data) for original, data in self.files.items()])


def fix(run: CompletedCheck, hide: Callable[[Report], Report], *, unsafe: bool) -> Fixes:
    """Work out the fixes. Nothing is written, and findings that `hide` drops stay."""
    return with_large_stack(_Fixer(Workspace(run, hide), unsafe).fix)


class _Trial(NamedTuple):
    files: Files
    changes: list[Change]
    is_better: bool
    culprits: list[Change]  # Their own faults stayed, or their sites have new errors.


class _Fixer:
    def __init__(self, workspace: Workspace, unsafe: bool) -> None:
        self._workspace, self._unsafe = workspace, unsafe
        self._files: Files = {}
        self._refused: set[frozenset[FaultKey]] = set()

    def fix(self) -> Fixes:
        """Apply fixes in rounds. Each kept change removes a fault and adds no error, so the rounds end."""
        fixed: list[Label] = []
        while wanted := self._wanted(self._files):
            if kept := self._best_trial(wanted):
                self._files = kept.files
                fixed += (change.summary for change in kept.changes)
        left = self._workspace.changes(self._files)
        return Fixes(
            {self._workspace.originals[path]: data for path, data in sorted(self._files.items())},
            sorted(fixed, key=lambda label: label.span.order),
            {fault for change, aim in left.items() if not (change.safe or self._unsafe) for fault in aim},
        )

    def _wanted(self, files: Files) -> Aims:
        changes = self._workspace.changes(files).items()
        return {change: aim for change, aim in changes if (change.safe or self._unsafe) and aim not in self._refused}

    def _best_trial(self, wanted: Aims) -> _Trial | None:
        """Try all the changes at once, so that a round costs a few checks however many there are.

        Those that are plainly to blame for a failure are dropped. If none is, each half is tried in turn.
        """
        best, kept = None, list[Change]()
        groups = [list(wanted)]
        while groups:
            group = groups.pop()
            trial = self._tried({change: wanted[change] for change in (*kept, *group)}, set(wanted.values()))
            if trial.is_better:
                best, kept = trial, kept + group
            elif culprits := set(group) if len(group) == 1 else set(group).intersection(trial.culprits):
                self._refused.update(wanted[change] for change in culprits)
                groups += filter(None, [[change for change in group if change not in culprits]])
            else:
                groups += group[len(group) // 2 :], group[: len(group) // 2]
        return best

    def _tried(self, aims: Aims, known: set[frozenset[FaultKey]]) -> _Trial:
        try:
            trial = self._judged(applied(self._files, aims), list(aims), aims)
            if not trial.is_better:
                # A right name lets the two sides be compared at last, which may show a fault with its own repair.
                sites = {site for aim in aims.values() for _, _, site in aim}
                shown = self._wanted(trial.files).items()
                if more := [one for one, aim in shown if aim not in known and any(site in sites for *_, site in aim)]:
                    return self._judged(applied(trial.files, more), [*aims, *more], aims)
        except Refusal:
            return _Trial(self._files, [], False, [])
        return trial

    def _judged(self, files: Files, changes: list[Change], aims: Aims) -> _Trial:
        changed = [path for path in files if files[path] != self._files.get(path)]
        before, after = (self._workspace.reports(changed, state) for state in (self._files, files))
        gone = faults(before) - faults(after)
        unmet = {change for change, aim in aims.items() if not any(fault in gone for fault in aim)}
        harmed = {(pair, site) for pair, _, site in new_errors(before, after)}
        culprits = [one for one, aim in aims.items() if one in unmet or any((p, site) in harmed for p, _, site in aim)]
        return _Trial(files, changes, not unmet and all(map(is_no_worse, before, after)), culprits)
