"""Which of a project's top-level names can lead to an engine, judged by text alone.

In a large package every module imports Pyro through the package's `__init__`. Few of them have to do with it, and
evaluating one means running the whole package.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from pyroguard.pairs.mentions import names_an_engine, without_prose
from pyroguard.project.outline import imports_in
from pyroguard.project.project import Project

_OF_PYRO = re.compile(r"""pyro|[gG]uide|GUIDE|import_module|\bimport\s*\*|\bsample\(\s*f?["']""")
_STATEMENT_START = re.compile(r"\n(?=[^\s)\]}\"'])")
_DEFINITION = re.compile(r"(?:async +)?(?:def|class) +(\w+)")
_IMPORT = re.compile(r"^[ \t]*(?:from\b[^\n]*?)?\bimport\b[ \t]*(\([^)]*\)|[^\n;]*)", re.MULTILINE)
_ALIAS = re.compile(r"(\w+)\s+as\s+(\w+)")
_TARGETS = re.compile(r"^[ \t]*(?:for +|with .* as +)?([\w, ]+?)(?:[.\[:]| *\+?=(?!=)| in )", re.MULTILINE)
_EMPTY = re.compile(r"(\w+)[^=\n]*=\s*(?:\{\}|\[\]|\w*[dD]ict\(\w*\)|\w*Registry\()")
_DOTTED = re.compile(r"(?<![\w.\"'])\w+(?:\.\w+)*")
_TYPE_TEST = re.compile(r"\bisinstance\([^()]*\)")
_WORD = re.compile(r"\w+")


class _Statement(NamedTuple):
    names: frozenset[str]  # that it binds or changes
    words: frozenset[str]  # the globals that it may read, here or in another module
    leads: bool  # by itself


def may_hold_pairs(project: Project, path: Path) -> bool:
    code = project.code(path)
    if "import pyro" in code or "pyroguard" in code or _OF_PYRO.search(without_prose(code)):
        return True
    leading = leading_names(project, path)
    return any(statement.leads or not leading.isdisjoint(statement.words) for statement in _statements(code))


def leading_names(project: Project, path: Path) -> set[str]:
    """In the file and all that it imports. Equal names in two modules count as one."""
    mentioning: dict[str, list[frozenset[str]]] = defaultdict(list)
    pending: list[str] = []
    for code in _codes(project, path):
        for statement in _statements(code):
            pending += statement.names if statement.leads else ()
            for word in statement.words:
                mentioning[word].append(statement.names)
    found: set[str] = set()
    while pending:
        found.add(name := pending.pop())
        pending += (user for names in mentioning.pop(name, ()) for user in names)
    return found


def _codes(project: Project, path: Path) -> list[str]:
    codes, pending = {path: project.code(path)}, [path]
    while pending:
        importer = pending.pop()
        for name, level in _imports(codes[importer]):
            found = project.resolve(name, importer, level)
            if found is not None and found not in codes and found.suffix == ".py":
                codes[found] = project.code(found)
                pending.append(found)
    return list(codes.values())


@lru_cache(maxsize=2048)
def _imports(code: str) -> tuple[tuple[str, int], ...]:
    return tuple(dict.fromkeys(imports_in(code)))


@lru_cache(maxsize=2048)
def _statements(code: str) -> list[_Statement]:
    code = without_prose(code)
    listed = " , ".join(_IMPORT.findall(code))
    imported = set(_WORD.findall(listed))
    pieces = [(_bound_by(text), text) for text in _top_level(_IMPORT.sub("", code)) if not text.startswith("__all__")]
    own = {name for names, _ in pieces for name in names}
    found = [
        _Statement(frozenset([alias]), frozenset([name]), names_an_engine(name))
        for name, alias in _ALIAS.findall(listed)
    ]
    for names, text in pieces:
        chains = [chain.split(".") for chain in set(_DOTTED.findall(_TYPE_TEST.sub("", text)))]
        words = {chain[0] for chain in chains if chain[0] in own}
        words.update(word for chain in chains if chain[0] in imported or "*" in listed for word in chain)
        is_reflective = "globals()" in text or not imported.isdisjoint(re.findall(r"getattr\(\s*(\w+)", text))
        leads = names_an_engine(text) or is_reflective or _is_a_registry(text, code)
        found.append(_Statement(names, frozenset(words), leads))
    return found


def _top_level(code: str) -> Iterator[str]:
    decorators = ""
    for text in _STATEMENT_START.split(code):
        if text.startswith("@"):
            decorators += f"\n{text}"
        else:
            yield text + decorators
            decorators = ""


def _bound_by(text: str) -> frozenset[str]:
    if defined := _DEFINITION.match(text):
        return frozenset([defined[1]])
    inner = _DEFINITION.findall(text)
    return frozenset([*inner, *_WORD.findall(" ".join(_TARGETS.findall(_DEFINITION.split(text)[0])))])


def _is_a_registry(text: str, code: str) -> bool:
    """An empty container that a function fills, as a decorator may with anything at all."""
    if not (empty := _EMPTY.match(text)) or _DEFINITION.match(text):
        return False
    return "Registry" in text or bool(re.search(rf"\b{empty[1]}(\[.*\] *=[^=]|\.(append|update|setdefault)\()", code))
