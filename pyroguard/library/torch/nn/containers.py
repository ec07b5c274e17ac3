"""`Sequential`, and the lists and dicts of modules and parameters."""

from __future__ import annotations

from functools import partial

from pyroguard.calculus import algebra
from pyroguard.calculus.terms import Term
from pyroguard.library.registry import VALUES, Model, library_class
from pyroguard.library.stdlib.builtins.dicts import is_ordered
from pyroguard.library.stdlib.builtins.reflection import unmodelled_attributes
from pyroguard.library.torch.nn import module_methods, modules
from pyroguard.library.torch.nn.modules import (
    ADOPT,
    MODULE,
    UNNAMED,
    add_to_list,
    change_child,
    change_unnamed,
    held_list,
    lose_track,
    on_instance,
)
from pyroguard.library.torch.nn.parameters import is_parameter, new_parameter
from pyroguard.library.torch.tensors.sizes import as_tensor
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.merging import entry, objects_in
from pyroguard.values.model import (
    MISSING,
    Class,
    Container,
    Data,
    Instance,
    Item,
    Parts,
    Repeated,
    Rest,
    Seq,
    Slice,
    Value,
    new_address,
)
from pyroguard.values.protocol import Evaluator

PYRO_LIST = "pyro.nn.PyroModuleList"
UNPLACED = "its place in the module that holds it isn't known"
_DEPTH = "<loop depth>"  # the loop depth at which the container was made
_NAMES = "<names>"  # a list of the members that are attributes, whatever their values are
_UNNAMED_ENTRIES = "<unnamed entries>"
_UNORDERED = "<unordered>"  # set on a `ParameterDict` that may have sorted its keys in a way that isn't known


def _start(ev: Evaluator, container: Instance) -> None:
    modules.initialise(ev, container)
    ev.heap.set(container.address, _DEPTH, data.literal(len(ev.loop_indices())))
    for name in (_NAMES, _UNNAMED_ENTRIES):
        ev.heap.set(container.address, name, ev.heap.allocate("list"))


def _is_a(container: Instance, *classes: Class) -> bool:
    return any(cls in classes for cls in (container.cls, *container.cls.ancestors))


def _named(ev: Evaluator, container: Instance) -> list[tuple[str, Item]]:
    """Return the members that are attributes, in order."""
    listed = [data.text_of(part.value) for part in held_list(ev, container, _NAMES) if isinstance(part, Item)]
    fields = modules.ordered_fields(ev, container)
    if _is_a(container, _PARAMETER_LIST, _PARAMETER_DICT):  # they keep a list of their keys
        fields = sorted((field for field in fields if field[0] in listed), key=lambda field: listed.index(field[0]))
    return [
        (name, Item(sequences.bound(held), sequences.presence(held)))
        for name, held in fields
        if name in listed or modules.is_module(sequences.bound(held))
    ]


def _read(ev: Evaluator, container: Instance, name: str, item: Item) -> Item:
    """Read a member through attribute access, since a PyroModule may draw a parameter when it is read."""
    is_plain = modules.is_module(item.value) or item.guard is not algebra.TRUE
    return item if is_plain else Item(ev.attribute(container, name))


def members(ev: Evaluator, container: Instance) -> Parts:
    items = (_read(ev, container, name, item) for name, item in _named(ev, container))
    return (*items, *held_list(ev, container, UNNAMED))


def _fixed(ev: Evaluator, container: Instance) -> list[tuple[str, Item]] | None:
    """Return the members, or None unless each has a constant name and is present on every path."""
    named = _named(ev, container)
    return named if _can_name(ev, container) and all(item.guard is algebra.TRUE for _, item in named) else None


def _can_name(ev: Evaluator, container: Instance) -> bool:
    """Return whether the next member has a constant position, which it lacks in or after a loop of unknown length."""
    depth = data.integer_of(ev.heap.get(container.address, _DEPTH))
    return depth == len(ev.loop_indices()) and not held_list(ev, container, UNNAMED)


