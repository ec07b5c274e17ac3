"""A loss of the user's decides how the two sides are run."""

import pytest

from tests.support import verdict

PAIR = """
def model(n):
    for i in range(n): pyro.sample(f"z{i}", dist.Normal(0.0, 1.0))
def guide(n):
    for i in range(n): pyro.sample(f"z{i}", dist.Normal(0.0, 1.0))
"""
BY_HAND = """
def loss(model, guide, n):
    drawn = poutine.trace(guide).get_trace(n)
    scored = poutine.trace(poutine.replay({model}, drawn)).get_trace({n})
    return drawn.log_prob_sum() - scored.log_prob_sum()
"""
SUBCLASS = """
class Loss(Trace_ELBO):
    def _get_trace(self, model, guide, args, kwargs):
        self.last = super()._get_trace({model}, guide, args, kwargs)
        return self.last
loss = Loss()
"""
FROM_PARTS = """
class Loss(pyro.infer.ELBO):
    def _get_trace(self, model, guide, args, kwargs):
        return pyro.infer.enum.get_importance_trace("flat", self.max_plate_nesting, {model}, guide, args, kwargs)
    def loss_and_grads(self, model, guide, *args, **kwargs):
        return sum(trace.log_prob_sum() for trace, _ in self._get_traces(model, guide, args, kwargs))
loss = Loss()
"""
BLOCKED = "poutine.block(model, hide=['z0'])"


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        (BY_HAND.format(model="model", n="n"), "verified"),
        (BY_HAND.format(model="model", n="n + 1"), "mismatch"),
        (BY_HAND.format(model=BLOCKED, n="n"), "mismatch"),
        (SUBCLASS.format(model="model"), "verified"),
        (SUBCLASS.format(model=BLOCKED), "mismatch"),
        (FROM_PARTS.format(model="model"), "verified"),
        (FROM_PARTS.format(model=BLOCKED), "mismatch"),
    ],
)
def test_the_pair_is_checked_as_the_loss_runs_it(loss, expected):
    assert verdict(PAIR + loss + "SVI(model, guide, Adam({}), loss).step(2)") == expected


LABELLED = """
def model(y):
    pyro.sample("kind", dist.Bernoulli(0.5), obs={label})
def guide(y):
    pyro.sample("kind", dist.Bernoulli(0.4), obs=y)
class Loss(Trace_ELBO):
    def {method}(self, model_trace, guide_trace):
        return guide_trace.nodes["kind"]["log_prob_sum"]
SVI(model, guide, Adam({{}}), Loss()).step(torch.tensor(1.0))
"""


@pytest.mark.parametrize(
    ("method", "label", "expected"),
    [
        ("_differentiable_loss_particle", "y", "unknown"),
        ("_differentiable_loss_particle", "None", "mismatch"),
        ("report", "y", "mismatch"),
    ],
)
def test_a_loss_that_scores_the_traces_itself_may_need_what_the_guide_observes(method, label, expected):
    assert verdict(LABELLED.format(method=method, label=label)) == expected
