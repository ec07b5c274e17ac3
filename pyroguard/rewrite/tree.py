"""This module navigates a file's syntax tree."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TypeVar

import libcst as cst

from pyroguard.project.source import Source

N = TypeVar("N")
FunctionNode = cst.FunctionDef | cst.Lambda


class Tree:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.parents: dict[object, cst.CSTNode] = {}
        self.nodes: list[cst.CSTNode] = []  # in the order of the text
        for module in source.modules:
            for node in descendants(module):
                self.nodes.append(node)
                self.parents.update(dict.fromkeys(children(node), node))

    def __contains__(self, node: object) -> bool:
        return node in self.parents

    def ancestors(self, node: object) -> Iterator[cst.CSTNode]:
        while node in self.parents:
            node = parent = self.parents[node]
            yield parent

    def enclosing(self, node: object, kind: type[N]) -> N | None:
        return next((outer for outer in self.ancestors(node) if isinstance(outer, kind)), None)

    def function_of(self, node: object) -> FunctionNode | None:
        return next((outer for outer in self.ancestors(node) if isinstance(outer, FunctionNode)), None)

    def class_of(self, function: FunctionNode) -> cst.ClassDef | None:
        """Return the class that the function is a method of, or None."""
        outer = next((one for one in self.ancestors(function) if isinstance(one, FunctionNode | cst.ClassDef)), None)
        return outer if isinstance(outer, cst.ClassDef) else None

    def is_read(self, node: cst.CSTNode) -> bool:
        """Tell whether a name or an attribute is evaluated, rather than bound or used as a label."""
        match self.parents[node]:
            case cst.Attribute(attr=name) | cst.Arg(keyword=name) | cst.Param(name=name):
                return node is not name
            case cst.FunctionDef() | cst.ClassDef() | cst.AssignTarget() | cst.ImportAlias() | cst.AsName():
                return False
        return not isinstance(self.parents[node], cst.ImportFrom)

    def always_runs(self, node: cst.CSTNode, outer: cst.CSTNode) -> bool:
        """Tell whether evaluating `outer` evaluates the node exactly once."""
        while node is not outer:
            inner, node = node, self.parents[node]
            match node:
                case cst.IfExp(test=first) | cst.BooleanOperation(left=first) if inner is not first:
                    return False
                case cst.Comparison(comparisons=[_, *later]) if inner in later:
                    return False
                case cst.Lambda() | cst.BaseComp():
                    return False
        return True

    def last_line(self, statement: cst.CSTNode) -> int:
        """Return the statement's last line. For a `def`, that is the end of the body, which its span leaves out."""
        while isinstance(statement, cst.FunctionDef | cst.ClassDef | cst.IndentedBlock):
            statement = statement.body[-1] if isinstance(statement, cst.IndentedBlock) else statement.body
        return self.source.span(statement).end_line


def children(node: cst.CSTNode) -> list[cst.CSTNode]:
    """List the node's children, without whitespace. `node.children` would copy the node to find them."""
    found: list[cst.CSTNode] = []
    for name in _ORDER.get(type(node)) or node.__dataclass_fields__:
        if not name.startswith(("whitespace", "leading_", "trailing_", "lines_", "lpar", "rpar", "comma")):
            value = getattr(node, name)
            found += [
                one for one in (value if isinstance(value, list | tuple) else (value,)) if isinstance(one, cst.CSTNode)
            ]
    return found


_ORDER: dict[type, tuple[str, ...]] = {cst.Dict: ("elements",), cst.Assign: ("value", "targets")}


def descendants(node: cst.CSTNode) -> Iterator[cst.CSTNode]:
    """Yield the node and all its descendants."""
    pending = [node]
    while pending:
        node = pending.pop()
        yield node
        pending += reversed(children(node))


def last_name(node: object) -> str | None:
    """Return the last part of a name: `c` for both `c` and `a.b.c`."""
    return node.value if isinstance(node, cst.Name) else node.attr.value if isinstance(node, cst.Attribute) else None


def argument(call: cst.Call, position: int | None, *keywords: str) -> cst.BaseExpression | None:
    for at, given in enumerate(call.args):
        if given.keyword.value in keywords if given.keyword else at == position:
            return None if any(one.star for one in call.args[: at + 1] if not given.keyword) else given.value
    return None


def unused(name: str, taken: set[str]) -> str:
    """Return the first of `name`, `name_2` and so on that is free, and add it to `taken`."""
    choice = next(one for n in range(1, len(taken) + 2) if (one := f"{name}_{n}" if n > 1 else name) not in taken)
    taken.add(choice)
    return choice