def _set_member(ev: Evaluator, container: Instance, name: str, value: Value, *, is_added: bool = True) -> None:
    """Store a member under its name.

    A PyroModule moves an assigned child to the end, but not one that `add_module` replaces.
    """
    if isinstance(value, Data) and value.kind == "tensor" and not is_parameter(ev, value):
        value = new_parameter(ev, "nn.Parameter(...)", as_tensor(ev, value).shape)
    if not isinstance(value, Instance) or _is_a(container, _PARAMETER_LIST, _PARAMETER_DICT):
        add_to_list(ev, container, _NAMES, (Item(data.literal(name)),))
    if is_added and modules.is_module(value) and (adopt := ev.member(container.cls, ADOPT)) is not MISSING:
        ev.call(adopt, arguments(container, data.literal(name), value))
        ev.call(module_methods.SET_ATTRIBUTE, arguments(container, data.literal(name), value))
    else:
        ev.set_attribute(container, name, value)


def _is_pyros(ev: Evaluator, container: Instance) -> bool:
    return ev.member(container.cls, ADOPT) is not MISSING


def _adopt(ev: Evaluator, container: Instance, child: Value, name: Term | None) -> None:
    known = ev.leaf("child", "str", reason=UNPLACED) if name is None else name
    ev.call(ev.member(container.cls, ADOPT), arguments(container, data.string(known), child))


def _adopt_at(ev: Evaluator, container: Instance, child: Value, position: Term | None) -> None:
    _adopt(ev, container, child, None if position is None else algebra.spell(position, "int"))


def _adopt_entries(ev: Evaluator, container: Instance, entries: Parts, *runs: Repeated) -> None:
    for part in entries:
        if isinstance(part, Item) and isinstance(part.value, Seq):
            key, child = entry(part.value)
            change_child(ev, runs, Item(child, part.guard), ev.format(key), partial(_adopt, ev, container))
        elif isinstance(part, Repeated):
            _adopt_entries(ev, container, part.parts, *runs, part)
        else:
            _adopt_anywhere(ev, container, (part,))


def _adopt_anywhere(ev: Evaluator, module: Instance, children: Parts) -> None:
    lose_track(ev, children)
    for child in objects_in(Seq(children)):
        _adopt(ev, module, child, None)


def adopt_unnamed(ev: Evaluator, module: Instance) -> None:
    """Name those children of a PyroModule whose number or names aren't constant."""
    unnamed, entries = held_list(ev, module, UNNAMED), held_list(ev, module, _UNNAMED_ENTRIES)
    if entries and len(entries) == len(unnamed):
        _adopt_entries(ev, module, entries)
    elif unnamed and not entries and _is_a(module, MODULE_LIST, SEQUENTIAL):
        start = sequences.length(ev, tuple(item for _, item in _named(ev, module)))
        change_unnamed(ev, unnamed, start, partial(_adopt_at, ev, module))
    else:
        _adopt_anywhere(ev, module, unnamed)


def _extend(ev: Evaluator, container: Instance, parts: Parts) -> Value:
    for part in sequences.unrolled(parts, 64) or parts:
        named = _named(ev, container)
        plain = isinstance(part, Item) and all(item.guard is algebra.TRUE for item in (part, *(i for _, i in named)))
        if isinstance(part, Item) and plain and _can_name(ev, container):
            _set_member(ev, container, str(len(named)), part.value)
        else:
            if _is_pyros(ev, container):
                change_unnamed(ev, (part,), _count(ev, container), partial(_adopt_at, ev, container))
            add_to_list(ev, container, UNNAMED, (part,))
    return container


def _update(ev: Evaluator, container: Instance, entries: Parts) -> Value:
    for part in sequences.unrolled(entries, 64) or sequences.pairs(ev, entries):
        name = data.text_of(entry(part.value)[0]) if isinstance(part, Item) and part.guard is algebra.TRUE else None
        if isinstance(part, Item) and name is not None and _can_name(ev, container):
            _set_member(ev, container, name, entry(part.value)[1])
        else:
            if _is_pyros(ev, container):
                _adopt_entries(ev, container, (part,))
            add_to_list(ev, container, _UNNAMED_ENTRIES, (part,))
            add_to_list(ev, container, UNNAMED, sequences.values(ev, (part,)))
    return data.NONE


def _put(ev: Evaluator, container: Instance, args: Arguments) -> Value | None:
    name, value = args.get(0, "name"), args.get(1, "module")
    return name and value and _update(ev, container, (Item(sequences.tuple_of(name, value)),))


def _is_dict(value: Value | None) -> bool:
    return isinstance(value, Container) and value.kind == "dict"


