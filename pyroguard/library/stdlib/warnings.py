"""This module models `warnings.catch_warnings`."""

from __future__ import annotations

from pyroguard.library.registry import define
from pyroguard.library.stdlib.common import returning
from pyroguard.library.stdlib.contextlib import Plain
from pyroguard.values import data

define(returning(Plain(data.NONE), "warnings.catch_warnings"), "warnings.catch_warnings")
