"""`Predictive` and its relatives, which run a model on the draws of a guide; and the tools that inspect a model."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from pyroguard.calculus.algebra import FALSE, TRUE
from pyroguard.calculus.commands import Command
from pyroguard.calculus.terms import Const, LeafRef
from pyroguard.findings import Inference, Place
from pyroguard.library.pyro.handlers.stack import Stack, lost, mark
from pyroguard.library.pyro.infer import predicted_sites
from pyroguard.library.pyro.infer.calls import Engine
from pyroguard.library.pyro.infer.engines import doubts, keep, optional, required, strict_class
from pyroguard.library.pyro.infer.losses import run, with_engine
from pyroguard.library.pyro.infer.predictions import copied_sites, is_complete, listed_names, sites_met
from pyroguard.library.pyro.infer.unscored_runs import run_unseen
from pyroguard.library.pyro.refusals import check_predictive
from pyroguard.library.pyro.script_events import Prediction, watch
from pyroguard.library.registry import ignores, models
from pyroguard.library.torch.nn.modules import on_instance
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.merging import entry
from pyroguard.values.model import Container, Data, Instance, Item, Value
from pyroguard.values.protocol import Evaluator

_SAMPLES, _RETURN_SITES, _PARALLEL = "posterior_samples", "return_sites", "parallel"


class _Requests(dict[int, Place | None]):
    """Evaluator state: where each `Predictive` is told which sites to return; None if its arguments aren't visible."""


def _predictive(name: str, *, scores: bool) -> None:
    def init(ev: Evaluator, owner: Instance, args: Arguments) -> Value:
        model, guide = required(ev, args, 0, "model"), optional(ev, args, 2, "guide")
        if not scores:
            check_predictive(ev, args)
            ev.heap.set(owner.address, _SAMPLES, args.get(1, _SAMPLES) or data.NONE)
            ev.heap.set(owner.address, _RETURN_SITES, args.get(4, _RETURN_SITES) or data.NONE)
            ev.heap.set(owner.address, _PARALLEL, args.get(5, _PARALLEL) or data.FALSE)
            ev.state(_Requests)[owner.address] = None if args.is_open else args.place_of(4, _RETURN_SITES) or ev.place
        inference: Inference = "importance" if scores else "svi"
        return keep(
            ev,
            owner,
            Engine(name, model, guide, inference, FALSE, prior_fills_gaps=not scores, scores=scores, place=ev.place),
        )

    def call(ev: Evaluator, owner: Instance, args: Arguments, *, gives_dict: bool = True) -> Value:
        scored, rest = args.get(None, "model_guide"), args.without(0, "model_guide")

        def predict(engine: Engine) -> None:
            run(ev, replace(engine, model=scored or engine.model), rest)
            if ev.in_pair() or (scores and not scored):
                return
            began, place = ev.variable("prediction").variable.number, ev.place
            guided, modelled = (
                _listed_run(ev, side, rest) for side in (None if scores else engine.guide, engine.model)
            )
            listed_at = ev.state(_Requests).get(owner.address)
            if listed_at is not None and is_complete(modelled):
                is_parallel = ev.truth(ev.heap.get(owner.address, _PARALLEL)) is TRUE
                for fault in predicted_sites.faults(modelled, is_parallel, place):
                    mark(ev, fault, place)
            if gives_dict and listed_at is not None and not (ev.state(Stack).handlers or args.is_open):
                given, wanted = (listed_names(ev, ev.heap.get(owner.address, key)) for key in (_SAMPLES, _RETURN_SITES))
                replayed = sites_met(guided).union(given or ())
                copied = tuple(pair for pair in copied_sites(modelled, began).items() if pair[0] not in replayed)
                sites = sites_met(modelled) if is_complete(modelled) else None
                samples = ev.refresh(ev.heap.get(owner.address, _SAMPLES))
                chain = (
                    samples.term.leaf.number
                    if isinstance(samples, Data) and isinstance(samples.term, LeafRef)
                    else None
                )
                fields = sites, sites_met(guided), copied, wanted, listed_at, engine.guide, chain
                mark(ev, Prediction(watch(ev, result), *fields), place)

        result = ev.unknown("it is a result of inference")
        with doubts(ev, owner):
            with_engine(ev, owner, predict)
        return result

    calls = dict.fromkeys(("__call__", "forward", "get_samples"), on_instance(call))
    calls |= dict.fromkeys(("call", "get_vectorized_trace"), on_instance(partial(call, gives_dict=False)))
    assignable = "model guide posterior_samples num_samples return_sites parallel training"
    strict_class(f"pyro.infer.{name}", assignable, __init__=on_instance(init), **calls)


