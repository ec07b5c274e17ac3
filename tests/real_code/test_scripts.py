"""The untidy scripts around published pairs."""

import pytest

from tests.support import check, rules, verdict


@pytest.mark.parametrize(("family", "expected"), [("LogNormal", "verified"), ("Normal", "mismatch")])
def test_a_stale_call_leaves_the_inputs_open(family, expected):
    source = f"""
    def model(x, added_later): pyro.sample("s", dist.Gamma(1.0, 1.0))
    def guide(x, added_later): pyro.sample("s", dist.{family}(0.0, 1.0))
    SVI(model, guide, Adam({{}}), Trace_ELBO()).step(1.0)
    """
    assert verdict(source) == expected
    assert "signature-mismatch" in rules(source)


@pytest.mark.parametrize(("module", "expected"), [("scvi.nn", "verified"), ("scvi.module", "unknown")])
def test_only_part_of_a_library_is_known_to_draw_nothing(module, expected):
    source = f"""
    from {module} import helper
    def model(x): pyro.sample("z", dist.Normal(helper(x), 1.0))
    def guide(x): pyro.sample("z", dist.Normal(0.0, 1.0))
    """
    assert [pair.verdict for pair in check(source).pairs] == [expected]


def test_a_command_that_imports_its_trainer_when_it_runs():
    fit = """
        import pyro, pyro.distributions as dist
        def train(p, q): pyro.infer.SVI(p, q, pyro.optim.Adam({}), pyro.infer.TraceEnum_ELBO()).step()
        def prior(): pyro.sample("k", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
        def family(): pass
    """
    source = "def command():\n    from fit import family, prior, train\n    train(prior, family)\n"
    assert verdict(source, {"fit.py": fit}) == "verified"


def test_a_call_that_does_not_fit_is_no_run_of_the_pair():
    source = """
        import functools, random
        def model(x): pyro.sample("z", dist.Normal(0.0, 1.0))
        def guide(x): pyro.sample("z", dist.Normal(0.0, 1.0))
        chosen = functools.partial(model, extra=1) if random.random() < 0.5 else model
        SVI(chosen, guide, Adam({}), Trace_ELBO()).step(1)
    """
    assert verdict(source) == "verified"


@pytest.mark.parametrize(
    ("scale", "warns"),
    [
        ("args.noise", False),
        ("1.0 / args.count", False),
        ("free.exp() / (args.count - args.noise)", False),
        ("free.exp() + args.noise", False),
        ("free + args.noise", True),
        ("weight", True),
    ],
)
def test_a_senseless_flag_is_no_fault_of_the_code(scale, warns):
    source = f"""
    import argparse
    parser = argparse.ArgumentParser()
    parser.add_argument("--noise", type=float, default=1.0)
    parser.add_argument("--count", type=int, default=4)
    args, weight = parser.parse_args(), torch.nn.Parameter(torch.ones(()))
    def model(): pyro.sample("z", dist.Normal(0.0, 1.0))
    def guide():
        free = pyro.param("free", torch.ones(()))
        pyro.sample("z", dist.Normal(0.0, {scale}))
    SVI(model, guide, Adam({{}}), Trace_ELBO()).step()
    """
    assert ("invalid-parameter" in rules(source)) == warns


@pytest.mark.parametrize(
    ("backend", "expected"),
    [
        ("", "mismatch"),
        ("import pyro.contrib.funsor as pyro", "verified"),
        ("from pyroapi import pyro, pyro_backend; pyro_backend('pyro')", "mismatch"),
        ("from pyroapi import pyro, pyro_backend; pyro_backend('contrib.funsor')", "verified"),
    ],
)
def test_only_funsor_lets_a_plate_be_made_twice(backend, expected):
    source = f"""
    {backend}
    def model():
        for i in pyro.plate("i", 2):
            for j in pyro.plate("j", 3):
                pyro.sample(f"z_{{i}}_{{j}}", dist.Normal(0.0, 1.0))
    def guide(): model()
    SVI(model, guide, Adam({{}}), Trace_ELBO()).step()
    """
    assert verdict(source) == expected


def test_a_plate_that_joins_the_event_is_reparameterised_once():
    source = """
    def config(site):
        for frame in site["cond_indep_stack"]:
            if frame.name == "time":
                return pyro.infer.reparam.HaarReparam(dim=frame.dim, experimental_allow_batch=True)
    @poutine.reparam(config=config)
    def model():
        with pyro.plate("time", 8):
            pyro.sample("rate", dist.LogNormal(0.0, 1.0))
    SVI(model, pyro.infer.autoguide.AutoNormal(model), Adam({}), Trace_ELBO()).step()
    """
    assert verdict(source) == "verified"


@pytest.mark.parametrize(("observation", "expected"), [(", obs=x", "verified"), ("", "unknown")])
def test_a_caught_error_may_skip_an_observation_but_no_latent(observation, expected):
    source = f"""
    def model(x):
        try:
            pyro.sample("y", dist.Normal(0.0, 1.0){observation})
        except ValueError as error:
            print(error)
    def guide(x):
        if {not observation}: pyro.sample("y", dist.Normal(0.0, 1.0))
    SVI(model, guide, Adam({{}}), Trace_ELBO()).step(torch.ones(()))
    """
    assert verdict(source) == expected


@pytest.mark.parametrize(("spec", "expected"), [(",", "verified"), (".1e", "unknown")])
def test_a_format_that_rounds_may_repeat_a_name(spec, expected):
    source = f"""
    def model():
        for i in range(1000): pyro.sample(f"z_{{i:{spec}}}", dist.Normal(0.0, 1.0))
    SVI(model, model, Adam({{}}), Trace_ELBO()).step()
    """
    assert verdict(source) == expected
