"""This module finds the other files that a change to one file may bear on."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from pathlib import Path

import libcst as cst

from pyroguard.findings import Place
from pyroguard.project.cache import Cache
from pyroguard.project.discovery import is_excluded, walk
from pyroguard.project.graph import ImportGraph
from pyroguard.project.project import Project
from pyroguard.project.text import Unreadable
from pyroguard.rewrite.tree import Tree, argument, last_name


def importers(project: Project, path: Path) -> list[Path]:
    """Return the project's files that may import this one, directly or through each other."""
    candidates = walk(project.modules.reach(path.parent), project.configs, is_checked=False)
    found = ImportGraph(project, Cache(None)).importers({path}, candidates)
    return sorted(one for one in found if not is_excluded(one, project.configs))


def uncoupled_uses(project: Project, path: Path, names: Collection[str]) -> Iterator[Place]:
    """Yield each place where an importer of the file reads one of its `names` outside a call of `couple`."""
    for importer in importers(project, path) if names else ():
        try:
            tree = Tree(project.source(importer))
        except Unreadable:
            continue
        index = tree.source.index
        imported = {alias for alias, dotted in index.aliases if dotted.rpartition(".")[2] in names}
        imported.update(names if index.has_star else ())
        for node in tree.nodes:
            is_named = last_name(node) in (imported if isinstance(node, cst.Name) else names)
            if is_named and tree.is_read(node) and not _is_coupled(tree, node):
                yield Place(tree.source, node)


def _is_coupled(tree: Tree, node: cst.CSTNode) -> bool:
    outer = [node, *tree.ancestors(node)]
    calls = (one for one in outer if isinstance(one, cst.Call) and last_name(one.func) == "couple")
    return any(argument(call, 1, "guide") in outer for call in calls)
