"""Lower pyroguard's limits for the length of a `with`."""

import dataclasses
import sys
from contextlib import ExitStack, contextmanager
from unittest import mock

import pyroguard.analysis  # noqa: F401  (It loads every module that has a limit.)
from pyroguard.frontend.machine import Limits

PACKAGES = tuple(
    f"pyroguard.{name}"
    for name in ("frontend", "values", "library", "pairs", "guidetypes.normal_form", "compare", "logic")
)
DIVISORS = (2, 5, 20, 100, 1000)


def _is_limit(name, value):
    return type(value) is int and (name.startswith("MAX_") or name.endswith(("_STEPS", "_FUEL", "EFFORT")))


def _constants():
    modules = (module for name, module in sorted(sys.modules.items()) if name.startswith(PACKAGES))
    return [(module, name) for module in modules for name, value in vars(module).items() if _is_limit(name, value)]


def _lower(value, rng):
    return max(1, value // rng.choice(DIVISORS))


@contextmanager
def lower_budget(rng):
    """Lower about half of the limits on the evaluator's steps. It yields their new values."""
    values = {field.name: field.default for field in dataclasses.fields(Limits)}
    lowered = {name: _lower(value, rng) for name, value in values.items() if type(value) is int and rng.random() < 0.5}
    with mock.patch.object(Limits.__init__, "__defaults__", tuple((values | lowered).values())):
        yield lowered


@contextmanager
def lower_constants(rng):
    """Lower about a tenth of the other limits. It yields their new values."""
    lowered = {}
    with ExitStack() as patches:
        for module, name in _constants():
            if rng.random() < 0.1:
                value = lowered[f"{module.__name__}.{name}"] = _lower(getattr(module, name), rng)
                patches.enter_context(mock.patch.object(module, name, value))
        yield lowered
