"""Decide when two name templates spell the same name.

A template is a string term: literal pieces and holes. An integer hole spells a known alphabet, so most questions
about it have an exact answer. Any other hole may spell anything, so an answer has two halves: a condition under
which the names are surely equal, and one without which they surely differ.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from pyroguard.calculus import algebra as A
from pyroguard.calculus.algebra import FALSE, TRUE, ZERO
from pyroguard.calculus.binders import first, rebuild, substitute, substitution
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import (
    Application,
    Concat,
    Const,
    FloorDiv,
    FoldLeft,
    Formatted,
    Latent,
    LeafRef,
    Mod,
    Mul,
    Select,
    Term,
    UnaryCall,
    Var,
    Within,
    expect,
    once_per_term,
    subterms,
)

Token = str | Term  # one character, or a hole
Equations = tuple[tuple[Term, Term], ...]
_ROUNDS = re.compile(r"[eEgG]$|\.\d+s$")  # the formats that can drop digits of an integer

_NUMERAL = frozenset("0123456789-.")
_DIGITS = frozenset("0123456789")
_PADDED = re.compile(r"(?:int|tensorint|tensorlong)!:(0\d+)?d?")
_COPY = 10**9  # far above the number of any variable that the front end makes
# Pairs of index pairs that spell the same digits when nothing separates them.
_COLLISIONS = (((1, 10), (11, 0)), ((1, 11), (11, 1)))


@record
class Overlap:
    sure: Term  # implies that the names are equal
    possible: Term  # follows from their being equal


@record
class Solution:
    """With `values` for its variables, the template spells the name wherever `condition` holds."""

    values: Mapping[Term, Term]
    condition: Term


@record
class Solutions:
    found: tuple[Solution, ...]
    complete: bool  # the template spells the name in no other way
    guessed: bool = False  # the name didn't determine every variable


def copy_of(variable: Term, copy: int = 1) -> Term:
    """Return another variable of the same name, to stand for another turn or another call."""
    original = expect(Var, variable).variable
    return A.var(replace(original, number=original.number + copy * _COPY))


def _format_of(hole: Term) -> str | None:
    """Return the format specification of a hole that spells an integer in digits."""
    if not isinstance(hole, Formatted):
        return None
    padded = _PADDED.fullmatch(hole.spec)
    return "d" if hole.spec == "int" else padded and f"{padded[1] or ''}d"


def is_numeral(token: Token) -> bool:
    return isinstance(token, Term) and _format_of(token) is not None


@once_per_term
def tokens(template: Term) -> tuple[Token, ...]:
    result: list[Token] = []
    for piece in A.pieces(template):
        specification = _format_of(piece)
        if isinstance(piece, Const):
            result += str(piece.value)
        elif specification and (value := A.integer_of(piece.args[0])) is not None:
            result += format(value, specification)
        else:
            result.append(piece)
    return (
        _with_whole_repetitions(result)
        if any(isinstance(piece, FoldLeft) for piece in A.pieces(template))
        else tuple(result)
    )


def _unit(token: Token) -> str | None:
    """Return the constant of a hole that spells it some number of times."""
    if not isinstance(token, FoldLeft) or token.args[0] is not A.EMPTY:
        return None
    step = token.args[1]
    repeats = (
        isinstance(step, Concat)
        and len(step.args) == 2
        and step.args[0] is token.accumulator
        and isinstance(step.args[1], Const)
    )
    return expect(Const, step.args[1]).text if repeats else None


def _with_whole_repetitions(parts: list[Token]) -> tuple[Token, ...]:
    """Merge into each repetition the copies of its unit on either side."""
    at = 0
    while at < len(parts):
        hole, unit = parts[at], list(_unit(parts[at]) or "")
        for start in (at + 1, at - len(unit)) if unit else ():
            if isinstance(hole, Term) and start >= 0 and parts[start : start + len(unit)] == unit:
                parts[at] = rebuild(hole, (*hole.args[:2], A.add(hole.args[2], A.ONE)))
                del parts[start : start + len(unit)]
                at = min(at, start) - 1 if start < at else at - 1
                break
        at += 1
    return tuple(parts)


def _skeleton(parts: Sequence[Token]) -> str | None:
    if not all(isinstance(token, str) or is_numeral(token) for token in parts):
        return None
    return "".join(token for token in parts if isinstance(token, str) and token not in _NUMERAL)


def skeleton(template: Term) -> str | None:
    """Return the text that all the template's names share once numbers are struck out; None if a hole may spell
    anything.
    """
    return _skeleton(tokens(template))


def unify(left: Term, right: Term) -> Overlap:
    if left is right:
        return Overlap(TRUE, TRUE)
    if isinstance(left, Const) and isinstance(right, Const):
        return Overlap(FALSE, FALSE)
    ways, doubt = _align(tokens(left), tokens(right))
    sure = A.or_(*(A.and_(*(A.eq(*equation) for equation in way)) for way in ways))
    return Overlap(sure, A.or_(sure, doubt))


def _align(a: Sequence[Token], b: Sequence[Token]) -> tuple[list[Equations], Term]:
    """Return each way in which the names are equal, and the condition under which there may be others."""
    start = 0
    while start < min(len(a), len(b)) and a[start] == b[start]:
        start += 1
    a, b = a[start:], b[start:]
    while a and b and a[-1] == b[-1]:
        a, b = a[:-1], b[:-1]
    if not a or not b:
        rest = a or b
        if any(isinstance(token, str) or is_numeral(token) for token in rest):
            return [], FALSE
        holes = (hole for hole in rest if isinstance(hole, Term))
        return [tuple((hole.args[2], ZERO) if _unit(hole) else (hole, A.EMPTY) for hole in holes)], FALSE
    if any(_clash(x, y) for x, y in ((a[0], b[0]), (a[-1], b[-1]))):
        return [], FALSE
    skeletons = _skeleton(a), _skeleton(b)
    if None not in skeletons and skeletons[0] != skeletons[1]:
        return [], FALSE
    if isinstance(a[0], str):
        ways, doubt = _align(b, a)
        return [tuple((y, x) for x, y in way) for way in ways], doubt
    if is_numeral(a[0]) and isinstance(b[0], str):
        return _number_against_digits(a[0], a[1:], b)
    if is_numeral(a[0]) and isinstance(b[0], Term) and _format_of(a[0]) == _format_of(b[0]):
        return _number_against_number(a, b)
    return _anything(a, b)


def _clash(x: Token, y: Token) -> bool:
    if isinstance(x, str) and isinstance(y, str):
        return x != y
    character, hole = (x, y) if isinstance(x, str) else (y, x)
    return isinstance(character, str) and is_numeral(hole) and character not in _NUMERAL


def _then(equation: tuple[Term, Term], rest: tuple[list[Equations], Term]) -> tuple[list[Equations], Term]:
    return [(equation, *way) for way in rest[0]], A.and_(A.eq(*equation), rest[1])


def _number_against_digits(hole: Term, rest: Sequence[Token], b: Sequence[Token]) -> tuple[list[Equations], Term]:
    ways: list[Equations] = []
    doubts, written = [], ""
    for position, token in enumerate(b):
        if isinstance(token, Term):  # the number may run on into this hole
            longer = _overflows(hole) if _format_of(hole) == "d" else TRUE
            doubts.append(A.lt(hole.args[0], ZERO) if written == "-" else longer)
            break
        if token not in _DIGITS and (position or token != "-"):
            break
        written += token
        if written != "-" and len(written) < 100 and format(int(written), _format_of(hole) or "") == written:
            found, doubt = _then((hole.args[0], A.const(int(written))), _align(rest, b[position + 1 :]))
            ways += found
            doubts.append(doubt)
    return ways, A.or_(*doubts)


def _overflows(hole: Term) -> Term:
    """Return whether the hole spells more than its least width."""
    width = int((_format_of(hole) or "d")[:-1] or 1)
    return A.or_(A.lt(hole.args[0], ZERO), A.lt(A.const(10**width - 1), hole.args[0]))


def _ends_number(rest: Sequence[Token]) -> bool:
    return not rest or (isinstance(rest[0], str) and rest[0] not in _DIGITS)


def _number_against_number(a: Sequence[Token], b: Sequence[Token]) -> tuple[list[Equations], Term]:
    x, y = a[0], b[0]
    assert isinstance(x, Term) and isinstance(y, Term)
    ways, doubt = _then((x.args[0], y.args[0]), _align(a[1:], b[1:]))
    if _ends_number(a[1:]) and _ends_number(b[1:]):
        return ways, doubt
    uneven = A.or_(_overflows(x), _overflows(y))  # two numbers of one width end at the same place
    if len(a) > 1 and len(b) > 1 and is_numeral(a[1]) and is_numeral(b[1]):
        u, v = a[1], b[1]
        assert isinstance(u, Term) and isinstance(v, Term)
        if _ends_number(a[2:]) and _ends_number(b[2:]) and _format_of(u) == _format_of(v):
            uneven = A.and_(uneven, A.or_(_overflows(u), _overflows(v)))
        if {_format_of(hole) for hole in (x, u, v)} == {"d"}:
            holes = [hole.args[0] for hole in (x, u, y, v)]
            for one, other in _COLLISIONS:
                for values in ((*one, *other), (*other, *one)):
                    clash = tuple(zip(holes, map(A.const, values), strict=True))
                    ways += [clash + way for way in _align(a[2:], b[2:])[0]]
    return ways, A.or_(doubt, uneven)


def _joined(parts: Sequence[Token]) -> Term:
    return A.text(*(A.const(token) if isinstance(token, str) else token for token in parts))


def _anything(a: Sequence[Token], b: Sequence[Token]) -> tuple[list[Equations], Term]:
    """Align two names of which one starts with a hole that may spell anything."""
    x, y = a[0], b[0]
    alone = len(a) == 1 or len(b) == 1
    if isinstance(x, Term) and (unit := _unit(x)) and len(a) == 1:
        if isinstance(y, Term) and len(b) == 1 and _unit(y) == unit:
            return [((x.args[2], y.args[2]),)], FALSE
        if all(isinstance(token, str) for token in b):
            times = len(b) // len(unit)
            return [((x.args[2], A.const(times)),)] if list(unit * times) == list(b) else [], FALSE
    if isinstance(x, Term) and isinstance(y, Term) and (not alone or len(a) == len(b)):
        if isinstance(x, Formatted) and x.head == y.head and x.args[0].sort == y.args[0].sort == "int":
            ways, doubt = _then((x.args[0], y.args[0]), _align(a[1:], b[1:]))
            return ways, doubt if len(a) == len(b) == 1 and not _ROUNDS.search(x.spec) else TRUE
        return _then((x, y), _align(a[1:], b[1:]))[0], FALSE if alone else TRUE
    if alone:
        return [((_joined(a), _joined(b)),)], FALSE
    if all(isinstance(token, str) for token in b):
        pattern = "".join(re.escape(token) if isinstance(token, str) else ".*" for token in a[:40])
        return [], A.const(
            sum(isinstance(t, Term) for t in a) > 4 or bool(re.match(pattern, "".join(map(str, b)), re.S))
        )
    return [], TRUE


def solve(template: Term, name: Term, variables: Sequence[Term], guesses: Sequence[Term] = ()) -> Solutions:
    """Return the values of `variables`, which `template` reads, at which it spells `name`.

    `name` may read the same variables: there they are fixed. A variable that the name doesn't determine takes its
    entry in `guesses`, or zero, and the answer is then not complete.
    """
    if not variables:
        overlap = unify(template, name)
        found = () if overlap.sure is FALSE else (Solution({}, overlap.sure),)
        return Solutions(found, overlap.sure is overlap.possible)
    unknowns = {variable: copy_of(variable, 7) for variable in variables}
    ways, doubt = _align(tokens(substitute(template, unknowns)), tokens(name))
    solutions, complete, guessed = [], doubt is FALSE, False
    for way in ways:
        values, exact = _solve_equations(way, list(unknowns.values()))
        for position, unknown in enumerate(unknowns.values()):
            if unknown not in values:
                exact, guessed = False, True
                _bind(values, unknown, guesses[position] if position < len(guesses) else ZERO)
        at = substitution(values)
        condition = A.and_(*(A.eq(at(left), right) for left, right in way))
        complete = complete and exact
        if condition is not FALSE:
            solutions.append(Solution({old: values[new] for old, new in unknowns.items()}, condition))
    return Solutions(tuple(solutions), complete, guessed)


def _bind(values: dict[Term, Term], unknown: Term, value: Term) -> None:
    at = substitution({unknown: value})
    values.update({key: at(old) for key, old in values.items()})
    values[unknown] = value


def _solve_equations(equations: Equations, unknowns: list[Term]) -> tuple[dict[Term, Term], bool]:
    values: dict[Term, Term] = {}
    equations, exact = _without_quotients(equations, unknowns)
    parts = [(part, part != equation) for equation in equations for part in _decomposed(*equation)]
    for (left, right), inner in sorted(parts, key=lambda part: len(part[0][0].variables)):
        left = substitute(left, values)
        present: list[Term] = [unknown for unknown in unknowns if unknown in left.variables]
        if not present:
            continue
        if left in present:
            _bind(values, left, right)
        elif left.sort != "str" and right.sort != "str":
            found = _solve_linear(A.sub(left, right), present)
            if not found and (found := _solve_counter(left, right, present)):
                exact = False
            exact = exact and len(present) == 1
            for unknown, value in found.items():
                _bind(values, unknown, value)
        exact = exact and not inner
    return values, exact


def _without_quotients(equations: Equations, unknowns: list[Term]) -> tuple[Equations, bool]:
    """`k // n` and `k % n` together give `k`. Of the many `k` with one quotient, the least is a guess."""
    known, found, exact = dict(equations), [], True
    for left, right in equations:
        if (
            isinstance(left, FloorDiv)
            and left.sort == right.sort == "int"
            and left.args[1].variables.isdisjoint(unknowns)
        ):
            remainder = known.get(A.mod(*left.args))
            exact = exact and (remainder is not None or left.variables.isdisjoint(unknowns))
            found.append((left.args[0], A.add(A.mul(left.args[1], right), ZERO if remainder is None else remainder)))
    if not found or any(isinstance(right, FloorDiv) for _, right in equations):
        return equations, True
    return (*found, *(pair for pair in equations if not isinstance(pair[0], (FloorDiv, Mod)))), exact


@once_per_term
def _decomposed(left: Term, right: Term) -> Equations:
    """Return equations that together imply this one: `names[i] = names[j]` gives `i = j`."""
    alike = (left.head, len(left.args)) == (right.head, len(right.args))
    if alike and isinstance(
        left, (Select, Application, LeafRef, Latent, Formatted, Concat, Within, FoldLeft, UnaryCall)
    ):
        pairs = (pair for pair in zip(left.args, right.args, strict=True) if pair[0] is not pair[1])
        return tuple(dict.fromkeys(equation for pair in pairs for equation in _decomposed(*pair)))
    return ((left, right),)


def slope(term: Term, variable: Term) -> Term | None:
    """Return `a` if the term is `a * variable + b` and neither `a` nor `b` reads the variable."""
    parts = []
    for atom, weight in A.linear_form(term)[1].items():
        if variable in atom.variables:
            factors = list(atom.args) if isinstance(atom, Mul) else [atom]
            if variable not in factors:
                return None
            factors.remove(variable)
            parts.append((A.mul(*factors), weight))
    result = A.linear(0, parts)
    return None if variable in result.variables else result


def _solve_counter(left: Term, right: Term, unknowns: list[Term]) -> dict[Term, Term]:
    """A counter that a loop carries has a value in the turn that takes it past that value, if it never falls."""
    counts = [part.args[2] for part in subterms(left) if isinstance(part, FoldLeft)]
    turn = next((unknown for unknown in unknowns if unknown in counts), None)
    if turn is None or any(isinstance(part, FoldLeft) for part in subterms(right)) or len(unknowns) > 2:
        return {}
    if any(var.variable.number < 0 for var in left.variables | right.variables):  # `first` could capture it
        return {}
    others = [unknown for unknown in unknowns if unknown is not turn]
    after = substitute(left, {**dict.fromkeys(others, ZERO), turn: A.add(turn, A.ONE)})
    found = {turn: first(turn, A.lt(right, after))}
    return found | (_solve_linear(A.sub(substitute(left, found), right), others) if others else {})


def _solve_linear(gap: Term, unknowns: list[Term]) -> dict[Term, Term]:
    """Solve `gap = 0`: for one unknown by division, or for a row and a column from their flat position."""
    slopes = {unknown: slope(gap, unknown) for unknown in unknowns}
    target = A.neg(substitute(gap, dict.fromkeys(unknowns, ZERO)))
    if len(unknowns) == 1:
        step = slopes[unknowns[0]]
        if step is None or not A.number_of(step):
            return {}
        if A.number_of(step) in (1, -1):
            return {unknowns[0]: A.mul(step, target)}
        return {unknowns[0]: A.floordiv(target, step)}
    for row, column in (unknowns, unknowns[::-1]) if len(unknowns) == 2 else ():
        width = slopes[row]
        if slopes[column] is A.ONE and width is not None and width is not A.ONE and column not in width.variables:
            own = [atom for atom in subterms(target) if isinstance(atom, Var) and slope(target, atom) is width]
            quotient = own[0] if own else A.floordiv(target, width)
            return {row: quotient, column: A.sub(target, A.mul(quotient, width))}
    return {}
