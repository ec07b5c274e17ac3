"""The search for source files under a folder, less those that configuration and git's ignore files leave out."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from pathlib import Path

from pyroguard.project.config import Configs
from pyroguard.project.globs import Globs, configured
from pyroguard.project.modules import is_environment
from pyroguard.project.text import is_notebook

IgnoreFiles = tuple[tuple[Path, Globs], ...]  # each with the folder it is relative to; the strongest first


def is_source(name: str) -> bool:
    # macOS leaves binary `._name.py` files in archives, and Emacs leaves `.#name.py` links.
    return name.lower().endswith((".py", ".ipynb")) and not name.startswith(("._", ".#"))


def repository_of(folder: Path) -> Path | None:
    return next((place for place in (folder, *folder.parents) if os.path.exists(place / ".git")), None)


def within(path: Path, folder: Path) -> str | None:
    """Return `path` relative to `folder`, with `/`, if it lies below it."""
    whole, prefix = str(path), os.path.join(folder, "")
    return whole[len(prefix) :].replace(os.sep, "/") if whole.startswith(prefix) else None


def walk(root: Path, configs: Configs, *, is_checked: bool = True) -> Iterator[Path]:
    """Yield source files in a fixed order, and any folder that can't be listed. Links to folders aren't followed."""
    repository = repository_of(root)
    inherited: IgnoreFiles = ()
    if repository is not None:
        inherited = _read_ignores(repository, _global_ignore_file(), repository / ".git/info/exclude")
        for folder in reversed(root.parents):
            if folder == repository or repository in folder.parents:
                inherited = _read_ignores(folder, folder / ".gitignore", folder / ".ignore") + inherited
    pending = [(root, inherited)]
    while pending:
        folder, ignores = pending.pop()
        listing = configs.files.listing(folder)
        if not listing and not os.access(folder, os.R_OK | os.X_OK):
            yield folder
        if folder != root and is_environment(listing):
            continue
        own = (folder / name for name in (".gitignore", ".ignore") if name in listing)
        ignores = _read_ignores(folder, *own) + ignores
        config = configs.of_folder(folder) if is_checked else configs.of_unchecked_folder(folder)
        excluded = _relative_to(folder, ((config.folder or folder, configured(config.exclude)),))
        ignored = _relative_to(folder, ignores)
        for name, is_folder in sorted(listing.items()):
            if not is_folder and not is_source(name):
                continue
            if _matches(name, is_folder, excluded) or _matches(name, is_folder, ignored):
                continue
            path = folder / name
            if not is_folder:
                yield path
            elif not path.is_symlink():
                pending.append((path, ignores))


def is_excluded(path: Path, configs: Configs) -> bool:
    """Tell whether configuration leaves out a file: by `exclude`, or by `paths` that don't include it."""
    config = configs.of_folder(path.parent)
    if config.paths and not any(place == path or place in path.parents for place in config.paths):
        return True
    return configured(config.exclude).covers(within(path, config.folder or Path.cwd()) or path.name)


def is_python(path: Path) -> bool:
    """Tell whether a file that the user names can be checked. A script may have any name but a known other one."""
    return is_notebook(path) or path.suffix.lower() in ("", ".py", ".pyw", ".pyi")


def _relative_to(folder: Path, ignores: IgnoreFiles) -> list[tuple[str, Globs]]:
    """Pair each list of patterns with the prefix that it sees ahead of a name in `folder`."""
    return [("" if base == folder else f"{within(folder, base)}/", globs) for base, globs in ignores]


def _matches(name: str, is_folder: bool, ignores: list[tuple[str, Globs]]) -> bool:
    for prefix, globs in ignores:
        decision = globs.decide(prefix + name, is_folder)
        if decision is not None:
            return decision
    return False


def _read_ignores(folder: Path, *files: Path) -> IgnoreFiles:
    patterns = [line for file in files for line in _text(file).splitlines()]
    return ((folder, Globs(patterns)),) if patterns else ()


def _global_ignore_file() -> Path:
    home = Path(os.path.expanduser("~"))
    settings = Path(os.environ.get("XDG_CONFIG_HOME") or home / ".config", "git")
    for config in (home / ".gitconfig", settings / "config"):
        if match := re.search(r'(?im)^\s*excludesfile\s*=\s*"?([^"\r\n]+)', _text(config)):
            return Path(os.path.expanduser(match[1].strip()))
    return settings / "ignore"


def _text(file: Path) -> str:
    try:
        return file.read_text("utf-8-sig", "surrogateescape") if file.is_file() else ""
    except OSError:
        return ""
