"""A slice of the campaign that holds inferred shapes against real traces."""

from collections import Counter

import tests.support  # noqa: F401  (its settings)
from ci.campaign.scripts import shapes
from ci.campaign.scripts.generate import generate
from tests.soundness.test_script_campaign import RIGHT, SCRIPT


def test_a_slice_has_no_wrong_shape():
    results = [shapes.judge(generate(seed).source) for seed in range(30)]
    assert [line for _, wrong in results for line in wrong] == []
    counts = sum((counts for counts, _ in results), Counter())
    assert counts["exact"] > max(30, 0.6 * counts.total())


def test_particles_that_have_no_known_place_leave_a_shape_open():
    fit = "svi(lambda: None, lambda: pyro.factor('f', torch.ones(())), "
    fit += "num_particles=2, vectorize_particles=True).step()"
    assert shapes.judge(SCRIPT + fit) == ({"symbolic": 1}, [])


def test_a_wrong_shape_is_noticed(monkeypatch):
    assert shapes.judge(RIGHT)[1] == []
    monkeypatch.setattr(shapes, "real_shapes", lambda _: {("model", "z", (3,), (), (3,))})
    assert shapes.judge(RIGHT)[0] == {"wrong": 1}
