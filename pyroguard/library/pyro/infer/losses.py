"""The ELBOs, and how any engine hands its pair to `pairs`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import FALSE, INFINITY, ONE, TRUE
from pyroguard.calculus.records import entity, record
from pyroguard.calculus.terms import LeafRef, Term, subterms
from pyroguard.findings import Inference
from pyroguard.library.pyro.contrib.backends import FUNSOR, Backend
from pyroguard.library.pyro.handlers.enclosing import blocked, enclosed
from pyroguard.library.pyro.handlers.stack import mark
from pyroguard.library.pyro.infer.axes import with_settled_axes
from pyroguard.library.pyro.infer.calls import Axes, Elbo, Engine, EngineBuilt, EngineCall, EngineHook
from pyroguard.library.pyro.infer.sides import MODEL, StepStates, new_step
from pyroguard.library.pyro.refusals import refuse
from pyroguard.library.registry import STRICT, VALUES, Model, library_class, models
from pyroguard.library.stdlib.common import elements, named_entries
from pyroguard.library.torch.nn.modules import MODULE, initialise, on_instance
from pyroguard.values import data, sequences, taint
from pyroguard.values.arguments import Arguments
from pyroguard.values.merging import alternatives, outcomes
from pyroguard.values.model import (
    MISSING,
    Bound,
    Builtin,
    Choice,
    Class,
    Closure,
    Data,
    Instance,
    Missing,
    Native,
    Value,
)
from pyroguard.values.protocol import Evaluator

_ENGINE, _OPTIONS = "<engine>", "<options>"
_UNKNOWN_LOSS = "the loss isn't one of Pyro's ELBOs"
_NESTING, _PARTICLES, _VECTORISES = "max_plate_nesting", "num_particles", "vectorize_particles"
_OLD_NESTING, _INSOMNIA = "max_iarange_nesting", "insomnia"
_TRACING = ("_get_traces", "_get_vectorized_trace", "_vectorized_num_particles", "_guess_max_plate_nesting")
_SCORING = (
    *("loss", "differentiable_loss", "loss_and_grads", "loss_and_surrogate_loss"),
    *("_differentiable_loss_particle", "_loss_and_surrogate_loss_particle"),
)
_STRICT = "strict_enumeration_warning"
_COMMON = (_NESTING, _OLD_NESTING, _VECTORISES, _STRICT)
# The other parameters weigh the terms of the loss, or silence its warnings.
_SETTINGS = (_NESTING, _OLD_NESTING, _PARTICLES, _VECTORISES, _INSOMNIA)


@record
class _Loss:
    enumerates: bool = False
    sums_draws: bool = False
    inference: Inference = "svi"
    parameters: tuple[str, ...] = (
        *(_PARTICLES, *_COMMON),
        *("ignore_jit_warnings", "jit_options", "retain_graph", "tail_adaptive_beta"),
    )
    particles: int = 1
    vectorises: bool = False
    adds_to_nesting: bool = True  # the constructor adds the particles' axis to `max_plate_nesting`


LOSSES = {
    **dict.fromkeys(("Trace_ELBO", "TraceGraph_ELBO", "TraceMeanField_ELBO", "TraceTailAdaptive_ELBO"), _Loss()),
    **dict.fromkeys(("JitTrace_ELBO", "JitTraceGraph_ELBO", "JitTraceMeanField_ELBO"), _Loss()),
    **dict.fromkeys(("TraceEnum_ELBO", "JitTraceEnum_ELBO"), _Loss(True)),
    **dict.fromkeys(("TraceTMC_ELBO", "JitTraceTMC_ELBO"), _Loss(True, sums_draws=True)),
    **dict.fromkeys(("TraceMarkovEnum_ELBO", "JitTraceMarkovEnum_ELBO"), _Loss(True)),
    "RenyiELBO": _Loss(parameters=("alpha", _PARTICLES, *_COMMON), particles=2),
    "Trace_MMD": _Loss(
        parameters=("kernel", "mmd_scale", _PARTICLES, *_COMMON, "ignore_jit_warnings", "retain_graph"),
        particles=10,
        vectorises=True,
    ),
    "EnergyDistance": _Loss(
        parameters=("beta", "prior_scale", _PARTICLES, _NESTING), particles=2, vectorises=True, adds_to_nesting=False
    ),
    "ReweightedWakeSleep": _Loss(
        inference="importance",
        parameters=(
            *(_PARTICLES, _INSOMNIA, "model_has_params", "num_sleep_particles"),
            *(_VECTORISES, _NESTING, "strict_enumeration_warning"),
        ),
        particles=2,
        vectorises=True,
    ),
}


@entity
class _StoredEngine(Native):
    engine: Engine


def build(ev: Evaluator, owner: Instance, engine: Engine, key: str = _ENGINE) -> None:
    ev.heap.set(owner.address, key, _StoredEngine(engine))
    mark(ev, EngineBuilt(engine))


def with_engine(ev: Evaluator, owner: Instance, action: Callable[[Engine], object], key: str = _ENGINE) -> Value:
    """Run the action on the engine that an object was built with, and give what the engine's methods give."""

    def one(kept: Value) -> Value:
        if isinstance(kept, _StoredEngine):
            sides = [ev.heap.get(owner.address, side) for side in ("model", "guide")]  # their present values
            model, guide = (None if held is MISSING or data.is_none(held) else held for held in sides)
            action(replace(kept.engine, model=model or kept.engine.model, guide=guide or kept.engine.guide))
        return data.NONE

    ev.split(ev.heap.get(owner.address, key), one)
    return result(ev)


