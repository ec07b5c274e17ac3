"""Values that look free to take a faulty value, and aren't. No witness may rest on them."""

import pytest

from tests.support import verdict

TRAINING = """
svi = SVI(model, guide, Adam({{}}), Trace_ELBO())
for step in range(100):
    svi.step()
    {}
"""


@pytest.mark.parametrize(
    ("seeded", "unseeded"),
    [
        ("torch.manual_seed(0) or torch.rand(())", "torch.rand(())"),
        ("pyro.set_rng_seed(0) or random.random()", "random.random()"),
        ("np.random.RandomState(0).rand()", "np.random.RandomState().rand()"),
        ("torch.rand((), generator=torch.Generator())", "torch.rand(())"),
        ("poutine.seed(random.random, rng_seed=0)()", "random.random()"),
    ],
)
def test_two_draws_from_one_seed(seeded, unseeded):
    def verdict_with(draw):
        return verdict(f"""
        import random, numpy as np
        def model():
            if ({draw}) > 0.5: pyro.sample("z", dist.Normal(0.0, 1.0))
        def guide(): model()
        SVI(model, guide, Adam({{}}), Trace_ELBO()).step()
        """)

    assert (verdict_with(seeded), verdict_with(unseeded)) == ("unknown", "mismatch")


@pytest.mark.parametrize(
    ("point", "setup", "between"),
    [
        ("p()", "", "pyro.param('p').data.clamp_(min=0.01)"),
        ("p()", "", "pyro.get_param_store()['p'] = pyro.param('p').clamp(min=0.01)"),
        ("net.bias[0]", "", "net.bias.data.clamp_(min=0.01)"),
        ("net.bias[0]", "net.bias.data.fill_(1.0); net.requires_grad_(False)", "pass"),
    ],
)
def test_a_parameter_that_the_script_holds_in_bounds(point, setup, between):
    def verdict_with(setup, between):
        source = f"""
net = torch.nn.Linear(1, 1)
{setup}
def p(): return pyro.param("p", torch.ones(()))
def model(): pyro.sample("z", dist.Gamma(1.0, 1.0))
def guide(): pyro.module("net", net); pyro.sample("z", dist.Delta({point}))
"""
        return verdict(source + TRAINING.format(between))

    assert (verdict_with(setup, between), verdict_with("", "pass")) == ("unknown", "mismatch")


def test_sorted_elements():
    source = """
def model(): pyro.sample("z", dist.Exponential(1.0))
def guide():
    ranked = pyro.param("p", torch.randn(3)).sort()[0]
    pyro.sample("z", dist.Delta(ranked[2] - ranked[0] + 0.1))
"""
    assert verdict(source + TRAINING.format("pass")) != "mismatch"


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("fit(3); fit(2)", "mismatch"),
        ("with store.scope(): fit(3)\nwith store.scope(): fit(2)", "verified"),
        ("fit(3)\nwith store.scope(): fit(2)\nfit(2)", "mismatch"),
        ("fit(3); store['p'] = torch.ones(2) / 2; fit(2)", "verified"),
        ("fit(3); store.load('two.pt'); fit(2)", "unknown"),
        ("fit(3); store.load('three.pt'); fit(3)", "verified"),
        ("for k in range(2, 500):\n    fit(k); store.clear()", "verified"),
    ],
)
def test_the_store_forgets_a_shape(script, expected):
    source = """
store = pyro.get_param_store()
def model(k): pyro.sample("z", dist.Categorical(torch.ones(k)))
def guide(k): pyro.sample("z", dist.Categorical(pyro.param("p", torch.ones(k), constraint=constraints.simplex)))
def fit(k): SVI(model, guide, Adam({}), Trace_ELBO()).step(k)
"""
    assert verdict(source + script) == expected


@pytest.mark.parametrize(("group", "expected"), [("mutually_exclusive", "verified"), ("argument", "mismatch")])
def test_flags_that_exclude_each_other(group, expected):
    source = f"""
import argparse
parser = argparse.ArgumentParser()
group = parser.add_{group}_group()
group.add_argument("--fast", action="store_true")
group.add_argument("--exact", action="store_true")
args = parser.parse_args()
def model():
    if args.fast and args.exact: pyro.sample("z", dist.Normal(0.0, 1.0))
def guide(): pass
"""
    assert verdict(source + TRAINING.format("pass")) == expected


@pytest.mark.parametrize(
    ("use", "expected"),
    [
        ("value.register_hook(lambda grad, name=name: norms[name].append(grad.norm()))", "mismatch"),
        ("value.data.clamp_(min=0.01)", "unknown"),
    ],
)
def test_a_log_under_the_names_of_the_parameters_changes_none_of_them(use, expected):
    source = """
import collections
norms = collections.defaultdict(list)
def model(): pyro.sample("z", dist.Gamma(1.0, 1.0))
def guide(): pyro.sample("z", dist.Delta(pyro.param("p", torch.ones(()))))
"""
    between = f"[{use} for name, value in pyro.get_param_store().named_parameters()]"
    assert verdict(source + TRAINING.format(between)) == expected
