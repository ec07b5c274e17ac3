"""A slice of the campaign, and checks that its machinery can notice a wrong verdict."""

import re
from collections import Counter
from dataclasses import replace

import pytest

import tests.support  # noqa: F401  (its settings)
from ci.campaign import judge as judging
from ci.campaign.generate import generate
from ci.campaign.judge import DECIDED, FAILURES, judge
from ci.campaign.shrink import shrink
from ci.campaign.tables import FORMS
from ci.campaign.tree import nodes

SEEDS = range(1000, 1150)
SLOW_MACHINE = 3  # seconds for one check


def test_a_slice_has_no_false_proof_and_no_false_alarm():
    pairs = {seed: generate(seed) for seed in SEEDS}
    results = {seed: judge(pair.source, pair.planted, seconds=SLOW_MACHINE) for seed, pair in pairs.items()}
    assert {seed: result for seed, result in results.items() if result.kind in FAILURES} == {}
    # A disguise that changed a pair's meaning would be the generator's fault.
    assert [seed for seed in SEEDS if not pairs[seed].planted and results[seed].kind.startswith("mismatch")] == []
    kinds = Counter(result.kind for result in results.values())
    assert sum(kinds[kind] for kind in DECIDED) >= 0.9 * (len(SEEDS) - kinds["slow"])
    assert min(kinds["verified"], kinds["mismatch, replayed"]) > len(SEEDS) / 4


def test_a_seed_always_gives_one_program_and_each_form_is_used():
    assert generate(7).source == generate(7).source
    assert {node.form for seed in range(500) for node in nodes(generate(seed).body)} == set(FORMS)


@pytest.mark.parametrize(("seed", "verdict", "kind"), [(1, "verified", "false proof"), (0, "mismatch", "false alarm")])
def test_a_wrong_verdict_is_noticed(monkeypatch, seed, verdict, kind):
    source = generate(seed).source
    report, _ = judging.check(source)
    monkeypatch.setattr(judging, "check", lambda _: (replace(report, verdict=verdict), ()))
    assert judge(source, search=100).kind == kind


def test_shrinking_keeps_only_what_the_failure_needs():
    def has_loop(pair):
        return re.search(r"\bfor i\d+ in range", pair.source)

    pair = next(pair for pair in map(generate, range(500)) if has_loop(pair) and len(list(nodes(pair.body))) > 15)
    assert len(list(nodes(shrink(pair, has_loop).body))) <= 3


@pytest.mark.parametrize("otherwise", ["pass", "pyro.sample('end', dist.Normal(0.0, 1.0))"])
def test_a_site_in_the_last_test_of_a_while_counts(otherwise):
    source = f"""
import pyro, pyro.distributions as dist
def model(data):
    i = 0
    while pyro.sample(f"go_{{i}}", dist.Bernoulli(0.5)):
        i += 1
    else:
        {otherwise}
def guide(data):
    i = 0
    while True:
        if not pyro.sample(f"go_{{i}}", dist.Bernoulli(0.5)):
            break
        i += 1
    {otherwise}
data = None
"""
    assert judge(source, seconds=60).kind == "verified"
