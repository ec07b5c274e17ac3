"""This module models `getattr`, `hasattr`, `setattr` and `delattr`. The attribute's name may be a template."""

from __future__ import annotations

from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable
from functools import reduce

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import FALSE, TRUE
from pyroguard.calculus.records import entity
from pyroguard.calculus.terms import Const, Eq, Ite, Term, subterms
from pyroguard.library.registry import Model
from pyroguard.library.stdlib.common import Unmodelled, constant_text, function, or_else, pure
from pyroguard.logic.tableau import contradictory
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.merging import merge, values_in
from pyroguard.values.mod_sets import stands_for
from pyroguard.values.model import (
    MISSING,
    Builtin,
    Class,
    Closure,
    Container,
    Data,
    Descriptor,
    External,
    Instance,
    Module,
    Native,
    Parts,
    Seq,
    Value,
)
from pyroguard.values.protocol import Evaluator

COMPUTED = "<computed attributes>"  # a dict of the attributes that were set under name templates
_READ = "<read computed>"  # a library class's hook for reading one of them
MAX_CANDIDATES = 32
_UNKNOWN_NAME = "the name of the attribute is not known"
_PLAIN_TYPES: dict[str, type] = {
    "none": type(None),
    **{real.__name__: real for real in (bool, int, float, str, tuple, range, list, dict, set, frozenset)},
}
_OF_ALL_ARRAYS = frozenset({"__getitem__", "__iter__", "__len__", "dtype", "ndim", "shape"})
AttributeOwner = Instance | Class | Module
UNNAMED = "<unnamed children>"  # a list of a module's children whose number or names aren't constant
UNLISTED = "<unlisted parameters>"  # set on a layer whose parameters aren't modelled
UNREGISTER = "<unregister>"  # a module's hook for an attribute that was set without `__setattr__`
UNMODELLED = "<unmodelled attributes>"  # a library class with this member has no attribute that isn't accounted for


@entity
class AttributeNames(Native):
    """This record lists the attributes that a library's class adds to its instances, and that have no model."""

    names: frozenset[str]


class Described(Native):
    """An object of this kind can say that it certainly lacks an attribute."""

    __slots__ = ()

    def lacks(self, name: str) -> bool:
        raise NotImplementedError


def unmodelled_attributes(names: str = "") -> dict[str, Value]:
    """Make the member which says that a library's class has these attributes, its modelled ones, and no others."""
    return {UNMODELLED: AttributeNames(frozenset(names.split()))}


def unmodelled_names(cls: Value) -> frozenset[str]:
    held = cls.members.get(UNMODELLED) if isinstance(cls, Class) else None
    return held.names if isinstance(held, AttributeNames) else frozenset()


def _options_on_path(ev: Evaluator, name: Term) -> list[Term]:
    """List the constants that the name is surely one of, as after `assert name in ("a", "b")`."""
    path = () if isinstance(name, Const) else ev.path()
    compared = (test.args[1] for test in subterms(*path) if isinstance(test, Eq) and test.args[0] is name)
    options: list[Term] = [one for one in compared if isinstance(one, Const) and one.sort == "str"]
    is_none_of_them = algebra.not_(algebra.or_(*(algebra.eq(name, one) for one in options)))
    return options if options and contradictory(is_none_of_them, *path) else []


def on_name(ev: Evaluator, name: Value, action: Callable[[Value], Value]) -> Value:
    """Run the action on each alternative of a string that conditions choose."""
    if isinstance(name, Data) and (options := _options_on_path(ev, name.term)):
        term, last = name.term, options.pop()
        name = data.string(reduce(lambda rest, one: algebra.ite(algebra.eq(term, one), one, rest), options, last))
    pieces = algebra.pieces(name.term) if isinstance(name, Data) and name.kind == "str" else ()
    chosen = [at for at, piece in enumerate(pieces) if isinstance(piece, Ite)]
    if not 0 < len(chosen) <= 2:
        return action(name)
    test, then, otherwise = pieces[at := chosen[0]].args

    def arm(piece: Term) -> Value:
        return on_name(ev, data.string(algebra.text(*pieces[:at], piece, *pieces[at + 1 :])), action)

    return ev.branch(test, lambda: arm(then), lambda: arm(otherwise))


