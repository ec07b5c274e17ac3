"""This module models `argparse`. Each flag is a free leaf of its type, since the command line can give it any value."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import field, replace
from functools import partial

from pyroguard.calculus import algebra
from pyroguard.calculus.records import entity
from pyroguard.calculus.terms import Ite, LeafRef
from pyroguard.library.registry import Model, library_class
from pyroguard.library.stdlib.common import SORTS, Unmodelled, bound_method, elements, or_else, pure, required
from pyroguard.library.stdlib.types import assign_all
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.merging import merge
from pyroguard.values.model import (
    MISSING,
    Bound,
    Builtin,
    Class,
    Container,
    Data,
    External,
    Instance,
    Item,
    Kind,
    Native,
    Value,
    new_address,
)
from pyroguard.values.protocol import Evaluator

# The options are kept in an ordinary attribute, so that code which isn't followed makes them unknown.
_OPTIONS = "options"
_KINDS: dict[str, Kind] = {
    "builtins.int": "int",
    "builtins.float": "float",
    "builtins.str": "str",
    "builtins.bool": "bool",
}
_SWITCHES = {"store_true": True, "store_false": False}


@entity
class Option(Native):
    destination: str
    given: Value | None  # the value from the command line; None for an entry of `set_defaults`
    present: Value  # true where the command line has the option
    default: Value | None = None
    spellings: tuple[str, ...] = ()
    converter: Value | None = None
    takes_one_word: bool = False


def _free(ev: Evaluator, name: str, kind: Kind) -> Data:
    made = ev.leaf(name, SORTS[kind], free=True)
    return Data(algebra.leaf(replace(made.leaf, flag=True), made.args), kind)


def _opaque(ev: Evaluator, name: str, no_sites: bool = True) -> Data:
    return data.unknown(ev.leaf(name, "any", reason="it comes from the command line"), no_sites=no_sites)


def _one_of(ev: Evaluator, name: str, choices: list[Value]) -> Value | None:
    kinds = {choice.kind for choice in choices if isinstance(choice, Data)} - {"none"}
    if len(kinds) != 1 or not all(map(data.is_literal, choices)):
        return None
    selector = _free(ev, name, kinds.pop())
    *others, result = [choice for choice in choices if not data.is_none(choice)]
    for choice in reversed(others):
        result = merge(ev.equal(selector, choice), choice, result)
    return result


def _given(ev: Evaluator, name: str, settings: Mapping[str, Value]) -> Value:
    """Return the values that an option can take from the command line."""
    action, converter, default = settings.get("action"), settings.get("type"), settings.get("default")
    if (switch := data.text_of(action)) in _SWITCHES:
        return data.literal(_SWITCHES[switch])
    if switch == "store_const":
        return settings.get("const", data.NONE)
    if action == External("argparse.BooleanOptionalAction"):
        return _free(ev, name, "bool")
    if action is not None and switch != "store":
        return _opaque(ev, name, no_sites=switch is not None)
    count = settings.get("nargs")
    if not data.is_none(count) and (data.text_of(count) != "?" or "const" in settings):
        return _opaque(ev, name)
    if not data.is_none(choices := settings.get("choices")):
        listed = sequences.concrete(ev.parts(choices), 64) if choices is not None else None
        return _one_of(ev, name, listed or []) or _opaque(ev, name)
    if converter is None:
        # A word can't stand in for a numeric default, so there is no telling what such a flag holds.
        is_text = data.is_none(default) or (isinstance(default, Data) and default.kind in ("str", "bool"))
        return _free(ev, name, "str") if is_text else _opaque(ev, name)
    if isinstance(converter, Builtin) and converter.name in _KINDS:
        return _free(ev, name, _KINDS[converter.name])
    return _opaque(
        ev, name, no_sites=not ev.may_sample(converter) or (default is not None and data.is_literal(default))
    )


def _options(ev: Evaluator, parser: Value) -> Container:
    held = ev.heap.get(parser.address, _OPTIONS) if isinstance(parser, Instance) else MISSING
    if not isinstance(held, Container):
        raise Unmodelled
    return held


def _add(ev: Evaluator, parser: Value, option: Value) -> Value:
    options = _options(ev, parser)
    ev.heap.fill(options, (*ev.heap.content(options), Item(option)))
    return option


@entity
class _ExclusiveGroup(Native):
    parser: Value
    address: int = field(default_factory=new_address)  # The heap records there if one of its options is given.

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name != "add_argument":
            return ev.attribute(self.parser, name)
        return Bound(bound_method(name, partial(_add_argument, group=self), mutates=True), self.parser)

    def admitted(self, ev: Evaluator, present: Value) -> Data:
        """Return the condition that an option is given, which it can be only if no earlier one of the group is."""
        held = ev.heap.get(self.address, "taken")
        taken = algebra.FALSE if held is MISSING else ev.truth(held)
        ev.heap.set(self.address, "taken", data.boolean(algebra.or_(taken, ev.truth(present))))
        return data.boolean(algebra.and_(algebra.not_(taken), ev.truth(present)))


def _add_argument(ev: Evaluator, args: Arguments, group: _ExclusiveGroup | None = None) -> Value:
    parser, settings = args.positional[0], args.keywords
    spellings = tuple(filter(None, map(data.text_of, args.positional[1:])))
    if not spellings or len(spellings) < len(args.positional) - 1:
        raise Unmodelled
    is_optional = spellings[0].startswith("-")
    longest = next((spelling for spelling in spellings if spelling.startswith("--")), spellings[0])
    spelling = longest.lstrip("-").replace("-", "_") if is_optional else longest
    destination = data.text_of(settings["dest"]) if "dest" in settings else spelling
    if destination is None:
        raise Unmodelled
    name, switch = f"args.{destination}", _SWITCHES.get(data.text_of(settings.get("action")) or "")
    default = settings.get("default", None if switch is None else data.literal(not switch))
    is_required = ev.truth(settings.get("required", data.literal(not is_optional and "nargs" not in settings)))
    if is_required is algebra.TRUE:
        present = data.TRUE
    elif switch is None:
        present = _free(ev, f"{name} is given", "bool")
    else:
        flag = _free(ev, name, "bool")
        present = flag if switch else data.boolean(algebra.not_(flag.term))
    present = present if group is None else group.admitted(ev, present)
    takes_one_word = not settings.keys() & {"action", "nargs"}
    given = _given(ev, name, settings)
    return _add(
        ev, parser, Option(destination, given, present, default, spellings, settings.get("type"), takes_one_word)
    )


def _set_defaults(ev: Evaluator, args: Arguments) -> Value:
    for name, value in args.keywords.items():
        _add(ev, args.positional[0], Option(name, None, data.FALSE, value))
    return data.NONE


def _covers(ev: Evaluator, given: Value, default: Value) -> bool:
    """Tell whether the default is among the values that the command line can give anyway."""
    if not isinstance(given, Data):
        return False
    if given.kind == "unknown":
        return isinstance(given.term, LeafRef) and not ev.may_sample(default)
    if not isinstance(default, Data):
        return False
    if isinstance(given.term, LeafRef):
        return default.kind == given.kind or (default.kind, given.kind) == ("int", "float")
    return isinstance(given.term, Ite) and default.kind == given.kind and ev.equal(given, default) is not algebra.FALSE


def _from_words(ev: Evaluator, option: Option, words: list[str], otherwise: Value) -> Value:
    """Return the option's value where the program spells out the command line."""
    assert option.given is not None
    if words and not all(word.startswith("-") for word in option.spellings):
        return _opaque(ev, f"args.{option.destination}")
    flags = [(at, word) for at, word in enumerate(words) if word.startswith("-")]
    uses = [
        at for at, word in flags if any(s.startswith(word.partition("=")[0]) or word[:2] == s for s in option.spellings)
    ]
    if not uses:
        return otherwise
    if words[uses[-1]] in option.spellings and data.is_literal(option.given):
        return option.given
    if words[uses[-1]] in option.spellings and option.takes_one_word and words[uses[-1] + 1 :]:
        return _converted(ev, option, data.literal(words[uses[-1] + 1]))
    return _opaque(ev, f"args.{option.destination}")


