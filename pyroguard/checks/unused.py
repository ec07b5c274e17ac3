"""A latent or a parameter reaches no density, and a variable that holds it is never read."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus import algebra as A
from pyroguard.calculus.sources import may_be_same
from pyroguard.calculus.terms import Latent, Select, Term
from pyroguard.checks.dependence import Density, paths
from pyroguard.checks.gradients import distinct_runs, is_hmc, is_svi, other_pairs, traces
from pyroguard.checks.runs import Fault, File, Run, quoted
from pyroguard.library.pyro.events import KeyMatched, ParamDeclared
from pyroguard.pairs.translate.gradients import UnreadName


def check_latents(file: File) -> Iterator[Fault]:
    for run in distinct_runs(file):
        graph = run.graph
        if not (run.call_site.has_engine and run.engine.scores and "model" in graph.complete_sides):
            continue
        observed = [one for one in graph.densities if one.party == "model" and one.site.role != "latent"]
        read = {path.source for node in graph.nodes if node.party == "model" for path in node.paths}
        for density in graph.latents("model") if observed else ():
            latent = A.latent(density.site.address)
            if latent in read or any(may_be_same(latent, other) for other in read):
                continue
            is_stray = _is_stray(run, density, observed)
            if not (is_stray or is_svi(run) or is_hmc(run)) or not run.reaches(density.reached):
                continue
            # A leaf may be named and left alone on purpose, but nobody computes with one for nothing.
            found = (unread for unread in _unread(run, latent) if is_stray or not _is_itself(unread))
            if (unread := next(found, None)) is not None:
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


def _is_stray(run: Run, leaf: Density, observed: list[Density]) -> bool:
    """Tell a forgotten effect from a forecast or a leaf of a Bayesian network, whose parents the data inform."""
    if leaf.site.law.support.measure == "counting" or run.model.of(KeyMatched):
        return False
    graph = run.graph
    informed = {ancestor for one in observed for ancestor in graph.ancestors(one)}
    has_own_hyperprior = any(one not in informed and not graph.parents(one) for one in graph.parents(leaf))
    return informed.isdisjoint(graph.ancestors(leaf)) or (has_own_hyperprior and (is_svi(run) or is_hmc(run)))


def _is_itself(unread: UnreadName) -> bool:
    """Tell whether the variable holds a draw as it was drawn, or only a part of one."""
    term = unread.terms[0]
    while isinstance(term, Select):
        term = term.args[0]
    return isinstance(term, Latent)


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
                if run.reaches(reached) and (unread := next(_unread(run, param), None)) is not None:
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


def _unread(run: Run, source: Term) -> Iterator[UnreadName]:
    """Yield the variables that drop the value. Without one, it may be returned, or used under another setting."""
    return (
        unread
        for unread in run.retraced.unread
        if any(path.is_from(source) for term in unread.terms for path in paths(term))
    )
