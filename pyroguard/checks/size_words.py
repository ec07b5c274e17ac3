"""Write sizes for messages, leaving out those that only shape inference would understand."""

from __future__ import annotations

from collections.abc import Sequence

from pyroguard.calculus.printer import show
from pyroguard.calculus.terms import Application, Const, SizeOf, Term, Var, subterms
from pyroguard.calculus.wording import written

MAX_LENGTH = 24


def readable(size: Term) -> str | None:
    """Return the size as the user's code might spell it, if that is short."""
    text = show(size)
    is_plain = text == written(size) or text == f"len({_measured(size)})" or not any(map(_is_internal, subterms(size)))
    return text if isinstance(size, Const) or (is_plain and len(text) <= MAX_LENGTH) else None


def _measured(size: Term) -> str | None:
    """Return the user's name for the tensor that has this size."""
    shape = size.args[0] if isinstance(size, SizeOf) else None
    return written(shape.args[0]) if isinstance(shape, Application) and shape.args else None


def show_sizes(sizes: Sequence[Term], rows: Term | None = None, *, is_whole: bool = True) -> str:
    """Return a shape as a tuple. The number of `rows` is `n`, unless it is a constant."""
    words = ["n" if size is rows and not isinstance(size, Const) else readable(size) or "?" for size in sizes]
    words = words if is_whole else ["...", *words]
    return f"({words[0]},)" if len(words) == 1 else f"({', '.join(words)})"


def _is_internal(term: Term) -> bool:
    if isinstance(term, SizeOf):
        return not isinstance(term.args[0], Application)
    if isinstance(term, Application):
        return term.function.name != "shape" and not term.function.name.startswith(".")
    return isinstance(term, Var)
