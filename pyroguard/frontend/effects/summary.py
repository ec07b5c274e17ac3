"""An effect summary says what code that isn't followed can reach, and what it may do to that.

The code reaches its arguments, the free names that it mentions, and the attributes that any reached code mentions.
It may call every callable among those. Only the syntax trees of the callables, and the library's rows, narrow that.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import field
from pathlib import Path as File
from typing import TYPE_CHECKING

import libcst as cst

from pyroguard.calculus.records import mutable
from pyroguard.frontend.effects.accesses import Accesses, Path, accesses_of
from pyroguard.frontend.objects import builtin_bases, classes
from pyroguard.frontend.syntax import variables
from pyroguard.frontend.syntax.scopes import Definition, Frame
from pyroguard.frontend.syntax.search_path import SearchPath
from pyroguard.values.arguments import Arguments
from pyroguard.values.heap import Location, Owner
from pyroguard.values.merging import outcomes, values_in
from pyroguard.values.model import (
    MISSING,
    Bound,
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
    Seq,
    Value,
)
from pyroguard.values.protocol import Effect

if TYPE_CHECKING:
    from pyroguard.frontend.machine import Machine

_LOOK_UPS = frozenset({"()[]", "().get"})  # in the notation of `Accesses.calls`
_NAMESPACES = frozenset({"__dict__", "__globals__", "__closure__", "__setattr__"})
_ANYTHING = Effect.MUTATES | Effect.WRITES_STORE | Effect.RUNS_ENGINE  # for code that has yet to be read or run
_WRITES = Effect.MUTATES | Effect.WRITES_STORE | Effect.WRITES_ANY_ATTRIBUTE
_ON_NEW_OBJECTS = ("__post_init__", "__setstate__")
VALUES_PER_STEP = 4


@mutable
class Summary:
    reached: dict[Value, None] = field(default_factory=dict)  # the objects, oldest find first
    functions: set[object] = field(default_factory=set)  # the nodes of those that it may call
    attributes: set[str] = field(default_factory=set)  # those that it may read, from any object
    rebound: dict[Location, None] = field(default_factory=dict)  # variables, and attributes of one object
    assigned: set[str] = field(default_factory=set)  # attributes, of any object
    opened: set[int] = field(default_factory=set)  # the instances of which it may assign any attribute
    patched: set[str] = field(default_factory=set)  # members of libraries
    unloaded: dict[File, None] = field(default_factory=dict)  # the modules that it imports, and that have yet to run
    effect: Effect = Effect.NONE
    is_for_unseen_code: bool = False  # then a write under a computed name replaces only data
    reaches_unknown_code: bool = False  # an unknown object that it calls may mutate its arguments

    @property
    def may_run_engine(self) -> bool:
        return Effect.RUNS_ENGINE in self.effect

    @property
    def visibly_writes(self) -> bool:
        """Tell whether the code's own text writes, leaving aside the unknown objects that it may call."""
        return bool(self.effect & _WRITES or self.rebound or self.assigned or self.opened or self.patched)

    @property
    def may_write(self) -> bool:
        objects = (held for held in self.reached if isinstance(held, (Instance, Container)))
        return self.visibly_writes or self.reaches_unknown_code or any(_may_change_in_use(held) for held in objects)


def _may_change_in_use(held: Instance | Container) -> bool:
    if isinstance(held, Container):
        return held.kind == "iterator" or held.factory is not None
    return len(classes.user_classes(held.cls)) <= len(held.cls.ancestors)


class _Accesses(dict[cst.CSTNode, Accesses]):
    """This state caches the accesses of each function."""


def accesses(ev: Machine, code: cst.CSTNode) -> Accesses:
    known = ev.state(_Accesses)
    if code not in known:
        known[code] = accesses_of(code, ev.library.is_mutator)
    return known[code]


def as_written(name: str) -> str:
    """Strip the class's name that Python puts before a private name."""
    return "__" + name.partition("__")[2] if name.startswith("_") and "__" in name[2:-2] else name


