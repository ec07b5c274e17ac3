"""Findings about a guide that asks for something which nothing can supply."""

from __future__ import annotations

from typing import NamedTuple

from pyroguard.calculus.commands import Require, RequirementKind
from pyroguard.calculus.printer import show_address
from pyroguard.compare.messages.phrases import MessageContext, circumstances
from pyroguard.findings import Finding
from pyroguard.logic.solver import Witness


class _Wording(NamedTuple):
    headline: str  # with a hole for the name
    label: str
    help: str


_WORDINGS: dict[RequirementKind, _Wording] = {
    "old": _Wording(
        "the proposal reads `{}` from a state that may not have it",
        "this raises `KeyError`",
        "test that the name is `in` the old state first, and propose without it otherwise",
    ),
    "receive": _Wording(
        "the guide receives `{}`, but its engine gets it without `pyroguard.couple`",
        "this raises `ProtocolError`",
        "hand the engine `pyroguard.couple(model, guide)` in place of the guide",
    ),
}


def unmet(context: MessageContext, requirement: Require, witness: Witness) -> Finding:
    name, wording = show_address(requirement.name), _WORDINGS[requirement.kind]
    message, span, when = wording.headline.format(name), context.span(requirement.place), circumstances(witness)
    return Finding(
        "branch-mismatch", "error", message, span, name, wording.label, witness=when or None, help=wording.help
    )


def may_be_unmet(context: MessageContext, requirement: Require) -> Finding:
    name, wording = show_address(requirement.name), _WORDINGS[requirement.kind]
    message = f"it could not be ruled out that {wording.headline.format(name)}"
    return Finding("unverified", "note", message, context.span(requirement.place), name, help=wording.help)
