"""This module defines the constants of `string`."""

from __future__ import annotations

import string

from pyroguard.library.registry import define
from pyroguard.values import data

for _name in ("ascii_letters", "ascii_lowercase", "ascii_uppercase", "digits", "punctuation"):
    define(data.literal(getattr(string, _name)), f"string.{_name}")
