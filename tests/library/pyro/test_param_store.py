"""A script is a sequence of fits over one parameter store. Each verdict is held to a run in real Pyro."""

import warnings

import pyro
import pytest

from pyroguard.findings import VERDICTS_BEST_FIRST
from tests.library.pyro.store_scripts import HEAD, MISMATCHED, UNKNOWN, VERIFIED
from tests.support import PRELUDE, check


def fitted(script):
    return [pair for pair in check(HEAD + script).pairs if pair.origin == "engine"]


def worst(script):
    return max((pair.verdict for pair in fitted(script)), key=VERDICTS_BEST_FIRST.index)


def runs(script):
    """Return whether Pyro gets through the script without an error, or a warning about the sites."""
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    try:
        with warnings.catch_warnings(), pyro.settings.context(module_local_params=False), pyro.validation_enabled():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", "Found .*vars in|Encountered")
            exec(PRELUDE + HEAD + script, {})
    except (ValueError, RuntimeError, AssertionError, KeyError, TypeError, UserWarning):
        return False
    finally:
        pyro.clear_param_store()
    return True


@pytest.mark.parametrize("script", VERIFIED)
def test_sound_scripts_are_verified(script):
    assert (worst(script), runs(script)) == ("verified", True)


@pytest.mark.parametrize("script", MISMATCHED)
def test_faulty_scripts_are_mismatches(script):
    assert (worst(script), runs(script)) == ("mismatch", False)


@pytest.mark.parametrize(("script", "is_sound"), UNKNOWN)
def test_what_is_not_followed_is_unknown(script, is_sound):
    assert (worst(script), runs(script)) == ("unknown", is_sound)


def test_the_cure_for_a_refit_is_to_clear_the_store():
    (pair,) = fitted("for k in (2, 3):\n    fit(wide, AutoNormal(wide), k)")
    (finding,) = (one for one in pair.findings if one.severity == "error")
    assert "`AutoNormal.locs.w`" in finding.help
    assert "pyro.clear_param_store()" in finding.help


@pytest.mark.parametrize(
    ("given", "verdict"), [("zero", "unknown"), ("zero.clone()", "verified"), ("torch.tensor(0.0)", "verified")]
)
def test_the_store_keeps_the_tensor_that_it_is_given(given, verdict):
    script = f"""
zero = torch.tensor(0.0)
def model():
    pyro.sample("rate", dist.Uniform(zero, 1.0))
def guide():
    pyro.sample("rate", dist.Beta(pyro.param("a", {given}).exp(), 1.0))
fit(model, guide)
"""
    assert worst(script) == verdict


def test_a_zero_in_a_simplex_stays():
    script = """
def model():
    pyro.sample("c", dist.Categorical(torch.ones(3)))
def guide():
    pyro.sample("c", dist.Categorical(pyro.param("p", torch.tensor({}), constraint=constraints.simplex)))
Importance(model, guide).run()
"""
    assert worst(script.format([0.5, 0.5, 0.0])) == "mismatch"
    assert worst(script.format([0.5, 0.4, 0.1])) == "verified"


def test_rendering_a_guide_fills_the_store():
    script = "pyro.render_model(wide_guide, model_args={})\nfit(wide, wide_guide, 3)"
    assert [worst(script.format(given)) for given in ("(3,)", "(2,)", "[(3,), (2,)]")] == [
        "verified",
        "mismatch",
        "verified",
    ]


def test_an_initial_value_of_unknown_shape_is_a_listed_assumption():
    (pair,) = fitted("start = init_to_value(values=torch.load('w.pt'))\nfit(wide, AutoDelta(wide, start), 3)")
    assert pair.verdict == "verified"
    assert any("init_loc_fn" in text for text in pair.assumes)
