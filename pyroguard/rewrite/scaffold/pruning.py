"""This module prints a function with only the statements that its draws depend on.

Dependence goes by name, whatever the order of the statements. That keeps a little too much, and where it misses an
alias, the check of the finished guide fails.
"""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence

import libcst as cst

from pyroguard.frontend.syntax.scopes import dotted, targets_of
from pyroguard.rewrite.scaffold.layout import INDENT
from pyroguard.rewrite.tree import children, descendants

_MODULE = cst.Module([])
_MUTATOR = re.compile(
    r"add|append(left)?|clear|discard|extend(left)?|insert|pop(item|left)?|remove|reverse|setdefault|sort|update|"
    r"(?!has_rsample)\w+_"
)
_Conditional = cst.IfExp | cst.BooleanOperation | cst.Lambda | cst.BaseComp


def code(node: cst.CSTNode) -> str:
    return _MODULE.code_for_node(node)


def reads(node: cst.CSTNode) -> Iterator[str]:
    """Yield the names that the node reads. Each field of `self` counts as a name of its own."""
    if isinstance(node, cst.Name):
        yield node.value
    elif isinstance(node, cst.Attribute):
        yield from [f"self.{node.attr.value}"] if dotted(node.value) == "self" else reads(node.value)
    elif isinstance(node, cst.Arg):
        yield from reads(node.value)
    else:
        for child in children(node):
            yield from reads(child)


def _root(node: cst.CSTNode) -> str | None:
    while isinstance(node, cst.Attribute | cst.Subscript) and dotted(node.value) != "self":
        node = node.value
    return next(reads(node), None)


