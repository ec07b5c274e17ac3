"""This module decides which calls can be repeated, and which can be left out.

Under `couple` a model runs twice up to its last received `send`, and only torch's random stream is rewound.
"""

from __future__ import annotations

import re

from pyroguard.calculus.terms import LeafRef, subterms
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Bound, Builtin, Class, Closure, Data, External, Instance, Value

# Rows match the start of a dotted name, and the first match counts. None means that repeating is harmless.
_REPEATED: tuple[tuple[tuple[str, ...], str | None], ...] = (
    (("builtins.print", "pprint.", "logging.", "warnings.", "tqdm."), "prints"),
    (
        ("random.", "numpy.random.", "secrets.", "uuid.", "scipy.stats."),
        "draws from a random stream that isn't torch's",
    ),
    (("torch.manual_seed", "torch.seed", "torch.random.", "torch.set_", "pyro.set_rng_seed"), "changes torch's state"),
    (
        ("torch.autocast", "torch.amp.", "torch.cuda.amp.", "torch.inference_mode"),
        "switches a mode that would reach the guide",
    ),
    (("pyro.clear_param_store", "pyro.get_param_store"), "may change the parameter store"),
    (
        ("builtins.open", "builtins.input", "torch.save", "numpy.save", "os.", "sys.", "time."),
        "acts outside the program",
    ),
    (("tensor.backward", "torch.autograd.backward"), "accumulates gradients"),
)
_HARMLESS_PACKAGES = re.compile(
    r"(builtins|collections|copy|einops|functools|itertools|math|numpy|operator|opt_einsum|pyro|pyroguard|re|scipy|"
    r"statistics|string|torch|typing)\."
)
_KEEPS_STATISTICS = re.compile(r"BatchNorm|InstanceNorm|SpectralNorm|batch_norm")
_PURE = re.compile(
    r"(torch|math|numpy|tensor|array|numeric|unknown|operator|str|int|float)\.|"
    r"builtins\.(abs|all|any|bool|float|int|isinstance|len|max|min|range|round|str|sum)$|"
    r"(dict|list|set|tuple)\.(get|keys|values|items|count|index)$"
)
_RANDOM = re.compile(r"rand|sample|bernoulli|normal|multinomial|poisson|dropout|gumbel|\.nn\.[A-Z]|[^_]_$|\.pop")


def name_of(callee: Value) -> str | None:
    """Return the dotted name of a library's function or class, or None for any other callee."""
    if isinstance(callee, Builtin | External) or (isinstance(callee, Class) and callee.place is None):
        return callee.name
    return None


def of_call(callee: Value, args: Arguments, spelling: str) -> str | None:
    """Describe, as a clause, what the call does that must not happen twice. Returns None if it can be repeated."""
    name = name_of(callee)
    if isinstance(callee, Instance):
        names = (getattr(cls, "name", "") for cls in (callee.cls, *callee.cls.ancestors))
        name = next((one for one in names if _KEEPS_STATISTICS.search(one)), None)
    if isinstance(callee, Data):
        return f"calls `{spelling}`, whose effects aren't known"
    if name is None:
        return None
    if _KEEPS_STATISTICS.search(name):
        return "updates a layer's running statistics"
    if "generator" in args.keywords:
        return "draws from a random stream that isn't torch's default one"
    if name == "pyro.param" and _is_random(args.get(1, "init_tensor")):
        return "declares a parameter whose initial value may be random"
    for prefixes, what in _REPEATED:
        if name.startswith(prefixes):
            return what
    if isinstance(callee, External) and not _HARMLESS_PACKAGES.match(name):
        return f"calls `{spelling}`, whose effects aren't known"
    return None


def _is_random(value: Value | None) -> bool:
    if isinstance(value, Data):
        return any(isinstance(term, LeafRef) and term.leaf.random for term in subterms(value.term))
    return isinstance(value, Closure | Bound)


def is_pure(callee: Value) -> bool:
    """Tell whether the call can be left out if its result is unused."""
    name = name_of(callee.function if isinstance(callee, Bound) else callee)
    return name is not None and bool(_PURE.match(name)) and not _RANDOM.search(name)
