"""This module models `functools`."""

from __future__ import annotations

from dataclasses import field

from pyroguard.calculus.algebra import FALSE, TRUE
from pyroguard.calculus.commands import Call, Command, Opaque, Require, Sample, walk
from pyroguard.calculus.records import entity
from pyroguard.calculus.terms import Latent, LeafRef, Param, subterms
from pyroguard.library.stdlib.builtins.type_tests import is_instance, is_subclass
from pyroguard.library.stdlib.common import function, in_order, new_dict, or_else, reduced, required, returning
from pyroguard.values import data, mod_sets, sequences, taint
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.heap import Location, owner_address
from pyroguard.values.merging import entry, objects_in, same, terms_in
from pyroguard.values.mod_sets import is_users
from pyroguard.values.model import (
    MISSING,
    Bound,
    Builtin,
    Closure,
    Container,
    Descriptor,
    Instance,
    Native,
    Seq,
    Value,
    new_address,
)
from pyroguard.values.protocol import Evaluator


def _may_draw(command: Command) -> bool:
    return any(isinstance(each, (Sample, Require, Opaque, Call)) for each in walk(command))


@entity
class Wrapper(Native):
    """A wrapper is a callable around another one. Code may set attributes on it, as on a function."""

    function: Value
    address: int = field(default_factory=new_address, kw_only=True)

    def wrapped(self) -> Value:
        return self.function

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        held = ev.heap.get(self.address, name)
        if held is not MISSING:
            return held
        if name in ("__wrapped__", "__call__"):
            return self if name == "__call__" else self.function
        return ev.attribute(self.function, name) if name in ("__name__", "__qualname__") else None

    def set_attribute(self, ev: Evaluator, name: str, value: Value) -> bool:
        ev.heap.set(self.address, name, value)
        return True

    def bind(self, ev: Evaluator, instance: Value, name: str) -> Value:
        return Bound(self, instance)


@entity
class Partial(Wrapper):
    given: Arguments
    is_method: bool = False

    def type_names(self) -> tuple[str, ...]:
        return ("functools.partial", "collections.abc.Callable")

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name == "func":
            return self.function
        if name == "args" and not self.given.is_open:
            return sequences.tuple_of(*self.given.positional)
        if name == "keywords" and not self.given.is_open:
            return taint.mirror(ev, new_dict(ev, self.given.keywords.items()), self, "the `keywords` of a `partial`")
        return Wrapper.attribute(self, ev, name)

    def call(self, ev: Evaluator, args: Arguments) -> Value:
        given = self.given
        if given.more_positional:
            positional = given.positional
            more = (*given.more_positional, *sequences.items(args.positional), *args.more_positional)
        else:
            positional, more = (*given.positional, *args.positional), args.more_positional
        keywords = {**given.keywords, **args.keywords}
        for name in given.keywords.keys() - args.keywords.keys():
            override = sequences.lookup(ev, args.more_keywords, data.literal(name))
            keywords[name] = or_else(ev, override, lambda name=name: given.keywords[name])  # type: ignore[misc]
        places = {**given.places, **args.after(*given.positional).places}
        more_keywords = (*given.more_keywords, *args.more_keywords)
        return ev.call(self.function, Arguments(positional, keywords, more, more_keywords, places))

    def bind(self, ev: Evaluator, instance: Value, name: str) -> Value:
        return Partial(self.function, self.given.after(instance)) if self.is_method else self


@function("functools.partial", arity=None, keeps_choices=True)
def _partial(ev: Evaluator, args: Arguments) -> Value:
    return ev.split(required(args, 0), lambda one: Partial(one, args.without(1)))


@function("functools.partialmethod", arity=None, keeps_choices=True)
def _partial_method(ev: Evaluator, args: Arguments) -> Value:
    return Partial(required(args, 0), args.without(1), is_method=True)


class _FirstReads(dict[tuple[Value, Location], Value]):
    """Evaluator state: the value that each cached function first read at each location."""


@entity
class Cached(Wrapper):
    def call(self, ev: Evaluator, args: Arguments) -> Value:
        mark, born = ev.heap.mark(), new_address()
        with ev.heap.reading() as reads:
            result, command = ev.capture(lambda: ev.call(self.function, args))
        is_stale = self._may_be_stale(ev, [read for read in reads if owner_address(read[0]) < born], args, result)
        changed = mod_sets.from_writes(ev.heap.changes(mark).items(), born)
        mod_sets.havoc(ev, changed, "a cached function writes it on the first call only")
        if _may_draw(command):
            return ev.opaque("a cached function draws its sites on the first call only", "remove the cache")
        ev.emit(command)
        is_random = any(isinstance(term, LeafRef) and term.leaf.random for term in subterms(*terms_in(result)))
        if is_random or is_stale or changed or any(isinstance(held, Container) for held in objects_in(result)):
            # Another call may have made the result, and may have changed it since.
            return ev.unknown("it comes from a cache", no_sites=not ev.may_sample(result))
        return result

    def _may_be_stale(self, ev: Evaluator, reads: list[tuple[Location, Value]], args: Arguments, result: Value) -> bool:
        """Tell whether an earlier call, in this step or another, may have read other values."""
        first = ev.state(_FirstReads)
        if any(not same(first.setdefault((self.function, at), held), held) for at, held in reads if is_users(at)):
            return True
        given = set(subterms(*(term for value in args.values() for term in terms_in(value))))
        return any(isinstance(term, (Latent, Param)) and term not in given for term in subterms(*terms_in(result)))

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        return returning(data.NONE) if name == "cache_clear" else Wrapper.attribute(self, ev, name)


