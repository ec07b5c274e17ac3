"""`torch.compile` and `torch.jit.script`. A function stays as it is, but a module is wrapped or copied."""

from __future__ import annotations

from pyroguard.library.registry import builtin, library_class, models
from pyroguard.library.torch.nn.module_methods import SET_ATTRIBUTE
from pyroguard.library.torch.nn.modules import MODULE, initialise, is_module, is_pyro_class, on_instance
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import MISSING, Container, Instance, Rest, Value
from pyroguard.values.protocol import Evaluator

_ORIGINAL = "_orig_mod"


def _forward(ev: Evaluator, wrapper: Instance, args: Arguments) -> Value:
    return ev.call(ev.heap.get(wrapper.address, _ORIGINAL), args)


def _get_attribute(ev: Evaluator, wrapper: Instance, args: Arguments) -> Value:
    name = data.text_of(args.get(0))
    return MISSING if name is None else ev.find_attribute(ev.heap.get(wrapper.address, _ORIGINAL), name)


def _set_attribute(ev: Evaluator, wrapper: Instance, args: Arguments) -> Value:
    original = ev.heap.get(wrapper.address, _ORIGINAL)
    if data.text_of(args.get(0)) in (_ORIGINAL, "forward"):
        return ev.call(SET_ATTRIBUTE, args.after(wrapper))
    return ev.call_method(original, "__setattr__", args)


_OPTIMIZED = library_class(
    "torch._dynamo.OptimizedModule",
    MODULE,
    {
        "forward": on_instance(_forward),
        "__getattr__": on_instance(_get_attribute),
        "__setattr__": on_instance(_set_attribute),
    },
)


@models("torch.compile")
def _compile(ev: Evaluator, args: Arguments) -> Value:
    given = args.get(0, "model")
    if given is None or data.is_none(given):
        return builtin("torch.compile", _compile)
    # A PyroModule isn't wrapped, so that it keeps its names and an engine still recognises it.
    if not (isinstance(given, Instance) and is_module(given)) or is_pyro_class(given.cls):
        return given
    wrapper = Instance(_OPTIMIZED, place=ev.place)
    initialise(ev, wrapper)
    ev.heap.set(wrapper.address, _ORIGINAL, given)
    return wrapper


@models("torch.jit.script")
def _script(ev: Evaluator, args: Arguments) -> Value:
    """Model `torch.jit.script`, which copies a module. The copy shares only the tensors with the original."""
    copies: dict[int, Value] = {}

    def copied(value: Value) -> Value:
        if isinstance(value, (Container, Instance)) and value.address in copies:
            return copies[value.address]
        if isinstance(value, Container) and value.kind != "iterator":
            container = copies[value.address] = ev.heap.allocate(value.kind, (), value.factory)
            ev.heap.fill(container, sequences.project(ev.heap.content(value), copied, lambda rest: (Rest(rest),)))
            return container
        if not (isinstance(value, Instance) and is_module(value)):
            return value
        module = copies[value.address] = Instance(value.cls, place=ev.place)
        for name in ev.heap.keys(value.address):
            ev.heap.set(module.address, name, copied(ev.heap.get(value.address, name)))
        return module

    return copied(args.get(0, "obj") or ev.unknown("what is compiled isn't visible", no_sites=False))