def _lineage(owner: AttributeOwner) -> tuple[Value, ...]:
    cls = owner.cls if isinstance(owner, Instance) else owner
    return (cls, *cls.ancestors) if isinstance(cls, Class) else ()


def _directory(ev: Evaluator, owner: AttributeOwner) -> list[str]:
    classes = [cls for cls in _lineage(owner) if isinstance(cls, Class)]
    names = {name for each in (owner, *classes) for name in ev.heap.fields(each.address)}
    return sorted(names.union(*(cls.members for cls in classes)))


def _matching_names(name: Data, names: list[str]) -> list[tuple[Term, str]]:
    tests = ((algebra.eq(name.term, algebra.const(each)), each) for each in names)
    return [(test, each) for test, each in tests if test is not FALSE]


def _computed(ev: Evaluator, owner: Value) -> Container | None:
    held = sequences.bound(ev.heap.get(owner.address, COMPUTED)) if isinstance(owner, AttributeOwner) else MISSING
    return held if isinstance(held, Container) else None


def _unnamed_children(ev: Evaluator, owner: Value) -> Parts:
    held = sequences.bound(ev.heap.get(owner.address, UNNAMED)) if isinstance(owner, Instance) else MISSING
    return ev.heap.content(held) if isinstance(held, Container) else ()


def _reads_may_draw(ev: Evaluator, owner: AttributeOwner) -> bool:
    """Tell whether reading an attribute may itself draw a site, as reading a PyroSample does."""
    hooks = (ev.member(owner.cls, hook) for hook in ("__getattr__", "__getattribute__") if isinstance(owner, Instance))
    return any(hook is not MISSING for hook in hooks)


def has_drawn_attribute(ev: Evaluator, owner: Value) -> bool:
    """Tell whether the object has an attribute that its library class draws when it is read, as with a PyroSample."""
    if not isinstance(owner, Instance) or ev.member(owner.cls, _READ) is MISSING:
        return False
    holders: tuple[AttributeOwner, ...] = (owner, *(cls for cls in _lineage(owner) if isinstance(cls, Class)))
    held = [one for each in holders for name, one in ev.heap.fields(each.address).items() if name[:1] != "<"]
    if (computed := _computed(ev, owner)) is not None:
        held.append(Seq(ev.heap.content(computed)))
    return any(isinstance(one, Native) and not one.has_no_sites() for one in values_in(sequences.tuple_of(*held)))


def _get_symbolic(ev: Evaluator, owner: Value, name: Value, default: Value | None) -> Value:
    if not isinstance(owner, AttributeOwner) or not isinstance(name, Data):
        if isinstance(owner, Data) and owner.kind == "unknown" and default is None:
            return data.view(owner, pure(ev, "getattr", (owner, name)).term)
        if isinstance(owner, External) and default is None:
            return data.unknown(pure(ev, "getattr", (owner, name, data.NONE)).term, no_sites=not ev.may_sample(owner))
        if isinstance(owner, (Data, External)):
            return pure(ev, "getattr", (owner, name, default or data.NONE))
        return ev.unknown(_UNKNOWN_NAME, no_sites=False)
    candidates, computed = _matching_names(name, _directory(ev, owner)), _computed(ev, owner)
    is_listed = len(candidates) <= MAX_CANDIDATES and any(
        isinstance(piece, Const) for piece in algebra.pieces(name.term)
    )

    def unlisted() -> Value:
        lineage = _lineage(owner)
        computes = any(isinstance(ev.member(c, each), Descriptor) for c in lineage[:1] for _, each in candidates)
        is_hooked = _reads_may_draw(ev, owner) or (computes and not is_listed)
        if (is_hooked and ev.may_sample(owner)) or (not is_listed and has_drawn_attribute(ev, owner)):
            return ev.opaque(_UNKNOWN_NAME, "read the attribute by a constant name")
        holders = (computed, default) if is_listed and (computed or candidates) else (owner, default)
        made = ev.unknown(_UNKNOWN_NAME, no_sites=not any(ev.may_sample(each) for each in holders if each))
        return stands_for(ev, made, Seq(children)) if (children := _unnamed_children(ev, owner)) else made

    def listed(at: int) -> Value:
        if at < len(candidates):
            test, spelling = candidates[at]
            return ev.branch(test, lambda: ev.attribute(owner, spelling), lambda: listed(at + 1))
        found = MISSING if computed is None else sequences.lookup(ev, ev.heap.content(computed), name)
        if isinstance(owner, Instance) and found is not MISSING and ev.member(owner.cls, _READ) is not MISSING:
            return ev.call_method(owner, _READ, Arguments((name, or_else(ev, found, unlisted))))
        return unlisted() if _reads_may_draw(ev, owner) else or_else(ev, found, unlisted)

    return listed(0) if is_listed else unlisted()


