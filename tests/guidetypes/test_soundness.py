"""Verdicts on generated pairs, against what the pairs really do."""

import math
import random

from pyroguard.compare.outcome import EngineSetting
from pyroguard.compare.refine import compare
from pyroguard.guidetypes.infer import infer
from tests.calculus.programs import Generator, GuideWriter, simulate
from tests.calculus.reference import weigh_by_name

SEEDS = (*range(60), 205, 378)  # the last two get a fault inside a loop that a draw ends
RUNS = 25


def verdict(model, guide, inference="importance"):
    return compare(infer(model, "model"), infer(guide, "guide"), EngineSetting(inference)).verdict


def covers(judge, party, source, rng):
    """Whether `judge`, which is that party, gives positive weight to what `source` draws."""
    other = "guide" if party == "model" else "model"
    return all(weigh_by_name(judge, party, simulate(source, other, rng)[0]) > -math.inf for _ in range(RUNS))


def test_a_verified_pair_gives_positive_weight_to_the_same_values():
    verdicts = []
    for seed in SEEDS:
        model, rng = Generator(seed).program(), random.Random(seed)
        guide = GuideWriter(seed, faults=0.1).program(model)
        verdicts.append(verdict(model, guide))
        if verdicts[-1] == "verified":
            assert covers(model, "model", guide, rng) and covers(guide, "guide", model, rng), seed
    assert min(verdicts.count("verified"), verdicts.count("mismatch")) >= len(SEEDS) / 6


def test_a_correct_guide_is_never_a_mismatch():
    for seed in SEEDS:
        model = Generator(seed).program()
        assert verdict(model, GuideWriter(seed).program(model)) != "mismatch", seed
