"""Data is at hand, yet the model that is fitted observes nothing."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from pyroguard.calculus import algebra as A
from pyroguard.calculus.commands import Sample
from pyroguard.calculus.domains import SCALAR
from pyroguard.calculus.terms import Const, IsNone, LeafRef, SizeOf, Term
from pyroguard.checks.dependence import Density
from pyroguard.checks.runs import Fault, File, Run, quoted
from pyroguard.library.pyro.events import ConditionBuilt, HandlerKeys, ObservationAbsent, ObservationDropped
from pyroguard.library.torch.gradients import reads_no_values
from pyroguard.logic import shapes
from pyroguard.logic.entries import function_name
from pyroguard.values import data
from pyroguard.values.merging import values_in
from pyroguard.values.model import Container, Data, Seq

_FITTING_ENGINES = ("SVI", "NUTS", "HMC", "RandomWalkKernel", "Importance")
_HARM = "so Pyro silently gives the prior in place of a posterior"


def check(file: File) -> Iterator[Fault]:
    # A model that is also fitted to data is run without any on purpose, to show its prior.
    fitted = {run.call_site.model.place for run in file.runs if _may_observe(run)}
    for run in file.runs:
        call = run.call_site.call
        fits = run.engine.name in _FITTING_ENGINES and (call.trains or run.engine.name != "SVI")
        if fits and run.call_site.origin == "engine" and run.call_site.model.place not in fitted:
            fault = _unused_condition(file, run) or _absent_observation(run) or _unread_data(run)
            if fault is not None:
                yield fault


def _may_observe(run: Run) -> bool:
    return (
        not run.is_complete
        or any(one.what.role in ("observed", "factor") for side in run.sides for one in side.of(Sample))
        or any(one.what.handler == "condition" for one in run.model.of(HandlerKeys))
        or bool(run.model.of(ObservationDropped))
    )


def _leaf_sites(run: Run) -> list[Density]:
    """Return the model's latents that no other site of it reads. Only those can be meant as observations."""
    latents = run.graph.latents("model")
    read = {parent for density in latents for parent in run.graph.parents(density)}
    return [one for one in latents if one not in read and one.reached.guard is not None]


def _unused_condition(file: File, run: Run) -> Fault | None:
    used = {event.handler_place for event in file.everywhere(HandlerKeys)}
    names = {reached.what.address for reached in run.model.of(Sample)}
    for event in file.everywhere(ConditionBuilt):
        if (place := event.handler_place) in used or not names.issuperset(event.keys):
            continue
        for leaf in _leaf_sites(run):
            if leaf.site.address in event.keys and run.graph.parents(leaf):
                name = leaf.site.address
                return Fault(
                    run,
                    run.engine.place,
                    f"`{run.engine.name}` is given the model without its condition on {quoted(name)}, {_HARM}",
                    name,
                    "this model observes nothing",
                    "give the engine, and an AutoGuide, the function that `condition` returns",
                    ((place, "the conditioned model is made here"), (leaf.site.place, "this site stays latent")),
                )
    return None


def _absent_observation(run: Run) -> Fault | None:
    # An explicit None asks for the prior.
    if any(map(data.is_none, run.call_site.call.args.values())) or not _handed_data(run):
        return None
    absent = {reached.what.name for reached in run.model.of(ObservationAbsent)}
    for leaf in _leaf_sites(run) if absent else ():
        if leaf.site.address in absent:
            return Fault(
                run,
                leaf.site.place,
                f"`obs` is None at {quoted(leaf.site.address)} and nothing else is observed, {_HARM}",
                leaf.site.address,
                "this site is latent",
                "pass the observed data on to `obs=`",
                ((run.call_site.call.place, "the model gets its arguments here"),),
            )
    return None


def _unread_data(original: Run) -> Fault | None:
    if not any(given.kind in data.TENSOR_KINDS for given in _handed_data(original)):
        return None
    run = original.with_fresh_inputs()
    nodes = [one for one in run.graph.nodes if one.party == "model"]
    if _may_observe(run) or not all(one.is_complete for one in nodes):
        return None
    read = _values_read([term for one in nodes for term in _terms_of(one)])
    handed = run.call_site.call.args.values()
    unread = [one for one in handed if isinstance(one, Data) and one.kind in data.TENSOR_KINDS and one.term not in read]
    leaves = _leaf_sites(run)
    for leaf in leaves:
        if run.graph.parents(leaf) and any(_could_observe(leaf, leaves, given) for given in unread):
            return Fault(
                original,
                leaf.site.place,
                f"the model is handed data that no site reads, and it observes nothing, {_HARM}",
                leaf.site.address,
                "this site has no `obs=`",
                f"pass the data to {quoted(leaf.site.address)} as `obs=`",
                ((run.call_site.call.place, "the data is handed over here"),),
            )
    return None


def _terms_of(density: Density) -> tuple[Term, ...]:
    site = density.site
    sizes = *site.law.batch.dims, *site.law.support.event.dims
    return *density.terms, *(density.reached.guard or ()), site.address, *sizes


def _handed_data(run: Run) -> list[Data]:
    """Return the tensors, and the values of unknown type, among the engine's arguments and in their containers."""
    heap, found = run.call_site.heap, []
    for argument in run.call_site.call.args.values():
        held = values_in(Seq(heap.content(argument)) if isinstance(argument, Container) else argument)
        found += [one for one in held if isinstance(one, Data) and one.kind in ("tensor", "array", "unknown")]
    return found


def _values_read(terms: Sequence[Term]) -> set[Term]:
    """Return the subterms whose values matter, and not just their shapes."""
    pending, seen = list(terms), set(terms)
    while pending:
        term = pending.pop()
        if not isinstance(term, (SizeOf, IsNone, LeafRef)) and not reads_no_values(term):
            parts = term.args[:1] if function_name(term) == "shaped" else term.args
            fresh = [part for part in parts if part not in seen]
            seen.update(fresh)
            pending += fresh
    return seen


def _could_observe(leaf: Density, leaves: Sequence[Density], given: Data) -> bool:
    """Return whether the data may have a row for each draw of the site."""
    site, shape = leaf.site, data.shape_of(given)
    sizes = [*site.law.batch.dims, *site.law.support.event.dims]
    sizes += (frame.size for frame in site.plates if frame.size is not None)
    copies = sum(one.site.place == site.place for one in leaves)
    is_repeated = bool(sizes or site.address.variables or copies > 1)
    if shape == SCALAR:
        return not is_repeated
    rows = shapes.dim(shape, 0)
    if rows in sizes or rows is A.const(copies):
        return True
    # A plate or a loop may take its length from other data, which the code doesn't show to be as long.
    counts = (A.lt(index, rows) for index in site.address.variables)
    return any(count in (leaf.reached.guard or ()) for count in counts) or (is_repeated and not isinstance(rows, Const))
