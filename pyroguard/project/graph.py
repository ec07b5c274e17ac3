"""Which files import which, by their outlines. Plain sets serve: importing networkx costs more than a cached run."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from pyroguard.project.cache import Cache
from pyroguard.project.outline import Outline, outline
from pyroguard.project.project import Project
from pyroguard.project.text import Unreadable, cells_of, display, read_bytes


class ImportGraph:
    def __init__(self, project: Project, cache: Cache) -> None:
        self._project = project
        self._cache = cache
        self._outlines: dict[Path, Outline] = {}
        self._imported: dict[Path, set[Path]] = {}

    def outline(self, path: Path) -> Outline:
        if path not in self._outlines:
            digest = self._project.digest(path)
            found = self._cache.outline(path, digest)
            if found is None:
                try:
                    found = outline(display(path), cells_of(path, self._project.read(path)))
                except Unreadable:  # reported when the file is checked
                    found = Outline()
                self._cache.keep_outline(path, digest, found)
            self._outlines[path] = found
        return self._outlines[path]

    def imported_by(self, path: Path) -> set[Path]:
        if path not in self._imported:
            found = (self._project.resolve(name, path, level) for name, level in self.outline(path).imports)
            self._imported[path] = {module for module in found if module is not None and module.suffix == ".py"}
        return self._imported[path]

    def closure(self, paths: Iterable[Path]) -> set[Path]:
        """`paths` and every file that they import, directly or not."""
        seen = set(paths)
        pending = list(seen)
        while pending:
            fresh = self.imported_by(pending.pop()) - seen
            seen |= fresh
            pending += fresh
        return seen

    def using_pyro(self, paths: Collection[Path]) -> set[Path]:
        """Those of `paths` that import Pyro, directly or through other files of the project."""
        importers: dict[Path, list[Path]] = {}
        seen, pending, reached = set(paths), list(paths), []
        while pending:
            path = pending.pop()
            if self.outline(path).uses_pyro:
                reached.append(path)
                continue
            for module in self.imported_by(path):
                importers.setdefault(module, []).append(path)
                if module not in seen:
                    seen.add(module)
                    pending.append(module)
        users = set(reached)
        while reached:
            fresh = set(importers.get(reached.pop(), ())) - users
            users |= fresh
            reached += fresh
        return users.intersection(paths)

    def importers(self, targets: Collection[Path], candidates: Iterable[Path]) -> set[Path]:
        """The candidates that import one of `targets`, directly or through each other.

        Only a file that seems to import a target's name is outlined, so that checking one file of many stays quick.
        """
        unlinked = set(candidates).difference(targets)
        linked, frontier = set(), set(targets)
        while frontier := {path for path in frontier if path.suffix == ".py"}:
            frontier = set(self._direct_importers(frontier, unlinked))
            linked |= frontier
            unlinked -= frontier
        return linked

    def _direct_importers(self, targets: set[Path], candidates: set[Path]) -> Iterator[Path]:
        names = {path.parent.name if path.stem == "__init__" else path.stem for path in targets}
        packages = {path.parent for path in targets if path.stem == "__init__"}  # `from . import x` names none
        spelt = re.compile(rb"(?:%s)(?!\w)" % b"|".join(re.escape(os.fsencode(name)) for name in names))
        searchable = all(name.isascii() for name in names)  # other names are spelt differently in other encodings
        for path in candidates:
            in_package = packages and not packages.isdisjoint(path.parents)
            if searchable and not in_package and not any(map(_may_be_in_import, spelt.finditer(_raw(path)))):
                continue
            imports = (found for found in self.outline(path).imports if found[0].rpartition(".")[2] in (*names, ""))
            if any(self._project.resolve(module, path, level) in targets for module, level in imports):
                yield path


def _may_be_in_import(name: re.Match[bytes]) -> bool:
    """Whether the name follows an import's keyword, or is on a line of bare names that may continue an import."""
    data, start, end = name.string, name.start(), name.end()
    before = re.split(rb"[\r\n]|\\n", data[max(start - 200, 0) : start])[-1]  # a notebook escapes its newlines
    if b"import" in before or b"from" in before or b"%run" in before:
        return True
    listed = re.match(rb"""[\w.]*[ \t]*(?:[,)#;\\"\r\n]|as\b|import\b|$)""", data[end : end + 200])
    return bool(listed and re.fullmatch(rb"""[\w\s.,"\\\x80-\xff]*""", before))


def _raw(path: Path) -> bytes:
    try:
        return read_bytes(path)
    except Unreadable:
        return b""
