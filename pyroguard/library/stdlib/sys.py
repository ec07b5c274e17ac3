"""This module models the constants of `sys`, and the ways to exit."""

from __future__ import annotations

import sys

from pyroguard.library.registry import define
from pyroguard.library.stdlib.common import function
from pyroguard.values import data

define(data.literal(sys.maxsize), "sys.maxsize")
for _name in ("epsilon", "max", "min"):
    define(data.literal(getattr(sys.float_info, _name)), f"sys.float_info.{_name}")
function("builtins.exit", "builtins.quit", "os._exit", "sys.exit")(lambda ev, args: ev.fail("SystemExit"))
