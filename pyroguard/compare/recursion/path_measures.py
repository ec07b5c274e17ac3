"""Replace a parameter that is a path by what the procedure reads of it: its length and its spelling.

A path is a string, a tuple or a list to which each call adds. Once its length and its spelling are parameters of
their own, they can be related to the other side's depth and name.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import field, replace
from typing import NamedTuple, TypeGuard

from pyroguard.calculus import algebra as A
from pyroguard.calculus.binders import map_terms, rebuild
from pyroguard.calculus.commands import Call
from pyroguard.calculus.records import mutable
from pyroguard.calculus.terms import (
    Application,
    Const,
    FoldLeft,
    Formatted,
    Function,
    SizeOf,
    Term,
    Var,
    Variable,
    expect,
)
from pyroguard.compare.recursion import procedures
from pyroguard.guidetypes.normal_form import Entry, Flat, FlatSide
from pyroguard.logic import shapes

_BRACKETS = {"tuple": ("(", ")"), "list": ("[", "]")}


class _Measure(NamedTuple):
    separator: str | None = None  # None for the length
    quoted: bool = False  # as `str` of the whole collection spells its elements


_LENGTH, _SHOWN = _Measure(), _Measure(", ", quoted=True)


def with_measures(side: FlatSide, fresh: procedures.Fresh) -> FlatSide:
    for name in side.procedures:
        for position, parameter in enumerate(side.procedures[name].parameters):
            if parameter.sort in ("str", "any"):
                with suppress(_NoSpelling):
                    side = _measured(side, name, position, fresh) or side
    return side


def _measured(side: FlatSide, name: str, position: int, fresh: procedures.Fresh) -> FlatSide | None:
    body = side.procedures[name]
    parameter = body.parameters[position]

    def passed(caller: Flat) -> list[Term]:
        return [call.node.arguments[position] for call in caller.calls_to(name)]

    kinds = {_kind(path) for caller in side.bodies for path in passed(caller) if path is not parameter}
    if len(kinds) != 1 or (kind := kinds.pop()) is None:
        return None
    reader = _Reader(parameter, kind, fresh)
    fresh.work.charge(procedures.work_of(body))
    map_terms(body, reader.read)
    if not reader.measures:
        return None
    reader.measure(parameter, _LENGTH)
    # A separator follows an element, and a tuple of one has a comma of its own: the main body takes those levels.
    least = max(0 if one == _LENGTH else 2 if one.quoted and kind == "tuple" else 1 for one in reader.measures)
    for _ in range(least):
        if any((A.integer_of(reader.measure(path, _LENGTH)) or 0) < least for path in passed(side.main)):
            side = procedures.peeled(side, fresh)
    if least and not all(
        (caller is body and _root(path) is parameter) or (A.integer_of(reader.measure(path, _LENGTH)) or 0) >= least
        for caller in side.bodies
        for path in passed(caller)
    ):
        return None
    measures = dict(reader.measures)
    fresh.work.charge(sum(map(procedures.work_of, side.bodies)))

    def extended(call: Entry[Call]) -> Entry[Call]:
        if call.node.procedure != name:
            return call
        values = (reader.measure(call.node.arguments[position], measure) for measure in measures)
        return replace(call, node=replace(call.node, arguments=(*call.node.arguments, *values)))

    bodies = [map_terms(replace(one, calls=tuple(map(extended, one.calls))), reader.read) for one in side.bodies]
    if reader.measures != measures:
        return None
    changed = dict(zip(side.procedures, bodies[1:], strict=True))
    changed[name] = replace(changed[name], parameters=(*body.parameters, *measures.values()))
    return FlatSide(bodies[0], changed)


def _is(term: Term, name: str) -> bool:
    return isinstance(term, Application) and term.function.name == name


def _kind(path: Term) -> str | None:
    return "str" if path.sort == "str" else next((kind for kind in _BRACKETS if _is(path, kind)), None)


def _root(path: Term) -> Term:
    while _kind(path) in _BRACKETS and path.args and _is(path.args[0], "*"):
        path = path.args[0].args[0]
    return path


class _NoSpelling(Exception):
    """A path has an element whose spelling isn't known."""


