"""A test such as `"zi" in kind` is settled wherever another test fixes the string, as `kind == "zinb"` does."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator

from pyroguard.calculus import algebra as A
from pyroguard.calculus.terms import Application, Const, Eq, Formatted, Term, subterms
from pyroguard.logic.atoms import implies

_METHODS = "capitalize casefold endswith lower lstrip replace rstrip startswith strip title upper"
# Each takes the string first, and constants after it.
_FUNCTIONS: dict[str, Callable[..., object]] = {
    **{f"str.{name}": getattr(str, name) for name in _METHODS.split()},
    "contains": operator.contains,
    "replace": str.replace,
    "str.contains": operator.contains,
    "str.slice": lambda text, start, stop: text[start:stop],
}


class StringTests:
    """The tests of strings that a theory has met, by the string that they read."""

    def __init__(self) -> None:
        self._fixing: dict[Term, list[Term]] = {}
        self._reading: dict[Term, list[Term]] = {}

    def add(self, test: Term) -> Iterator[Term]:
        """Yield what follows from this test together with an earlier one."""
        if test.sort != "bool":
            return
        read, pairs = test, list[tuple[Term, Term]]()
        if isinstance(test, Eq):
            read, to = test.args
            if not (isinstance(to, Const) and to.sort == "str"):
                return
            self._fixing.setdefault(read, []).append(test)
            pairs += [(test, reader) for reader in self._reading.get(read, ())]
        while _step(read) is not None:
            read = read.args[0]
            self._reading.setdefault(read, []).append(test)
            pairs += [(fixer, test) for fixer in self._fixing.get(read, ())]
        for fixer, reader in pairs:
            try:
                holds = _value(reader, *fixer.args)
            except TypeError:  # Python raises here too.
                continue
            yield implies(fixer, reader if holds else A.not_(reader))


def facts_of_strings(formulas: Iterable[Term]) -> list[Term]:
    tests = StringTests()
    return [fact for term in subterms(*formulas) for fact in tests.add(term)]


def _step(term: Term) -> Callable[..., object] | None:
    """Return the function that gives the term from its first argument and its constants."""
    if not all(isinstance(arg, Const) for arg in term.args[1:]):
        return None
    if isinstance(term, Formatted):
        return str if term.spec == "any" else None
    return _FUNCTIONS.get(term.function.name) if isinstance(term, Application) else None


def _value(term: Term, string: Term, fixed: Term) -> object:
    if term is string:
        return _constant(fixed)
    function = operator.eq if isinstance(term, Eq) else _step(term)
    assert function is not None
    return function(_value(term.args[0], string, fixed), *map(_constant, term.args[1:]))


def _constant(term: Term) -> object:
    assert isinstance(term, Const)
    return term.value
