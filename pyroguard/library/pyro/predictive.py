"""`Predictive` and its relatives, which run a model on the draws of a guide."""

from __future__ import annotations

from dataclasses import replace

from pyroguard.calculus.algebra import FALSE
from pyroguard.findings import Inference
from pyroguard.library.pyro.autoguides import freeze
from pyroguard.library.pyro.calls import Engine
from pyroguard.library.pyro.engines import engine_class, keep, optional, required
from pyroguard.library.pyro.losses import run, with_engine
from pyroguard.library.registry import models
from pyroguard.library.torch.modules import on_instance
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Instance, Value
from pyroguard.values.protocol import Evaluator


def _predictive(name: str, *, scores: bool) -> None:
    def init(ev: Evaluator, owner: Instance, args: Arguments) -> Value:
        model, guide = required(ev, args, 0, "model"), optional(ev, args, 2, "guide")
        inference: Inference = "importance" if scores else "svi"
        return keep(
            ev,
            owner,
            Engine(name, model, guide, inference, FALSE, prior_fills_gaps=not scores, scores=scores, place=ev.place),
        )

    def call(ev: Evaluator, owner: Instance, args: Arguments) -> Value:
        scored, rest = args.get(None, "model_guide"), args.without(0, "model_guide")

        def predict(engine: Engine) -> None:
            if not scores and engine.guide is not None:
                freeze(ev, engine.guide, rest)
            run(ev, replace(engine, model=scored or engine.model), rest)

        return with_engine(ev, owner, predict)

    calls = dict.fromkeys(("__call__", "forward", "call", "get_samples", "get_vectorized_trace"), on_instance(call))
    engine_class(f"pyro.infer.{name}", __init__=on_instance(init), **calls)


_predictive("Predictive", scores=False)
_predictive("WeighedPredictive", scores=True)
models("pyro.infer.MHResampler")(lambda ev, args: required(ev, args, 0, "sampler"))
