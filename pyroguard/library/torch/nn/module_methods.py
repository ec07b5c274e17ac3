"""The methods of `torch.nn.Module`, and `nn.Parameter`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial, reduce

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Mark
from pyroguard.calculus.terms import Term
from pyroguard.library.registry import VALUES, Model, builtin, library_class, models
from pyroguard.library.stdlib.builtins.dicts import as_ordered
from pyroguard.library.stdlib.builtins.reflection import UNREGISTER, unmodelled_attributes
from pyroguard.library.stdlib.common import default_if_none
from pyroguard.library.torch.nn.managed_weights import mark_managed, renew, set_training
from pyroguard.library.torch.nn.module_dicts import InstanceDict, MemberDict
from pyroguard.library.torch.nn.modules import (
    BUFFERS,
    HOOKS,
    METHODS,
    MODULE,
    PRE_HOOKS,
    UNNAMED,
    ListingOptions,
    add_module,
    add_to_list,
    attributes,
    change_unnamed,
    child_entries,
    declare_parameter,
    expose,
    held_list,
    initialise,
    is_member,
    is_module,
    listing_options,
    lose_track,
    module_entries,
    modules_behind,
    move_to_end,
    on_instance,
    parameter_entries,
    plain_mark,
    registered,
    unknown_rest,
    unregister,
    walk_modules,
)
from pyroguard.library.torch.nn.parameters import (
    detached,
    is_parameter,
    is_plain_tensor,
    is_trained,
    mark_parameter,
    new_parameter,
)
from pyroguard.library.torch.precision import Layers
from pyroguard.library.torch.tensors.casts import names_device
from pyroguard.library.torch.tensors.sizes import as_tensor
from pyroguard.library.torch.training_events import ManagedAttribute, ParametersListed, WeightsLoaded
from pyroguard.values import data, sequences, taint
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.merging import entry, values_in
from pyroguard.values.model import (
    MISSING,
    Builtin,
    Class,
    Closure,
    Data,
    Descriptor,
    Instance,
    Item,
    Parts,
    Rest,
    Seq,
    Value,
)
from pyroguard.values.protocol import Evaluator


def _listing(entries: Callable[[Evaluator, Instance, ListingOptions], Parts], signature: str, *, named: bool) -> Model:
    def listing(ev: Evaluator, module: Instance, args: Arguments) -> Value:
        options = listing_options(ev, args, signature)
        if entries is parameter_entries:
            mark_managed(ev, module)
            if not ev.in_pair():
                inside = frozenset(inner.address for _, inner, _ in walk_modules(ev, module, "", algebra.TRUE, set()))
                ev.emit(Mark(ParametersListed(inside), ev.place))
            if named and not (options and options.recurse):
                expose(ev, module)

        def produce() -> Parts:
            found = entries(ev, module, options or ListingOptions())
            found = found if options else sequences.havoc(ev, found, "the options of the listing aren't constant")
            return found if named else sequences.project(found, lambda pair: entry(pair)[1], lambda r: (Rest(r),))

        return ev.iterator(produce)

    return on_instance(listing)


def _init(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    initialise(ev, module)
    return data.NONE


def _hooks(ev: Evaluator, module: Instance, name: str) -> Parts:
    return (*held_list(ev, _EVERY_MODULE, name), *held_list(ev, module, name))


def _call(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    before, after = map(sequences.concrete, listed := [_hooks(ev, module, name) for name in (PRE_HOOKS, HOOKS)])
    if before is None or after is None:
        hooks = Seq((*listed[0], *listed[1]))
        return ev.unmodelled("a module with hooks", args.after(module, hooks), no_sites=True)
    for hook in before:
        changed = ev.call(hook, arguments(module, sequences.tuple_of(*args.positional)))
        if not data.is_none(changed):
            given = sequences.concrete(changed.parts) if isinstance(changed, Seq) else [changed]
            if given is None or ev.is_none(changed) is not algebra.FALSE:
                given = [ev.unknown("a forward pre-hook may replace it", no_sites=False) for _ in args.positional]
            args = replace(args, positional=tuple(given))
    result = ev.call_method(module, "forward", args)
    for hook in after:
        result = default_if_none(
            ev, ev.call(hook, arguments(module, sequences.tuple_of(*args.positional), result)), result
        )
    return result


def _hook_registrar(name: str) -> Model:
    def register(ev: Evaluator, module: Instance, args: Arguments) -> Value:
        hook = args.get(0, "hook") or data.NONE
        flags = [value for key, value in args.keywords.items() if key != "hook"]
        is_simple = not args.is_open and all(ev.truth(flag) is algebra.FALSE for flag in flags)
        # With options, the order of the hooks and their arguments aren't followed.
        parts = (Item(hook),) if is_simple else sequences.havoc(ev, (Item(hook),), "it has options")
        add_to_list(ev, module, name, parts)

        def remove(ev: Evaluator, args: Arguments) -> Value:
            kept = [part for part in held_list(ev, module, name) if getattr(part, "value", None) is not hook]
            ev.heap.set(module.address, name, ev.heap.allocate("list", tuple(kept)))
            return data.NONE

        handle = Instance(_HANDLE)
        ev.heap.set(handle.address, "remove", Builtin("RemovableHandle.remove", remove))
        return handle

    return on_instance(register)


def _register_buffer(ev: Evaluator, module: Instance, args: Arguments) -> Value | None:
    name, tensor = args.get(0, "name") or data.NONE, args.get(1, "tensor") or data.NONE
    add_to_list(ev, module, BUFFERS, (Item(tensor if data.text_of(name) is None else name),))
    return add_module(ev, module, args) and unregister(ev, module, args)


def _state_dict(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    """Model `state_dict`. It is known only if it holds just the parameters: no buffers, and none that Pyro renames."""
    for _, inner, _ in walk_modules(ev, module, "", algebra.TRUE, set()):
        bases = [base.name for base in (inner.cls, *inner.cls.ancestors) if isinstance(base, Class) and not base.place]
        if held_list(ev, inner, BUFFERS) or any("Norm" in name or name.startswith("pyro") for name in bases):
            return _not_followed(ev, args)
    entries = parameter_entries(ev, module, ListingOptions(repeats=True))
    if args.values() or not all(isinstance(part, Item) for part in entries):
        return _not_followed(ev, args)
    # Its tensors share the storage of the parameters, but are other objects.
    return as_ordered(ev, ev.heap.allocate("dict", sequences.project(entries, partial(_detached, ev), lambda _: ())))


def _detached(ev: Evaluator, pair: Value) -> Value:
    name, weight = entry(pair)
    return sequences.tuple_of(name, detached(ev, weight) if isinstance(weight, Data) else weight)


def _load_state_dict(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    ev.emit(Mark(WeightsLoaded(), ev.place))
    mark_managed(ev, module)
    renew(ev, module)
    loaded: list[Value] = []
    for _, inner, _ in walk_modules(ev, module, "", algebra.TRUE, set()):
        lose_track(ev, held_list(ev, inner, UNNAMED))
        buffers = (part.value for part in held_list(ev, inner, BUFFERS) if isinstance(part, Item))
        held = [one if (name := data.text_of(one)) is None else ev.heap.get(inner.address, name) for one in buffers]
        frozen = (one for *_, one in attributes(ev, inner) if isinstance(one, Data) and is_parameter(ev, one))
        loaded += values_in(sequences.tuple_of(*held, *(one for one in frozen if not is_trained(ev, one))))
    with ev.heap.one_write():  # Otherwise each stand-in among them would havoc all its originals again.
        for tensor in loaded:
            if isinstance(tensor, Data) and tensor.cells:
                ev.heap.overwrite(tensor, ev.leaf("buffer", reason="it is loaded from a state dict"))
    return ev.unknown("the result of `load_state_dict` is not modelled")


def _freeze(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    mark_managed(ev, module)
    for part in parameter_entries(ev, module, ListingOptions()):
        if isinstance(part, Item) and part.guard is algebra.TRUE:
            set_training(ev, entry(part.value)[1], args.get(0, "requires_grad"))
    return module


def _set_mode(ev: Evaluator, module: Instance, mode: Value) -> Value:
    if ev.truth(mode) is not algebra.TRUE:
        mark_managed(ev, module)
    seen: set[Instance] = set()

    def pass_on(child: Value, guard: Term) -> None:
        if isinstance(child, Data):
            lose_track(ev, (Item(child),))
        elif isinstance(child, Instance) and is_module(child) and child not in seen:
            if isinstance(ev.member(child.cls, "train"), Closure):  # it may keep the mode from its own children
                ev.branch(guard, partial(ev.call_method, child, "train", arguments(mode)), lambda: data.NONE)
            else:
                visit(child)

    def pass_to_unnamed(child: Value, _: Term | None) -> None:
        before = set(seen)
        pass_on(child, algebra.TRUE)
        seen.intersection_update(before)  # One template may be listed again, for other turns.

    def visit(inner: Instance) -> Value:
        seen.add(inner)
        ev.heap.set(inner.address, "training", mode)
        for guard, _, child in attributes(ev, inner):
            pass_on(child, guard)
        change_unnamed(ev, held_list(ev, inner, UNNAMED), algebra.ZERO, pass_to_unnamed)
        for child in modules_behind(ev, held_list(ev, inner, UNNAMED)):  # They may draw sites in the new mode.
            pass_on(child, algebra.TRUE)
        return inner

    return visit(module)


def _apply(ev: Evaluator, module: Instance, args: Arguments) -> Value | None:
    function = args.get(0, "fn")
    if function is None:
        return None

    def children_first(inner: Instance, guard: Term, above: tuple[Instance, ...]) -> Iterator[Item]:
        children = dict.fromkeys((present, child) for present, _, child in attributes(ev, inner) if is_module(child))
        for present, child in children:
            if isinstance(child, Instance) and child not in above:
                yield from children_first(child, algebra.and_(guard, present), (*above, inner))
        yield Item(inner, guard)

    rest = tuple(part for part in module_entries(ev, module, ListingOptions()) if isinstance(part, Rest))
    ev.for_each((*rest, *children_first(module, algebra.TRUE, ())), lambda inner: ev.call(function, arguments(inner)))
    return module


def _set_attribute(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    name, value = data.text_of(args.get(0)), args.get(1) or data.NONE
    if name is None and isinstance(value, Data) and isinstance(computed := args.get(0), Data):
        return ev.call(VALUES["builtins.object.__setattr__"], arguments(module, computed, value))
    if name is None:
        return ev.unmodelled("__setattr__", args.after(module), no_sites=False)
    if isinstance(value, ManagedAttribute):
        value.assigned(ev, module, name)
    has_place = ev.heap.peek((module.address, registered(name))) is not MISSING
    if is_member(ev, value) and not (
        has_place or ev.loop_indices() or is_member(ev, ev.heap.peek((module.address, name)))
    ):
        move_to_end(ev, module, name)
    ev.set_attribute(module, name, value, hooks=False)
    if isinstance(value, Data) and is_plain_tensor(ev, value):
        unregister(ev, module, args)
    elif ev.heap.peek((module.address, plain_mark(name))) is not MISSING:
        ev.heap.set(module.address, plain_mark(name), MISSING)
    return data.NONE


def _register(ev: Evaluator, module: Instance, args: Arguments) -> Value | None:
    if (name := data.text_of(args.get(0, "name"))) is not None and data.is_none(args.get(1, "module", "param")):
        declare_parameter(ev, module, name)
    return add_module(ev, module, args)


def _by_path(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    path = data.text_of(args.get(0, "target"))
    start: Value = module
    return reduce(ev.attribute, path.split("."), start) if path else module


def _get_submodule(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    found = None if data.text_of(args.get(0, "target")) is None else _by_path(ev, module, args)
    if found is None or isinstance(found, Data):
        return sequences.some_element(ev, module_entries(ev, module, ListingOptions()))
    return found


def _tensor_by_path(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    if data.text_of(args.get(0, "target")) is None:
        return ev.unknown("the path to it isn't constant", kind="tensor")
    return _by_path(ev, module, args)


def _set_submodule(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    path, child = data.text_of(args.get(0, "target")), args.get(1, "module")
    if path is None or child is None:
        return ev.unmodelled("set_submodule", args.after(module), no_sites=False)
    parent, _, name = path.rpartition(".")
    ev.set_attribute(_get_submodule(ev, module, arguments(data.literal(parent))), name, child)
    return data.NONE


def _property(name: str, getter: Callable[[Evaluator, Instance], Value]) -> Descriptor:
    return Descriptor("property", Builtin(name, on_instance(lambda ev, module, args: getter(ev, module))))


def _hook_table(name: str, ev: Evaluator, module: Instance) -> Value:
    """Return a hook table as an unknown value, and havoc the hooks, since the code may now remove them."""
    if hooks := held_list(ev, module, name):
        ev.heap.set(module.address, name, ev.heap.allocate("list", sequences.havoc(ev, hooks, "it may be removed")))
    return ev.unknown("the table of a module's hooks isn't followed")


def _not_followed(ev: Evaluator, args: Arguments) -> Value:
    return ev.unknown("a module's state isn't followed")


def _shallow_copy(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    reason = "a shallow copy of a module shares its tables of members, which is not followed"
    taint.add(ev, module, reason, "use `copy.deepcopy`")
    add_to_list(ev, module, UNNAMED, unknown_rest(ev, module, no_sites=False))
    return ev.unknown(reason, no_sites=not ev.may_sample(module))


def _itself(ev: Evaluator, args: Arguments) -> Value:
    return args.get(0) or data.NONE


def _is_device(value: Value) -> bool:
    return names_device(value) and "Tensor" not in (data.text_of(value) or "")


def _cast(ev: Evaluator, args: Arguments) -> Value:
    targets = args.without(1).values()
    ev.state(Layers).may_be_cast |= args.is_open or not targets or not all(map(_is_device, targets))
    return _itself(ev, args)


_HANDLE = library_class("torch.utils.hooks.RemovableHandle")
_MOVES = "cuda cpu xpu ipu mtia float share_memory to_empty"
_STATE = """buffers named_buffers extra_repr register_backward_hook register_full_backward_hook
    __repr__"""
_UNMODELLED = """T_destination _apply _backward_hooks _backward_pre_hooks _buffers _compiled_call_impl
    _forward_hooks_always_called _forward_hooks_with_kwargs _forward_pre_hooks_with_kwargs _get_backward_hooks
    _get_backward_pre_hooks _is_full_backward_hook _load_from_state_dict _load_state_dict_post_hooks
    _load_state_dict_pre_hooks _maybe_warn_non_full_backward_hook _named_members _non_persistent_buffers_set
    _register_load_state_dict_pre_hook _register_state_dict_hook _replicate_for_data_parallel _save_to_state_dict
    _slow_forward _state_dict_hooks _state_dict_pre_hooks _version call_super_init dump_patches get_extra_state
    register_full_backward_pre_hook register_load_state_dict_post_hook register_load_state_dict_pre_hook
    register_state_dict_post_hook register_state_dict_pre_hook set_extra_state"""
_TABLE: dict[str, Model | Value] = {
    "training": data.TRUE,
    "__init__": on_instance(_init),
    "__setattr__": on_instance(_set_attribute),
    **dict.fromkeys(("__call__", "_call_impl", "_wrapped_call_impl"), on_instance(_call)),
    "forward": lambda ev, args: ev.opaque("the module's `forward` is not in sight"),
    "children": _listing(child_entries, "", named=False),
    "named_children": _listing(child_entries, "", named=True),
    "modules": _listing(module_entries, "remove_duplicate", named=False),
    "named_modules": _listing(module_entries, "memo prefix remove_duplicate", named=True),
    "parameters": _listing(parameter_entries, "recurse", named=False),
    "named_parameters": _listing(parameter_entries, "prefix recurse remove_duplicate", named=True),
    UNREGISTER: on_instance(unregister),
    "__dict__": _property("__dict__", lambda ev, module: InstanceDict(module)),
    "_modules": _property("_modules", lambda ev, module: MemberDict(module, of_modules=True)),
    "_parameters": _property("_parameters", lambda ev, module: MemberDict(module, of_modules=False)),
    "_forward_pre_hooks": _property("_forward_pre_hooks", partial(_hook_table, PRE_HOOKS)),
    "_forward_hooks": _property("_forward_hooks", partial(_hook_table, HOOKS)),
    "_get_name": on_instance(lambda ev, module, args: ev.attribute(module.cls, "__name__")),
    "get_submodule": on_instance(_get_submodule),
    **dict.fromkeys(("get_parameter", "get_buffer"), on_instance(_tensor_by_path)),
    "set_submodule": on_instance(_set_submodule),
    **dict.fromkeys(("add_module", "register_module", "register_parameter"), on_instance(_register)),
    "register_buffer": on_instance(_register_buffer),
    "register_forward_pre_hook": _hook_registrar(PRE_HOOKS),
    "register_forward_hook": _hook_registrar(HOOKS),
    "train": on_instance(lambda ev, module, args: _set_mode(ev, module, args.get(0, "mode") or data.TRUE)),
    "eval": on_instance(lambda ev, module, args: ev.call_method(module, "train", arguments(data.FALSE))),
    "__copy__": on_instance(_shallow_copy),
    "apply": on_instance(_apply),
    "requires_grad_": on_instance(_freeze),
    "state_dict": on_instance(_state_dict),
    "load_state_dict": on_instance(_load_state_dict),
    **dict.fromkeys(("zero_grad", "compile"), lambda ev, args: data.NONE),
    **dict.fromkeys(_MOVES.split(), _itself),
    **dict.fromkeys(("to", "double", "half", "bfloat16", "type"), _cast),
    **dict.fromkeys(_STATE.split(), _not_followed),
    **unmodelled_attributes(_UNMODELLED),
}
METHODS.update(
    (key, each if isinstance(each, Value) else builtin(f"{MODULE.name}.{key}", each, binds=True, keeps_choices=True))
    for key, each in _TABLE.items()
)
SET_ATTRIBUTE = METHODS["__setattr__"]
_EVERY_MODULE = Instance(MODULE)  # holds the global hooks


def _for_every_module(register: Model, ev: Evaluator, args: Arguments) -> Value:
    return register(ev, args.after(_EVERY_MODULE))


for _name, _list in (("forward_pre_hook", PRE_HOOKS), ("forward_hook", HOOKS)):
    models(f"torch.nn.register_module_{_name}")(partial(_for_every_module, _hook_registrar(_list)))


def _new_parameter(ev: Evaluator, args: Arguments) -> Value:
    start, trained = args.get(1, "data"), args.get(2, "requires_grad")
    if start is None:
        return new_parameter(ev, "nn.Parameter()", None)
    tensor = as_tensor(ev, start)
    if trained is None or ev.truth(trained) is algebra.TRUE:
        if isinstance(start, Data) and start.kind == "tensor" and not (ev.in_pair() or is_parameter(ev, start)):
            reason = "an `nn.Parameter` shares its storage, so training changes it"
            ev.heap.overwrite(start, ev.leaf("nn.Parameter(...)", reason=reason))
        return new_parameter(ev, "nn.Parameter(...)", tensor.shape)
    fixed = ev.truth(trained) is algebra.FALSE
    if fixed and tensor.kind == "tensor" and len(tensor.cells) == 1 and not (tensor.view or is_parameter(ev, tensor)):
        return mark_parameter(ev, replace(tensor), trained=False)  # another object, with the same storage
    term = tensor.term if fixed else ev.leaf("nn.Parameter(...)", reason="it may or may not be trained")
    return mark_parameter(ev, data.tensor(term, tensor.shape, tensor.dtype), trained=not fixed)


library_class("torch.nn.Parameter", None, {"__new__": Builtin("torch.nn.Parameter", _new_parameter)})


@models("torch.nn.Buffer", "torch.nn.parameter.Buffer")
def _new_buffer(ev: Evaluator, args: Arguments) -> Value:
    source = as_tensor(ev, args.get(0, "data") or ev.unknown("it isn't given"))
    return data.view(source, ev.leaf("nn.Buffer(...)", reason="a state dict may replace its values"), source.shape)
