"""The members of a `torch.nn.Module`. Children, parameters and buffers are ordinary attributes of the instance."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from pyroguard.calculus import algebra
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Const, Term
from pyroguard.library.registry import VALUES, Model
from pyroguard.library.stdlib.builtins.reflection import UNLISTED
from pyroguard.library.stdlib.builtins.reflection import UNNAMED as UNNAMED
from pyroguard.library.torch.nn.parameters import is_parameter
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.merging import alternatives, objects_in, outcomes, substitute_parts, values_in
from pyroguard.values.mod_sets import stands_for
from pyroguard.values.model import (
    Choice,
    Class,
    Container,
    Data,
    Instance,
    Item,
    Native,
    Parts,
    Repeated,
    Rest,
    Seq,
    Value,
)
from pyroguard.values.protocol import Evaluator

NESTED = "<unlisted children>"  # set on a layer whose children aren't modelled
EXPOSED = "<exposed>"  # set on such a layer once the code has read a member that isn't modelled
ADOPT = "<adopt>"  # the method by which a PyroModule names a new child
ChildAction = Callable[[Value, Term | None], object]  # gets a child, and its position or key if that is known
PRE_HOOKS, HOOKS, BUFFERS = "<forward pre-hooks>", "<forward hooks>", "<buffers>"
_PLACE = "<place of>"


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
    if isinstance(value, Native):  # a flow is such a module
        return "torch.nn.Module" in value.type_names()
    return isinstance(value, Data) and value.kind == "unknown" and value.term.sort == "any" and value.dtype is None


def ordered_fields(ev: Evaluator, module: Instance) -> list[tuple[str, Value]]:
    """Return the attributes in the order in which torch lists them, without those known not to be members."""
    keys = ev.heap.keys(module.address)
    places = {key: 2 * at + 1 for at, key in enumerate(keys)}
    for key in keys:
        if isinstance(key, tuple) and (later := data.integer_of(ev.heap.get(module.address, key))) is not None:
            places[key[1]] = later
    fields = ev.heap.fields(module.address).items()
    listed = (field for field in fields if plain_mark(field[0]) not in places or not is_plain(ev, module, field[0]))
    return sorted(listed, key=lambda field: places[field[0]])


def plain_mark(name: str) -> str:
    return f"<plain {name}>"


def is_plain(ev: Evaluator, module: Instance, name: str) -> bool:
    """Return whether the attribute is unregistered, although it holds a module or the storage of a parameter."""
    return isinstance(ev.heap.get(module.address, plain_mark(name)), Data)


def unregister(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    name = data.text_of(args.get(0, "name"))
    if name is not None and is_member(ev, ev.heap.peek((module.address, name))):
        ev.heap.set(module.address, plain_mark(name), data.TRUE)
    return data.NONE


def move_to_end(ev: Evaluator, module: Instance, name: str) -> None:
    """Move an attribute to the end of the order, before it is registered again.

    The heap keeps a name where it was first set.
    """
    keys = ev.heap.keys(module.address)
    if name in keys and any(is_member(ev, held) for _, held in _after(ordered_fields(ev, module), name)):
        ev.heap.set(module.address, (_PLACE, name), data.literal(2 * len(keys)))
        ev.heap.set(module.address, f"<move {len(keys)}>", data.NONE)  # so that the next move comes later still


def _after(fields: list[tuple[str, Value]], name: str) -> list[tuple[str, Value]]:
    return fields[next((at + 1 for at, (key, _) in enumerate(fields) if key == name), 0) :]


def is_member(ev: Evaluator, held: Value) -> bool:
    return any(is_module(one) or is_parameter(ev, one) or isinstance(one, Computed) for one in outcomes(held))


def attributes(ev: Evaluator, module: Instance) -> Iterator[tuple[Term, str, Value]]:
    """Yield each attribute's name and value, with the condition under which it has that value."""
    for name, held in ordered_fields(ev, module):
        for guard, value in alternatives(held):
            yield guard, name, value


def named_children(ev: Evaluator, module: Value) -> list[tuple[str, Value]]:
    """Return the attributes that are modules on at least one path."""
    if not isinstance(module, Instance):
        return []
    return [(name, value) for _, name, value in attributes(ev, module) if is_module(value)]


def named_item(name: str, value: Value, guard: Term) -> Item:
    return Item(sequences.tuple_of(data.literal(name), value), guard)


