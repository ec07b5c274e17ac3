"""What torch, and the part of numpy that mirrors it, mean. Importing the package registers all of it."""

from pyroguard.library.torch import (  # noqa: F401
    blocks,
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
    normalising,
    outlines,
    randomness,
    recurrent,
    reductions,
    reshaping,
    sizes,
    training,
)
