"""This module edits a Python file or a notebook by the positions that findings use."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import libcst as cst

from pyroguard.findings import Span
from pyroguard.project.source import Source
from pyroguard.project.text import cells_of, display, is_notebook
from pyroguard.rewrite.draft import Edit, Refusal, Text, unified_diff
from pyroguard.rewrite.tree import N, Tree

StringNode = cst.SimpleString | cst.FormattedStringText
_DECODER = json.JSONDecoder()
_BETWEEN = re.compile(r"[ \t\r\n,:]*")
# This matches one character of a JSON string, and counts a surrogate pair as one.
_CHARACTER = re.compile(r"\\u[dD][89abAB]..\\u[dD][c-fC-F]..|\\u....|\\.|.", re.DOTALL)


class Document:
    def __init__(self, path: Path, data: bytes) -> None:
        self.path, self.data = path, data
        # A notebook's JSON is edited as text too, which keeps its layout and its outputs.
        self.text = Text(path.with_suffix(".json") if is_notebook(path) else path, data)
        self.text.path = path

    @cached_property
    def tree(self) -> Tree:
        return Tree(Source(self.path, self.data))

    @cached_property
    def strings(self) -> list[StringNode]:
        """List the string literals and the fixed parts of f-strings, without docstrings."""
        tree = self.tree
        return [
            one for one in tree.nodes if isinstance(one, StringNode) and not isinstance(tree.parents[one], cst.Expr)
        ]

    @cached_property
    def literals(self) -> dict[str, list[cst.SimpleString]]:
        return _grouped((node.raw_value, node) for node in self.strings if isinstance(node, cst.SimpleString))

    @cached_property
    def names(self) -> dict[str, list[cst.Name]]:
        return _grouped((node.value, node) for node in self.tree.nodes if isinstance(node, cst.Name))

    @cached_property
    def imports(self) -> list[cst.Import | cst.ImportFrom]:
        return [node for node in self.tree.nodes if isinstance(node, cst.Import | cst.ImportFrom)]

    @cached_property
    def _expressions(self) -> dict[Span, cst.BaseExpression]:
        found: dict[Span, cst.BaseExpression] = {}
        for node in self.tree.nodes:
            if isinstance(node, cst.BaseExpression):
                with contextlib.suppress(LookupError):
                    found.setdefault(self.tree.source.span(node), node)
        return found

    def may_spell(self, text: str) -> bool:
        """Tell whether the text may appear in the file, without parsing it."""
        return not text.isascii() or text in self.text.text

    def expression_at(self, span: Span) -> cst.BaseExpression:
        if span not in self._expressions:
            raise Refusal("no expression is there")
        return self._expressions[span]

    def call_at(self, span: Span) -> cst.Call:
        if not isinstance(node := self.expression_at(span), cst.Call):
            raise Refusal("it is not a call")
        return node

    def diff(self, data: bytes) -> str:
        if not is_notebook(self.path):
            return self.text.diff(data)
        cells = zip(cells_of(self.path, self.data), cells_of(self.path, data), strict=True)
        return "".join(
            unified_diff(f"{display(self.path)}:cell {old.number}", old.text, new.text) for old, new in cells
        )

    def replacing(self, span: Span, code: str) -> Edit:
        if span.cell is None:
            return Edit(*self.text.extent(span), code)
        cell = _SavedCell(self.text.text, span.cell)
        first, last = cell.index(span.line, span.column), cell.index(span.end_line, span.end_column)
        spelling = json.dumps(code, ensure_ascii=self.data.isascii())[1:-1]
        if first == last:
            at = cell.extents[first - 1][1] if span.column > 1 else cell.extents[first][0]
            return Edit(at, at, spelling.replace("\\n", "\\n" + cell.line_break) if code.endswith("\n") else spelling)
        return Edit(cell.extents[first][0], cell.extents[last - 1][1], spelling)

    def saved_line(self, span: Span) -> int:
        """Return the line of the saved file on which the span's line starts."""
        return self.text.text.count("\n", 0, self.before(replace(span, column=1), "").start) + 1

    def before(self, span: Span, code: str) -> Edit:
        return self.replacing(replace(span, end_line=span.line, end_column=span.column), code)

    def after(self, span: Span, code: str) -> Edit:
        return self.replacing(replace(span, line=span.end_line, column=span.end_column), code)

    def line_above(self, line: int, code: str, like: Span) -> Edit:
        """Insert a line above `line`, with the cell and the indentation of `like`, which must start a line."""
        if like.cell is None:
            return self.text.above(line, [self.text.indent(like.line) + code])
        return self.before(replace(like, line=line, column=1), " " * (like.column - 1) + code + "\n")

    def edited(self, edits: Iterable[Edit]) -> bytes:
        return self.text.edited(dict.fromkeys(edits))  # Two fixes may need the same import.


def _grouped(items: Iterable[tuple[str, N]]) -> dict[str, list[N]]:
    groups: dict[str, list[N]] = {}
    for key, node in items:
        groups.setdefault(key, []).append(node)
    return groups


class _SavedCell:
    """A saved cell maps each character of a cell's source to its position in the notebook's JSON."""

    def __init__(self, saved: str, number: int) -> None:
        cells = dict(_members(saved, saved.index("{"))).get("cells")
        if cells is None:
            raise Refusal("the notebook is in an old format")
        source = dict(_members(saved, list(_items(saved, cells))[number - 1]))["source"]
        is_list = saved[source] == "["
        starts = list(_items(saved, source)) if is_list else [source]
        self.line_break = f'",{saved[source + 1 : starts[0]]}"' if is_list else ""
        self.extents = [
            character.span()
            for start in starts
            for character in _CHARACTER.finditer(saved, start + 1, _DECODER.raw_decode(saved, start)[1] - 1)
        ]
        code = "".join(_DECODER.raw_decode(saved, source)[0])
        self._starts = [0, *(ending.end() for ending in re.finditer(r"\r\n|\r|\n", code))]

    def index(self, line: int, column: int) -> int:
        return self._starts[line - 1] + column - 1


def _items(saved: str, opening: int) -> Iterator[int]:
    """Yield the offset of each item of a JSON list, or of each key and each value of an object."""
    end = opening + 1
    while (gap := _BETWEEN.match(saved, end)) and saved[gap.end()] not in "]}":
        yield gap.end()
        end = _DECODER.raw_decode(saved, gap.end())[1]


def _members(saved: str, opening: int) -> Iterator[tuple[str, int]]:
    starts = _items(saved, opening)
    return ((_DECODER.raw_decode(saved, key)[0], value) for key, value in zip(starts, starts, strict=True))
