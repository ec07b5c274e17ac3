"""This module finds or adds an import of the `constraints` module."""

from __future__ import annotations

from collections.abc import Iterator

import libcst as cst
from libcst.helpers import get_full_name_for_node

from pyroguard.rewrite.draft import Edit, Refusal
from pyroguard.rewrite.fix.document import Document
from pyroguard.rewrite.tree import Tree

_MODULES = ("pyro.distributions.constraints", "torch.distributions.constraints")
_Import = cst.Import | cst.ImportFrom


def constraints_at(call: cst.Call, document: Document) -> tuple[str, list[Edit]]:
    """Return the shortest name for the module that is in scope at the call, or else a new import of it."""
    tree = document.tree
    bindings = [(node, *bound) for node in document.imports for bound in _bound(node)]
    visible = [(node, name, target) for node, name, target in bindings if _is_visible(tree, node, call)]
    spellings = [
        name + module.removeprefix(target)
        for _, name, target in visible
        for module in _MODULES
        if f"{module}.".startswith(f"{target}.")
        and all(other == target for _, same, other in bindings if same == name)
        and not _is_rebound(document, name)
    ]
    if spellings:
        return min(spellings, key=lambda spelling: spelling.count(".")), []
    lines = (tree.parents[node] for node, _, target in visible if target.partition(".")[0] == "pyro")
    line = next((line for line in lines if isinstance(tree.parents[line], cst.Module)), None)
    if line is None or "constraints" in document.names:
        raise Refusal("`constraints` can't be imported")
    span = tree.source.span(line)
    return "constraints", [document.line_above(span.line, "from pyro.distributions import constraints", like=span)]


def _bound(statement: _Import) -> Iterator[tuple[str, str]]:
    """Yield each name that the import binds, with the dotted name that it stands for."""
    package = ""
    if isinstance(statement, cst.ImportFrom):
        module = get_full_name_for_node(statement.module) if statement.module else ""
        package = f"{'.' * len(statement.relative)}{module}."
    if isinstance(statement.names, cst.ImportStar):
        yield "*", package + "*"
        return
    for alias in statement.names:
        name = alias.evaluated_name if alias.asname else alias.evaluated_name.partition(".")[0]
        yield alias.evaluated_alias or name, package + name


def _is_visible(tree: Tree, statement: _Import, call: cst.Call) -> bool:
    """Tell whether the import always runs before the call, in a scope that the call sees."""
    block = tree.parents[tree.parents[statement]]
    encloses = block in tree.ancestors(call) and not isinstance(tree.parents.get(block), cst.ClassDef)
    span = tree.source.span
    return (encloses or isinstance(block, cst.Module)) and span(statement).order < span(call).order


def _is_rebound(document: Document, name: str) -> bool:
    """Tell whether the name appears anywhere but in an import, beside a dot or as an argument."""
    tree = document.tree
    return any(
        not isinstance(tree.parents[node], cst.Attribute | cst.Arg) and not any(map(_is_import, tree.ancestors(node)))
        for node in document.names.get(name, ())
    )


def _is_import(node: cst.CSTNode) -> bool:
    return isinstance(node, _Import)
