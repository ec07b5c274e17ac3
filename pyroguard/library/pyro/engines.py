"""The engines: which model and guide each one runs, on which arguments, and what it needs of them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from pyroguard.calculus.algebra import FALSE, TRUE
from pyroguard.findings import Inference
from pyroguard.library.pyro.calls import Engine, EngineCall, EngineHook
from pyroguard.library.pyro.handlers import Condition, Replay
from pyroguard.library.pyro.losses import build, engine_for, is_known_loss, result, run, stepping, with_engine
from pyroguard.library.pyro.sides import identify
from pyroguard.library.pyro.stack import Wrapped
from pyroguard.library.pyro.traces import TracedCall, TracedCalls
from pyroguard.library.python.common import new_dict
from pyroguard.library.registry import Model, library_class, models
from pyroguard.library.torch.modules import on_instance
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.merging import same
from pyroguard.values.model import MISSING, Bound, Class, Closure, Data, Instance, Native, Value
from pyroguard.values.protocol import Evaluator

_LOSS, _STATE = "<loss>", "state"


def required(ev: Evaluator, args: Arguments, position: int, name: str) -> Value:
    return optional(ev, args, position, name) or ev.unknown(f"the {name} isn't visible", quiet=False)


def optional(ev: Evaluator, args: Arguments, position: int, name: str) -> Value | None:
    given = args.get(position, name)
    if given is None and args.more_keywords:
        given = sequences.bound(sequences.lookup(ev, args.more_keywords, data.literal(name)))
    return None if given is MISSING or data.is_none(given) else given


def keep(ev: Evaluator, owner: Instance, engine: Engine) -> Value:
    ev.heap.set(owner.address, "model", engine.model)
    ev.heap.set(owner.address, "guide", engine.guide or data.NONE)
    build(ev, owner, engine)
    return data.NONE


def engine_class(name: str, **members: Model) -> Class:
    return library_class(name, members={"__getattr__": result, **members})


def _returning_itself(method: Model) -> Model:
    def call(ev: Evaluator, args: Arguments) -> Value:
        method(ev, args)
        return args.positional[0]

    return call


# SVI


def _init_svi(ev: Evaluator, svi: Instance, args: Arguments) -> Value:
    loss = required(ev, args, 3, "loss")
    ev.heap.set(svi.address, _LOSS, loss)
    return keep(ev, svi, engine_for(ev, "SVI", required(ev, args, 0, "model"), required(ev, args, 1, "guide"), loss))


def _run_own_loss(ev: Evaluator, engine: Engine, loss: Value, args: Arguments) -> bool:
    """Evaluate a user's loss function, and say whether it showed how the pair is run."""
    hook, calls = ev.state(EngineHook), []
    outer = hook.run

    def note(ev: Evaluator, call: EngineCall) -> None:
        calls.append(call)
        outer(ev, replace(call, engine=replace(call.engine, name=engine.name, place=engine.place), trains=True))

    hook.run = note
    listener, traced = ev.state(TracedCalls), list[TracedCall]()
    others, listener.listening = listener.listening, traced
    try:
        _, command = ev.attempt(lambda: ev.call(loss, args.after(engine.model, engine.guide or data.NONE)))
    finally:
        hook.run, listener.listening = outer, others
    if calls:
        ev.emit(command)
    return bool(calls) or _run_as_traced(ev, engine, traced)


def _run_as_traced(ev: Evaluator, engine: Engine, traced: list[TracedCall]) -> bool:
    """A loss that traces the guide and replays the model may give them other handlers and arguments than SVI's."""
    if len(traced) != 2 or any(call.context != (*ev.scope(), *ev.path()) for call in traced) or engine.guide is None:
        return False
    (guide, guide_args, _), (replayed, args, _) = traced
    if not (isinstance(replayed, Wrapped) and isinstance(replayed.handler, Replay)):
        return False
    sides = (guide, engine.guide), (replayed.function, engine.model)
    if not all(same(identify(ev, used), identify(ev, given)) for used, given in sides):
        return False
    run(ev, replace(engine, model=replayed.function, guide=guide), args, guide_args, trains=True)
    return True


def _users_code(ev: Evaluator, loss: Value, method: str) -> Value | None:
    """What SVI calls, if the user wrote it, or wrapped one of Pyro's losses in it."""
    if isinstance(loss, Instance):
        function = ev.member(loss.cls, method if is_known_loss(loss) else "__call__")
        return Bound(function, loss) if isinstance(function, Closure) else None
    function = loss.function if isinstance(loss, Bound) else loss
    return loss if isinstance(function, Closure) or (isinstance(loss, Native) and loss.wrapped()) else None


def _step(trains: bool, ev: Evaluator, svi: Instance, args: Arguments) -> Value:
    held = ev.heap.get(svi.address, _LOSS)
    loss = _users_code(ev, held, "loss_and_grads" if trains else "loss")
    tracer = _users_code(ev, held, "_get_trace") if loss is None and is_known_loss(held) else None

    def step(engine: Engine) -> None:
        if tracer is not None and not args.is_open:
            packed = arguments(sequences.tuple_of(*args.positional), new_dict(ev, args.keywords.items()))
            if _run_own_loss(ev, engine, tracer, packed):
                return
        if loss is None or not _run_own_loss(ev, engine, loss, args):
            run(ev, engine, args, trains=trains)

    with_engine(ev, svi, step)
    return Data(ev.leaf("the loss", free=True, random=True), "float")


engine_class(
    "pyro.infer.SVI",
    __init__=on_instance(_init_svi),
    step=on_instance(partial(_step, True)),
    evaluate_loss=on_instance(partial(_step, False)),
    run=_returning_itself(on_instance(partial(_step, False))),
)


# Importance sampling and its relatives