def _init_sequential(ev: Evaluator, container: Instance, args: Arguments) -> Value:
    _start(ev, container)
    if len(args.positional) == 1 and _is_dict(args.positional[0]):
        return _update(ev, container, ev.entries(args.positional[0]))
    _extend(ev, container, (*sequences.items(args.positional), *args.more_positional))
    return data.NONE


def _init_list(ev: Evaluator, container: Instance, args: Arguments) -> Value:
    _start(ev, container)
    given = args.get(0, "modules", "values")
    if given is not None and not data.is_none(given):
        _extend(ev, container, ev.parts(given))
    return data.NONE


def _init_dict(ev: Evaluator, container: Instance, args: Arguments) -> Value:
    _start(ev, container)
    return _update_from(ev, container, args)


def _update_from(ev: Evaluator, container: Instance, args: Arguments) -> Value:
    given = args.get(0, "modules", "parameters")
    if given is None or data.is_none(given):
        return data.NONE
    entries = ev.entries(ev.call(VALUES["builtins.dict"], arguments(given)))
    if _is_a(container, _PARAMETER_DICT) and _is_dict(given) and not is_ordered(ev, given):
        in_order = _sorted(entries)
        if in_order is None or (in_order != entries and is_ordered(ev, given) is None):
            ev.heap.set(container.address, _UNORDERED, data.TRUE)
        entries = in_order or entries
    return _update(ev, container, entries)


def _sorted(entries: Parts) -> Parts | None:
    listed = sequences.unrolled(entries, 64) or entries
    keys = [data.text_of(entry(part.value)[0]) if isinstance(part, Item) else None for part in listed]
    if None in keys:
        return None
    order = sorted(range(len(keys)), key=lambda at: keys[at] or "")
    return entries if order == sorted(order) else tuple(listed[at] for at in order)


def _forward(ev: Evaluator, container: Instance, args: Arguments) -> Value:
    carrier = new_address()
    ev.heap.set(carrier, "<input>", args.get(0, "input") or ev.unknown("the input isn't known"))

    def step(layer: Value) -> None:
        held = ev.heap.get(carrier, "<input>")
        held = ev.heap.current(held) if isinstance(held, Data) else held
        ev.heap.set(carrier, "<input>", ev.call(layer, arguments(held)))

    for part in members(ev, container):
        if isinstance(part, Item) and part.guard is algebra.TRUE:
            step(part.value)
        else:
            ev.for_each((part,), step)
    return ev.heap.get(carrier, "<input>")


def _get_item(ev: Evaluator, container: Instance, args: Arguments) -> Value:
    def get(key: Value) -> Value:
        if isinstance(key, Slice):
            return _slice(ev, container, key)
        named, position = _fixed(ev, container), data.integer_of(key)
        if named is not None and position is not None and -len(named) <= position < len(named):
            return _read(ev, container, *named[position]).value
        return ev.subscript(Seq(members(ev, container)), key)

    return ev.split(args.get(0) or data.NONE, get)


def _slice(ev: Evaluator, container: Instance, key: Slice) -> Value:
    """Return a slice as a new container of the same class. A PyroModule renames the children that it is given."""
    if _is_a(container, SEQUENTIAL) and not held_list(ev, container, UNNAMED):
        chosen = ev.parts(ev.subscript(Seq(_entries(ev, container)), key))
        return ev.call(container.cls, arguments(ev.heap.allocate("dict", chosen)))
    chosen = ev.parts(ev.subscript(Seq(members(ev, container)), key))
    if _is_a(container, SEQUENTIAL):
        return ev.call(container.cls, Arguments(more_positional=chosen))
    is_pyros = any(getattr(cls, "name", "") == PYRO_LIST for cls in (container.cls, *container.cls.ancestors))
    return ev.call(MODULE_LIST if is_pyros else container.cls, arguments(ev.heap.allocate("list", chosen)))


def _set_item(ev: Evaluator, container: Instance, args: Arguments) -> Value | None:
    position, value, named = data.integer_of(args.get(0)), args.get(1), _named(ev, container)
    if position is None or value is None or not _can_name(ev, container) or not -len(named) <= position < len(named):
        return _rearrange(ev, container, args)
    name = named[position][0] if _is_a(container, SEQUENTIAL) else str(position % len(named))
    _set_member(ev, container, name, value, is_added=False)
    return data.NONE


