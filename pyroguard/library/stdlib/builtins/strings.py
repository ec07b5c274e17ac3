"""This module models the methods of `str`.

Python runs them on constants, and a template's literal pieces decide them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from pyroguard.calculus import algebra
from pyroguard.calculus.terms import Application, Const, Term
from pyroguard.library.registry import METHODS, Model
from pyroguard.library.stdlib.builtins import templates
from pyroguard.library.stdlib.common import (
    MAX_TEXT,
    Unmodelled,
    by_cases,
    constant_integer,
    constant_text,
    elements,
    folded,
    function,
    in_order,
    member,
    new_list,
    pure,
    pure_call,
)
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Data, Kind, Rest, Seq, Slice, Value
from pyroguard.values.protocol import Evaluator

StringRule = Callable[[Evaluator, Term, Sequence[Value]], Value]

_RESULTS: dict[Kind, str] = {
    "str": "capitalize casefold center ljust lower lstrip removeprefix removesuffix replace rjust rstrip strip"
    " swapcase title upper zfill __getitem__ __mul__ __rmul__",
    "bool": "endswith isalnum isalpha isascii isdecimal isdigit isidentifier islower isnumeric isspace istitle"
    " isupper startswith __contains__",
    "int": "count find index rfind rindex",
    "unknown": "encode partition rpartition rsplit split splitlines",
}
# Other types have methods of these names, so they tell nothing about an unknown receiver.
_SHARED_NAMES = frozenset({"center", "count", "encode", "find", "index", "partition", "replace", "split", "title"})
_SIZED = frozenset({"center", "ljust", "rjust", "zfill", "__mul__", "__rmul__"})


def _text(value: Value) -> Term:
    if not isinstance(value, Data) or value.kind not in ("str", "unknown"):
        raise Unmodelled
    return algebra.text(value.term)


def _only(values: Sequence[Value]) -> Value:
    if len(values) != 1:
        raise Unmodelled
    return values[0]


def _affix_test(test: Callable[[Term, Term], Term]) -> StringRule:
    def rule(ev: Evaluator, name: Term, values: Sequence[Value]) -> Value:
        affix = _only(values)
        affixes = elements(affix.parts) if isinstance(affix, Seq) else [affix]
        return data.boolean(algebra.or_(*(test(name, _text(each)) for each in affixes)))

    return rule


def _subscript(ev: Evaluator, name: Term, values: Sequence[Value]) -> Value:
    key = _only(values)
    if not isinstance(key, Slice):
        at = constant_integer(key)
        return data.string(templates.sliced(name, at, at + 1 or None))
    start, stop, step = (
        None if data.is_none(end) else constant_integer(end) for end in (key.start, key.stop, key.step)
    )
    if isinstance(name, Const) and step:
        return data.literal(name.text[start:stop:step])
    if step not in (None, 1):
        raise Unmodelled
    return data.string(templates.sliced(name, start, stop))


def _fields(name: Term, separator: Value, limit: int = -1) -> tuple[list[Term], bool]:
    if not constant_text(separator):
        raise Unmodelled
    return templates.split(name, constant_text(separator), limit)


def _split(ev: Evaluator, name: Term, values: Sequence[Value]) -> Value:
    if not values:
        raise Unmodelled
    limit = constant_integer(values[1]) if values[1:] else -1
    fields, complete = _fields(name, values[0], limit)
    if complete:
        return new_list(ev, map(data.string, fields))
    *known, rest = map(data.string, fields)
    more = pure(ev, "str.split", (rest, values[0], data.literal(max(limit - len(known), -1))))
    return ev.heap.allocate("list", (*sequences.items(known), Rest(more)))


def _rsplit(ev: Evaluator, name: Term, values: Sequence[Value]) -> Value:
    # Occurrences of a longer separator may overlap, and then the direction matters.
    if not values or len(constant_text(values[0])) != 1:
        raise Unmodelled
    fields, complete = _fields(name, values[0])
    limit = constant_integer(values[1]) if values[1:] else -1
    if not complete:
        raise Unmodelled
    if 0 <= limit < len(fields):
        kept = len(fields) - limit
        fields = [templates.joined(_text(values[0]), fields[:kept]), *fields[kept:]]
    return new_list(ev, map(data.string, fields))


def _partition(ev: Evaluator, name: Term, values: Sequence[Value]) -> Value:
    fields, complete = _fields(name, _only(values), 1)
    if not complete:
        raise Unmodelled
    three = [fields[0], _text(values[0]), fields[1]] if fields[1:] else [name, algebra.EMPTY, algebra.EMPTY]
    return sequences.tuple_of(*map(data.string, three))


def _replace(ev: Evaluator, name: Term, values: Sequence[Value]) -> Value:
    if len(values) < 2:
        raise Unmodelled
    fields, complete = _fields(name, values[0], constant_integer(values[2]) if values[2:] else -1)
    if not complete:
        if values[2:]:
            raise Unmodelled
        fields[-1] = pure(ev, "str.replace", (data.string(fields[-1]), *values), "str").term
    return data.string(templates.joined(_text(values[1]), fields))


def _removal(test: Callable[[Term, Term], Term], from_start: bool) -> StringRule:
    def rule(ev: Evaluator, name: Term, values: Sequence[Value]) -> Value:
        size = len(constant_text(_only(values)))
        cut = templates.sliced(name, size, None) if from_start else templates.sliced(name, 0, -size or None)
        return data.string(algebra.ite(test(name, _text(values[0])), cut, name))

    return rule


def _recased(change: Callable[[str], str]) -> StringRule:
    def rule(ev: Evaluator, name: Term, values: Sequence[Value]) -> Value:
        pieces = algebra.pieces(name)
        if not all(p.text.isascii() if isinstance(p, Const) else algebra.is_integer_hole(p) for p in pieces):
            raise Unmodelled
        return data.string(
            algebra.text(*(algebra.const(change(p.text)) if isinstance(p, Const) else p for p in pieces))
        )

    return rule


_RULES: dict[str, StringRule] = {
    "startswith": _affix_test(templates.starts_with),
    "endswith": _affix_test(templates.ends_with),
    "__contains__": lambda ev, name, values: data.boolean(templates.contains(name, _text(_only(values)))),
    "__getitem__": _subscript,
    "split": _split,
    "rsplit": _rsplit,
    "partition": _partition,
    "replace": _replace,
    "removeprefix": _removal(templates.starts_with, from_start=True),
    "removesuffix": _removal(templates.ends_with, from_start=False),
    "lower": _recased(str.lower),
    "upper": _recased(str.upper),
}


def _is_small(name: str, args: Arguments) -> bool:
    """Tell whether Python can work out the result without a large allocation."""
    size = len(data.text_of(args.positional[0]) or "") + 1
    if name in _SIZED:
        return all(size * (data.integer_of(value) or 0) <= MAX_TEXT for value in args.values())
    return name != "replace" or size * len(data.text_of(args.get(2)) or "") <= 100 * MAX_TEXT


def _string_method(name: str, kind: Kind) -> Model:
    def case(ev: Evaluator, args: Arguments) -> Value:
        if _is_small(name, args):
            if (result := folded(ev, getattr(str, name), args)) is not None:
                return result
            if name in _RULES and not args.keywords:
                try:
                    return _RULES[name](ev, _text(args.positional[0]), args.positional[1:])
                except Unmodelled:
                    pass
        result = pure_call(ev, f"str.{name}", args, kind)
        return ev.heap.allocate("list", (Rest(result),)) if "split" in name else result

    def model(ev: Evaluator, args: Arguments) -> Value:
        receiver = args.positional[0]
        if (
            isinstance(receiver, Data)
            and isinstance(receiver.term, Application)
            and receiver.term.function.name == ".str"
        ):
            return pure_call(ev, name, args)  # a column of pandas', with one result a row
        return by_cases(args.positional, lambda values: case(ev, Arguments(tuple(values), args.keywords)))

    return model


for _kind, _names in _RESULTS.items():
    for _name in _names.split():
        _model = _string_method(_name, _kind)
        _telling = _name not in _SHARED_NAMES and not _name.startswith("__")
        member("str unknown" if _telling else "str", _name)(_model)
        function(f"builtins.str.{_name}", arity=1)(_model)


@member("unknown", "split", arity=None)
def _split_unknown(ev: Evaluator, args: Arguments) -> Value:
    separator = args.get(1, "sep")
    is_text = len(args.values()) == 1 or (isinstance(separator, Data) and separator.kind == "str")
    model = METHODS.get(("str" if is_text else "tensor", "split"))
    if model is None:
        raise Unmodelled
    return model.function(ev, args)


@member("unknown", "replace", mutates=True)
def _replace_unknown(ev: Evaluator, args: Arguments) -> Value:
    if args.keywords or not all(isinstance(value, Data) and value.kind == "str" for value in args.positional[1:]):
        raise Unmodelled
    return pure_call(ev, "replace", args)


@member("str", "join", arity=2)
def _join(ev: Evaluator, args: Arguments) -> Value:
    separator, parts = args.positional[0], in_order(ev, args.positional[1])
    values = sequences.concrete(parts)
    if values is None or not all(isinstance(value, Data) and value.kind in ("str", "unknown") for value in values):
        return pure(ev, "str.join", (separator, Seq(parts)), "str")
    if sum(len(data.text_of(value) or "") + len(data.text_of(separator) or "") for value in values) > 10 * MAX_TEXT:
        raise Unmodelled
    return data.string(templates.joined(_text(separator), list(map(_text, values))))