@function("functools.lru_cache", "functools.cache")
def _cache(ev: Evaluator, args: Arguments) -> Value:
    target = args.get(0)
    if target is None or data.is_none(target) or data.integer_of(target) is not None:
        return Builtin("functools.lru_cache", _cache)
    return Cached(target)


def _update_wrapper(ev: Evaluator, wrapper: Value, wrapped: Value) -> Value:
    if isinstance(wrapper, (Closure, Wrapper, Instance)):
        ev.set_attribute(wrapper, "__wrapped__", wrapped, hooks=False)
        if isinstance(wrapped, Closure):
            ev.set_attribute(wrapper, "__name__", ev.attribute(wrapped, "__name__"), hooks=False)
            for name, value in ev.heap.fields(wrapped.address).items():
                if name != "__wrapped__":
                    ev.set_attribute(wrapper, name, value, hooks=False)
    return wrapper


@function("functools.update_wrapper")
def _update(ev: Evaluator, args: Arguments) -> Value:
    return _update_wrapper(ev, required(args, 0, "wrapper"), required(args, 1, "wrapped"))


@function("functools.wraps")
def _wraps(ev: Evaluator, args: Arguments) -> Value:
    return Partial(
        Builtin("functools.update_wrapper", _update), Arguments((), {"wrapped": required(args, 0, "wrapped")})
    )


@entity
class Dispatcher(Wrapper):
    overloads: Container  # a list of (class, function)
    position: int  # of the argument that decides

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name == "register":
            return Builtin("functools.singledispatch.register", self._register)
        return Wrapper.attribute(self, ev, name)

    def _register(self, ev: Evaluator, args: Arguments) -> Value:
        cls, overload = args.get(0, "cls") or data.NONE, args.get(1, "func")
        if overload is None and not isinstance(cls, (Closure, Wrapper, Descriptor)):
            return Builtin("decorator", lambda ev, rest: self._register(ev, rest.after(cls)))
        if overload is None:
            cls, overload = ev.unknown("the class is given by an annotation"), cls
        ev.call_method(self.overloads, "append", arguments(sequences.tuple_of(cls, overload)))
        return overload

    def call(self, ev: Evaluator, args: Arguments) -> Value:
        def on(subject: Value) -> Value:
            chosen = self._chosen(ev, subject)
            if chosen is not None:
                return ev.call(chosen, args)
            everything = Seq(sequences.items((self.function,)) + ev.heap.content(self.overloads))
            return ev.unmodelled("singledispatch", args, no_sites=not ev.may_sample(everything))

        return ev.split(args.get(self.position) or ev.unknown("the argument isn't visible"), on)

    def _chosen(self, ev: Evaluator, subject: Value) -> Value | None:
        overloads = sequences.concrete(ev.heap.content(self.overloads))
        if overloads is None:
            return None
        tests = [(is_instance(ev, subject, cls), cls, overload) for cls, overload in map(entry, overloads)]
        fitting = [(cls, overload) for test, cls, overload in tests if test is not FALSE]
        if not all(test in (TRUE, FALSE) for test, _, _ in tests):
            return None
        narrowest = (one for cls, one in fitting[::-1] if all(is_subclass(ev, cls, other) for other, _ in fitting))
        return next(narrowest, None) if fitting else self.function


@function("functools.singledispatch", arity=1)
def _dispatch(ev: Evaluator, args: Arguments) -> Value:
    return Dispatcher(args.positional[0], ev.heap.allocate("list"), 0)


@function("functools.singledispatchmethod", arity=1)
def _dispatch_method(ev: Evaluator, args: Arguments) -> Value:
    if isinstance(args.positional[0], Descriptor):
        return ev.unknown("a static or class method is dispatched on a type", no_sites=False)
    return Dispatcher(args.positional[0], ev.heap.allocate("list"), 1)


@function("functools.reduce", arity=2)
def _reduce(ev: Evaluator, args: Arguments) -> Value:
    step, source = args.positional[:2]
    return reduced(
        ev, in_order(ev, source), args.get(2, "initial") or MISSING, lambda *two: ev.call(step, arguments(*two))
    )


function("functools.cached_property", arity=1)(lambda ev, args: Descriptor("cached_property", args.positional[0]))
