"""`functools.singledispatch`: one function for each class of the first argument."""

from __future__ import annotations

from dataclasses import dataclass

from pyroguard.calculus.algebra import FALSE, TRUE
from pyroguard.library.stdlib.builtins.type_tests import is_instance, is_subclass
from pyroguard.library.stdlib.common import function
from pyroguard.library.stdlib.functools import Wrapper
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.merging import entry
from pyroguard.values.model import Builtin, Closure, Container, Descriptor, Seq, Value
from pyroguard.values.protocol import Evaluator


@dataclass(frozen=True, slots=True, eq=False)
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
            return ev.unmodelled("singledispatch", args, quiet=not ev.may_sample(everything))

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
        return ev.unknown("a static or class method is dispatched on a type", quiet=False)
    return Dispatcher(args.positional[0], ev.heap.allocate("list"), 1)
