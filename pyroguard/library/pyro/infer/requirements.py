"""Questions that a guide asks and nobody can answer.

Each is emitted as a message that the model has no partner for. So the comparison decides whether it can really
happen, and finds the values that show it; only the words of its finding are replaced.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Law, Program, Sample, commands_of
from pyroguard.calculus.domains import Support
from pyroguard.calculus.printer import show_address
from pyroguard.calculus.terms import Term
from pyroguard.findings import Finding
from pyroguard.values.model import new_address
from pyroguard.values.protocol import Evaluator

RequirementKind = Literal["old", "receive"]

# The headline, the label and the cure.
_WORDS: dict[str, tuple[str, str, str]] = {
    "old": (
        "the proposal reads `{}` from a state that may not have it",
        "this raises `KeyError`",
        "test that the name is `in` the old state first, and propose without it otherwise",
    ),
    "receive": (
        "the guide receives `{}`, but its engine gets it without `pyroguard.couple`",
        "this raises `ProtocolError`",
        "hand the engine `pyroguard.couple(model, guide)` in place of the guide",
    ),
}
_MARK = "<unanswered>"


def unmet_requirement(ev: Evaluator, kind: RequirementKind, name: Term) -> None:
    """The guide asks for `name` here in vain."""
    turns = (algebra.text(algebra.const(" "), algebra.spell(index, "int")) for index in ev.loop_indices())
    address = algebra.text(algebra.const(f"{_MARK} {new_address()}"), *turns)
    ev.emit(Sample(address, Law(_MARK + kind, Support("lebesgue")), place=ev.place, observation=name))


def reworded(findings: tuple[Finding, ...], guide: Program) -> tuple[Finding, ...]:
    requirements = {
        command.place.span(): command
        for command in commands_of(guide)
        if isinstance(command, Sample) and command.law.family.startswith(_MARK) and command.place
    }

    def word(finding: Finding) -> Finding:
        found = requirements.get(finding.span)
        if found is None or found.observation is None or _MARK not in finding.message + (finding.site or ""):
            return finding
        name = show_address(found.observation)
        headline, label, cure = _WORDS[found.law.family.removeprefix(_MARK)]
        if finding.severity != "error":
            message = f"it could not be ruled out that {headline.format(name)}"
            return Finding("unverified", "note", message, finding.span, name, help=cure)
        when = (finding.witness or "").partition(" the guide samples")[0].rstrip(",")
        worded = Finding("branch-mismatch", "error", headline.format(name), finding.span, name, label, help=cure)
        return replace(worded, witness=when or None)

    return tuple(dict.fromkeys(map(word, findings))) if requirements else findings
