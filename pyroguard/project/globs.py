"""Patterns in the syntax of .gitignore. `pathspec` does this too, but importing it takes half of a cached run."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import lru_cache

_PIECE = r"(?:^|(?<=/))\*\*+(?:/|$)|\*|\?|\[[!^]?\]?[^]]*\]|\\.|."


class Globs:
    """A list of patterns, relative to one folder. The last that matches a path decides."""

    def __init__(self, patterns: Iterable[str]) -> None:
        self._patterns = [_Pattern(line) for line in patterns if line.strip() and not line.startswith("#")][::-1]
        # Most paths end like no pattern, and need trying only against those that end in a wildcard.
        self._tails = tuple(pattern.tail for pattern in self._patterns if pattern.tail)
        self._open_ended = [pattern for pattern in self._patterns if not pattern.tail]

    def decide(self, relative: str, is_folder: bool) -> bool | None:
        """Tell whether the path itself is matched (True), let back in by a `!` pattern (False), or not mentioned."""
        name = relative.rpartition("/")[2]
        for pattern in self._patterns if relative.endswith(self._tails) else self._open_ended:
            subject = relative if pattern.anchored else name
            if (
                subject.startswith(pattern.head)
                and subject.endswith(pattern.tail)
                and (is_folder or not pattern.folders_only)
                and (subject == pattern.glob if pattern.literal else _regex(pattern.glob).fullmatch(subject))
            ):
                return not pattern.negated
        return None

    def covers(self, relative: str) -> bool:
        """Tell whether the file, or a folder above it, is matched."""
        parts = relative.split("/")
        return any(self.decide("/".join(parts[:end]), end < len(parts)) for end in range(1, len(parts) + 1))


class _Pattern:
    def __init__(self, line: str) -> None:
        glob = line.rstrip(" ")
        if glob.endswith("\\") and glob != line:
            glob += " "
        self.negated = glob.startswith("!")
        self.folders_only = glob.endswith("/")
        glob = glob.removeprefix("!").removesuffix("/")
        self.anchored = "/" in glob
        self.glob = glob.removeprefix("/")
        # Most patterns are ruled out by their literal ends, and so are never compiled.
        pieces = re.split(r"\*+/?|[][?\\]", self.glob)
        self.head, self.tail = pieces[0], pieces[-1]
        self.literal = len(pieces) == 1


@lru_cache(maxsize=64)
def configured(patterns: tuple[str, ...]) -> Globs:
    """Read patterns from pyproject.toml, where people also write `./build` and `old\\models`."""
    return Globs(re.sub(r"^\./", "/", pattern.replace("\\", "/")) for pattern in patterns)


@lru_cache(maxsize=1024)
def _regex(glob: str) -> re.Pattern[str]:
    try:
        return re.compile("".join(map(_translate, re.findall(_PIECE, glob))), re.DOTALL)
    except re.error:  # such as the range `[z-a]`, which matches nothing
        return re.compile("(?!)")


def _translate(piece: str) -> str:
    if piece.startswith("**"):
        return "(?:.*/)?" if piece.endswith("/") else ".+"
    if piece == "*":
        return "[^/]*"
    if piece == "?":
        return "[^/]"
    if piece.startswith("[") and len(piece) > 2:
        negated = piece[1] in "!^"
        members = re.sub(r"[][\\&~|^]", r"\\\g<0>", piece[1 + negated : -1])
        return f"(?!/)[{'^' * negated}{members}]"
    return re.escape(piece[-1])