def of_call(ev: Machine, *values: Value) -> Summary:
    """Summarise a call, given the callee and its arguments."""
    search = _Search(ev)
    search.pending += values
    return search.run()


def of_function_call(ev: Machine, function: Closure, args: Arguments) -> Summary:
    """Summarise one call. What the function assigns on its first parameter goes to that argument alone."""
    handed = (*args.values(), Seq(args.more_positional + args.more_keywords))
    firsts = outcomes(args.positional[0]) if args.positional else []
    if not firsts or not all(isinstance(one, Instance) for one in firsts):
        return of_call(ev, function, *handed)
    search = _Search(ev)
    search.pending += handed
    for one in firsts:
        search.take(function, one)
    return search.run()


def of_statement(ev: Machine, statement: cst.CSTNode) -> Summary:
    search = _Search(ev)
    search.read(accesses(ev, statement), ev.frame)
    return search.run()


def of_unseen_code(ev: Machine, *values: Value) -> Summary:
    """Summarise the visible code that unseen code can call, which is any method of what it is handed."""
    search = _Search(ev)
    search.pending += values
    search.run()
    for instance in [held for held in search.found.reached if isinstance(held, Instance)]:
        for cls in classes.user_classes(instance.cls):
            search.mention({name for name in ev.heap.fields(cls.address) if not name.startswith("_")})
    with ev.heap.unlogged():
        search.pending += _engines_in(ev, values)
    return search.run()


def _engines_in(ev: Machine, values: Iterable[Value]) -> list[Value]:
    """List the engines that can be read from the values, through any attributes and containers."""
    seen: dict[Value, None] = {}
    pending = list(values)
    while pending:
        for held in values_in(pending.pop()):
            if isinstance(held, (Instance, Container)) and held not in seen:
                seen[held] = None
                pending += (ev.heap.peek((held.address, key)) for key in ev.heap.keys(held.address))
    ev.budget.steps += len(seen) // VALUES_PER_STEP
    of_libraries = (one for one in seen if isinstance(one, Instance) and one.cls.place is None)
    return [one for one in of_libraries if Effect.RUNS_ENGINE in ev.library.effect(one.cls.name)]