def _converted(ev: Evaluator, option: Option, value: Value) -> Value:
    is_word = isinstance(value, Data) and value.kind == "str"
    return ev.call(option.converter, arguments(value)) if is_word and option.converter is not None else value


def _parse(ev: Evaluator, args: Arguments) -> Value:
    listed = sequences.unrolled(ev.heap.content(_options(ev, args.positional[0])))
    if listed is None or not data.is_none(args.get(2, "namespace")):
        raise Unmodelled
    options = [(item.value, item.guard) for item in listed if isinstance(item.value, Option)]
    line = args.get(1, "args")
    spelling = (
        None if line is None or (isinstance(line, Data) and line.kind != "str") else sequences.concrete(ev.parts(line))
    )
    words = (
        None if spelling is None or None in map(data.text_of, spelling) else [data.text_of(w) or "" for w in spelling]
    )
    namespace = Instance(NAMESPACE if len(options) == len(listed) else _OPEN_NAMESPACE, place=ev.place)
    values: dict[str, Value] = {}
    for option, guard in options:
        if option.given is None:
            values[option.destination] = merge(
                guard, option.default or data.NONE, values.get(option.destination, MISSING)
            )
    for option, guard in options:
        if option.given is None:
            continue
        before = values.get(option.destination, MISSING)
        default = or_else(ev, before, lambda option=option: _converted(ev, option, option.default or data.NONE))  # type: ignore[misc]
        if default == External("argparse.SUPPRESS"):
            default = MISSING
        if words is not None:
            value = _from_words(ev, option, words, default)
        elif spelling is not None:
            value = _opaque(ev, f"args.{option.destination}")
        else:
            value = (
                option.given
                if _covers(ev, option.given, default)
                else merge(ev.truth(option.present), option.given, default)
            )
        values[option.destination] = merge(guard, value, before)
    for name, value in values.items():
        ev.heap.set(namespace.address, name, value)
    return namespace