def result(ev: Evaluator, args: Arguments | None = None) -> Value:
    return ev.unknown("it is a result of inference")


def run(
    ev: Evaluator, engine: Engine, args: Arguments, guide_args: Arguments | None = None, *, trains: bool = False
) -> Value:
    args, guide_args = args.kept(), guide_args and guide_args.kept()

    def hand_over(engine: Engine, guide_args: Arguments | None) -> Value:
        steps = ev.state(StepStates)
        outer = steps.current
        new_step(ev)
        try:
            ev.state(EngineHook).run(ev, EngineCall(enclosed(ev, engine), args, guide_args, trains, ev.place))
        finally:
            steps.current = outer
        return data.NONE

    def phases(engine: Engine) -> Value:
        hand_over(engine, guide_args)
        if (sleeps := _sleeps(ev, engine.objective)) is FALSE:
            return data.NONE
        observations = ev.unknown("the sleep phase simulates the observations from the model")
        sleep_args = replace(args, keywords={**args.keywords, "observations": observations})
        return ev.branch(sleeps, lambda: hand_over(engine, sleep_args), lambda: data.NONE)

    def with_flag(enumerates: Term) -> Value:
        axes = engine.axes if engine.objective is None else _axes(ev, engine.objective)
        doubt = engine.doubt or doubt_of_loss(ev, engine.objective)
        return with_settled_axes(ev, replace(engine, enumerates=enumerates, axes=axes, doubt=doubt), phases)

    if any(isinstance(term, LeafRef) and term.leaf.reason == _UNKNOWN_LOSS for term in subterms(engine.enumerates)):
        with_flag(engine.enumerates)
    else:  # a flag picks the loss, and the pair may read the same flag
        ev.branch(engine.enumerates, lambda: with_flag(TRUE), lambda: with_flag(FALSE))
    return result(ev)


def _known_losses(loss: Value | None) -> Iterator[tuple[Term, Instance, _Loss]]:
    for guard, one in () if loss is None else alternatives(loss):
        one = one.receiver if isinstance(one, Bound) else one
        if isinstance(one, Instance) and (name := _loss_name(one)) is not None:
            yield guard, one, LOSSES[name]


def _setting(ev: Evaluator, loss: Instance, name: str, default: Term) -> Term:
    """Return the present number in one of the loss's attributes."""

    def number(value: Value) -> Term:
        if value is MISSING or data.is_none(value):
            return default
        if name == _VECTORISES:
            return ev.truth(value)
        return data.number(value) if isinstance(value, Data) else ev.leaf(name, "int", reason="it isn't a number")

    return _one_of([(guard, number(one)) for guard, one in alternatives(ev.heap.get(loss.address, name))])


