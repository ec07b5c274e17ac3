"""Limits on what is parsed. Far past them, libcst's native parser takes minutes and gigabytes, or crashes."""

from __future__ import annotations

import re

from pyroguard.project.lexing import COMMENT, STRING

MAX_CODE_BYTES = 20_000_000  # strings and comments included
MAX_SYNTAX_CHARACTERS = 1_000_000
MAX_NOTEBOOK_BYTES = 200_000_000  # outputs included
MAX_BRACKETS = 100
MAX_CHAIN = 500
MAX_ELIFS = 1_000
MAX_MARKS = 150_000

_OPERATOR = r"[-+*/%@&|^~]+|<<|>>|\.(?!\d)|\b(?:and|or|not|if|elif|await)\b|\blambda\b[\w ,*=]*"
_FIELD = r"\{[^{}]*"
_TOKEN = rf"{COMMENT}|{STRING}|\\\n|[][(){{}}\n,;]|{_OPERATOR}"


def is_too_dense(code: str) -> bool:
    """Tell whether the code has too many pieces.

    Each takes kilobytes in a tree, so a table of numbers can be too much.
    """
    return _marks(code) > MAX_MARKS and _marks(_syntax(code)) > MAX_MARKS


def is_too_long(code: str) -> bool:
    return len(code) > MAX_SYNTAX_CHARACTERS and len(_syntax(code)) > MAX_SYNTAX_CHARACTERS


def _marks(code: str) -> int:
    return sum(map(code.count, ",;([{+-*/=\n"))


def _syntax(code: str) -> str:
    """Return the code without its comments and the text of its strings. The fields of an f-string stay."""

    def emptied(token: re.Match[str]) -> str:
        if token[0].startswith("#"):
            return ""
        return f'"{"".join(re.findall(_FIELD, token[0])) if _is_formatted(token) else ""}"'

    return re.sub(f"{COMMENT}|{STRING}", emptied, code, flags=re.DOTALL)


def _is_formatted(string: re.Match[str]) -> bool:
    return "f" in string.string[max(string.start() - 2, 0) : string.start()].lower()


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
            if len(text) > MAX_BRACKETS and _is_formatted(token):
                for field in re.findall(_FIELD, text):
                    if found := excess(field[1:]):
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
