"""`Knowledge` answers the evaluator's questions from the library's tables, and finds the stubs."""

from __future__ import annotations

import importlib
import os
import sys
from collections.abc import Mapping
from functools import cache
from pathlib import Path

from pyroguard.library import effects, on_demand, own_objects, registry
from pyroguard.library.no_sites import NO_SITES_PACKAGES, NO_SITES_PARTS
from pyroguard.library.pyro.handlers.nesting import Handlers
from pyroguard.library.pyro.primitives.store import havoc_store, havoc_store_writes
from pyroguard.library.torch import gradients
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Bound, Closure, Container, Data, Instance, Seq, Value
from pyroguard.values.nesting import Nesting
from pyroguard.values.protocol import Effect, Evaluator

for _package in ("stdlib", "third_party", "torch", "distributions", "pyro", "hook_intrinsics", "stub_aliases"):
    importlib.import_module(f"pyroguard.library.{_package}")

STUBS = Path(__file__).with_name("stubs")
_OWNED = frozenset({"pyro", "pyroapi", "pyroguard", "torch", "numpy"})
_MODELLED_IN_CONTRIB = "autoguide autoname easyguide epidemiology forecast funsor gp minipyro oed.eig tracking zuko"
_OWNED_IN_CONTRIB = tuple(f"pyro.contrib.{name}." for name in _MODELLED_IN_CONTRIB.split())
_NO_SITES_IN_PYRO = ("pyro.distributions", "pyro.optim", "pyro.ops", "pyro.util", "pyro.param", "pyro.get_param_store")
# Where a type has no method of a name, the next one's is used.
_FALLBACKS = {"array": "tensor", "numeric": "tensor", "unknown": "tensor", "bool": "int"}


class Knowledge:
    def __init__(self, users_stubs: Mapping[str, Path] | None = None) -> None:
        """A stub of the user's replaces the built-in one for its module."""
        self.canonical = cache(registry.canonical)
        self.effect = cache(self._effect)
        self._users = {self.canonical(module): path for module, path in (users_stubs or {}).items()}
        self.stubs = _built_in_stubs() | self._users
        self.called: dict[str, bool] = {}

    def _effect(self, name: str) -> Effect:
        name = self.canonical(name)
        return ~Effect.NONE if self.is_users_stub(name) else effects.effect(name)

    def is_users_stub(self, name: str) -> bool:
        return any(f"{name}.".startswith(f"{module}.") for module in self._users)

    def may_read(self, package: str) -> bool:
        if self.owns(package) or self.has_no_sites(package) or package in sys.stdlib_module_names:
            return False
        if on_demand.modules_for(package):  # It may be modelled by a fallback alone, as pytest is.
            return False
        return all(module.partition(".")[0] != package for module in (*self.stubs, *_modules(), *registry.ALIASES))

    def lookup(self, name: str) -> Value | None:
        return registry.VALUES.get(self.canonical(name))

    def after_call(self, ev: Evaluator, name: str, result: Value) -> Value:
        return gradients.after_cut(ev, name, result) if name in gradients.CUTS else result

    def stub_of(self, module: str) -> Path | None:
        return self.stubs.get(module)

    def nesting(self, ev: Evaluator) -> Nesting:
        return Handlers(ev)

    def owns(self, module: str) -> bool:
        if self._users and self.is_users_stub(module):
            return True
        if module.startswith("pyro.contrib."):
            return f"{module}.".startswith(_OWNED_IN_CONTRIB)
        return module.partition(".")[0] in _OWNED

    def has_no_sites(self, name: str) -> bool:
        name = self.canonical(name)
        return name.partition(".")[0] in NO_SITES_PACKAGES or name.startswith(_NO_SITES_IN_PYRO + NO_SITES_PARTS)

    def draws_sites(self, builtin: str) -> bool:
        if self.is_users_stub(builtin):
            return True
        is_stubbed = any(builtin.startswith(f"{module}.") for module in self.stubs)
        return (builtin.startswith("pyro") or is_stubbed) and not self.has_no_sites(builtin)

    is_mutator = staticmethod(effects.is_mutator)
    keeps_receiver = staticmethod(effects.keeps_receiver)
    sets_only_flags = staticmethod(effects.sets_only_flags)
    calls_hooks = staticmethod(effects.calls_hooks)
    havoc_store = staticmethod(havoc_store)
    havoc_store_writes = staticmethod(havoc_store_writes)

    def exports(self, module: str, name: str) -> bool:
        full = self.canonical(f"{module}.{name}")
        if full == self.canonical(module):  # a submodule whose members are re-exported, as `pyro.distributions.torch`
            return False
        return not name.startswith("_") and (full in registry.VALUES or full in _modules() or full in self.stubs)

    def call_external(self, ev: Evaluator, name: str, args: Arguments) -> Value:
        is_handed_code = any(isinstance(value, (Closure, Bound, Instance)) for value in args.values())
        self.called[name] = is_handed_code or self.called.get(name, False)
        fallback = registry.FALLBACKS.get(name.partition(".")[0])
        result = None if fallback is None else fallback(ev, name, args)
        mutates = Effect.MUTATES in self.effect(name)
        result = result or own_objects.call(ev, name, args, mutates=mutates)
        return result or ev.unmodelled(name, args, no_sites=self.has_no_sites(name), mutates=mutates)

    def method(self, receiver: Value, name: str) -> Value | None:
        if not isinstance(receiver, (Data, Seq, Container)):
            return None
        fallback = "tuple" if isinstance(receiver, Seq) else _FALLBACKS.get(receiver.kind, "")
        return registry.METHODS.get((receiver.kind, name)) or registry.METHODS.get((fallback, name))

    def property(self, ev: Evaluator, receiver: Value, name: str) -> Value | None:
        if not isinstance(receiver, Data):
            return None
        found = registry.PROPERTIES.get((receiver.kind, name))
        if found is None and receiver.kind in ("array", "numeric"):
            found = registry.PROPERTIES.get(("tensor", name))
        return None if found is None else found(ev, receiver)

    def annotated(self, ev: Evaluator, value: Value, annotation: Value) -> Value:
        for annotator in registry.ANNOTATORS:
            value = annotator(ev, value, annotation) or value
        return value


def intrinsics() -> list[str]:
    """Return the names that a stub may import from `_pyroguard`."""
    names = (name.rpartition(".") for name in registry.VALUES.loaded)
    return [name for module, _, name in names if module == "_pyroguard"]


@cache
def _built_in_stubs() -> dict[str, Path]:
    """List the stubs by module. Every run does this, and `rglob` with `relative_to` takes several times as long."""
    found = {}
    for folder, _, names in os.walk(STUBS):
        package = folder[len(str(STUBS)) :].split(os.sep)[1:]
        for name in (name for name in names if name.endswith(".py")):
            found[".".join((*package, name[:-3])).removesuffix(".__init__")] = Path(folder, name)
    return found


@cache
def _modules() -> frozenset[str]:
    return frozenset(name.rpartition(".")[0] for name in registry.VALUES)
