"""What Python's builtins and standard library mean. Importing this package registers all of it."""

from pyroguard.library.python import (  # noqa: F401
    arithmetic,
    combinators,
    contexts,
    copying,
    declarations,
    dicts,
    draws,
    flags,
    formatting,
    iteration,
    lists,
    objects,
    outside,
    patterns,
    records,
    sets,
    strings,
    typetests,
    unknowns,
    wrappers,
)