def _is_complete(ev: Evaluator, owner: Value, name: str) -> bool:
    """Tell whether an attribute that isn't found is certainly absent."""
    if name.startswith("__") and name not in ("__call__", "__getitem__", "__iter__", "__len__"):
        return False
    if isinstance(owner, Closure):
        return name != "__call__"
    if isinstance(owner, Described):
        return owner.lacks(name)
    if not isinstance(owner, AttributeOwner) or not all(isinstance(cls, Class) for cls in _lineage(owner)):
        return False
    computed = ev.heap.get(owner.address, COMPUTED)
    if computed is not MISSING and ev.contains(sequences.bound(computed), data.literal(name)) is not FALSE:
        return False
    if isinstance(owner, Instance) and ev.heap.get(owner.address, UNLISTED) is not MISSING:
        return owner.cls.place is not None and name.startswith("_")
    if isinstance(owner, Instance) and all(isinstance(c, Class) and UNMODELLED in c.members for c in _lineage(owner)):
        return True
    # Of a library's class, only the members that matter are modelled.
    return all(isinstance(c, Class) and (c.place or c.name.endswith("Namespace")) for c in _lineage(owner)[:1])


_MODELLED_ALIKE: dict[str, tuple[type, ...]] = {"list": (deque,), "dict": (Counter, OrderedDict, defaultdict)}


def _find(ev: Evaluator, owner: Value, name: str) -> tuple[Term, Callable[[], Value]]:
    """Return the condition that the attribute exists, and a function that reads it."""

    def read() -> Value:
        return ev.attribute(owner, name)

    if isinstance(owner, (Data, Container, Seq)) and owner.kind in _PLAIN_TYPES:
        is_field = isinstance(owner, Seq) and bool(owner.fields) and name in (*owner.fields, "_fields", "_asdict")
        is_plain = is_field or hasattr(_PLAIN_TYPES[owner.kind], name)
        if is_plain or not any(hasattr(kin, name) for kin in _MODELLED_ALIKE.get(owner.kind, ())):
            return algebra.const(is_plain), read
        return pure(ev, "hasattr", (owner, data.literal(name)), "bool").term, read
    if isinstance(owner, Data) and owner.kind in ("tensor", "array") and name in _OF_ALL_ARRAYS:
        return TRUE, read
    perhaps = pure(ev, "hasattr", (owner, data.literal(name)), "bool").term
    if isinstance(owner, Data):
        return algebra.or_(sequences.presence(ev.heap.get(owner.term, name)), perhaps), read
    if isinstance(owner, Instance) and any(name in unmodelled_names(cls) for cls in _lineage(owner)):
        return TRUE, read
    found = ev.find_attribute(owner, name)
    present, value = sequences.presence(found), sequences.bound(found)
    is_recorded = isinstance(owner, Closure) or (isinstance(owner, AttributeOwner) and name in _directory(ev, owner))
    is_guess = isinstance(value, External) or (isinstance(value, Data) and value.kind == "unknown")
    if is_guess and not is_recorded:
        return perhaps, lambda: value
    if _is_complete(ev, owner, name):
        return present, lambda: value
    return algebra.or_(present, perhaps), lambda: or_else(ev, found, read)


