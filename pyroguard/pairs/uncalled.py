"""Engines inside functions that the script never calls, as in a library or a test suite."""

from __future__ import annotations

import re
from collections import defaultdict

import libcst as cst

from pyroguard.frontend import classes
from pyroguard.frontend.scopes import Definition
from pyroguard.pairs import inputs
from pyroguard.pairs.script import Defined, Script
from pyroguard.values.model import Class, Closure, Descriptor, Value
from pyroguard.values.protocol import Arguments

_ENGINE_WORDS = re.compile(
    r"\b(SVI|Importance|CSIS|SMCFilter|MCMC|MetropolisHastings|WeighedPredictive|ReweightedWakeSleep|EnergyDistance"
    r"|\w*ELBO|Trace_MMD|differentiable_loss|loss_and_grads|evaluate_loss|psis_diagnostic|\w*svi\w*\.step)\b"
)
_HEADER = re.compile(r"^([ \t]*)(?:async +)?(def|class) +(\w+)", re.MULTILINE)
_WORD = re.compile(r"\w+")


def explore(script: Script) -> None:
    mentions = _names_that_lead_to_engines(script)
    own = [d for d in script.definitions if d.frame.kind == "module" and d.frame.scope is script.scope]
    targets = [(defined, name) for defined in own for name in _callables(script, defined) if name in mentions]
    # Callers first: what they reach then gets their arguments, not leaves.
    called = {word for _, name in targets for word in mentions[name] - {name}}
    for defined, name in sorted(targets, key=lambda target: target[1] in called):
        if not _has_run(script, defined, name):
            script.explore("uncalled", lambda: _call(script, defined, name))  # noqa: B023


def _callables(script: Script, defined: Defined) -> list[str]:
    if isinstance(defined.plain, Closure):
        return [defined.plain.name]
    fields = (script.ev.heap.fields(owner.address) for owner in inputs.user_classes(defined.plain))
    methods = (name for own in fields for name, held in own.items() if isinstance(classes.unwrapped(held), Closure))
    return list(dict.fromkeys(methods))


def _function(script: Script, defined: Defined, name: str) -> Value:
    plain = defined.plain
    return plain if isinstance(plain, Closure) else script.ev.member(plain, name)


def _has_run(script: Script, defined: Defined, name: str) -> bool:
    held = _function(script, defined, name)
    function = classes.unwrapped(held)
    if not (isinstance(function, Closure) and isinstance(function.definition, Definition)):
        return True
    node: cst.CSTNode = function.definition.node
    if isinstance(defined.plain, Closure) or isinstance(held, Descriptor):
        return any(entered is node for entered, _ in script.ev.entered)
    return any(entered is node and cls and defined.plain in (cls, *cls.ancestors) for entered, cls in script.ev.entered)


def _call(script: Script, defined: Defined, name: str) -> None:
    ev, plain = script.ev, defined.plain
    callee: Value = plain
    if isinstance(plain, Class):
        held = ev.member(plain, name)
        is_static = isinstance(held, Descriptor) and held.kind in ("staticmethod", "classmethod")
        holder = plain if is_static else inputs.construct(ev, plain, script.decorated)
        if name == "__init__":
            return
        callee = ev.attribute(holder, name)
    found = inputs.signature(ev, callee, {})
    ev.call(callee, inputs.leaves(ev, found) if found else Arguments())


def _names_that_lead_to_engines(script: Script) -> dict[str, set[str]]:
    """The names of the functions that mention an engine or, by name, one another; each with the words in it."""
    codes = [code for scope in script.ev.modules.values() if scope.source for code in scope.source.codes]
    if not any(_ENGINE_WORDS.search(code) for code in codes):
        return {}
    words: dict[str, set[str]] = defaultdict(set)
    leading: set[str] = set()
    for code in codes:
        enclosing: list[tuple[int, str, str]] = []
        headers = list(_HEADER.finditer(code))
        for header, following in zip(headers, [*headers[1:], None], strict=False):
            indent, keyword, name = len(header[1]), header[2], header[3]
            enclosing = [*(outer for outer in enclosing if outer[0] < indent), (indent, keyword, name)]
            text = code[header.end() : following.start() if following else None]
            if not indent:  # the script's own statements may follow
                text = re.split(r"\n(?=[^\s#)\]\"'])", text, maxsplit=1)[0]
            owners = [n for _, kind, n in enclosing if kind == "def" or name == "__init__"]
            for owner in owners:
                words[owner].update(_WORD.findall(text))
            if _ENGINE_WORDS.search(text):
                leading.update(owners)
    while more := {name for name, used in words.items() if name not in leading and used & (leading - {"__init__"})}:
        leading |= more
    return {name: words[name] for name in leading}
