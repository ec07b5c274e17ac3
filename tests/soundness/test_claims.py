"""Small programs on which a shortcut in the evaluator would give a false proof or a false alarm."""

import pytest

import tests.support  # noqa: F401  (its settings)
from ci.campaign.judge import check
from ci.campaign.oracle import disagreement
from tests.soundness.claims import claims


@pytest.mark.parametrize("claim", list(claims()), ids=lambda claim: claim.name)
def test_the_verdict_is_never_the_opposite_of_what_pyro_does(claim):
    found = disagreement(claim.source, "importance", 30 if claim.holds else 3000)
    assert (found is None) == claim.holds, found
    report, _ = check(claim.source)
    assert report.verdict != ("mismatch" if claim.holds else "verified")
