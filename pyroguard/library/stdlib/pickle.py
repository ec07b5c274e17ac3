"""This module models `pickle`, and the packages that mirror it."""

from __future__ import annotations

from pyroguard.library.registry import define
from pyroguard.library.stdlib.common import function
from pyroguard.library.stdlib.io import OUTPUT, unknown_result

# A pickle may hold a model.
function(
    *(f"{package}.{name}" for package in ("cloudpickle", "dill", "joblib", "pickle") for name in ("load", "loads"))
)(unknown_result("it is read from a pickle", no_sites=False))
define(OUTPUT, *(f"{package}.dump" for package in ("cloudpickle", "dill", "joblib", "json", "pickle")))
