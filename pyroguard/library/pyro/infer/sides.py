"""Runs of one side of a pair, and the value that names that side.

The guide runs first. The model then gets the guide's tensors at its latent sites, and the guide's indices at its
plates, as under Pyro's `replay`.
"""

from __future__ import annotations

from dataclasses import field, replace
from typing import ClassVar

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import AutoSite, Bnd, Command, Mark, Opaque, Sample, sequence
from pyroguard.calculus.domains import Shape
from pyroguard.calculus.records import entity, mutable
from pyroguard.calculus.terms import Const, Term
from pyroguard.library.distributions.auxiliary_noise import note_auxiliary
from pyroguard.library.pyro.events import ObservedMarked, ParamTraced, SiteFed
from pyroguard.library.pyro.handlers.messages import holds, setting
from pyroguard.library.pyro.handlers.stack import NO_LAW, Forward, Handler, Party, Site, Stack, label, mark
from pyroguard.library.pyro.handlers.weights import mark_weight
from pyroguard.library.pyro.infer.axes import AxesAdded, AxisLayout
from pyroguard.library.pyro.infer.calls import Engine
from pyroguard.library.pyro.infer.densities import scored
from pyroguard.library.pyro.infer.enumeration import Marks, emit_marked, enumerated_batch
from pyroguard.library.pyro.infer.replaying import Latents
from pyroguard.library.pyro.primitives.name_matching import unify
from pyroguard.library.pyro.primitives.params import doubt_missing_rows
from pyroguard.library.torch.nn.parameters import trained_cells
from pyroguard.logic import engine_axes
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.merging import merge, substitute, terms_in
from pyroguard.values.model import MISSING, Bound, Data, Instance, Native, Seq, Value, new_address
from pyroguard.values.protocol import Evaluator

MODEL = "<model>"  # the field in which an AutoGuide or an EasyGuide keeps its model
EASY_GUIDE = "pyro.contrib.easyguide.EasyGuide"


@mutable
class StepState:
    """The latents, plates and axes that the guide leaves for the model in one step."""

    address: int = field(default_factory=new_address)  # owns the plates, by name
    latents: Latents = field(default_factory=Latents)
    plates_in_loops: dict[Term, Value] = field(default_factory=dict)
    layout: AxisLayout | None = None
    shuffles: bool = False


@mutable
class StepStates:
    """Evaluator state: the state of the step that is running."""

    current: StepState = field(default_factory=StepState)


def new_step(ev: Evaluator) -> None:
    """Start a new step, and drop the state that the last guide left."""
    ev.state(StepStates).current = StepState(latents=Latents(ev.loop_indices()))
    if ev.state(Stack).party is None:
        ev.state(Stack).step_began = ev.variable("step").variable.number
        ev.state(Stack).storage = new_address()


def run_side(ev: Evaluator, party: Party, callee: Value, args: Arguments, engine: Engine | None = None) -> Command:
    """Return the commands of `callee(*args)` as an engine traces it. Running a guide starts a new step."""
    if party == "guide":
        new_step(ev)
    stack, step = ev.state(Stack), ev.state(StepStates).current
    engine = engine or Engine("", callee, None, "svi", algebra.FALSE)
    if party == "guide":
        step.layout, step.shuffles = AxisLayout.of(engine), engine.shuffles
    outer = stack.handlers, stack.party
    stack.handlers, stack.party = (_Tracer(party, engine),), party
    try:
        command = _with_name_collisions(ev.capture(lambda: ev.call(callee, args))[1])
        if party == "guide":
            return command
        doubts = [Opaque(engine.doubt, engine.place)] if engine.doubt else []
        return sequence((*doubts, step.latents.end_model(ev, command)))
    finally:
        stack.handlers, stack.party = outer
        if party == "guide":
            step.latents.end_guide(ev)


def _with_name_collisions(command: Command) -> Command:
    """Turn a parameter into a site if, on every run, a site has the same name.

    A parameter takes up its name in a trace, so the two collide.
    """
    if not isinstance(command, Bnd):
        return command
    names = {step.address for step in command.steps if isinstance(step, Sample)}

    def shown(step: Command) -> Command:
        if not (isinstance(step, Mark) and isinstance(step.event, ParamTraced) and step.event.name in names):
            return step
        names.remove(step.event.name)
        return Sample(step.event.name, NO_LAW, "factor", step.place)

    return sequence(map(shown, command.steps))


def identify(ev: Evaluator, value: Value) -> Value:
    """Return the value that names a side: the callable under its handlers, or the `guide` function of an EasyGuide.

    An AutoGuide stays as it is: an Instance whose class's dotted name ends in the name that Pyro gives it.
    """
    while isinstance(value, Native) and (inner := value.wrapped()) is not None:
        value = inner
    if isinstance(value, Instance) and any(getattr(base, "name", "") == EASY_GUIDE for base in value.cls.ancestors):
        return Bound(ev.member(value.cls, "guide"), value)
    return value


def model_of(ev: Evaluator, guide: Value) -> Value | None:
    """The model that an AutoGuide or an EasyGuide was built from."""
    guide = identify(ev, guide)
    guide = guide.receiver if isinstance(guide, Bound) else guide
    model = ev.heap.get(guide.address, MODEL) if isinstance(guide, Instance) else MISSING
    return None if model is MISSING else model