class Pruner:
    """A pruner drops the statements that no draw depends on.

    `draws` has the calls that must be made, and `helpers` those among them that go to other copied functions.
    `user_calls` go to the user's functions that draw nothing, but may change an argument that is needed.
    """

    def __init__(
        self, draws: set[cst.CSTNode], helpers: dict[cst.CSTNode, str], user_calls: set[cst.CSTNode], keeps_all: bool
    ) -> None:
        self.draws, self.helpers, self.user_calls, self.keeps_all = draws, helpers, user_calls, keeps_all
        self.valued: set[str] = set()  # the functions whose result is read
        self.needed: dict[str, set[str]] = {}
        # the names that any function needs, since a helper may change them for its caller
        self._shared: set[str] = set()
        self._function, self._names = "", set[str]()

    def bodies(self, functions: dict[str, cst.FunctionDef]) -> dict[str, list[str]]:
        while True:
            before = len(self.valued) + sum(map(len, self.needed.values()))
            done = {name: self._body(name, function) for name, function in functions.items()}
            if before == len(self.valued) + sum(map(len, self.needed.values())):
                return done

    def _body(self, name: str, function: cst.FunctionDef) -> list[str]:
        outer = self._function, self._names
        self._function, self._names = name, self.needed.setdefault(name, set())
        try:
            return self._block(function.body, followed=False)
        finally:
            self._function, self._names = outer

    def _use(self, node: cst.CSTNode) -> str:
        """Mark the node's value as needed, and return its code."""
        self._names.update(reads(node))
        self._shared.update(self._names)
        self.valued.update(self.helpers[inner] for inner in descendants(node) if inner in self.helpers)
        return code(node).strip()

    def _draws(self, node: cst.CSTNode) -> bool:
        return any(inner in self.draws for inner in descendants(node))

    def _for_effect(self, node: cst.CSTNode) -> list[str]:
        """Return statements that make the node's draws and discard its value."""
        if not self._draws(node):
            return []
        if node in self.draws and isinstance(node, cst.Call):
            for part in (node.func, *node.args):
                self._use(part)
            return [code(node.with_changes(lpar=(), rpar=()))]
        if isinstance(node, cst.IfExp):
            return self._choice(node.test, self._for_effect(node.body), self._for_effect(node.orelse))
        if (
            isinstance(node, cst.ListComp)
            and not node.for_in.ifs
            and node.for_in.inner_for_in is None
            and (body := self._for_effect(node.elt))
        ):
            return [f"for {code(node.for_in.target)} in {self._use(node.for_in.iter)}:", *_indented(body)]
        lazy = (inner for inner in descendants(node) if isinstance(inner, cst.GeneratorExp | cst.Lambda))
        if isinstance(node, _Conditional) or (isinstance(node, cst.BaseExpression) and any(map(self._draws, lazy))):
            return [self._use(node)]
        return [line for child in children(node) for line in self._for_effect(child)]

    def _choice(
        self, test: cst.BaseExpression, then: list[str], otherwise: list[str], chained: bool = False
    ) -> list[str]:
        if not then and not otherwise:
            return [self._use(test)] if self._changes_needed(test) else self._for_effect(test)
        if not then:
            return [f"if {_negated(test, self._use(test))}:", *_indented(otherwise)]
        lines = [f"if {self._use(test)}:", *_indented(then)]
        if chained and otherwise and otherwise[0].startswith("if "):
            return [*lines, "el" + otherwise[0], *otherwise[1:]]
        return [*lines, "else:", *_indented(otherwise)] if otherwise else lines

    def _changes_needed(self, node: cst.CSTNode) -> bool:
        for inner in descendants(node):
            if isinstance(inner, cst.NamedExpr) and self._is_needed(inner.target):
                return True
            method = inner.func if isinstance(inner, cst.Call) else None
            if isinstance(method, cst.Attribute) and _MUTATOR.fullmatch(method.attr.value) and self._is_needed(method):
                return True
        return False

    def _is_needed(self, target: cst.CSTNode) -> bool:
        return _root(target) in (self._names if isinstance(target, cst.Name) else self._shared)

    def _block(self, block: cst.CSTNode | None, followed: bool) -> list[str]:
        """Prune a block. `followed` says whether kept code can run after it, so that an early exit matters."""
        statements: list[cst.CSTNode] = []
        while isinstance(block, cst.Else | cst.Finally):
            block = block.body
        for statement in (
            block.body if isinstance(block, cst.IndentedBlock | cst.SimpleStatementSuite) else [block] if block else []
        ):
            statements += statement.body if isinstance(statement, cst.SimpleStatementLine) else [statement]
        exits = (
            at
            for at, one in enumerate(statements)
            if isinstance(one, cst.Return | cst.Raise | cst.Break | cst.Continue)
        )
        lines: list[str] = []
        for statement in reversed(statements[: next(exits, len(statements)) + 1]):
            lines[:0] = self._statement(statement, followed or bool(lines))
        return lines

    def _statement(self, node: cst.CSTNode, followed: bool) -> list[str]:
        match node:
            case cst.If(test=test, body=body, orelse=orelse):
                return self._choice(
                    test, self._block(body, followed), self._block(orelse, followed), isinstance(orelse, cst.If)
                )
            case cst.For() | cst.While():
                return self._loop(node, followed)
            case cst.With(items=items, body=body):
                lines = self._block(body, followed)
                if not lines and not any(map(self._is_needed, targets_of(node))):
                    return []
                heads = (self._use(one.item) + (f" as {code(one.asname.name)}" if one.asname else "") for one in items)
                return [f"with {', '.join(heads)}:", *_indented(lines)]
            case cst.FunctionDef(name=cst.Name(value=name)):
                if name not in self._names:
                    return []
                if not self._draws(node) or self.keeps_all:
                    return self._whole(node)
                self.valued.add(name)
                lines = self._body(name, node)
                self._names.update(self.needed[name])
                self.needed[name].update(self._names)
                decorators = [f"@{self._use(one.decorator)}" for one in node.decorators]
                return [*decorators, f"def {name}({self._use(node.params)}):", *_indented(lines)]
            case cst.Return(value=value):
                if value is not None and self._function in self.valued:
                    return [f"return {self._use(value)}"]
                return [*(self._for_effect(value) if value else ()), *["return"] * followed]
            case cst.Break() | cst.Continue():
                return [type(node).__name__.lower()]
            case cst.Raise():
                return self._whole(node) if self.keeps_all else []
            case cst.Global(names=names) | cst.Nonlocal(names=names):
                self._names.update(one.name.value for one in names if one.name.value in self._shared)
                return [code(node)] if any(one.name.value in self._names for one in names) else []
            case cst.BaseCompoundStatement():
                inner = [one for one in descendants(node) if isinstance(one, cst.BaseSmallStatement | cst.ClassDef)]
                leaves = followed and any(isinstance(one, cst.Return | cst.Break | cst.Continue) for one in inner)
                return self._whole(node) if leaves or self._draws(node) or any(map(self._defines_needed, inner)) else []
        if (
            self._defines_needed(node)
            or self._changes_needed(node)
            or (self.keeps_all and not isinstance(getattr(node, "value", None), cst.Name))
        ):
            return [self._use(node.with_changes(semicolon=cst.MaybeSentinel.DEFAULT))]
        if (
            isinstance(node, cst.Expr)
            and node.value in self.user_calls
            and not self._shared.isdisjoint(reads(node.value.with_changes(func=cst.Ellipsis())))
        ):
            return [self._use(node.value)]
        return self._for_effect(node)

    def _defines_needed(self, node: cst.CSTNode) -> bool:
        if isinstance(node, cst.Import | cst.ImportFrom):
            return not isinstance(node.names, Sequence) or any(
                next(reads(one.asname or one.name)) in self._names for one in node.names
            )
        return any(map(self._is_needed, targets_of(node)))

    def _loop(self, node: cst.For | cst.While, followed: bool) -> list[str]:
        head = node.iter if isinstance(node, cst.For) else node.test
        after = self._block(node.orelse, followed)
        kept = self._block(node.body, followed)
        works = any(not line.lstrip().startswith(("if ", "elif ", "else:", "break", "continue")) for line in kept)
        if (
            not works
            and not after
            and not self._draws(head)
            and not any(self._draws(one) for one in descendants(node.body))
        ):
            return []
        body = self._block(node.body, followed=True)
        while body and body[-1] == "continue":
            body.pop()
        opening = f"for {code(node.target)} in" if isinstance(node, cst.For) else "while"
        return [f"{opening} {self._use(head)}:", *_indented(body), *(["else:", *_indented(after)] if after else ())]

    def _whole(self, node: cst.CSTNode) -> list[str]:
        self._use(node)
        bare = node.with_changes(leading_lines=()) if isinstance(node, cst.BaseCompoundStatement) else node
        return textwrap.dedent(code(bare)).rstrip("\n").split("\n")


def _indented(lines: Iterable[str]) -> list[str]:
    return [INDENT + line.replace("\n", "\n" + INDENT) for line in lines] or [INDENT + "pass"]


def _negated(test: cst.BaseExpression, text: str) -> str:
    if isinstance(test, cst.UnaryOperation) and isinstance(test.operator, cst.Not) and not test.lpar:
        return code(test.expression)
    return f"not ({text})" if isinstance(test, cst.BooleanOperation | cst.IfExp | cst.NamedExpr) else f"not {text}"
