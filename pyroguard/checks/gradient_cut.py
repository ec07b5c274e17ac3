"""A latent or a parameter reaches the densities only as a value that autograd doesn't follow."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from pyroguard.calculus.commands import Opaque
from pyroguard.calculus.terms import Latent, LeafRef, Term, subterms
from pyroguard.checks.dependence import Graph
from pyroguard.checks.gradients import distinct_runs, is_hmc, is_reparameterised, is_svi, other_pairs, traces
from pyroguard.checks.runs import Fault, File, Run, quoted
from pyroguard.library.pyro.events import ParamDeclared, ParamStoreEdited
from pyroguard.library.torch.gradients import CutKind

_CURES: dict[CutKind, str] = {
    "number": "keep it a tensor, and compute with torch's functions",
    "copy": "keep it a tensor; `torch.stack([...])` joins tensors and keeps their gradients",
    "detach": "give the density the value itself, and detach only what is logged",
}


def check(file: File) -> Iterator[Fault]:
    for run in distinct_runs(file):
        if is_svi(run) or is_hmc(run):
            yield from _cut_in_pair(file, run)
        if is_svi(run) and run.call_site.call.trains and run.call_site.origin == "engine" and run.autograd.kept:
            yield from _read_outside(file, run)
            yield from _used_stale(run)


def _cut_in_pair(file: File, run: Run) -> Iterator[Fault]:
    autograd = run.autograd
    has_mode = autograd.switches_off or any(autograd.decorated.values())
    if not (has_mode or autograd.cut_sources) or "model" not in run.graph.complete_sides:
        return
    suspects = (source for source in run.graph.sources if has_mode or autograd.may_cut(source))
    if not any(_needs_gradient(file, run, run.graph, source) for source in suspects):
        return
    graph = run.gradient_graph
    for source in graph.sources:
        is_latent = isinstance(source, Latent)
        readers = [one for one in graph.readers(source) if one.party == "model" or not is_latent]
        found = [(reader, path) for reader in readers for path in reader.paths_from(source)]
        cuts = [(reader, path.cut) for reader, path in found if path.jump is None and path.cut is not None]
        if not cuts or any(path.kind == "smooth" for _, path in found) or not _needs_gradient(file, run, graph, source):
            continue
        reader, number = min(cuts, key=lambda pair: pair[1])
        if not run.reaches(reader.reached):
            continue
        cut, name = run.retraced.cuts[number], source.args[0]
        harm = (
            "SVI silently never trains it"
            if not is_latent
            else f"{run.engine.name} silently follows the gradient of its prior alone, and hardly moves"
            if is_hmc(run)
            else "SVI silently leaves it at its prior"
        )
        yield Fault(
            run,
            cut.place,
            f"{'' if is_latent else 'the parameter '}{quoted(name)} reaches {quoted(reader.site.address)} only "
            f"through {cut.spelling}, which cuts its gradient; {harm}",
            name,
            "no gradient flows back through this",
            _CURES[cut.kind],
            ((reader.site.place, "this density gets the value without its gradient"),),
        )


def _needs_gradient(file: File, run: Run, graph: Graph, source: Term) -> bool:
    if isinstance(source, Latent):
        return "model" in graph.complete_sides and is_reparameterised(run, graph, source)
    # A parameter that is only read here, or that another fit trains, is held still on purpose.
    name = source.args[0]
    is_own = any(reached.what.name is name for side in run.sides for reached in side.of(ParamDeclared))
    is_shared = any(traces(other, name) for other in other_pairs(file, run))
    return is_svi(run) and graph.is_complete and is_own and not is_shared


def _read_outside(file: File, run: Run) -> Iterator[Fault]:
    """Find a parameter that the script reads once and hands to the pair. SVI steps only those in its traces."""
    if any(file.everywhere(ParamStoreEdited)) or any(file.everywhere(Opaque)):
        return
    first_run = min(other.call_site.born for other in file.runs)
    declared = {event.name for event in file.everywhere(ParamDeclared)}
    for density in run.graph.densities:
        for leaf in (part.leaf for part in subterms(*density.terms) if isinstance(part, LeafRef)):
            kept = run.autograd.kept.get(leaf)
            if kept is None or kept.born > first_run or kept.name not in declared or not run.reaches(density.reached):
                continue
            if not any(traces(other, kept.name) for other in file.runs):
                yield Fault(
                    run,
                    leaf.place,
                    f"the parameter {quoted(kept.name)} is read outside the model and the guide, so SVI doesn't see "
                    "it, and silently never trains it",
                    kept.name,
                    "this runs once, outside any step",
                    f"move this call into the {density.party}",
                    ((density.site.place, "this density reads it"),),
                )


def _used_stale(run: Run) -> Iterator[Fault]:
    """Find a constrained value from before training that the script takes for the result, and never reads again."""
    reads = Counter(kept.name for kept in run.autograd.kept.values())
    for leaf, kept in run.autograd.kept.items():
        used, place = kept.last_use
        is_stale = kept.is_constrained and kept.born < run.call_site.born < used
        if is_stale and reads[kept.name] == 1 and traces(run, kept.name):
            yield Fault(
                None,
                place,
                f"this value of the constrained parameter {quoted(kept.name)} was computed before training; "
                "it silently stays at the initial value",
                kept.name,
                "this is the value from before training",
                "call `pyro.param` with its name again after training",
                ((leaf.place, "a constraint makes this a copy of what the store holds"),),
            )
