"""These functions answer questions about a name template from its literal pieces, whatever fills its holes."""

from __future__ import annotations

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import FALSE, TRUE
from pyroguard.calculus.terms import Const, Formatted, Function, Term

# The characters that a hole of each spelling can hold. Such a hole is never empty.
_ALPHABETS = {"int": "-0123456789", "float": "+-.0123456789einfa", "bool": "TrueFals"}
_SLICE = Function("str.slice", "str")


def _alphabet(hole: Term) -> str | None:
    return _ALPHABETS.get(hole.spec) if isinstance(hole, Formatted) else None


def head(name: Term) -> str:
    """Return the literal text before the first hole."""
    first = algebra.pieces(name)[0]
    return str(first.value) if isinstance(first, Const) else ""


def tail(name: Term) -> str:
    last = algebra.pieces(name)[-1]
    return str(last.value) if isinstance(last, Const) else ""


def _tokens(name: Term) -> list[tuple[str | None, bool]]:
    """Turn the name into a pattern. Each token has its possible characters (None for all), and may repeat or not."""
    tokens: list[tuple[str | None, bool]] = []
    for piece in algebra.pieces(name):
        if isinstance(piece, Const):
            tokens += [(character, False) for character in piece.text]
        elif (alphabet := _alphabet(piece)) is not None:
            tokens += [(alphabet, False), (alphabet, True)]
        else:
            tokens.append((None, True))
    return tokens


def _can_read(tokens: list[tuple[str | None, bool]], text: str, starts: set[int]) -> bool:
    """Tell whether the pattern can match `text` from one of the starting positions on."""
    states = starts
    for character in text:
        following = set()
        for state in states:
            for at in range(state, len(tokens)):
                allowed, repeats = tokens[at]
                if allowed is None or character in allowed:
                    following.add(at if repeats else at + 1)
                if not repeats:
                    break
        states = following
    return bool(states)


def _undecided(test: str, name: Term, part: Term) -> Term:
    return algebra.apply(Function(f"str.{test}", "bool"), name, part)


def starts_with(name: Term, prefix: Term) -> Term:
    ours, theirs = algebra.pieces(name), algebra.pieces(prefix)
    if isinstance(prefix, Const) and head(name).startswith(prefix.text):
        return TRUE
    *shared, last = theirs
    if len(ours) >= len(theirs) and list(ours[: len(shared)]) == shared:
        facing = ours[len(shared)]
        if facing is last or (
            isinstance(facing, Const) and isinstance(last, Const) and facing.text.startswith(last.text)
        ):
            return TRUE
    return _undecided("startswith", name, prefix) if _can_read(_tokens(name), head(prefix), {0}) else FALSE


def ends_with(name: Term, suffix: Term) -> Term:
    ours, theirs = algebra.pieces(name), algebra.pieces(suffix)
    if (isinstance(suffix, Const) and tail(name).endswith(suffix.text)) or ours[-len(theirs) :] == theirs:
        return TRUE
    possible = _can_read(_tokens(name)[::-1], tail(suffix)[::-1], {0})
    return _undecided("endswith", name, suffix) if possible else FALSE


def contains(name: Term, part: Term) -> Term:
    pieces = algebra.pieces(name)
    if part is name or part in pieces or part is algebra.EMPTY:
        return TRUE
    if isinstance(part, Const) and any(isinstance(piece, Const) and part.text in piece.text for piece in pieces):
        return TRUE
    tokens = _tokens(name)
    literals = [piece.text for piece in algebra.pieces(part) if isinstance(piece, Const)]
    possible = all(_can_read(tokens, literal, set(range(len(tokens) + 1))) for literal in literals)
    return _undecided("contains", name, part) if possible else FALSE


def sliced(name: Term, start: int | None, stop: int | None) -> Term:
    """Model `name[start:stop]`."""
    if isinstance(name, Const):
        return algebra.const(name.text[start:stop])
    pieces, first, last = algebra.pieces(name), head(name), tail(name)
    start = start or 0
    if start == 0 and stop is None:
        return name
    if start >= 0 and stop is not None and 0 <= stop <= len(first):
        return algebra.const(first[start:stop])
    if -len(last) <= start < 0 and (stop is None or stop < 0):
        return algebra.const(last[start:stop])
    if first and 0 <= start <= len(first) and (stop is None or stop >= 0):
        rest = sliced(algebra.text(*pieces[1:]), 0, None if stop is None else stop - len(first))
        return algebra.text(algebra.const(first[start:]), rest)
    if last and stop is not None and -len(last) <= stop < 0 <= start <= len(first):
        return sliced(algebra.text(*pieces[:-1], algebra.const(last[:stop])), start, None)
    if last and start < 0 and stop is None:
        return algebra.text(sliced(algebra.text(*pieces[:-1]), start + len(last), None), algebra.const(last))
    return algebra.apply(_SLICE, name, algebra.const(start), algebra.const(stop))


def split(name: Term, separator: str, limit: int = -1) -> tuple[list[Term], bool]:
    """Return the fields of `name.split(separator, limit)`, and whether that is all. If not, the last holds the rest."""
    fields: list[Term] = []
    current: list[Term] = []
    pieces = algebra.pieces(name)
    for at, piece in enumerate(pieces):
        if len(fields) == limit:
            current.append(piece)
        elif isinstance(piece, Const):
            *finished, begun = piece.text.split(separator, limit - len(fields) if limit >= 0 else -1)
            for text in finished:
                fields.append(algebra.text(*current, algebra.const(text)))
                current = []
            current.append(algebra.const(begun))
        elif (alphabet := _alphabet(piece)) is not None and not set(alphabet) & set(separator):
            current.append(piece)
        else:
            return [*fields, algebra.text(*current, *pieces[at:])], False
    return [*fields, algebra.text(*current)], True


def joined(separator: Term, fields: list[Term]) -> Term:
    return algebra.text(*[piece for field in fields for piece in (separator, field)][1:])
