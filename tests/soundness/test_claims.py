"""Small programs on which a shortcut in the evaluator would give a false proof or a false alarm."""

from pathlib import Path

import pytest

import tests.support  # noqa: F401  (its settings)
from ci.campaign.judge import check
from ci.campaign.oracle import disagreement
from tests.soundness.claims import claims

# `unknown` is never wrong, so the claims that must get a verdict are listed.
DECIDED = set(Path(__file__).with_name("decided.txt").read_text(encoding="utf-8").split())


@pytest.mark.parametrize("claim", list(claims()), ids=lambda claim: claim.name)
def test_the_verdict_is_never_the_opposite_of_what_pyro_does(claim):
    found = disagreement(claim.source, "importance", 30 if claim.holds else 3000)
    assert (found is None) == claim.holds, found
    report, _ = check(claim.source)
    right = "verified" if claim.holds else "mismatch"
    assert report.verdict in ({right} if claim.name in DECIDED else {right, "unknown"})


def test_each_decided_claim_exists():
    assert {claim.name for claim in claims()} >= DECIDED