def _one_of(cases: list[tuple[Term, Term]]) -> Term:
    term = cases[-1][1]
    for guard, other in reversed(cases[:-1]):
        term = algebra.ite(guard, other, term)
    return term


def _particles(ev: Evaluator, loss: Instance, kind: _Loss) -> tuple[Term, Term]:
    """Return the condition under which the loss has an axis of particles, and the number of particles."""
    count = _setting(ev, loss, _PARTICLES, algebra.const(kind.particles))
    vectorises = _setting(ev, loss, _VECTORISES, algebra.const(kind.vectorises))
    return algebra.and_(vectorises, algebra.lt(ONE, count)), count


def _axes(ev: Evaluator, loss: Value) -> Axes:
    known = [
        (guard, *_particles(ev, one, kind), _setting(ev, one, _NESTING, INFINITY))
        for guard, one, kind in _known_losses(loss)
    ]
    if not known:
        return Axes()
    vectorises = algebra.or_(*(algebra.and_(guard, test) for guard, test, _, _ in known))
    particles = _one_of([(guard, count) for guard, _, count, _ in known])
    return Axes(vectorises, particles, _one_of([(guard, nesting) for guard, _, _, nesting in known]))


def doubt_of_loss(ev: Evaluator, loss: Value | None) -> str:
    """Return why the loss may run the pair differently from Pyro's own code, or "" if it doesn't."""
    for _, one, _ in _known_losses(loss):
        assigned = (name for name in _ELBO.members if ev.heap.get(one.address, name) is not MISSING)
        overridden = (name for name in _TRACING if not isinstance(ev.member(one.cls, name), (Builtin, Missing)))
        if name := next(chain(assigned, overridden), None):
            return f"the `{name}` of the loss is replaced"
        if (found := taint.find(ev, (one,))) is not None:
            return found.doubt.reason
    return ""


def _sleeps(ev: Evaluator, loss: Value | None) -> Term:
    """Return the condition under which wake-sleep also gives the guide the observations that the model simulates."""
    sleepers = ((guard, one) for guard, one, kind in _known_losses(loss) if _INSOMNIA in kind.parameters)
    return algebra.or_(
        *(algebra.and_(guard, algebra.lt(_setting(ev, one, _INSOMNIA, ONE), ONE)) for guard, one in sleepers)
    )


def _loss_name(loss: Value) -> str | None:
    """Return the name of the Pyro ELBO that a loss is, inherits from, or is a method of."""
    if data.text_of(loss) == "ELBO":
        return "Trace_ELBO"
    loss = loss.receiver if isinstance(loss, Bound) else loss
    cls = loss.cls if isinstance(loss, Instance) else loss
    bases = (cls, *cls.ancestors) if isinstance(cls, Class) else ()
    names = (base.name.rpartition(".")[2] for base in bases if isinstance(base, Class) and base.place is None)
    return next((name for name in names if name in LOSSES), None)


def is_known_loss(loss: Value) -> bool:
    return _loss_name(loss) is not None


def _is_own(ev: Evaluator, loss: Value) -> bool:
    """Tell whether the loss is the user's function, or an ELBO whose class computes the loss in its own way."""
    loss = loss.receiver if isinstance(loss, Bound) else loss
    if isinstance(loss, Instance):
        return any(not isinstance(ev.member(loss.cls, name), (Builtin, Missing)) for name in _SCORING)
    return isinstance(loss, Closure)


def _may_be_funsors(ev: Evaluator, loss: Value) -> bool:
    loss = loss.receiver if isinstance(loss, Bound) else loss
    is_imported = isinstance(loss, Instance) and loss.cls.name.startswith(FUNSOR)
    return is_imported or ev.state(Backend).may_be_funsor


def _elbo(ev: Evaluator, loss: Value) -> Elbo | None:
    names, options = set[str](), set[str]()
    for one in outcomes(loss):
        one = one.receiver if isinstance(one, Bound) else one
        if not isinstance(one, Instance) or one.cls.place is not None or _may_be_funsors(ev, one):
            return None
        name, given = _loss_name(one), data.text_of(ev.heap.peek((one.address, _OPTIONS)))
        if name is None or given is None:
            return None
        names.add(name)
        options.update(given.split())
    return Elbo(frozenset(names), frozenset(options))


