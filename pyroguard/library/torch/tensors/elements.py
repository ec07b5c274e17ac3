"""This module unrolls a short vector of latents, so that a test on their sum or on all of them is decided."""

from __future__ import annotations

from pyroguard.calculus import algebra
from pyroguard.calculus.binders import rebuild
from pyroguard.calculus.domains import SCALAR, Shape
from pyroguard.calculus.terms import Const, Term
from pyroguard.library.torch.tensors.literals import ELEMENTWISE
from pyroguard.values.protocol import Evaluator

MAX_ELEMENTS = 8
MAX_DEPTH = 6


class AtomShapes(dict[Term, Shape | None]):
    """Evaluator state: the shape of each latent; None where it has had two. A term alone doesn't show its shape."""

    def note(self, atom: Term, shape: Shape | None) -> None:
        self[atom] = shape if self.get(atom, shape) == shape else None


def latent_elements(ev: Evaluator, term: Term, shape: Shape) -> tuple[Term, ...] | None:
    count = algebra.integer_of(shape.dims[0]) if shape.rest is None and len(shape.dims) == 1 else None
    if count is None or not 0 < count <= MAX_ELEMENTS:
        return None
    known = ev.state(AtomShapes)

    def at(part: Term, index: int, depth: int) -> Term | None:
        if isinstance(part, Const) or known.get(part) == SCALAR:
            return part
        if known.get(part) == shape:
            return algebra.select(part, algebra.const(index))
        if not isinstance(part, ELEMENTWISE) or not depth:
            return None
        args = [found for arg in part.args if (found := at(arg, index, depth - 1)) is not None]
        return rebuild(part, tuple(args)) if len(args) == len(part.args) else None

    found = [element for index in range(count) if (element := at(term, index, MAX_DEPTH)) is not None]
    return tuple(found) if len(found) == count else None