def _initialize(ev: Evaluator, args: Arguments) -> Value:
    parser, parents = required(args, 0), args.get(None, "parents")
    if not isinstance(parser, Instance) or args.is_open or "argument_default" in args.keywords:
        raise Unmodelled
    inherited = [ev.heap.content(_options(ev, each)) for each in (elements(ev.parts(parents)) if parents else ())]
    ev.heap.set(parser.address, _OPTIONS, ev.heap.allocate("list", sum(inherited, ())))
    return data.NONE


def _add_subparsers(ev: Evaluator, args: Arguments) -> Value:
    # Anything but an Option leaves the namespace open to further attributes.
    return _add(ev, args.positional[0], ev.unknown("it belongs to a subcommand"))


def _of_subcommand(ev: Evaluator, args: Arguments) -> Value:
    return pure(ev, "flag", args.positional)


def _nothing(ev: Evaluator, args: Arguments) -> Value:
    return data.NONE


def _parse_known(ev: Evaluator, args: Arguments) -> Value:
    return sequences.tuple_of(_parse(ev, args), ev.unknown("it comes from the command line"))


NAMESPACE = library_class("argparse.Namespace", members={"__init__": bound_method("Namespace", assign_all, None, True)})
_OPEN_NAMESPACE = Class("argparse.Namespace", (NAMESPACE,), {"__getattr__": bound_method("flag", _of_subcommand, 2)})
_PARSER_METHODS: dict[str, Model] = {
    "add_argument": _add_argument,
    "add_argument_group": lambda ev, args: args.positional[0],
    "add_mutually_exclusive_group": lambda ev, args: _ExclusiveGroup(args.positional[0]),
    "add_subparsers": _add_subparsers,
    "error": lambda ev, args: ev.fail("SystemExit"),
    "exit": lambda ev, args: ev.fail("SystemExit"),
    "parse_args": _parse,
    "parse_known_args": _parse_known,
    "print_help": _nothing,
    "print_usage": _nothing,
    "set_defaults": _set_defaults,
}
library_class(
    "argparse.ArgumentParser",
    members={
        "__init__": bound_method("ArgumentParser", _initialize, None, mutates=True),
        **{name: bound_method(name, model, mutates=True) for name, model in _PARSER_METHODS.items()},
    },
)
