"""Kinds of script on which the campaign found a wrong verdict. Most are also run in real Pyro."""

import pytest

from ci.campaign.scripts.judge import Answers, judge
from tests.support import PRELUDE, verdict

IMPORTS = f"""{PRELUDE}
import numpy as np
from pyro.infer import autoguide, reparam
def fit(model, guide):
    return SVI(model, guide, Adam({{}}), Trace_ELBO())
"""


def kind(source):
    return judge(IMPORTS + source, Answers()).kind


@pytest.mark.parametrize("switches", ["np.zeros(2)", "torch.zeros(2)", "[0, 0]"])
@pytest.mark.parametrize("argument", ["", "switches"])
@pytest.mark.parametrize(("before", "between", "expected"), [(0, 1, "mismatch"), (1, 1, "verified")])
def test_an_autoguide_is_frozen_on_what_a_tensor_first_held(switches, argument, before, between, expected):
    source = f"""
switches = {switches}
def model({argument}):
    pyro.sample("a", dist.Normal(0.0, 1.0))
    if switches[0]:
        pyro.sample("b", dist.Normal(0.0, 1.0))
svi = fit(model, autoguide.AutoNormal(model))
{"switches[0] = 1" * before}
svi.step({argument})
switches[0] = {between}
svi.step({argument})
"""
    assert kind(source) == expected


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        ("decentred", "verified"),
        ("poutine.uncondition(decentred)", "mismatch"),
        ("poutine.condition(decentred, data={'a': None})", "mismatch"),
    ],
)
def test_a_reparameterised_site_that_is_made_latent_again_is_a_point(model, expected):
    source = f"""
@poutine.reparam(config={{"a": reparam.LocScaleReparam(0.0)}})
def decentred():
    pyro.sample("a", dist.Normal(1.0, 2.0))
model = {model}
fit(model, autoguide.AutoNormal(model)).step()
"""
    assert kind(source) == expected


SKIPPED_WRITE = """
switches = np.zeros(2)
def clean(value):
    return value * 2 + 1
def prepare():
    for _ in range(3):
        [[clean(value) for value in range(20)] for _ in range(5)]
    switches[0] = {on}
prepare()
def model():
    pyro.sample("a", dist.Normal(0.0, 1.0))
    if switches[0]:
        pyro.sample("b", dist.{family}(1.0, 1.0))
"""


@pytest.mark.parametrize(("on", "expected"), [(0, "verified"), (1, "mismatch")])
def test_a_test_that_a_skipped_call_decides_is_not_taken_to_pass(on, expected):
    guide = """
def guide():
    pyro.sample("a", dist.Normal(0.0, 1.0))
    if switches[0]:
        pyro.sample("b", dist.Normal(0.0, 1.0))
fit(model, guide).step()
"""
    assert kind(SKIPPED_WRITE.format(on=on, family="Gamma") + guide) == expected


def test_a_strategy_that_repeats_its_choice_adds_no_branch():
    fits = """
model = reparam.AutoReparam()(model)
svi = fit(model, autoguide.AutoNormal(model))
svi.step()
switches[0] = 1
svi.step()
"""
    assert kind(SKIPPED_WRITE.format(on=1, family="Normal") + fits) == "verified"


@pytest.mark.parametrize(("scale", "expected"), [("s", "mismatch"), ("s.unsqueeze(-1)", "verified")])
def test_a_reparameterised_value_has_the_axes_of_its_noise(scale, expected):
    source = f"""
@reparam.AutoReparam()
def model():
    s = pyro.sample("s", dist.LogNormal(0.0, 0.5))
    pyro.sample("w", dist.Normal(torch.zeros(2), {scale}).to_event(1))
    with pyro.plate("rows", 4):
        pyro.sample("y", dist.Normal(0.0, 1.0), obs=torch.zeros(4))
SVI(model, autoguide.AutoNormal(model), Adam({{}}), Trace_ELBO(num_particles=2, vectorize_particles=True)).step()
"""
    assert kind(source) == expected


@pytest.mark.parametrize(("on", "expected"), [(False, "verified"), (True, "mismatch")])
def test_operator_setitem_is_a_write(on, expected):
    source = f"""
import operator
options = {{"extra": {not on}}}
operator.setitem(options, "extra", {on})
def side(name):
    return lambda: options["extra"] and pyro.sample(name, dist.Normal(0.0, 1.0))
fit(side("a"), side("b")).step()
"""
    assert kind(source) == expected


@pytest.mark.parametrize(("first_rows", "expected"), [(4, "verified"), (3, "mismatch")])
def test_a_parameter_that_is_a_row_short_of_its_subsampled_plate(first_rows, expected):
    source = f"""
        def model(y):
            with pyro.plate("data", len(y), subsample_size=2) as rows:
                pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), obs=y[rows])
        y, guide = torch.randn(4), pyro.infer.autoguide.AutoRegressiveMessenger(model)
        pyro.infer.Predictive(model, guide=guide, num_samples=1)(y[:{first_rows}])
        SVI(model, guide, Adam({{}}), Trace_ELBO(max_plate_nesting=1)).step(y)
    """
    assert verdict(source) == expected
