"""This module edits a file's text, and lets the analyser check the result before anything is written."""

from __future__ import annotations

import codecs
import difflib
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from pyroguard.findings import Span
from pyroguard.project.filesystem import FileSystem
from pyroguard.project.project import Project
from pyroguard.project.text import display, encoding_of, is_notebook

_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")


class Refusal(Exception):
    """The code can't be written faithfully. The message says why."""


@dataclass(frozen=True, slots=True)
class Edit:
    """An edit replaces the characters from `start` up to `end`. Insertions at one offset keep their given order."""

    start: int
    end: int
    text: str


class Text:
    """This class holds a Python file as it is saved. Whatever no edit touches is written back byte for byte."""

    def __init__(self, path: Path, data: bytes) -> None:
        if is_notebook(path):
            raise Refusal(f"{display(path)} is a notebook; save its code as a Python file first")
        self.path, self.data = path, data
        self._encoding = encoding_of(display(path), data)
        if self._encoding == "utf-8-sig" and not data.startswith(codecs.BOM_UTF8):
            self._encoding = "utf-8"
        self.text = data.decode(self._encoding, "replace")
        if self.text.encode(self._encoding, "replace") != data:
            raise Refusal(f"{display(path)} would not survive being saved in its encoding, {self._encoding}")
        self._lines: list[str] = _LINE.findall(self.text)
        self._starts = [0]
        for line in self._lines:
            self._starts.append(self._starts[-1] + len(line))
        ending = re.search(r"\r\n|\r|\n", self.text)
        self.newline = ending[0] if ending else "\n"

    def extent(self, span: Span) -> tuple[int, int]:
        return self._starts[span.line - 1] + span.column - 1, self._starts[span.end_line - 1] + span.end_column - 1

    def at(self, span: Span) -> str:
        return self.text[slice(*self.extent(span))]

    def indent(self, line: int) -> str:
        text = self._lines[line - 1]
        return text[: len(text) - len(text.lstrip(" \t"))]

    def replacing(self, span: Span, text: str) -> Edit:
        start, end = self.extent(span)
        return Edit(start, end, self._gap(start) + text)

    def around(self, span: Span, before: str, after: str) -> list[Edit]:
        start, end = self.extent(span)
        return [Edit(start, start, self._gap(start) + before), Edit(end, end, after)]

    def above(self, line: int, lines: Iterable[str]) -> Edit:
        """Insert whole lines before a line, which may be one past the last."""
        start = self._starts[min(line - 1, len(self._lines))]
        unended = start > 0 and self.text[start - 1] not in "\r\n"
        return Edit(start, start, self.newline * unended + "".join(text + self.newline for text in lines))

    def edited(self, edits: Iterable[Edit]) -> bytes:
        pieces, done = list[str](), 0
        for edit in sorted(edits, key=lambda edit: (edit.start, edit.end)):
            if edit.start < done:
                raise Refusal("two of its edits would overlap")
            pieces += self.text[done : edit.start], edit.text
            done = edit.end
        try:
            return "".join((*pieces, self.text[done:])).encode(self._encoding)
        except UnicodeEncodeError as error:
            raise Refusal(f"its encoding, {self._encoding}, can't hold {error.object[error.start]!a}") from None

    def diff(self, data: bytes) -> str:
        return unified_diff(display(self.path), self.text, data.decode(self._encoding))

    def _gap(self, offset: int) -> str:
        """Return a space if inserted text would run into a keyword, as it would in `if-x > 0`."""
        return " " if offset and self.text[offset - 1].isalnum() else ""


def unified_diff(name: str, old: str, new: str) -> str:
    if not name.isprintable() or '"' in name:  # `patch` and git read a name that is quoted as in C.
        escaped = (
            chr(byte) if 32 <= byte < 127 and byte not in b'"\\' else f"\\{byte:03o}" for byte in os.fsencode(name)
        )
        name = f'"{"".join(escaped)}"'
    lines = difflib.unified_diff(_LINE.findall(old), _LINE.findall(new), name, name)
    return "".join(line if line[-1] in "\r\n" else f"{line}\n\\ No newline at end of file\n" for line in lines)


class Draft(Project):
    """A draft is the project as it would be if one file held `data`."""

    def __init__(self, root: Path, path: Path, data: bytes) -> None:
        super().__init__(root, FileSystem({path: data}))
        self.path = path
