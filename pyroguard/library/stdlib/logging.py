"""This module models loggers."""

from __future__ import annotations

from pyroguard.calculus.records import entity
from pyroguard.library.registry import define
from pyroguard.library.stdlib.common import returning
from pyroguard.library.stdlib.io import LOGGING_LEVELS, OUTPUT
from pyroguard.values.model import Native, Value
from pyroguard.values.protocol import Evaluator


@entity
class Logger(Native):
    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name in (*LOGGING_LEVELS, "addHandler", "removeHandler", "setLevel", "success"):
            return OUTPUT
        return ev.unknown("it belongs to a logger")

    def set_attribute(self, ev: Evaluator, name: str, value: Value) -> bool:
        return True


define(returning(Logger(), "logging.getLogger"), "logging.getLogger")
define(Logger(), "loguru.logger")
