"""Decide whether a value keeps a constraint that ties its elements together, such as summing to one."""

from __future__ import annotations

from itertools import pairwise

from pyroguard.calculus import algebra as A
from pyroguard.calculus.algebra import FALSE, ONE, TRUE, ZERO
from pyroguard.calculus.binders import substitute
from pyroguard.calculus.domains import ELEMENTWISE_KINDS, Domain, declared_domain
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import (
    Application,
    Const,
    Div,
    DomainKind,
    Ite,
    Latent,
    LeafRef,
    Param,
    Select,
    Sum,
    Term,
    Vector,
    Within,
    subterms,
)
from pyroguard.compare.supports.membership import in_bounds, is_whole
from pyroguard.logic import shapes
from pyroguard.logic.atoms import between, latents_of, outer_atoms, root_of
from pyroguard.logic.entries import POSITIVE_DIAGONALS, TRIANGULAR_KINDS, bare, function_name, matrix_part
from pyroguard.logic.levels import Levels, moves_freely
from pyroguard.logic.selections import rises_with_operand
from pyroguard.logic.theory import World

# The kinds of domain that hold each kind, bounds aside.
_WIDER: dict[DomainKind, tuple[DomainKind, ...]] = {
    "one_hot": ("counts", "integer"),
    "counts": ("integer",),
    "unit_lower_cholesky": ("lower_cholesky", "lower_triangular"),
    "corr_cholesky": ("lower_cholesky", "lower_triangular"),
    "lower_cholesky": ("lower_triangular",),
    "corr_matrix": ("positive_definite", "positive_semidefinite", "symmetric"),
    "positive_definite": ("positive_semidefinite", "symmetric"),
    "positive_semidefinite": ("symmetric",),
}
_VECTOR_KINDS = ("simplex", "one_hot", "counts", "sphere", "ordered")
_UNIT_DIAGONALS = ("unit_lower_cholesky", "corr_cholesky", "corr_matrix")  # at least in the first row
# torch lets a sum or a length be off by a millionth. Between the two, nothing is claimed.
_ROUNDING_ERROR, _CLEAR_ERROR = A.const(1e-7), A.const(1e-5)
# An epsilon in a divisor matters only where the rest is tiny, which is no reason to report it.
_MODERATE, _GROSS_ERROR = (A.const(0.05), A.const(5)), A.const(1e-3)


def kind_within(inner: DomainKind, outer: DomainKind) -> bool:
    return inner == outer or outer == "real" or outer in _WIDER.get(inner, ())


