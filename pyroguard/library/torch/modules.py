"""`torch.nn.Module`. Children, parameters and buffers are ordinary attributes of the instance."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from pyroguard.calculus import algebra
from pyroguard.calculus.terms import Term
from pyroguard.library.registry import Model, library_class
from pyroguard.library.torch.parameters import is_parameter, mark_parameter, new_parameter
from pyroguard.library.torch.sizes import as_tensor
from pyroguard.library.torch.upkeep import renew, set_training, tend
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.merging import alternatives, entry
from pyroguard.values.model import (
    Builtin,
    Choice,
    Class,
    Closure,
    Container,
    Data,
    Instance,
    Item,
    Parts,
    Rest,
    Seq,
    Value,
)
from pyroguard.values.protocol import Evaluator

UNNAMED = "<unnamed children>"  # a list of the children whose number or names aren't constant
UNLISTED = "<unlisted parameters>"  # set on a layer whose parameters aren't modelled
_PRE_HOOKS, _HOOKS, _BUFFERS = "<forward pre-hooks>", "<forward hooks>", "<buffers>"


def is_module(value: Value) -> bool:
    return isinstance(value, Instance) and (value.cls is MODULE or MODULE in value.cls.ancestors)


def held_list(ev: Evaluator, module: Instance, name: str) -> Parts:
    held = ev.heap.get(module.address, name)
    if isinstance(held, Container):
        return ev.heap.content(held)
    if isinstance(held, Data | Choice):
        return ev.parts(held)
    return ()


def add_to_list(ev: Evaluator, module: Instance, name: str, parts: Parts) -> None:
    held = ev.heap.get(module.address, name)
    if isinstance(held, Container):
        ev.heap.fill(held, (*ev.heap.content(held), *parts))
    else:
        ev.heap.set(module.address, name, ev.heap.allocate("list", (*held_list(ev, module, name), *parts)))


def may_be_module(value: Value) -> bool:
    return isinstance(value, Data) and value.kind == "unknown" and value.term.sort == "any" and value.dtype is None


def attributes(ev: Evaluator, module: Instance) -> Iterator[tuple[Term, str, Value]]:
    """Each attribute, with the condition under which it has that value."""
    for name, held in ev.heap.fields(module.address).items():
        for guard, value in alternatives(held):
            yield guard, name, value


def named_children(ev: Evaluator, module: Value) -> list[tuple[str, Value]]:
    """The attributes that are known to be modules, on some path at least."""
    if not isinstance(module, Instance):
        return []
    return [(name, value) for _, name, value in attributes(ev, module) if is_module(value)]


def _pair(name: str, value: Value, guard: Term) -> Item:
    return Item(sequences.tuple_of(data.literal(name), value), guard)


def _unknown_rest(ev: Evaluator, module: Instance, *, quiet: bool) -> Parts:
    return (Rest(ev.unknown(f"not all members of `{module.cls.name}` are known", quiet=quiet)),)


def _hides_children(ev: Evaluator, module: Instance) -> bool:
    return bool(held_list(ev, module, UNNAMED)) or any(may_be_module(value) for *_, value in attributes(ev, module))


def _walk(
    ev: Evaluator, module: Instance, prefix: str, guard: Term, seen: set[int]
) -> Iterator[tuple[str, Instance, Term]]:
    if module.address not in seen:
        seen.add(module.address)
        yield prefix, module, guard
        for present, name, child in attributes(ev, module):
            if isinstance(child, Instance) and is_module(child):
                yield from _walk(ev, child, f"{prefix}{name}.", algebra.and_(guard, present), seen)


def _child_entries(ev: Evaluator, module: Instance, args: Arguments) -> Parts:
    found: dict[tuple[Value, Term], Item] = {}
    for guard, name, value in attributes(ev, module):
        if is_module(value):
            found.setdefault((value, guard), _pair(name, value, guard))
    rest = _unknown_rest(ev, module, quiet=not ev.may_sample(module)) if _hides_children(ev, module) else ()
    return (*found.values(), *rest)


def _module_entries(ev: Evaluator, module: Instance, args: Arguments) -> Parts:
    walked = list(_walk(ev, module, "", algebra.TRUE, set()))
    hidden = any(_hides_children(ev, inner) for _, inner, _ in walked)
    rest = _unknown_rest(ev, module, quiet=not ev.may_sample(module)) if hidden else ()
    return (*(_pair(prefix[:-1], inner, guard) for prefix, inner, guard in walked), *rest)


def _parameter_entries(ev: Evaluator, module: Instance, args: Arguments) -> Parts:
    recurse, given = args.get(None, "recurse"), args.get(None, "prefix")
    deep, start = algebra.TRUE if recurse is None else ev.truth(recurse), "" if given is None else data.text_of(given)
    if not deep.is_const or start is None or len(args.positional) > 1:
        return _unknown_rest(ev, module, quiet=True)
    found: dict[object, Item] = {}
    hidden = False
    for prefix, inner, guard in _walk(ev, module, start and f"{start}.", algebra.TRUE, set()):
        for present, name, value in attributes(ev, inner):
            if isinstance(value, Data) and is_parameter(ev, value):
                item = _pair(prefix + name, ev.heap.current(value), algebra.and_(guard, present))
                found.setdefault(value.cells, item)
        hidden = hidden or _hides_children(ev, inner) or isinstance(ev.heap.get(inner.address, UNLISTED), Data)
        if deep is algebra.FALSE:
            break
    return (*found.values(), *(_unknown_rest(ev, module, quiet=True) if hidden else ()))


def named_parameters(ev: Evaluator, module: Value) -> list[tuple[str, Value]] | None:
    """Each parameter under its dotted name; None unless all are known."""
    listed = sequences.concrete(_parameter_entries(ev, module, Arguments())) if isinstance(module, Instance) else None
    if listed is None:
        return None
    return [(data.text_of(name) or "", value) for name, value in map(entry, listed)]


def on_instance(function: Callable[[Evaluator, Instance, Arguments], Value | None]) -> Model:
    """A method that takes its receiver apart from the other arguments, and may decline."""

    def call(ev: Evaluator, args: Arguments) -> Value:
        def run(receiver: Value) -> Value:
            result = function(ev, receiver, args.without(1)) if isinstance(receiver, Instance) else None
            return result or ev.unmodelled("a method of `nn.Module`", args, quiet=True)

        return ev.split(args.get(0) or data.NONE, run)

    return call


def _listing(entries: Callable[[Evaluator, Instance, Arguments], Parts], *, named: bool) -> Model:
    def listing(ev: Evaluator, module: Instance, args: Arguments) -> Value:
        if entries is _parameter_entries:
            tend(ev, module)

        def produce() -> Parts:
            found = entries(ev, module, args.after(module))
            return found if named else sequences.project(found, lambda pair: entry(pair)[1], lambda r: (Rest(r),))

        return ev.iterator(produce)

    return on_instance(listing)


def initialise(ev: Evaluator, module: Instance) -> None:
    ev.heap.set(module.address, "training", data.TRUE)
    ev.heap.set(module.address, UNNAMED, ev.heap.allocate("list"))


def _init(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    initialise(ev, module)
    return data.NONE


def _call(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    before, after = (sequences.concrete(held_list(ev, module, name)) for name in (_PRE_HOOKS, _HOOKS))
    if before is None or after is None:
        hooks = Seq((*held_list(ev, module, _PRE_HOOKS), *held_list(ev, module, _HOOKS)))
        return ev.unmodelled("a module with hooks", args.after(module, hooks), quiet=True)
    for hook in before:
        changed = ev.call(hook, arguments(module, sequences.tuple_of(*args.positional)))
        if not data.is_none(changed):
            given = sequences.concrete(changed.parts) if isinstance(changed, Seq) else [changed]
            if given is None or ev.is_none(changed) is not algebra.FALSE:
                given = [ev.unknown("a forward pre-hook may replace it", quiet=False) for _ in args.positional]
            args = replace(args, positional=tuple(given))
    result = ev.call_method(module, "forward", args)
    for hook in after:
        result = _or_else(ev, ev.call(hook, arguments(module, sequences.tuple_of(*args.positional), result)), result)
    return result


def _or_else(ev: Evaluator, value: Value, default: Value) -> Value:
    return ev.branch(ev.is_none(value), lambda: default, lambda: value)


def _hook_registrar(name: str) -> Model:
    def register(ev: Evaluator, module: Instance, args: Arguments) -> Value:
        hook = args.get(0, "hook") or data.NONE
        # With options, the order of the hooks and their arguments aren't followed.
        parts = (Item(hook),) if len(args.values()) == 1 else sequences.forget(ev, (Item(hook),), "it has options")
        add_to_list(ev, module, name, parts)

        def remove(ev: Evaluator, args: Arguments) -> Value:
            kept = [part for part in held_list(ev, module, name) if getattr(part, "value", None) is not hook]
            ev.heap.set(module.address, name, ev.heap.allocate("list", tuple(kept)))
            return data.NONE

        handle = Instance(_HANDLE)
        ev.heap.set(handle.address, "remove", Builtin("RemovableHandle.remove", remove))
        return handle

    return on_instance(register)


def add_module(ev: Evaluator, module: Instance, args: Arguments) -> Value | None:
    name, value = args.get(0, "name"), args.get(1, "module", "param", "tensor")
    if name is None or value is None:
        return None
    text = data.text_of(name)
    if text is not None:
        ev.set_attribute(module, text, value)
    else:
        add_to_list(ev, module, UNNAMED, (Item(value),))
    return data.NONE


def _register_buffer(ev: Evaluator, module: Instance, args: Arguments) -> Value | None:
    add_to_list(ev, module, _BUFFERS, (Item(args.get(1, "tensor") or data.NONE),))
    return add_module(ev, module, args)


def _state_dict(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    """Followed where it is just the parameters: with no buffers, and none that Pyro keeps under another name."""
    for _, inner, _ in _walk(ev, module, "", algebra.TRUE, set()):
        bases = [base.name for base in (inner.cls, *inner.cls.ancestors) if isinstance(base, Class) and not base.place]
        if held_list(ev, inner, _BUFFERS) or any("Norm" in name or name.startswith("pyro") for name in bases):
            return _not_followed(ev, args)
    entries = _parameter_entries(ev, module, Arguments())
    if args.values() or not all(isinstance(part, Item) for part in entries):
        return _not_followed(ev, args)
    return ev.heap.allocate("dict", entries)


def _load_state_dict(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    tend(ev, module)
    renew(ev, module)
    for _, inner, _ in _walk(ev, module, "", algebra.TRUE, set()):
        for part in held_list(ev, inner, _BUFFERS):
            if isinstance(part, Item) and isinstance(part.value, Data):
                ev.heap.overwrite(part.value, ev.leaf("buffer", reason="it is loaded from a state dict"))
    return ev.unknown("the result of `load_state_dict` is not modelled")


def _freeze(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    tend(ev, module)
    for part in _parameter_entries(ev, module, Arguments()):
        if isinstance(part, Item) and part.guard is algebra.TRUE:
            set_training(ev, entry(part.value)[1], args.get(0, "requires_grad"))
    return module


def _set_mode(ev: Evaluator, module: Instance, mode: Value) -> Value:
    if ev.truth(mode) is not algebra.TRUE:
        tend(ev, module)
    walked = list(_walk(ev, module, "", algebra.TRUE, set()))
    for _, inner, _ in walked:
        ev.heap.set(inner.address, "training", mode)
    for _, inner, guard in walked[1:]:
        if isinstance(ev.member(inner.cls, "train"), Closure):
            ev.branch(guard, partial(ev.call_method, inner, "train", arguments(mode)), lambda: data.NONE)
    return module


def _apply(ev: Evaluator, module: Instance, args: Arguments) -> Value | None:
    function = args.get(0, "fn")
    if function is None:
        return None
    walked = reversed(list(_walk(ev, module, "", algebra.TRUE, set())))
    parts = tuple(Item(inner, guard) for _, inner, guard in walked)
    rest = tuple(part for part in _module_entries(ev, module, args) if isinstance(part, Rest))
    ev.for_each((*rest, *parts), lambda inner: ev.call(function, arguments(inner)))
    return module


def _not_followed(ev: Evaluator, args: Arguments) -> Value:
    return ev.unknown("a module's state isn't followed")


def _itself(ev: Evaluator, args: Arguments) -> Value:
    return args.get(0) or data.NONE


_HANDLE = library_class("torch.utils.hooks.RemovableHandle")
_MOVES = "to cuda cpu double float half bfloat16 type share_memory to_empty"
_STATE = """buffers named_buffers extra_repr register_backward_hook register_full_backward_hook
    get_parameter get_buffer __repr__"""
MODULE = library_class(
    "torch.nn.Module",
    None,
    {
        "training": data.TRUE,
        "__init__": on_instance(_init),
        "__call__": on_instance(_call),
        "forward": lambda ev, args: ev.opaque("the module's `forward` is not in sight"),
        "children": _listing(_child_entries, named=False),
        "named_children": _listing(_child_entries, named=True),
        "modules": _listing(_module_entries, named=False),
        "named_modules": _listing(_module_entries, named=True),
        "parameters": _listing(_parameter_entries, named=False),
        "named_parameters": _listing(_parameter_entries, named=True),
        **dict.fromkeys(("add_module", "register_module", "register_parameter"), on_instance(add_module)),
        "register_buffer": on_instance(_register_buffer),
        "register_forward_pre_hook": _hook_registrar(_PRE_HOOKS),
        "register_forward_hook": _hook_registrar(_HOOKS),
        "train": on_instance(lambda ev, module, args: _set_mode(ev, module, args.get(0, "mode") or data.TRUE)),
        "eval": on_instance(lambda ev, module, args: ev.call_method(module, "train", arguments(data.FALSE))),
        "apply": on_instance(_apply),
        "requires_grad_": on_instance(_freeze),
        "state_dict": on_instance(_state_dict),
        "load_state_dict": on_instance(_load_state_dict),
        "zero_grad": lambda ev, args: data.NONE,
        **dict.fromkeys(_MOVES.split(), _itself),
        **dict.fromkeys(_STATE.split(), _not_followed),
    },
)


def _new_parameter(ev: Evaluator, args: Arguments) -> Value:
    start, trained = args.get(1, "data"), args.get(2, "requires_grad")
    if start is None:
        return new_parameter(ev, "nn.Parameter()", None)
    tensor = as_tensor(ev, start)
    if trained is None or ev.truth(trained) is algebra.TRUE:
        return new_parameter(ev, "nn.Parameter(...)", tensor.shape)
    fixed = ev.truth(trained) is algebra.FALSE
    term = tensor.term if fixed else ev.leaf("nn.Parameter(...)", reason="it may or may not be trained")
    return mark_parameter(ev, data.tensor(term, tensor.shape, tensor.dtype), trained=not fixed)


library_class("torch.nn.Parameter", None, {"__new__": Builtin("torch.nn.Parameter", _new_parameter)})
