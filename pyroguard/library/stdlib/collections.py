"""This module models `collections` and `typing.NamedTuple`."""

from __future__ import annotations

from pyroguard.library.registry import ANNOTATORS, VALUES, Model, library_class
from pyroguard.library.stdlib.builtins.dicts import as_ordered, from_keys, given_entries, make_dict, updated
from pyroguard.library.stdlib.builtins.iteration import call_with
from pyroguard.library.stdlib.common import (
    Unmodelled,
    bound_method,
    constant_text,
    declining,
    elements,
    function,
    in_order,
    member,
    new_dict,
    pure,
    required,
)
from pyroguard.library.stdlib.dataclasses import (
    FIELDS_KEY,
    Field,
    bind_fields,
    equal_records,
    field_values,
    fields_as_tuple,
    fields_of,
    is_record,
    own_fields,
    replace_fields,
)
from pyroguard.values import data, implied, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.model import Class, Closure, Container, Data, Descriptor, Instance, Seq, Value
from pyroguard.values.protocol import Evaluator


@function("collections.OrderedDict", "typing.OrderedDict", arity=None, keeps_choices=True)
def _ordered_dict(ev: Evaluator, args: Arguments) -> Value:
    return as_ordered(ev, make_dict(ev, args))


@function("collections.defaultdict", arity=None)
def _defaultdict(ev: Evaluator, args: Arguments) -> Value:
    factory = None if data.is_none(args.get(0)) else args.get(0)
    return ev.heap.allocate("dict", updated(ev, (), given_entries(ev, args.without(1))), factory)


function("collections.OrderedDict.fromkeys", arity=1)(lambda ev, args: as_ordered(ev, from_keys(ev, args)))


@function("collections.Counter", "typing.Counter")
def _counter(ev: Evaluator, args: Arguments) -> Value:
    # A Counter's `update`, operators and reads of absent keys differ from a dict's, so it stays an unknown object.
    counted = [Seq(ev.parts(v)) if isinstance(v, Container) and v.kind == "iterator" else v for v in args.values()]
    made = pure(ev, " ".join(("Counter", *args.keywords)), counted) if counted else ev.unknown("it is a `Counter`")
    ev.state(implied.Counters).add(made.term)
    return made


def _annotated_counter(ev: Evaluator, value: Value, annotation: Value) -> None:
    if annotation in (VALUES["collections.Counter"], VALUES["typing.Counter"]) and isinstance(value, Data):
        ev.state(implied.Counters).add(value.term)


ANNOTATORS.append(_annotated_counter)


@function("collections.deque")
def _deque(ev: Evaluator, args: Arguments) -> Value:
    if not data.is_none(args.get(1, "maxlen")):
        raise Unmodelled
    source = args.get(0, "iterable")
    return ev.heap.allocate("list", () if source is None else in_order(ev, source))


@member("tuple", "_asdict")
def _tuple_as_dict(ev: Evaluator, args: Arguments) -> Value:
    return new_dict(ev, field_values(ev, args.positional[0]).items())


def _has_methods(ev: Evaluator, cls: Class) -> bool:
    members = [ev.heap.fields(each.address) for each in (cls, *cls.ancestors) if isinstance(each, Class)]
    return any(isinstance(value, (Closure, Descriptor)) for each in members for value in each.values())


def _new_tuple(ev: Evaluator, args: Arguments) -> Value:
    """Make a tuple with fields or, where the class adds methods, an instance that acts as one."""
    cls = required(args, 0)
    values = bind_fields(ev, fields_of(ev, cls), args.without(1))
    assert isinstance(cls, Class)
    if not _has_methods(ev, cls):
        return Seq(sequences.items(values.values()), "tuple", tuple(values))
    instance = Instance(cls, place=ev.place)
    for name, value in values.items():
        ev.heap.set(instance.address, name, value)
    return instance


def _declare(ev: Evaluator, cls: Class, fields: list[Field]) -> Class:
    ev.heap.set(cls.address, FIELDS_KEY, sequences.tuple_of(*fields))
    ev.heap.set(cls.address, "_fields", sequences.tuple_of(*(data.literal(field.name) for field in fields)))
    return cls


def _subclassed(ev: Evaluator, args: Arguments) -> Value:
    cls = args.positional[0]
    if isinstance(cls, Class) and not is_record(ev, cls):
        _declare(ev, cls, own_fields(ev, cls, keyword_only=False, annotated=True))
    return data.NONE


def _new_named(ev: Evaluator, args: Arguments) -> Value:
    if args.get(0) is not NAMED_TUPLE:
        return _new_tuple(ev, args)
    names = [ev.subscript(pair, data.literal(0)) for pair in elements(ev.parts(required(args, 2)))]
    return _named_tuple(ev, arguments(args.positional[1], sequences.tuple_of(*names)))


def _tuple_method(name: str, model: Model, arity: int | None = 1) -> tuple[str, Value]:
    return name, bound_method(name, model, arity)


NAMED_TUPLE = library_class(
    "typing.NamedTuple",
    members=dict(
        (
            _tuple_method("__init_subclass__", _subclassed),
            _tuple_method("__new__", _new_named, None),
            _tuple_method("__init__", lambda ev, args: data.NONE, None),
            _tuple_method("__iter__", fields_as_tuple),
            _tuple_method("__len__", lambda ev, args: data.integer(ev.length(fields_as_tuple(ev, args)))),
            _tuple_method(
                "__getitem__", lambda ev, args: ev.subscript(fields_as_tuple(ev, args), args.positional[1]), 2
            ),
            _tuple_method("__eq__", equal_records, 2),
            _tuple_method("_asdict", _tuple_as_dict),
            _tuple_method("_replace", replace_fields),
            ("_make", Descriptor("classmethod", declining("_make", lambda ev, a: call_with(ev, *a.positional[:2]), 2))),
        )
    ),
)


@function("collections.namedtuple")
def _named_tuple(ev: Evaluator, args: Arguments) -> Value:
    given, defaults = required(args, 1, "field_names"), args.get(None, "defaults")
    text = data.text_of(given)
    names = list(map(constant_text, elements(ev.parts(given)))) if text is None else text.replace(",", " ").split()
    values = [] if defaults is None or data.is_none(defaults) else elements(ev.parts(defaults))
    if len(values) > len(names) or len(set(names)) < len(names):
        raise Unmodelled
    fields = list(map(Field, names, [*[None] * (len(names) - len(values)), *values]))
    return _declare(ev, Class(constant_text(args.get(0, "typename")), (NAMED_TUPLE,), place=ev.place), fields)
