"""Immutable records that are quick to build.

A frozen dataclass takes three times as long to build as a plain one, so these are frozen only to the type checker.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TypeVar

from typing_extensions import dataclass_transform

T = TypeVar("T")


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def record(cls: type[T]) -> type[T]:
    """Equal to any other with the same fields."""
    return dataclass(slots=True, unsafe_hash=True)(cls)


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(field,))
def entity(cls: type[T]) -> type[T]:
    """Equal only to itself."""
    return dataclass(slots=True, eq=False)(cls)
