"""The units of work. Each is cached, and may run in any worker."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from pyroguard.api.merge import merge
from pyroguard.findings import Finding, Inference, Report, Span
from pyroguard.project.options import NamedPair, UsageError
from pyroguard.project.project import Inputs, Project
from pyroguard.project.text import Unreadable, cells_of, display


class Job(NamedTuple):
    """A named pair or a script to analyse. A file that never reaches Pyro only has to parse."""

    path: Path
    analyse: bool = True
    inference: Inference | None = None
    pair: NamedPair | None = None

    @property
    def key(self) -> str:
        return repr((str(self.path), self.analyse, self.inference, self.pair))


class Result(NamedTuple):
    report: Report
    inputs: Inputs


def perform(job: Job, project: Project) -> Result:
    """Run one job. Call this under `with_large_stack`. Only a `UsageError` escapes."""
    project.inputs = Inputs(files={str(job.path): project.digest(job.path)})
    try:
        report = _analyse(job, project) if job.analyse else _parse(job.path, project)
    except Unreadable as error:
        report = Report(findings=(error.finding,))
    except UsageError:
        raise
    except Exception as error:
        return failure(job, f"{type(error).__name__}: {error}", _raised_at(error))
    finally:
        if job.analyse:
            project.clear_trees()
    return Result(report, project.inputs)


def failure(job: Job, cause: str, *notes: str) -> Result:
    finding = Finding(
        "internal-error",
        "error",
        f"pyroguard failed on this file, so its pairs were not checked ({cause[:300]})",
        Span(display(job.path), 1, 1, 1, 1),
        notes=notes,
        help="this is a bug in pyroguard; please report it with the file",
    )
    return Result(Report(findings=(finding,)), Inputs())


def _analyse(job: Job, project: Project) -> Report:
    from pyroguard.analysis import analyse_file, analyse_named

    if job.pair:
        return analyse_named(project, job.pair)
    project.source(job.path)  # which raises if the file can't be read
    reports = [analyse_file(project, job.path, job.inference)]
    for program in project.programs_in(job.path):
        try:
            reports.append(analyse_file(project, program, job.inference))
        except Unreadable as fault:
            reports.append(Report(findings=(fault.as_note("this code can't run"),)))
    return merge(reports) if len(reports) > 1 else reports[0]


def _parse(path: Path, project: Project) -> Report:
    if any(cell.number is None for cell in cells_of(path, project.read(path))) and not project.index(path).parses:
        project.source(path)  # which raises, unless the syntax is only newer than this interpreter
    return Report()


def _raised_at(error: Exception) -> str:
    import traceback

    frame, line = list(traceback.walk_tb(error.__traceback__))[-1]
    return f"raised in {frame.f_globals.get('__name__')}.{frame.f_code.co_name}, line {line}"