def unknown_rest(ev: Evaluator, module: Instance, *, no_sites: bool) -> Parts:
    return (Rest(ev.unknown(f"not all members of `{module.cls.name}` are known", no_sites=no_sites)),)


def hides_children(ev: Evaluator, module: Instance) -> bool:
    if held_list(ev, module, UNNAMED) or isinstance(ev.heap.get(module.address, NESTED), Data):
        return True
    return any(may_be_module(value) for *_, value in attributes(ev, module))


def change_unnamed(ev: Evaluator, parts: Parts, start: Term, action: ChildAction, *runs: Repeated) -> None:
    """Apply an action to each of these unnamed children, with its position if that is known."""
    for part in parts:
        if isinstance(part, Item):
            change_child(ev, runs, part, start, action)
        elif isinstance(part, Repeated):
            turn = ev.variable("i")
            before = Repeated(turn, part.index, substitute_parts(part.parts, {part.index: turn}))
            change_unnamed(ev, part.parts, algebra.add(start, sequences.length(ev, (before,))), action, *runs, part)
        else:
            lose_track(ev, (part,))
        start = algebra.add(start, sequences.length(ev, (part,)))


def change_child(ev: Evaluator, runs: Sequence[Repeated], child: Item, key: Term, action: ChildAction) -> None:
    """Apply an action to a child that is listed in each turn of the nested runs."""
    if isinstance(child.value, Data):
        ev.change_each(child.value, runs, child.guard, lambda one, at_turn: action(one, at_turn(key)))
    elif runs:
        lose_track(ev, (child,))
        for one in objects_in(child.value):
            action(one, None)
    else:
        action(child.value, key)


def lose_track(ev: Evaluator, children: Parts) -> None:
    """Give up what is known of the children that a loop has made, since they may be changed unseen."""
    for child in values_in(Seq(children)):
        if isinstance(child, Data):
            ev.change_each(child, (), algebra.TRUE, lambda *_: None)


def unlisted_children(ev: Evaluator, module: Instance) -> Parts:
    """Return the unknown part of a listing of children, through which the code may change any of them."""
    originals: list[Value] = []
    for _, inner, _ in walk_modules(ev, module, "", algebra.TRUE, set()):
        lose_track(ev, held := (*held_list(ev, inner, UNNAMED), *(Item(value) for *_, value in attributes(ev, inner))))
        originals += modules_behind(ev, held)
    rest = unknown_rest(ev, module, no_sites=not ev.may_sample(module))
    for part in rest if originals else ():
        if isinstance(part, Rest):
            stands_for(ev, part.source, sequences.tuple_of(*originals))
    return rest


def modules_behind(ev: Evaluator, children: Parts) -> list[Instance]:
    """List the visible modules whose place has been taken by unknown children that are taken to draw no sites."""
    unknown = (child for child in values_in(Seq(children)) if isinstance(child, Data) and child.no_sites)
    held = (one for child in unknown for one in ev.heap.holders.held_by(child))
    return [one for one in held if isinstance(one, Instance) and is_module(one)]


def _hides_parameters(ev: Evaluator, module: Instance) -> bool:
    """Return whether the module may have unlisted parameters.

    One that is declared in the body of a class exists only once it has been read.
    """
    classes = (cls for cls in (module.cls, *module.cls.ancestors) if isinstance(cls, Class) and cls.place)
    is_lazy = any(isinstance(held, Computed) for cls in classes for held in ev.heap.fields(cls.address).values())
    return is_lazy or isinstance(ev.heap.get(module.address, UNLISTED), Data)


def is_pyro_class(cls: Class) -> bool:
    return any(getattr(base, "name", "") == "pyro.nn.PyroModule" for base in (cls, *cls.ancestors))


def expose(ev: Evaluator, module: Instance) -> None:
    """Mark a PyroModule with unlisted members as exposed, since the code may give a prior to any that it lists."""
    if isinstance(ev.heap.get(module.address, UNLISTED), Data) and is_pyro_class(module.cls):
        ev.heap.set(module.address, EXPOSED, data.TRUE)


