"""This module prints terms and site names as Python code."""

from __future__ import annotations

import json
import keyword
import math
import re
from collections.abc import Mapping

from pyroguard.calculus import algebra
from pyroguard.calculus.printer import ELIDED, show, show_exactly
from pyroguard.calculus.terms import (
    And,
    Application,
    Const,
    Div,
    Eq,
    FloorDiv,
    Formatted,
    IsNone,
    Ite,
    Lt,
    Max,
    Min,
    Mod,
    Mul,
    Not,
    Or,
    Plus,
    Pow,
    SizeOf,
    Sum,
    Term,
    Truth,
    UnaryCall,
    Within,
)
from pyroguard.rewrite.scaffold.families import Unfit

_ARITHMETIC = (Sum, Plus, Mul, Div, FloorDiv, Mod, Pow, Min, Max, SizeOf, Within)
_AS_PYTHON = (*_ARITHMETIC, Lt, Eq, Not, And, Or, Ite, Truth, IsNone)


def spell(term: Term, names: Mapping[Term, str]) -> str:
    """Return the code for a term. `names` has the code for the latents, inputs and indices in scope."""
    exact, pending = dict(names), [term]
    while pending:
        inner = pending.pop()
        if inner in exact:
            continue
        if isinstance(inner, Const):
            exact[inner] = _constant(inner)
        elif (
            isinstance(inner, _AS_PYTHON)
            or (isinstance(inner, UnaryCall) and inner.name == "abs")
            or (isinstance(inner, Application) and inner.function.name == "shape")
        ):
            pending += inner.args[:1] if isinstance(inner, Within) else inner.args
        else:
            raise Unfit(f"`{show(inner)}` can't be written back as Python")
    code = show_exactly(term, exact)
    if ELIDED in code:
        raise Unfit(f"`{code}` is too long to write back as Python")
    return code


def _constant(term: Const) -> str:
    if isinstance(term.value, float) and not math.isfinite(term.value):
        raise Unfit("a bound is infinite on some runs only")
    return json.dumps(term.value, ensure_ascii=False) if isinstance(term.value, str) else repr(term.value)


def spell_name(address: Term, names: Mapping[Term, str], suffix: str = "") -> str:
    """Return the code for a site's name, as a string literal or an f-string."""
    if isinstance(address, Const):
        return json.dumps(address.text + suffix, ensure_ascii=False)
    parts = []
    for piece in algebra.pieces(address):
        if isinstance(piece, Const):
            parts.append(json.dumps(piece.value, ensure_ascii=False)[1:-1].replace("{", "{{").replace("}", "}}"))
        elif isinstance(piece, Formatted) and piece.spec not in ("int", "any"):
            raise Unfit(f"the name `{show(address)}` can't be written back as Python")
        else:
            parts.append("{" + spell(piece.args[0] if isinstance(piece, Formatted) else piece, names) + "}")
    return f'f"{"".join(parts)}{suffix}"'


def identifier(address: Term) -> str:
    """Derive a variable name from a site's name."""
    literal = " ".join(piece.text for piece in algebra.pieces(address) if isinstance(piece, Const))
    name = "_".join(re.findall(r"[^\W_]+", literal)).lstrip("0123456789_") or "site"
    return name if name.isidentifier() and not keyword.iskeyword(name) else "site"
