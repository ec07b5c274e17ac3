"""Terms, shapes and domains in the words of someone who writes Pyro."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from enum import IntEnum
from itertools import islice
from typing import cast

from pyroguard.calculus.algebra import INFINITY, MINUS_INFINITY, NONE, ONE, ZERO, number_of, pieces
from pyroguard.calculus.domains import Domain, Shape
from pyroguard.calculus.terms import (
    And,
    AnyTerm,
    Application,
    Concat,
    Const,
    Div,
    DomainKind,
    Eq,
    First,
    FloorDiv,
    FoldLeft,
    Formatted,
    IsNone,
    Ite,
    Latent,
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
    Sum,
    Term,
    Truth,
    UnaryCall,
    Var,
    Vector,
    Within,
    subterms,
)
from pyroguard.calculus.wording import is_internal, is_plain, written
from pyroguard.compat import assert_never

MAX_NODES = 48  # a term is a graph, and may be exponentially large as a tree
MAX_LENGTH = 240
MAX_BRIEF = 80
MAX_SOURCES = 3
ELIDED = "..."


class _Level(IntEnum):
    """Python's precedences, loosest first."""

    CHOICE = 0
    OR = 1
    AND = 2
    NOT = 3
    COMPARISON = 4
    SUM = 5
    PRODUCT = 6
    SIGN = 7
    POWER = 8
    ATOM = 9


_Printed = tuple[str, _Level]
_PRODUCTS = {Mul: " * ", Div: " / ", FloorDiv: " // ", Mod: " % "}
_MIRRORED = {"<": ">", "<=": ">=", "==": "==", "!=": "!="}


def show(term: Term, names: Mapping[Term, str] | None = None) -> str:
    """Return the term in the user's words, cut short if it is long. `names` overrides how some subterms are written."""
    return _clip(_Quoter(names).at(term))


def has_words(term: Term) -> bool:
    """Tell whether all of the term can be said briefly in the user's words."""
    quoter = _Quoter(None)
    return len(quoter.at(term)) <= MAX_BRIEF and not quoter.is_vague


def show_exactly(term: Term, names: Mapping[Term, str] | None = None) -> str:
    """Return the term as the calculus has it, whatever the user called its parts."""
    return _clip(_Printer(names).at(term))


def show_address(term: Term, names: Mapping[Term, str] | None = None) -> str:
    """Return a site's name as the inside of an f-string: `z_{i}`. Baselines and fingerprints hold this text."""
    return _clip(_Printer(names).template(term))


def show_name(term: Term) -> str:
    """Return a site's name as `show_address` does, but with its computed parts in the user's words."""
    return _clip(_Quoter(None).template(term))


def show_shape(shape: Shape, names: Mapping[Term, str] | None = None) -> str:
    """Return a shape as a tuple: `()`, `(3,)`, `(*x.shape, 3)`."""
    dims = [show(dim, names) for dim in shape.dims]
    if shape.rest is not None:
        if not dims:
            return show(shape.rest, names)
        quoter = _Quoter(names)
        rest = _clip(quoter.at(shape.rest, _Level.ATOM))
        dims.insert(0, ELIDED if quoter.is_vague else f"*{rest}")
    return f"({dims[0]},)" if len(dims) == 1 else f"({', '.join(dims)})"


_STRUCTURED: dict[DomainKind, str] = {
    "simplex": "a point on the simplex",
    "one_hot": "a one-hot vector",
    "sphere": "a unit vector",
    "ordered": "an increasing vector",
    "lower_triangular": "a lower triangular matrix",
    "lower_cholesky": "a Cholesky factor",
    "unit_lower_cholesky": "a Cholesky factor with a unit diagonal",
    "corr_cholesky": "the Cholesky factor of a correlation matrix",
    "corr_matrix": "a correlation matrix",
    "symmetric": "a symmetric matrix",
    "positive_semidefinite": "a positive semidefinite matrix",
    "positive_definite": "a positive definite matrix",
}


