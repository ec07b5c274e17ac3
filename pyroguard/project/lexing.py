"""A rough, quick reading of Python's tokens, for the questions that come before parsing or instead of it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

COMMENT = r"\#[^\n]*"
# The closing quote is optional, or text full of unclosed ones would take quadratic time.
STRING = (
    r'"""[^"\\]*(?:(?:\\.|"(?!""))[^"\\]*)*(?:""")?'
    r"|'''[^'\\]*(?:(?:\\.|'(?!''))[^'\\]*)*(?:''')?"
    r'|"[^"\\\n]*(?:\\.[^"\\\n]*)*"?'
    r"|'[^'\\\n]*(?:\\.[^'\\\n]*)*'?"
)
MARKER = "pyroguard:"


@dataclass(frozen=True, slots=True)
class Directive:
    """A comment `# pyroguard: WORD REST`. In `ignore[a, b]` the word is `ignore` and the rest is `[a, b]`."""

    word: str
    rest: str
    line: int
    column: int = 1


def word_set(listing: str) -> frozenset[str]:
    return frozenset(listing.split())


def directives_in(code: str) -> Iterator[Directive]:
    if MARKER not in code:
        return
    line, counted = 1, 0
    for token in re.finditer(f"{COMMENT}|{STRING}", code, re.DOTALL):
        if not token[0].startswith("#"):
            continue
        for match in re.finditer(r"#\s*pyroguard:\s*([\w-]+)([^#]*)", token[0]):
            start = token.start() + match.start()
            line += code.count("\n", counted, start)
            counted = start
            yield Directive(match[1], match[2].strip(), line, start - code.rfind("\n", 0, start))


def logical_line_end(code: str, start: int) -> int:
    """Find the end of the statement at `start`: just past the first newline outside brackets and strings."""
    depth = 0
    for token in re.compile(rf"{COMMENT}|{STRING}|\\\n|[][(){{}}\n]", re.DOTALL).finditer(code, start):
        text = token[0]
        if text == "\n" and depth <= 0:
            return token.end()
        depth += (text in ("(", "[", "{")) - (text in (")", "]", "}"))
    return len(code)
