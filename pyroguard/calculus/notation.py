"""Supports as the paper's basic types: `ℝ`, `ℝ₊`, `ℝ(0,1)`, `𝟚`, `ℕ₃`, `ℕ`, and more in their manner."""

from __future__ import annotations

from pyroguard.calculus.algebra import INFINITY, MINUS_INFINITY, ONE, ZERO, add, integer_of, le, sub
from pyroguard.calculus.domains import Domain, Shape, Support
from pyroguard.calculus.printer import show, show_shape
from pyroguard.calculus.terms import And, Ite, Lt, Max, Or, Term

MAX_BOUND = 24  # characters, so that one basic type always fits on a line

_DIGITS, _SUBSCRIPTS = "0123456789", "₀₁₂₃₄₅₆₇₈₉"
_TO_SUBSCRIPT = str.maketrans(_DIGITS, _SUBSCRIPTS)
_SETS = {"ℝ": "R", "ℕ": "N", "ℤ": "Z", "𝟚": "Bool", "𝟙": "Unit", "δ": "Point", "₊": "+", "∞": "inf", "∪": " or "}
_SIGNS = {"∧": "/\\", "⊕": "(+)", "⊥": "_|_", "│": "|", "…": "..."}
_TO_ASCII = str.maketrans(dict(zip(_SUBSCRIPTS, _DIGITS, strict=True)) | _SETS | _SIGNS)


def subscript(number: int) -> str:
    return str(number).translate(_TO_SUBSCRIPT)


def to_ascii(text: str) -> str:
    """Return the notation for a console that lacks its symbols."""
    return text.translate(_TO_ASCII)


def printable(text: str) -> str:
    """Return the text on one line, with control characters written as escapes: names come from the user's code."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def bound_of(count: Term) -> Term:
    """Return the bound of an index that starts at 0, for which `max(n, 0)` is `n`."""
    return count.args[count.args[0] is ZERO] if isinstance(count, Max) and ZERO in count.args else count


def show_count(count: Term) -> str:
    return show(bound_of(count))


def show_guard(guard: Term) -> str:
    """Print a site's guard. A loop's range reads `0 <= i < n`, and equal guards read alike on both sides."""
    parts = set(guard.args if isinstance(guard, And) else (guard,))
    words = []
    for part in guard.args if isinstance(guard, And) else ():
        if isinstance(part, Lt) and (start := le(ZERO, part.args[0])) in parts:
            parts -= {part, start}
            words.append(f"0 <= {show(part.args[0])} < {show_count(part.args[1])}")
    rest = (
        f"({show(part)})" if isinstance(part, (Or, Ite)) and isinstance(guard, And) else show(part) for part in parts
    )
    return " and ".join([*sorted(words), *sorted(rest)])


def show_support(support: Support) -> str:
    """Return the set of values, raised to the event shape. Whether a bound is attained isn't shown."""
    if support.measure == "point":
        name = _domain(support.domain) if support.covers_domain else "δ"
    elif support.measure == "unknown":
        name = "?"
    elif support.measure == "atom_at_zero":
        name = f"({{0}}∪{_domain(support.domain)})"
    else:
        name = _domain(support.domain)
    return printable(name + _exponent(support.event))


def _domain(domain: Domain) -> str:
    low, high = domain.low, domain.high
    if domain.kind == "real":
        if high is INFINITY and low in (MINUS_INFINITY, ZERO):
            return "ℝ₊" if low is ZERO else "ℝ"
        return f"ℝ({_bound(low)},{_bound(high)})"
    if domain.kind != "integer":
        name = domain.kind.title().replace("_", "")
        return f"{name}({_bound(high)})" if domain.kind == "counts" else name
    low, high = add(low, ONE) if domain.low_open else low, sub(high, ONE) if domain.high_open else high
    if low is not ZERO:
        return "ℤ" if (low, high) == (MINUS_INFINITY, INFINITY) else f"ℤ({_bound(low)}..{_bound(high)})"
    if high is INFINITY:
        return "ℕ"
    count = add(high, ONE)
    number = integer_of(count)
    if number is None or not 0 <= number < 10**9:
        return f"ℕ({_bound(count)})"
    return "𝟚" if number == 2 else "ℕ" + subscript(number)


def _short(text: str) -> str:
    return text if len(text) <= MAX_BOUND else text[: MAX_BOUND - 1] + "…"


def _bound(term: Term) -> str:
    return "∞" if term is INFINITY else "-∞" if term is MINUS_INFINITY else _short(show(term))


def _exponent(event: Shape) -> str:
    if event.rest is None and len(event.dims) < 2:
        if not event.dims:
            return ""
        size = _bound(event.dims[0])
        return f"^({size})" if " " in size else f"^{size}"
    return "^" + _short(show_shape(event))
