"""The positions of nodes.

libcst's own provider copies the tree and costs several parses; this counts printed tokens.
"""

from __future__ import annotations

import ast
import re
from bisect import bisect_right
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

import libcst as cst
from libcst._nodes.internal import CodegenState

from pyroguard.project.syntax import tree_of

DefinitionNode = cst.FunctionDef | cst.ClassDef
Position = tuple[int, int]  # line and column, from 1
_BLOCKS = ("finalbody", "orelse", "handlers", "cases", "body")  # the fields that hold statements, last first


class TokenLayout(CodegenState):
    """A printer that notes each node's tokens. It prints one top-level statement at a time, only as far as is asked."""

    def __init__(self, module: cst.Module) -> None:
        super().__init__(module.default_indent, module.default_newline)
        self._unprinted = iter((*module.header, *module.body))
        self._open: list[int] = []
        self._syntactic: list[tuple[cst.CSTNode, int, cst.CSTNode | None, cst.CSTNode | None]] = []
        self._offsets = [0]  # of each token
        self._line_offsets = [0]
        self.outer: dict[cst.CSTNode, tuple[int, int]] = {}  # with the whitespace and brackets that the node owns
        self._inner: dict[cst.CSTNode, tuple[int, int]] = {}

    def reach(self, node: object) -> bool:
        """Print until `node` has been printed, and tell whether it is in this module."""
        while node not in self.outer:
            statement = next(self._unprinted, None)
            if statement is None:
                return False
            done = len(self.tokens)
            statement._codegen(self)
            base, fresh = self._offsets.pop(), self.tokens[done:]
            self._offsets += accumulate(map(len, fresh), initial=base)
            self._line_offsets += (base + newline.end() for newline in re.finditer("\n", "".join(fresh)))
        return True

    def extent(self, node: cst.CSTNode) -> tuple[Position, Position]:
        start, end = self._inner.get(node) or self.outer[node]
        return self.position(start), self.position(end)

    def text(self, node: cst.CSTNode) -> str:
        start, end = self._inner.get(node) or self.outer[node]
        return "".join(self.tokens[start:end])

    def position(self, token: int) -> Position:
        offset = self._offsets[token]
        line = bisect_right(self._line_offsets, offset)
        return line, offset - self._line_offsets[line - 1] + 1

    def before_codegen(self, node: cst.CSTNode) -> None:
        self._open.append(len(self.tokens))

    def after_codegen(self, node: cst.CSTNode) -> None:
        self.outer[node] = (self._open.pop(), len(self.tokens))

    def record_syntactic_position(
        self, node: cst.CSTNode, *, start_node: cst.CSTNode | None = None, end_node: cst.CSTNode | None = None
    ) -> Any:
        self._syntactic.append((node, len(self.tokens), start_node, end_node))
        return self  # a generator's context manager would double the cost

    def __enter__(self) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        node, start, start_node, end_node = self._syntactic.pop()
        end = len(self.tokens)
        if start_node is not None:
            start = (self._inner.get(start_node) or self.outer[start_node])[0]
        if end_node is not None:
            end = (self._inner.get(end_node) or self.outer[end_node])[1]
        self._inner[node] = (start, end)


def definition_names(module: cst.Module, code: str) -> dict[cst.CSTNode, Position]:
    """Locate the name of each `def` and `class` with the interpreter's parser: most files need no other position.

    A name is left out where the two trees disagree on it, or where it isn't on the line of its keyword.
    """
    written: dict[str, list[Position]] = {}
    lines = code.split("\n")
    pending: list[ast.AST] = list(filter(None, [tree_of(code)]))
    while pending:
        found = pending.pop()
        if isinstance(found, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
            line = lines[found.lineno - 1]
            rest = line.split(None, 2 if isinstance(found, ast.AsyncFunctionDef) else 1)[-1]
            if rest.startswith(found.name):
                written.setdefault(found.name, []).append((found.lineno, len(line) - len(rest) + 1))
        pending += (child for part in _BLOCKS for child in getattr(found, part, ()))
    defined: dict[str, list[DefinitionNode]] = {}
    for node in _definitions(module):
        defined.setdefault(node.name.value, []).append(node)
    return {
        node: place
        for name, nodes in defined.items()
        if len(nodes) == len(written.get(name, ()))
        for node, place in zip(nodes, sorted(written[name]), strict=True)
    }


def _definitions(module: cst.Module) -> Iterator[DefinitionNode]:
    pending: list[object] = [module]
    while pending:
        node = pending.pop()
        if isinstance(node, list | tuple):
            pending += reversed(node)
        elif node is not None and type(node) not in (cst.SimpleStatementLine, cst.SimpleStatementSuite):
            if isinstance(node, DefinitionNode):
                yield node
            pending += (getattr(node, part, None) for part in _BLOCKS)
