"""Constructors that fold constants and keep terms in a normal form, so that most equal terms are identical."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable

from pyroguard.calculus.terms import (
    And,
    Application,
    Concat,
    Const,
    Constant,
    Div,
    Eq,
    First,
    FloorDiv,
    Formatted,
    Function,
    IsNone,
    Ite,
    Latent,
    Leaf,
    LeafRef,
    Lt,
    Max,
    Min,
    Mod,
    Mul,
    Not,
    Number,
    Or,
    Param,
    Plus,
    Pow,
    Received,
    Select,
    SizeOf,
    Sort,
    Sum,
    Term,
    Truth,
    Unary,
    UnaryCall,
    Var,
    Variable,
    Vector,
    Within,
    once_per_term,
)

MAX_INTEGER_BITS = 4096
MAX_TEXT_LENGTH = 100_000
MAX_TEXT_PIECES = 256
_LONG_TEXT = Function("joined", "str")
_ORDER = operator.attrgetter("order")


@once_per_term
def const(value: Constant) -> Term:
    if isinstance(value, bool):
        return Const(value, "bool")
    if isinstance(value, float):
        if math.isnan(value):
            return Application(Function("nan", "real"), ())
        if not value.is_integer():
            return Const(value, "real")
        value = int(value)
    return Const(value, "any" if value is None else "int" if isinstance(value, int) else "str")


TRUE, FALSE, NONE = const(True), const(False), const(None)
ZERO, ONE, EMPTY = const(0), const(1), const("")
INFINITY, MINUS_INFINITY = const(math.inf), const(-math.inf)


def var(variable: Variable) -> Var:
    return Var(variable)


def leaf(info: Leaf, scope: tuple[Term, ...] = ()) -> LeafRef:
    return LeafRef(info, scope)


def latent(address: Term) -> Term:
    return _over_choice(latent, address) if _has_const_arms(address) else Latent((address,), "real")


def param(name: Term) -> Term:
    return Param((name,), "real")


def received(address: Term) -> Term:
    return Received((address,), "bool")


def apply(function: Function, *args: Term) -> Term:
    return Application(function, args)


def number_of(term: Term) -> Number | None:
    """Return the value of a numeric constant."""
    return term.number if type(term) is Const and term.sort in ("int", "real") else None


def integer_of(term: Term) -> int | None:
    return term.integer if isinstance(term, Const) and term.sort == "int" else None


def _has_const_arms(term: Term) -> bool:
    """Tell whether this is a choice among constants, into which an operation folds at no cost in size."""
    for _ in range(16):
        if not isinstance(term, Ite):
            return False
        _, then, otherwise = term.args
        if isinstance(then, Const) and isinstance(otherwise, Const):
            return True
        if not (isinstance(then, Const) or isinstance(otherwise, Const)):
            return False
        term = otherwise if isinstance(then, Const) else then
    return False


def _over_choice(function: Callable[[Term], Term], choice: Term) -> Term:
    test, then, otherwise = choice.args
    return ite(test, function(then), function(otherwise))


def _sorted(terms: Iterable[Term]) -> tuple[Term, ...]:
    return tuple(sorted(terms, key=_ORDER))


# Numbers


def as_number(term: Term) -> Term:
    if term.sort == "bool":
        return ite(term, ONE, ZERO)
    return add(*term.args) if isinstance(term, Plus) else term


def linear_form(term: Term) -> tuple[Number, dict[Term, Number]]:
    """Return the constant and the coefficient of each atom."""
    term = as_number(term)
    if isinstance(term, Sum):
        return term.constant, dict(zip(term.args, term.weights, strict=True))
    value = number_of(term)
    return (0, {term: 1}) if value is None else (value, {})


def _tidy(value: Number) -> Number:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def linear(constant: Number, weighted: Iterable[tuple[Term, Number]]) -> Term:
    """Build `constant + sum(weight * term)`."""
    weighted = tuple(weighted)
    try:
        total, coefficients = _collect(constant, weighted)
    except OverflowError:
        return apply(Function("overflow", "real"), const(constant), *(t for x, w in weighted for t in (x, const(w))))
    atoms = _sorted([atom for atom, weight in coefficients.items() if weight != 0])
    if not atoms or (isinstance(total, float) and not math.isfinite(total)):
        return const(total)
    total, weights = _tidy(total), tuple([_tidy(coefficients[atom]) for atom in atoms])
    if total == 0 and weights == (1,):
        return atoms[0]
    whole = float not in map(type, (total, *weights)) and all(atom.sort == "int" for atom in atoms)
    return Sum(total, weights, atoms, "int" if whole else "real")


def _collect(total: Number, weighted: Iterable[tuple[Term, Number]]) -> tuple[Number, dict[Term, Number]]:
    coefficients: dict[Term, Number] = {}
    for term, weight in weighted:
        offset, atoms = linear_form(term)
        if offset:
            total += weight * offset
        for atom, coefficient in atoms.items():
            coefficients[atom] = coefficients.get(atom, 0) + weight * coefficient
    for number in (total, *coefficients.values()):
        if isinstance(number, int) and number.bit_length() > MAX_INTEGER_BITS:
            raise OverflowError
    return total, coefficients


@once_per_term
def add(*terms: Term) -> Term:
    return linear(0, [(term, 1) for term in terms])


@once_per_term
def sub(left: Term, right: Term) -> Term:
    return linear(0, ((left, 1), (right, -1)))


def neg(term: Term) -> Term:
    return linear(0, ((term, -1),))


def _numeric_sort(args: Iterable[Term]) -> Sort:
    return "int" if all(arg.sort == "int" for arg in args) else "real"


@once_per_term
def mul(*terms: Term) -> Term:
    scale = ONE
    factors: list[Term] = []
    for term in map(as_number, terms):
        value = number_of(term)
        if value is not None and (not factors or value not in (math.inf, -math.inf)):
            scale = linear(0, ((scale, value),)) if isinstance(scale, Const) else Mul((scale, term), "real")
            continue
        if isinstance(term, Sum) and len(term.args) == 1 and term.constant == 0:
            scale, term = linear(0, ((scale, term.weights[0]),)), term.args[0]
        factors += term.args if isinstance(term, Mul) and len(term.args) < 8 else (term,)
    if not factors:
        return scale
    weight = number_of(scale)
    if weight is None or weight in (math.inf, -math.inf):
        factors, weight = [*factors, scale], 1
    product = factors[0] if len(factors) == 1 else Mul(_sorted(factors), _numeric_sort(factors))
    return linear(0, ((product, weight),))


def _folded(function: Callable[..., Number], *args: Term) -> Term | None:
    values = [number_of(arg) for arg in args]
    if None in values:
        return None
    try:
        result = function(*values)
    except (ArithmeticError, ValueError):
        return None
    return None if isinstance(result, complex) else const(result)


def _binary(
    kind: type[Div | FloorDiv | Mod | Pow],
    function: Callable[..., Number],
    left: Term,
    right: Term,
    sort: Sort | None = None,
) -> Term:
    args = as_number(left), as_number(right)
    folded = _folded(function, *args)
    return kind(args, sort or _numeric_sort(args)) if folded is None else folded


def div(left: Term, right: Term) -> Term:
    divisor = number_of(right)
    if divisor and not isinstance(left, Const) and abs(divisor) < 1e300:
        return linear(0, ((left, 1 / divisor),))
    return _binary(Div, operator.truediv, left, right, "real")


def floordiv(left: Term, right: Term) -> Term:
    divisor = integer_of(right)
    if divisor:
        offset, atoms = linear_form(left)
        if atoms and all(atom.sort == "int" for atom in atoms) and not any(w % divisor for w in atoms.values()):
            return linear(offset // divisor, [(atom, weight // divisor) for atom, weight in atoms.items()])
    return _binary(FloorDiv, operator.floordiv, left, right, "int")


def mod(left: Term, right: Term) -> Term:
    return _binary(Mod, operator.mod, left, right)


def _bounded_power(base: Number, exponent: Number) -> Number:
    if (
        isinstance(base, int)
        and isinstance(exponent, int)
        and (abs(base) - 1).bit_length() * exponent > MAX_INTEGER_BITS
    ):
        raise OverflowError
    result: Number = base**exponent
    return result


def power(base: Term, exponent: Term) -> Term:
    value = number_of(exponent)
    if not isinstance(base, Const):
        if value == 1:
            return as_number(base)
        if value == 2:
            return mul(base, base)
        if value == 0.5:
            return unary("sqrt", base)
    whole = base.sort == "int" and isinstance(value, int) and value >= 0
    return _binary(Pow, _bounded_power, base, exponent, "int" if whole else "real")


def _extremum(kind: type[Min | Max], left: Term, right: Term) -> Term:
    left, right = as_number(left), as_number(right)
    order = lt(left, right)
    if isinstance(order, Const):
        return left if order.value == (kind is Min) else right
    return kind(_sorted((left, right)), _numeric_sort((left, right)))


def minimum(left: Term, right: Term) -> Term:
    return _extremum(Min, left, right)


def maximum(left: Term, right: Term) -> Term:
    if left is ZERO and is_natural(right):
        return right
    if right is ZERO and is_natural(left):
        return left
    return _extremum(Max, left, right)


UNARY: dict[Unary, Callable[[Number], Number]] = {
    "abs": abs,
    "exp": math.exp,
    "log": math.log,
    "sqrt": math.sqrt,
    "sigmoid": lambda x: 1 / (1 + math.exp(-x)),
    "softplus": lambda x: max(x, 0) + math.log1p(math.exp(-abs(x))),
    "tanh": math.tanh,
    "floor": math.floor,
    "ceil": math.ceil,
    "trunc": math.trunc,
    "sin": math.sin,
    "cos": math.cos,
}
ROUNDINGS = ("floor", "ceil", "trunc")
_INVERSES = {("log", "exp"), ("exp", "log")}


def unary(name: Unary, term: Term) -> Term:
    term = as_number(term)
    rounds = name in ROUNDINGS
    if rounds and term.sort == "int":
        return term
    if isinstance(term, UnaryCall) and (name, term.name) in _INVERSES:
        return term.args[0]
    folded = _folded(UNARY[name], term)
    if folded is not None:
        return folded
    return UnaryCall(name, term, "int" if rounds or (name == "abs" and term.sort == "int") else "real")


@once_per_term
def is_natural(term: Term) -> bool:
    """Tell whether the term's form alone shows it to be at least zero."""
    if isinstance(term, Sum):
        return term.constant >= 0 and min(term.weights) > 0 and all(map(is_natural, term.args))
    if isinstance(term, Max):
        return any(isinstance(arg, Const) and is_natural(arg) for arg in term.args)
    if isinstance(term, Within):
        term = term.args[1]
    value = number_of(term)
    return isinstance(term, (SizeOf, First)) or (value is not None and value >= 0)