def describe_domain(domain: Domain) -> str:
    """Return a noun phrase for one member of the domain."""
    low, high = show(domain.low), show(domain.high)
    if domain.kind == "counts":
        return "a vector of counts" + ("" if domain.high is INFINITY else f" that sum to {high}")
    if domain.kind == "ordered" and domain.low is ZERO:
        return "a positive increasing vector"
    if domain.kind in _STRUCTURED:
        return _STRUCTURED[domain.kind]
    whole = domain.kind == "integer"
    noun, one = ("integer", "an integer") if whole else ("number", "a number")
    if domain.low is MINUS_INFINITY:
        if domain.high is INFINITY:
            return "any integer" if whole else "any real number"
        if domain.high is ZERO:
            return f"a {'negative' if domain.high_open else 'non-positive'} {noun}"
        return f"{one} {'below' if domain.high_open else 'of at most'} {high}"
    if domain.high is INFINITY:
        if domain.low is ZERO:
            return f"a {'positive' if domain.low_open else 'non-negative'} {noun}"
        return f"{one} {'above' if domain.low_open else 'of at least'} {low}"
    if not whole:
        return f"a number between {low} and {high}"
    if domain.low_open or domain.high_open:
        above, below = "above" if domain.low_open else "from", "and below" if domain.high_open else "up to"
        return f"an integer {above} {low} {below} {high}"
    if domain.low is domain.high:
        return f"only {low}"
    return "0 or 1" if (domain.low, domain.high) == (ZERO, ONE) else f"an integer from {low} to {high}"


def _clip(text: str) -> str:
    return text if len(text) <= MAX_LENGTH else text[: MAX_LENGTH - len(ELIDED)] + ELIDED


def _number(value: Number) -> str:
    if isinstance(value, float):
        return f"{value:.12g}"
    return str(value) if abs(value) < 10**18 else f"{'-' * (value < 0)}10 ** {math.log10(abs(value)):.6g}"


def _is_shape(term: Term) -> bool:
    return isinstance(term, Application) and term.function.name == "shape" and len(term.args) == 1


