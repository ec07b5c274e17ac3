"""The ELBOs, and how any engine hands its pair to `pairs`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import FALSE, TRUE
from pyroguard.calculus.terms import Term, subterms
from pyroguard.findings import Inference
from pyroguard.library.pyro.autoguides import GUIDE_MESSENGER
from pyroguard.library.pyro.calls import Elbo, Engine, EngineBuilt, EngineCall, EngineHook
from pyroguard.library.pyro.sides import MODEL, Steps, new_step
from pyroguard.library.pyro.stack import mark
from pyroguard.library.python.common import elements, named_entries
from pyroguard.library.registry import Model, library_class
from pyroguard.library.torch.modules import MODULE, initialise, on_instance
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.merging import alternatives
from pyroguard.values.model import MISSING, Bound, Class, Data, Instance, Missing, Native, Value
from pyroguard.values.protocol import Evaluator

_ENGINE, _OPTIONS = "<engine>", "<options>"
_UNKNOWN_LOSS = "the loss isn't one of Pyro's ELBOs"


@dataclass(frozen=True, slots=True)
class _Loss:
    enumerates: bool = False
    inference: Inference = "svi"
    nesting_position: int = 1  # of `max_plate_nesting` among the constructor's arguments


_LOSSES = {
    **dict.fromkeys(("Trace_ELBO", "TraceGraph_ELBO", "TraceMeanField_ELBO", "TraceTailAdaptive_ELBO"), _Loss()),
    **dict.fromkeys(("JitTrace_ELBO", "JitTraceGraph_ELBO", "JitTraceMeanField_ELBO"), _Loss()),
    **dict.fromkeys(("TraceEnum_ELBO", "JitTraceEnum_ELBO", "TraceTMC_ELBO", "JitTraceTMC_ELBO"), _Loss(True)),
    **dict.fromkeys(("TraceMarkovEnum_ELBO", "JitTraceMarkovEnum_ELBO"), _Loss(True)),
    "RenyiELBO": _Loss(nesting_position=2),
    "Trace_MMD": _Loss(nesting_position=3),
    "EnergyDistance": _Loss(nesting_position=3),
    "ReweightedWakeSleep": _Loss(inference="importance", nesting_position=5),
}


@dataclass(frozen=True, slots=True, eq=False)
class _Kept(Native):
    engine: Engine


def build(ev: Evaluator, owner: Instance, engine: Engine, slot: str = _ENGINE) -> None:
    ev.heap.set(owner.address, slot, _Kept(engine))
    mark(ev, EngineBuilt(engine))


def with_engine(ev: Evaluator, owner: Instance, action: Callable[[Engine], object], slot: str = _ENGINE) -> Value:
    """Run the action on the engine that an object was built with, and give what the engine's methods give."""

    def one(kept: Value) -> Value:
        if isinstance(kept, _Kept):
            sides = [ev.heap.get(owner.address, side) for side in ("model", "guide")]  # as they are by now
            model, guide = (None if isinstance(held, (Data, Missing)) else held for held in sides)
            action(replace(kept.engine, model=model or kept.engine.model, guide=guide or kept.engine.guide))
        return data.NONE

    ev.split(ev.heap.get(owner.address, slot), one)
    return result(ev)


def result(ev: Evaluator, args: Arguments | None = None) -> Value:
    return ev.unknown("it is a result of inference")


def run(
    ev: Evaluator, engine: Engine, args: Arguments, guide_args: Arguments | None = None, *, trains: bool = False
) -> Value:
    def hand_over(enumerates: Term) -> Value:
        steps = ev.state(Steps)
        outer = steps.current
        new_step(ev)
        try:
            call = EngineCall(replace(engine, enumerates=enumerates), args, guide_args, trains, ev.place)
            ev.state(EngineHook).run(ev, call)
        finally:
            steps.current = outer
        return data.NONE

    if any(term.op == "leaf" and term.data.reason == _UNKNOWN_LOSS for term in subterms(engine.enumerates)):
        hand_over(engine.enumerates)
    else:  # a flag picks the loss, and the pair may read the same flag
        ev.branch(engine.enumerates, lambda: hand_over(TRUE), lambda: hand_over(FALSE))
    return result(ev)


def _loss_name(loss: Value) -> str | None:
    """The ELBO of Pyro's that a loss is, inherits from, or is a method of."""
    if data.text_of(loss) == "ELBO":
        return "Trace_ELBO"
    loss = loss.receiver if isinstance(loss, Bound) else loss
    cls = loss.cls if isinstance(loss, Instance) else loss
    bases = (cls, *cls.ancestors) if isinstance(cls, Class) else ()
    names = (base.name.rpartition(".")[2] for base in bases if isinstance(base, Class) and base.place is None)
    return next((name for name in names if name in _LOSSES), None)


