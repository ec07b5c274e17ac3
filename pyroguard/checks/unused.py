"""A latent or a parameter reaches no density, and a variable that holds it is never read."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus import algebra as A
from pyroguard.calculus.terms import Term
from pyroguard.checks.dependence import Density, Graph, paths
from pyroguard.checks.gradients import distinct_runs, is_svi, other_pairs, traces
from pyroguard.checks.runs import Fault, File, Run, quoted
from pyroguard.library.pyro.events import ParamDeclared
from pyroguard.pairs.translate.gradients import UnreadName


def check_latents(file: File) -> Iterator[Fault]:
    for run in distinct_runs(file):
        graph = run.graph
        if not (run.call_site.has_engine and run.engine.scores and graph.is_complete):
            continue
        observed = [one for one in graph.densities if one.party == "model" and one.site.role != "latent"]
        informed = _connected(graph, observed) if observed else set()
        for density in graph.latents("model") if observed else ():
            latent = A.latent(density.site.address)
            # A leaf below a latent that the data inform is a forecast, or a node of a Bayesian network.
            if density in informed or density.site.law.support.measure == "counting":
                continue
            if any(node.party == "model" and node.reads(latent) for node in graph.nodes):
                continue
            if run.reaches(density.reached) and (unread := _unread(run, latent)) is not None:
                yield Fault(
                    run,
                    unread.place,
                    f"{quoted(density.site.address)} reaches no other density, as `{unread.name}` is never read; "
                    "its posterior is silently its prior",
                    density.site.address,
                    f"this is assigned to `{unread.name}`, which nothing reads",
                    f"use `{unread.name}` in the likelihood, or remove the site",
                    (
                        (density.site.place, "the latent is drawn here"),
                        (observed[-1].site.place, "this doesn't depend on it"),
                    ),
                )


def _connected(graph: Graph, observed: list[Density]) -> set[Density]:
    """Return the sites that the data say something about: their ancestors, and whatever descends from those."""
    parents = {density: graph.parents(density) for density in (*observed, *graph.latents("model"))}
    found, pending = set(observed), list(observed)
    while pending:
        pending += (new := set(parents[pending.pop()]) - found)
        found |= new
    for density, own in parents.items():  # parents come first
        if not found.isdisjoint(own):
            found.add(density)
    return found


def check_parameters(file: File) -> Iterator[Fault]:
    for run in distinct_runs(file):
        if not (is_svi(run) and run.graph.is_complete):
            continue
        for side in run.sides:
            for reached in side.of(ParamDeclared):
                name, param = reached.what.name, A.param(reached.what.name)
                if any(node.reads(param) for node in run.graph.nodes) or _is_automatic(run, side.party):
                    continue
                others = (other for other in other_pairs(file, run) if traces(other, name))
                if any(not other.graph.is_complete or other.graph.readers(param) for other in others):
                    continue
                if run.reaches(reached) and (unread := _unread(run, param)) is not None:
                    yield Fault(
                        run,
                        unread.place,
                        f"the parameter {quoted(name)} reaches no density, as `{unread.name}` is never read; "
                        "SVI silently leaves it at its initial value",
                        name,
                        f"this is assigned to `{unread.name}`, which nothing reads",
                        f"use `{unread.name}` in a distribution, or remove the parameter",
                        ((reached.place, "the parameter is declared here"),),
                    )


def _is_automatic(run: Run, party: str) -> bool:
    """Tell whether an AutoGuide draws on this side. The graph doesn't show how it uses its parameters."""
    return any(node.party == party and node.site.auto is not None for node in run.graph.nodes)


def _unread(run: Run, source: Term) -> UnreadName | None:
    """Return a variable that drops the value. Without one, it may be returned, or used under another setting."""
    holds = (
        unread
        for unread in run.retraced.unread
        if any(path.is_from(source) for term in unread.terms for path in paths(term))
    )
    return next(holds, None)
