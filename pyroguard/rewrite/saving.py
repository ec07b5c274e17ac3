"""This module writes finished code to disk."""

from __future__ import annotations

import os
from pathlib import Path

from pyroguard.project.options import UsageError


def refuse_to_overwrite(path: Path, force: bool) -> None:
    if os.path.isdir(path):
        raise UsageError(f"`{path}` is a folder; name the file to write")
    if os.path.lexists(path) and not force:
        raise UsageError(f"`{path}` exists; pass --force to replace it")


def save(path: Path, data: bytes, *, like: Path, force: bool) -> None:
    """Write the file atomically, with the permissions of the file that it replaces, or else those of `like`."""
    refuse_to_overwrite(path, force)
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise UsageError(f"`{path}` is not a regular file")
    scratch = target.with_name(f".{target.name[:100]}.{os.urandom(6).hex()}")
    try:
        try:
            scratch.write_bytes(data)
            scratch.chmod((target.stat().st_mode if target.exists() else like.stat().st_mode | 0o200) & 0o777)
            os.replace(scratch, target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise UsageError(f"can't write `{path}`: {(error.strerror or str(error)).lower()}") from None
