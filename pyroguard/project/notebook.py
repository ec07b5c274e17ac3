"""The reader of a notebook's JSON, which gives its code cells."""

from __future__ import annotations

import json
import keyword
import re
from dataclasses import replace
from typing import Any

from pyroguard.project.syntax import tree_of
from pyroguard.project.text import CodeCell, Unreadable, conflict_marker, refuse_if_too_long, with_lf

_BINDING = re.compile(r"(?:def|class)[ \t]+(\w+)|(\w+)[ \t]*=(?!=)")


def code_cells(name: str, data: bytes) -> tuple[CodeCell, ...]:
    from pyroguard.project.index import Index
    from pyroguard.project.masking import as_python

    def is_bound(variable: str) -> bool:
        earlier = Index(cells)
        imported = (alias for alias, _ in earlier.aliases)
        return variable in imported or any(variable in one.blocks[0].binds for one in earlier.statements)

    cells: list[CodeCell] = []
    for number, saved in python_cells(name, data).items():
        text = saved.encode("utf-8", "replace").decode()  # JSON can spell half a surrogate pair, which no parser takes
        cells.append(as_python(CodeCell(number, text, text), is_bound))
    return tuple(cells)


def python_cells(name: str, data: bytes) -> dict[int, str]:
    """Return the text of each Python cell, by its number among all cells."""
    notebook = _load(name, data)
    try:
        metadata = notebook.get("metadata") or {}
        language = (metadata.get("language_info") or {}).get("name") or (metadata.get("kernelspec") or {}).get(
            "language"
        )
        # Format 3 keeps cells in worksheets, and calls their source `input`.
        cells = [cell for sheet in notebook.get("worksheets", [notebook]) for cell in sheet["cells"]]
        texts = {
            number: text
            for number, cell in enumerate(cells, 1)
            if cell["cell_type"] == "code"
            and _is_for_the_kernel(cell, text := with_lf("".join(cell.get("source", cell.get("input")) or "")))
        }
        is_python = not language or "python" in language.lower()
    except (AttributeError, LookupError, TypeError):
        raise Unreadable(name, "it is JSON, but not a notebook's list of cells") from None
    # Kernels that run Python go by many names, such as `pyspark`, and metadata can be stale.
    if not is_python and not any(map(_has_an_import, texts.values())):
        return {}
    refuse_if_too_long(name, "".join(texts.values()))
    return texts


def _is_for_the_kernel(cell: Any, text: str) -> bool:
    """Tell whether the kernel can run the cell. Jupyter runs it whatever language VS Code has noted."""
    language = ((cell.get("metadata") or {}).get("vscode") or {}).get("languageId", "python")
    return language == "python" or text.lstrip().startswith(("%", "!")) or tree_of(text) is not None


def _has_an_import(text: str) -> bool:
    lines = map(str.strip, text.split("\n"))
    return any(line.startswith(("%run ", "from ")) or (line.startswith("import ") and tree_of(line)) for line in lines)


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


def stand_in(cell: CodeCell) -> CodeCell | None:
    """Replace a cell that doesn't parse by one that makes its definitions unknown, so that no older one is checked."""
    names = [match and (match[1] or match[2]) for match in map(_BINDING.match, cell.code.split("\n"))]
    lines = [f"{name} = get_ipython().left_out" if name and _is_name(name) else "" for name in names]
    return replace(cell, code="\n".join(lines), shifts={}) if any(lines) else None


def _is_name(name: str) -> bool:
    return name.isidentifier() and not keyword.iskeyword(name)