def _proposal_init(
    name: str, inference: Inference = "importance", guide_name: str = "guide", *, answers: bool = False
) -> Model:
    def init(ev: Evaluator, owner: Instance, args: Arguments) -> Value:
        model, guide = required(ev, args, 0, "model"), optional(ev, args, 1, guide_name)
        return keep(ev, owner, Engine(name, model, guide, inference, FALSE, place=ev.place, answers=answers))

    return on_instance(init)


_RUN = _returning_itself(stepping(trains=False))
engine_class("pyro.infer.Importance", __init__=_proposal_init("Importance"), run=_RUN)
engine_class("pyroguard.runtime.Importance", __init__=_proposal_init("Importance", answers=True), run=_RUN)


def _train_csis(ev: Evaluator, csis: Instance, args: Arguments) -> Value:
    observations = ev.unknown("CSIS simulates the observations from the model")
    guide_args = replace(args, keywords={**args.keywords, "observations": observations})
    return with_engine(ev, csis, lambda engine: run(ev, engine, args, guide_args, trains=True))


engine_class(
    "pyro.infer.CSIS",
    __init__=_proposal_init("CSIS"),
    run=_RUN,
    step=on_instance(_train_csis),
    validation_loss=on_instance(_train_csis),
)


def _run_chain(ev: Evaluator, chain: Instance, args: Arguments) -> Value:
    """The guide's arguments are the model's here; `pairs` puts the previous trace before them."""
    with_engine(ev, chain, lambda engine: run(ev, engine, args))
    return chain


engine_class(
    "pyroguard.runtime.MetropolisHastings",
    __init__=_proposal_init("MetropolisHastings", "mh", "propose", answers=True),
    run=on_instance(_run_chain),
)


def _weights(name: str, *options: str) -> None:
    def weigh(ev: Evaluator, args: Arguments) -> Value:
        model, guide = required(ev, args, 0, "model"), required(ev, args, 1, "guide")
        engine = Engine(name, model, guide, "importance", FALSE, place=ev.place)
        return run(ev, engine, args.without(2, "model", "guide", "max_plate_nesting", *options))

    models(f"pyro.infer.{name}", keeps_choices=True)(weigh)


_weights("vectorized_importance_weights", "num_samples", "normalized")
_weights("psis_diagnostic", "num_particles", "max_simultaneous_particles")


def _init_filter(ev: Evaluator, smc: Instance, args: Arguments) -> Value:
    sides = required(ev, args, 0, "model"), required(ev, args, 1, "guide")
    ev.heap.set(smc.address, _STATE, ev.unknown("it is the filter's state"))
    for phase in ("init", "step"):
        model, guide = (ev.attribute(side, phase) for side in sides)
        engine = Engine(
            "SMCFilter", model, guide, "importance", FALSE, prior_fills_gaps=True, repeats=False, place=ev.place
        )
        build(ev, smc, engine, f"<{phase}>")
    return data.NONE


def _filter_phase(phase: str, ev: Evaluator, smc: Instance, args: Arguments) -> Value:
    with_state = args.after(ev.heap.get(smc.address, _STATE))
    with_engine(ev, smc, lambda engine: run(ev, engine, with_state), f"<{phase}>")
    return data.NONE


engine_class(
    "pyro.infer.SMCFilter",
    __init__=on_instance(_init_filter),
    init=on_instance(partial(_filter_phase, "init")),
    step=on_instance(partial(_filter_phase, "step")),
)


# MCMC has no guide.


def _init_kernel(ev: Evaluator, kernel: Instance, args: Arguments) -> Value:
    ev.heap.set(kernel.address, "model", args.get(0, "model") or data.NONE)
    ev.heap.set(kernel.address, "max_plate_nesting", args.get(None, "max_plate_nesting") or data.NONE)
    return data.NONE


def _init_mcmc(ev: Evaluator, mcmc: Instance, args: Arguments) -> Value:
    def one(kernel: Value) -> Value:
        if isinstance(kernel, Instance) and _KERNEL in kernel.cls.ancestors:
            model, nesting = (ev.heap.get(kernel.address, name) for name in ("model", "max_plate_nesting"))
            if model is not MISSING and not data.is_none(model):
                name = kernel.cls.name.rpartition(".")[2]
                build(ev, mcmc, Engine(name, model, None, "svi", TRUE, "", data.integer_of(nesting), place=ev.place))
        return data.NONE

    return ev.split(required(ev, args, 0, "kernel"), one)


_KERNEL = engine_class("pyro.infer.MCMCKernel", __init__=on_instance(_init_kernel))
for _name in ("HMC", "NUTS", "RandomWalkKernel"):
    library_class(f"pyro.infer.{_name}", _KERNEL)
for _name in ("MCMC", "StreamingMCMC"):
    engine_class(f"pyro.infer.{_name}", __init__=on_instance(_init_mcmc), run=_RUN)


@models("pyro.contrib.oed.eig.vi_eig")
def _vi_eig(ev: Evaluator, args: Arguments) -> Value:
    """It runs SVI on the model, conditioned on simulated observations."""
    labels, settings = required(ev, args, 2, "observation_labels"), required(ev, args, 4, "vi_parameters")
    names = sequences.items([labels]) if isinstance(labels, Data) and labels.kind == "str" else ev.parts(labels)
    observed = ev.collect(names, lambda name: sequences.tuple_of(name, ev.unknown("it is simulated", kind="tensor")))
    model = Wrapped(Condition(ev.heap.allocate("dict", observed), ev.place), required(ev, args, 0, "model"))
    guide, loss = (ev.subscript(settings, data.literal(key)) for key in ("guide", "loss"))
    return run(
        ev, engine_for(ev, "vi_eig", model, guide, loss), arguments(required(ev, args, 1, "design")), trains=True
    )
