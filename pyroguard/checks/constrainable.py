"""Find where a missing `constraint=` belongs. The comparison knows the parameter's name, but not its declaration."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from pyroguard.calculus.commands import Sample
from pyroguard.calculus.domains import REAL, Domain
from pyroguard.calculus.printer import show_address
from pyroguard.calculus.terms import Application, Const, Latent, LeafRef, Param, Term, subterms
from pyroguard.checks.runs import File, Run
from pyroguard.findings import Finding, Place
from pyroguard.library.pyro.events import ParamDeclared
from pyroguard.logic.ranges import bounds, domain_bounds


def with_declaration(finding: Finding, runs: Sequence[Run], file: File) -> Finding:
    """Return the finding with its repair moved to the `param` call, or dropped if no one call can take it."""
    repair = finding.repair
    if repair is None or repair.kind != "constrain":
        return finding
    everywhere = list(file.everywhere(ParamDeclared))
    own = [reached.what for run in runs for side in run.sides for reached in side.of(ParamDeclared)]
    place = _only_place(own, repair.subject) or _only_place(everywhere, repair.subject)
    if place is None:
        return replace(finding, repair=None)
    # One call may declare several parameters, and the constraint must suit them all.
    declared = [event for event in everywhere if event.kept_place == place]
    needs = _needs(file)
    domains = {domain for event in declared for domain in needs.get(event.name, {REAL})}
    domain = domains.pop()
    suits = not domains and all(event.initial and _may_start_in(event.initial.term, domain) for event in declared)
    return replace(finding, repair=replace(repair, span=place.span()) if suits else None)


def _only_place(events: Sequence[ParamDeclared], name: str) -> Place | None:
    places = {event.kept_place for event in events if show_address(event.name) == name}
    return places.pop() if len(places) == 1 else None


def _needs(file: File) -> dict[Term, set[Domain]]:
    """Map each parameter's name to the domains of the arguments that it is passed as."""
    needs: dict[Term, set[Domain]] = {}
    for reached in (reached for run in file.runs for side in run.sides for reached in side.of(Sample)):
        for argument in reached.what.law.arguments:
            if isinstance(argument.value, Param) and argument.domain != REAL:
                needs.setdefault(argument.value.args[0], set()).add(argument.domain)
    return needs


def _may_start_in(initial: Term, domain: Domain) -> bool:
    """Pyro maps the initial value to the real line, which gives NaN outside the domain and infinity on its edge."""
    sources = [part for part in subterms(initial) if isinstance(part, (LeafRef, Param, Latent, Application))]
    drawn = any(isinstance(part, LeafRef) and part.leaf.random for part in sources)
    if domain.kind not in ("real", "simplex"):  # no matrix that is filled evenly or at random has a structure
        return not isinstance(initial, Const) and not drawn
    interior = replace(domain, low_open=True, high_open=True)
    if drawn:  # it lands on the edge with probability zero
        return bounds(initial).inside(domain_bounds(replace(domain, low_open=False, high_open=False)))
    start, allowed = bounds(initial), domain_bounds(interior)
    return start.low < allowed.high and allowed.low < start.high if sources else start.inside(allowed)
