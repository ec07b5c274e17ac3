"""This module models the classes that are made from a list of fields: dataclasses and attrs classes."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping

from pyroguard.calculus.records import entity
from pyroguard.library.registry import Model
from pyroguard.library.stdlib.common import (
    Unmodelled,
    bound_method,
    constant_flag,
    declining,
    elements,
    function,
    member,
    named_entries,
    new_dict,
    or_else,
    required,
)
from pyroguard.library.stdlib.copy import deep_copy
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.model import MISSING, Builtin, Class, Container, Instance, Native, Seq, Value
from pyroguard.values.protocol import Evaluator

FIELDS_KEY = "<fields>"


@entity
class Field(Native):
    name: str = ""
    default: Value | None = None
    factory: Value | None = None
    converter: Value | None = None
    init: bool = True
    keyword_only: bool = False
    init_only: bool = False
    compared: bool = True

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name == "validator":
            return Builtin("validator", lambda ev, args: args.get(0) or data.NONE)
        return data.literal(self.name) if name == "name" and self.name else None


@function("dataclasses.field", "attr.ib", "attr.attrib", "attr.field", "attrs.field")
def _field(ev: Evaluator, args: Arguments) -> Value:
    default = args.get(0, "default")
    factory = default.factory if isinstance(default, Field) else args.get(None, "default_factory", "factory")
    return Field(
        default=None if factory else default,
        factory=factory,
        converter=args.get(None, "converter"),
        init=constant_flag(ev, args.get(None, "init"), default=True),
        keyword_only=constant_flag(ev, args.get(None, "kw_only")),
        compared=constant_flag(ev, args.get(None, "compare", "eq"), default=True),
    )


function("attr.Factory", "attrs.Factory", arity=1)(lambda ev, args: Field(factory=args.positional[0]))


def _annotations(ev: Evaluator, cls: Class) -> dict[str, Value]:
    held = ev.heap.get(cls.address, "__annotations__")
    return named_entries(ev.heap.content(held)) if isinstance(held, Container) else {}


def own_fields(ev: Evaluator, cls: Class, keyword_only: bool, annotated: bool) -> list[Field]:
    members, annotations, fields = ev.heap.fields(cls.address), _annotations(ev, cls), []
    unannotated = [name for name, value in members.items() if isinstance(value, Field) and name not in annotations]
    names = annotations if annotated and not unannotated else [n for n, v in members.items() if isinstance(v, Field)]
    for name in names:
        marker = data.text_of(annotations.get(name))
        if marker == "KW_ONLY" or name == "_":
            keyword_only = True
        elif marker != "ClassVar":
            value = members.get(name)
            field = value if isinstance(value, Field) else Field(default=value)
            only = keyword_only or field.keyword_only
            fields.append(dataclasses.replace(field, name=name, keyword_only=only, init_only=marker == "InitVar"))
    return fields


def fields_of(ev: Evaluator, value: Value) -> list[Field]:
    """Return the fields of a record's class, with those that it inherits."""
    cls = value.cls if isinstance(value, Instance) else value
    if not isinstance(cls, Class):
        raise Unmodelled
    held = [ev.heap.get(each.address, FIELDS_KEY) for each in (cls, *cls.ancestors) if isinstance(each, Class)]
    lists = [elements(each.parts) for each in reversed(held) if isinstance(each, Seq)]
    if not lists:
        raise Unmodelled
    return list({field.name: field for fields in lists for field in fields if isinstance(field, Field)}.values())


def bind_fields(ev: Evaluator, fields: list[Field], args: Arguments, strips: bool = False) -> dict[str, Value]:
    """Return the value of each field, for a call of the class."""
    names = {field.name: field.name.lstrip("_") if strips else field.name for field in fields if field.init}
    ordered = [field.name for field in fields if field.init and not field.keyword_only]
    if len(args.positional) > len(ordered):
        raise Unmodelled

    def default(field: Field) -> Value:
        if field.factory is not None:
            return ev.call(field.factory, arguments())
        return field.default or MISSING

    values: dict[str, Value] = {}
    for field in fields:
        position = ordered.index(field.name) if field.name in ordered else None
        value = args.get(position, names[field.name], field.name) if field.init else default(field)
        if value is None and args.more_positional and position is not None:
            value = ev.unknown(f"`{field.name}` comes from arguments that are not listed", no_sites=False)
        elif value is None:
            found = sequences.lookup(ev, args.more_keywords, data.literal(names[field.name]))
            value = sequences.bound(or_else(ev, found, functools.partial(default, field)))
            if value is MISSING:
                raise Unmodelled
        if value is not MISSING:
            values[field.name] = value if field.converter is None else ev.call(field.converter, arguments(value))
    return values


def _initializer(fields: list[Field], post_init: str) -> Model:
    def model(ev: Evaluator, args: Arguments) -> Value:
        instance = required(args, 0)
        values = bind_fields(ev, fields, args.without(1), strips=post_init != "__post_init__")
        passed_on = [values.pop(field.name) for field in fields if field.init_only and field.name in values]
        for name, value in values.items():
            ev.set_attribute(instance, name, value)
        if isinstance(instance, Instance) and ev.member(instance.cls, post_init) is not MISSING:
            ev.call_method(instance, post_init, arguments(*passed_on))
        return data.NONE

    return model


