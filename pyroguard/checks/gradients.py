"""The rules on gradients share these questions about a run."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus.sources import may_match
from pyroguard.calculus.terms import LeafRef, Term, subterms
from pyroguard.checks.dependence import Density, Graph
from pyroguard.checks.runs import File, Run
from pyroguard.library.pyro.events import ParamDeclared, ParamRead

# These follow the gradient of one draw through the model. The other losses weigh their draws in ways of their own.
_PATHWISE = ("Trace_ELBO", "TraceGraph_ELBO", "TraceEnum_ELBO", "TraceMeanField_ELBO", "RenyiELBO")


def uses_loss(run: Run, *losses: str) -> bool:
    """Tell whether the loss is certainly one of these, or the compiled twin of one."""
    elbo = run.engine.elbo
    return elbo is not None and all(name.removeprefix("Jit") in losses for name in elbo.names)


def is_svi(run: Run) -> bool:
    """Tell whether the pair is trained along its draws. An `SVI` that is never visibly run is meant to step."""
    call, engine = run.call_site.call, run.engine
    is_idle = engine.name == "SVI" and call.place in (None, engine.place)
    return (call.trains or is_idle) and engine.guide is not None and uses_loss(run, *_PATHWISE)


def is_hmc(run: Run) -> bool:
    return run.engine.name in ("HMC", "NUTS")


def distinct_runs(file: File) -> Iterator[Run]:
    """Yield one run for each place that calls an engine, since a second translation of each would be costly."""
    seen = set()
    for run in file.runs:
        key = run.call_site.model, run.call_site.guide, run.engine.place, run.call_site.call.place
        if key not in seen:
            seen.add(key)
            yield run


def is_reparameterised(run: Run, graph: Graph, latent: Term) -> bool:
    """Tell whether the engine relies on the derivative of the densities by this latent."""
    sites = graph.sites_of(latent, "model" if is_hmc(run) else "guide")
    if is_hmc(run):
        return bool(sites) and all(one.site.law.support.measure in ("lebesgue", "manifold") for one in sites)
    return any(map(is_learnt, sites)) and all(one.has_rsample and not one.site.law.draws_indices for one in sites)


def is_learnt(drawn: Density) -> bool:
    """Tell whether training may change a guide's site. No gradient is needed of a fixed one."""
    if drawn.site.auto is not None or drawn.paths or not drawn.is_complete:
        return True
    leaves = (part.leaf for part in subterms(*drawn.terms) if isinstance(part, LeafRef))
    return any(leaf.free and not (leaf.random or leaf.data) for leaf in leaves)  # the weights of a module


def traces(run: Run, name: Term) -> bool:
    """Tell whether a side may call `pyro.param` with this name."""
    events = (reached.what for side in run.sides for reached in (*side.of(ParamDeclared), *side.of(ParamRead)))
    return any(may_match(event.name, name) for event in events)  # type: ignore[attr-defined]


def other_pairs(file: File, run: Run) -> list[Run]:
    sides = run.call_site.model, run.call_site.guide
    return [other for other in file.runs if (other.call_site.model, other.call_site.guide) != sides]
