"""The resolution of imports to files. Where the code doesn't show `sys.path`, the usual set-ups are tried."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Container, Iterator
from pathlib import Path

from pyroguard.project.config import DEFAULT_EXCLUDE, Configs

# The analyser knows these by their meaning, so a copy in the project is read only for `contrib` packages.
MODELLED = frozenset({"pyro", "pyroapi", "pyroguard", "torch"})
# A folder or a far-away file with one of these names is a coincidence.
INSTALLED = sys.stdlib_module_names | {
    *("arviz", "funsor", "gpytorch", "jax", "lightning", "matplotlib", "numpy", "numpyro", "pandas", "pytest"),
    *("pytorch_lightning", "scipy", "seaborn", "sklearn", "tensorflow", "torchvision", "tqdm", "wandb", "yaml", "zuko"),
}
ROOT_MARKERS = (".git", ".hg", "pyproject.toml", "setup.py", "setup.cfg")
MAX_INDEXED_FOLDERS = 10_000


class Modules:
    def __init__(self, root: Path, configs: Configs, is_script: Callable[[Path], bool]) -> None:
        self._root = root
        self._configs = configs
        self._is_script = is_script
        self._listings: dict[Path, dict[str, bool]] = {}
        self._tops: dict[Path, Path] = {}
        self._search_paths: dict[Path, list[Path]] = {}
        self._indexes: dict[Path, dict[str, list[Path]]] = {}

    def resolve(self, name: str, importer: Path, level: int) -> Path | None:
        parts = name.split(".") if name else []
        folder = importer.parent
        if level:
            return self._find(importer.parents[level - 1], parts) if level <= len(importer.parents) else None
        if not parts or (parts[0] in MODELLED and parts[1:2] != ["contrib"]) or parts[0] in sys.builtin_module_names:
            return None
        in_package = self._is_package(folder)
        if parts[0] in INSTALLED:
            # Only a file beside a script shadows an installed module.
            shadow = None if in_package else self._find(folder, parts)
            return shadow if shadow and shadow != importer and shadow.suffix == ".py" else None
        places = [place for place in self._search_path(folder) if self._offers(place, parts[0])]
        if in_package and folder in places[1:] and self._is_script(importer):
            places.insert(0, folder)
        found = [path for place in places if (path := self._find(place, parts))]
        # As in Python, a file anywhere on the path wins over a bare folder.
        found.sort(key=lambda path: (path == importer, path.suffix != ".py"))
        if found and found[0].suffix == ".py":
            return None if found[0] == importer and len(parts) == 1 and not in_package else found[0]
        if found and self._holds_code(found[0]):
            return found[0]
        return self._elsewhere(parts, folder)

    def find_in(self, name: str, folder: Path) -> Path | None:
        """Find the module as if `folder` were on `sys.path`."""
        found = self._find(folder, name.split("."))
        return found if found is None or found.suffix == ".py" or self._holds_code(found) else None

    def homes(self, name: str, folder: Path) -> list[Path]:
        """Return every folder of `folder`'s project that would offer the module, if it were on `sys.path`."""
        places = self._index(self.reach(folder)).get(name.partition(".")[0], ())
        return sorted(place for place in places if self.find_in(name, place))

    def files_in(self, folder: Path) -> list[Path]:
        return [folder / name for name in sorted(self._listing(folder)) if name.endswith(".py")]

    def module_name(self, path: Path) -> str:
        base = self._above_packages(path.parent)
        for root in self._configs.of_unchecked_folder(path.parent).src:
            if root in base.parents:
                base = root
        parts = [*path.parent.relative_to(base).parts, path.stem]
        return ".".join(parts[:-1] if path.stem == "__init__" and len(parts) > 1 else parts)

    def top(self, folder: Path) -> Path:
        """Return the root of `folder`'s project: its repository, else the nearest build file, else what is being
        checked.
        """
        if folder not in self._tops:
            ancestors = (folder, *folder.parents)
            marked = [
                place
                for markers in (ROOT_MARKERS[:2], ROOT_MARKERS[2:])
                for place in ancestors
                if any(marker in self._listing(place) for marker in markers)
            ]
            self._tops[folder] = marked[0] if marked else self._root if self._root in ancestors else folder
        return self._tops[folder]

    def reach(self, folder: Path) -> Path:
        """Return `top`, but extend a project with no marker to the working directory, unless that is the home or the
        root.
        """
        top, here = self.top(self._above_packages(folder)), Path.cwd()
        if any(marker in self._listing(top) for marker in ROOT_MARKERS):
            return top
        return here if here in top.parents and here != here.parent and str(here) != os.path.expanduser("~") else top

    def _search_path(self, folder: Path) -> list[Path]:
        if folder not in self._search_paths:
            top = self.reach(folder)
            ancestors = [place for place in (folder, *folder.parents) if place == top or top in place.parents]
            layouts = [place / "src" for place in ancestors if self._listing(place).get("src")]
            places = [
                self._above_packages(folder),
                *self._configs.of_unchecked_folder(folder).src,
                *ancestors,
                *layouts,
            ]
            # The inside of a package is on the path only by accident.
            self._search_paths[folder] = sorted(dict.fromkeys(places), key=self._is_package)
        return self._search_paths[folder]

    def _elsewhere(self, parts: list[str], folder: Path) -> Path | None:
        """Return the one match in the project, as a changed `sys.path` would give."""
        top = self.top(folder)
        found = [path for place in self._index(top).get(parts[0], ()) if (path := self._find(place, parts))]
        found = [path for path in found if path.suffix == ".py"]
        if len(found) > 1 and top in self._root.parents:
            found = [path for path in found if self._root in path.parents]
        return found[0] if len(found) == 1 else None

    def _index(self, top: Path) -> dict[str, list[Path]]:
        """Map each top-level name to the folders under `top` that offer it."""
        if top not in self._indexes:
            index: dict[str, list[Path]] = {}
            for count, folder in enumerate(self._folders(top)):
                if count == MAX_INDEXED_FOLDERS:  # a part of the tree can't show that a match is the only one
                    index = {}
                    break
                for name, is_folder in self._listing(folder).items():
                    if is_folder or name.endswith(".py"):
                        index.setdefault(name if is_folder else name[:-3], []).append(folder)
            self._indexes[top] = {name: list(dict.fromkeys(places)) for name, places in index.items()}
        return self._indexes[top]

    def _folders(self, top: Path) -> Iterator[Path]:
        pending = [top]
        while pending:
            folder = pending.pop()
            listing = self._listing(folder)
            if folder != top and (is_environment(listing) or folder.is_symlink()):
                continue
            yield folder
            pending += (
                folder / name
                for name, is_folder in listing.items()
                if is_folder and not name.startswith(".") and name not in DEFAULT_EXCLUDE and name != "build"
            )

    def _holds_code(self, folder: Path) -> bool:
        return any(name.endswith(".py") for below in self._folders(folder) for name in self._listing(below))

    def _offers(self, folder: Path, name: str) -> bool:
        listing = self._listing(folder)
        return name in listing or f"{name}.py" in listing

    def _find(self, folder: Path, parts: list[str]) -> Path | None:
        for index, part in enumerate(parts, 1):
            listing = self._listing(folder)
            if listing.get(f"{part}.py") is False and not (listing.get(part) and self._is_package(folder / part)):
                return folder / f"{part}.py" if index == len(parts) else None
            if not listing.get(part):
                return None
            folder /= part
        return folder / "__init__.py" if self._is_package(folder) else folder

    def _is_package(self, folder: Path) -> bool:
        return "__init__.py" in self._listing(folder)

    def _above_packages(self, folder: Path) -> Path:
        while self._is_package(folder) and folder.parent != folder:
            folder = folder.parent
        return folder

    def _listing(self, folder: Path) -> dict[str, bool]:
        """Map each name in `folder` to whether it is a folder. Unlike `stat`, this minds case on every file system."""
        if folder not in self._listings:
            self._listings[folder] = self._configs.files.listing(folder)
        return self._listings[folder]


def is_environment(listing: Container[str]) -> bool:
    return "pyvenv.cfg" in listing or "conda-meta" in listing
