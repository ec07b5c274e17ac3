"""Running one side of a pair, and telling what it is called.

The guide runs first. The model then gets the guide's tensors at its latent sites, and the guide's indices at its
plates, as under Pyro's `replay`.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import ClassVar

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import AutoSite, Bnd, Command, Mark, Sample, sequence
from pyroguard.calculus.domains import REAL
from pyroguard.calculus.terms import Term
from pyroguard.library.distributions.laws import draw
from pyroguard.library.distributions.noise import note_auxiliary
from pyroguard.library.pyro.events import ObservedMarked, ParamTraced, SiteFed
from pyroguard.library.pyro.messages import holds, setting
from pyroguard.library.pyro.stack import NO_LAW, Forward, Handler, Party, Site, Stack, label, mark
from pyroguard.library.pyro.templates import unify
from pyroguard.library.torch.elements import AtomShapes
from pyroguard.library.torch.parameters import trained_cells
from pyroguard.values import data, meddling, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.merging import merge, substitute, terms_in
from pyroguard.values.model import MISSING, Bound, Data, Instance, Native, Seq, Value, new_address
from pyroguard.values.protocol import Evaluator

MODEL = "<model>"  # the field in which an AutoGuide or an EasyGuide keeps its model
EASY_GUIDE = "pyro.contrib.easyguide.EasyGuide"


@dataclass(slots=True)
class Step:
    """What the guide leaves for the model."""

    address: int = field(default_factory=new_address)  # owns the plates, by name
    latents: dict[Term, list[Data]] = field(default_factory=dict)
    plates_in_loops: dict[Term, Value] = field(default_factory=dict)
    changed: list[Term] = field(default_factory=list)  # the latents that the guide has written to in place


@dataclass(slots=True)
class Steps:
    """Evaluator state."""

    current: Step = field(default_factory=Step)


def new_step(ev: Evaluator) -> None:
    """Forget the last guide, before running a model that has none."""
    ev.state(Steps).current = Step()
    if ev.state(Stack).party is None:
        ev.state(Stack).step_began = ev.variable("step").data.number
        ev.state(Stack).storage = new_address()


def run_side(ev: Evaluator, party: Party, callee: Value, args: Arguments) -> Command:
    """The commands of `callee(*args)` as an engine traces it. Running a guide starts a new step."""
    if party == "guide":
        new_step(ev)
    stack, step = ev.state(Stack), ev.state(Steps).current
    outer = stack.handlers, stack.party
    # An engine records a site after the handlers around its call have seen it.
    around = [handler for handler in stack.handlers if handler.reaches_engines and stack.party is None]
    stack.handlers, stack.party = (_Tracer(party), *around), party
    try:
        command = _with_namesakes(ev.capture(lambda: ev.call(callee, args))[1])
        return command if (doubt := meddling.doubt(ev)) is None else sequence((doubt, command))
    finally:
        stack.handlers, stack.party = outer
        if party == "guide":
            step.changed = [
                name
                for name, values in step.latents.items()
                if any(ev.heap.keys(cell) for value in values for cell in value.cells)
            ]


def _with_namesakes(command: Command) -> Command:
    """A parameter takes up its name in a trace. Show it as a site where, on every run, a site has that name too."""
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
    """What names a side: the value under its handlers, or the `guide` function of an EasyGuide.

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


@dataclass(frozen=True, slots=True, eq=False)
class _Tracer(Handler):
    """The engine's own trace, at the bottom of the stack."""

    keeps_sites: ClassVar[bool] = True
    traces_params: ClassVar[bool] = True

    party: Party

    def handle(self, ev: Evaluator, site: Site, forward: Forward) -> Value:
        if site.role == "param" or site.role == "subsample" or site.role == "scope":
            return site.value
        auto = site.auto and AutoSite(*site.auto)
        sample = Sample(site.name, site.law, site.role, site.place, site.law_place, plates=site.plates, auto=auto)
        if site.role == "plate":
            if not site.may_repeat:
                ev.emit(sample)
            return self._plate(ev, site)
        if site.role in ("latent", "observed") and site.auto is None and trained_cells(ev):
            mark(ev, SiteFed(site.name, site.distribution), site.place)
        if site.is_observed:
            sample = _with_observation(ev, sample, site.value)
            if setting(ev, site.infer, "enumerate") is not MISSING:
                mark(ev, ObservedMarked())
        if site.infer:
            _emit_configured(ev, sample, site)
        else:
            ev.emit(sample)
        return site.value if site.is_observed else self._latent(ev, site)

    def _latent(self, ev: Evaluator, site: Site) -> Value:
        step = ev.state(Steps).current
        value = draw(site.law, algebra.latent(site.name))
        ev.state(AtomShapes).note(value.term, value.shape)
        if self.party == "guide":
            earlier = step.latents.setdefault(site.name, [])
            if earlier and not site.name.variables:
                return ev.heap.current(replace(value, cells=earlier[0].cells))
            earlier.append(value)
            return value
        changed = [name for name in step.changed if algebra.eq(name, site.name) is not algebra.FALSE]
        if not changed:
            return value
        reason = f"the guide changes the value of `{label(site.name)}` in place, and the model is replayed on that"
        exact = changed == [site.name] and not site.name.variables
        if site.law.support.measure != "lebesgue" or site.law.support.domain != REAL:
            ev.opaque(reason, "change a copy of the value instead")
        if exact:
            return ev.heap.current(replace(value, cells=step.latents[site.name][0].cells))
        return draw(site.law, ev.leaf(label(site.name), reason=reason))

    def _plate(self, ev: Evaluator, site: Site) -> Value:
        step = ev.state(Steps).current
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
                if all(term.variables <= {*ev.scope(), *site.name.variables} for term in terms_in(rows)):
                    return rows
        return site.value


def _with_observation(ev: Evaluator, sample: Sample, value: Value) -> Sample:
    if not isinstance(value, Data):
        return replace(sample, observation=ev.describe(value))
    value = ev.heap.current(value)
    return replace(sample, observation=data.number(value), observation_shape=data.shape_of(value))


def _emit_configured(ev: Evaluator, sample: Sample, site: Site) -> None:
    """Emit the sample with the settings of its `infer` dict, in a branch where they rest on a flag."""

    def emit(sample: Sample) -> Value:
        ev.emit(sample)
        return data.NONE

    def enumerated(sample: Sample) -> Value:
        kind = setting(ev, site.infer, "enumerate") if site.role == "latent" else MISSING
        parallel = holds(kind, lambda one: ev.equal(one, data.literal("parallel")))
        sequential = holds(kind, lambda one: ev.equal(one, data.literal("sequential")))
        return ev.branch(
            parallel,
            lambda: emit(replace(sample, enumerate="parallel")),
            lambda: ev.branch(sequential, lambda: emit(replace(sample, enumerate="sequential")), lambda: emit(sample)),
        )

    auxiliary = holds(setting(ev, site.infer, "is_auxiliary"), ev.truth)
    if auxiliary is algebra.TRUE and site.role == "latent":
        note_auxiliary(ev, algebra.latent(site.name), site.law)
    ev.branch(auxiliary, lambda: enumerated(replace(sample, auxiliary=True)), lambda: enumerated(sample))
