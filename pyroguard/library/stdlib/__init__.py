"""What Python's builtins and standard library mean. Importing this package registers all of it."""

from pyroguard.library.stdlib import (  # noqa: F401
    argparse,
    contextlib,
    copy,
    dataclasses,
    dispatch,
    functools,
    io,
    itertools,
    multiprocessing,
    random,
    re,
    typing,
)
from pyroguard.library.stdlib.builtins import (  # noqa: F401
    dicts,
    formatting,
    iteration,
    lists,
    numbers,
    objects,
    reflection,
    sets,
    strings,
    type_tests,
    unknown_receivers,
)
