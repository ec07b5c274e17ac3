"""This module models `re`, on constants."""

from __future__ import annotations

import re
import warnings

from pyroguard.calculus.records import entity
from pyroguard.library.registry import Model
from pyroguard.library.stdlib.common import Unmodelled, declining, folded, from_python, function, pure_call, to_python
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Bound, Data, Native, Value
from pyroguard.values.protocol import Evaluator

_FUNCTIONS = ("findall", "fullmatch", "match", "search", "split", "sub")
_REPEAT = re.compile(r"[*+?{]")
_REPEATED_GROUP = re.compile(r"\)[*+{]")


def _is_cheap(pattern: object, texts: list[object]) -> bool:
    """Tell whether matching can't backtrack for long: the texts are short, and repeats are few and of no group."""
    if not isinstance(pattern, str) or len(pattern) > 200 or _REPEATED_GROUP.search(pattern) or "(?x" in pattern:
        return False
    longest = max((len(text) for text in texts if isinstance(text, str)), default=0)
    return longest <= 200 and (longest + 2) ** len(_REPEAT.findall(pattern)) * 2 ** pattern.count("|") <= 10**7


@entity
class RegexMatch(Native):
    match: re.Match[str]

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name == "__bool__":
            return declining(name, lambda ev, args: data.TRUE)
        if name not in ("__getitem__", "end", "group", "groups", "span", "start"):
            return None
        return declining(
            name, lambda ev, args: folded(ev, getattr(self.match, name), args) or ev.unknown("it comes from `re`")
        )


def _matcher(name: str) -> Model:
    def model(ev: Evaluator, args: Arguments) -> Value:
        if any(not isinstance(value, Data) for value in args.values()):
            raise Unmodelled
        try:
            pattern, *rest = [to_python(ev, value) for value in args.positional]
            if args.keywords or not _is_cheap(pattern, rest):
                raise Unmodelled
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                result = getattr(re, name)(pattern, *rest)
            return RegexMatch(result) if isinstance(result, re.Match) else from_python(ev, result)
        except (Unmodelled, re.error, TypeError, ValueError, LookupError, OverflowError):
            return pure_call(ev, f"re.{name}", args, "str" if name == "sub" else "unknown")

    return model


@entity
class Pattern(Native):
    source: Value

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name not in _FUNCTIONS:
            return self.source if name == "pattern" else None

        def model(ev: Evaluator, args: Arguments) -> Value:
            # A further argument is a position here, and flags in the function.
            if len(args.positional) != (3 if name == "sub" else 2):
                raise Unmodelled
            return _matcher(name)(ev, args)

        return Bound(declining(name, model), self.source)


for _name in _FUNCTIONS:
    function(f"re.{_name}", arity=2)(_matcher(_name))


@function("re.compile", arity=1)
def _compile(ev: Evaluator, args: Arguments) -> Value:
    return Pattern(args.positional[0]) if len(args.values()) == 1 else pure_call(ev, "re.compile", args)


function("re.escape", arity=1)(lambda ev, args: folded(ev, re.escape, args) or pure_call(ev, "re.escape", args, "str"))
