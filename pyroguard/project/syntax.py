"""Syntax errors, as the interpreter's own parser finds them. That parser is quick and words its errors well."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

from pyroguard.project.limits import excess
from pyroguard.project.text import CodeCell, Unreadable, conflict_marker, position

if TYPE_CHECKING:
    import ast


def refuse_excess(name: str, cell: CodeCell) -> None:
    if found := excess(cell.code):
        advice = "split the statement, or list the file under `extend-exclude` in [tool.pyroguard]"
        raise Unreadable(name, found[1], *position(cell.code, found[0]), cell=cell.number, help=advice)


def _parsed(code: str) -> ast.Module:
    import ast
    import warnings

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return ast.parse(code)


def tree_of(code: str) -> ast.Module | None:
    """Parse the code, or return None if this interpreter can't."""
    try:
        return _parsed(code)
    except (SyntaxError, RecursionError, MemoryError, ValueError):
        return None


def syntax_fault(name: str, cell: CodeCell) -> Unreadable | None:
    """Return this interpreter's syntax error for the text.

    The syntax may only be too new, so libcst has the last word.
    """
    try:
        _parsed(cell.code)
    except SyntaxError as error:
        if line := conflict_marker(cell.code):
            return Unreadable(name, "it has merge-conflict markers", line, cell=cell.number, help="finish the merge")
        cause = f"syntax error: {error.msg}"
        if "Missing parentheses in call" in error.msg or re.search(r"\bexcept [\w.]+, \w+:", error.text or ""):
            cause = f"it is Python 2 ({error.msg})"
        return Unreadable(name, cause, error.lineno or 1, max(error.offset or 1, 1), cell=cell.number)
    except (RecursionError, MemoryError, ValueError):
        return Unreadable(name, "it is nested too deeply, or holds a character that Python refuses", cell=cell.number)
    return None