def _listed_run(ev: Evaluator, side: Value | None, args: Arguments) -> Command:
    """Run one side for a prediction, and return its commands, in which an event marks each site."""

    def run_one(one: Value) -> Value:
        if not data.is_none(one):
            run_unseen(ev, one, args, repeats=True, lists_sites=True)
        return data.NONE

    _, command = ev.capture(lambda: ev.split(side or data.NONE, run_one))
    ev.emit(command)
    return command


def _run_given(ev: Evaluator, side: Value, args: Arguments) -> Value:
    if not data.is_none(side):
        run_unseen(ev, side, args)
    return data.NONE


_predictive("Predictive", scores=False)
_predictive("WeighedPredictive", scores=True)
models("pyro.infer.MHResampler")(lambda ev, args: required(ev, args, 0, "sampler"))


def _unpacked(ev: Evaluator, positional: Value | None, keywords: Value | None) -> Arguments:
    """The arguments of `model(*positional, **keywords)`, where either may be None."""
    parts = () if positional is None or data.is_none(positional) else ev.parts(positional)
    entries = () if keywords is None or data.is_none(keywords) else ev.entries(keywords)
    listed = sequences.concrete(parts)
    pairs = [entry(part.value) for part in entries if isinstance(part, Item) and isinstance(part.guard, Const)]
    named = {name: value for key, value in pairs if (name := data.text_of(key)) is not None}
    is_whole = len(named) == len(entries)
    return Arguments(
        tuple(listed or ()), named if is_whole else {}, parts if listed is None else (), () if is_whole else entries
    )


def _inspect(ev: Evaluator, args: Arguments, *, takes_lists: bool = False) -> Value:
    """Run the model under inspection once, or once for each set of arguments in a list."""
    if ev.state(Stack).party is not None:
        return lost(ev, "a model is inspected inside this model or guide")
    model, given = required(ev, args, 0, "model"), (args.get(1, "model_args"), args.get(2, "model_kwargs"))
    lists = [
        ev.parts(one) if takes_lists and isinstance(one, Container) and one.kind == "list" else None for one in given
    ]
    if lists[0] is not None and lists[1] is not None:
        both = ev.call(ev.attribute(ev.import_module("builtins"), "zip"), Arguments(tuple(filter(None, given))))
        ev.for_each(ev.parts(both), lambda pair: _run_given(ev, model, _unpacked(ev, *entry(pair))))
    elif lists[0] is not None:
        ev.for_each(lists[0], lambda one: _run_given(ev, model, _unpacked(ev, one, given[1])))
    elif lists[1] is not None:
        ev.for_each(lists[1], lambda one: _run_given(ev, model, _unpacked(ev, given[0], one)))
    else:
        _run_given(ev, model, _unpacked(ev, *given))
    return ev.unknown("it describes a model")


models("pyro.infer.inspect.get_dependencies", "pyro.infer.inspect.get_model_relations")(_inspect)
models("pyro.render_model", "pyro.infer.inspect.render_model")(lambda ev, args: _inspect(ev, args, takes_lists=True))
ignores(
    "pyro.infer.Predictive pyro.infer.WeighedPredictive", posterior_samples=2, num_samples=4, return_sites=5, parallel=6
)
ignores("pyro.infer.MHResampler", source_samples_slice=1, stored_samples_slice=2)
ignores("pyro.infer.inspect.get_dependencies pyro.infer.inspect.get_model_relations", include_deterministic=3)
ignores(
    "pyro.render_model pyro.infer.inspect.render_model",
    filename=3,
    render_distributions=4,
    render_params=5,
    render_deterministic=6,
)
