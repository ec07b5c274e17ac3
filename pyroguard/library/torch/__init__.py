"""What torch, and the part of numpy that mirrors it, mean. Importing the package registers all of it."""

from pyroguard.library.torch import (
    casts,
    constructors,
    containers,
    elementwise,
    fallback,
    functional,
    indexing,
    joining,
    layers,
    matrices,
    modules,
    recurrent,
    reductions,
    reshaping,
    sizes,
    training,
)

__all__ = [
    "casts",
    "constructors",
    "containers",
    "elementwise",
    "fallback",
    "functional",
    "indexing",
    "joining",
    "layers",
    "matrices",
    "modules",
    "recurrent",
    "reductions",
    "reshaping",
    "sizes",
    "training",
]