def field_values(ev: Evaluator, record: Value) -> dict[str, Value]:
    if isinstance(record, Seq) and record.fields:
        return dict(zip(record.fields, elements(record.parts), strict=True))
    return {field.name: ev.attribute(record, field.name) for field in fields_of(ev, record) if not field.init_only}


def fields_as_tuple(ev: Evaluator, args: Arguments) -> Value:
    return sequences.tuple_of(*field_values(ev, args.positional[0]).values())


def equal_records(ev: Evaluator, args: Arguments) -> Value:
    left, right = args.positional[:2]
    if not (isinstance(left, Instance) and isinstance(right, Instance)):
        raise Unmodelled
    if left.cls is not right.cls:
        return data.FALSE
    names = [field.name for field in fields_of(ev, left) if field.compared and not field.init_only]
    sides = (sequences.tuple_of(*(ev.attribute(side, name) for name in names)) for side in (left, right))
    return data.boolean(ev.equal(*sides))


def _record_decorator(post_init: str, annotated: bool) -> Model:
    def decorate(ev: Evaluator, cls: Value, options: Mapping[str, Value]) -> Value:
        if not isinstance(cls, Class):
            return cls
        reads_annotations = constant_flag(ev, options.get("auto_attribs"), annotated)
        own = own_fields(ev, cls, constant_flag(ev, options.get("kw_only")), reads_annotations)
        wanted = {name: constant_flag(ev, options.get(name), default=True) for name in ("init", "eq")}
        ev.heap.set(cls.address, FIELDS_KEY, sequences.tuple_of(*own))
        if missing := [field.name for field in own if field.name not in _annotations(ev, cls)]:
            # Where no constructor call is in sight, the annotations say which arguments one could give.
            declared = {**_annotations(ev, cls), **dict.fromkeys(missing, data.NONE)}
            ev.heap.set(cls.address, "__annotations__", new_dict(ev, declared.items()))
        for field in own:
            ev.heap.set(cls.address, field.name, field.default or MISSING)
        methods = {"init": _initializer(fields_of(ev, cls), post_init), "eq": equal_records}
        for name, model in methods.items():
            if wanted[name] and ev.heap.get(cls.address, f"__{name}__") is MISSING:
                made = bound_method(f"{cls.name}.__{name}__", model, None if name == "init" else 2, name == "init")
                ev.heap.set(cls.address, f"__{name}__", made)
        return cls

    def model(ev: Evaluator, args: Arguments) -> Value:
        if args.positional:
            return decorate(ev, args.positional[0], args.keywords)
        return declining("dataclass", lambda ev, inner: decorate(ev, inner.positional[0], args.keywords), arity=1)

    return model


function("dataclasses.dataclass")(_record_decorator("__post_init__", annotated=True))
function("attr.s", "attr.attrs")(_record_decorator("__attrs_post_init__", annotated=False))
function("attr.dataclass", *(f"{p}.{n}" for p in ("attr", "attrs") for n in ("define", "frozen", "mutable")))(
    _record_decorator("__attrs_post_init__", annotated=True)
)


@function("dataclasses.fields", "attr.fields", "attrs.fields", arity=1)
def _fields(ev: Evaluator, args: Arguments) -> Value:
    return sequences.tuple_of(*(field for field in fields_of(ev, args.positional[0]) if not field.init_only))


@function("dataclasses.replace", "attr.evolve", "attrs.evolve", arity=1)
@member("tuple", "_replace")
def replace_fields(ev: Evaluator, args: Arguments) -> Value:
    record = args.positional[0]
    if isinstance(record, Seq) and record.fields and args.keywords.keys() <= set(record.fields):
        return dataclasses.replace(
            record, parts=sequences.items({**field_values(ev, record), **args.keywords}.values())
        )
    if not isinstance(record, Instance):
        raise Unmodelled
    kept = {field.name: ev.attribute(record, field.name) for field in fields_of(ev, record) if field.init}
    return ev.call(record.cls, Arguments((), {**kept, **args.keywords}))


def _plain_data(ev: Evaluator, value: Value, depth: int = 8) -> Value:
    if not depth:
        raise Unmodelled
    if isinstance(value, Instance) and is_record(ev, value):
        return new_dict(
            ev, [(name, _plain_data(ev, held, depth - 1)) for name, held in field_values(ev, value).items()]
        )
    return deep_copy(ev, value, lambda held: _plain_data(ev, held, depth - 1) if is_record(ev, held) else None)


def is_record(ev: Evaluator, value: Value) -> bool:
    try:
        fields_of(ev, value)
    except Unmodelled:
        return False
    return True


@function("dataclasses.asdict", "attr.asdict", "attrs.asdict", arity=1)
def _as_dict(ev: Evaluator, args: Arguments) -> Value:
    if len(args.values()) > 1 or not is_record(ev, args.positional[0]):
        raise Unmodelled
    return _plain_data(ev, args.positional[0])


@function("dataclasses.is_dataclass", arity=1)
def _is_dataclass(ev: Evaluator, args: Arguments) -> Value:
    if not isinstance(args.positional[0], (Instance, Class, Container, Seq)):
        raise Unmodelled
    return data.literal(is_record(ev, args.positional[0]))


function("dataclasses.astuple", arity=1)(fields_as_tuple)