class _Printer:
    def __init__(self, names: Mapping[Term, str] | None) -> None:
        self._names = names or {}
        self._budget = MAX_NODES

    def at(self, term: Term, needed: int = _Level.CHOICE) -> str:
        """Return the term, in parentheses if it binds more loosely than `needed`."""
        if term in self._names:
            return self._names[term]
        self._budget -= 1
        if self._budget < 0:
            return ELIDED
        text, level = self._print(term)
        return text if level >= needed else f"({text})"

    def template(self, term: Term) -> str:
        parts = []
        for piece in pieces(term):
            if isinstance(piece, Const) and piece.sort == "str":
                parts.append(piece.text)
            elif isinstance(piece, Formatted):
                plain = piece.spec in ("int", "float", "bool", "any")
                parts.append("{" + self._hole(piece.args[0]) + ("" if plain else f":{piece.spec.lstrip(':')}") + "}")
            else:
                parts.append("{" + self._hole(piece) + "}")
        return "".join(parts)

    def _hole(self, term: Term) -> str:
        return self.at(term)

    def _joined(self, separator: str, terms: Iterable[Term], needed: int = _Level.CHOICE) -> str:
        parts = []
        for term in terms:
            parts.append(self.at(term, needed))
            if self._budget < 0:
                break
        return separator.join(parts)

    def _call(self, name: str, args: Iterable[Term]) -> _Printed:
        return f"{name}({self._joined(', ', args)})", _Level.ATOM

    def _print(self, term: Term) -> _Printed:
        term, args = cast(AnyTerm, term), term.args
        match term:
            case Within():
                return (self._names[args[0]], _Level.ATOM) if args[0] in self._names else self._print(args[0])
            case Const():
                value = number_of(term)
                if value is None:
                    return repr(term.value), _Level.ATOM
                text = _number(value)
                return text, _Level.SIGN if value < 0 else _Level.POWER if "**" in text else _Level.ATOM
            case Var():
                return term.variable.name, _Level.ATOM
            case LeafRef():
                return term.leaf.name, _Level.ATOM
            case Latent():
                return self.template(args[0]), _Level.ATOM
            case Param() | Received():
                return self._call("param" if isinstance(term, Param) else "receive", args)
            case Application():
                return self._application(term.function.name, args)
            case Sum():
                return self._sum(term)
            case Mul() | Div() | FloorDiv() | Mod():
                if isinstance(term, Mul) and len(args) == 2 and args[0] is args[1]:
                    return f"{self.at(args[0], _Level.ATOM)} ** 2", _Level.POWER
                left = self.at(args[0], _Level.PRODUCT)
                sign = _PRODUCTS[type(term)]
                return left + sign + self._joined(sign, args[1:], _Level.SIGN), _Level.PRODUCT
            case Pow():
                return f"{self.at(args[0], _Level.ATOM)} ** {self.at(args[1], _Level.SIGN)}", _Level.POWER
            case Min() | Max():
                return self._call(
                    "min" if isinstance(term, Min) else "max", sorted(args, key=lambda arg: isinstance(arg, Const))
                )
            case UnaryCall():
                return self._call(term.name, args)
            case Lt() | Eq():
                return self._comparison(args[0], "<" if isinstance(term, Lt) else "==", args[1])
            case Not():
                return self._negation(args[0])
            case And():
                return self._joined(" and ", args, _Level.NOT), _Level.AND
            case Or():
                return self._joined(" or ", args, _Level.AND), _Level.OR
            case Ite():
                if args[1:] == (ONE, ZERO):
                    return self._call("int", args[:1])
                then, test = self.at(args[1], _Level.OR), self.at(args[0], _Level.OR)
                return f"{then} if {test} else {self.at(args[2])}", _Level.CHOICE
            case Truth():
                return self.at(args[0], _Level.NOT), _Level.NOT
            case IsNone():
                return f"{self.at(args[0], _Level.SUM)} is None", _Level.COMPARISON
            case Concat() | Formatted():
                return "f" + repr(self.template(term)), _Level.ATOM
            case Plus():
                return self._joined(" + ", args, _Level.SUM), _Level.SUM
            case Vector():
                return f"[{self._joined(', ', args)}]", _Level.ATOM
            case Select():
                return self._application("[]", args)
            case SizeOf():
                if term.axis == 0 and _is_shape(args[0]):
                    return self._call("len", args[0].args)
                return f"{self.at(args[0], _Level.ATOM)}[{term.axis}]", _Level.ATOM
            case FoldLeft():
                bound = ", ".join(one.variable.name for one in term.bound)
                start, step, count = map(self.at, args)
                return f"reduce(lambda {bound}: {step}, range({count}), {start})", _Level.ATOM
            case First():
                index = term.index.variable.name
                return f"next({index} for {index} in count() if {self.at(args[0], _Level.OR)})", _Level.ATOM
            case _:
                assert_never(term)

    def _application(self, name: str, args: tuple[Term, ...]) -> _Printed:
        if not args:
            return name, _Level.ATOM
        if name == "[]":
            return f"{self.at(args[0], _Level.ATOM)}[{self._joined(', ', args[1:])}]", _Level.ATOM
        if name.startswith(".") or (name == "shape" and len(args) == 1):
            member = f"{self.at(args[0], _Level.ATOM)}.{name.lstrip('.')}"
            return self._call(member, args[1:]) if args[1:] else (member, _Level.ATOM)
        return self._call(name, args)

    def _sum(self, term: Sum) -> _Printed:
        constant, weights = term.constant, term.weights
        addends: list[tuple[Term | None, Number]] = list(zip(term.args, weights, strict=True))
        if constant:
            addends.append((None, constant))
        addends.sort(key=lambda addend: addend[1] < 0)  # `1 - p`, not `-p + 1`
        text = ""
        for atom, weight in addends:
            text += (" - " if weight < 0 else " + ") if text else "-" * (weight < 0)
            if atom is None:
                text += _number(abs(weight))
            elif abs(weight) == 1:
                text += self.at(atom, _Level.SIGN if text == "-" else _Level.PRODUCT)
            else:
                factor = self.at(atom, _Level.PRODUCT if isinstance(atom, Mul) else _Level.SIGN)
                text += f"{_number(abs(weight))} * {factor}"
            if self._budget < 0:
                break
        return text, _Level.SUM if len(addends) > 1 else _Level.PRODUCT

    def _comparison(self, left: Term, sign: str, right: Term) -> _Printed:
        if isinstance(left, Const):
            left, sign, right = right, _MIRRORED[sign], left
        return f"{self.at(left, _Level.SUM)} {sign} {self.at(right, _Level.SUM)}", _Level.COMPARISON

    def _negation(self, term: Term) -> _Printed:
        if term not in self._names:
            if isinstance(term, Lt):
                return self._comparison(term.args[1], "<=", term.args[0])
            if isinstance(term, Eq):
                return self._comparison(term.args[0], "!=", term.args[1])
            if isinstance(term, IsNone):
                return f"{self.at(term.args[0], _Level.SUM)} is not None", _Level.COMPARISON
        return f"not {self.at(term, _Level.NOT)}", _Level.NOT


