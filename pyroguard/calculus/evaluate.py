"""The value of a term, once its leaves have values.

Evaluation is lazy and three-valued: `a or b` is true if either is, even where the other is undetermined. So a
result never rests on a leaf that the reader declined to give.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

from pyroguard.calculus import algebra
from pyroguard.calculus.terms import Term

# A number, a truth value, a string or None; a `vector` is a tuple of these.
Value = Any
# Gives the value of a leaf, latent, param, received branch, application, size or selection from its term and the
# values of its arguments, or raises Undetermined.
Reader = Callable[[Term, tuple[Value, ...]], Value]

MAX_TURNS = 10_000
_READ = frozenset(("leaf", "latent", "param", "received", "apply", "size"))
_STRICT: dict[str, Callable[..., Value]] = {
    "mul": lambda *factors: math.prod(factors),
    "div": operator.truediv,
    "floordiv": operator.floordiv,
    "mod": operator.mod,
    "pow": math.pow,
    "min": min,
    "max": max,
    "not": operator.not_,
    "truth": bool,
    "is_none": lambda value: value is None,
    "text": lambda *parts: "".join(parts),
    "plus": operator.add,
}


class Undetermined(Exception):
    """The term has no value here: a leaf is unknown, or an operation is undefined."""


def _no_reader(term: Term, arguments: tuple[Value, ...]) -> Value:
    raise Undetermined(term)


def evaluate(
    term: Term, known: Mapping[Term, Value] | None = None, read: Reader = _no_reader, tolerance: float = 0.0
) -> Value:
    """The value of `term`, where each term in `known` has the value given there and `read` gives the other leaves.

    Comparing two unequal numbers within the relative `tolerance` of each other is undetermined.
    """
    return _Evaluation(known or {}, read, tolerance).value(term)


def decide(term: Term, known: Mapping[Term, Value], tolerance: float = 0.0) -> bool | None:
    """Whether a test holds; None if `known` doesn't settle it."""
    try:
        return bool(evaluate(term, known, tolerance=tolerance))
    except Undetermined:
        return None


class _Evaluation:
    def __init__(self, known: Mapping[Term, Value], read: Reader, tolerance: float) -> None:
        self.known, self.read, self.tolerance = known, read, tolerance
        self.done: dict[Term, Value] = dict(known)
        self.failed: set[Term] = set()

    def value(self, term: Term) -> Value:
        if term.op == "const":
            return term.data
        if term not in self.done:
            if term in self.failed:
                raise Undetermined(term)
            try:
                self.done[term] = self._compute(term)
            except (Undetermined, ArithmeticError, ValueError, TypeError, IndexError) as error:
                self.failed.add(term)
                raise Undetermined(term) from error
        return self.done[term]

    def _compute(self, term: Term) -> Value:
        op, args = term.op, term.args
        if op in ("and", "or"):
            return self._junction(args, decisive=op == "or")
        if op == "ite":
            return self.value(args[1] if self.value(args[0]) else args[2])
        if op == "within":
            return self.value(args[0])
        if op == "fold":
            return self._fold(term)
        if op == "first":
            return self._first(term)
        values = tuple(map(self.value, args))
        if op in _READ or (op == "select" and not isinstance(values[0], tuple)):
            return self.read(term, values)
        if op == "vector":
            return values
        if op == "select":
            return values[0][_index(values[1])]
        if any(isinstance(value, tuple) for value in values):
            raise Undetermined(term)
        if op == "sum":
            return term.data[0] + sum(map(operator.mul, term.data[1], values))
        if op == "unary":
            return algebra.UNARY[term.data](values[0])
        if op in ("lt", "eq"):
            return self._compare(term, *values)
        if op == "spell":
            spelt = algebra.spell(algebra.const(values[0]), term.data)
            return spelt.data if spelt.is_const else self.read(term, values)
        if op in _STRICT:
            return _STRICT[op](*values)
        raise Undetermined(term)

    def _compare(self, term: Term, left: Value, right: Value) -> bool:
        inexact = isinstance(left, float) or isinstance(right, float)
        if inexact and isinstance(left, (int, float)) and isinstance(right, (int, float)) and left != right:
            close = math.isclose(left, right, rel_tol=self.tolerance, abs_tol=self.tolerance * 1e-3)
            if close:
                raise Undetermined(term)
        return bool(left < right if term.op == "lt" else left == right)

    def _junction(self, members: tuple[Term, ...], decisive: bool) -> bool:
        open_member = None
        for member in members:
            try:
                if bool(self.value(member)) == decisive:
                    return decisive
            except Undetermined:
                open_member = member
        if open_member is not None:
            raise Undetermined(open_member)
        return not decisive

    def _under(self, bindings: Mapping[Term, Value], body: Term) -> Value:
        return _Evaluation({**self.known, **bindings}, self.read, self.tolerance).value(body)

    def _fold(self, term: Term) -> Value:
        start, step, count = term.args
        accumulator, index = term.data
        turns, value = _index(self.value(count)), self.value(start)
        if turns > MAX_TURNS:
            raise Undetermined(term)
        for turn in range(turns):
            value = self._under({accumulator: value, index: turn}, step)
        return value

    def _first(self, term: Term) -> int:
        for turn in range(MAX_TURNS):
            if self._under({term.data[0]: turn}, term.args[0]):
                return turn
        raise Undetermined(term)


def _index(value: Value) -> int:
    if value != int(value):
        raise ValueError(value)
    return int(value)