def _numbered(ev: Evaluator, container: Instance) -> list[Value] | None:
    """Return the children, or None unless all are known and are named after their positions."""
    named = _fixed(ev, container)
    if named is None or not all(
        name == str(at) and modules.is_module(one.value) for at, (name, one) in enumerate(named)
    ):
        return None
    return [item.value for _, item in named]


def _renumber(ev: Evaluator, container: Instance, children: list[Value]) -> None:
    """Store the children under their new positions.

    Torch writes to its table of children directly, so a PyroModule among them keeps its name.
    """
    for at, child in enumerate((*children, MISSING)):
        ev.heap.set(container.address, str(at), child)


def _insert(ev: Evaluator, container: Instance, args: Arguments) -> Value:
    children, position = _numbered(ev, container), data.integer_of(args.get(0, "index"))
    child = args.get(1, "module") or data.NONE
    if children is None or position is None or not 0 <= position <= len(children) or not modules.is_module(child):
        _rearrange(ev, container, args)
    else:
        _renumber(ev, container, [*children[:position], child, *children[position:]])
    return container if _is_a(container, SEQUENTIAL) else data.NONE


def _pop(ev: Evaluator, container: Instance, args: Arguments) -> Value:
    children, position = _numbered(ev, container), data.integer_of(args.get(0, "key"))
    if children is None or position is None or not -len(children) <= position < len(children):
        return _rearrange(ev, container, args)
    removed = children.pop(position)
    _renumber(ev, container, children)
    return removed


def _pop_key(ev: Evaluator, container: Instance, args: Arguments) -> Value:
    name = data.text_of(args.get(0, "key"))
    if name is None or name not in dict(_fixed(ev, container) or ()):
        return _rearrange(ev, container, args)
    removed = ev.attribute(container, name)
    ev.heap.set(container.address, name, MISSING)
    kept = (part for part in held_list(ev, container, _NAMES) if data.text_of(getattr(part, "value", None)) != name)
    ev.heap.set(container.address, _NAMES, ev.heap.allocate("list", tuple(kept)))
    return removed


def _joined(cls: str, ev: Evaluator, container: Instance, args: Arguments) -> Value:
    both = (*members(ev, container), *ev.parts(args.positional[0]))
    result = ev.call(VALUES[cls], arguments())
    return _extend(ev, result, both) if isinstance(result, Instance) else result


def _rearrange(ev: Evaluator, container: Instance, args: Arguments) -> Value:
    """Havoc the container's members, after a change that isn't followed."""
    parts = sequences.havoc(ev, (*members(ev, container), *sequences.items(args.values())), "its members were changed")
    for name, _ in _named(ev, container):
        ev.heap.set(container.address, name, MISSING)
    for name in (UNNAMED, _UNNAMED_ENTRIES):
        ev.heap.set(container.address, name, ev.heap.allocate("list", parts))
    return sequences.some_element(ev, parts)


def _entries(ev: Evaluator, container: Instance, *, reads: bool = True) -> Parts:
    named = ((name, _read(ev, container, name, item) if reads else item) for name, item in _named(ev, container))
    items = (Item(sequences.tuple_of(data.literal(name), item.value), item.guard) for name, item in named)
    unnamed = held_list(ev, container, _UNNAMED_ENTRIES)
    return (*items, *sequences.project(unnamed, lambda one: _as_pair(ev, one), lambda source: (Rest(source),)))


def _as_pair(ev: Evaluator, one: Value) -> Value:
    """Return an entry as a key and a value. A loop's summary may have replaced the whole entry by one unknown value."""
    return one if isinstance(one, Seq) else sequences.tuple_of(*(ev.subscript(one, data.literal(at)) for at in (0, 1)))


def _listed(view: str) -> Model:
    def listing(ev: Evaluator, container: Instance, args: Arguments) -> Value:
        entries = _entries(ev, container, reads=view != "keys")
        shown = ev.call_method(ev.heap.allocate("dict", entries), view, args)
        if ev.heap.get(container.address, _UNORDERED) is MISSING:
            return shown
        return Seq(sequences.havoc(ev, ev.parts(shown), "a `ParameterDict` may sort its keys"), "view")

    return on_instance(listing)


def _keys(ev: Evaluator, container: Instance, args: Arguments) -> Value:
    return ev.iterator(lambda: ev.parts(_listed("keys")(ev, arguments(container))))


