"""Terms and names as Python."""

from __future__ import annotations

import json
import keyword
import math
import re
from collections.abc import Mapping

from pyroguard.calculus import algebra
from pyroguard.calculus.printer import ELIDED, show
from pyroguard.calculus.terms import Term
from pyroguard.rewrite.scaffold.families import Unfit

_ARITHMETIC = ("sum", "plus", "mul", "div", "floordiv", "mod", "pow", "min", "max", "size", "within")
_AS_PYTHON = frozenset((*_ARITHMETIC, "lt", "eq", "not", "and", "or", "ite", "truth", "is_none"))


def spell(term: Term, names: Mapping[Term, str]) -> str:
    """`names` has the code for the latents, inputs and indices that are in scope."""
    exact, pending = dict(names), [term]
    while pending:
        inner = pending.pop()
        if inner in exact:
            continue
        if inner.is_const:
            exact[inner] = _constant(inner)
        elif (
            inner.op in _AS_PYTHON
            or (inner.op == "unary" and inner.data == "abs")
            or (inner.op == "apply" and inner.data.name == "shape")
        ):
            pending += inner.args[:1] if inner.op == "within" else inner.args
        else:
            raise Unfit(f"`{show(inner)}` can't be written back as Python")
    code = show(term, exact)
    if ELIDED in code:
        raise Unfit(f"`{code}` is too long to write back as Python")
    return code


def _constant(term: Term) -> str:
    if isinstance(term.data, float) and not math.isfinite(term.data):
        raise Unfit("a bound is infinite on some runs only")
    return json.dumps(term.data, ensure_ascii=False) if isinstance(term.data, str) else repr(term.data)


def spell_name(address: Term, names: Mapping[Term, str], suffix: str = "") -> str:
    """A string literal, or an f-string."""
    if address.is_const:
        return json.dumps(address.data + suffix, ensure_ascii=False)
    parts = []
    for piece in algebra.pieces(address):
        if piece.is_const:
            parts.append(json.dumps(piece.data, ensure_ascii=False)[1:-1].replace("{", "{{").replace("}", "}}"))
        elif piece.op == "spell" and piece.data not in ("int", "any"):
            raise Unfit(f"the name `{show(address)}` can't be written back as Python")
        else:
            parts.append("{" + spell(piece.args[0] if piece.op == "spell" else piece, names) + "}")
    return f'f"{"".join(parts)}{suffix}"'


def identifier(address: Term) -> str:
    """A variable's name for a site."""
    literal = " ".join(piece.data for piece in algebra.pieces(address) if piece.is_const)
    name = "_".join(re.findall(r"[^\W_]+", literal)).lstrip("0123456789_") or "site"
    return name if name.isidentifier() and not keyword.iskeyword(name) else "site"
