"""A quicker start for a process that runs one command and ends.

Checking one file defines some 450 dataclasses, libcst's and ours, and before Python 3.13 each compiles five or six
methods that mostly go unused. Here a method is compiled when it is first looked up. This replaces a private function
of `dataclasses`, so it is done only in the command's own process, and only on releases that no longer change.
"""

from __future__ import annotations

import dataclasses
import gc
import sys
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any


def fast_startup() -> None:
    gc.disable()  # `deeply` collects between jobs
    create = getattr(dataclasses, "_create_fn", None)
    if create is not None and sys.version_info < (3, 13):
        vars(dataclasses)["_create_fn"] = lambda name, *rest, **options: _LazyMethod(
            name, partial(create, name, *rest, **options)
        )


class _LazyMethod:
    def __init__(self, name: str, create: Callable[[], Any]) -> None:
        self.__name__ = name
        self._create = create

    @cached_property
    def _function(self) -> Any:
        return self._create()

    def __get__(self, instance: object, owner: type) -> Any:
        for base in owner.__mro__:
            if vars(base).get(self.__name__) is self:  # give way, so that later calls cost nothing extra
                self._function.__qualname__ = f"{base.__qualname__}.{self.__name__}"
                setattr(base, self.__name__, self._function)
        return self._function.__get__(instance, owner)

    def __call__(self, *arguments: object) -> Any:  # `__repr__` is wrapped, and so is called without being looked up
        return self._function(*arguments)
