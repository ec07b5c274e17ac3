"""Substitution, and the two terms that bind variables."""

from __future__ import annotations

import dataclasses
import operator
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, TypeVar

from pyroguard.calculus import algebra
from pyroguard.calculus.domains import Domain, within
from pyroguard.calculus.terms import Op, Term, Variable, make, table_by_term

T = TypeVar("T")
MAX_UNFOLDING = 8
_PLAIN = frozenset({type(None), bool, int, str})

_CONSTRUCTORS: dict[Op, Callable[..., Term]] = {
    "latent": algebra.latent,
    "mul": algebra.mul,
    "div": algebra.div,
    "floordiv": algebra.floordiv,
    "mod": algebra.mod,
    "pow": algebra.power,
    "min": algebra.minimum,
    "max": algebra.maximum,
    "lt": algebra.lt,
    "eq": algebra.eq,
    "not": algebra.not_,
    "and": algebra.and_,
    "or": algebra.or_,
    "ite": algebra.ite,
    "truth": algebra.truth,
    "is_none": algebra.is_none,
    "text": algebra.text,
    "plus": algebra.plus,
    "vector": algebra.vector,
    "select": algebra.select,
}


def rebuild(term: Term, args: tuple[Term, ...]) -> Term:
    """`term` over other arguments, in normal form."""
    if args == term.args:
        return term
    if term.op in _CONSTRUCTORS:
        return _CONSTRUCTORS[term.op](*args)
    match term.op:
        case "sum":
            return algebra.linear(term.data[0], zip(args, term.data[1], strict=True))
        case "unary":
            return algebra.unary(term.data, args[0])
        case "spell":
            return algebra.spell(args[0], term.data)
        case "within":
            return within(args[0], Domain(term.data[0], args[1], args[2], *term.data[1:]))
        case "fold":
            return _fold(args[0], args[1], args[2], *term.data)
        case _:
            return make(term.op, args, term.data, term.sort)


def substitution(mapping: Mapping[Term, Term]) -> Callable[[Term], Term]:
    """A function that replaces each key, all at once. It remembers its work, so reuse it."""
    done = dict(mapping)
    only_variables = all(key.op == "var" for key in mapping)

    def replace(term: Term) -> Term:
        result = done.get(term)
        if result is None:
            if not term.args or (only_variables and term.variables.isdisjoint(mapping)):
                return term
            args = tuple(map(replace, term.args))
            if term.op in ("fold", "first") and any(bound in mapping for bound in term.data):
                inner = {key: value for key, value in mapping.items() if key not in term.data}
                body = 1 if term.op == "fold" else 0
                args = (*args[:body], substitute(term.args[body], inner), *args[body + 1 :])
            result = done[term] = rebuild(term, args)
        return result

    return replace


def substitute(term: Term, mapping: Mapping[Term, Term]) -> Term:
    return substitution(mapping)(term)


def map_terms(node: T, function: Callable[[Term], Term]) -> T:
    """A copy of a command, support or other immutable record with `function` applied to each term in it."""
    result: Any = node
    if isinstance(node, Term):
        result = function(node)
    elif isinstance(node, tuple):
        items = tuple([map_terms(item, function) for item in node])
        if any(map(operator.is_not, items, node)):
            result = items
    else:
        changes = {}
        for name in _fields_with_terms(result.__class__):
            old = getattr(node, name)
            if type(old) not in _PLAIN and (new := map_terms(old, function)) is not old:
                changes[name] = new
        if changes:
            result = dataclasses.replace(result, **changes)
    return result  # type: ignore[no-any-return]


def terms_in(node: object) -> list[Term]:
    """The terms that `map_terms` meets in a record, without their subterms."""
    found: list[Term] = []

    def note(term: Term) -> Term:
        found.append(term)
        return term

    map_terms(node, note)
    return found


@cache
def _fields_with_terms(record: type) -> tuple[str, ...]:
    """A class that sets `keeps_terms` is neither entered nor copied."""
    names = () if getattr(record, "keeps_terms", False) else getattr(record, "__dataclass_fields__", ())
    return tuple(name for name in names if not name.endswith("place"))


def _bound(name: str, like: Term, body: Term) -> Term:
    """A variable named after the depth of the binders in `body`, so that equal recurrences are one term."""
    return algebra.var(Variable(name, _deepest_binder(body) - 1, like.sort))


_DEEPEST: dict[Term, int] = table_by_term()


def _deepest_binder(body: Term) -> int:
    pending = [body]
    while pending:
        term = pending[-1]
        unmet = [] if term in _DEEPEST else [arg for arg in term.args if arg not in _DEEPEST]
        pending += unmet
        if not unmet and pending.pop() not in _DEEPEST:
            own = term.data[0].data.number if term.op in ("fold", "first") else 0
            _DEEPEST[term] = min((own, *(_DEEPEST[arg] for arg in term.args)))
    return _DEEPEST[body]


def fold(start: Term, accumulator: Term, index: Term, step: Term, count: Term) -> Term:
    """The accumulator after `count` turns, each of which replaces it by `step`."""
    names = _bound("acc", accumulator, step), _bound("j", index, step)
    return _fold(start, substitute(step, {accumulator: names[0], index: names[1]}), count, *names)


def _fold(start: Term, step: Term, count: Term, accumulator: Term, index: Term) -> Term:
    turns = algebra.integer_of(count)
    if turns is None or turns > MAX_UNFOLDING:
        return make("fold", (start, step, count), (accumulator, index), accumulator.sort)
    for turn in range(turns):
        start = substitute(step, {accumulator: start, index: algebra.const(turn)})
    return start


def first(index: Term, test: Term) -> Term:
    """The least natural number that passes `test`."""
    if substitute(test, {index: algebra.ZERO}) is algebra.TRUE:
        return algebra.ZERO
    name = _bound("j", index, test)
    return make("first", (substitute(test, {index: name}),), (name,), "int")
