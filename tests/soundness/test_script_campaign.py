"""A slice of the campaign over whole scripts, and checks of its oracle on scripts whose truth is known."""

from collections import Counter

import pytest

import tests.support  # noqa: F401  (its settings)
from ci.campaign.scripts import judge as judging
from ci.campaign.scripts import oracle
from ci.campaign.scripts.generate import generate
from ci.campaign.scripts.judge import DECIDED, FAILURES, Answers, judge
from ci.campaign.scripts.script import FORMS
from ci.campaign.shrink import shrink
from ci.campaign.tree import nodes

SEEDS = range(100)
SCRIPT = """\
import torch, pyro, pyro.distributions as dist
from pyro import infer, poutine
from pyro.infer import autoguide
def model(n=2):
    pyro.sample("s", dist.Gamma(2.0, 2.0))
    with pyro.plate("rows", n):
        pyro.sample("z", dist.Normal(0.0, 1.0))
def rest(n=2):
    with pyro.plate("rows", n):
        pyro.sample("z", dist.Normal(0.0, 1.0))
def guiding(law):
    return lambda: (pyro.sample("s", law()), rest())
def svi(guide, model=model, elbo=infer.Trace_ELBO, **options):
    return infer.SVI(model, guide, pyro.optim.Adam({}), elbo(**options))
def coin():
    pyro.sample("k", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
"""
RIGHT = SCRIPT + "svi(autoguide.AutoNormal(model)).step()"
WRONG = SCRIPT + "svi(rest).step()"


def test_a_slice_has_no_false_proof_and_no_false_alarm():
    answers = Answers()
    results = {seed: judge(generate(seed).source, answers) for seed in SEEDS}
    assert {seed: result for seed, result in results.items() if result.kind in FAILURES} == {}
    kinds = Counter(result.kind for result in results.values())
    assert kinds["raised"] < 0.12 * len(SEEDS)
    assert sum(kinds[kind] for kind in DECIDED) >= 0.85 * (len(SEEDS) - kinds["raised"])
    assert min(kinds["verified"], kinds["mismatch"]) > len(SEEDS) / 4


def test_a_seed_always_gives_one_script_and_each_form_is_used():
    assert generate(7).source == generate(7).source
    assert {node.form for seed in range(500) for node in nodes(generate(seed).body)} == set(FORMS)


@pytest.mark.parametrize(
    ("statement", "truth"),
    [
        ("svi(autoguide.AutoNormal(model), num_particles=2, vectorize_particles=True).step()", "agrees"),
        ("infer.Importance(model, autoguide.AutoNormal(model), num_samples=1).run()", "agrees"),
        ("infer.Importance(model, autoguide.AutoDelta(model), num_samples=1).run()", "disagrees"),
        ("svi(lambda: None, coin, infer.TraceEnum_ELBO).step()", "agrees"),
        ("svi(lambda: None, coin).step()", "disagrees"),
        ("svi(model, rest).step()", "disagrees"),
        ("svi(lambda: (model(), model())).step()", "disagrees"),
        ("svi(autoguide.AutoNormal(coin), coin).step()", "disagrees"),
        ("engine = svi(autoguide.AutoNormal(model)); engine.step(2); engine.step(3)", "disagrees"),
        # No draw of these steps is out of bounds.
        ("svi(guiding(lambda: dist.Normal(9.0, 0.1))).step()", "disagrees"),
        ("svi(guiding(lambda: dist.Delta(pyro.param('at', torch.tensor(1.0))))).step()", "disagrees"),
        ("svi(guiding(lambda: dist.Delta(pyro.param('at', torch.tensor(1.0)).exp()))).step()", "agrees"),
        ("svi(guiding(lambda: 1 / 0)).step()", "raises"),
        ("svi(autoguide.AutoNormal(lambda: torch.ones(2) + torch.ones(3))).step()", "raises"),
        ("pass", "raises"),
    ],
)
def test_the_oracle_tells_a_disagreement_from_another_exception(statement, truth):
    assert oracle.outcome(SCRIPT + statement)[0] == truth


@pytest.mark.parametrize(
    ("source", "verdict", "kind"), [(WRONG, "verified", "false proof"), (RIGHT, "mismatch", "false alarm")]
)
def test_a_wrong_verdict_is_noticed(monkeypatch, source, verdict, kind):
    assert judge(source, Answers()).kind in DECIDED
    monkeypatch.setattr(judging, "check", lambda _: (verdict, ""))
    assert judge(source, Answers()).kind == kind


def test_a_kept_answer_spares_the_run(monkeypatch, tmp_path):
    path = tmp_path / "answers.jsonl"
    assert Answers(path).outcome(WRONG)[0] == "disagrees"
    monkeypatch.setattr(oracle, "outcome", lambda source, runs: ("raises", "ran"))
    assert [Answers(path).outcome(source)[0] for source in (WRONG, RIGHT)] == ["disagrees", "raises"]


def test_shrinking_keeps_only_what_the_failure_needs():
    def has_loader(script):
        return "TensorDataset(" in script.source

    script = next(script for script in map(generate, range(500)) if has_loader(script))
    assert [node.form for node in nodes(shrink(script, has_loader, FORMS).body)] == ["batches"]
