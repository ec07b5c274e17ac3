"""Which functions may be a guide's model, judged by their names and their text."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import lru_cache

import libcst as cst

from pyroguard.frontend.scopes import Definition
from pyroguard.values.model import Closure

GUIDE = re.compile(r"guide(?![a-z])|Guide(?![a-z])|GUIDE(?![A-Z])")
MODEL = re.compile(r"model(?![a-z])|Model(?![a-z])|MODEL(?![A-Z])|^forward$|^__call__$")
_SPELLINGS = {"guide": "model", "Guide": "Model", "GUIDE": "MODEL"}
_FIRST_STRING = re.compile(r"""\(\s*(?:name\s*=\s*)?f?["']([^"'\n]+)""")
_SCORES = re.compile(r"\bobs\s*=|\b(factor|observe)\(")
_GENERATES = re.compile(r"prior|generat|joint", re.IGNORECASE)


def model_name(guide: str) -> str:
    return GUIDE.sub(lambda word: _SPELLINGS[word[0]], guide)


def is_named_as_a_model(name: str) -> bool:
    return bool(MODEL.search(name)) and not GUIDE.search(name)


def by_shared_names(guide: Closure, functions: Mapping[str, Closure]) -> list[str]:
    """Those that look like models and spell some of the guide's site names, the likeliest first."""
    stem = GUIDE.sub("", guide.name.rpartition(".")[2]).strip("_")
    wanted = set(_FIRST_STRING.findall(_text(guide)))
    shared: dict[str, int] = {}
    for name, function in functions.items():
        if name == stem:
            shared[name] = len(wanted) + 1
        elif wanted and not GUIDE.search(name):
            text = _text(function)
            if MODEL.search(name) or _GENERATES.search(name) or _SCORES.search(text):
                shared[name] = len(wanted.intersection(_FIRST_STRING.findall(text)))
    return sorted((name for name in shared if shared[name]), key=lambda name: -shared[name])


@lru_cache(maxsize=128)
def _text(function: Closure) -> str:
    assert isinstance(function.definition, Definition)
    return cst.Module([]).code_for_node(function.definition.node)
