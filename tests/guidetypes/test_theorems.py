"""The paper's theorems, on generated programs."""

import contextlib
import math
import random

import pytest

from pyroguard.calculus import algebra as a
from pyroguard.calculus.commands import RET, Call, Cond, Loop, Program, commands_of
from pyroguard.guidetypes.infer import infer
from pyroguard.guidetypes.printer import show_typing
from pyroguard.guidetypes.syntax import Apply, ChoiceType, Draw, End, Repeat
from pyroguard.guidetypes.wellformed import defects
from tests.calculus.build import draw, ex_1_guide, ex_1_model, normal, seq, term, value
from tests.calculus.programs import SAMPLERS, Generator, GuideWriter, simulate
from tests.calculus.reference import Stuck, weigh, weigh_by_name
from tests.calculus.traces import Drawn, Fold, Picked
from tests.guidetypes.trace_typing import has_type
from tests.guidetypes.type_lines import show_type

SEEDS = range(150)
STRAYS = Drawn(-1.5), Drawn(0.5), Drawn(1), Drawn(7.25), Picked(True), Picked(False), Picked(True, "provider"), Fold()


def disturbed(trace, rng):
    """The trace with one message dropped, added or replaced."""
    start = rng.randint(0, len(trace))
    return (*trace[:start], *rng.sample(STRAYS, rng.randint(0, 1)), *trace[start + rng.randint(0, 1) :])


def inhabitant(protocol, rng, channel):
    """A random trace of the type, made without looking at any test."""

    def pick(chance, depth):
        picked = rng.random() < chance / (1 + depth)
        trace.extend([Picked(picked)] if channel == "latent" else [])
        return picked

    def follow(node, depth):
        while not isinstance(node, End):
            if isinstance(node, Draw):
                law = node.site.law
                arguments = {given.name: a.number_of(given.value) or 0 for given in law.arguments}
                trace.append(Drawn(SAMPLERS[law.family](rng, **arguments)))
            elif isinstance(node, ChoiceType):
                follow(node.then if pick(0.5, depth) else node.otherwise, depth)
            elif isinstance(node, Repeat):
                while node.count is None or pick(0.5, depth):
                    follow(node.body, depth)
                    if node.stop is not a.FALSE and pick(0.6, 0):
                        break
            else:
                assert isinstance(node, Apply)
                trace.extend([Fold()] if channel == "latent" else [])
                follow(protocol.operators[node.call.procedure].body, depth + 1)
            node = node.after

    trace = []
    follow(protocol.type, 0)
    return tuple(trace)


def test_the_programs_have_branches_loops_and_calls_and_are_well_formed():
    models = [Generator(seed).program() for seed in SEEDS]
    for kind in (Cond, Loop, Call):
        assert sum(any(isinstance(c, kind) for c in commands_of(model)) for model in models) > len(SEEDS) / 3
    for model in models:
        typing = infer(model, "model")
        assert defects(typing, inputs=()) == []
        assert max(map(len, show_typing(typing))) <= 80


def test_a_trace_that_evaluates_has_the_inferred_type():
    evaluated = rejected = 0
    for seed in SEEDS:
        model, rng = Generator(seed).program(), random.Random(seed)
        typing = infer(model, "model")
        run, latent, obs = simulate(model, "model", rng)
        assert weigh(model, "model", latent, obs) == run.log_weight, seed
        near = [(disturbed(latent, rng), obs) for _ in range(4)] + [(latent, disturbed(obs, rng))]
        for traces in ((latent, obs), *near):
            typed = has_type(traces[0], typing, "latent") and has_type(traces[1], typing, "obs")
            rejected += not typed
            with contextlib.suppress(Stuck):
                weigh(model, "model", *traces)
                evaluated += 1
                assert typed, seed
    assert min(evaluated, rejected) > len(SEEDS)


def test_a_well_typed_trace_evaluates_and_the_guide_gives_it_positive_weight():
    weights = []
    for seed in SEEDS:
        model, rng = Generator(seed, paper=True).program(), random.Random(seed)
        typing = infer(model, "model")
        latent, obs = inhabitant(typing.latent, rng, "latent"), inhabitant(typing.obs, rng, "obs")
        assert has_type(latent, typing, "latent") and has_type(obs, typing, "obs"), seed
        weights.append(weigh(model, "model", latent, obs))
        assert weigh(GuideWriter(seed).program(model), "guide", latent) > -math.inf, seed
    assert -math.inf in weights and max(weights) > -math.inf  # a selection may contradict the model's test


def test_equal_types_give_positive_weight_to_the_same_traces():
    """As coroutines: the guide follows the model's selections, so even a false claim does no harm."""
    equal = 0
    for seed in SEEDS:
        model, rng = Generator(seed, paper=True).program(), random.Random(seed)
        guide = GuideWriter(seed, faults=0.1).program(model)
        if show_type(infer(model, "model"), "latent") == show_type(infer(guide, "guide"), "latent"):
            equal += 1
            for _ in range(3):
                _, latent, _ = simulate(model, "model", rng)
                assert weigh(guide, "guide", latent) > -math.inf, seed
    assert len(SEEDS) / 3 < equal < len(SEEDS)


def test_with_true_claims_plain_pyro_agrees_in_both_directions():
    for seed in SEEDS:
        model, rng = Generator(seed).program(), random.Random(seed)
        guide = GuideWriter(seed).program(model)
        assert weigh_by_name(guide, "guide", simulate(model, "model", rng)[0]) > -math.inf, seed
        assert weigh_by_name(model, "model", simulate(guide, "guide", rng)[0]) > -math.inf, seed


def test_with_a_false_claim_equal_types_are_not_enough_in_plain_pyro():
    model, guide, rng = ex_1_model(), ex_1_guide(bound=10), random.Random(0)
    assert show_type(infer(model, "model"), "latent") == show_type(infer(guide, "guide"), "latent")
    assert -math.inf in [weigh_by_name(guide, "guide", simulate(model, "model", rng)[0]) for _ in range(20)]


def test_with_a_conditional_observation_two_well_typed_traces_may_not_fit_together():
    model = Program(seq(draw("x", normal()), Cond(a.lt(value("x"), term(0)), draw("o", normal(), "observed"), RET)))
    typing, latent, obs = infer(model, "model"), (Drawn(1.0),), (Drawn(0.0),)
    assert has_type(latent, typing, "latent") and has_type(obs, typing, "obs")
    with pytest.raises(Stuck):
        weigh(model, "model", latent, obs)