@entity
class _Tracer(Handler):
    """The engine's own trace, at the bottom of the stack."""

    keeps_sites: ClassVar[bool] = True
    traces_params: ClassVar[bool] = True

    party: Party
    engine: Engine

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        if site.role == "param" or site.role == "subsample" or site.role == "scope":
            return site.value
        auto = site.auto and AutoSite(*site.auto)
        sample = Sample(site.name, site.law, site.role, site.place, site.law_place, plates=site.plates, auto=auto)
        if site.role == "plate":
            if not site.may_repeat:
                ev.emit(sample)
            return self._plate(ev, site)
        if site.auto is None:
            doubt_missing_rows(ev, site)
        if site.role in ("latent", "observed") and site.auto is None and trained_cells(ev):
            mark(ev, SiteFed(site.name, site.distribution), site.place)
        if site.is_observed:
            sample = _with_observation(ev, sample, site.value)
            if setting(ev, site.infer, "enumerate") is not MISSING:
                mark(ev, ObservedMarked())
        step = ev.state(StepStates).current
        layout = step.layout if step.layout is not None and step.layout.fits(site) else None
        sample = sample if layout is None else layout.compared(sample)
        marks = Marks.of(ev, site) if site.infer else None
        mark_weight(ev, site)
        if site.auto is None:
            mark(ev, scored(ev, site), site.place)
        if site.infer:
            self._emit_configured(ev, sample, site, marks)
        else:
            ev.emit(sample)
        if site.is_observed:
            _note_axes(ev, site, layout, None)
            return site.value
        step.latents.note_bounds(site)
        batch = site.law.batch if layout is None else self._batch_of_value(ev, site, marks, layout)
        _note_axes(ev, site, layout, batch)
        return step.latents.draw(ev, self.party, site, batch)

    def _emit_configured(self, ev: Evaluator, sample: Sample, site: Site, marks: Marks | None) -> None:
        """Emit the sample with the settings of its `infer` dict, in a branch where they rest on a flag."""

        def emit(sample: Sample) -> Value:
            if marks is not None:
                return emit_marked(ev, sample, site, marks, self.engine, self.party)
            ev.emit(sample)
            return data.NONE

        auxiliary = holds(setting(ev, site.infer, "is_auxiliary"), ev.truth)
        if auxiliary is algebra.TRUE and site.role == "latent":
            note_auxiliary(ev, algebra.latent(site.name), site.law)
        ev.branch(
            holds(setting(ev, site.infer, "_do_not_trace"), ev.truth),
            lambda: ev.opaque(f"`{label(site.name)}` is marked `_do_not_trace`, which is not modelled"),
            lambda: ev.branch(auxiliary, lambda: emit(replace(sample, auxiliary=True)), lambda: emit(sample)),
        )

    def _batch_of_value(self, ev: Evaluator, site: Site, marks: Marks | None, layout: AxisLayout) -> Shape:
        batch = own = engine_axes.with_particles(site.law.batch, layout.added)
        if marks is not None and self.engine.enumerates is algebra.TRUE:
            batch = enumerated_batch(ev, site, marks, layout, self.party, own)
        replayed = ev.state(StepStates).current.latents.batch_in_guide(site.name) if self.party == "model" else None
        if replayed is None:
            return batch
        if replayed.rest is None and all(isinstance(size, Const) for size in replayed.dims):
            return replayed
        # Where the guide's shape isn't known in full, the model's may say more of the same tensor.
        axes = layout.added
        return engine_axes.joined(engine_axes.split(replayed, axes)[0], engine_axes.split(own, axes)[1], axes)

    def _plate(self, ev: Evaluator, site: Site) -> Value:
        step = ev.state(StepStates).current
        if site.fixed:
            if self.party == "guide":
                ev.opaque(f"the guide's plate `{label(site.name)}` is conditioned, so the model can't replay it")
            return site.value
        if self.party == "guide":
            if site.name.variables:
                step.plates_in_loops[site.name] = site.value
            else:
                ev.heap.set(step.address, site.name, site.value)
            return site.value
        held = ev.heap.get(step.address, site.name)
        if held is not MISSING:
            replayed = sequences.bound(held)
            return merge(sequences.presence(held), replayed, site.value) if isinstance(replayed, Seq) else site.value
        for name, rows in reversed(step.plates_in_loops.items()):
            if (mapping := unify(name, site.name)) is not None:
                rows = substitute(rows, mapping)
                if all(term.variables <= {*ev.loop_indices(), *site.name.variables} for term in terms_in(rows)):
                    return rows
        return site.value


def _note_axes(ev: Evaluator, site: Site, layout: AxisLayout | None, value: Shape | None) -> None:
    if layout is not None and layout.axes.is_exact:
        batch = engine_axes.with_particles(site.law.batch, layout.added)
        mark(ev, AxesAdded(site.name, site.place, layout.added, batch, value))


def _with_observation(ev: Evaluator, sample: Sample, value: Value) -> Sample:
    if not isinstance(value, Data):
        return replace(sample, observation=ev.describe(value))
    value = ev.heap.current(value)
    return replace(sample, observation=data.number(value), observation_shape=data.shape_of(value))
