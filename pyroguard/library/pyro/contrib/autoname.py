"""`pyro.contrib.autoname`: scopes, counted names, and objects that name their own sites."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import ClassVar

from pyroguard.calculus import algebra
from pyroguard.calculus.terms import Const, Term
from pyroguard.library.pyro.handlers.poutine import as_function
from pyroguard.library.pyro.handlers.stack import (
    Forward,
    Handler,
    Site,
    UnknownHandler,
    Wrapped,
    label,
    lost,
    name_of,
    open_handlers,
    send,
)
from pyroguard.library.pyro.primitives.params import param
from pyroguard.library.pyro.primitives.run_once import counter
from pyroguard.library.pyro.primitives.sites import sample
from pyroguard.library.registry import STRICT, Model, library_class, models
from pyroguard.library.torch.nn.managed_weights import ManagedWeights
from pyroguard.library.torch.nn.modules import on_instance
from pyroguard.values import data
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.model import Bound, Closure, Data, Instance, Value, new_address
from pyroguard.values.protocol import Evaluator

_PACKAGE = "pyro.contrib.autoname"
STRICT.update((f"{_PACKAGE}.scope", f"{_PACKAGE}.ScopeMessenger", f"{_PACKAGE}.name_count"))


@dataclass(frozen=True, slots=True, eq=False)
class NameScope(Handler):
    renames: ClassVar[bool] = True
    is_unwrapped: ClassVar[bool] = False

    prefix: Term | None
    inner: bool = False

    def started(self, ev: Evaluator) -> Handler:
        if self.prefix is None:
            return UnknownHandler("this scope has no prefix")
        if self.inner:
            return self
        last = algebra.const(self.prefix.text.rpartition("/")[2]) if isinstance(self.prefix, Const) else self.prefix
        return replace(self, prefix=name_of(ev, send(ev, Site(self.prefix, "scope", value=data.string(last)))))

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        if self.prefix is None or site.role in ("param", "subsample"):
            return forward(site)
        return forward(replace(site, name=algebra.text(self.prefix, algebra.const("/"), site.name)))

    def around(self, ev: Evaluator, function: Value) -> Value:
        if self.prefix is not None:
            return Wrapped(self, function)
        # Pyro takes the name of the code object, which `functools.wraps` doesn't copy.
        code = function.function if isinstance(function, Bound) else function
        if not isinstance(code, Closure) or code in ev.state(ManagedWeights).ungraded:
            return Wrapped(UnknownHandler("the prefix of this scope comes from a wrapper's code"), function)
        return Wrapped(replace(self, prefix=algebra.const(code.name.rpartition(".")[2])), function)


def _scope(ev: Evaluator, args: Arguments) -> Handler:
    prefix, inner = args.get(0, "prefix"), args.get(1, "inner")
    named = None if prefix is None or data.is_none(prefix) else name_of(ev, prefix)
    is_inner = ev.truth(inner or data.FALSE)
    return (
        NameScope(named, is_inner is algebra.TRUE)
        if isinstance(is_inner, Const)
        else UnknownHandler("this scope may be `inner`")
    )


@dataclass(frozen=True, slots=True, eq=False)
class _NameCount(Handler):
    acts_on: ClassVar[tuple[str, ...]] = ("scope",)
    renames: ClassVar[bool] = True

    counts: int = 0

    def started(self, ev: Evaluator) -> Handler:
        return _NameCount(new_address())

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        if site.role in ("param", "subsample"):
            return forward(site)
        # Pyro notes a name as the outer handlers leave it, and looks it up as they get it.
        is_renamed = any(outer.renames for outer in takewhile(lambda one: one is not self, open_handlers(ev)))
        if is_renamed or not isinstance(site.name, Const) or "__" in site.name.text.rpartition("/")[2]:
            return lost(ev, f"how often `name_count` has seen `{label(site.name)}` isn't known")
        count = counter(ev, self.counts, (site.type, site.name), data.literal(0))
        number = data.number(count) if isinstance(count, Data) else ev.describe(count)
        suffix = algebra.text(algebra.const("__"), algebra.spell(number, "int"))
        repeat = replace(site, name=algebra.text(site.name, suffix))
        if site.role == "scope":
            repeat = replace(repeat, value=data.string(algebra.text(name_of(ev, site.value), suffix)))
        value = ev.branch(algebra.eq(number, algebra.ZERO), lambda: forward(site), lambda: forward(repeat))
        ev.heap.set(self.counts, (site.type, site.name), ev.binary("add", count, data.literal(1)))
        return value


models(f"{_PACKAGE}.scope")(as_function(_scope))
models(f"{_PACKAGE}.ScopeMessenger")(_scope)
models(f"{_PACKAGE}.name_count")(as_function(lambda ev, args: _NameCount()))
models(f"{_PACKAGE}.NameCountMessenger")(lambda ev, args: _NameCount())

# `named.Object`, `named.List` and `named.Dict`. Each knows its name, and a placeholder knows where it is kept.

_NAME, _OWNER, _KEY, _ITEMS = "<name>", "<owner>", "<key>", "<items>"


def _name(ev: Evaluator, named: Instance) -> Term:
    return name_of(ev, ev.heap.get(named.address, _NAME))


def _placeholder(ev: Evaluator, owner: Instance, key: Value, *suffix: Term) -> Instance:
    made = Instance(_OBJECT, place=ev.place)
    for field, value in ((_NAME, data.string(algebra.text(_name(ev, owner), *suffix))), (_OWNER, owner), (_KEY, key)):
        ev.heap.set(made.address, field, value)
    return made


def _keep(ev: Evaluator, owner: Instance, key: Value, value: Value) -> None:
    if owner.cls is _OBJECT:
        ev.heap.set(owner.address, data.text_of(key), value)
    else:
        ev.store_subscript(ev.heap.get(owner.address, _ITEMS), key, value)


def _suffix(ev: Evaluator, owner: Instance, key: Value) -> tuple[Term, ...]:
    if owner.cls is _OBJECT:
        return algebra.const("."), name_of(ev, key)
    return algebra.const("["), ev.format(key, conversion="r" if owner.cls is _DICT else ""), algebra.const("]")


def _initialiser(items: str | None) -> Model:
    def initialise(ev: Evaluator, named: Instance, args: Arguments) -> Value:
        ev.heap.set(named.address, _NAME, args.get(0, "name") or data.NONE)
        if items is not None:
            ev.heap.set(named.address, _ITEMS, ev.heap.allocate(items))
        return data.NONE

    return on_instance(initialise)


def _store(ev: Evaluator, owner: Instance, args: Arguments) -> Value:
    key, value = args.positional
    if isinstance(value, Instance) and value.cls in (_LIST, _DICT):
        ev.heap.set(value.address, _NAME, data.string(algebra.text(_name(ev, owner), *_suffix(ev, owner, key))))
    _keep(ev, owner, key, value)
    return data.NONE


def _create(ev: Evaluator, owner: Instance, key: Value) -> Value:
    made = _placeholder(ev, owner, key, *_suffix(ev, owner, key))
    _keep(ev, owner, key, made)
    return made


def _add(ev: Evaluator, owner: Instance, args: Arguments) -> Value:
    items = ev.heap.get(owner.address, _ITEMS)
    key = data.integer(ev.length(items))
    made = _placeholder(ev, owner, key, *_suffix(ev, owner, key))
    ev.call_method(items, "append", arguments(made))
    return made


def _get_or_create(ev: Evaluator, owner: Instance, args: Arguments) -> Value:
    items, key = ev.heap.get(owner.address, _ITEMS), args.positional[0]
    return ev.branch(ev.contains(items, key), lambda: ev.subscript(items, key), lambda: _create(ev, owner, key))


def _filling(primitive: Model) -> Model:
    def fill(ev: Evaluator, named: Instance, args: Arguments) -> Value:
        value = primitive(ev, args.after(data.string(_name(ev, named))))
        owner = ev.heap.get(named.address, _OWNER)
        if isinstance(owner, Instance):
            _keep(ev, owner, ev.heap.get(named.address, _KEY), value)
        return value

    return on_instance(fill)


def _on_items(action: Callable[[Evaluator, Value, Arguments], Value]) -> Model:
    return on_instance(lambda ev, owner, args: action(ev, ev.heap.get(owner.address, _ITEMS), args))


_STR = on_instance(lambda ev, named, args: data.string(_name(ev, named)))
_OBJECT = library_class(
    f"{_PACKAGE}.named.Object",
    members={
        "__init__": _initialiser(None),
        "__str__": _STR,
        "__getattr__": on_instance(lambda ev, owner, args: _create(ev, owner, args.positional[0])),
        "__setattr__": on_instance(_store),
        "sample_": _filling(sample),
        "param_": _filling(param),
    },
)
_COLLECTION: dict[str, Model] = {
    "__str__": _STR,
    "__setitem__": on_instance(_store),
    "__len__": _on_items(lambda ev, items, args: data.integer(ev.length(items))),
    "__iter__": _on_items(lambda ev, items, args: ev.iterator(lambda: ev.parts(items))),
    "__contains__": _on_items(lambda ev, items, args: data.boolean(ev.contains(items, args.positional[0]))),
    "__getattr__": _on_items(lambda ev, items, args: ev.attribute(items, data.text_of(args.positional[0]) or "")),
}
_LIST = library_class(
    f"{_PACKAGE}.named.List",
    members={
        **_COLLECTION,
        "__init__": _initialiser("list"),
        "__getitem__": _on_items(lambda ev, items, args: ev.subscript(items, args.positional[0])),
        "add": on_instance(_add),
    },
)
_DICT = library_class(
    f"{_PACKAGE}.named.Dict",
    members={**_COLLECTION, "__init__": _initialiser("dict"), "__getitem__": on_instance(_get_or_create)},
)
