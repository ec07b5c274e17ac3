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
