"""The syntax of guide types.

A type is a protocol followed by what comes `after` it. The arms of a choice and the body of a loop each end in
`End`, which there means "go on with the enclosing `after`": the join is written once, so a type is as large as
its program.
"""

from __future__ import annotations

from typing import Literal

from pyroguard.calculus.commands import Abort, Call, Mark, Opaque, Require, Sample, Signal
from pyroguard.calculus.memos import Memo
from pyroguard.calculus.records import entity
from pyroguard.calculus.terms import Term
from pyroguard.findings import Place

Channel = Literal["latent", "obs"]
Party = Literal["model", "guide"]


@entity
class End:
    """`1`, or the continuation `X` inside an arm, a loop or an operator."""


@entity
class Draw:
    """`τ ∧ A`: a value in the site's support passes, then `after`."""

    site: Sample
    after: GuideType
    memo: Memo | None = None


@entity
class ChoiceType:
    """`A & B`: the model picks an arm. On the guide's side, `test` is a claim that has yet to be proved."""

    test: Term
    then: GuideType
    otherwise: GuideType
    after: GuideType
    place: Place | None = None
    is_memo: bool = False  # it only keeps a memo table's sites from being drawn again


@entity
class Message:
    """A branch that the model sends and the guide receives by name."""

    signal: Signal
    after: GuideType


@entity
class Repeat:
    """A loop, folded. The fields mean what they do in `Loop`."""

    index: Term
    body: GuideType
    count: Term | None
    test: Term
    stop: Term
    after: GuideType
    place: Place | None = None


@entity
class Apply:
    """`T[A]`: the called procedure's type operator, applied to what follows."""

    call: Call
    after: GuideType


@entity
class Unknown:
    """Any protocol at all, then `after`."""

    cause: Opaque
    after: GuideType


@entity
class Silent:
    """A command that passes no message, but whose guard is needed later; then `after`."""

    command: Require | Mark
    after: GuideType


@entity
class Never:
    """The run ends with an exception."""

    abort: Abort


GuideType = End | Draw | ChoiceType | Message | Repeat | Apply | Unknown | Silent | Never
END = End()


@entity
class Operator:
    """`T[X] = body`, for a procedure. The fields mean what they do in `Procedure`."""

    name: str
    parameters: tuple[Term, ...]
    body: GuideType
    activation: Term
    results: tuple[Term, ...]
    place: Place | None = None


@entity
class Protocol:
    """One side's type on one channel, with the operators that it uses."""

    type: GuideType
    operators: dict[str, Operator]


@entity
class Typing:
    party: Party
    latent: Protocol
    obs: Protocol
    place: Place | None = None
