"""The same rows lie on two axes of a likelihood, so each of `n` observations is scored `n` times."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import ONE
from pyroguard.calculus.commands import Sample
from pyroguard.calculus.domains import SCALAR, Shape
from pyroguard.calculus.terms import (
    Const,
    Div,
    Latent,
    Mul,
    Param,
    Pow,
    Sum,
    Term,
    UnaryCall,
    Within,
    subterms,
)
from pyroguard.checks.batches import has_nesting
from pyroguard.checks.runs import Fault, File, Reached, Run, quoted
from pyroguard.checks.size_words import show_sizes
from pyroguard.library.pyro.events import PlateUnplaced, Weighted
from pyroguard.library.pyro.primitives.sites import FactorAdded
from pyroguard.logic import file_axes, fits, shapes
from pyroguard.logic.entries import bare, function_name
from pyroguard.values.requirements import RowsCrossed

# Under these alone, each element of a tensor adds a term of its own to a total.
_ADDITIVE = frozenset({"sum", "mean", "nansum", "shaped"})
_FLATTEN = "drop the last axis of the column, as with `.squeeze(-1)`"


def check(file: File) -> Iterator[Fault]:
    for run in file.runs:
        yield from faults(run, file.validates)


def faults(run: Run, validates: bool) -> Iterator[Fault]:
    if run.faulty or any(side.of(PlateUnplaced) for side in run.sides):
        return
    # A mask with two axes may pick out the pairs that are meant.
    masked = {one.what.name for one in run.model.of(Weighted) if len(one.what.weight.mask_shape.dims) > 1}
    factors = {one.place: one.what for one in run.model.of(FactorAdded)}
    for reached in run.model.of(Sample):
        site = reached.what
        if site.role not in ("observed", "factor") or site.auto or site.extra_axis or reached.after_opaque:
            continue
        if site.address in masked:
            continue
        if site.role == "factor" and (factor := factors.get(site.place)) is not None:
            site = replace(site, observation=factor.log_factor, observation_shape=factor.shape)
        fault = _scored_twice(run, site, validates) or _sums_pairs(run, site) or _total_in_plate(run, site)
        if fault is not None and run.reaches(reached):
            yield fault


def _scored_twice(run: Run, site: Sample, validates: bool) -> Fault | None:
    """Report an observation that is repeated along an axis as long as its own rows."""
    if site.observation_shape is None:
        return None
    batch, event = file_axes.sizes(site.law.batch), file_axes.sizes(site.law.support.event)
    given = file_axes.sizes(site.observation_shape)
    if batch is None or event is None or not given:
        return None
    scored = shapes.broadcast(Shape((*batch, *event)), Shape(given)).dims
    padded = (ONE,) * (len(scored) - len(given)) + given
    axis = len(scored) - len(given)
    rows = given[0]
    repeats = [at for at, size in enumerate(scored) if size is rows and padded[at] is ONE]
    if not (repeats and fits.is_many(rows)) or rows in given[1:]:
        return None
    plates = {len(scored) - len(event) + frame.dim: frame for frame in site.plates if frame.dim is not None}
    # Two plates declare a full grid, and a constant may be meant for every element.
    if {axis, repeats[0]} <= plates.keys() or (isinstance(site.observation, Const) and ONE not in (*given, *batch)):
        return None
    if axis >= len(scored) - len(event) and repeats[0] in plates and scored[-1] is rows:
        cure = f"the plate {quoted(plates[repeats[0]].name)} already declares the rows: remove `.to_event(1)`"
    elif event == (ONE,) and len(given) == 1:
        cure = "give the observation a last axis of size 1, with `.unsqueeze(-1)`"
    elif repeats[0] in plates and axis not in plates and len(given) == 1:
        cure = f"the plate {quoted(plates[repeats[0]].name)} lies to the left of the data's rows: give it `dim=-1`"
    elif repeats[0] > axis:
        cure = "drop the observation's last axis of size 1, as with `.squeeze(-1)`"
    else:
        cure = "a parameter of the distribution is a column: drop its last axis of size 1, as with `.squeeze(-1)`"
    density = scored[: len(scored) - len(event)]
    message = (
        f"{quoted(site.address)} scores every observation against every row: the data's shape "
        f"{show_sizes(given, rows)} broadcasts to {show_sizes(scored, rows)}; "
        f"{_consequence(run, site, density, validates)}"
    )
    return Fault(run, site.place, message, site.address, "the same rows lie on two axes", cure)


def _consequence(run: Run, site: Sample, density: tuple[Term, ...], validates: bool) -> str:
    depth = -min((frame.dim or 0 for frame in site.plates), default=0)
    spare = [dim for dim in range(depth + 1, len(density) + 1) if density[-dim] is not ONE]
    nesting = run.engine.max_plate_nesting
    if not run.call_site.has_engine and spare:
        return "under MCMC, Pyro says nothing, and the posterior is wrong"
    is_checked = spare and (not has_nesting(run) or (nesting is not None and spare[0] <= nesting))
    if is_checked and validates and run.engine.elbo is not None:
        return "Pyro raises `ValueError`"
    return "Pyro says nothing, and the posterior is wrong"


def _sums_pairs(run: Run, site: Sample) -> Fault | None:
    """Report a density that adds up a term for each pair of a prediction and a datum."""
    total, crossings = site.observation, run.model.of(RowsCrossed)
    if total is None or not crossings:
        return None
    added = set(_added_parts(total))
    for crossing in crossings:
        if _is_among(crossing.what.result, added) and _meets_data(crossing) and run.reaches(crossing):
            rows = crossing.what.rows
            column, flat, grid = (show_sizes(sizes, rows) for sizes in ((rows, ONE), (rows,), (rows, rows)))
            message = (
                f"{quoted(site.address)} scores every observation against every row: the shapes {column} and {flat} "
                f"broadcast to {grid}, and the posterior is wrong"
            )
            related = ((crossing.place, "a column meets a flat tensor here"),)
            return Fault(run, site.place, message, site.address, "this adds up every pair", _FLATTEN, related)
    return None


def _total_in_plate(run: Run, site: Sample) -> Fault | None:
    """Report a factor that has already summed the rows of its plate, which then repeats the total for each."""
    if site.role != "factor" or site.observation is None or site.observation_shape != SCALAR:
        return None
    if any(one.what.name is site.address for one in run.model.of(Weighted)):  # A scale may make up for it.
        return None
    for total, weight in algebra.linear_form(site.observation)[1].items():
        if function_name(bare(total)) != "sum" or function_name(summed := bare(total).args[0]) != "shaped":
            continue
        sizes = file_axes.sizes(shapes.from_term(summed.args[1])) or ()
        for frame in (frame for frame in site.plates if frame.dim is not None):
            rows = ONE if frame.length is None else file_axes.size(frame.length)
            is_averaged = isinstance(rows, Const) and abs(weight) * rows.number <= 1
            if rows in sizes and fits.is_many(rows) and not is_averaged:
                message = (
                    f"{quoted(site.address)} is a sum over all the rows, and the plate {quoted(frame.name)} adds it "
                    "once for each row; Pyro says nothing, and the posterior is wrong"
                )
                cure = "leave the rows unsummed, or move the factor out of the plate"
                return Fault(run, site.place, message, site.address, "the plate repeats this total", cure)
    return None


def _is_among(result: Term, added: set[Term]) -> bool:
    """Return whether a residual or a log-probability is added up. An outer product may well be a grid of means."""
    if isinstance(result, Sum):  # Scaling a sum changes its weights.
        return any(isinstance(part, Sum) and part.args == result.args for part in added)
    has_log = any(isinstance(part, UnaryCall) and part.name == "log" for part in result.args)
    return result in added and (has_log or not isinstance(result, (Mul, Div)))


def _meets_data(crossing: Reached[RowsCrossed]) -> bool:
    """Return whether just one operand is inferred. Distances between latents, or between data, are meant for pairs."""
    inferred = [any(isinstance(part, (Latent, Param)) for part in subterms(term)) for term in crossing.what.operands]
    return inferred[0] != inferred[1]


def _added_parts(total: Term) -> Iterator[Term]:
    """Yield the parts that reach the total through arithmetic alone, unlike the components under a `logsumexp`."""
    pending, seen = [total], {total}
    while pending:
        term = pending.pop()
        yield term
        if isinstance(term, Sum):
            parts = term.args
        elif isinstance(term, Mul):  # Weights on log-probabilities may pick out the pairs that are meant.
            parts = tuple(part for part in term.args if function_name(bare(part)) != "log_prob")
        elif isinstance(term, (Within, Div, Pow)) or function_name(term) in _ADDITIVE:
            parts = term.args[:1]
        else:
            parts = term.args if isinstance(term, UnaryCall) and term.name == "abs" else ()
        pending += [part for part in parts if part not in seen]
        seen.update(parts)
