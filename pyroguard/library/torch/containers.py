"""`Sequential`, and the lists and dicts of modules and parameters."""

from __future__ import annotations

from collections.abc import Callable

from pyroguard.calculus import algebra
from pyroguard.library.registry import VALUES, Model, library_class
from pyroguard.library.torch import modules
from pyroguard.library.torch.modules import MODULE, UNNAMED, add_to_list, held_list, on_instance
from pyroguard.library.torch.parameters import is_parameter, new_parameter
from pyroguard.library.torch.sizes import as_tensor
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.merging import entry
from pyroguard.values.model import MISSING, Container, Data, Instance, Item, Parts, Seq, Slice, Value, new_address
from pyroguard.values.protocol import Evaluator

_DEPTH = "<loop depth>"  # of the place where the container was made
_NAMES = "<names>"  # a list of the members that are attributes, whatever their values are
_UNNAMED_ENTRIES = "<unnamed entries>"


def _start(ev: Evaluator, container: Instance) -> None:
    modules.initialise(ev, container)
    ev.heap.set(container.address, _DEPTH, data.literal(len(ev.scope())))
    for name in (_NAMES, _UNNAMED_ENTRIES):
        ev.heap.set(container.address, name, ev.heap.allocate("list"))


def _named(ev: Evaluator, container: Instance) -> list[tuple[str, Item]]:
    """The members that are attributes, in order."""
    listed = {data.text_of(part.value) for part in held_list(ev, container, _NAMES) if isinstance(part, Item)}
    found = []
    for name, held in ev.heap.fields(container.address).items():
        value = sequences.bound(held)
        if name in listed or modules.is_module(value) or is_parameter(ev, value):
            found.append((name, Item(value, sequences.presence(held))))
    return found


def members(ev: Evaluator, container: Instance) -> Parts:
    named = _named(ev, container)
    # Reading a parameter may draw it, where the container is a PyroModule.
    items = (
        item if modules.is_module(item.value) or item.guard is not algebra.TRUE else Item(ev.attribute(container, name))
        for name, item in named
    )
    return (*items, *held_list(ev, container, UNNAMED))


def _can_name(ev: Evaluator, container: Instance) -> bool:
    """Whether the next member has a constant place: it isn't added by a loop of unknown length, or after one."""
    depth = data.integer_of(ev.heap.get(container.address, _DEPTH))
    return depth == len(ev.scope()) and not held_list(ev, container, UNNAMED)


def _set_member(ev: Evaluator, container: Instance, name: str, value: Value) -> None:
    if isinstance(value, Data) and value.kind == "tensor" and not is_parameter(ev, value):
        value = new_parameter(ev, "nn.Parameter(...)", as_tensor(ev, value).shape)
    if not isinstance(value, Instance):
        add_to_list(ev, container, _NAMES, (Item(data.literal(name)),))
    ev.set_attribute(container, name, value)


def _extend(ev: Evaluator, container: Instance, parts: Parts) -> Value:
    for part in sequences.unrolled(parts, 64) or parts:
        named = _named(ev, container)
        plain = isinstance(part, Item) and all(item.guard is algebra.TRUE for item in (part, *(i for _, i in named)))
        if isinstance(part, Item) and plain and _can_name(ev, container):
            _set_member(ev, container, str(len(named)), part.value)
        else:
            add_to_list(ev, container, UNNAMED, (part,))
    return container


def _update(ev: Evaluator, container: Instance, entries: Parts) -> Value:
    for part in sequences.unrolled(entries, 64) or sequences.pairs(ev, entries):
        name = data.text_of(entry(part.value)[0]) if isinstance(part, Item) and part.guard is algebra.TRUE else None
        if isinstance(part, Item) and name is not None and _can_name(ev, container):
            _set_member(ev, container, name, entry(part.value)[1])
        else:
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
    return _update(ev, container, ev.entries(ev.call(VALUES["builtins.dict"], arguments(given))))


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
        found = ev.subscript(Seq(members(ev, container)), key)
        if not isinstance(key, Slice):
            return found
        cls = next(c for c in (container.cls, *container.cls.ancestors) if c in _LISTS)
        piece = Instance(_LISTS[_LISTS.index(cls)], place=ev.place)
        _start(ev, piece)
        return _extend(ev, piece, ev.parts(found))

    return ev.split(args.get(0) or data.NONE, get)