class _Search:
    def __init__(self, ev: Machine) -> None:
        self.ev, self.found = ev, Summary()
        self.pending: list[Value] = []
        # Attributes that no code has mentioned yet, with the instance that each is a method of, if any.
        self._waiting: dict[str, list[tuple[Value, Value | None]]] = defaultdict(list)
        self._prefixes: tuple[str, ...] = ()  # of the attributes that code reads under computed names
        self._functions: set[Closure] = set()
        self._constructors: list[tuple[Value, Instance]] = []  # only code that names `__init__` runs one again
        self._used: set[str] = set()  # the members of libraries
        self._opened: set[Value] = set()
        self._read_only: set[Container] = set()
        self._bound: set[Closure] = set()  # the methods that were met with their receivers

    def run(self) -> Summary:
        found, ev = self.found, self.ev
        with ev.heap.unlogged():
            while self.pending:
                for held in self._writable_in(self.pending.pop()):
                    if held not in found.reached and not (isinstance(held, Data) and not held.cells):
                        found.reached[held] = None
                        self._visit(held)
                while self._constructors and "__init__" in found.attributes:
                    self.take(*self._constructors.pop())
        ev.budget.steps += len(found.reached) // VALUES_PER_STEP
        return found

    def _writable_in(self, value: Value) -> list[Value]:
        """List the values inside, less the containers that only a library's object holds and never changes."""
        if isinstance(value, Data):
            return [value]
        if value in self._opened:  # all the unknowns of one havoc hold the same long tuple
            return []
        self._opened.add(value)
        inside = list(values_in(value))
        for native in [held for held in inside if isinstance(held, Native) and self._keeps_containers(held)]:
            for held in values_in(native):
                if isinstance(held, Container) and held in inside:
                    inside.remove(held)
                    if held not in self._read_only:
                        self._read_only.add(held)
                        self.pending.append(Seq(self.ev.heap.content(held)))
        return inside

    def _keeps_containers(self, native: Native) -> bool:
        names = native.type_names() if native.wrapped() is None else ()
        return bool(names) and Effect.MUTATES not in self.ev.library.effect(names[0])

    def _visit(self, held: Value) -> None:
        ev = self.ev
        match held:
            case Closure() if held not in self._bound:
                self._function(held, is_method=False)
            case Bound(Closure() as method, Instance() as receiver):
                self._bound.add(method)
                self.take(method, receiver)
            case Bound(Builtin(name), Instance()):
                self.mention({name.rpartition(".")[2]})
            case Descriptor():
                self.pending += filter(None, (held.function, held.setter))
            case Container():
                self.pending += filter(None, (Seq(ev.heap.content(held)), held.factory, *ev.heap.holders.held_by(held)))
            case Instance():
                self._instance(held)
            case Class():
                self._members(held, None)
            case Module():
                self._fields(held.address)
            case External(name) | Builtin(name):
                self._use(name)
            case Data(kind="unknown"):
                self.pending += ev.heap.holders.held_by(held)
                self.pending += (ev.heap.peek((held.term, key)) for key in ev.heap.keys(held.term))
                if not held.no_sites:
                    self.found.reaches_unknown_code = True
                    self.found.effect |= _ANYTHING if held.term in ev.producers else Effect.NONE
            case Native() if isinstance(address := getattr(held, "address", None), int):
                self.pending += (ev.heap.peek((address, key)) for key in ev.heap.keys(address))

    def _use(self, name: str) -> None:
        if name in self._used:
            return
        self._used.add(name)
        effect = self.ev.library.effect(name)
        self.found.effect |= effect
        self.pending += self.ev.heap.holders.held_by(External(name))
        if Effect.READS_ANY_ATTRIBUTE in effect:
            self._reflect(effect)

    def _reflect(self, effect: Effect) -> None:
        self.found.effect |= effect
        self.mention(set(self._waiting))

    def _instance(self, instance: Instance) -> None:
        self.pending += (builtin_bases.content_of(instance),)
        is_plain = len(classes.user_classes(instance.cls)) == len(instance.cls.ancestors) + 1
        # A library's methods may use any attribute, and call the hooks that a subclass fills in.
        for key in self.ev.heap.keys(instance.address):
            value = self.ev.heap.peek((instance.address, key))
            if is_plain and isinstance(key, str) and not key.startswith("<"):
                self._offer(key, value, None)
            elif isinstance(value, Container) and isinstance(key, str) and key.startswith("<"):
                self.pending.append(Seq(self.ev.heap.content(value)))  # the program can't write to a library's record
            else:
                self.pending.append(value)
        self._members(instance.cls, instance)

    def _members(self, cls: Class, instance: Instance | None) -> None:
        ev = self.ev
        hooks = {"__init__"} if instance is None else set()
        for base in (cls, *cls.ancestors):
            if not isinstance(base, Class):
                self.pending.append(base)
            elif base.place is None:
                self.found.effect |= (effect := ev.library.effect(base.name)) & ~Effect.MUTATES
                own = set() if Effect.RUNS_ENGINE in effect else self._offer_engines(base)
                hooks |= base.members.keys() - own
        calls_any = bool(classes.calling_bases(ev, cls))
        for owner in classes.user_classes(cls):
            for name, member in ev.heap.fields(owner.address).items():
                if name == "__init__" and instance is not None:
                    self._constructors.append((member, instance))
                elif name in _ON_NEW_OBJECTS and instance is not None:
                    self.take(member, cls)
                    self._offer(name, member, instance)
                elif instance is not None and isinstance(member, Descriptor) and not member.kind.endswith("property"):
                    self._offer(name, member, instance)  # a base that calls it gives it no access to the instance
                elif calls_any or name in hooks or (name.startswith("__") and name.endswith("__")):
                    self.take(member, instance or cls)
                else:
                    self._offer(name, member, instance or cls)

    def _offer_engines(self, cls: Class) -> set[str]:
        """A method of a stub that runs an engine, unlike the rest of its class, is reached only by its name."""
        if self.ev.library.stub_of(cls.name.rpartition(".")[0]) is None:
            return set()
        names = {name for name in cls.members if Effect.RUNS_ENGINE in self.ev.library.effect(f"{cls.name}.{name}")}
        for name in sorted(names):
            self._offer(name, cls.members[name], None)
        return names

    def _fields(self, owner: Owner) -> None:
        for name, value in self.ev.heap.fields(owner).items():
            self._offer(name, value, None)

    def _offer(self, name: str, value: Value, receiver: Value | None) -> None:
        name = as_written(name)
        if (
            name in self.found.attributes
            or name.startswith(self._prefixes)
            or Effect.READS_ANY_ATTRIBUTE in self.found.effect
        ):
            self.take(value, receiver)
        else:
            self._waiting[name].append((value, receiver))

    def take(self, value: Value, receiver: Value | None) -> None:
        """Reach a member. A method's assignments to `self` affect only its receiver, and none if that is new."""
        function = value.function if isinstance(value, Descriptor) and value.kind.endswith("property") else value
        if receiver is None or not isinstance(function, Closure):
            self.pending.append(value)
            return
        found = self._function(function, is_method=True)
        if isinstance(receiver, Instance):
            self._assign(receiver, found.own_assigned)
        if found.own_reflection:
            self._reflect_on(receiver, found)
        if isinstance(value, Descriptor):
            self.pending += filter(None, (value.setter,))
            if value.kind == "cached_property" and isinstance(receiver, Instance):
                self._assign(receiver, {function.name.rpartition(".")[2]})

    def _reflect_on(self, receiver: Value, code: Accesses) -> None:
        """Reach the attributes of a method's receiver, which it uses under computed names."""
        cls = receiver.cls if isinstance(receiver, Instance) else receiver
        if "members" in code.own_reflection and isinstance(cls, Class):
            owners = (owner for owner in (cls, *cls.ancestors) if isinstance(owner, Class))
            self.mention(
                {as_written(name) for one in owners for name in (*self.ev.heap.fields(one.address), *one.members)}
            )
        if isinstance(receiver, Instance):
            self.pending += self.ev.heap.fields(receiver.address).values()
            self.found.opened.update([receiver.address] if "writes" in code.own_reflection else ())

    def _assign(self, instance: Instance, names: set[str]) -> None:
        for name in sorted(names):
            private = (
                f"_{cls.name.rpartition('.')[2].lstrip('_')}{name}" for cls in classes.user_classes(instance.cls)
            )
            for key in private if name.startswith("__") and not name.endswith("__") else (name,):
                self.found.rebound[instance.address, key] = None

    def mention(self, names: set[str]) -> None:
        self.found.attributes |= names
        for name in sorted(names & self._waiting.keys()):
            for value, receiver in self._waiting.pop(name, ()):
                self.take(value, receiver)

    def _function(self, function: Closure, *, is_method: bool) -> Accesses:
        definition = function.definition
        assert isinstance(definition, Definition)
        found = accesses(self.ev, definition.node)
        if not is_method:
            self.found.assigned |= found.own_assigned
            if found.own_reflection:
                writes = Effect.WRITES_ANY_ATTRIBUTE if "writes" in found.own_reflection else Effect.NONE
                self._reflect(Effect.READS_ANY_ATTRIBUTE | writes)
        if function not in self._functions:
            self._functions.add(function)
            self.found.functions.add(definition.node)
            self.pending += definition.defaults.values()
            self._fields(function.address)
            self.read(found, definition.frame, in_function=True)
        return found

    def read(self, code: Accesses, frame: Frame, *, in_function: bool = False) -> None:
        found = self.found
        found.assigned |= code.assigned
        if code.mutates:
            found.effect |= Effect.MUTATES
        for name in sorted(code.rebound):
            found.rebound[self._owner(frame, name), name] = None
        for path in sorted(code.paths):
            root = self._lookup(frame, path[0])
            # A function's `locals()` is a copy, of values that the function reaches in any case.
            if not (in_function and getattr(root, "name", "") == "builtins.locals"):
                self._follow(root, path[1:], frame, code.calls.get(path, ()))
        for name in sorted(code.named_reflection):
            if getattr(root := self._lookup(frame, name), "name", "") != f"builtins.{name}":
                self._follow(root, (), frame)
        for path in code.assigned_paths:
            if isinstance(root := self._lookup(frame, path[0]), External):
                found.patched.add(".".join((root.name, *path[1:])))
        for name, level in sorted(code.imports):
            self._import(name, level, frame)
        if not _NAMESPACES.isdisjoint(code.attributes):
            self._reflect(Effect.READS_ANY_ATTRIBUTE | Effect.WRITES_ANY_ATTRIBUTE)
        elif code.reads_namespaces:
            self._reflect(Effect.READS_ANY_ATTRIBUTE)
        if code.prefixes:
            self._prefixes += tuple(code.prefixes)
            self.mention({name for name in self._waiting if name.startswith(self._prefixes)})
        self.mention(code.attributes | code.assigned | code.own_assigned)

    def _owner(self, frame: Frame, name: str) -> int:
        """Return the address of the enclosing function or module that holds a name."""
        while frame.parent is not None and (frame.kind == "class" or not self._binds(frame, name)):
            frame = frame.parent
        return frame.address

    def _binds(self, frame: Frame, name: str) -> bool:
        return name in frame.names.local or self.ev.heap.peek((frame.address, name)) is not MISSING

    def _lookup(self, frame: Frame, name: str) -> Value:
        value = self.ev.heap.peek((self._owner(frame, name), name))
        return variables.unbound_global(self.ev, frame.scope, name) if value is MISSING else value

    def _follow(self, root: Value, attributes: Path, frame: Frame, calls: Iterable[str] = ()) -> None:
        """A library is reached only at the member that the code names."""
        for one in outcomes(root):
            if isinstance(one, External):
                name = ".".join((one.name, *attributes))
                uses_store = Effect.WRITES_STORE in self.ev.library.effect(name)
                for use in [f"{name}.{call}" for call in calls if uses_store] or [name]:
                    self._use(use)
                self.pending += self.ev.patches_along(name)
            elif getattr(one, "name", "") == "builtins.globals" and calls and _LOOK_UPS.issuperset(calls):
                self.pending += self.ev.heap.fields(frame.scope.module.address).values()
            elif getattr(one, "name", "") in ("builtins.globals", "builtins.eval", "builtins.exec"):
                self.pending += (one, frame.scope.module)
                self.found.effect |= _ANYTHING  # it may rebind the names by which the script builds its engines
            else:
                self.pending.append(one)

    def _import(self, name: str, level: int, frame: Frame) -> None:
        ev = self.ev
        importer, path, module = ev.paths[frame.scope.module], None, name
        while path is None and (level or not ev.library.owns(name)):
            found_as = module
            path = None if level else ev.state(SearchPath).imported.get(module)
            path = path or (ev.project.resolve(module, importer, level) if module or level else None)
            if not module:
                break
            module = module.rpartition(".")[0]
        if path is None:
            self._use(name)
        elif path not in ev.modules:
            self.found.unloaded[path] = None
            self.found.effect |= _ANYTHING
        elif (member := ev.heap.peek((ev.modules[path].module.address, name[len(found_as) :].lstrip(".")))) is MISSING:
            self.pending.append(ev.modules[path].module)
            self.mention(set(name.split(".")))
        else:
            self.pending.append(member)  # `from module import member` reaches nothing else in the module