# Truth values


@once_per_term
def lt(left: Term, right: Term) -> Term:
    left, right = as_number(left), as_number(right)
    if (
        isinstance(left, Const)
        and isinstance(right, Const)
        and (left.sort == "str") == (right.sort == "str")
        and NONE not in (left, right)
    ):
        return const(left.text < right.text if left.sort == "str" else left.number < right.number)
    if isinstance(right, Const) and _has_const_arms(left):
        return _over_choice(lambda arm: lt(arm, right), left)
    if isinstance(left, Const) and _has_const_arms(right):
        return _over_choice(lambda arm: lt(left, arm), right)
    gap = sub(left, right)
    value = number_of(gap)
    if value is not None:
        return const(value < 0)
    if is_natural(gap):
        return FALSE
    if isinstance(gap, Sum) and gap.constant < 0 and is_natural(neg(gap)):
        return TRUE
    return Lt((left, right), "bool")


def le(left: Term, right: Term) -> Term:
    return not_(lt(right, left))


@once_per_term
def eq(left: Term, right: Term) -> Term:
    if left is right:
        return TRUE
    if isinstance(left, Const):
        left, right = right, left
    if isinstance(left, Const) and isinstance(right, Const):
        return const(left.value == right.value)
    if right is NONE:
        return is_none(left)
    if isinstance(right, Const) and left.sort == "bool":
        return left if right.value == 1 else not_(left) if right.value == 0 else FALSE
    if isinstance(right, Const) and _has_const_arms(left):
        return _over_choice(lambda arm: eq(arm, right), left)
    sorts = {left.sort, right.sort}
    if "str" in sorts:
        if not sorts <= {"str", "any"} or _spellings_differ(left, right):
            return FALSE
        if isinstance(right, Const) and (holes := _holes_against(left, right.text)) is not None:
            return holes
    elif sorts != {"bool"} and sorts != {"any"}:
        left, right = as_number(left), as_number(right)
        gap = number_of(sub(left, right))
        if gap is not None:
            return const(gap == 0)
    return Eq((left, right) if isinstance(right, Const) else _sorted((left, right)), "bool")