def _set_item(ev: Evaluator, container: Instance, args: Arguments) -> Value | None:
    position, value, named = data.integer_of(args.get(0)), args.get(1), _named(ev, container)
    if position is None or value is None or not _can_name(ev, container) or not -len(named) <= position < len(named):
        return _rearrange(ev, container, args)
    _set_member(ev, container, named[position][0], value)
    return data.NONE


def _rearrange(ev: Evaluator, container: Instance, args: Arguments) -> Value:
    """Any change that isn't followed: afterwards the members are unknown."""
    parts = sequences.forget(ev, (*members(ev, container), *sequences.items(args.values())), "its members were changed")
    for name, _ in _named(ev, container):
        ev.heap.set(container.address, name, MISSING)
    for name in (UNNAMED, _UNNAMED_ENTRIES):
        ev.heap.set(container.address, name, ev.heap.allocate("list", parts))
    return sequences.some_element(ev, parts)


def _entries(ev: Evaluator, container: Instance) -> Parts:
    named = zip(_named(ev, container), members(ev, container), strict=False)
    items = [
        Item(sequences.tuple_of(data.literal(name), p.value), p.guard) for (name, _), p in named if isinstance(p, Item)
    ]
    return (*items, *held_list(ev, container, _UNNAMED_ENTRIES))


def _as_dict(action: Callable[[Evaluator, Value, Arguments], Value]) -> Model:
    return on_instance(lambda ev, container, args: action(ev, ev.heap.allocate("dict", _entries(ev, container)), args))


def _dict_method(name: str) -> Model:
    return _as_dict(lambda ev, mapping, args: ev.call_method(mapping, name, args))


def _look_up(ev: Evaluator, container: Instance, args: Arguments) -> Value:
    key = args.get(0) or data.NONE
    name = data.text_of(key)
    if name is not None and not held_list(ev, container, UNNAMED):
        return ev.attribute(container, name)
    return ev.subscript(ev.heap.allocate("dict", _entries(ev, container)), key)


def _length(ev: Evaluator, container: Instance, args: Arguments) -> Value:
    named = tuple(item for _, item in _named(ev, container))
    return data.integer(sequences.length(ev, (*named, *held_list(ev, container, UNNAMED))))


_CHANGES = dict.fromkeys(("insert", "pop", "clear", "__delitem__"), on_instance(_rearrange))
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
    "add_module": on_instance(_put),
    **_CHANGES,
}
_DICT: dict[str, Model] = {
    "__init__": on_instance(_init_dict),
    "__len__": on_instance(_length),
    "__iter__": _as_dict(lambda ev, mapping, args: ev.iterator(lambda: ev.parts(mapping))),
    "__contains__": _as_dict(lambda ev, mapping, args: data.boolean(ev.contains(mapping, args.get(0) or data.NONE))),
    "__getitem__": on_instance(_look_up),
    "__setitem__": on_instance(_put),
    "add_module": on_instance(_put),
    "update": on_instance(_update_from),
    **{name: _dict_method(name) for name in ("keys", "values", "items", "get")},
    **_CHANGES,
}
SEQUENTIAL = library_class(
    "torch.nn.Sequential",
    MODULE,
    {**_LIST, "__init__": on_instance(_init_sequential), "forward": on_instance(_forward)},
)
_LISTS = (SEQUENTIAL, *(library_class(f"torch.nn.{name}List", MODULE, _LIST) for name in ("Module", "Parameter")))
for _name in ("Module", "Parameter"):
    library_class(f"torch.nn.{_name}Dict", MODULE, _DICT)
