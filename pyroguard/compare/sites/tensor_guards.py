"""Turn a test on whole tensors into one test for each element that the code lists."""

from __future__ import annotations

from pyroguard.calculus import algebra as A
from pyroguard.calculus.binders import rebuild
from pyroguard.calculus.domains import Shape
from pyroguard.calculus.terms import Param, Term, Vector, Within, subterms
from pyroguard.logic.atoms import latents_of
from pyroguard.logic.entries import bare, depth, with_atoms
from pyroguard.logic.theory import World

MAX_PLACES = 256


def by_rows(fault: Term, shape: Shape, world: World) -> Term:
    """Return the fault at any one place of a site of this shape. Each `vector` lines up with the site's last axes."""
    read = world.read(fault) if _has_vector(fault) else fault
    # The rows of a latent's own range would no longer line up with these.
    if not _has_vector(read) or any(_has_vector(world.range_of(latent)) for latent in latents_of(read)):
        return fault
    places = [read]
    while (deepest := max(map(_unrolled_axes, places))) > 0:
        split = [_rows(place, deepest, is_flat=shape.rest is None and len(shape.dims) == 1) for place in places]
        places = list(dict.fromkeys(row for rows in split for row in rows))
        if not all(split) or len(places) > MAX_PLACES:
            return fault
    return A.or_(*places)


def _has_vector(term: Term) -> bool:
    return any(isinstance(part, Vector) for part in subterms(term))


def _vectors(term: Term) -> list[Term]:
    """Find the vectors that are operands. One that something is selected from doesn't line up with them."""
    found: list[Term] = []

    def note(atom: Term) -> Term:
        found.extend((bare(atom),) if isinstance(bare(atom), Vector) else ())
        return atom

    with_atoms(term, note)
    return found


def _unrolled_axes(term: Term) -> int:
    return max(map(depth, _vectors(term)), default=0)


def _rows(term: Term, deepest: int, is_flat: bool) -> list[Term]:
    """Return the term at each index of the axis that the deepest vectors start with; none if their lengths differ."""
    lengths = {len(vector.args) for vector in _vectors(term) if depth(vector) == deepest} - {1} or {1}
    length = max(lengths)

    def at(part: Term, row: int) -> Term:
        def pick(atom: Term) -> Term:
            core = bare(atom)
            if isinstance(core, Vector) and depth(core) == deepest:
                return core.args[row % len(core.args)]
            bounded_by_rows = isinstance(atom, Within) and any(map(_vectors, atom.args[1:]))
            if is_flat and bounded_by_rows and isinstance(atom.args[0], Param):
                return rebuild(atom, (A.select(core, A.const(row)), *(at(end, row) for end in atom.args[1:])))
            return atom

        return with_atoms(part, pick)

    return [at(term, row) for row in range(length)] if len(lengths) == 1 else []