def _enumerates(ev: Evaluator, loss: Value) -> Term:
    """Return the condition for the loss to enumerate. A test that only picks between like losses drops out of it."""
    if isinstance(loss, Choice):
        return algebra.ite(loss.test, _enumerates(ev, loss.then), _enumerates(ev, loss.otherwise))
    known = _loss_name(loss)
    # Funsor's `Trace_ELBO` draws a marked site of the model from its prior, for all its values at once.
    if known is None or (_may_be_funsors(ev, loss) and not LOSSES[known].enumerates):
        return ev.leaf("the loss enumerates", "bool", reason=_UNKNOWN_LOSS)
    return algebra.const(LOSSES[known].enumerates)


def engine_for(ev: Evaluator, name: str, model: Value, guide: Value, loss: Value) -> Engine:
    """Describe the engine that runs this model and guide under this loss."""
    names, nestings = set(), set()
    for one in outcomes(loss):
        names.add(_loss_name(one) or "")
        one = one.receiver if isinstance(one, Bound) else one
        nestings.add(
            data.integer_of(ev.heap.get(one.address, "max_plate_nesting")) if isinstance(one, Instance) else None
        )
    if isinstance(guide, Instance) and VALUES["pyro.poutine.guide.GuideMessenger"] in guide.cls.ancestors:
        model = ev.heap.get(guide.address, MODEL)
    inferences = {LOSSES.get(one, _Loss()).inference for one in names}
    return Engine(
        name,
        model,
        guide,
        inferences.pop() if len(inferences) == 1 else "svi",
        _enumerates(ev, loss),
        names.pop() if len(names) == 1 else "",
        nestings.pop() if len(nestings) == 1 else None,
        elbo=_elbo(ev, loss),
        place=ev.place,
        objective=loss,
        axes=_axes(ev, loss),
        sums_draws=algebra.or_(*(guard for guard, _, kind in _known_losses(loss) if kind.sums_draws)),
        has_own_loss=any(_is_own(ev, one) for one in outcomes(loss)),
    )


def _argument(ev: Evaluator, args: Arguments, position: int, name: str) -> Value:
    """Return an argument of the loss's constructor, or MISSING if it isn't given."""
    if (given := args.get(position, name)) is not None:
        return given
    if args.more_positional:
        return ev.unknown("the arguments of the loss aren't visible")
    return sequences.lookup(ev, args.more_keywords, data.literal(name))


def _init(ev: Evaluator, loss: Instance, args: Arguments) -> Value:
    kind = LOSSES.get(_loss_name(loss) or "", _Loss())
    given = {name: _argument(ev, args, position, name) for position, name in enumerate(kind.parameters)}
    for name, value in given.items():
        if name in _SETTINGS and value is not MISSING:
            ev.heap.set(loss.address, name, value)
    if _loss_name(loss) == "TraceTailAdaptive_ELBO" and not args.is_open:
        if _setting(ev, loss, _VECTORISES, FALSE) is FALSE:
            refuse(ev, "tail-adaptive", "raises `NotImplementedError`")
        elif _setting(ev, loss, _PARTICLES, ONE) is ONE:
            refuse(ev, "tail-adaptive", "warns, and computes the gradient of `Trace_ELBO`")
    nesting = _setting(ev, loss, _OLD_NESTING, _setting(ev, loss, _NESTING, INFINITY))
    if nesting is not INFINITY:
        has_axis = _particles(ev, loss, kind)[0] if kind.adds_to_nesting else FALSE
        ev.heap.set(loss.address, _NESTING, data.integer(algebra.ite(has_axis, algebra.add(nesting, ONE), nesting)))
    if not args.is_open:
        names = [name for name, value in given.items() if value is not MISSING]
        if _STRICT in names and ev.truth(given[_STRICT]) is TRUE:  # as it is by default
            names.remove(_STRICT)
        ev.heap.set(loss.address, _OPTIONS, data.literal(" ".join(names + [_NESTING] * (nesting is not INFINITY))))
    return data.NONE


