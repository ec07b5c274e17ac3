"""Which functions may lead to an engine, judged by the words in their text. It only steers the evaluator's effort."""

from __future__ import annotations

import re
from collections import defaultdict
from functools import lru_cache

from pyroguard.frontend.machine import Machine
from pyroguard.project.lexing import COMMENT, STRING

_ENGINE_WORDS = re.compile(
    r"\b(SVI|Importance|CSIS|SMCFilter|MCMC|MetropolisHastings|WeighedPredictive|ReweightedWakeSleep|EnergyDistance"
    r"|\w*ELBO|Trace_MMD|differentiable_loss|loss_and_grads|evaluate_loss|psis_diagnostic|\w*svi\w*\.step)\b"
)
_HEADER = re.compile(r"^([ \t]*)(?:async +)?(def|class) +(\w+)", re.MULTILINE)
_WORD = re.compile(r"\w+")
_PROSE = re.compile(f"{COMMENT}|{STRING}", re.DOTALL)


def leading_names(ev: Machine) -> dict[str, set[str]]:
    """The names of the functions that mention an engine or, by name, one another; each with the words in it."""
    codes = [code for scope in ev.modules.values() if scope.source for code in scope.source.codes]
    if not any(map(_mentions_an_engine, codes)):
        return {}
    words: dict[str, set[str]] = defaultdict(set)
    leading: set[str] = set()
    for code in codes:
        for name, text in _functions(code):
            words[name].update(_WORD.findall(_PROSE.sub(_unless_code, text)))
            if _ENGINE_WORDS.search(text):
                leading.add(name)
    newest = leading - {"__init__"}  # a constructor is called by its class's name
    while newest := {name for name, used in words.items() if name not in leading and not used.isdisjoint(newest)}:
        leading |= newest
        newest.discard("__init__")
    return {name: words[name] for name in leading}


def _unless_code(token: re.Match[str]) -> str:
    """A string of one word may be for `getattr`, and one with braces may be an f-string."""
    return token[0] if token[0][0] != "#" and (" " not in token[0] or "{" in token[0]) else " "


@lru_cache(maxsize=1024)
def _mentions_an_engine(code: str) -> bool:
    return _ENGINE_WORDS.search(code) is not None


def _functions(code: str) -> list[tuple[str, str]]:
    """Each stretch of a function's text, under its name and those of the functions around it."""
    found = []
    enclosing: list[tuple[int, str, str]] = []
    headers = list(_HEADER.finditer(code))
    for header, following in zip(headers, [*headers[1:], None], strict=False):
        indent, keyword, name = len(header[1]), header[2], header[3]
        enclosing = [*(outer for outer in enclosing if outer[0] < indent), (indent, keyword, name)]
        text = code[header.end() : following.start() if following else None]
        if not indent:  # the script's own statements may follow
            text = re.split(r"\n(?=[^\s#)\]\"'])", text, maxsplit=1)[0]
        found += [(owner, text) for _, kind, owner in enclosing if kind == "def" or name == "__init__"]
    return found
