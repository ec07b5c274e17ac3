"""This module indents generated code and wraps its long lines."""

from __future__ import annotations

import io
import itertools
import tokenize

INDENT = "    "
WIDTH = 120
_OPENING, _CLOSING = "([{", ")]}"


def wrapped(line: str, margin: int = 0) -> list[str]:
    """Break a long line inside its widest parentheses."""
    if margin + len(line) <= WIDTH:
        return [line]
    try:
        marks = [
            token
            for token in tokenize.generate_tokens(io.StringIO(line.lstrip()).readline)
            if token.type == tokenize.OP
        ]
    except (tokenize.TokenError, SyntaxError):  # The line is part of a statement that is already wrapped.
        return [line]
    indent, text = line[: len(line) - len(line.lstrip())], line.lstrip()
    depth, cuts, groups = 0, list[int](), list[list[int]]()
    for mark in marks:
        at = mark.start[1]
        depth += (mark.string in _OPENING) - (mark.string in _CLOSING)
        if mark.string == "(" and depth == 1:
            cuts = [at]
        elif mark.string == "," and depth == 1 and cuts:
            cuts.append(at)
        elif mark.string in _CLOSING and depth == 0:
            groups += [[*cuts, at]] if cuts else []
            cuts = []
    best = max(groups, key=lambda group: group[-1] - group[0], default=None)
    if best is None or best[-1] - best[0] < 2 or text.startswith("#"):
        return [line]
    inner = f"{indent}{INDENT}{text[best[0] + 1 : best[-1]].strip()}"
    if margin + len(inner) > WIDTH and len(best) > 2 and " for " not in inner and "lambda " not in inner:
        parts = [text[start + 1 : end].strip() for start, end in itertools.pairwise(best)]
        middle = [piece for part in parts if part for piece in wrapped(f"{indent}{INDENT}{part},", margin)]
    else:
        middle = wrapped(inner, margin)
    return [indent + text[: best[0] + 1], *middle, indent + text[best[-1] :]]
