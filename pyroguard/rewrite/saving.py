"""This module decides which file the output of `rewrite` or `scaffold` may replace."""

from __future__ import annotations

import os
from pathlib import Path

from pyroguard.project.options import UsageError
from pyroguard.project.writing import Write, content_of, write_files
from pyroguard.rewrite.draft import Text


def replaceable_content(path: Path, force: bool, source: Path) -> bytes | None:
    """Return what the output would replace. Even with `force`, that must be a file of the same kind as `source`."""
    content = content_of(path)
    if os.path.lexists(path) and not force:
        raise UsageError(f"`{path}` exists; pass --force to replace it")
    suffix = Path(os.path.realpath(path)).suffix.lower()
    if content and suffix != (source.suffix.lower() or ".py") and not _is_same(path, source):
        raise UsageError(f"`{path}` is not a Python file, so it was left alone; name another file")
    return content


def save(path: Path, data: bytes, original: Text, old: bytes | None) -> None:
    """Write the edited copy of `original` over `old`. A new file gets the original's permissions."""
    mode = original.path.stat().st_mode & 0o777 | 0o200
    write_files([Write(path, data, original.data if _is_same(path, original.path) else old, mode)])


def _is_same(path: Path, other: Path) -> bool:
    return path.exists() and path.samefile(other)