def _holes_against(template: Term, spelt: str) -> Term | None:
    """Restate `template == spelt` as a test of the holes, so that `"model_" + kind` and `f"guide_{kind}"` agree on it.

    The literal ends are known to fit. As in `text`, a hole of unknown type that spells a name is a string.
    """
    first, last = pieces(template)[0], pieces(template)[-1]
    if isinstance(first, Const):
        return eq(text(*template.args[1:]), const(spelt.removeprefix(first.text)))
    if isinstance(last, Const):
        return eq(text(*template.args[:-1]), const(spelt.removesuffix(last.text)))
    is_name = spelt.isidentifier() and spelt not in ("False", "None", "True", "inf", "nan")
    if is_name and isinstance(template, Formatted) and template.spec == "any" and template.args[0].sort == "any":
        return eq(template.args[0], const(spelt))
    return None


def _spellings_differ(left: Term, right: Term) -> bool:
    """Tell whether two strings differ already in their literal beginnings or ends, or one is the other and more."""
    shorter, longer = sorted((pieces(left), pieces(right)), key=len)
    if longer[: len(shorter)] == shorter and any(
        isinstance(piece, Const) and piece.value for piece in longer[len(shorter) :]
    ):
        return True
    for end, fits in ((0, str.startswith), (-1, str.endswith)):
        a, b = pieces(left)[end], pieces(right)[end]
        if (
            isinstance(a, Const)
            and isinstance(b, Const)
            and not (fits(b.text, a.text) or (fits(a.text, b.text) and not isinstance(right, Const)))
        ):
            return True
    return False


