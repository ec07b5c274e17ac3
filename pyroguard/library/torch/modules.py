"""`torch.nn.Module`. Children, parameters and buffers are ordinary attributes of the instance."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce

from pyroguard.calculus import algebra
from pyroguard.calculus.terms import Term
from pyroguard.library.python.dicts import as_ordered
from pyroguard.library.python.reflection import UNLISTED, unmodelled_attributes
from pyroguard.library.registry import Model, library_class, models
from pyroguard.library.torch.parameters import is_parameter, is_trained, mark_parameter, new_parameter
from pyroguard.library.torch.sizes import as_tensor
from pyroguard.library.torch.upkeep import renew, set_training, tend
from pyroguard.values import data, sequences, taint
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.merging import alternatives, entry, values_in
from pyroguard.values.model import (
    MISSING,
    Builtin,
    Choice,
    Class,
    Closure,
    Container,
    Data,
    Descriptor,
    Instance,
    Item,
    Native,
    Parts,
    Rest,
    Seq,
    Value,
)
from pyroguard.values.protocol import Evaluator

UNNAMED = "<unnamed children>"  # a list of the children whose number or names aren't constant
NESTED = "<unlisted children>"  # set on a layer whose children aren't modelled
EXPOSED = "<exposed>"  # set on such a layer once the code has had its hands on what isn't modelled
ADOPT = "<adopt>"  # the method by which a PyroModule names a new child
_PRE_HOOKS, _HOOKS, _BUFFERS = "<forward pre-hooks>", "<forward hooks>", "<buffers>"
_PLACE = "<place of>"
_BY_NAME = "it is set under a name that isn't constant"


class Computed(Native):
    """An attribute that is computed on each read, from a parameter that the module keeps under another name."""

    __slots__ = ()
    suffix = ""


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


def ordered_fields(ev: Evaluator, module: Instance) -> list[tuple[str, Value]]:
    """The attributes, in the order in which torch lists them."""
    keys = ev.heap.keys(module.address)
    places = {key: 2 * at + 1 for at, key in enumerate(keys)}
    for key in keys:
        if isinstance(key, tuple) and (later := data.integer_of(ev.heap.get(module.address, key))) is not None:
            places[key[1]] = later
    return sorted(ev.heap.fields(module.address).items(), key=lambda field: places[field[0]])


def move_to_end(ev: Evaluator, module: Instance, name: str) -> None:
    """Call this before an attribute is registered anew. The heap keeps a name where it was first set."""
    keys = ev.heap.keys(module.address)
    if name in keys and any(_is_member(ev, held) for _, held in _after(ordered_fields(ev, module), name)):
        ev.heap.set(module.address, (_PLACE, name), data.literal(2 * len(keys)))
        ev.heap.set(module.address, f"<move {len(keys)}>", data.NONE)  # so that the next move comes later still


def _after(fields: list[tuple[str, Value]], name: str) -> list[tuple[str, Value]]:
    return fields[next((at + 1 for at, (key, _) in enumerate(fields) if key == name), 0) :]


def _is_member(ev: Evaluator, held: Value) -> bool:
    return any(is_module(one) or is_parameter(ev, one) or isinstance(one, Computed) for _, one in alternatives(held))


def attributes(ev: Evaluator, module: Instance) -> Iterator[tuple[Term, str, Value]]:
    """Each attribute, with the condition under which it has that value."""
    for name, held in ordered_fields(ev, module):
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
    if held_list(ev, module, UNNAMED) or isinstance(ev.heap.get(module.address, NESTED), Data):
        return True
    return any(may_be_module(value) for *_, value in attributes(ev, module))


def is_pyro_class(cls: Class) -> bool:
    return any(getattr(base, "name", "") == "pyro.nn.PyroModule" for base in (cls, *cls.ancestors))


def _expose(ev: Evaluator, module: Instance) -> None:
    """What is listed can be given a prior, and that isn't followed where the listing isn't known."""
    if isinstance(ev.heap.get(module.address, UNLISTED), Data) and is_pyro_class(module.cls):
        ev.heap.set(module.address, EXPOSED, data.TRUE)


def _walk(
    ev: Evaluator, module: Instance, prefix: str, guard: Term, seen: set[int], *, repeats: bool = False
) -> Iterator[tuple[str, Instance, Term]]:
    if module.address not in seen:
        seen = seen.copy() if repeats else seen
        seen.add(module.address)
        yield prefix, module, guard
        for present, name, child in attributes(ev, module):
            if isinstance(child, Instance) and is_module(child):
                yield from _walk(ev, child, f"{prefix}{name}.", algebra.and_(guard, present), seen, repeats=repeats)


@dataclass(frozen=True, slots=True)
class _Options:
    """Of a listing."""

    prefix: str = ""  # with its dot
    recurse: bool = True
    repeats: bool = False


def _options(ev: Evaluator, args: Arguments, signature: str) -> _Options | None:
    """None unless all are constants."""
    given = {name: value for at, name in enumerate(signature.split()) if (value := args.get(at, name)) is not None}
    prefix = data.text_of(given.get("prefix", data.literal("")))
    recurse, once = (ev.truth(given.get(name, data.TRUE)) for name in ("recurse", "remove_duplicate"))
    if args.is_open or prefix is None or not (recurse.is_const and once.is_const and data.is_none(given.get("memo"))):
        return None
    return _Options(prefix and f"{prefix}.", recurse is algebra.TRUE, once is algebra.FALSE)


def _child_entries(ev: Evaluator, module: Instance, options: _Options) -> Parts:
    found: dict[tuple[Value, Term], Item] = {}
    for guard, name, value in attributes(ev, module):
        if is_module(value):
            found.setdefault((value, guard), _pair(name, value, guard))
    _expose(ev, module)
    rest = _unknown_rest(ev, module, quiet=not ev.may_sample(module)) if _hides_children(ev, module) else ()
    return (*found.values(), *rest)


def _module_entries(ev: Evaluator, module: Instance, options: _Options) -> Parts:
    walked = list(_walk(ev, module, options.prefix, algebra.TRUE, set(), repeats=options.repeats))
    hiding = [inner for _, inner, _ in walked if _hides_children(ev, inner)]
    for inner in hiding:
        _expose(ev, inner)
    rest = _unknown_rest(ev, module, quiet=not ev.may_sample(module)) if hiding else ()
    return (*(_pair(prefix[:-1], inner, guard) for prefix, inner, guard in walked), *rest)


def _parameter_entries(ev: Evaluator, module: Instance, options: _Options) -> Parts:
    found: dict[object, Item] = {}
    hidden = False
    for prefix, inner, guard in _walk(ev, module, options.prefix, algebra.TRUE, set(), repeats=options.repeats):
        for present, name, value in attributes(ev, inner):
            if isinstance(value, Data) and is_parameter(ev, value):
                item = _pair(prefix + name, ev.heap.current(value), algebra.and_(guard, present))
                found.setdefault(item if options.repeats else value.cells, item)
            elif isinstance(value, Computed):
                stored = ev.unknown(f"`{name}{value.suffix}` isn't followed", kind="tensor")
                found[stored] = _pair(prefix + name + value.suffix, stored, algebra.and_(guard, present))
        hidden = hidden or _hides_children(ev, inner) or isinstance(ev.heap.get(inner.address, UNLISTED), Data)
        if not options.recurse:
            break
    return (*found.values(), *(_unknown_rest(ev, module, quiet=True) if hidden else ()))


def named_parameters(ev: Evaluator, module: Value) -> list[tuple[str, Value]] | None:
    """Each parameter under its dotted name; None unless all are known."""
    listed = sequences.concrete(_parameter_entries(ev, module, _Options())) if isinstance(module, Instance) else None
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


def _listing(entries: Callable[[Evaluator, Instance, _Options], Parts], signature: str, *, named: bool) -> Model:
    def listing(ev: Evaluator, module: Instance, args: Arguments) -> Value:
        options = _options(ev, args, signature)
        if entries is _parameter_entries:
            tend(ev, module)
            if named and not (options and options.recurse):
                _expose(ev, module)

        def produce() -> Parts:
            found = entries(ev, module, options or _Options())
            found = found if options else sequences.forget(ev, found, "the options of the listing aren't constant")
            return found if named else sequences.project(found, lambda pair: entry(pair)[1], lambda r: (Rest(r),))

        return ev.iterator(produce)

    return on_instance(listing)


def initialise(ev: Evaluator, module: Instance) -> None:
    ev.heap.set(module.address, "training", data.TRUE)
    ev.heap.set(module.address, UNNAMED, ev.heap.allocate("list"))


def _init(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    initialise(ev, module)
    return data.NONE


def _hooks(ev: Evaluator, module: Instance, name: str) -> Parts:
    return (*held_list(ev, _EVERY_MODULE, name), *held_list(ev, module, name))


def _call(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    before, after = map(sequences.concrete, listed := [_hooks(ev, module, name) for name in (_PRE_HOOKS, _HOOKS)])
    if before is None or after is None:
        hooks = Seq((*listed[0], *listed[1]))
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
        flags = [value for key, value in args.keywords.items() if key != "hook"]
        is_plain = not args.is_open and all(ev.truth(flag) is algebra.FALSE for flag in flags)
        # With options, the order of the hooks and their arguments aren't followed.
        parts = (Item(hook),) if is_plain else sequences.forget(ev, (Item(hook),), "it has options")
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
    name, tensor = args.get(0, "name") or data.NONE, args.get(1, "tensor") or data.NONE
    add_to_list(ev, module, _BUFFERS, (Item(tensor if data.text_of(name) is None else name),))
    return add_module(ev, module, args)


def _state_dict(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    """Followed where it is just the parameters: with no buffers, and none that Pyro keeps under another name."""
    for _, inner, _ in _walk(ev, module, "", algebra.TRUE, set()):
        bases = [base.name for base in (inner.cls, *inner.cls.ancestors) if isinstance(base, Class) and not base.place]
        if held_list(ev, inner, _BUFFERS) or any("Norm" in name or name.startswith("pyro") for name in bases):
            return _not_followed(ev, args)
    entries = _parameter_entries(ev, module, _Options(repeats=True))
    if args.values() or not all(isinstance(part, Item) for part in entries):
        return _not_followed(ev, args)
    # Its tensors share the storage of the parameters, but are other objects.
    detached = sequences.project(entries, _detached, lambda source: ())
    return as_ordered(ev, ev.heap.allocate("dict", detached))


def _detached(pair: Value) -> Value:
    name, weight = entry(pair)
    return sequences.tuple_of(name, replace(weight) if isinstance(weight, Data) else weight)


def _load_state_dict(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    tend(ev, module)
    renew(ev, module)
    for _, inner, _ in _walk(ev, module, "", algebra.TRUE, set()):
        buffers = (part.value for part in held_list(ev, inner, _BUFFERS) if isinstance(part, Item))
        held = [one if (name := data.text_of(one)) is None else ev.heap.get(inner.address, name) for one in buffers]
        frozen = (one for *_, one in attributes(ev, inner) if isinstance(one, Data) and is_parameter(ev, one))
        for tensor in values_in(sequences.tuple_of(*held, *(one for one in frozen if not is_trained(ev, one)))):
            if isinstance(tensor, Data) and tensor.cells:
                ev.heap.overwrite(tensor, ev.leaf("buffer", reason="it is loaded from a state dict"))
    return ev.unknown("the result of `load_state_dict` is not modelled")


def _freeze(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    tend(ev, module)
    for part in _parameter_entries(ev, module, _Options()):
        if isinstance(part, Item) and part.guard is algebra.TRUE:
            set_training(ev, entry(part.value)[1], args.get(0, "requires_grad"))
    return module


def _set_mode(ev: Evaluator, module: Instance, mode: Value) -> Value:
    if ev.truth(mode) is not algebra.TRUE:
        tend(ev, module)
    seen: set[Instance] = set()

    def visit(inner: Instance) -> Value:
        seen.add(inner)
        ev.heap.set(inner.address, "training", mode)
        for guard, _, child in attributes(ev, inner):
            if isinstance(child, Instance) and is_module(child) and child not in seen:
                if isinstance(ev.member(child.cls, "train"), Closure):  # it may keep the mode from its own children
                    ev.branch(guard, partial(ev.call_method, child, "train", arguments(mode)), lambda: data.NONE)
                else:
                    visit(child)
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

    rest = tuple(part for part in _module_entries(ev, module, _Options()) if isinstance(part, Rest))
    ev.for_each((*rest, *children_first(module, algebra.TRUE, ())), lambda inner: ev.call(function, arguments(inner)))
    return module


def _set_attribute(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    name, value = data.text_of(args.get(0)), args.get(1) or data.NONE
    if name is None:
        return ev.unmodelled("__setattr__", args.after(module), quiet=False)
    has_place = ev.heap.peek((module.address, _registered(name))) is not MISSING
    if _is_member(ev, value) and not (has_place or ev.scope() or _is_member(ev, ev.heap.peek((module.address, name)))):
        move_to_end(ev, module, name)
    ev.set_attribute(module, name, value, hooks=False)
    return data.NONE


def _registered(name: str) -> str:
    return f"<registered {name}>"


def declare_parameter(ev: Evaluator, module: Instance, name: str) -> None:
    """The name keeps its place among the parameters, even while it holds None."""
    ev.heap.set(module.address, _registered(name), data.TRUE)


def _register(ev: Evaluator, module: Instance, args: Arguments) -> Value | None:
    if (name := data.text_of(args.get(0, "name"))) is not None and data.is_none(args.get(1, "module", "param")):
        declare_parameter(ev, module, name)
    return add_module(ev, module, args)


def _by_path(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    path = data.text_of(args.get(0, "target"))
    if path is None:
        return ev.unknown("the path to it isn't constant", quiet=not ev.may_sample(module))
    start: Value = module
    return reduce(ev.attribute, path.split("."), start) if path else module


def _set_submodule(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    path, child = data.text_of(args.get(0, "target")), args.get(1, "module")
    if path is None or child is None:
        return ev.unmodelled("set_submodule", args.after(module), quiet=False)
    parent, _, name = path.rpartition(".")
    ev.set_attribute(_by_path(ev, module, arguments(data.literal(parent))), name, child)
    return data.NONE


@dataclass(frozen=True, slots=True, eq=False)
class _Members(Native):
    """`_modules` or `_parameters`: a dict through which attributes are read and written, with no hook in between."""

    module: Instance
    of_modules: bool

    def type_names(self) -> tuple[str, ...]:
        return ("builtins.dict",)

    def _dict(self, ev: Evaluator) -> Container:
        module, found = self.module, []
        for guard, name, value in attributes(ev, module):
            if is_module(value) if self.of_modules else is_parameter(ev, value):
                found.append(_pair(name, value, guard))
            elif data.is_none(value) and ev.heap.get(module.address, _registered(name)) is not MISSING:
                found += [] if self.of_modules else [_pair(name, value, guard)]
        _expose(ev, module)
        has_others = isinstance(ev.heap.get(module.address, UNLISTED), Data) or any(
            isinstance(value, Computed) for *_, value in attributes(ev, module)
        )
        hidden = _hides_children(ev, module) or (has_others and not self.of_modules)
        rest = _unknown_rest(ev, module, quiet=not (self.of_modules and ev.may_sample(module))) if hidden else ()
        return ev.heap.allocate("dict", (*found, *rest))

    def _write(self, ev: Evaluator, args: Arguments) -> Value:
        key = args.get(0) or data.NONE
        name, is_removal = data.text_of(key), len(args.positional) < 2
        if name is None:
            add_to_list(ev, self.module, UNNAMED, sequences.forget(ev, sequences.items(args.values()), _BY_NAME))
        else:
            ev.heap.set(self.module.address, name, MISSING if is_removal else args.positional[1])
        return data.NONE

    def _pop(self, ev: Evaluator, args: Arguments) -> Value:
        found = ev.call_method(self._dict(ev), "pop", args)
        self._write(ev, arguments(*args.positional[:1]))
        return found

    def parts(self, ev: Evaluator) -> Parts:
        return ev.parts(self._dict(ev))

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        match name:
            case "__setitem__" | "__delitem__":
                return Builtin(name, self._write, keeps_choices=True)
            case "pop":
                return Builtin(name, self._pop)
            case "__getitem__":
                return Builtin(name, lambda ev, args: ev.subscript(self._dict(ev), args.positional[0]))
            case "__contains__":
                return Builtin(name, lambda ev, args: data.boolean(ev.contains(self._dict(ev), args.positional[0])))
            case "__len__":
                return Builtin(name, lambda ev, args: data.integer(ev.length(self._dict(ev))))
            case "keys" | "values" | "items" | "get" | "copy":
                return ev.attribute(self._dict(ev), name)
            case "update" | "clear" | "popitem" | "setdefault":
                return Builtin(name, lambda ev, args: ev.unmodelled(name, args.after(self.module), quiet=False))
        return None


def _property(name: str, getter: Callable[[Evaluator, Instance], Value]) -> Descriptor:
    return Descriptor("property", Builtin(name, on_instance(lambda ev, module, args: getter(ev, module))))


def _hook_table(name: str, ev: Evaluator, module: Instance) -> Value:
    """Whoever holds the table can remove the hooks."""
    if hooks := held_list(ev, module, name):
        ev.heap.set(module.address, name, ev.heap.allocate("list", sequences.forget(ev, hooks, "it may be removed")))
    return ev.unknown("the table of a module's hooks isn't followed")


def _not_followed(ev: Evaluator, args: Arguments) -> Value:
    return ev.unknown("a module's state isn't followed")


def _shallow_copy(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    reason = "a shallow copy of a module shares its tables of members, which is not followed"
    taint.add(ev, module, reason, "use `copy.deepcopy`")
    add_to_list(ev, module, UNNAMED, _unknown_rest(ev, module, quiet=False))
    return ev.unknown(reason, quiet=not ev.may_sample(module))


def _itself(ev: Evaluator, args: Arguments) -> Value:
    return args.get(0) or data.NONE


_HANDLE = library_class("torch.utils.hooks.RemovableHandle")
_MOVES = "to cuda cpu xpu ipu mtia double float half bfloat16 type share_memory to_empty"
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
MODULE = library_class(
    "torch.nn.Module",
    None,
    {
        "training": data.TRUE,
        "__init__": on_instance(_init),
        "__setattr__": on_instance(_set_attribute),
        **dict.fromkeys(("__call__", "_call_impl", "_wrapped_call_impl"), on_instance(_call)),
        "forward": lambda ev, args: ev.opaque("the module's `forward` is not in sight"),
        "children": _listing(_child_entries, "", named=False),
        "named_children": _listing(_child_entries, "", named=True),
        "modules": _listing(_module_entries, "remove_duplicate", named=False),
        "named_modules": _listing(_module_entries, "memo prefix remove_duplicate", named=True),
        "parameters": _listing(_parameter_entries, "recurse", named=False),
        "named_parameters": _listing(_parameter_entries, "prefix recurse remove_duplicate", named=True),
        "_modules": _property("_modules", lambda ev, module: _Members(module, of_modules=True)),
        "_parameters": _property("_parameters", lambda ev, module: _Members(module, of_modules=False)),
        "_forward_pre_hooks": _property("_forward_pre_hooks", partial(_hook_table, _PRE_HOOKS)),
        "_forward_hooks": _property("_forward_hooks", partial(_hook_table, _HOOKS)),
        "_get_name": on_instance(lambda ev, module, args: ev.attribute(module.cls, "__name__")),
        **dict.fromkeys(("get_submodule", "get_parameter", "get_buffer"), on_instance(_by_path)),
        "set_submodule": on_instance(_set_submodule),
        **dict.fromkeys(("add_module", "register_module", "register_parameter"), on_instance(_register)),
        "register_buffer": on_instance(_register_buffer),
        "register_forward_pre_hook": _hook_registrar(_PRE_HOOKS),
        "register_forward_hook": _hook_registrar(_HOOKS),
        "train": on_instance(lambda ev, module, args: _set_mode(ev, module, args.get(0, "mode") or data.TRUE)),
        "eval": on_instance(lambda ev, module, args: ev.call_method(module, "train", arguments(data.FALSE))),
        "__copy__": on_instance(_shallow_copy),
        "apply": on_instance(_apply),
        "requires_grad_": on_instance(_freeze),
        "state_dict": on_instance(_state_dict),
        "load_state_dict": on_instance(_load_state_dict),
        **dict.fromkeys(("zero_grad", "compile"), lambda ev, args: data.NONE),
        **dict.fromkeys(_MOVES.split(), _itself),
        **dict.fromkeys(_STATE.split(), _not_followed),
        **unmodelled_attributes(_UNMODELLED),
    },
)
_EVERY_MODULE = Instance(MODULE)  # holds the global hooks


def _for_every_module(register: Model, ev: Evaluator, args: Arguments) -> Value:
    return register(ev, args.after(_EVERY_MODULE))


for _name, _list in (("forward_pre_hook", _PRE_HOOKS), ("forward_hook", _HOOKS)):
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
    term = tensor.term if fixed else ev.leaf("nn.Parameter(...)", reason="it may or may not be trained")
    return mark_parameter(ev, data.tensor(term, tensor.shape, tensor.dtype), trained=not fixed)


library_class("torch.nn.Parameter", None, {"__new__": Builtin("torch.nn.Parameter", _new_parameter)})


@models("torch.nn.Buffer", "torch.nn.parameter.Buffer")
def _new_buffer(ev: Evaluator, args: Arguments) -> Value:
    shape = as_tensor(ev, args.get(0, "data") or ev.unknown("it isn't given")).shape
    return data.tensor(ev.leaf("nn.Buffer(...)", reason="a state dict may replace its values"), shape)