def _contains(ev: Evaluator, container: Instance, args: Arguments) -> Value:
    mapping = ev.heap.allocate("dict", _entries(ev, container, reads=False))
    return data.boolean(ev.contains(mapping, args.get(0, "key") or data.NONE))


def _get(ev: Evaluator, container: Instance, args: Arguments) -> Value:
    has_key, default = ev.truth(_contains(ev, container, args)), args.get(1, "default") or data.NONE
    return ev.branch(has_key, lambda: _look_up(ev, container, args), lambda: default)


def _set_default(ev: Evaluator, container: Instance, args: Arguments) -> Value:
    pair = arguments(args.get(0, "key") or data.NONE, args.get(1, "default") or data.NONE)
    has_key = ev.truth(_contains(ev, container, args))
    ev.branch(has_key, lambda: data.NONE, lambda: _put(ev, container, pair) or data.NONE)
    return _look_up(ev, container, args)


def _look_up(ev: Evaluator, container: Instance, args: Arguments) -> Value:
    key = args.get(0, "key") or data.NONE
    name = data.text_of(key)
    if name is not None and not held_list(ev, container, UNNAMED):
        return ev.attribute(container, name)
    return ev.subscript(ev.heap.allocate("dict", _entries(ev, container)), key)


def _count(ev: Evaluator, container: Instance) -> Term:
    named = tuple(item for _, item in _named(ev, container))
    return sequences.length(ev, (*named, *held_list(ev, container, UNNAMED)))


def _length(ev: Evaluator, container: Instance, args: Arguments) -> Value:
    return data.integer(_count(ev, container))


_REARRANGE = on_instance(_rearrange)
_APPEND_ALL = on_instance(lambda ev, container, args: _extend(ev, container, ev.parts(args.values()[0])))
_LIST: dict[str, Model] = {
    "__init__": on_instance(_init_list),
    "__len__": on_instance(_length),
    "__iter__": on_instance(lambda ev, container, args: ev.iterator(lambda: members(ev, container))),
    "__getitem__": on_instance(_get_item),
    "__setitem__": on_instance(_set_item),
    "append": on_instance(lambda ev, container, args: _extend(ev, container, sequences.items(args.values()))),
    "extend": _APPEND_ALL,
    "__iadd__": _APPEND_ALL,
}
_OF_MODULES: dict[str, Model] = {
    **_LIST,
    "add_module": on_instance(_put),
    "insert": on_instance(_insert),
    **dict.fromkeys(("pop", "__delitem__"), on_instance(_pop)),
}
_DICT: dict[str, Model] = {
    "__init__": on_instance(_init_dict),
    "__len__": on_instance(_length),
    "__iter__": on_instance(_keys),
    "__contains__": on_instance(_contains),
    "__getitem__": on_instance(_look_up),
    "__setitem__": on_instance(_put),
    "update": on_instance(_update_from),
    **{view: _listed(view) for view in ("keys", "values", "items")},
    **dict.fromkeys(("pop", "__delitem__"), on_instance(_pop_key)),
    "clear": _REARRANGE,
}


def _container(name: str, unmodelled: str, table: dict[str, Model], **own: Model) -> Class:
    return library_class(f"torch.nn.{name}", MODULE, {**table, **own, **unmodelled_attributes(unmodelled)})


SEQUENTIAL = _container(
    "Sequential",
    "_get_item_by_idx",
    _OF_MODULES,
    __init__=on_instance(_init_sequential),
    forward=on_instance(_forward),
    __add__=on_instance(partial(_joined, "torch.nn.Sequential")),
    __imul__=on_instance(lambda ev, container, args: _rearrange(ev, container, args) and container),
)
MODULE_LIST = _container(
    "ModuleList", "_get_abs_string_index", _OF_MODULES, __add__=on_instance(partial(_joined, "torch.nn.ModuleList"))
)
_container("ModuleDict", "", _DICT, add_module=on_instance(_put))
_PARAMETER_LIST = _container("ParameterList", "_get_abs_string_index _size", _LIST)
_PARAMETER_DICT = _container(
    "ParameterDict",
    "_key_to_attr _keys copy fromkeys",
    _DICT,
    get=on_instance(_get),
    setdefault=on_instance(_set_default),
    popitem=_REARRANGE,
    __ior__=on_instance(lambda ev, container, args: _update_from(ev, container, args) and container),
)
