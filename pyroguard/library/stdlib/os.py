"""This module models `os.path`."""

from __future__ import annotations

from pyroguard.library.stdlib.common import function, pure_call
from pyroguard.library.stdlib.io import unknown_result
from pyroguard.values.model import Kind

function("os.path.exists", "os.path.isdir", "os.path.isfile", arity=None)(
    unknown_result("it depends on the disk", "bool")
)


def _of_paths(name: str) -> None:
    # The separator depends on the system, so even constants aren't folded.
    kind: Kind = "unknown" if name.startswith("split") else "str"
    function(f"os.path.{name}")(lambda ev, args: pure_call(ev, f"os.path.{name}", args, kind))


for _name in ("basename", "dirname", "join", "normpath", "split", "splitext"):
    _of_paths(_name)
