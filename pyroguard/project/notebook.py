"""A notebook's code cells, with IPython's own syntax masked line for line. Scripts can hold that syntax too."""

from __future__ import annotations

import json
import keyword
import re
from dataclasses import replace
from typing import Any

from pyroguard.project.lexing import logical_line_end
from pyroguard.project.limits import MAX_CODE_BYTES
from pyroguard.project.text import Cell, Unreadable, conflict_marker, too_large, with_lf

_PYTHON_CELL_MAGICS = {"time", "timeit", "capture", "prun", "debug", "px", "memit"}
_OPTIONS = r"(?:-[nrpslTD][ \t]*\w+[ \t]+|--?[a-z][\w-]*[ \t]+)*"
_TIMER = re.compile(rf"%(?:time|timeit|prun|memit)[ \t]+{_OPTIONS}(?=[^\s#])")
_RUN = re.compile(r"""%run[ \t]+(?:-\w+[ \t]+)*["']?([^\s"']+)""")
_CAPTURE = re.compile(r"[\w.,()\[\] \t]+=[ \t]*(?=!|%[a-zA-Z])")
_BARE_MAGICS = "pip|conda|mamba|uv|cd|ls|pwd|cat|cp|mv|rm|mkdir|env|matplotlib|load_ext|autoreload"
_ARGUMENT = r"(?!(?:in|is|if|and|or|not)\b|/[/=])(?:[\w/~$]|-[-\w]|\.[./])"
_MAGIC = re.compile(rf"[%!?]|[\w.*]+\?\??[ \t]*$|(?:{_BARE_MAGICS})[ \t]+{_ARGUMENT}")
_BINDING = re.compile(r"(?:def|class)[ \t]+(\w+)|(\w+)[ \t]*=(?!=)")


def code_cells(name: str, data: bytes) -> tuple[Cell, ...]:
    return tuple(_masked(number, text) for number, text in python_cells(name, data).items())


def python_cells(name: str, data: bytes) -> dict[int, str]:
    """The text of each Python cell, by its number among all cells."""
    notebook = _load(name, data)
    try:
        metadata = notebook.get("metadata") or {}
        language = (metadata.get("language_info") or {}).get("name") or (metadata.get("kernelspec") or {}).get(
            "language"
        )
        if language and "python" not in language.lower():
            return {}
        # Format 3 keeps cells in worksheets, and calls their source `input`.
        cells = notebook["cells"] if "worksheets" not in notebook else notebook["worksheets"][0]["cells"]
        texts = [
            (number, with_lf("".join(cell.get("source", cell.get("input")) or "")))
            for number, cell in enumerate(cells, 1)
            if cell["cell_type"] == "code"
            and ((cell.get("metadata") or {}).get("vscode") or {}).get("languageId", "python") == "python"
        ]
    except (AttributeError, LookupError, TypeError):
        raise Unreadable(name, "it is JSON, but not a notebook's list of cells") from None
    if sum(len(text) for _, text in texts) > MAX_CODE_BYTES:
        raise too_large(name, MAX_CODE_BYTES)
    return dict(texts)


def _load(name: str, data: bytes) -> Any:
    if not data.strip():  # editors create a new notebook as an empty file
        return {"cells": []}
    try:
        return json.loads(data)
    except json.JSONDecodeError as error:
        if line := conflict_marker(with_lf(error.doc)):
            raise Unreadable(name, "it has merge-conflict markers", line) from None
        if data.startswith(b"version https://git-lfs"):
            raise Unreadable(name, "it is a Git LFS pointer", help="run `git lfs pull`") from None
        cause = f"the notebook is not valid JSON ({error.msg.removesuffix(' at').lower()})"
        raise Unreadable(name, cause, error.lineno, error.colno) from None
    except UnicodeDecodeError:
        raise Unreadable(name, "the notebook is not UTF-8 text") from None
    except (RecursionError, ValueError):
        raise Unreadable(name, "the notebook's JSON is nested too deeply, or holds too long a number") from None


def stand_in(cell: Cell) -> Cell | None:
    """For a cell that doesn't parse: what it was meant to define is unknown, lest an older definition be checked."""
    names = [match and (match[1] or match[2]) for match in map(_BINDING.match, cell.code.split("\n"))]
    lines = [f"{name} = get_ipython()" if name and _is_name(name) else "" for name in names]
    return replace(cell, code="\n".join(lines), shifts={}) if any(lines) else None


def _is_name(name: str) -> bool:
    return name.isidentifier() and not keyword.iskeyword(name)


def _masked(number: int, text: str) -> Cell:
    # JSON can spell half a surrogate pair, which no parser takes.
    text = text.encode("utf-8", "replace").decode()
    magic = re.match(r"\s*%%(\w+)", text)
    if magic and magic[1] not in _PYTHON_CELL_MAGICS:
        return Cell(number, text, "\n" * text.count("\n"))
    # IPython removes the first line's indentation from every line.
    margin = re.match(r"(?:[ \t]*\n)*([ \t]*)", text)
    assert margin
    lines = text.split("\n")
    shifts = {n: len(margin[1]) for n, line in enumerate(lines, 1) if margin[1] and line.startswith(margin[1])}
    return without_magics(Cell(number, text, "\n".join(line.removeprefix(margin[1]) for line in lines), shifts))


def without_magics(cell: Cell) -> Cell:
    code, shifts = cell.code, dict(cell.shifts)
    pieces, start, line = [], 0, 1
    while start < len(code):
        piece, end, shift = _statement(code, start)
        if shift:
            shifts[line] = shifts.get(line, 0) + shift
        pieces.append(piece)
        line += piece.count("\n")
        start = end
    return replace(cell, code="".join(pieces), shifts=shifts)


def _statement(code: str, start: int) -> tuple[str, int, int]:
    """The statement at `start` as Python, where it ends, and how many characters its first line lost."""
    first_line = code[start : code.index("\n", start)]
    line = first_line.lstrip(" \t")
    indent = first_line[: len(first_line) - len(line)]
    capture = _CAPTURE.match(line)
    target = capture[0] if capture else ""
    if timer := _TIMER.match(line, len(target)):
        body = start + len(indent) + timer.end()
        end = logical_line_end(code, body)
        return indent + target + code[body:end], end, len(timer[0])
    if not capture and not _MAGIC.match(line):
        end = logical_line_end(code, start)
        return code[start:end], end, 0
    end = code.index("\n", start) + 1
    while code.endswith("\\\n", 0, end) and end < len(code):
        end = code.index("\n", end) + 1
    run = _RUN.match(line)
    python = f"{target}get_ipython()" if capture else f"from {_module_of(run[1])} import *" if run else "pass"
    return indent + python + "\n" * code.count("\n", start, end), end, 0


def _module_of(script: str) -> str:
    """The module that `%run` executes. One that an import can't spell gets a name that resolves to nothing."""
    parts = [part for part in script.removesuffix(".py").split("/") if part != "."]
    ups = next((index for index, part in enumerate(parts) if part != ".."), len(parts))
    names = parts[ups:]
    if not names or not all(map(_is_name, names)):
        return "__script_run_by_the_notebook__"
    return "." * (ups + 1 if ups else 0) + ".".join(names)