def _pair_of(ev: Evaluator, loss: Instance, args: Arguments) -> Engine:
    model, guide = (
        args.get(position, name) or ev.unknown(f"the {name} isn't visible", no_sites=False)
        for position, name in enumerate(("model", "guide"))
    )
    return engine_for(ev, loss.cls.name.rpartition(".")[2], model, guide, loss)


def _evaluating(*, trains: bool) -> Model:
    return on_instance(
        lambda ev, loss, args: run(ev, _pair_of(ev, loss, args), args.without(2, "model", "guide"), trains=trains)
    )


def _sample_posterior(ev: Evaluator, args: Arguments) -> Value:
    with blocked(ev):
        return _evaluating(trains=False)(ev, args)


def _get_trace(ev: Evaluator, loss: Instance, args: Arguments) -> Value:
    """Model `_get_trace`, in which each of Pyro's losses runs the pair. A subclass overrides it to change that run."""
    positional, keywords = args.get(2, "args"), args.get(3, "kwargs")
    if positional is None or keywords is None:
        return result(ev)
    given = Arguments(tuple(elements(ev.parts(positional))), named_entries(ev.entries(keywords)))
    return run(ev, _pair_of(ev, loss, args), given, trains=True)


class _Tracing(list[Instance]):
    """This state lists the losses whose `_get_traces` is running."""


@models("pyro.infer.get_importance_trace")
def _get_importance_trace(ev: Evaluator, args: Arguments) -> Value:
    """A subclass's own `_get_trace` runs the pair with this function, as Pyro's does."""
    losses = ev.state(_Tracing)
    if not losses or args.is_open:
        return ev.unmodelled("pyro.infer.enum.get_importance_trace", args, no_sites=False)
    return _get_trace(ev, losses[-1], args.without(2, "graph_type", "max_plate_nesting"))


def _get_traces(ev: Evaluator, loss: Instance, args: Arguments) -> Value:
    """Model `_get_traces`, which a subclass with a loss of its own iterates over."""
    ev.state(_Tracing).append(loss)
    try:
        ev.call_method(loss, "_get_trace", args)
    finally:
        ev.state(_Tracing).pop()
    return result(ev)


def _call(ev: Evaluator, loss: Instance, args: Arguments) -> Value:
    """`elbo(model, guide)` is a module that computes the loss. EnergyDistance computes it at once."""
    engine = _pair_of(ev, loss, args)
    if engine.loss == "EnergyDistance":
        return run(ev, engine, args.without(2, "model", "guide"), trains=True)
    module = Instance(_ELBO_MODULE, place=ev.place)
    initialise(ev, module)
    for name, value in (("model", engine.model), ("guide", engine.guide), ("elbo", loss)):
        ev.heap.set(module.address, name, value or MISSING)
    build(ev, module, engine)
    return module


def stepping(*, trains: bool) -> Model:
    """Build a method that runs the object's engine on the method's arguments."""
    return on_instance(lambda ev, owner, args: with_engine(ev, owner, lambda one: run(ev, one, args, trains=trains)))


_ELBO_MODULE = library_class("pyro.infer.ELBOModule", MODULE, {"forward": stepping(trains=True)})
_ELBO = library_class(
    "pyro.infer.ELBO",
    members={
        "__init__": on_instance(_init),
        "__call__": on_instance(_call),
        "__getattr__": result,
        "_get_trace": on_instance(_get_trace),
        "_get_traces": on_instance(_get_traces),
        **dict.fromkeys(("differentiable_loss", "loss_and_grads", "loss_and_surrogate_loss"), _evaluating(trains=True)),
        **dict.fromkeys(("loss", "compute_marginals"), _evaluating(trains=False)),
        "sample_posterior": _sample_posterior,
    },
)
STRICT.add("pyro.infer.ELBO.__init__")
for _name in LOSSES:
    library_class(f"pyro.infer.{_name}", _ELBO)
    library_class(f"{FUNSOR}.infer.{_name}", _ELBO)
