"""Sizes don't fit in an operation on tensors, or between an observation and its distribution."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Sample
from pyroguard.calculus.domains import Shape
from pyroguard.calculus.printer import show
from pyroguard.checks.batches import shaped_sites, starts_with_extra_dims
from pyroguard.checks.runs import Fault, File, Run, differ, quoted
from pyroguard.checks.size_words import show_sizes
from pyroguard.library.pyro.events import PlateExpanded, PlateUnplaced
from pyroguard.library.torch.precision import DoubleMeetsFloat
from pyroguard.logic import file_axes, fits, shapes
from pyroguard.values.requirements import Operation, ShapesRefused

# For each operation: what is wrong, given two shapes and then two sizes, and the cure.
_WORDS: dict[Operation, tuple[str, str]] = {
    "broadcast": (
        "the shapes {0} and {1} don't broadcast, since size {2} meets size {3}",
        "axes are matched from the right: line them up with `.unsqueeze(-1)`, or index one tensor by the other's rows",
    ),
    "product": (
        "a product of the shapes {0} and {1} multiplies {2} columns by {3} rows",
        "transpose a factor, swap the two, or correct a size",
    ),
    "linear": (
        "a linear layer that takes {3} features is given {2}, in an input of shape {0}",
        "set the layer's `in_features` to {2}, or give the input a last axis of size {3}",
    ),
    "convolution": (
        "a convolution that takes {3} channels is given {2}, in an input of shape {0}",
        "set the layer's `in_channels` to {2}, or give the input {3} channels",
    ),
    "reshape": (
        "a tensor of shape {0} has {2} elements, which don't fill the shape {1}",
        "correct the tensor's size or the new shape",
    ),
    "expand": (
        "the shape {0} can't be expanded to {1}, since size {2} meets size {3}",
        "only an axis of size 1 expands: add one with `.unsqueeze(...)`, or use `.repeat(...)`",
    ),
    "cat": (
        "the shapes {0} and {1} are joined, but have the sizes {2} and {3} on another axis",
        "name the axis on which they differ, as in `dim=-1`",
    ),
    "stack": (
        "the shapes {0} and {1} are stacked, but have the sizes {2} and {3} on one axis",
        "give the tensors one shape, or join them with `torch.cat`",
    ),
}


def check(file: File) -> Iterator[Fault]:
    for run in file.runs:
        if run.faulty or starts_with_extra_dims(run) or any(side.of(PlateUnplaced) for side in run.sides):
            continue
        # Pyro stops at the first, and the shapes after it mean nothing.
        if fault := next(_faults(run), None):
            yield fault


def _faults(run: Run) -> Iterator[Fault]:
    observed = {id(reached) for reached in shaped_sites(run) if reached.what.role == "observed"}
    for reached in (*run.guide.all, *run.model.all):
        what, fault = reached.what, None
        if isinstance(what, PlateExpanded) and differ(what.size, what.frame.length):
            return
        if isinstance(what, ShapesRefused) and not reached.after_opaque:
            parts = *map(_shown, what.shapes), *map(show, what.sizes)
            wrong, cure = (text.format(*parts) for text in _WORDS[what.operation])
            fault = Fault(run, reached.place, f"{wrong}; Pyro raises an error", None, "the sizes don't fit here", cure)
        elif isinstance(what, DoubleMeetsFloat) and not reached.after_opaque:
            message = "a layer with float32 weights is given a float64 tensor; Pyro raises an error"
            cure = "cast the data with `.float()`: NumPy makes float64 unless it is told otherwise"
            fault = Fault(run, reached.place, message, None, "the input is float64", cure)
        elif isinstance(what, Sample) and id(reached) in observed:
            fault = _observation_fault(run, what)
        if fault is not None and run.reaches(reached):
            yield fault


def _shown(shape: Shape) -> str:
    sizes = file_axes.sizes(shape)
    return show_sizes(shape.dims, is_whole=False) if sizes is None else show_sizes(sizes)


def _observation_fault(run: Run, site: Sample) -> Fault | None:
    event, given = site.law.support.event, site.observation_shape
    # A time series may have a length that the observation sets, and so only plain events are compared.
    if given is None or event.rest is not None or "HMM" in site.law.family:
        return None
    whole = shapes.extended(site.law.batch, *event.dims)
    seen = _observed_sizes(site, given)
    planned = {frame.dim - len(event.dims) for frame in site.plates if frame.dim is not None}
    for axis in range(-1, -min(len(whole.dims), len(seen.dims)) - 1, -1):
        if axis not in planned and (sizes := fits.clashing_sizes([seen.dims[axis]], [whole.dims[axis]])):
            if seen != given and algebra.lt(sizes[1], sizes[0]) is algebra.TRUE:  # A slice may pass a file's end.
                continue
            where = "event" if -axis <= len(event.dims) else "batch"
            message = (
                f"the observation of {quoted(site.address)} has size {show(sizes[0])} where its distribution's {where} "
                f"has size {show(sizes[1])}; Pyro raises an error"
            )
            label = f"{_shown(seen)} is scored under {_shown(whole)}"
            cure = "axes are matched from the right: give the observation and the distribution the same sizes"
            return Fault(run, site.place, message, site.address, label, cure)
    return None


def _observed_sizes(site: Sample, given: Shape) -> Shape:
    """Return the observation's shape. A file's rank is believed only where its rows then lie along a plate."""
    sizes = file_axes.sizes(given)
    if given.rest is None or not sizes:
        return given
    dim = len(site.law.support.event.dims) - len(sizes)
    lengths = (frame.length for frame in site.plates if frame.dim == dim and frame.length is not None)
    return Shape(sizes) if any(file_axes.size(length) is sizes[0] for length in lengths) else given