@once_per_term
def not_(term: Term) -> Term:
    if isinstance(term, Const):
        return const(not term.value)
    return term.args[0] if isinstance(term, Not) else Not((term,), "bool")


def _junction(kind: type[And | Or], unit: Term, terms: Iterable[Term]) -> Term:
    members: dict[Term, None] = {}
    for term in terms:
        for member in term.args if type(term) is kind else (term,):
            if member is not unit:
                members[member] = None
    absorbing = not_(unit)
    if absorbing in members or any(isinstance(member, Not) and member.args[0] in members for member in members):
        return absorbing
    if len(members) < 2:
        return next(iter(members), unit)
    return kind(_sorted(members), "bool")


@once_per_term
def and_(*terms: Term) -> Term:
    return _junction(And, TRUE, terms)


@once_per_term
def or_(*terms: Term) -> Term:
    return _junction(Or, FALSE, terms)


@once_per_term
def ite(test: Term, then: Term, otherwise: Term) -> Term:
    if isinstance(test, Const):
        return then if test.value else otherwise
    if isinstance(test, Not):
        test, then, otherwise = test.args[0], otherwise, then
    if isinstance(then, Ite) and then.args[0] is test:
        then = then.args[1]
    if isinstance(otherwise, Ite) and otherwise.args[0] is test:
        otherwise = otherwise.args[2]
    if then is otherwise:
        return then
    sorts = {then.sort, otherwise.sort}
    if sorts == {"bool"}:
        if then is TRUE or then is test:
            return or_(test, otherwise)
        if then is FALSE:
            return and_(not_(test), otherwise)
        if otherwise is FALSE or otherwise is test:
            return and_(test, then)
        if otherwise is TRUE:
            return or_(not_(test), then)
    sort: Sort = then.sort if len(sorts) == 1 else "real" if sorts == {"int", "real"} else "any"
    return Ite((test, then, otherwise), sort)


