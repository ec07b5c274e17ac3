from itertools import permutations

import pytest

from pyroguard.api.merge import merge
from pyroguard.findings import Finding, PairReport, Report, Side, Span

SPAN = Span("m.py", 1, 1, 1, 2)
FAULT = Finding("missing-in-guide", "error", "no `z`", SPAN, "z")
DOUBT = Finding("unverified", "note", "can't see `f`", SPAN)


def pair(verdict="verified", origin="engine", inference="svi", *, model="model", findings=(), assumes=()):
    return PairReport(Side(model, SPAN), Side("guide", SPAN), inference, verdict, findings, assumes, origin)


def merged(*pairs):
    [result] = {merge(Report((pair,)) for pair in order).pairs for order in permutations(pairs)}
    return list(result)


def test_the_worst_verdict_wins_and_a_mismatch_drops_its_doubts():
    sightings = [pair(assumes=("a",)), pair("unknown", findings=(DOUBT,)), *[pair("mismatch", findings=(FAULT,))] * 2]
    assert merged(*sightings) == [pair("mismatch", findings=(FAULT,), assumes=("a",))]


@pytest.mark.parametrize(
    ("better", "worse"),
    [("named", "engine"), ("engine", "uncalled"), ("uncalled", "annotation"), ("annotation", "convention")],
)
def test_only_the_best_origin_counts(better, worse):
    assert merged(pair(origin=better), pair("unknown", worse)) == [pair(origin=better)]


def test_each_inference_of_an_engine_or_an_annotation_has_an_entry():
    kept = [pair(inference="importance"), pair(origin="annotation", inference="mh"), pair()]
    assert merged(*kept) == kept
    assert merged(kept[0], pair(origin="uncalled")) == [kept[0]]


def test_convention_yields_to_any_other_use_of_the_guide():
    assert merged(pair("mismatch", "convention"), pair(model="other")) == [pair(model="other")]
