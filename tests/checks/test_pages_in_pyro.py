"""In real Pyro, the faulty example on each warning's page misbehaves as the page says."""

import warnings

import pytest

from pyroguard.checks import CHECKS
from pyroguard.checks.observed_outside_support import VALIDATING
from tests.test_rule_pages import example

pyro = pytest.importorskip("pyro")
torch = pytest.importorskip("torch")

RAISES = {
    "masked-nan": (ValueError, "within the support"),
    "invalid-call": (ValueError, "instance of pyro.optim.PyroOptim"),
    "observed-outside-support": (ValueError, "within the support"),
    "undeclared-batch-dim": (ValueError, "invalid log_prob shape"),
    "tensor-shape": (RuntimeError, "size mismatch"),
    "plate-size-mismatch": (ValueError, "Shape mismatch inside plate"),
    "mcmc-unsupported-site": (ValueError, "cannot handle discrete"),
    "not-a-distribution": (TypeError, "object is not callable"),
    "signature-mismatch": (TypeError, "positional argument"),
}


@pytest.fixture(autouse=True)
def own_store():
    pyro.set_rng_seed(0)
    with pyro.get_param_store().scope():
        yield


def run_silently(program):
    pyro.clear_param_store()
    names = {}
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        exec(program, names)
    return names


def replayed(names, *args):
    """The model's sites in one step."""
    guided = pyro.poutine.trace(names["guide"]).get_trace(*args)
    return pyro.poutine.trace(pyro.poutine.replay(names["model"], guided)).get_trace(*args).nodes


def decoder_has_moved(names):
    pyro.set_rng_seed(0)
    return not torch.equal(names["decoder"].weight, torch.nn.Linear(2, 3).weight)


# For each silent fault: what to measure after the example, its faulty value, and its fixed one.
SILENT = {
    "unscaled-minibatch": (lambda names: replayed(names, names["batch"])["y"]["scale"], 1, 10),
    "subsample-mismatch": (lambda names: len(pyro.param("loc")), 20, 60),
    "weight-mismatch": (
        lambda names: pyro.poutine.trace(names["guide"]).get_trace(None, 0.1).nodes["z"]["scale"],
        1,
        0.1,
    ),
    "no-observation": (
        lambda names: pyro.poutine.trace(names["model"]).get_trace(names["x"], names["y"]).nodes["y"]["is_observed"],
        False,
        True,
    ),
    "predicts-observed": (lambda names: bool((names["predictions"] == names["counts"]).all()), True, False),
    "unknown-name": (lambda names: len(names["draws"]), 1, 2),
    "stuck-parameter": (lambda names: pyro.param("uptake").item() < 1e-30, True, False),
    "untrained-guide": (lambda names: names["estimate"].item() > 2, False, True),
    "enumeration-misuse": (lambda names: round(names["marginals"]["surge"].probs[1].item(), 2), 0.75, 0.9),
    "param-name-reused": (lambda names: pyro.param("loc").numel(), 1, 3),
    "condition-without-effect": (lambda names: replayed(names)["measurement"]["is_observed"], False, True),
    "gradient-cut": (lambda names: pyro.param("loc").item() > 2, False, True),
    "biased-gradient": (lambda names: pyro.param("loc").item() > 0.5, False, True),
    "unused-latent": (lambda names: pyro.param("loc").item() > 2, False, True),
    "unused-parameter": (lambda names: pyro.param("loc").item() > 2, False, True),
    "observation-broadcast": (
        lambda names: (lambda y: y["fn"].log_prob(y["value"]).numel())(replayed(names, names["x"], names["y"])["y"]),
        100,
        10,
    ),
    "global-in-plate": (lambda names: names["guide"].median()["mean"].numel(), 10, 1),
    "module-not-registered": (decoder_has_moved, False, True),
    "plate-disagreement": (
        lambda names: len(
            {row for _ in range(30) for row in replayed(names, torch.ones(10))["rows"]["value"].tolist()}
        ),
        5,
        10,
    ),
    "subsample-overridden": (
        lambda names: replayed(names, torch.tensor([0, 1, 2]), torch.ones(3))["rows"]["value"].tolist() == [0, 1, 2],
        False,
        True,
    ),
}


def test_every_warning_is_shown_in_pyro():
    assert {*RAISES, *SILENT, "enumeration-unused", "mean-field-violated"} == set(CHECKS)


@pytest.mark.parametrize("rule", RAISES)
def test_pyro_raises(rule):
    error, words = RAISES[rule]
    with pytest.raises(error, match=words):
        exec(example(rule, "Faulty"), {})


@pytest.mark.parametrize("rule", SILENT)
def test_pyro_is_silently_wrong(rule):
    measure, *expected = SILENT[rule]
    for heading, value in zip(("Faulty", "Fixed"), expected, strict=True):
        pyro.set_rng_seed(0)
        assert measure(run_silently(example(rule, heading))) == value


def test_pyro_warns_of_the_order_under_mean_field():
    with pytest.warns(UserWarning, match="mean field restriction"):
        exec(example("mean-field-violated", "Faulty"), {})


def test_pyro_warns_of_an_unused_mark():
    with pytest.warns(UserWarning, match="need to use TraceEnum_ELBO"):
        exec(example("enumeration-unused", "Faulty"), {})


@pytest.mark.parametrize("family", sorted(VALIDATING))
def test_the_listed_families_refuse_a_negative_value(family):
    half, one, pair = torch.tensor(0.5), torch.tensor(1.0), torch.tensor([0.5, 0.5])
    arguments = {
        **dict.fromkeys(("Bernoulli", "Poisson", "Geometric", "Chi2", "Exponential", "HalfNormal"), (half,)),
        **dict.fromkeys(("Categorical", "OneHotCategorical", "Dirichlet"), (pair,)),
        **dict.fromkeys(("Binomial", "NegativeBinomial"), (3, half)),
        "HalfCauchy": (half,),
        "Multinomial": (3, pair),
        "BetaBinomial": (one, one, 3),
    }
    law = getattr(pyro.distributions, family)(*arguments.get(family, (half, one)))
    with pytest.raises(ValueError, match="support"):
        law.log_prob(-torch.ones(law.event_shape))
