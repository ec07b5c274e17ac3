"""What a search of a file's text shows without parsing it: its imports and its ignore comments."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from pyroguard.findings import Span
from pyroguard.project.lexing import directives_in, logical_line_end
from pyroguard.project.text import Cell

PYRO_PACKAGES = ("pyro", "pyroapi", "pyroguard")
_IMPORT = r"(?:^|[;:])[ \t]*(?:from\b[ \t]*(\.*)[ \t]*([\w.]*)[ \t]*\b)?import\b[ \t]*(\([^)]*|[^\n#;]*)"


class Ignore(NamedTuple):
    """A `# pyroguard: ignore[...]` comment, and the lines of the statement that it covers."""

    rules: tuple[str, ...]
    span: Span
    first_line: int
    last_line: int


class Outline(NamedTuple):
    uses_pyro: bool = False
    imports: tuple[tuple[str, int], ...] = ()  # every module that an import may mean, with its count of dots
    ignores: tuple[Ignore, ...] = ()


def outline(name: str, cells: tuple[Cell, ...]) -> Outline:
    """Imports in strings count too: taking too many files for Pyro programs costs only time."""
    code = "".join(cell.code for cell in cells).replace("\\\n", " ").replace("\f", " ")
    imports = dict.fromkeys(imports_in(code))
    uses_pyro = any(module.partition(".")[0] in PYRO_PACKAGES and not level for module, level in imports)
    uses_pyro = uses_pyro or bool(re.search(r"""\(\s*["']pyro["'.]""", code))  # as in `import_module("pyro")`
    return Outline(uses_pyro, tuple(imports), tuple(ignore for cell in cells for ignore in _ignores(name, cell)))


def imports_in(code: str) -> Iterator[tuple[str, int]]:
    for match in re.finditer(_IMPORT, code, re.MULTILINE):
        dots, module, names = match.groups()
        members = re.findall(r"(?:^|[,(])\s*([\w.]+)", re.sub("#.*", "", names))
        if dots is None:
            for member in members:  # `import a.b` binds `a`, and so offers what `a` holds
                parts = member.split(".")
                yield from ((".".join(parts[:end]), 0) for end in range(1, len(parts) + 1))
        else:
            yield module, len(dots)
            yield from ((f"{module}.{member}".lstrip("."), len(dots)) for member in members)


def _ignores(name: str, cell: Cell) -> Iterator[Ignore]:
    statements = _statements(cell.code)
    first = last = 0
    for directive in directives_in(cell.code):
        if directive.word != "ignore":
            continue
        while last < directive.line:  # so a comment on its own line covers the statement below
            first, last = next(statements, (directive.line, directive.line))
        listed = re.match(r"\[([^]]*)\]", directive.rest)
        rules = tuple(re.findall(r"[^\s,]+", listed[1])) if listed else ()
        end = len(cell.text.split("\n")[directive.line - 1].rstrip()) + 1
        column = directive.column + cell.shifts.get(directive.line, 0)
        yield Ignore(rules, Span(name, directive.line, column, directive.line, end, cell.number), first, last)


def _statements(code: str) -> Iterator[tuple[int, int]]:
    """The first and last line of each simple statement or header. Decorators go with what they decorate."""
    start, line, first = 0, 1, None
    while start < len(code):
        end = logical_line_end(code, start)
        text = code[start:end].lstrip()
        after = line + code.count("\n", start, end)
        if text and not text.startswith("#"):
            first = first or line
            if not text.startswith("@"):
                yield first, after - 1
                first = None
        start, line = end, after