def _length(path: Term) -> Term:
    return shapes.dim(shapes.unknown_shape(path), 0)


def _joined(term: Term) -> Term | None:
    """Return the path in `separator.join(path)` or `separator.join(map(str, path))`."""
    if not (_is(term, "str.join") and isinstance(term.args[0], Const) and _is(term.args[1], "tuple")):
        return None
    part, *others = term.args[1].args or (term,)
    if others or not isinstance(part, FoldLeft):
        return part.args[0] if _is(part, "*") and not others else None
    start, step, count = part.args
    path = count.args[0].args[0] if isinstance(count, SizeOf) and count.args[0].args else count
    spelling = A.apply(Function("append"), part.accumulator, A.spell(A.select(path, part.index), "any"))
    return path if start is A.NONE and step is spelling and count is _length(path) else None


def _spelling(element: Term, *, quoted: bool) -> Term:
    if element.sort == "int":
        return A.spell(element, "int")
    if element.sort != "str" or (quoted and not isinstance(element, Const)):
        raise _NoSpelling
    return A.const(repr(element.value)) if quoted and isinstance(element, Const) else element


@mutable
class _Reader:
    parameter: Term
    kind: str
    fresh: procedures.Fresh
    measures: dict[_Measure, Term] = field(default_factory=dict)  # the parameter that stands for each
    _done: dict[Term, Term] = field(default_factory=dict)

    def read(self, term: Term) -> Term:
        """Return the term, with what it reads of paths worked out."""
        if term.args and term not in self._done:
            known = self._reading(term)
            self._done[term] = rebuild(term, tuple(map(self.read, term.args))) if known is None else known
        return self._done.get(term, term)

    def _is_path(self, term: Term | None) -> TypeGuard[Term]:
        return term is not None and (term is self.parameter or _kind(term) == self.kind)

    def _reading(self, term: Term) -> Term | None:
        if isinstance(term, SizeOf) and term.args[0].args and self._is_path(path := term.args[0].args[0]):
            return self.measure(path, _LENGTH) if term is _length(path) else None
        if self.kind == "str":
            return None
        if self._is_path(joined := _joined(term)):
            return self.measure(joined, _Measure(expect(Const, term.args[0]).text))
        if (
            isinstance(term, Formatted)
            and term.spec in ("any", "object:", "objects:")
            and self._is_path(path := term.args[0])
        ):
            opening, closing = _BRACKETS[self.kind]
            lone = self.kind == "tuple" and self.measure(path, _LENGTH) is A.ONE
            return A.text(A.const(opening), self.measure(path, _SHOWN), A.const("," * lone + closing))
        return None

    def measure(self, path: Term, measure: _Measure) -> Term:
        if path is self.parameter:
            if measure not in self.measures:
                name = expect(Var, path).variable.name
                like = Variable(f"len({name})", 0, "int") if measure == _LENGTH else Variable(name, 0, "str")
                self.measures[measure] = self.fresh.like(A.var(like))
            return self.measures[measure]
        if self.kind == "str":
            return A.add(*map(self._piece_length, A.pieces(path)))
        if not self._is_path(path) or not all(part.sort in ("int", "str") or _is(part, "*") for part in path.args):
            raise _NoSpelling
        if measure.separator is None:
            return A.add(*(self.measure(part.args[0], measure) if _is(part, "*") else A.ONE for part in path.args))
        pieces: list[Term] = []
        for part in path.args:
            if not _is(part, "*"):
                pieces += A.const(measure.separator), _spelling(part, quoted=measure.quoted)
            elif self.measure(part.args[0], _LENGTH) is not A.ZERO:
                pieces += A.const(measure.separator), self.measure(part.args[0], measure)
        return A.text(*pieces[1:])

    def _piece_length(self, piece: Term) -> Term:
        if piece is A.text(self.parameter):
            return self.measure(self.parameter, _LENGTH)
        return A.const(len(piece.text)) if isinstance(piece, Const) else _length(piece)
