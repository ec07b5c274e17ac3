"""What code that isn't modelled may keep or change."""

import pytest

from tests.support import verdict

PAIR = """
def draws(): return pyro.sample("extra", dist.Normal(0.0, 1.0))
{}
def model():
    {}
    pyro.sample("z", dist.Normal(0.0, 1.0))
def guide():
    pyro.sample("z", dist.Normal(0.0, 1.0))
SVI(model, guide, Adam({{}}), Trace_ELBO()).step()
"""


@pytest.mark.parametrize(
    ("setup", "use", "expected"),
    [
        ("import queue; q = queue.Queue(); q.put(draws)", "q.get()()", "unknown"),
        ("import queue; q = queue.Queue(); put = q.put; put(draws)", "q.get_nowait()()", "unknown"),
        ("import queue; q = queue.Queue(); q.put(len)", "q.get()('ab')", "verified"),
        ("class D(dict): pass\nd = D(on=False)\nimport unseen; unseen.fill(d)", "d['on'] and draws()", "unknown"),
        ("class L(list): pass\nimport heapq; s = L([draws])", "heapq.nsmallest(1, s)[0]()", "unknown"),
    ],
)
def test_an_unknown_object_may_keep_what_it_is_handed(setup, use, expected):
    assert verdict(PAIR.format(setup, use)) == expected


@pytest.mark.parametrize("deletion", ["vars(c).clear()", "c.__dict__.pop('quiet', None)", "del c.__dict__['quiet']"])
def test_deleting_from_the_dict_of_an_object(deletion):
    setup = f"class C: pass\nc = C(); c.quiet = True; {deletion}"
    assert verdict(PAIR.format(setup, "hasattr(c, 'quiet') or draws()")) == "mismatch"
