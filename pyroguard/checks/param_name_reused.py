"""One name reaches the parameter store with two shapes, constraints or modules."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from pyroguard.calculus import algebra as A
from pyroguard.calculus.binders import map_terms, substitution
from pyroguard.calculus.commands import Bnd, Command, Cond, Loop, Mark, Opaque
from pyroguard.calculus.domains import REAL, Domain, Shape
from pyroguard.calculus.printer import describe_domain, show_shape
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Const, Term
from pyroguard.checks.runs import Fault, File, Reached, Run, differ, quoted
from pyroguard.findings import Place
from pyroguard.library.pyro.events import ModuleRegistered, ParamDeclared, ParamStoreCleared, ParamStoreEdited
from pyroguard.logic.tableau import contradictory
from pyroguard.pairs.call_sites import CallSiteReached

_MAX_REPEATED_LOOPS = 3
_NEW_STORE = "call `pyro.clear_param_store()` between the two, or give each its own name"


@record
class _Use:
    name: Term
    path: str = ""  # of a weight in the module of that name
    shape: Shape | None = None
    domain: Domain | None = None
    weight: Term | None = None
    place: Place | None = None


class _Store:
    """The parameter store as a script is replayed.

    It holds only what is certainly there, with the run and the command that put it there.
    """

    def __init__(self, file: File) -> None:
        self.runs = {run.call_site: run for run in file.runs}
        self.held: dict[tuple[Term, str], tuple[_Use, Run | None, Reached[object]]] = {}
        self.is_followed = True
        self.faults: list[Fault] = []

    def play(self, command: Command, turns: dict[Term, Term]) -> None:
        if isinstance(command, Bnd):
            for step in command.steps:
                self.play(step, turns)
        elif isinstance(command, Cond):
            before = dict(self.held)
            self.play(command.then, turns)
            after, self.held = self.held, before
            self.play(command.otherwise, turns)
            self.held = {
                key: first for key, first in after.items() if key in self.held and first[0] == self.held[key][0]
            }
        elif isinstance(command, Loop):
            # Two turns show a shape or a module that changes from one to the next.
            again = command.count is not None and (A.integer_of(command.count) or 0) > 1 and command.stop is A.FALSE
            for turn in (A.ZERO, A.ONE) if again and len(turns) < _MAX_REPEATED_LOOPS else (None,):
                self.play(command.body, turns if turn is None else {**turns, command.index: turn})
        elif isinstance(command, Mark) and isinstance(command.event, CallSiteReached):
            self.play_run(self.runs.get(command.event.call_site), turns)
        elif isinstance(command, (Mark, Opaque)):
            what = command.event if isinstance(command, Mark) else command
            self.meet(None, Reached(what, command.place, (), False), turns)

    def play_run(self, run: Run | None, turns: dict[Term, Term]) -> None:
        if run is not None:
            if not self.is_followed:
                self.held = {}
            for reached in (*run.guide.all, *run.model.all):
                self.meet(run, reached, turns)
            self.held = {key: first for key, first in self.held.items() if first[2].guard == ()}

    def meet(self, run: Run | None, reached: Reached[object], turns: dict[Term, Term]) -> None:
        event = reached.what
        if isinstance(event, (ParamStoreCleared, ParamStoreEdited, Opaque)):
            self.held = {}
            self.is_followed &= not getattr(event, "lasting", False)
        elif reached.guard is None or (run is None and not self.is_followed):
            return
        elif isinstance(event, ParamDeclared):
            self.use(_Use(event.name, "", event.shape, event.domain, None, reached.place), run, reached, turns)
        elif isinstance(event, ModuleRegistered) and not event.lifted:
            # Only a module that is meant to be trained loses by it.
            counts = run is not None and run.call_site.call.trains and not event.updates
            for weight, path in event.weights:
                if path and (counts or (event.name, path) not in self.held):
                    self.use(_Use(event.name, path, weight=weight, place=reached.place), run, reached, turns)

    def use(self, use: _Use, run: Run | None, reached: Reached[object], turns: dict[Term, Term]) -> None:
        use = map_terms(use, substitution(turns)) if turns else use
        first, first_run, first_met = self.held.setdefault((use.name, use.path), (use, run, reached))
        if use.domain == REAL and (first_run is None or first_run is run):
            use = replace(use, domain=None)  # it may well rely on the constraint that was declared for it
        if not isinstance(use.name, Const) or (clash := _clash(first, use)) is None:
            return
        if run is not None and not run.reaches(reached, *([first_met] if first_run is run else [])):
            return
        if run is not None and first_run is not None and contradictory(*run.call_site.path, *first_run.call_site.path):
            return
        within = run is not None and first_run is run and first.place != use.place
        message, old, new = clash
        cure = (
            "give each its own name, or declare it once and read it with `pyro.param(name)`" if within else _NEW_STORE
        )
        if within and use.weight is not None:
            cure = "give each module its own name"
        related = ((first.place, old),)
        self.faults.append(Fault(run if within else None, use.place, message, use.name, new, cure, related))


def _clash(first: _Use, second: _Use) -> tuple[str, str, str] | None:
    """Return the headline, and a label for each use."""
    name = quoted(second.name)
    if first.weight is not second.weight:
        message = f"{name} already names another module; Pyro silently keeps that one, and this one never trains"
        return message, "the store keeps this module's weights", "so these are never updated"
    if first.shape and second.shape and _shapes_differ(first.shape, second.shape):
        what, old, new = "shape", f"the shape {show_shape(first.shape)}", f"the shape {show_shape(second.shape)}"
    elif first.domain and second.domain and _domains_differ(first.domain, second.domain):
        old, new = ("no constraint" if d == REAL else describe_domain(d) for d in (first.domain, second.domain))
        what = "constraint"
    else:
        return None
    message = f"the parameter {name} is declared again with another {what}; Pyro silently keeps the first"
    return message, f"first declared here: {old}", f"this is ignored: {new}"


def _shapes_differ(left: Shape, right: Shape) -> bool:
    if left.rest is None and right.rest is None and len(left.dims) != len(right.dims):
        return True
    return any(map(differ, reversed(left.dims), reversed(right.dims)))


def _domains_differ(left: Domain, right: Domain) -> bool:
    left, right = (replace(domain, low_open=False, high_open=False) for domain in (left, right))
    ends = ((left.low, right.low), (left.high, right.high))
    return left.kind != right.kind or any(isinstance(a, Const) and isinstance(b, Const) and a is not b for a, b in ends)


def check(file: File) -> Iterator[Fault]:
    for timeline in file.timelines:
        store = _Store(file)
        store.play(timeline, {})
        yield from store.faults
