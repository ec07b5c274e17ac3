"""Follow an engine's axes through a step in which each of them has a size of its own.

Such a size shows where an axis has gone, even if a table or a plate happens to be as long.
Only the warnings read this step.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar, Literal

from pyroguard.calculus.algebra import FALSE, ONE, TRUE
from pyroguard.calculus.commands import Event, PlateFrame
from pyroguard.calculus.domains import Shape
from pyroguard.calculus.records import entity, record
from pyroguard.calculus.terms import Latent, SizeOf, Term
from pyroguard.library.distributions.laws import Distribution
from pyroguard.library.pyro.events import PlateUnplaced
from pyroguard.library.pyro.handlers.markov import MarkovLoop
from pyroguard.library.pyro.handlers.messages import setting
from pyroguard.library.pyro.handlers.stack import Forward, Handler, Site, Stack, entries, mark, open_handlers
from pyroguard.library.pyro.infer.densities import scored
from pyroguard.library.pyro.infer.enumeration import Marks
from pyroguard.library.pyro.infer.sides import StepStates
from pyroguard.logic import engine_axes, shapes
from pyroguard.logic.entries import function_name
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import MISSING, Data, Seq, Value
from pyroguard.values.protocol import Evaluator

# Other reductions often guard or stabilise a computation, as `any` and `max` do, and then change no density.
_REDUCTIONS = frozenset({"sum", "nansum", "mean", "prod", "logsumexp", "norm", "std", "var", "dot"})
_CONVERSIONS = frozenset({"item", "bool", "int", "float", "index"})


@record
class Operand:
    """The terms that a density is computed from, and the batch shape that they give it."""

    terms: tuple[Term, ...]
    batch: Shape
    axes: tuple[Term, ...] = ()  # the engine's axes in the tensors themselves, wherever they lie


@record
class SiteLaidOut(Event):
    """A site with the engine's axes still in its shapes."""

    name: Term
    role: str
    plates: tuple[PlateFrame, ...]
    terms: tuple[Term, ...]  # all that its density reads
    distribution: Operand
    observation: Operand | None
    value_batch: Shape | None  # of a latent
    enumerate: Literal["parallel", "sequential"] | None
    markov: MarkovLoop | None  # where the site is in exactly one
    loop_depth: int  # how many loops around it aren't unrolled
    is_auto: bool


@record
class AxisMishandled(Event):
    """An operation takes an engine's axis for one of the user's own."""

    how: Literal["scalar", "indexed", "displaced", "reduced"]
    operation: str
    axis: Term
    operand: Term
    result: Term


@entity
class AxisTracker(Handler):
    """This handler sits just inside the engine's trace, and records the shapes of the sites that reach it."""

    keeps_sites: ClassVar[bool] = True
    traces_params: ClassVar[bool] = True

    marks_all: bool = False  # HMC and NUTS enumerate every site that they can

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        layout = ev.state(StepStates).current.layout
        if site.may_repeat:  # funsor lays its axes out in another way
            mark(ev, PlateUnplaced())
        if layout is None or site.role not in ("latent", "observed", "factor"):
            return forward(site)
        if self.marks_all and site.law.enumerable and setting(ev, site.infer, "enumerate") is MISSING:
            site = replace(site, infer=(*site.infer, *entries(enumerate=data.literal("parallel"))))
        law = site.law
        if site.role == "latent" and ev.state(Stack).party == "model":
            # The value comes from the guide or the kernel, and so has no axis that only the model enumerates.
            site = replace(site, law=replace(law, batch=engine_axes.split(law.batch, layout.added)[1]))
        value = forward(site)
        batch = _batch_of(value, law.support.event)
        seen = Operand((value.term,), batch) if isinstance(value, Data) and batch is not None else None
        loops = [handler for handler in open_handlers(ev) if isinstance(handler, MarkovLoop)]
        parameters = list(_parameters(site.distribution))
        axes = (axis for one in parameters for axis in engine_axes.named_in(data.shape_of(one)))
        event = SiteLaidOut(
            site.name,
            site.role,
            site.plates,
            scored(ev, site).terms,
            Operand(tuple(one.term for one in parameters), law.batch, tuple(axes)),
            seen if site.role == "observed" else None,
            batch if site.role == "latent" else None,
            _kind(Marks.of(ev, site)) if site.infer else None,
            loops[0] if len(loops) == 1 else None,
            len(ev.loop_indices()),
            site.auto is not None,
        )
        mark(ev, event, site.place)
        return value


def _parameters(distribution: Value | None) -> Iterator[Data]:
    """Yield the family's own arguments. A mask or a transform may add axes that the batch shape doesn't show."""
    while isinstance(distribution, Distribution):
        yield from (value for value in distribution.parameters.values() if isinstance(value, Data))
        distribution = distribution.inner


def _kind(marks: Marks | None) -> Literal["parallel", "sequential"] | None:
    if marks is None or marks.draws_many is not FALSE:
        return None
    return "parallel" if marks.parallel is TRUE else "sequential" if marks.sequential is TRUE else None


def _batch_of(value: Value, event: Shape) -> Shape | None:
    if not isinstance(value, Data) or event.rest is not None:
        return None
    return shapes.split(data.shape_of(value), len(event.dims))[0]


def values_read(*terms: Term) -> Iterator[Term]:
    """Yield the subterms on whose values the terms depend. Reading only a tensor's shape doesn't count."""
    pending, seen = list(terms), set(terms)
    while pending:
        yield (term := pending.pop())
        if not isinstance(term, (Latent, SizeOf)) and function_name(term) not in ("shape", "axes"):
            pending += (arg for arg in term.args if arg not in seen)
            seen.update(term.args)


def note_operation(ev: Evaluator, name: str, args: Arguments, result: Value) -> None:
    """Emit an event if a builtin has mishandled an engine's axis."""
    subject, operation = args.get(0), name.rpartition(".")[2]
    if not isinstance(subject, Data) or subject.shape is None or not isinstance(result, Data):
        return
    compares = name in ("builtins.max", "builtins.min") and len(args.positional) > 1
    if result.kind != "tensor" or compares:
        if compares or operation in _CONVERSIONS or name.startswith("math."):
            for axis in engine_axes.named_in(subject.shape)[:1]:
                mark(ev, AxisMishandled("scalar", operation, axis, subject.term, result.term))
        return
    if result.shape is None or result.shape.rest is not None:
        return
    key = args.get(1) if operation == "__getitem__" else None
    if key is not None or operation in _REDUCTIONS:
        for axis in engine_axes.named_in(subject.shape):
            if not any(engine_axes.mentions(size, axis) for size in result.shape.dims):
                how: Literal["reduced", "indexed"] = "reduced" if key is None else "indexed"
                mark(ev, AxisMishandled(how, operation, axis, subject.term, result.term))
    first = next((size for size in result.shape.dims if size is not ONE), ONE)
    if isinstance(key, Seq) and not engine_axes.is_named(first):
        for index in sequences.concrete(key.parts) or ():
            if isinstance(index, Data) and index.shape is not None:
                for axis in engine_axes.named_in(index.shape):
                    mark(ev, AxisMishandled("displaced", operation, axis, index.term, result.term))
