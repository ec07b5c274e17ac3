"""Which files import which, by their outlines. Plain sets serve: importing networkx costs more than a cached run."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterable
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

        Only a file that spells a target's name is outlined, so that checking one file of many stays quick.
        """
        unlinked = {path: _raw(path) for path in candidates if path not in targets}
        linked, frontier = set(), set(targets)
        while frontier := {path for path in frontier if path.suffix == ".py"}:
            names = {path.parent.name if path.stem == "__init__" else path.stem for path in frontier}
            packages = {path.parent for path in frontier if path.stem == "__init__"}  # `from . import x` names none
            spelt = re.compile(b"(?:%s)(?![a-zA-Z0-9_])" % b"|".join(re.escape(os.fsencode(name)) for name in names))
            plain = all(name.isascii() for name in names)  # other names are spelt differently in other encodings
            frontier = {
                path
                for path, data in unlinked.items()
                if (not plain or spelt.search(data) or (packages and not packages.isdisjoint(path.parents)))
                and self.imported_by(path) & frontier
            }
            linked |= frontier
            unlinked = {path: data for path, data in unlinked.items() if path not in frontier}
        return linked


def _raw(path: Path) -> bytes:
    try:
        data = read_bytes(path)
    except Unreadable:
        return b""
    if len(data) > 100_000:  # a notebook's images are single long lines
        return b"\n".join(
            line for line in data.split(b"\n") if len(line) < 1000 or b"import" in line or b"%run" in line
        )
    return data