def truth(term: Term) -> Term:
    """Build Python's `bool(term)`."""
    if term.sort == "bool":
        return term
    if isinstance(term, Const):
        return const(bool(term.value))
    if term.sort != "any":
        return not_(eq(term, EMPTY if term.sort == "str" else ZERO))
    return _over_choice(truth, term) if _has_const_arms(term) else Truth((term,), "bool")


def is_none(term: Term) -> Term:
    if isinstance(term, Const) or term.sort != "any":
        return const(term is NONE)
    return _over_choice(is_none, term) if _has_const_arms(term) else IsNone((term,), "bool")


# Names


def pieces(term: Term) -> tuple[Term, ...]:
    """Return the literal pieces and the holes of a name."""
    return term.args if isinstance(term, Concat) else (term,)


def is_integer_hole(piece: Term) -> bool:
    """Tell whether a piece of a name is an integer, written plainly."""
    return isinstance(piece, Formatted) and piece.spec == "int"


@once_per_term
def text(*parts: Term) -> Term:
    """Join the strings. A part of unknown type is taken to be a string."""
    joined: list[Term] = []
    for part in parts:
        if part.sort != "str":
            part = text(*part.args) if isinstance(part, Plus) else spell(part, "any")
        for piece in pieces(part):
            if isinstance(piece, Const) and joined and isinstance(last := joined[-1], Const):
                if len(last.text) + len(piece.text) > MAX_TEXT_LENGTH:
                    return apply(_LONG_TEXT, *parts)
                joined[-1] = const(last.text + piece.text)
            elif piece is not EMPTY:
                joined.append(piece)
    if len(joined) > MAX_TEXT_PIECES:
        return apply(_LONG_TEXT, *parts)
    if len(joined) < 2:
        return joined[0] if joined else EMPTY
    return Concat(tuple(joined), "str")


_SPELLINGS: dict[str, Callable[..., object]] = {"int": int, "float": float, "bool": bool}


def spell(term: Term, spelling: str) -> Term:
    """Write a value of a known type as a string: `1`, `1.0` and `True` are one number but three names."""
    if spelling == "any" and term.sort == "str":
        return term
    if (
        isinstance(term, Const)
        and spelling in _SPELLINGS
        and term.sort != "str"
        and term is not NONE
        and abs(term.number) < 1e300
    ):
        return const(str(_SPELLINGS[spelling](term.value)))
    return Formatted(term, spelling)


def plus(left: Term, right: Term) -> Term:
    """Build `left + right`, where the types may not be known."""
    if "str" in (left.sort, right.sort):
        return text(left, right)
    return Plus((left, right), "any") if left.sort == right.sort == "any" else add(left, right)


# Tensors


def vector(*rows: Term) -> Term:
    if rows and isinstance(rows[0], Const) and all(row is rows[0] for row in rows):
        return rows[0]
    sorts = {row.sort for row in rows}
    return Vector(rows, sorts.pop() if sorts in ({"int"}, {"bool"}) else "real")


def select(tensor: Term, selector: Term) -> Term:
    if isinstance(tensor, Const) and tensor.sort != "str":
        return tensor
    row = integer_of(selector)
    if isinstance(tensor, Vector) and row is not None and -len(tensor.args) <= row < len(tensor.args):
        return tensor.args[row]
    return Select((tensor, selector), tensor.sort)


def size(shape: Term, axis: int) -> Term:
    return SizeOf(shape, axis)
