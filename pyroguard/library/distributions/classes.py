"""Library classes whose own instances are Natives, and whose users' subclasses keep such a Native inside."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

from pyroguard.library import registry
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import MISSING, Builtin, Class, Instance, Value
from pyroguard.values.protocol import Evaluator

UNDERLYING = "<underlying>"  # where an instance of a user's subclass keeps what the library's `__init__` built


def library_bases(cls: Class) -> list[str]:
    return [base.name for base in (cls, *cls.ancestors) if isinstance(base, Class) and base.place is None]


def is_instance(value: Value, *names: str) -> bool:
    return isinstance(value, Instance) and any(name in names for name in library_bases(value.cls))


def overrides(ev: Evaluator, instance: Instance, name: str) -> bool:
    """Return whether the user's code defines the member, or a base class that isn't visible may define it."""
    if ev.heap.get(instance.address, name) is not MISSING:
        return True
    lineage = (instance.cls, *instance.cls.ancestors)
    return any(not isinstance(cls, Class) or ev.heap.get(cls.address, name) is not MISSING for cls in lineage)


def subclassable(
    name: str,
    bases: Iterable[Class],
    build: Callable[[Evaluator, Arguments], Value] | None = None,
    members: Mapping[str, Value] | None = None,
) -> Class:
    """Register a class. `build` takes the arguments of its constructor."""
    lineage = [each for base in bases for each in (base, *base.ancestors)]
    ancestors = tuple(reversed(dict.fromkeys(reversed(lineage))))  # a shared base comes after all that share it
    table = dict(members or {})
    if build is not None:
        registry.STRICT.add(name)
        build = registry.builtin(name, build).function
        table["__new__"] = Builtin(name, lambda ev, args: _new(ev, build, args))
        table.setdefault("__init__", Builtin(f"{name}.__init__", lambda ev, args: _init(ev, build, args), binds=True))
    cls = Class(name, ancestors, table)
    registry.define(cls, name)
    return cls


def _new(ev: Evaluator, build: Callable[[Evaluator, Arguments], Value], args: Arguments) -> Value:
    cls = args.get(0)
    if not isinstance(cls, Class):
        return ev.unknown("the class that is instantiated isn't known")
    return build(ev, args.without(1)) if cls.place is None else Instance(cls, place=ev.place)


def _init(ev: Evaluator, build: Callable[[Evaluator, Arguments], Value], args: Arguments) -> Value:
    instance = args.get(0)
    if isinstance(instance, Instance):
        ev.heap.set(instance.address, UNDERLYING, build(ev, args.without(1)))
    return data.NONE