class _Quoter(_Printer):
    """This printer quotes the user's code wherever a term wouldn't read as that code does."""

    is_vague = False  # It has met a term for which there are no words.

    def at(self, term: Term, needed: int = _Level.CHOICE) -> str:
        is_length = isinstance(term, SizeOf) and _is_shape(term.args[0]) and written(term.args[0].args[0])
        words = None if term in self._names or is_length or is_plain(term) else written(term)
        return words or super().at(term, needed)

    def _print(self, term: Term) -> _Printed:
        if isinstance(term, Within) and not is_plain(term.args[0]) and (words := written(term.args[0])):
            return words, _Level.ATOM
        if isinstance(term, LeafRef) and term.leaf.name.startswith("(...)"):
            self.is_vague = True
            return "<computed>", _Level.ATOM
        if isinstance(term, LeafRef):
            return term.leaf.name.replace("(...)", "()"), _Level.ATOM
        if not is_internal(term):
            return super()._print(term)
        spelt = self._as_python(term.function.name, term.args) if isinstance(term, Application) else None
        if spelt is None:
            self.is_vague = True
            sources = self._sources(term)
            return f"<computed from {sources}>" if sources else "<computed>", _Level.ATOM
        return spelt

    def _hole(self, term: Term) -> str:
        """Return a computed part of a name, or only its loop indices if it can't be said briefly."""
        text = self.at(term)
        if term.variables and (len(text) > MAX_BRIEF or "<computed" in text):
            return f"<computed from {', '.join(sorted({index.variable.name for index in term.variables}))}>"
        return text

    def _as_python(self, name: str, args: tuple[Term, ...]) -> _Printed | None:
        """Return the Python for an internal operator, if it has any."""
        match name, args:
            case (("shaped" | "changed_in_place" | "replaced"), (tensor, *_)):
                return self.at(tensor, _Level.ATOM), _Level.ATOM
            case "leading", (axes, count):
                return f"{self.at(axes, _Level.ATOM)}[:-{self.at(count)}]", _Level.ATOM
            case "suffix", (axes, count):
                return f"{self.at(axes, _Level.ATOM)}[{self.at(count)}:]", _Level.ATOM
            case "axes", (rest, *sizes):
                return self._tuple([*([] if rest is NONE else [self._starred(rest)]), *map(self.at, sizes)])
            case "prefixed", (rest, *sizes):
                return self._tuple([*map(self.at, sizes), self._starred(rest)])
            case "rank", _:
                return self._call("len", args)
            case "in_old", (address,):
                return (
                    f"{self.at(address, _Level.SUM)} in old",
                    _Level.COMPARISON,
                )
            case "contains", (holder, key):
                return f"{self.at(key, _Level.SUM)} in {self.at(holder, _Level.SUM)}", _Level.COMPARISON
            case (("==" | "is"), (left, right)):
                return f"{self.at(left, _Level.SUM)} {name} {self.at(right, _Level.SUM)}", _Level.COMPARISON
        return None

    def _starred(self, axes: Term) -> str:
        return "*" + self.at(axes, _Level.ATOM)

    def _tuple(self, parts: list[str]) -> _Printed:
        return f"({parts[0]},)" if len(parts) == 1 else f"({', '.join(parts)})", _Level.ATOM

    def _sources(self, term: Term) -> str:
        """Return the names of the first few values that the term is computed from."""
        found: dict[str, None] = {}
        covered: set[Term] = set()
        for part in islice(subterms(*term.args), MAX_NODES * 4):
            is_source = isinstance(part, (LeafRef, Latent, Param))
            if part not in covered and (is_source or written(part)):
                covered.update(islice(subterms(part), MAX_NODES * 4))
                found[_Quoter(self._names).at(part) if is_source else written(part) or ""] = None
        return ", ".join(islice(found, MAX_SOURCES))
