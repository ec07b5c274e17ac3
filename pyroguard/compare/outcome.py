"""A comparison takes an `EngineSetting` and gives an `Outcome`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import field
from typing import Literal

from pyroguard.calculus.commands import Sample
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Term
from pyroguard.findings import Finding, Inference, Place, Verdict
from pyroguard.logic.witness import Witness

# "excused": the site needs no partner. "narrower": they agree, and the guide's support is the smaller.
Agreement = Literal["agree", "narrower", "excused", "unknown", "differ"]


@record
class EngineSetting:
    inference: Inference = "svi"
    # Whether the engine sums out model sites marked for parallel enumeration. None: there is no telling.
    enumerates: bool | None = False
    prior_fills_gaps: bool = False  # a latent that the guide omits is validly drawn from the prior
    path: tuple[Term, ...] = ()  # what holds whenever the engine is called
    engine: str = ""  # its name, for messages
    engine_place: Place | None = None
    passes_old_state: bool = False  # the guide is a proposal, whose first argument is the chain's state
    has_own_loss: bool = False  # the user's code computes the loss, and may need what the guide observes
    combined_if: tuple[Term, ...] = ()  # tests of the path that a witness can't take to pass


@record
class SiteCell:
    """One side's site. Its support and shape are in `site.law`."""

    site: Sample
    condition: Term  # the branches around it
    guard: Term  # those, and which turns of its loops run


@record
class SiteRow:
    """A latent site and its partner. A site with several partners has a row for each."""

    address: Term
    model: SiteCell | None
    guide: SiteCell | None
    agreement: Agreement


@record
class MoveCell:
    number: int
    move: str
    condition: Term  # on the state that the move starts from


@record
class MovedRow:
    """A latent of the model, and the moves of a list that redraw it."""

    address: Term
    guard: Term
    moves: tuple[MoveCell, ...]
    agreement: Agreement


@record
class BranchPair:
    """Two tests that always run together and decide alike, at which the guide can take the model's decision."""

    model: Place
    guide: Place
    opposite: bool  # of the tests as the calculus has them, which is without an outer `not`


@record
class LoneBranch:
    """A guide's test that has no such partner."""

    guide: Place
    reason: str  # a clause


@record
class Branches:
    pairs: tuple[BranchPair, ...] = ()
    lone: tuple[LoneBranch, ...] = ()


@record
class Outcome:
    verdict: Verdict
    findings: tuple[Finding, ...] = ()
    assumes: tuple[str, ...] = ()
    rows: tuple[SiteRow, ...] = field(default=(), compare=False)
    branches: Callable[[], Branches] = field(default=Branches, compare=False)  # worked out when called
    witnesses: tuple[Witness, ...] = field(default=(), compare=False)  # of its findings, for replay in Pyro
    moved: tuple[MovedRow, ...] = field(default=(), compare=False)  # for a list of moves, in place of `rows`
