"""A parsed file or notebook, and the positions and comments of its nodes."""

from __future__ import annotations

import re
import unicodedata
from functools import cached_property
from pathlib import Path

import libcst as cst

from pyroguard.findings import Span
from pyroguard.project.lexing import Directive, directives_in
from pyroguard.project.limits import MAX_MARKS, is_too_dense
from pyroguard.project.notebook import stand_in
from pyroguard.project.positions import Definition, Layout, Position, definition_names
from pyroguard.project.syntax import refuse_excess, syntax_fault
from pyroguard.project.text import Cell, Unreadable, cells_of, display

__all__ = ["Source", "Unreadable"]


class Source:
    """`modules` has one tree for a Python file, and one for each code cell of a notebook, in order.

    A cell that doesn't parse would fail if it were run, so only the names that it binds are kept, as unknowns.
    """

    def __init__(self, path: Path, data: bytes) -> None:
        self.path = path
        self.display = display(path)
        self._parts: list[_Part] = []
        self.cell_faults: dict[int, Unreadable] = {}
        for cell in cells_of(path, data):
            refuse_excess(self.display, cell)
            try:
                self._parts.append(_Part(cell, _parse(self.display, cell)))
            except Unreadable as fault:
                if cell.number is None:
                    raise
                self.cell_faults[cell.number] = fault
                if (bindings := stand_in(cell)) and not syntax_fault(self.display, bindings):
                    self._parts.append(_Part(bindings, _parse(self.display, bindings)))
        self.modules: tuple[cst.Module, ...] = tuple(part.module for part in self._parts)
        self.codes = tuple(part.cell.code for part in self._parts)
        self._has_directives = any(part.directives for part in self._parts)

    def span(self, node: object) -> Span:
        """Where `node` is; for a `def` or a `class`, where its name is."""
        if isinstance(node, Definition):
            for part in self._parts:
                if start := part.names.get(node):
                    return self._span(part, start, (start[0], start[1] + len(node.name.value)))
            node = node.name
        if isinstance(node, cst.Module):
            return self._span(self._parts[self.modules.index(node)], (1, 1), (1, 1))
        assert isinstance(node, cst.CSTNode)
        part = self._part_of(node)
        return self._span(part, *part.layout.extent(node))

    def text_of(self, node: object) -> str:
        """The node's code, without the brackets and whitespace around it."""
        assert isinstance(node, cst.CSTNode)
        layout = Layout(cst.Module(body=[node]))  # type: ignore[list-item]  # printing takes any node
        try:
            layout.reach(node)
        except TypeError:  # a few kinds print only with their parent's help
            layout = self._part_of(node).layout
        return layout.text(node)

    def directives(self, node: object) -> tuple[Directive, ...]:
        """The directives on the node's lines; for a `def` or `class`, on its header and the comments just above."""
        if not self._has_directives:
            return ()
        assert isinstance(node, cst.CSTNode)
        part = self._part_of(node)
        if not part.directives:
            return ()
        (first, _), (last, _) = part.layout.extent(node)
        if isinstance(node, Definition):
            last = part.layout.position(part.layout.outer[node.body][0])[0]
            if node.decorators:
                first = part.layout.extent(node.decorators[0])[0][0]
            while first > 1 and part.lines[first - 2].lstrip().startswith("#"):
                first -= 1
        return tuple(directive for directive in part.directives if first <= directive.line <= last)

    def _part_of(self, node: cst.CSTNode) -> _Part:
        for part in self._parts:
            if part.layout.reach(node):
                return part
        raise LookupError(f"this {type(node).__name__} is not in {self.display}")

    def _span(self, part: _Part, start: Position, end: Position) -> Span:
        shifts = part.cell.shifts
        column, end_column = (column + shifts.get(line, 0) for line, column in (start, end))
        return Span(self.display, start[0], column, end[0], end_column, part.cell.number)


class _Part:
    def __init__(self, cell: Cell, module: cst.Module) -> None:
        self.cell = cell
        self.module = module
        self.layout = Layout(module)
        self.directives = tuple(directives_in(cell.code))
        if not unicodedata.is_normalized("NFKC", cell.code):
            self._normalise_names()

    @cached_property
    def names(self) -> dict[cst.CSTNode, Position]:
        return definition_names(self.module, self.cell.code)

    @cached_property
    def lines(self) -> list[str]:
        return self.cell.code.split("\n")

    def _normalise_names(self) -> None:
        """To Python, the micro sign and the Greek mu are one name. Positions are taken first, from what is written."""
        self.layout.reach(None)
        for node in self.layout.outer:
            if isinstance(node, cst.Name):
                object.__setattr__(node, "value", unicodedata.normalize("NFKC", node.value))


def _parse(name: str, cell: Cell) -> cst.Module:
    code = cell.code
    if is_too_dense(code):
        cause = f"it has more than {MAX_MARKS:,} lines, commas, brackets and operators"
        raise Unreadable(name, cause, cell=cell.number, help="move its data to a file of its own")
    if "\f" in code:  # libcst loses a form feed that opens a line, and with it the columns
        code = re.sub(r"(?m)^[ \t\f]*\f[ \t\f]*$", "", code)
    try:
        return cst.parse_module(code)
    except cst.ParserSyntaxError as error:
        cause = "the parser, libcst, can't read this statement, though Python can"
        refusal = Unreadable(
            name, cause, error.editor_line, error.editor_column, cell=cell.number, help="write it more plainly"
        )
    except (cst.CSTValidationError, SyntaxError, RecursionError, ValueError) as error:
        refusal = Unreadable(name, f"the parser, libcst, can't read it ({error})", cell=cell.number)
    raise syntax_fault(name, cell) or refusal
