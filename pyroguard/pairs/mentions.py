"""Which code may lead to an engine, judged by the words in its text. It only steers the evaluator's effort."""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache

from pyroguard.frontend.machine import Machine
from pyroguard.project.lexing import COMMENT, STRING
from pyroguard.project.outline import imports_in

MAX_UNLOADED_FILES = 50
_ENGINE_WORDS = re.compile(
    r"\b(SVI|Importance|CSIS|SMCFilter|MCMC|MetropolisHastings|WeighedPredictive|ReweightedWakeSleep|EnergyDistance"
    r"|\w*ELBO|Trace_MMD|differentiable_loss|loss_and_grads|evaluate_loss|psis_diagnostic|vi_eig"
    r"|vectorized_importance_weights|\w*svi\w*\.step)\b"
)
_ENGINE_HINT = re.compile(r"SVI|svi|[iI]mportance|CSIS|SMC|MCMC|Metropolis|Weigh|Wake|Energy|ELBO|MMD|loss|psis|_eig")
_HEADER = re.compile(r"^([ \t]*)(?:async +)?(def|class) +(\w+)", re.MULTILINE)
_INNER_IMPORT = re.compile(r"^[ \t]+(?:from|import) .*", re.MULTILINE)
_WORD = re.compile(r"\w+")
_PROSE = re.compile(f"{COMMENT}|{STRING}", re.DOTALL)


@dataclass(frozen=True, slots=True)
class _Text:
    """A function's, under its qualified name. A class's is that of its bases and its constructor."""

    name: str
    words: frozenset[str]
    names_an_engine: bool


class Leads(dict[str, frozenset[str]]):
    """The functions that mention an engine or, by name, one another; each with the words in it."""

    def within(self, name: str) -> bool:
        """Whether the function leads, or a function or a class around it does."""
        while name and name not in self:
            name = name.rpartition(".")[0]
        return bool(name)


def leads(ev: Machine) -> Leads:
    texts = [text for code in _codes(ev) for text in _texts(code)]
    mentioning: dict[str, list[_Text]] = defaultdict(list)
    pending = [text for text in texts if text.names_an_engine]
    for text in texts if pending else ():
        for word in text.words:
            mentioning[word].append(text)
    found = Leads()
    while pending:
        text = pending.pop()
        found[text.name] = text.words | found.get(text.name, frozenset())
        called = text.name.rpartition(".")[2]
        if called != "__init__":  # a constructor is called by its class's name
            pending += mentioning.pop(called, ())
    return found


def _codes(ev: Machine) -> list[str]:
    """That of the loaded modules, and of those that their functions would import."""
    loaded = [(path, code) for path, scope in ev.modules.items() if scope.source for code in scope.source.codes]
    codes, seen = [code for _, code in loaded], set(ev.modules)
    pending = [(path, _inner_imports(code)) for path, code in loaded]
    while pending and len(seen) < len(ev.modules) + MAX_UNLOADED_FILES:
        importer, imports = pending.pop()
        for name, level in imports:
            path = ev.project.resolve(name, importer, level) if level or not ev.library.owns(name) else None
            if path is not None and path not in seen and path.suffix == ".py":
                seen.add(path)
                codes.append(ev.project.code(path))
                pending.append((path, tuple(imports_in(codes[-1]))))
    return codes


@lru_cache(maxsize=1024)
def _inner_imports(code: str) -> tuple[tuple[str, int], ...]:
    return tuple(imports_in("\n".join(_INNER_IMPORT.findall(code))))


def names_an_engine(code: str) -> bool:
    return bool(_ENGINE_HINT.search(code) and _ENGINE_WORDS.search(code))


@lru_cache(maxsize=2048)
def without_prose(code: str) -> str:
    return _PROSE.sub(_unless_code, code)


def _unless_code(token: re.Match[str]) -> str:
    """A string of one word may be for `getattr`, and one with braces may be an f-string."""
    text = token[0]
    return text if text[0] != "#" and "\n" not in text and (" " not in text or "{" in text) else " "


@lru_cache(maxsize=1024)
def _texts(code: str) -> list[_Text]:
    """Each stretch of text counts for the function that it is in, and for the functions around that."""
    code = without_prose(code)
    stretches: dict[str, list[str]] = defaultdict(list)
    enclosing: list[tuple[int, str, str]] = []
    headers = list(_HEADER.finditer(code))
    for header, following in zip(headers, [*headers[1:], None], strict=False):
        indent, keyword, name = len(header[1]), header[2], header[3]
        enclosing = [outer for outer in enclosing if outer[0] < indent]
        enclosing.append((indent, keyword, f"{enclosing[-1][2]}.{name}" if enclosing else name))
        text = code[header.end() : following.start() if following else None]
        text = re.split(r"\n(?=[^\s#)\]\"'])", text, maxsplit=1)[0]  # the script's own statements may follow
        for _, kind, owner in enclosing:
            if kind == "def" or keyword == "class" or name == "__init__":
                stretches[owner].append(text)
    joined = {name: "\n".join(parts) for name, parts in stretches.items()}
    return [_Text(name, frozenset(_WORD.findall(text)), names_an_engine(text)) for name, text in joined.items()]
