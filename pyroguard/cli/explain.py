"""`pyroguard explain`."""

from __future__ import annotations

import argparse
from pathlib import Path

from pyroguard.cli import console
from pyroguard.findings import RULES
from pyroguard.project.config import rule_names

_PACKAGE = Path(__file__).parent.parent


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("rule", nargs="?", metavar="RULE", help="without one, every rule is listed")


def run(arguments: argparse.Namespace) -> int:
    if arguments.rule is None:
        column = max(map(len, RULES))
        console.write(
            "".join(f"{rule.name:<{column}}  {rule.severity:<7}  {rule.summary}\n" for rule in RULES.values())
        )
        return 0
    (name,) = rule_names([arguments.rule])
    # A wheel carries the pages inside the package; a clone has them beside it.
    folder = _PACKAGE / "rules" if (_PACKAGE / "rules").is_dir() else _PACKAGE.parent / "rules"
    page = (folder / f"{name}.md").read_text(encoding="utf-8")
    if console.use_colour():
        from rich.console import Console
        from rich.markdown import Markdown

        terminal = Console(force_terminal=True, width=min(console.width() or 80, 100))
        with terminal.capture() as captured:
            terminal.print(Markdown(page, code_theme="ansi_dark", hyperlinks=False))
        page = captured.get()
    console.write(page)
    return 0
