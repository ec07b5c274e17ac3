"""Recognise data of which each step of training sees only some rows."""

from __future__ import annotations

from collections.abc import Iterator

from pyroguard.calculus import algebra as A
from pyroguard.calculus.commands import Sample
from pyroguard.calculus.terms import Const, LeafRef, Select, Term, Within, subterms
from pyroguard.checks.runs import File, Run
from pyroguard.library.torch.data.loaders import BatchesLoaded
from pyroguard.logic import shapes
from pyroguard.logic.entries import bare, function_name


class Minibatches:
    """The minibatches of one run. They change with the innermost loop around the engine's call.

    Data that changes only with a loop further out is that of a separate fit, as in cross-validation.
    """

    def __init__(self, file: File, run: Run) -> None:
        call_site = run.call_site
        trains = call_site.call.trains or run.engine.name != "SVI"
        self.turn = call_site.indices[-1] if call_site.indices and trains else None
        self._loaded = {
            event.batches.leaf
            for event in (file.everywhere(BatchesLoaded) if self.turn is not None else ())
            if isinstance(event.batches, LeafRef) and _has_several_batches(event)
        }

    def changes(self, term: Term) -> bool:
        return self.turn is not None and self.turn in term.variables

    def is_observed_at(self, site: Sample) -> bool:
        if site.observation is None or not self.changes(site.observation):
            return False
        shape = site.observation_shape
        rows = shape.dims[0] if shape is not None and shape.rest is None and shape.dims else None
        return any(self._cuts_rows(part, rows) for part in subterms(site.observation) if isinstance(part, Select))

    def _cuts_rows(self, selection: Select, rows: Term | None) -> bool:
        source, selector = bare(selection.args[0]), selection.args[1]
        if not self.changes(selector):
            return False
        if isinstance(source, LeafRef) and source.leaf in self._loaded:
            return True
        if (sliced := leading_slice(selector)) is not None:
            total, start, length = sliced
            return self.changes(start) and length is not total and A.le(total, length) is not A.TRUE
        return rows is not None and any(_is_fewer(rows, total) for total in self._populations(selector))

    def _populations(self, selector: Term) -> Iterator[Term]:
        """Yield the number of rows among which random indices are drawn anew at each step."""
        while isinstance(selector, Select):
            selector = selector.args[0]
        drawn = bare(selector)
        if isinstance(selector, Within) and isinstance(drawn, LeafRef) and drawn.leaf.random and self.changes(drawn):
            yield A.add(selector.args[2], A.ONE)


def leading_slice(selector: Term) -> tuple[Term, Term, Term] | None:
    """Return the size of the first axis, and the start and length of the stretch of it that the selector takes."""
    name = function_name(selector)
    if name not in ("narrow", "index") or len(selector.args) < 2:
        return None
    shape = shapes.from_term(selector.args[0])
    if name == "narrow":
        axis, start, length = selector.args[1:]
        is_first = axis is A.ZERO or (shape.rest is None and axis is A.const(-len(shape.dims)))
        return (shapes.dim(shape, 0), start, length) if is_first else None
    if function_name(selector.args[1]) != "slice":
        return None
    start, stop, step = selector.args[1].args
    if stop is A.NONE or step is not A.NONE or (A.number_of(stop) or 0) < 0:
        return None
    start = A.ZERO if start is A.NONE else start
    return shapes.dim(shape, 0), start, A.sub(stop, start)


def _is_setting(size: Term) -> bool:
    """Return whether the size is a number or a command-line flag. Any other may be the length of the data."""
    size = bare(size)
    return isinstance(size, Const) or (isinstance(size, LeafRef) and size.leaf.flag)


def _is_fewer(rows: Term, total: Term) -> bool:
    if isinstance(rows, Const) and isinstance(total, Const):
        return rows.number < total.number < float("inf")
    sizes = [part for part in subterms(rows) if _is_setting(part) and A.number_of(part) not in (0, 1)]
    return bool(sizes) and rows is not total and not isinstance(total, Const)


def _has_several_batches(event: BatchesLoaded) -> bool:
    # With one row at a time, nothing tells a global latent from a local one.
    if event.batch_size is A.ONE:
        return False
    count = A.number_of(event.count)
    return _is_setting(event.batch_size) if count is None else count > 1
