"""This module models clocks."""

from __future__ import annotations

from pyroguard.library.stdlib.common import function
from pyroguard.library.stdlib.io import unknown_result

_CLOCKS = ("time.monotonic", "time.perf_counter", "time.process_time", "time.time", "timeit.default_timer")
function(*_CLOCKS, arity=None)(unknown_result("it is read from the clock", "float"))
