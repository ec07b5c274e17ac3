"""The one way to write the user's files. A call changes all of its files or none, whatever fails or interrupts it.

New content is first written beside each file, and then renamed over it, so that a crash never leaves half a file.
A rename would cut a file from its other hard links and may not keep its owner, so such a file is written in place.
"""

from __future__ import annotations

import contextlib
import os
import shutil
import signal
import stat
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from pyroguard.project.options import UsageError
from pyroguard.project.text import display


class Write(NamedTuple):
    path: Path
    data: bytes
    old: bytes | None  # The content that the caller has read and means to replace. With None, there must be no file.
    mode: int = 0o666  # A new file gets these permissions, less the umask.


def content_of(path: Path) -> bytes | None:
    """Return the content of a file that may be replaced, or None if there is none. Raises `UsageError`."""
    try:
        mode = path.stat().st_mode
        if not stat.S_ISREG(mode):  # Reading a pipe would hang.
            kind = "a folder; name the file to write" if stat.S_ISDIR(mode) else "not a regular file"
            raise UsageError(f"`{display(path)}` is {kind}")
        return path.read_bytes()
    except FileNotFoundError:
        return None
    except OSError as error:
        raise UsageError(f"`{display(path)}` can't be read, so it was left alone: {_cause(error)}") from None


def write_files(writes: Sequence[Write]) -> None:
    """Write every file, or raise `UsageError` and leave each as it was."""
    with _deferred_signals() as signals, contextlib.ExitStack() as cleanup:
        begun: list[Write] = []
        try:
            staged = []
            for write in writes:
                staged.append(_staged(write, cleanup))
            for write in writes:
                _refuse_if_changed(write)
            if signals:
                raise UsageError("interrupted, so nothing was written")
            for write, scratch in zip(writes, staged, strict=True):
                begun.append(write)
                if scratch is None:
                    _overwrite(write.path, write.data)
                else:
                    os.replace(scratch, os.path.realpath(write.path))
        except OSError as error:
            changed = ", ".join(f"`{display(one.path)}`" for one in begun if not _restore(one))
            outcome = f"These files were changed: {changed}" if changed else "Nothing was changed"
            raise UsageError(f"can't write `{display(write.path)}`: {_cause(error)}. {outcome}.") from None


def _refuse_if_changed(write: Write) -> None:
    if content_of(write.path) != write.old:
        raise UsageError(f"`{display(write.path)}` changed while pyroguard was running, so nothing was written")


def _staged(write: Write, cleanup: contextlib.ExitStack) -> Path | None:
    """Write the content beside its file, and return that copy. Returns None if the file must be written in place."""
    _refuse_if_changed(write)
    target = Path(os.path.realpath(write.path))
    status = None if write.old is None else target.stat()
    if status is not None and not (os.access(target, os.W_OK) and status.st_mode & 0o222):
        raise UsageError(f"`{display(write.path)}` is read-only, so nothing was written")
    if status is not None and not os.access(target.parent, os.W_OK):
        return None
    scratch = target.with_name(f".pyroguard-{os.urandom(6).hex()}")
    mode = write.mode if status is None else 0o600
    with open(scratch, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        cleanup.callback(scratch.unlink, missing_ok=True)
        file.write(write.data)
        file.flush()
        os.fsync(file.fileno())
    if status is None:
        return scratch
    fresh = scratch.stat()
    if status.st_nlink > 1 or (fresh.st_uid, fresh.st_gid) != (status.st_uid, status.st_gid):
        return None  # The copy has shown that there is room.
    shutil.copystat(target, scratch)  # This carries access lists too.
    os.utime(scratch)
    return scratch


def _overwrite(path: Path, data: bytes) -> None:
    """Write over the old bytes before cutting the rest, so that their room on the disk is never given up."""
    with open(path, "r+b") as file:
        file.write(data)
        file.truncate()
        os.fsync(file.fileno())


def _restore(write: Write) -> bool:
    """Put the old content back, and tell whether the file is now as it was."""
    with contextlib.suppress(OSError):
        if write.old is None:
            Path(os.path.realpath(write.path)).unlink()
        else:
            _overwrite(write.path, write.old)
    with contextlib.suppress(UsageError):
        return content_of(write.path) == write.old
    return False


@contextlib.contextmanager
def _deferred_signals() -> Iterator[list[int]]:
    """Hold back the signals that would end the process, and yield the list in which they wait."""
    waiting: list[int] = []
    ending = [number for number in signal.Signals if number.name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT")]
    handlers = {
        number: signal.signal(number, lambda caught, _: waiting.append(caught))
        for number in ending
        if threading.current_thread() is threading.main_thread() and signal.getsignal(number) is not signal.SIG_IGN
    }
    try:
        yield waiting
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if waiting:
            signal.raise_signal(waiting[0])


def _cause(error: OSError) -> str:
    return (error.strerror or str(error)).lower()
