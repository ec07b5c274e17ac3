"""`pyroguard check`."""

from __future__ import annotations

import argparse
import os
import sys
from functools import cache
from pathlib import Path

from pyroguard import api
from pyroguard.cli import console
from pyroguard.cli.options import add_pair_options, named_pair
from pyroguard.findings import Report
from pyroguard.project.config import rule_names
from pyroguard.project.discovery import repository_of, within
from pyroguard.project.text import Unreadable, absolute, cells_of, read_bytes
from pyroguard.report import FORMATS, render
from pyroguard.report.common import Setting, counted


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "pyroguard check [OPTIONS] [PATH ...]"
    add = parser.add_argument
    add("paths", nargs="*", type=Path, metavar="PATH", help="files, notebooks and folders (default: this folder)")
    add("--output-format", choices=FORMATS, default="full", help="default: full")
    add("-v", "--verbose", action="store_true", help="list every pair, with its verdict and what that assumes")
    add_pair_options(parser)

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
    if arguments.baseline or arguments.write_baseline:
        report = _check_with_baseline(request, arguments.baseline, arguments.write_baseline)
    else:
        report = _check(request)
    console.write(render(report, arguments.output_format, _setting(arguments.verbose)))
    if arguments.output_format == "github":
        _append_job_summary(report)
    return 1 if report.errors else 0


def _check(request: api.Request) -> Report:
    with console.progress_bar() as progress:
        return api.run(request, progress)


def _check_with_baseline(request: api.Request, old: Path | None, new: Path | None) -> Report:
    """With both, the new one wins, so that `--write-baseline` can be added to a project's usual command."""
    from pyroguard.api.baseline import Baseline, refuse_to_overwrite

    if new is None:
        assert old is not None
        return Baseline.read(old).hide(_check(request))
    refuse_to_overwrite(new)
    report = _check(request)
    baseline = Baseline.of(report, new)
    baseline.write()
    console.warn(f"Wrote {counted(baseline.entries.total(), 'finding')} to {new}.")
    return baseline.hide(report)


def _setting(verbose: bool) -> Setting:
    lines = cache(_lines)
    here = Path.cwd()
    return Setting(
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
        return {cell.number: cell.text.split("\n")[:-1] for cell in cells_of(path, read_bytes(path))}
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
