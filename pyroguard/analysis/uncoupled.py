"""Report a guide that receives a branch outside any engine, with no model to answer it."""

from __future__ import annotations

from typing import ClassVar

from pyroguard.calculus.commands import Event, Mark
from pyroguard.calculus.printer import show_address
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Term
from pyroguard.findings import Finding, Label, Place
from pyroguard.frontend.flow import control
from pyroguard.library.pyro.infer.coupling import BranchSource
from pyroguard.pairs.discover.module_run import ModuleRun


@record
class _Unanswered(Event):
    keeps_terms: ClassVar[bool] = True

    name: Term
    calls: tuple[tuple[Place | None, Place | None], ...]  # each running function and its call, outermost first


def watch_receives(module_run: ModuleRun) -> None:
    """Mark each such `receive` in the script's commands, so that it is dropped with any run that is taken back."""
    ev = module_run.ev

    def note(name: Term) -> None:
        if not ev.context.probes and not ev.context.catchers:
            ev.state(BranchSource).has_unanswered = True
            calls = tuple((one.callee[0].place, one.place) for one in ev.context.activations.values())
            ev.emit(Mark(_Unanswered(name, calls), ev.place))

    ev.state(BranchSource).on_unanswered = note


def uncoupled_uses(module_run: ModuleRun) -> list[Finding]:
    if not module_run.ev.state(BranchSource).has_unanswered:
        return []
    guides = {one.guide.place for one in module_run.call_sites if one.guide is not None}
    found: dict[Place, Finding] = {}
    for command in (one for timeline in module_run.timelines for one in control.reached(module_run.ev, timeline)):
        if isinstance(command, Mark) and isinstance(event := command.event, _Unanswered) and command.place:
            calls = [call for function, call in event.calls if function in guides] or [call for _, call in event.calls]
            use, name = (calls[-1] if calls else None) or command.place, show_address(event.name)
            finding = Finding(
                "branch-mismatch",
                "error",
                f"the guide receives `{name}`, but here it runs without `pyroguard.couple`",
                use.span(),
                name,
                "this raises `ProtocolError`",
                (Label(command.place.span(), "no model answers this"),),
                help="use `pyroguard.couple(model, guide)` in place of the guide",
            )
            found.setdefault(use, finding)
    return list(found.values())