@record
class Structure:
    """A domain of tensors whose last axis has `width` elements, if that is known."""

    domain: Domain
    width: Term | None
    world: World

    def violation(self, value: Term) -> tuple[Term, Term]:
        """Return the condition that the value may lack the structure, and when it surely does.

        The value must be as the code gave it: reading it moves a selection inside the structure that it picks from.
        """
        if self.domain.kind in ELEMENTWISE_KINDS:
            return (A.not_(is_whole(self.world.read(value))) if self.domain.kind == "integer" else FALSE), TRUE
        if isinstance(value, Ite):
            (a, a_sure), (b, b_sure) = map(self.violation, value.args[1:])
            # `torch.where` mixes the elements of its arms, and takes the structure off those that declare one.
            whole = all(isinstance(arm, Ite) or declared_domain(arm) is not None for arm in value.args[1:])
            sure = A.ite(value.args[0], A.and_(a, a_sure), A.and_(b, b_sure))
            return A.ite(value.args[0], a, b) if whole else TRUE, sure
        declared = self._declared(value)
        if declared is not None and kind_within(declared.kind, self.domain.kind):
            has_zeros = function_name(bare(value)) == "softmax" and self.domain.low_open and not declared.low_open
            return A.const(has_zeros), A.const(not has_zeros)
        read = self.world.read(value)
        if declared is not None and declared.kind not in ELEMENTWISE_KINDS and self._is_free(bare(read)):
            return TRUE, TRUE  # it ranges over all of another structure
        if self.domain.kind not in _VECTOR_KINDS:
            possible, sure = self._matrix_violation(value)
        elif self.domain.kind == "simplex" and (total := self._total(value)) is not None:
            possible = A.or_(_off(total, ONE, _ROUNDING_ERROR), A.not_(in_bounds(read, self.domain)))
            sure = A.or_(_off(total, ONE, _CLEAR_ERROR), A.lt(read, ZERO))
        elif self.domain.kind == "ordered" and (falls := self._falls(value)) is not None:
            possible, sure = falls, TRUE
        else:
            possible, sure = TRUE, self._vector_violation(value, read)
        return possible, TRUE if possible is TRUE and self._is_loose(read) else sure

    def _declared(self, value: Term) -> Domain | None:
        if not isinstance(bare(value), Latent):
            return declared_domain(value)
        read = self.world.read(value)
        return declared_domain(value if isinstance(bare(read), Select) else read)

    def _total(self, value: Term) -> Term | None:
        """Return the sum along the last axis."""
        declared = self._declared(value)
        if declared is not None and declared.kind in ("simplex", "one_hot"):
            return ONE
        if isinstance(value, Vector) and not any(isinstance(row, Vector) for row in value.args):
            return A.add(*value.args) if self.width in (None, A.const(len(value.args))) else None
        if isinstance(value, Sum) and self.width is not None:
            totals = [total for arg in value.args if (total := self._total(arg)) is not None]
            if len(totals) == len(value.args):
                return A.linear(0, ((self.width, value.constant), *zip(totals, value.weights, strict=True)))
        return A.mul(self.width, value) if isinstance(value, Const) and self.width is not None else None

    def _falls(self, value: Term) -> Term | None:
        """Return the condition that an element is no greater than the one before it."""
        if rises_with_operand(value):
            return self._falls(value.args[0])
        if isinstance(value, Vector) and not any(isinstance(row, Vector) for row in value.args):
            steps = [A.le(after, before) for before, after in pairwise(value.args)]
            return A.or_(*steps) if self.width in (None, A.const(len(value.args))) else None
        declared = self._declared(value)
        return FALSE if declared is not None and declared.kind == "ordered" else None

    def _vector_violation(self, value: Term, read: Term) -> Term:
        kind, width = self.domain.kind, self.width
        if kind == "ordered":
            return FALSE
        if kind == "simplex" and width is not ONE and self._is_shared_wrongly(read):
            return TRUE
        level = Levels(self.world).value(self._with_ranges(value), width)
        if level is None or width is None:
            return A.not_(in_bounds(read, self.domain, open_ends=False))
        total = A.mul(width, level, level if kind == "sphere" else ONE)
        free = (A.unary("abs", atom) for atom in outer_atoms(level) if self._is_free(atom))
        moderate = A.and_(*(between(size, *_MODERATE, False, False) for size in free))
        return A.and_(moderate, _off(total, self.domain.high if kind == "counts" else ONE, _GROSS_ERROR))

    def _is_shared_wrongly(self, value: Term) -> bool:
        """Return whether free elements are normalised along another axis, or by their sum although they may be
        negative.
        """
        core = bare(value)
        if function_name(core) == "softmax" and core.sort == "real" and function_name(core.args[0]) == "shaped":
            return A.integer_of(core.args[1]) != -1 and self._is_loose(core.args[0].args[0])
        if not isinstance(core, Div) or function_name(total := bare(core.args[1])) != "sum" or total.sort == "any":
            return False
        # Without `keepdim`, the sums of the rows line up with the columns.
        label = total.args[1].args
        is_matrix = len(shapes.from_term(label[0]).dims) > 1
        misaligned = is_matrix and len(label) == 3 and label[1:] != (A.const(-1), TRUE)
        return self._is_loose(core.args[0]) and (misaligned or self._is_free(core.args[0]))

    def _is_free(self, atom: Term) -> bool:
        if isinstance(atom, Latent):
            return moves_freely(atom, self.world)
        if isinstance(atom, LeafRef):
            return bool(atom.leaf.free and not atom.leaf.data)
        return isinstance(atom, Param) or (isinstance(atom, Application) and atom.function.free)

    def _with_ranges(self, value: Term) -> Term:
        return substitute(value, {latent: self.world.read(latent) for latent in latents_of(value)})

    def _matrix_violation(self, value: Term) -> tuple[Term, Term]:
        kind, value = self.domain.kind, self._with_ranges(value)
        below, diagonal, above = (matrix_part(value, part) for part in ("below", "diagonal", "above"))
        if diagonal is None:
            return TRUE, FALSE
        flat = A.le(diagonal, ZERO) if kind in POSITIVE_DIAGONALS else FALSE
        if kind in _UNIT_DIAGONALS:
            is_identity = (below, diagonal, above) == (ZERO, ONE, ZERO)
            uneven = (
                _off(diagonal, ONE, _CLEAR_ERROR) if self._is_loose(diagonal) or isinstance(diagonal, Const) else flat
            )
            return A.const(not is_identity), uneven
        if kind == "positive_semidefinite":
            flat = A.lt(diagonal, ZERO)
        is_shaped = above is ZERO and (kind in TRIANGULAR_KINDS or below is ZERO)
        return flat if is_shaped else TRUE, flat

    def _is_loose(self, value: Term) -> bool:
        """Elements that move one by one can't keep a constraint that ties them together."""
        atoms = list(outer_atoms(value))
        if len(atoms) != 1:
            return False
        root, selectors = root_of(atoms[0])
        tied = any(isinstance(part, Within) and part.kind not in ELEMENTWISE_KINDS for part in _outside(value, root))
        # A selection may sort the elements, or copy them into a pattern.
        patterned = self.domain.kind in ("ordered", "symmetric") and not all(isinstance(s, Const) for s in selectors)
        discrete = isinstance(root, Latent) and self.world.continuous(root) is not TRUE
        return self._is_free(root) and not (tied or patterned or discrete)


def _outside(value: Term, atom: Term) -> set[Term]:
    """Return the subterms of the value that aren't only inside the atom."""
    inner = set(subterms(*atom.args))
    return {part for part in subterms(value) if part not in inner}


def _off(value: Term, target: Term, slack: Term) -> Term:
    return A.or_(A.lt(A.add(target, slack), value), A.lt(value, A.sub(target, slack)))
