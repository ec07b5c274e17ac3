"""A guide fills in a dict of settings on its first run, from a clustering of the data."""

import pytest

from tests.support import check, verdict

MIXTURE = """
from sklearn.cluster import KMeans
def train(data, k, steps, seed=None):
    start = {"k": k, "weights": None, "spread": None, "is_set": False, "extra": False}
    def set_up():
        if not start["is_set"]:
            labels = KMeans(k, random_state=seed if seed else None).fit(data).labels_
            start["weights"] = torch.tensor([(labels == one).mean() for one in range(labels.max() + 1)])
            start["spread"], start["is_set"] = data.std(), True
            start["centres"] = torch.zeros(k)
    def model():
        weights = pyro.sample("weights", dist.Dirichlet(torch.ones(start["k"])))
        pyro.sample("spread", dist.Delta(start["spread"]))
        pyro.sample("centres", dist.Normal(torch.zeros(k), 1.0).to_event(1))
        pyro.sample("z", dist.Categorical(weights))
        if start["extra"] or "more" in start:
            pyro.sample("extra", dist.Normal(0.0, 1.0))
    def guide():
        set_up()
        shares = pyro.param("shares", lambda: start["weights"], constraint=constraints.simplex)
        weights = pyro.sample("weights", dist.Delta(shares).to_event(1))
        pyro.sample("spread", dist.Delta(start["spread"]))
        pyro.sample("centres", dist.Normal(start["centres"], 1.0).to_event(1))
        pyro.sample("z", dist.Categorical(weights))
    svi = SVI(model, guide, Adam({}), Trace_ELBO())
    svi.step()
    for step in range(steps):
        svi.step()
        start["is_set"] = step > 1
"""
LAST = 'start["is_set"] = step > 1'


def test_the_settings_keep_their_values_from_step_to_step():
    (pair,) = check(MIXTURE).pairs
    assert pair.verdict == "verified"
    assert any("`k`" in text for text in pair.assumes)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (LAST, 'start["extra"] = step > 1'),
        (LAST, 'start.update({"more": 1} if step > 1 else {}, is_set=False)'),
        (LAST, 'start["centres"] = torch.zeros(k + step)'),
        ("    def model():\n", '    def model():\n        start["spread"] = start["spread"] + 1\n'),
        ("dist.Categorical(weights))\n    svi", "dist.Categorical(torch.ones(len(weights) + 1)))\n    svi"),
        ("dist.Categorical(weights))\n    svi", "dist.Categorical(torch.ones(len(data))))\n    svi"),
    ],
)
def test_a_setting_that_goes_wrong_is_not_passed_over(old, new):
    assert old in MIXTURE
    assert verdict(MIXTURE.replace(old, new)) != "verified"


ORDER = """
def train(steps):
    seen = {"count": 0}
    def model():
        if len(seen) == 3 and list(seen)[1] == "late":
            pyro.sample("extra", dist.Normal(0.0, 1.0))
    svi = SVI(model, lambda: None, Adam({}), Trace_ELBO())
    for step in range(steps):
        seen["count"] += 1
        if step > 4:
            seen["early"] = 1
        if step > 2:
            seen["late"] = 1
        svi.step()
"""


def test_keys_are_not_taken_to_come_in_the_order_of_the_code():
    assert verdict(ORDER) != "verified"
