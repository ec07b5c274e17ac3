"""This module models `enum`."""

from __future__ import annotations

from pyroguard.calculus import algebra
from pyroguard.calculus.records import entity
from pyroguard.library.registry import library_class
from pyroguard.library.stdlib.common import Unmodelled, bound_method, elements, function, new_dict, pure
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import MISSING, Class, Closure, Container, Data, Descriptor, Instance, Native, Seq, Value
from pyroguard.values.protocol import Evaluator


@entity
class Auto(Native):
    pass


function("enum.auto")(lambda ev, args: Auto())


def _mixes_in(cls: Class, *names: str) -> bool:
    return any(getattr(ancestor, "name", None) in names for ancestor in cls.ancestors)


def _make_members(ev: Evaluator, args: Arguments) -> Value:
    cls = args.positional[0]
    if not isinstance(cls, Class):
        raise Unmodelled
    members: dict[str, Value] = {}
    last: Value = data.literal(0)
    for name, value in ev.heap.fields(cls.address).items():
        if name.startswith("_") or isinstance(value, (Closure, Descriptor, Class)):
            continue
        if isinstance(value, Auto):
            is_text = _mixes_in(cls, "enum.StrEnum")
            value = data.literal(name.lower()) if is_text else ev.binary("add", last, data.literal(1))
        aliased = [each for each in members.values() if ev.equal(_value(ev, each), value) is algebra.TRUE]
        member = aliased[0] if aliased else Instance(cls, place=cls.place)
        if isinstance(member, Instance) and not aliased:
            for attribute, held in (("name", data.literal(name)), ("value", value)):
                ev.heap.set(member.address, attribute, held)
                ev.heap.set(member.address, f"_{attribute}_", held)
            if isinstance(ev.member(cls, "__init__"), Closure):
                given = elements(value.parts) if isinstance(value, Seq) and value.kind == "tuple" else [value]
                ev.call_method(member, "__init__", Arguments(tuple(given)))
        members[name], last = member, value
        ev.heap.set(cls.address, name, member)
    ev.heap.set(cls.address, "__members__", new_dict(ev, members.items()))
    return data.NONE


def _value(ev: Evaluator, member: Value) -> Value:
    return ev.heap.get(member.address, "_value_") if isinstance(member, Instance) else member


def _members(ev: Evaluator, cls: Value) -> Container:
    held = ev.heap.get(cls.address, "__members__") if isinstance(cls, Class) else MISSING
    if not isinstance(held, Container):
        raise Unmodelled
    return held


def _listed(ev: Evaluator, args: Arguments) -> Value:
    members = elements(sequences.values(ev, ev.heap.content(_members(ev, args.positional[0]))))
    return sequences.tuple_of(*dict.fromkeys(members))


def _by_value(ev: Evaluator, args: Arguments) -> Value:
    members = sequences.values(ev, ev.heap.content(_members(ev, args.positional[0])))
    table = sequences.project(members, lambda member: sequences.tuple_of(_value(ev, member), member), lambda _: ())
    found = ev.split(args.positional[1], lambda wanted: sequences.lookup(ev, table, _value(ev, wanted)))
    return ev.fail("ValueError") if found is MISSING else sequences.bound(found)


def _acts_as_value(member: Value) -> bool:
    mixins = ("builtins.str", "builtins.int", "builtins.float", "enum.IntEnum", "enum.StrEnum")
    return isinstance(member, Instance) and _mixes_in(member.cls, *mixins)


def _equal(ev: Evaluator, args: Arguments) -> Value:
    left = args.positional[0]

    def against(right: Value) -> Value:
        if _acts_as_value(left):
            return data.boolean(ev.equal(_value(ev, left), _value(ev, right) if _acts_as_value(right) else right))
        if isinstance(right, Data) and right.kind == "unknown":
            return pure(ev, "is", (right, left), "bool")
        return data.literal(left is right)

    return ev.split(args.positional[1], against)


def _truth(ev: Evaluator, args: Arguments) -> Value:
    member = args.positional[0]
    return data.boolean(ev.truth(_value(ev, member))) if _acts_as_value(member) else data.TRUE


def _text(ev: Evaluator, args: Arguments) -> Value:
    member = args.positional[0]
    if not isinstance(member, Instance) or _acts_as_value(member):
        raise Unmodelled  # how such a member is written depends on the version of Python
    owner = algebra.const(member.cls.name.rpartition(".")[2] + ".")
    return data.string(algebra.text(owner, ev.format(ev.attribute(member, "name"))))


_ENUM = library_class(
    "enum.Enum",
    members={
        "__init_subclass__": bound_method("Enum", _make_members),
        "__new__": bound_method("Enum", _by_value, 2),
        "__init__": bound_method("Enum", lambda ev, args: data.NONE, None),
        "__class_getitem__": bound_method(
            "Enum", lambda ev, a: ev.subscript(_members(ev, a.positional[0]), a.positional[1]), 2
        ),
        "<iter>": bound_method("Enum", _listed),
        "__eq__": bound_method("Enum.__eq__", _equal, 2),
        "__bool__": bound_method("Enum.__bool__", _truth),
        "__str__": bound_method("Enum.__str__", _text),
    },
)
for _name in ("enum.IntEnum", "enum.StrEnum"):
    library_class(_name, _ENUM)
