"""`pyroguard check`."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path

from pyroguard import api
from pyroguard.api.policy import filter_findings
from pyroguard.cli import console
from pyroguard.cli.options import add_pair_options, named_pair
from pyroguard.findings import Report
from pyroguard.project.config import rule_names
from pyroguard.project.discovery import repository_of, within
from pyroguard.project.filesystem import FileSystem
from pyroguard.project.options import UsageError
from pyroguard.project.text import Unreadable, absolute, cells_of
from pyroguard.report import FORMATS, render
from pyroguard.report.common import OutputSetting, counted, fixable
from pyroguard.session import Session

Hide = Callable[[Report], Report]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "pyroguard check [OPTIONS] [PATH ...]"
    add = parser.add_argument
    add("paths", nargs="*", type=Path, metavar="PATH", help="files, notebooks and folders (default: this folder)")
    add("--output-format", choices=FORMATS, default="full", help="default: full")
    add("-v", "--verbose", action="store_true", help="list every pair, with its verdict and what that assumes")
    add_pair_options(parser)

    add = parser.add_argument_group("fixing").add_argument
    add("--fix", action="store_true", help="fix what has one right answer, if the pair then checks better")
    add("--diff", action="store_true", help="print what --fix would change, and write nothing")

    add = parser.add_argument_group("choosing what fails").add_argument
    add("--strict", action="store_true", help="make warnings and unknown pairs errors")
    add("--select", action="append", metavar="RULES", help="report only these rules, separated by commas")
    add("--ignore", action="append", metavar="RULES", help="hide these rules, separated by commas")
    add("--baseline", type=Path, metavar="FILE", help="hide the findings listed in FILE")
    add("--write-baseline", type=Path, metavar="FILE", help="list today's findings in FILE")

    add = parser.add_argument_group("running").add_argument
    add("--force-exclude", action="store_true", help="apply `exclude` and `paths` to files named here too")
    add("--no-cache", action="store_true", help="neither read nor write .pyroguard_cache")
    add("--jobs", type=_positive, metavar="N", help="how many processes to use (default: up to one a core)")


def run(arguments: argparse.Namespace) -> int:
    request = api.Request(
        paths=tuple(arguments.paths),
        pair=named_pair(arguments),
        inference=arguments.inference,
        strict=arguments.strict,
        select=None if arguments.select is None else _rules(arguments.select),
        ignore=_rules(arguments.ignore or []),
        force_exclude=arguments.force_exclude,
        cache=not arguments.no_cache,
        workers=arguments.jobs,
    )
    if request.select is not None and not request.select:  # as an unset variable in CI would leave it
        raise UsageError("--select names no rule, so nothing could be reported")
    if arguments.diff and arguments.write_baseline:
        raise UsageError("--diff writes nothing, so it can't go with --write-baseline")
    hide = _baseline(arguments.baseline, arguments.write_baseline)
    checked = _check(request)
    if arguments.diff:
        return _show_diff(checked, hide)
    report = hide(_fix(checked, hide) if arguments.fix else checked.report)
    if arguments.write_baseline:
        report = _write_baseline(report, arguments.write_baseline)
    console.write(render(report, arguments.output_format, _setting(arguments.verbose)))
    if arguments.output_format == "github":
        _append_job_summary(report)
    return 1 if report.errors else 0


def _check(request: api.Request) -> api.CompletedCheck:
    with console.progress_bar() as progress:
        return api.CompletedCheck(request, Session(), progress)


def _fix(checked: api.CompletedCheck, hide: Hide) -> Report:
    """Write the fixes, and report on the files as they then are."""
    report = checked.report
    if fixable(hide(report)):
        from pyroguard.rewrite.fix import fix, write

        fix_result, fixed = fix(checked, hide)
        if fix_result:
            write(fix_result)
            report = replace(_check(checked.request).report, fixed=tuple(fixed))
    return filter_findings(
        report, lambda _, finding: replace(finding, repair=None)
    )  # those that are left have been tried


def _show_diff(checked: api.CompletedCheck, hide: Hide) -> int:
    from pyroguard.rewrite.fix import fix

    fix_result, fixed = fix(checked, hide)
    console.write_diff("".join(file.diff() for file in fix_result))
    outcome = f"Would fix {counted(len(fixed), 'finding')} in {counted(len(fix_result), 'file')}."
    failed = checked.report.unchecked_files
    unchecked = f" {counted(len(failed), 'file')} could not be checked." if failed else ""
    console.warn((outcome if fix_result else "Nothing to fix.") + unchecked)
    return 1 if fix_result else 0


def _baseline(old: Path | None, new: Path | None) -> Hide:
    """Return the baseline to apply.

    A new one wins, so that `--write-baseline` can be added to a project's usual command.
    """
    if old or new:
        from pyroguard.api.baseline import Baseline, replaceable_content

        if new is not None:
            replaceable_content(new)
        elif old is not None:
            return Baseline.read(old).hide
    return lambda report: report


def _write_baseline(report: Report, file: Path) -> Report:
    from pyroguard.api.baseline import Baseline

    baseline = Baseline.of(report, file)
    baseline.write()
    console.warn(f"Wrote {counted(baseline.entries.total(), 'finding')} to {file}.")
    return baseline.hide(report)


def _setting(verbose: bool) -> OutputSetting:
    lines = cache(_lines)
    here = Path.cwd()
    return OutputSetting(
        lines=lambda span: lines(span.path).get(span.cell, []),
        colour=console.use_colour(),
        width=console.width(),
        encoding=getattr(sys.stdout, "encoding", None) or "utf-8",
        verbose=verbose,
        folder=within(here, repository_of(here) or here) or ".",
    )


def _lines(name: str) -> dict[int | None, list[str]]:
    path = absolute(name)
    try:
        return {cell.number: cell.text.split("\n")[:-1] for cell in cells_of(path, FileSystem().read_source(path))}
    except Unreadable:
        return {}


def _append_job_summary(report: Report) -> None:
    from pyroguard.report.github import job_summary

    if target := os.environ.get("GITHUB_STEP_SUMMARY"):
        try:
            with open(target, "a", encoding="utf-8") as file:
                file.write(job_summary(report))
        except OSError as error:
            console.warn(f"pyroguard: warning: can't write the job summary to {target}: {error.strerror}")


def _rules(lists: list[str]) -> tuple[str, ...]:
    return rule_names(name for names in lists for name in names.replace(",", " ").split())


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"`{text}` is not a positive whole number")
    return int(text)
