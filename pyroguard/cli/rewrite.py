"""`pyroguard rewrite`."""

from __future__ import annotations

import argparse
import os
from pathlib import Path

from pyroguard.api.large_stack import with_large_stack
from pyroguard.api.plan import open_project
from pyroguard.api.request import Request
from pyroguard.cli import console
from pyroguard.cli.options import add_pair_options, named_pair
from pyroguard.project.options import UsageError, split_target
from pyroguard.project.text import Unreadable, absolute
from pyroguard.report.common import counted, location
from pyroguard.rewrite.coupled import rewrite
from pyroguard.rewrite.draft import Refusal
from pyroguard.rewrite.saving import replaceable_content, save
from pyroguard.session import Session


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "pyroguard rewrite [OPTIONS] PATH (-o OUT | --diff)"
    add = parser.add_argument
    add("path", nargs="?", type=Path, metavar="PATH", help="a Python file (default: that of --guide)")
    add("-o", "--output", type=Path, metavar="OUT", help="write the coupled program to this file")
    add("--diff", action="store_true", help="print the changes")
    add("--force", action="store_true", help="replace OUT if it exists")
    add_pair_options(parser)


def run(arguments: argparse.Namespace) -> int:
    pair = named_pair(arguments)
    path = arguments.path or (None if pair is None else Path(split_target(pair.guide)[0]))
    if path is None:
        raise UsageError("name the file to rewrite")
    if os.path.isdir(path):
        raise UsageError(f"`{path}` is a folder; name one Python file")
    if pair is not None and absolute(path) != absolute(split_target(pair.guide)[0]):
        raise UsageError(f"the guide must be named in the file that is rewritten, as in `--guide {path}:NAME`")
    if arguments.output is None and not arguments.diff:
        raise UsageError("say where the result goes, with `-o OUT`, or ask for `--diff`")
    project, _ = open_project(Request((path,), pair, arguments.inference), Session())
    old = None if arguments.output is None else replaceable_content(arguments.output, arguments.force, path)
    try:
        done = with_large_stack(lambda: rewrite(project, absolute(path), pair, arguments.inference))
    except (Refusal, Unreadable) as error:
        console.warn(f"pyroguard: can't rewrite {path}: {error.cause if isinstance(error, Unreadable) else error}")
        return 1
    if arguments.output is not None:
        save(arguments.output, done.data, done.original, old)
    if arguments.diff:
        console.write_diff(done.original.diff(done.data))
    for one in done.left_alone:
        console.warn(f"{location(one.span)}: left `{one.test}` alone: {one.reason}")
    for span, use in done.uncoupled:
        console.warn(
            f"{location(span)}: `{use}` leads to a guide that now receives its branches; "
            "wherever this file runs it, use `pyroguard.couple(model, guide)` in its place"
        )
    outcome = f"{counted(done.pairs, 'verified pair')}, {counted(done.branches, 'test')} now received"
    if done.data == done.original.data:
        outcome = "nothing to change"
    console.warn(f"{path}: {outcome}." + (f" Wrote {arguments.output}." if arguments.output else ""))
    return 0
