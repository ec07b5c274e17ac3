"""`torch.nn.utils`: weights that are computed from other parameters."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from pyroguard.calculus import algebra
from pyroguard.calculus.terms import Function
from pyroguard.library.registry import VALUES, library_class, models
from pyroguard.library.stdlib.builtins.reflection import UNLISTED, unmodelled_attributes
from pyroguard.library.torch.nn import containers
from pyroguard.library.torch.nn.modules import is_module, on_instance
from pyroguard.library.torch.nn.parameters import is_free, is_parameter, is_trained, new_parameter
from pyroguard.library.torch.tensors.sizes import as_tensor
from pyroguard.values import data, taint
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.model import MISSING, Builtin, Class, Data, Descriptor, Instance, Value
from pyroguard.values.protocol import Evaluator

_UTILS = "torch.nn.utils"
_TABLE = "parametrizations"
_ADDED = "<parametrized>"  # marks the class that holds a parametrized weight's property
Reparametrize = Callable[[Evaluator, Instance, str, Arguments], None]


def _compute(ev: Evaluator, steps: Instance, args: Arguments) -> Value:
    return ev.call(containers.SEQUENTIAL.members["forward"], arguments(steps, ev.attribute(steps, "original")))


_STEPS = library_class(
    f"{_UTILS}.parametrize.ParametrizationList", containers.MODULE_LIST, {"forward": on_instance(_compute)}
)


def _steps_of(ev: Evaluator, module: Value, name: str) -> Value:
    table = ev.heap.get(module.address, _TABLE) if isinstance(module, Instance) else MISSING
    return ev.split(table, lambda one: ev.heap.get(one.address, name) if isinstance(one, Instance) else MISSING)


def _read(name: str, ev: Evaluator, args: Arguments) -> Value:
    return ev.call(ev.attribute(ev.attribute(args.positional[0], _TABLE), name), arguments())


def _write(name: str, ev: Evaluator, args: Arguments) -> Value:
    """Assigning to a parametrized weight gives its original new values."""
    module, value = args.positional
    steps = _steps_of(ev, module, name)
    if isinstance(steps, Instance):
        original = ev.attribute(steps, "original")
        if isinstance(original, Data) and not is_trained(ev, original):
            ev.havoc(original, "it was assigned through a parametrization")
    elif isinstance(module, Instance):
        ev.heap.set(module.address, name, value)
    return data.NONE


def _add_property(module: Instance, name: str) -> None:
    """Give the module a subclass with a property for the weight.

    The class changes on every path, but on a path where the weight is still an attribute, the attribute wins.
    """
    cls = module.cls
    held = Descriptor("property", Builtin(name, partial(_read, name)), Builtin(name, partial(_write, name)))
    class_name = (
        cls.name if _ADDED in cls.members else f"{_UTILS}.parametrize.Parametrized{cls.name.rpartition('.')[2]}"
    )
    members = {name: held, _ADDED: data.TRUE, **unmodelled_attributes()}
    object.__setattr__(module, "cls", Class(class_name, (cls, *cls.ancestors), members))


def _parametrize(ev: Evaluator, module: Instance, name: str, step: Value, original: Value) -> None:
    steps = _steps_of(ev, module, name)
    if steps is MISSING:
        if ev.heap.get(module.address, _TABLE) is MISSING:
            ev.set_attribute(module, _TABLE, ev.call(VALUES["torch.nn.ModuleDict"], arguments()))
        steps = ev.call(_STEPS, arguments())
        ev.set_attribute(steps, "original", original)
        ev.set_attribute(ev.attribute(module, _TABLE), name, steps)
        ev.heap.set(module.address, name, MISSING)
        _add_property(module, name)
    ev.call_method(steps, "append", arguments(step))


def _register(ev: Evaluator, module: Instance, name: str, args: Arguments) -> None:
    step, original = (
        args.get(2, "parametrization") or ev.unknown("it isn't visible", no_sites=False),
        ev.attribute(module, name),
    )
    has_inverse = not isinstance(step, Instance) or ev.member(step.cls, "right_inverse") is not MISSING
    if has_inverse and _steps_of(ev, module, name) is MISSING:
        start = ev.call_method(step, "right_inverse", arguments(original))
        if not isinstance(start, Data):
            taint.add(ev, module, "a parametrization with several originals is not followed")
        elif isinstance(original, Data) and is_trained(ev, original):
            original = new_parameter(ev, "nn.Parameter(...)", as_tensor(ev, start).shape)
        else:
            ev.havoc(original, "it went through `right_inverse`")
    _parametrize(ev, module, name, step, original)


def _remove(ev: Evaluator, module: Instance, name: str, args: Arguments) -> None:
    steps = _steps_of(ev, module, name)
    original = ev.attribute(steps, "original") if isinstance(steps, Instance) else ev.attribute(module, name)
    shape = as_tensor(ev, ev.attribute(module, name)).shape
    keeps = ev.truth(args.get(2, "leave_parametrized") or data.TRUE)
    replaced = (
        new_parameter(ev, "nn.Parameter(...)", shape) if is_parameter(ev, original) else _opaque(ev, name, original)
    )
    ev.heap.set(module.address, name, ev.branch(keeps, lambda: replaced, lambda: original))
    if isinstance(table := ev.heap.get(module.address, _TABLE), Instance):
        ev.heap.set(table.address, name, MISSING)


def _opaque(ev: Evaluator, name: str, weight: Value) -> Data:
    leaf = ev.leaf(name, reason=f"how `{name}` is computed from its parameters isn't followed")
    return data.tensor(leaf, as_tensor(ev, weight).shape, "float")


def _derive(function: str, ev: Evaluator, module: Instance, name: str, args: Arguments) -> None:
    """Replace a weight with a function of unlisted parameters. Only under `weight_norm` can it still take any value."""
    weight = as_tensor(ev, ev.attribute(module, name))
    free = function.endswith("weight_norm") and is_free(weight.term)
    term = algebra.apply(Function(function, "real", free), data.identity(weight), *map(ev.describe, args.values()))
    ev.heap.set(module.address, f"<original {name}>", weight)
    ev.heap.set(module.address, UNLISTED, data.TRUE)
    ev.heap.set(module.address, name, data.tensor(term, weight.shape, "float"))


def _restore(ev: Evaluator, module: Instance, name: str, args: Arguments) -> None:
    shape = as_tensor(ev, ev.attribute(module, name)).shape
    ev.heap.set(module.address, name, new_parameter(ev, "nn.Parameter(...)", shape))


def _changes(function: str, change: Reparametrize, keyword: str = "name") -> None:
    def model(ev: Evaluator, args: Arguments) -> Value:
        module = args.get(0, "module") or data.NONE
        name = data.text_of(args.get(1, keyword) or (None if args.is_open else data.literal("weight")))
        if isinstance(module, Instance) and is_module(module) and name is not None:
            change(ev, module, name, args)
        elif isinstance(module, Instance) or ev.may_sample(args.get(2, "parametrization") or data.NONE):
            taint.add(ev, module, f"what `{function}` changes is not followed")
        return module

    models(f"{_UTILS}.{function}")(model)


@models(f"{_UTILS}.parametrize.is_parametrized")
def _is_parametrized(ev: Evaluator, args: Arguments) -> Value:
    module, name = args.get(0, "module"), data.text_of(args.get(1, "tensor_name"))
    if isinstance(module, Instance) and ev.heap.get(module.address, UNLISTED) is MISSING:
        if ev.heap.get(module.address, _TABLE) is MISSING:
            return data.FALSE
        if name is not None and isinstance(_steps_of(ev, module, name), Instance):
            return data.TRUE
    return ev.unknown("it isn't known which of its weights are parametrized", kind="bool")


_changes("parametrize.register_parametrization", _register, "tensor_name")
_changes("parametrize.remove_parametrizations", _remove, "tensor_name")
_DERIVING = """weight_norm spectral_norm parametrizations.weight_norm parametrizations.spectral_norm
    parametrizations.orthogonal prune.identity prune.random_unstructured prune.l1_unstructured prune.random_structured
    prune.ln_structured prune.custom_from_mask"""
for _function in _DERIVING.split():
    _changes(_function, partial(_derive, _function))
for _function in ("remove_weight_norm", "remove_spectral_norm", "prune.remove"):
    _changes(_function, _restore)
