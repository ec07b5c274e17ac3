"""Evaluate a term in the runs where each free tensor has one value in all its elements.

Sums, norms and matrix products are uninterpreted, so no witness can rest on one. In these runs they are plain
arithmetic. The runs are few, so they prove nothing, and they show only a fault that survives a small change of the
elements: one that is a strict inequality between continuous functions.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import field

from pyroguard.calculus import algebra as A
from pyroguard.calculus.algebra import ONE, ZERO
from pyroguard.calculus.binders import rebuild
from pyroguard.calculus.domains import ELEMENTWISE_KINDS
from pyroguard.calculus.records import mutable
from pyroguard.calculus.terms import (
    Application,
    Const,
    Div,
    Latent,
    LeafRef,
    Max,
    Min,
    Mul,
    Param,
    Pow,
    Select,
    SizeOf,
    Sum,
    Term,
    UnaryCall,
    Var,
    Within,
)
from pyroguard.logic import shapes
from pyroguard.logic.atoms import ATOMS, outer_atoms, root_of
from pyroguard.logic.entries import bare, function_name
from pyroguard.logic.theory import World

# Of the elements' one value, and of how many make one result. Such a function takes that count as its last argument.
_REDUCTIONS: dict[str, Callable[[Term, Term], Term]] = {
    "sum": A.mul,
    "mean": lambda x, count: x,
    "std": lambda x, count: ZERO,
    "var": lambda x, count: ZERO,
    "length": lambda x, count: A.mul(A.unary("sqrt", count), A.unary("abs", x)),
    "direction": lambda x, count: A.div(x, A.mul(A.unary("sqrt", count), A.unary("abs", x))),
    "logsumexp": lambda x, count: A.add(x, A.unary("log", count)),
    "softmax": lambda x, count: A.div(ONE, count),
    "matmul": A.mul,
    "einsum": A.mul,
}
_PRODUCTS = ("matmul", "einsum")  # all their other arguments that are numbers are factors
_SHOW_SHAPES = ("index", "narrow", "permute", "reshape")
_CONTINUOUS = (Sum, Mul, Div, Pow, Min, Max)


def is_noise(atom: Term) -> bool:
    """Return whether the term comes from a random draw that is not a site."""
    root = root_of(atom)[0]
    return isinstance(root, LeafRef) and bool(root.leaf.random)


def moves_freely(latent: Term, world: World) -> bool:
    """Return whether each element can take any value in one range that they all share."""
    return world.is_free(latent) and world.range_of(latent) is A.TRUE


def _is_continuous(term: Term) -> bool:
    return term.name not in A.ROUNDINGS if isinstance(term, UnaryCall) else isinstance(term, _CONTINUOUS)


def _width_before(selector: Term) -> Term | None:
    """Return the last size of the tensor that is selected from, where the selector starts with that tensor's shape."""
    dims = shapes.from_term(selector.args[0]).dims if function_name(selector) in _SHOW_SHAPES else ()
    return dims[-1] if dims else None


@mutable
class Levels:
    world: World
    _known: dict[tuple[Term, Term | None], Term | None] = field(default_factory=dict)
    _rewritten: dict[Term, Term] = field(default_factory=dict)

    def everywhere(self, term: Term) -> Term:
        """Return the term, with a value for each function in it that has one in these runs."""
        if term not in self._rewritten:
            core = term.args[0] if isinstance(term, Within) else term
            root = bare(root_of(core)[0])
            found = self.value(term) if isinstance(root, Application) and not root.function.free else None
            if found is None:
                found = rebuild(core, tuple(map(self.everywhere, core.args))) if _is_continuous(core) else core
                found = term if found is core else found
            self._rewritten[term] = found
        return self._rewritten[term]

    def value(self, term: Term, width: Term | None = None) -> Term | None:
        """Return what each element is; None if they may differ. `width` is the size of the last axis."""
        if (term, width) not in self._known:
            self._known[term, width] = self._compute(term, width)
        return self._known[term, width]

    def _compute(self, term: Term, width: Term | None) -> Term | None:
        args = term.args
        if isinstance(term, (Const, SizeOf, Var, Param)):
            return term
        if isinstance(term, Latent):
            return term if moves_freely(term, self.world) else None
        if isinstance(term, LeafRef):
            return term if term.leaf.free and not term.leaf.data else None
        if isinstance(term, Select):
            return self.value(args[0], _width_before(args[1]))
        if isinstance(term, Within):
            return self._bounded(term, width)
        if isinstance(term, Application):
            return self._applied(term)
        if not _is_continuous(term):
            return None
        values = [found for arg in args if (found := self.value(arg, width)) is not None]
        return rebuild(term, tuple(values)) if len(values) == len(args) else None

    def _bounded(self, term: Within, width: Term | None) -> Term | None:
        inner, low, high = term.args
        value = self.value(inner, width)
        if value is None or type(value) not in ATOMS or (isinstance(inner, Application) and not inner.function.free):
            return value
        if term.kind == "simplex":
            return None if width is None or isinstance(inner, Select) else A.div(ONE, width)
        fixed = term.kind in ELEMENTWISE_KINDS and isinstance(low, Const) and isinstance(high, Const)
        return rebuild(term, (value, low, high)) if fixed else None

    def _applied(self, term: Application) -> Term | None:
        name, args = term.function.name, term.args
        if name == "shaped":
            shape = shapes.from_term(args[1])
            return self.value(args[0], shape.dims[-1] if shape.dims else None)
        if term.free:
            return term
        if term.sort == "any":  # a form of the call that isn't modelled
            return None
        if name == "linear" and len(args) == 3 and function_name(args[1]) == "shaped":
            count = shapes.dim(shapes.from_term(args[1].args[1]), -1)
            product, bias = self._reduced("matmul", args[:2], count), self.value(args[2])
            return None if product is None or bias is None else A.add(product, bias)
        if name not in _REDUCTIONS or len(args) < 2:
            return None
        operands = [arg for arg in args[:-1] if arg.sort != "str"] if name in _PRODUCTS else args[:1]
        return self._reduced(name, operands, args[-1])

    def _reduced(self, name: str, operands: Sequence[Term], count: Term) -> Term | None:
        values = [found for operand in operands if (found := self.value(operand)) is not None]
        # Simulated data is never level: its mean stays near the middle of its range.
        is_data = bool(atoms := list(outer_atoms(*values))) and all(map(is_noise, atoms))
        return None if is_data or len(values) < len(operands) else _REDUCTIONS[name](A.mul(*values), count)
