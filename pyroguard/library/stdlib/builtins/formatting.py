"""This module models `str.format`, `%` and the builtins that make text. All give the terms that an f-string would."""

from __future__ import annotations

import re
import string
from collections.abc import Callable, Iterator

from pyroguard.calculus import algebra
from pyroguard.calculus.terms import Term
from pyroguard.library.stdlib.common import (
    Unmodelled,
    by_cases,
    constant_text,
    elements,
    folded,
    function,
    member,
    pure,
    pure_call,
)
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.model import MISSING, Container, Data, Seq, Value
from pyroguard.values.protocol import Evaluator

_FIELD = re.compile(r"([^.\[]*)((?:\.\w+|\[[^\]]+\])*)")
_STEP = re.compile(r"\.(\w+)|\[([^\]]+)\]")
_DIRECTIVE = re.compile(r"%(?:\(([^()]*)\))?([-+ #0]*\d*(?:\.\d+)?)(.?)", re.DOTALL)
_HUGE_WIDTH = re.compile(r"\d{4}")


def _formatted(ev: Evaluator, value: Value, spec: str, conversion: str = "") -> Term:
    if _HUGE_WIDTH.search(spec):
        raise Unmodelled
    return ev.format(value, spec, conversion)


@function("builtins.str")
def _str(ev: Evaluator, args: Arguments) -> Value:
    if len(args.values()) > 1:
        return pure_call(ev, "str", args, "str")
    return data.string(ev.format(args.values()[0], "", "s")) if args.values() else data.literal("")


@function("builtins.repr", arity=1)
def _repr(ev: Evaluator, args: Arguments) -> Value:
    return data.string(ev.format(args.positional[0], "", "r"))


@function("builtins.format", arity=1)
def _format(ev: Evaluator, args: Arguments) -> Value:
    spec = args.get(1)
    return data.string(_formatted(ev, args.positional[0], "" if spec is None else constant_text(spec)))


def _field(ev: Evaluator, field: str, args: Arguments, automatic: Iterator[int]) -> Value:
    match = _FIELD.fullmatch(field)
    if match is None:
        raise Unmodelled
    root, steps = match.groups()
    if root and not root.isdecimal():
        value = args.keywords.get(root) or sequences.bound(sequences.lookup(ev, args.more_keywords, data.literal(root)))
    else:
        position = algebra.const(int(root[:9]) if root else next(automatic))
        value = sequences.element(ev, (*sequences.items(args.positional), *args.more_positional), position)
    if value is MISSING:
        raise Unmodelled
    for name, key in _STEP.findall(steps):
        index = data.literal(int(key[:9]) if key.isdecimal() else key)
        value = ev.attribute(value, name) if name else ev.subscript(value, index)
    return value


def _filled(ev: Evaluator, template: str, args: Arguments, automatic: Iterator[int]) -> Term:
    try:
        parsed = list(string.Formatter().parse(template))
    except ValueError:
        raise Unmodelled from None
    pieces = []
    for literal, field, spec, conversion in parsed:
        pieces.append(algebra.const(literal))
        if field is not None:
            value = _field(ev, field, args, automatic)
            if spec and "{" in spec:
                spec = constant_text(data.string(_filled(ev, spec, args, automatic)))
            pieces.append(_formatted(ev, value, spec or "", conversion or ""))
    return algebra.text(*pieces)


def _on_template(template: Value, fill: Callable[[str], Term], otherwise: Callable[[Value], Value]) -> Value:
    def case(value: Value) -> Value:
        text = data.text_of(value)
        return otherwise(value) if text is None else data.string(fill(text))

    return by_cases((template,), lambda values: case(values[0]))


@member("str unknown", "format", arity=None, keeps_choices=True)
def _str_format(ev: Evaluator, args: Arguments) -> Value:
    rest = args.without(1)

    def symbolic(template: Value) -> Value:
        if rest.is_open:
            raise Unmodelled
        # The term of a number doesn't tell how it is written.
        spelling = [data.string(ev.format(value)) for value in rest.values()]
        is_text = isinstance(template, Data) and template.kind == "str"
        return pure_call(ev, "str.format", rest.after(template, *spelling), "str" if is_text else "unknown")

    if not args.positional:
        raise Unmodelled
    return _on_template(args.positional[0], lambda text: _filled(ev, text, rest, iter(range(len(text)))), symbolic)


@member("str", "format_map", arity=2)
def _format_map(ev: Evaluator, args: Arguments) -> Value:
    return _str_format(ev, Arguments(args.positional[:1], more_keywords=ev.entries(args.positional[1])))


def _directive(ev: Evaluator, value: Value, flags: str, code: str) -> Term:
    if _HUGE_WIDTH.search(flags):
        raise Unmodelled
    if (constant := folded(ev, lambda held: f"%{flags}{code}" % (held,), arguments(value))) is not None:
        return ev.format(constant)
    if code in "sra" and not flags:
        return ev.format(value, "", code)
    if code in "diu" and isinstance(value, Data) and value.kind not in ("str", "none") and not set(flags) & set("-."):
        whole = value if value.kind == "int" else data.integer(algebra.unary("trunc", value.term))
        return ev.format(whole, flags and f"{flags}d")
    if code in "feEgG" and "-" not in flags:
        return ev.format(value, flags + code)
    return pure(ev, f"%{flags}{code}", (value, data.string(ev.format(value))), "str").term


def _interpolated(ev: Evaluator, template: str, operand: Value) -> Term:
    directives = [match for match in _DIRECTIVE.finditer(template) if match[3] != "%"]
    if any(not match[3] or match[3] not in "sradiufFeEgGxXoc" for match in directives):
        raise Unmodelled
    if directives and all(match[1] is not None for match in directives):
        values = [ev.subscript(operand, data.literal(match[1])) for match in directives]
    elif isinstance(operand, Seq) and operand.kind in ("tuple", "size"):
        values = sequences.concrete(operand.parts) or [
            sequences.element(ev, operand.parts, algebra.const(at)) for at in range(len(directives))
        ]
    elif isinstance(operand, Data) and operand.kind == "unknown" and len(directives) > 1:
        values = [sequences.unknown_element(operand, algebra.const(at)) for at in range(len(directives))]
    else:
        values = [operand]
    if len(values) != len(directives) or MISSING in values:
        raise Unmodelled
    pieces, done = [], 0
    for match, value in zip(directives, values, strict=True):
        pieces += [algebra.const(template[done : match.start()].replace("%%", "%"))]
        pieces += [_directive(ev, value, match[2], match[3])]
        done = match.end()
    return algebra.text(*pieces, algebra.const(template[done:].replace("%%", "%")))


@member("str", "__mod__", arity=2)
def _percent(ev: Evaluator, args: Arguments) -> Value:
    operand = args.positional[1]

    def symbolic(template: Value) -> Value:
        held = elements(operand.parts) if isinstance(operand, Seq) else [operand]
        if isinstance(operand, Container):
            raise Unmodelled
        return pure(ev, "str.%", (template, *held, *(data.string(ev.format(value)) for value in held)), "str")

    return _on_template(args.positional[0], lambda text: _interpolated(ev, text, operand), symbolic)
