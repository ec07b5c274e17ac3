"""What code that isn't modelled may keep or change."""

from functools import partial

import pytest

from pyroguard.frontend.budget import Limits
from pyroguard.pairs.discover import module_run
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


FILLS = [
    "import heapq; heapq.heappush(HOOKS, {})",
    "import unseen; unseen.register(HOOKS, {})",
    "import unseen; unseen.move([{}], HOOKS)",
]


@pytest.mark.parametrize("fill", FILLS)
def test_a_library_may_put_one_argument_into_another(fill):
    sources = (
        PAIR.format("HOOKS = []\n" + fill.format(hook), "for hook in HOOKS: hook()") for hook in ("int", "draws")
    )
    assert [verdict(source) for source in sources] == ["verified", "unknown"]


def test_a_method_that_unseen_code_calls_may_store_what_draws():
    setup = "HOOKS = []\nclass Plugin:\n    def start(self): HOOKS.append(draws)\nimport unseen; unseen.run(Plugin())"
    assert verdict(PAIR.format(setup, "for hook in HOOKS: hook()")) == "unknown"


@pytest.mark.parametrize(("hook", "expected"), [("int", "verified"), ("draws", "mismatch")])
def test_a_skipped_call_may_store_what_draws(monkeypatch, hook, expected):
    monkeypatch.setattr(module_run, "Limits", partial(Limits, call_steps=100))
    setup = f"HOOKS = []\ndef install():\n    {'n = 1 + 2; ' * 100}\n    HOOKS.append({hook})\ninstall()"
    assert verdict(PAIR.format(setup, "for hook in HOOKS: hook()")) == expected