def walk_modules(
    ev: Evaluator, module: Instance, prefix: str, guard: Term, seen: set[int], *, repeats: bool = False
) -> Iterator[tuple[str, Instance, Term]]:
    if module.address not in seen:
        seen = seen.copy() if repeats else seen
        seen.add(module.address)
        yield prefix, module, guard
        for present, name, child in attributes(ev, module):
            if isinstance(child, Instance) and is_module(child):
                yield from walk_modules(
                    ev, child, f"{prefix}{name}.", algebra.and_(guard, present), seen, repeats=repeats
                )


@record
class ListingOptions:
    """The options of a listing such as `named_parameters`."""

    prefix: str = ""  # including its dot
    recurse: bool = True
    repeats: bool = False


def listing_options(ev: Evaluator, args: Arguments, signature: str) -> ListingOptions | None:
    """Read the options of a listing. Returns None unless all are constants."""
    given = {name: value for at, name in enumerate(signature.split()) if (value := args.get(at, name)) is not None}
    prefix = data.text_of(given.get("prefix", data.literal("")))
    recurse, once = (ev.truth(given.get(name, data.TRUE)) for name in ("recurse", "remove_duplicate"))
    if (
        args.is_open
        or prefix is None
        or not (isinstance(recurse, Const) and isinstance(once, Const) and data.is_none(given.get("memo")))
    ):
        return None
    return ListingOptions(prefix and f"{prefix}.", recurse is algebra.TRUE, once is algebra.FALSE)


def child_entries(ev: Evaluator, module: Instance, options: ListingOptions) -> Parts:
    found: dict[tuple[Value, Term], Item] = {}
    for guard, name, value in attributes(ev, module):
        if is_module(value):
            found.setdefault((value, guard), named_item(name, value, guard))
    expose(ev, module)
    rest = unlisted_children(ev, module) if hides_children(ev, module) else ()
    return (*found.values(), *rest)


def module_entries(ev: Evaluator, module: Instance, options: ListingOptions) -> Parts:
    walked = list(walk_modules(ev, module, options.prefix, algebra.TRUE, set(), repeats=options.repeats))
    hiding = [inner for _, inner, _ in walked if hides_children(ev, inner)]
    for inner in hiding:
        expose(ev, inner)
    rest = unlisted_children(ev, module) if hiding else ()
    return (*(named_item(prefix[:-1], inner, guard) for prefix, inner, guard in walked), *rest)


def parameter_entries(ev: Evaluator, module: Instance, options: ListingOptions) -> Parts:
    found: dict[object, Item] = {}
    hidden = False
    for prefix, inner, guard in walk_modules(ev, module, options.prefix, algebra.TRUE, set(), repeats=options.repeats):
        for present, name, value in attributes(ev, inner):
            if isinstance(value, Data) and is_parameter(ev, value):
                item = named_item(prefix + name, ev.heap.current(value), algebra.and_(guard, present))
                found.setdefault(item if options.repeats else value.cells, item)
            elif isinstance(value, Computed):
                stored = ev.unknown(f"`{name}{value.suffix}` isn't followed", kind="tensor")
                found[stored] = named_item(prefix + name + value.suffix, stored, algebra.and_(guard, present))
        hidden = hidden or hides_children(ev, inner) or _hides_parameters(ev, inner)
        if not options.recurse:
            break
    return (*found.values(), *(unknown_rest(ev, module, no_sites=True) if hidden else ()))


def on_instance(function: Callable[[Evaluator, Instance, Arguments], Value | None]) -> Model:
    """Turn a function of a receiver and its arguments into a method's model. A result of None means unmodelled."""

    def call(ev: Evaluator, args: Arguments) -> Value:
        def run(receiver: Value) -> Value:
            result = function(ev, receiver, args.without(1)) if isinstance(receiver, Instance) else None
            return result or ev.unmodelled("a method of `nn.Module`", args, no_sites=True)

        return ev.split(args.get(0) or data.NONE, run)

    return call


def initialise(ev: Evaluator, module: Instance) -> None:
    ev.heap.set(module.address, "training", data.TRUE)
    ev.heap.set(module.address, UNNAMED, ev.heap.allocate("list"))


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


def registered(name: str) -> str:
    return f"<registered {name}>"


def declare_parameter(ev: Evaluator, module: Instance, name: str) -> None:
    """Register a parameter's name, which keeps its place among the parameters even while it holds None."""
    ev.heap.set(module.address, registered(name), data.TRUE)


METHODS: dict[str, Value] = {}  # `module_methods` fills it
MODULE = VALUES["torch.nn.Module"] = Class("torch.nn.Module", (), METHODS)
