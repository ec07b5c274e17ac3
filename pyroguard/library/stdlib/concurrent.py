"""This module models the executors of `concurrent.futures`."""

from __future__ import annotations

from pyroguard.library.stdlib.multiprocessing import define_pool

for _kind in ("Process", "Thread"):
    define_pool(f"concurrent.futures.{_kind}PoolExecutor", is_executor=True)
