"""The analyser's one window on the user's files.

Every answer is noted in `inputs`, and a cached result is used only while the same questions get the same answers.
So the analyser must ask again for each file that it analyses, and keep nothing of one analysis for the next.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from hashlib import blake2b
from pathlib import Path
from typing import TYPE_CHECKING

from pyroguard.project.config import Config, Configs
from pyroguard.project.modules import Modules
from pyroguard.project.text import Unreadable, absolute, cells_of, display, is_notebook, read_bytes

if TYPE_CHECKING:
    from pyroguard.project.source import Source

MAX_PARSED_BYTES = 1_000_000


@dataclass(slots=True)
class Inputs:
    """The questions asked of a project, with their answers. Paths are absolute."""

    files: dict[str, str] = field(default_factory=dict)  # a digest of the contents
    imports: dict[tuple[str, str, int], str | None] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)
    configs: dict[str, str] = field(default_factory=dict)


class Project:
    def __init__(self, root: Path | None = None) -> None:
        """`root` is the folder being checked, by default the working directory."""
        self.root = absolute(root or ".")
        self.inputs = Inputs()
        self.configs = Configs()
        self.modules = Modules(self.root, self.configs, self._is_script)
        self._data: dict[Path, bytes] = {}
        self._codes: dict[Path, str] = {}
        self._digests: dict[Path, str] = {}
        self._sources: dict[Path, Source | Unreadable] = {}
        self._resolved: dict[tuple[str, Path, int], Path | None] = {}

    def source(self, path: Path) -> Source:
        """The parsed file. Raises `Unreadable`."""
        from pyroguard.project.source import Source

        path = absolute(path)
        self.inputs.files[str(path)] = self.digest(path)
        if path not in self._sources:
            try:
                self._sources[path] = Source(path, self.read(path))
            except Unreadable as error:
                self._sources[path] = error
        found = self._sources[path] = self._sources.pop(path)  # the most recently used come last
        if isinstance(found, Unreadable):
            raise found
        return found

    def code(self, path: Path) -> str:
        """The file's text, without parsing it; empty if it can't be read."""
        self.inputs.files[str(path)] = self.digest(path)
        if path not in self._codes:
            try:
                self._codes[path] = "".join(cell.code for cell in cells_of(path, self.read(path)))
            except Unreadable:
                self._codes[path] = ""
        return self._codes[path]

    def resolve(self, name: str, importer: Path, level: int = 0) -> Path | None:
        """A module of the project: its file, its `__init__.py`, or the folder of a namespace package.

        `level` counts the dots of a relative import, where `name` may be empty. Pyro and torch never resolve.
        """
        question = (name, importer, level)
        if question not in self._resolved:
            self._resolved[question] = self.modules.resolve(name, absolute(importer), level)
        found = self._resolved[question]
        self.inputs.imports[name, str(importer), level] = None if found is None else str(found)
        return found

    def module_name(self, path: Path) -> str:
        name = self.inputs.names[str(path)] = self.modules.module_name(absolute(path))
        return name

    def config_for(self, path: Path) -> Config:
        config = self.configs.of_folder(absolute(path).parent)
        self.inputs.configs[str(path)] = repr((config.no_sites, config.pairs))
        return config

    def read(self, path: Path) -> bytes:
        """The file's bytes, read once, so that its digest and its tree can't disagree. Raises `Unreadable`."""
        if path not in self._data:
            data = read_bytes(path)
            self._data[path] = _without_outputs(path, data) if is_notebook(path) else data
        return self._data[path]

    def digest(self, path: Path) -> str:
        if path not in self._digests:
            try:
                self._digests[path] = blake2b(self.read(path), digest_size=16).hexdigest()
            except Unreadable as error:
                self._digests[path] = f"{error} at {error.finding.span}"
        return self._digests[path]

    def still_gives(self, inputs: Inputs) -> bool:
        """Whether each question in `inputs` gets the same answer now."""
        self.inputs = Inputs()
        for path in inputs.files:
            self.inputs.files[path] = self.digest(Path(path))
        for name, importer, level in inputs.imports:
            self.resolve(name, Path(importer), level)
        for path in inputs.names:
            self.module_name(Path(path))
        for path in inputs.configs:
            self.config_for(Path(path))
        return self.inputs == inputs

    def forget_trees(self) -> None:
        """Bound memory on a large project: a tree takes about a hundred times the room of its text.

        Those of the last analysis stay, since the next file of a package mostly imports the same.
        """
        kept = 0
        for path in reversed(list(self._sources)):
            kept += len(self._data.get(path, b""))
            if kept > MAX_PARSED_BYTES and str(path) not in self.inputs.files:
                del self._sources[path]

    def _is_script(self, path: Path) -> bool:
        try:
            return is_notebook(path) or b"__main__" in self.read(path)
        except Unreadable:
            return False


def _without_outputs(path: Path, data: bytes) -> bytes:
    """Outputs are most of a notebook's bytes, and running it again changes only them."""
    import json

    from pyroguard.project.notebook import python_cells

    texts = python_cells(display(path), data)
    cells = [
        {"cell_type": "code", "source": texts[number]} if number in texts else {"cell_type": "raw"}
        for number in range(1, max(texts, default=0) + 1)
    ]
    return json.dumps({"cells": cells}).encode()
