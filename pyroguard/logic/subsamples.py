"""Minibatches: the rows of a random subsample, which are distinct, and a loader's batches, which may be short."""

from __future__ import annotations

from pyroguard.calculus import algebra
from pyroguard.calculus.terms import Function, Term, subterms
from pyroguard.logic.atoms import congruent, outer_atoms
from pyroguard.logic.entries import bare, function_name

_ROW = Function("subsample_row", "int")
_UNEVEN = Function("batch_number", "int")


def subsample_row(indices: Term, position: Term) -> Term:
    return algebra.apply(_ROW, indices, position)


def spells_subsample_row(hole: Term) -> bool:
    """Whether a hole in a name holds such a row, and nothing else."""
    return (value := _spelt(hole)).op == "apply" and value.data == _ROW


def same_if_distinct(left: Term, right: Term) -> Term:
    """When two holes spell the same, given that different positions hold different values."""
    if spells_subsample_row(left) and spells_subsample_row(right):
        left, right = _spelt(left), _spelt(right)
    return algebra.TRUE if left is right else congruent(left, right)


def _spelt(hole: Term) -> Term:
    return bare(hole.args[0] if hole.op == "spell" else hole)


def uneven_batch(position: Term) -> Term:
    """The key of a batch that may have fewer rows than the others."""
    return algebra.apply(_UNEVEN, position)


def turns_that_decide(size: Term) -> set[Term]:
    """The loop indices with which a size is seen to vary, as the length of a last, short batch does."""
    turns = set[Term]()
    for atom in outer_atoms(size):
        if atom.op == "var":
            turns.add(atom)
        elif (atom.op == "size" and atom.data == 0) or function_name(bare(atom)) == "numel":
            turns.update(*(part.variables for part in subterms(atom) if part.op == "apply" and part.data == _UNEVEN))
    return turns