@function("builtins.getattr", arity=2)
def _getattr(ev: Evaluator, args: Arguments) -> Value:
    owner, default = args.positional[0], args.get(2)

    def read(name: Value) -> Value:
        text = data.text_of(name)
        if text is None or (text.isdigit() and _unnamed_children(ev, owner)):
            return _get_symbolic(ev, owner, name, default)
        if default is None:
            return ev.attribute(owner, text)
        present, get = _find(ev, owner, text)
        return ev.branch(present, get, lambda: default)

    return on_name(ev, args.positional[1], read)


@function("builtins.hasattr", arity=2)
def _hasattr(ev: Evaluator, args: Arguments) -> Value:
    def test(name: Value) -> Value:
        text = data.text_of(name)
        return data.boolean(_find(ev, args.positional[0], text)[0]) if text else ev.unknown(_UNKNOWN_NAME, kind="bool")

    return on_name(ev, args.positional[1], test)


def _set_symbolic(ev: Evaluator, owner: Value, name: Value, new: Value, hooks: bool) -> Value:
    if isinstance(owner, Data) and owner.kind == "unknown" and not isinstance(new, Data):
        ev.set_attribute(owner, COMPUTED, new)  # It may stand for visible objects, which now hold this one.
    if not isinstance(owner, AttributeOwner) or not isinstance(name, Data):
        ev.havoc(owner, "`setattr` may change it")
        return data.NONE
    hook = ev.member(owner.cls, "__setattr__") if hooks and isinstance(owner, Instance) else MISSING
    if isinstance(hook, Closure):
        return ev.call(hook, Arguments((owner, name, new)))
    if isinstance(owner, Instance) and isinstance(add := ev.member(owner.cls, "add_module"), Builtin):
        ev.call(add, Arguments((owner, name, new)))  # a network lists what is set on it
    fields = ev.heap.fields(owner.address)
    for test, spelling in _matching_names(name, list(fields)):
        ev.heap.set(owner.address, spelling, merge(test, new, fields[spelling]))
    computed = _computed(ev, owner)
    if computed is None:
        # The dict counts as there from the start, empty. Otherwise each turn of a loop would begin its own.
        computed = Container(-owner.address, "dict")
        with ev.heap.permanently():
            ev.heap.set(owner.address, COMPUTED, computed)
            ev.heap.fill(computed, ())
    ev.store_subscript(computed, name, new)
    return data.NONE


def _setter(hooks: bool) -> Model:
    def model(ev: Evaluator, args: Arguments) -> Value:
        owner, _, new = args.positional[:3]

        def write(name: Value) -> Value:
            text = data.text_of(name)
            if text is None:
                return ev.split(owner, lambda each: _set_symbolic(ev, each, name, new, hooks))
            ev.set_attribute(owner, text, new, hooks=hooks)
            if not hooks and isinstance(owner, Instance) and ev.member(owner.cls, UNREGISTER) is not MISSING:
                ev.call_method(owner, UNREGISTER, Arguments((name,)))
            return data.NONE

        return ev.split(args.positional[1], lambda name: on_name(ev, name, write))

    return model


function("builtins.setattr", arity=3, mutates=True, keeps_choices=True)(_setter(hooks=True))
function("builtins.object.__setattr__", arity=3, mutates=True, keeps_choices=True)(_setter(hooks=False))


@function("builtins.delattr", arity=2, mutates=True)
def _delattr(ev: Evaluator, args: Arguments) -> Value:
    owner = args.positional[0]
    if not isinstance(owner, AttributeOwner):
        raise Unmodelled
    ev.set_attribute(owner, constant_text(args.positional[1]), MISSING)
    return data.NONE
