"""What a plate holds doesn't match the rows that each step picks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from pyroguard.calculus import algebra as A
from pyroguard.calculus.commands import PlateFrame, Sample
from pyroguard.calculus.terms import Application, Const, Latent, LeafRef, Param, Select, Term, Within, subterms
from pyroguard.checks.batches import observed_batch, size_at
from pyroguard.checks.dependence import Density
from pyroguard.checks.minibatches import Minibatches, leading_slice
from pyroguard.checks.runs import Fault, File, Run, quoted
from pyroguard.findings import Place
from pyroguard.library.pyro.events import ParamDeclared, PlateSubsampled, PlateUnplaced
from pyroguard.logic import shapes
from pyroguard.logic.entries import bare, function_name

# Each entry of these functions' results reads its neighbours. Their last argument is the axis.
_ALONG_ROWS = frozenset(("cumsum", "cumprod"))
_PER_ROW_GUIDES = ("AutoNormal", "AutoDelta")


def check(file: File) -> Iterator[Fault]:
    for run in file.runs:
        if run.engine.inference != "svi" or run.call_site.guide is None or any(s.of(PlateUnplaced) for s in run.sides):
            continue
        batches = Minibatches(file, run)
        if not batches.is_in_loop and not run.model.of(PlateSubsampled):
            continue
        by_plate: dict[Term, list[tuple[Density, PlateFrame]]] = {}
        for density in run.graph.densities:
            for frame in density.site.plates if density.reached.guard is not None else ():
                if frame.dim is not None and frame.length not in (None, A.ONE) and not density.reached.after_opaque:
                    by_plate.setdefault(frame.name, []).append((density, frame))
        for name, members in by_plate.items():
            yield from _Plate(file, run, batches, name, members).faults()


class _Plate:
    """One vectorised plate, and the sites of both sides that lie in it."""

    def __init__(
        self, file: File, run: Run, batches: Minibatches, name: Term, members: Sequence[tuple[Density, PlateFrame]]
    ) -> None:
        self.file, self.run, self.batches, self.name, self.members = file, run, batches, name, members
        first_step = (one for side in run.sides for one in side.of(PlateSubsampled) if one.guard is not None)
        events = [one for one in first_step if one.what.name is name]
        self.place = events[0].place if events else None
        self.indices = {bare(one.what.indices) for one in events}
        self.is_random = bool(events) and all(one.what.drawn is A.TRUE for one in events)
        self.holds_minibatch = any(batches.lies_along(density.site, frame) for density, frame in members)
        self.picks_other_rows = self.is_random or any(map(batches.changes, self.indices))

    def faults(self) -> Iterator[Fault]:
        if not self.picks_other_rows and not self.holds_minibatch:
            return
        for density, frame in self.members:
            if frame.length is frame.size and not self.holds_minibatch:  # on this path the plate takes every row
                continue
            if density.party == "guide":
                fault = self._shared_parameter(density, frame)
            else:
                fault = self._stray_rows(density, frame) or self._dependent_rows(density, frame)
            if fault is not None and self.run.reaches(density.reached):
                yield fault

    def _fault(self, density: Density, message: str, cure: str, *related: tuple[Place | None, str]) -> Fault:
        site, plate = density.site, (self.place, "the plate's rows are chosen here")
        return Fault(self.run, site.place, message, site.address, "this site", cure, (*related, plate))

    def _follows(self, *terms: Term) -> bool:
        return not self.indices.isdisjoint(subterms(*terms))

    def _has_parameters_per_row(self, density: Density) -> bool:
        auto = density.site.auto
        if auto is not None:
            return auto.guide in _PER_ROW_GUIDES and auto.refusal is None and not density.site.auxiliary
        picks = (part for part in subterms(*density.terms) if isinstance(part, Select))
        return any(isinstance(bare(part.args[0]), Param) and self._follows(part.args[1]) for part in picks)

    @staticmethod
    def _rows_observed(site: Sample, frame: PlateFrame) -> bool:
        return frame.dim is not None and size_at(observed_batch(site), frame.dim) is frame.length

    def _shared_parameter(self, density: Density, frame: PlateFrame) -> Fault | None:
        """Find a guide parameter that has an entry for each place in the batch, rather than for each row."""
        site, harm = density.site, "so Pyro silently shares each entry among unrelated rows"
        if site.role != "latent":
            return None
        if self.holds_minibatch and not self.picks_other_rows and self._has_parameters_per_row(density):
            message = (
                f"the data in the plate {quoted(self.name)} changes at each step and the plate's indices don't, "
                f"yet they pick the guide's parameters for {quoted(site.address)}, {harm}"
            )
            cure = "give the plate the data's full size and the batch's own row numbers as `subsample=`, on both sides"
            return self._fault(density, message, cure, (self.run.call_site.call.place, "each step gets other rows"))
        event = site.law.support.event
        if frame.dim is None or event.rest is not None or frame.length in event.dims:
            return None
        axis = frame.dim - len(event.dims) - (site.law.family == "Categorical")
        names = {name for term in density.terms for name in _elementwise_parameters(term)}
        for declared in self.file.everywhere(ParamDeclared) if names else ():
            if declared.name in names and declared.shape is not None and size_at(declared.shape, axis) is frame.length:
                message = (
                    f"the parameter {quoted(declared.name)} is sized by one batch of the plate "
                    f"{quoted(self.name)}, whose rows change at each step, {harm}"
                )
                cure = "give the parameter an entry for each row of the data, and index it by the batch's row numbers"
                return self._fault(density, message, cure, (declared.kept_place, "this has the batch's size"))
        return None

    def _stray_rows(self, density: Density, frame: PlateFrame) -> Fault | None:
        """Find data that doesn't come from the rows that the plate picks."""
        if not self.picks_other_rows:
            return None
        site, start = density.site, f"the data of {quoted(density.site.address)}"
        cure = "index it by the plate's indices, or hand the batch's own row numbers to the plate as `subsample=`"
        if self.batches.is_in_loop and any(self._is_fixed_slice(term, frame) for term in density.terms):
            message = f"{start} is one fixed slice, whatever rows the plate {quoted(self.name)} picks"
            return self._fault(density, f"{message}; Pyro silently never sees the other rows", cure)
        if not (self.is_random and self._rows_observed(site, frame) and self._ignores_indices(site.observation)):
            return None
        for other, _ in self.members:
            if self._follows(*other.terms) or (other.party == "guide" and self._has_parameters_per_row(other)):
                message = (
                    f"{start} doesn't follow the random indices of the plate {quoted(self.name)}; "
                    "Pyro silently pairs it with other rows' values"
                )
                return self._fault(density, message, cure, (other.site.place, "this does follow them"))
        return None

    def _is_fixed_slice(self, term: Term, frame: PlateFrame) -> bool:
        if self._follows(term):
            return False
        for part in subterms(term):
            if isinstance(part, Select) and not self._varies(part) and (sliced := leading_slice(part.args[1])):
                total, _, length = sliced
                is_data = not any(isinstance(one, (Latent, Param)) for one in subterms(part))
                if is_data and length is frame.length and total is frame.size and total is not length:
                    return True
        return False

    def _varies(self, term: Term) -> bool:
        return bool(term.variables) or self.batches.changes(term)

    def _ignores_indices(self, observation: Term | None) -> bool:
        if observation is None or isinstance(observation, Const) or self._follows(observation):
            return False
        # A value that isn't followed, and is made after the indices, may have been computed from them.
        drawn = min((one.leaf.number for one in self.indices if isinstance(one, LeafRef)), default=0)
        return not any(
            isinstance(part, Latent)
            or (isinstance(part, LeafRef) and part.leaf.number > drawn and not part.leaf.random)
            for part in subterms(observation)
        )

    def _dependent_rows(self, density: Density, frame: PlateFrame) -> Fault | None:
        """Find a running total along the rows of a random subsample."""
        local = {A.latent(other.site.address) for other, _ in self.members}
        for part in subterms(*density.terms) if self.is_random else ():
            if function_name(part) not in _ALONG_ROWS or function_name(operand := part.args[0]) != "shaped":
                continue
            shape, axis = shapes.from_term(operand.args[1]), A.integer_of(part.args[-1])
            is_along = axis is not None and shapes.dim(shape, axis) is frame.length
            is_per_row = self._follows(operand) or not local.isdisjoint(subterms(operand))
            if is_along and is_per_row and shape.dims.count(frame.length) == 1:
                message = (
                    f"{quoted(density.site.address)} reads a `{function_name(part)}` along the subsampled plate "
                    f"{quoted(self.name)}; Pyro silently runs it over a random few rows, in random order"
                )
                cure = "compute it over all the rows, outside the plate, and index the result by the plate's indices"
                return self._fault(density, message, cure)
        return None


def _elementwise_parameters(term: Term) -> Iterator[Term]:
    """Yield the names of the parameters whose shapes broadcast into the term's."""
    pending, seen = [term], {term}
    while pending:
        part = pending.pop()
        if isinstance(part, Param):
            yield part.args[0]
        elif not isinstance(part, (Application, Select, LeafRef, Latent)):
            fresh = [arg for arg in (part.args[:1] if isinstance(part, Within) else part.args) if arg not in seen]
            seen.update(fresh)
            pending += fresh