def is_known_loss(loss: Value) -> bool:
    return _loss_name(loss) is not None


def _elbo(ev: Evaluator, loss: Value) -> Elbo | None:
    names, options = set[str](), set[str]()
    for _, one in alternatives(loss):
        one = one.receiver if isinstance(one, Bound) else one
        if not isinstance(one, Instance) or one.cls.place is not None:
            return None
        name, given = _loss_name(one), data.text_of(ev.heap.peek((one.address, _OPTIONS)))
        if name is None or given is None:
            return None
        names.add(name)
        options.update(given.split())
    return Elbo(frozenset(names), frozenset(options))


def engine_for(ev: Evaluator, name: str, model: Value, guide: Value, loss: Value) -> Engine:
    """The engine that a loss makes of a pair."""
    enumerates: list[Term] = []
    names, nestings = set(), set()
    for guard, one in alternatives(loss):
        known = _loss_name(one)
        names.add(known or "")
        if known is None:
            sums = ev.leaf("the loss enumerates", "bool", reason=_UNKNOWN_LOSS)
        else:
            sums = TRUE if _LOSSES[known].enumerates else FALSE
        enumerates.append(algebra.and_(guard, sums))
        one = one.receiver if isinstance(one, Bound) else one
        nestings.add(
            data.integer_of(ev.heap.get(one.address, "max_plate_nesting")) if isinstance(one, Instance) else None
        )
    if isinstance(guide, Instance) and GUIDE_MESSENGER in guide.cls.ancestors:
        model = ev.heap.get(guide.address, MODEL)
    inferences = {_LOSSES.get(one, _Loss()).inference for one in names}
    return Engine(
        name,
        model,
        guide,
        inferences.pop() if len(inferences) == 1 else "svi",
        TRUE if all(_LOSSES.get(one, _Loss()).enumerates for one in names) else algebra.or_(*enumerates),
        names.pop() if len(names) == 1 else "",
        nestings.pop() if len(nestings) == 1 else None,
        elbo=_elbo(ev, loss),
        place=ev.place,
    )


def _init(ev: Evaluator, loss: Instance, args: Arguments) -> Value:
    position = _LOSSES.get(_loss_name(loss) or "", _Loss()).nesting_position
    if (nesting := args.get(position, "max_plate_nesting", "max_iarange_nesting")) is not None:
        ev.heap.set(loss.address, "max_plate_nesting", nesting)
    if not args.is_open and len(args.positional) <= position + 1:
        given = list(args.keywords)
        ev.heap.set(
            loss.address, _OPTIONS, data.literal(" ".join(given + ["max_plate_nesting"] * (nesting is not None)))
        )
    return data.NONE


def _pair_of(ev: Evaluator, loss: Instance, args: Arguments) -> Engine:
    model, guide = (
        args.get(position, name) or ev.unknown(f"the {name} isn't visible", quiet=False)
        for position, name in enumerate(("model", "guide"))
    )
    return engine_for(ev, loss.cls.name.rpartition(".")[2], model, guide, loss)


def _evaluating(*, trains: bool) -> Model:
    return on_instance(
        lambda ev, loss, args: run(ev, _pair_of(ev, loss, args), args.without(2, "model", "guide"), trains=trains)
    )


def _get_trace(ev: Evaluator, loss: Instance, args: Arguments) -> Value:
    """Where each of Pyro's losses runs the pair, and so what a subclass overrides to change how."""
    positional, keywords = args.get(2, "args"), args.get(3, "kwargs")
    if positional is None or keywords is None:
        return result(ev)
    given = Arguments(tuple(elements(ev.parts(positional))), named_entries(ev.entries(keywords)))
    return run(ev, _pair_of(ev, loss, args), given, trains=True)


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
    """A method that runs the object's engine on its arguments."""
    return on_instance(lambda ev, owner, args: with_engine(ev, owner, lambda one: run(ev, one, args, trains=trains)))


_ELBO_MODULE = library_class("pyro.infer.ELBOModule", MODULE, {"forward": stepping(trains=True)})
_ELBO = library_class(
    "pyro.infer.ELBO",
    members={
        "__init__": on_instance(_init),
        "__call__": on_instance(_call),
        "__getattr__": result,
        "_get_trace": on_instance(_get_trace),
        **dict.fromkeys(("differentiable_loss", "loss_and_grads", "loss_and_surrogate_loss"), _evaluating(trains=True)),
        **dict.fromkeys(("loss", "compute_marginals", "sample_posterior"), _evaluating(trains=False)),
    },
)
for _name in _LOSSES:
    library_class(f"pyro.infer.{_name}", _ELBO)
