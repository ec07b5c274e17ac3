"""Limits on what is parsed. Far past them, libcst's native parser takes minutes and gigabytes, or crashes."""

from __future__ import annotations

import re

from pyroguard.project.lexing import COMMENT, STRING

MAX_CODE_BYTES = 1_000_000
MAX_NOTEBOOK_BYTES = 200_000_000  # outputs included
MAX_BRACKETS = 100
MAX_CHAIN = 500
MAX_ELIFS = 1_000
MAX_MARKS = 150_000

_OPERATOR = r"[-+*/%@&|^~]+|<<|>>|\.(?!\d)|\b(?:and|or|not|if|elif|await)\b|\blambda\b[\w ,*=]*"
_TOKEN = rf"{COMMENT}|{STRING}|\\\n|[][(){{}}\n,;]|{_OPERATOR}"


def is_too_dense(code: str) -> bool:
    """Tell whether the code has too many pieces.

    Each takes kilobytes in a tree, so a table of numbers can be too much.
    """
    return sum(map(code.count, ",;([{+-*/=\n")) > MAX_MARKS


def excess(code: str) -> tuple[int, str] | None:
    """Return the offset at which `code` first passes a limit on nesting, and which limit that is."""
    outer: list[int] = []  # the length of the chain at each open bracket
    chain = 0
    elifs: dict[int, int] = {}  # by column
    for token in re.finditer(_TOKEN, code, re.DOTALL):
        text = token[0]
        first = text[0]
        if first == "\n":
            if not outer:
                chain = 0
        elif first in "([{":
            chain += 1
            outer.append(chain)
            if len(outer) > MAX_BRACKETS:
                return token.start(), f"brackets are nested more than {MAX_BRACKETS} deep"
        elif first in ")]}":
            chain = outer.pop() if outer else 0
        elif first in ",;":
            chain = outer[-1] if outer else 0
        elif first in "\"'":
            chain += 1
            if len(text) > MAX_BRACKETS and "f" in code[max(token.start() - 2, 0) : token.start()].lower():
                for field in re.findall(r"\{([^{}]*)", text):
                    if found := excess(field):
                        return token.start(), found[1]
        elif text in ("if", "elif") and not outer and not chain:
            column = token.start() - code.rfind("\n", 0, token.start())
            elifs[column] = elifs.get(column, 0) + 1 if text == "elif" else 0
            if elifs[column] > MAX_ELIFS:
                return token.start(), f"one `if` has more than {MAX_ELIFS:,} `elif` branches"
        elif first not in "#\\":
            chain += 1 if first.isalpha() else len(text)
        if chain > MAX_CHAIN:
            return token.start(), f"one expression chains more than {MAX_CHAIN} operations"
    return None
