"""Both sides branch on what looks like one value, but something has moved it in between."""

import pytest

from tests.support import verdict

PROGRAM = """
import copy, numpy as np, pandas as pd
net, norm, x = torch.nn.Linear(1, 1), torch.nn.BatchNorm1d(1), torch.ones(1)
optimiser = torch.optim.SGD(net.parameters(), lr=1.0)
order, table = np.arange(3), pd.read_csv("a.csv")
def p(): return pyro.param("p", torch.randn(()))
{setup}
def model(given):
    if {theirs} > 0: pyro.sample("z", dist.Normal(0.0, 1.0))
def guide(given):
    pyro.module("net", net)
    if {ours} > 0: pyro.sample("z", dist.Normal(0.0, 1.0))
    {then}
svi = SVI(model, guide, Adam({{}}), Trace_ELBO())
for step in range(100): svi.step(kept)
"""


@pytest.mark.parametrize(
    ("value", "change"),
    [
        ("p()", "with torch.no_grad(): p().neg_()"),
        ("p()", "p().data = -p().data"),
        ("p()", "pyro.get_param_store()['p'] = -p().detach()"),
        ("p()", "pyro.clear_param_store()"),
        ("net(x)", "net.reset_parameters()"),
        ("net(x)", "torch.nn.init.normal_(net.weight)"),
        ("net(x)", "net.load_state_dict(torch.load('f'))"),
        ("net(x)", "net(x).sum().backward(); optimiser.step()"),
        ("order[0]", "np.random.shuffle(order)"),
        ("len(table.columns) - 3", "table['new'] = 1"),
        ("len(list(table)) - 3", "table['new'] = 1"),
    ],
)
def test_the_guide_changes_what_the_model_then_reads(value, change):
    def verdict_with(then):
        return verdict(PROGRAM.format(setup="kept = None", theirs=value, ours=value, then=then))

    assert verdict_with("pass") == "verified"
    assert verdict_with(change) != "verified"


def test_running_statistics_move_with_each_call():
    value = "(norm(torch.randn(5, 1)), norm.running_mean)[1]"
    assert verdict(PROGRAM.format(setup="kept = None", theirs=value, ours=value, then="pass")) == "unknown"


@pytest.mark.parametrize("name", ["kept", "given"])
@pytest.mark.parametrize(
    ("copy", "stale", "live"),
    [
        ("p().item()", "{}", "p()"),
        ("net.bias.detach().clone()", "{}", "net.bias"),
        ("net(x).item()", "{}", "net(x)"),
        ("copy.deepcopy(net)", "{}(x)", "net(x)"),
    ],
)
def test_training_leaves_the_copies_of_the_script_behind(copy, stale, live, name):
    def verdict_with(ours):
        return verdict(PROGRAM.format(setup=f"kept = {copy}", theirs=stale.format(name), ours=ours, then="pass"))

    assert verdict_with(stale.format("kept")) == "verified"
    assert verdict_with(live) != "verified"


def test_another_name_for_a_weight_is_no_copy():
    source = PROGRAM.format(setup="kept = net.bias", theirs="kept", ours="net.bias", then="pass")
    assert verdict(source) == "verified"


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("pyro.sample('u', dist.Uniform(0.0, net.bias.exp()))", "unknown"),
        ("if net(x) > 0: pyro.sample('u', dist.Normal(0.0, 1.0))", "unknown"),
        ("pyro.sample('u', dist.Normal(net(x), 1.0))", "verified"),
        ("assert net(x) > 0; pyro.sample('u', dist.Normal(0.0, 1.0))", "verified"),
    ],
)
def test_an_autoguide_is_frozen_on_the_first_weights(body, expected):
    source = f"""
    net, x = torch.nn.Linear(1, 1), torch.ones(1)
    def model():
        pyro.module("net", net)
        {body}
    SVI(model, pyro.infer.autoguide.AutoNormal(model), Adam({{}}), Trace_ELBO()).step()
    """
    assert verdict(source) == expected


@pytest.mark.parametrize(("between", "is_proved"), [("pass", False), ("pyro.clear_param_store()", True)])
@pytest.mark.parametrize(
    ("prior", "proposal"),
    [
        ("Uniform(0.0, k)", "Delta(pyro.param('p', torch.tensor(0.5), constraint=constraints.interval(0.0, k)))"),
        ("Categorical(torch.ones(k))", "Categorical(pyro.param('p', torch.ones(k), constraint=constraints.simplex))"),
    ],
)
def test_a_parameter_keeps_the_bounds_and_sizes_of_its_first_turn(prior, proposal, between, is_proved):
    source = f"""
    def model(k): pyro.sample("z", dist.{prior})
    def guide(k): pyro.sample("z", dist.{proposal})
    for k in range(500, 2, -1):
        {between}
        svi = SVI(model, guide, Adam({{}}), Trace_ELBO())
        for step in range(100): svi.step(k)
    """
    assert (verdict(source) == "verified") == is_proved
