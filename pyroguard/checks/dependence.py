"""The dependence graph leads from latents and parameters to the densities that read them.

A path is a *jump* if it passes through a comparison, a rounding, an index or a branch. Otherwise it is *cut* if it
leaves autograd, and *smooth* if it doesn't. A function that has no row counts as smooth, so the graph may show a smooth
path that isn't there, and a rule may rest only on the absence of one. Cuts show only in `Run.gradient_graph`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Literal, NamedTuple

from pyroguard.calculus.commands import Call, Sample
from pyroguard.calculus.printer import show_address
from pyroguard.calculus.records import entity
from pyroguard.calculus.sources import may_be_same, may_match
from pyroguard.calculus.terms import (
    Application,
    FoldLeft,
    IsNone,
    Latent,
    LeafRef,
    Param,
    Select,
    Term,
    Within,
    once_per_term,
)
from pyroguard.library.pyro.infer.densities import Scored
from pyroguard.library.torch.gradients import INDEXES, is_jump, marker_number, reads_no_values, short_name

if TYPE_CHECKING:
    from pyroguard.checks.runs import Listing, Reached

Kind = Literal["smooth", "jump", "cut"]
_NOISE = ("torch.rand", "numpy.random.rand", "subsample(")  # their draws read nothing but sizes


class Path(NamedTuple):
    """One way in which a term reads a latent or a parameter."""

    source: Term
    jump: Term | None = None  # the jump nearest to the source
    cut: int | None = None  # the number of the cut nearest to the source

    @property
    def kind(self) -> Kind:
        return "jump" if self.jump is not None else "smooth" if self.cut is None else "cut"

    def is_from(self, source: Term) -> bool:
        return may_be_same(self.source, source)


@once_per_term
def paths(term: Term) -> frozenset[Path]:
    if isinstance(term, (Latent, Param)):
        return frozenset((Path(term), *_jumping(term, term.args)))
    if isinstance(term, IsNone) or reads_no_values(term):
        return frozenset()
    if isinstance(term, Within):
        return paths(term.args[0])
    if (number := marker_number(term)) is not None:
        return frozenset(path if path.cut is not None else path._replace(cut=number) for path in paths(term.args[0]))
    steps_from = 1 if _is_indexed(term) else 2 if isinstance(term, FoldLeft) else len(term.args)
    if is_jump(term) or (isinstance(term, Application) and term.sort == "bool"):
        steps_from = 0
    found = [own for own in (*map(paths, term.args[:steps_from]), _jumping(term, term.args[steps_from:])) if own]
    return found[0] if len(found) == 1 else frozenset().union(*found)


def _is_indexed(term: Term) -> bool:
    """Tell whether the selector is an index. That of `cat` or of an assignment holds the elements themselves."""
    return isinstance(term, Select) and (
        not isinstance(term.args[1], Application) or short_name(term.args[1]) in INDEXES
    )


def _jumping(jump: Term, terms: Sequence[Term]) -> frozenset[Path]:
    found = (path for term in terms for path in paths(term))
    return frozenset(path if path.jump is not None else path._replace(jump=jump) for path in found)


@once_per_term
def _newest_leaf(term: Term) -> int:
    """Return the highest number of a leaf in the term that may stand for a function of other values."""
    if isinstance(term, LeafRef):
        return 0 if term.leaf.data or (term.leaf.random and term.leaf.name.startswith(_NOISE)) else term.leaf.number
    return 0 if reads_no_values(term) else max(map(_newest_leaf, term.args), default=0)


@entity
class Density:
    """One site on one side. A `deterministic` site has a node too, though it adds nothing to the loss."""

    party: str
    reached: Reached[Sample]
    terms: tuple[Term, ...]  # its distribution's arguments, and its observation
    paths: frozenset[Path]  # through those terms, and through the tests that it lies under
    is_complete: bool  # False where it may read more than its paths show
    has_rsample: bool | None  # None where there is no telling

    @property
    def site(self) -> Sample:
        return self.reached.what

    @property
    def sources(self) -> list[Term]:
        """Return the latents and parameters that it reads, with `x_2` before `x_10`."""
        names = {path.source: show_address(path.source.args[0]) for path in self.paths}
        return sorted(names, key=lambda source: (len(names[source]), names[source], source.order))

    def paths_from(self, source: Term) -> list[Path]:
        return [path for path in self.paths if path.is_from(source)]

    def reads(self, source: Term) -> bool:
        return any(path.is_from(source) for path in self.paths)


class Graph:
    """A source is the term `latent(address)` or `param(name)`."""

    def __init__(self, sides: Sequence[Listing]) -> None:
        self.nodes = [density for side in sides for density in _densities(side)]
        self.densities = [node for node in self.nodes if node.site.role != "deterministic"]
        # The absence of a path means something only on these sides.
        self.complete_sides = {side.party for side in sides if side.is_complete and not side.of(Call)}
        self.complete_sides -= {density.party for density in self.densities if not density.is_complete}
        self.is_complete = len(self.complete_sides) == len(sides)

    @property
    def sources(self) -> list[Term]:
        """Return the latents and parameters that some density reads."""
        return list(self._readers)

    def latents(self, party: str) -> list[Density]:
        return [one for one in self.densities if one.party == party and one.site.role == "latent"]

    def sites_of(self, source: Term, party: str) -> list[Density]:
        """Return the sites at which one side may draw this latent."""
        sites = self.latents(party) if isinstance(source, Latent) else ()
        return [one for one in sites if may_match(one.site.address, source.args[0])]

    def readers(self, source: Term) -> list[Density]:
        """Return the densities that read the source, on either side."""
        found = (readers for other, readers in self._readers.items() if may_be_same(other, source))
        return list(dict.fromkeys(density for readers in found for density in readers))

    def ancestors(self, density: Density) -> list[Density]:
        """Return the latent sites of the same side that a density reads, directly or through others."""
        found: dict[Density, None] = {}
        pending = [density]
        while pending:
            parents = [one for one in self.parents(pending.pop()) if one not in found]
            found.update(dict.fromkeys(parents))
            pending += parents
        return list(found)

    def parents(self, density: Density) -> list[Density]:
        return list(dict.fromkeys(one for source in density.sources for one in self.sites_of(source, density.party)))

    @cached_property
    def _readers(self) -> dict[Term, list[Density]]:
        readers: dict[Term, list[Density]] = {}
        for density in self.densities:
            for source in density.sources:
                readers.setdefault(source, []).append(density)
        return readers


def _densities(side: Listing) -> Iterator[Density]:
    scored: Scored | None = None
    for reached in side.all:
        site = reached.what
        if isinstance(site, Scored):
            scored = site
        elif isinstance(site, Sample) and site.role != "plate":
            own = None if site.auto is not None else scored
            terms, tests = own.terms if own else (), reached.guard or ()
            found = frozenset[Path]().union(*map(paths, terms), *(_jumping(test, (test,)) for test in tests))
            is_complete = site.auto is not None or (
                own is not None and own.is_complete and all(_newest_leaf(t) < own.step_began for t in (*terms, *tests))
            )
            has_rsample = None if own and own.is_switched else site.law.has_rsample
            yield Density(side.party, reached, terms, found, is_complete, has_rsample)  # type: ignore[arg-type]
