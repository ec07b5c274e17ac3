import pytest

from tests.compare.pairs import outcome, result

SENDS = "if pyroguard.send('big', N('x') > 1): N('z')"
LOOP = "for i in range(len(data)):\n    x = N(f'x_{{i}}')\n    if pyroguard.{}: N(f'z_{{i}}')"
TREES = """
def grow(p):
    if pyroguard.send("split", U(p) < 0.3):
        grow(p + "L"); grow(p + "R")
def follow(p):
    U(p)
    if pyroguard.receive("split"):
        follow(p + "L"); follow(p + "R")
def mirror(p):
    U(p)
    if pyroguard.receive("split"):
        mirror(p + "R"); mirror(p + "L")
def plain(p):
    if U(p) < 0.3:
        plain(p + "L"); plain(p + "R")
def backwards(p):
    if U(p) < 0.3:
        backwards(p + "R"); backwards(p + "L")
"""


@pytest.mark.parametrize(
    ("model", "guide", "expected"),
    [
        (SENDS, "N('x')\nif pyroguard.receive('big'): N('z')", "verified"),
        (SENDS, "N('x')\nif not pyroguard.receive('big'): N('z')", "branch-mismatch"),
        (SENDS, "if pyroguard.receive('big'): N('z')\nN('x')", "branch-mismatch"),
        (SENDS, "N('x')\nif pyroguard.receive('other'): N('z')", "branch-mismatch"),
        (LOOP.format("send('b', x > 0)"), LOOP.format("receive('b')"), "verified"),
        (LOOP.format("send(f'b{i}', x > 0)"), LOOP.format("receive(f'b{i}')"), "verified"),
        (
            "for n in 'ab':\n    if pyroguard.send('s', B(n)): N(n + 'z')",
            "for n in 'ab':\n    B(n)\n    if pyroguard.receive('s'): N(n + 'z')",
            "verified",
        ),
        (
            "k = 0\nwhile True:\n    if not pyroguard.send('go', B(f'go_{k}')): break\n    k += 1",
            "k = 0\nwhile True:\n    B(f'go_{k}')\n    if not pyroguard.receive('go'): break\n    k += 1",
            "verified",
        ),
        ("grow('t')", "follow('t')", "verified"),
    ],
)
def test_received_branches(model, guide, expected):
    assert result(model, guide, "coupled", TREES) == expected


def test_calls_that_receive_must_keep_the_models_order(monkeypatch):
    monkeypatch.setattr("pyroguard.analysis.comparing.SEARCH_DEPTHS", ())
    assert result("grow('t')", "mirror('t')", "coupled", TREES) == "unknown"


@pytest.mark.parametrize(
    ("model", "guide", "opposites", "lone"),
    [
        ("if N('x') > 1: N('z')", "if N('x') >= 1: N('z')", [True], 0),
        ("if N('x') > 1: N('z')", "if 2 * N('x') > 2: N('z')", [False], 0),
        ("N('y')\nif N('x') > 1: N('z')", "if N('x') > 1: N('z')\nN('y')", [], 1),
        ("N('x'); N('z')", "if N('x') > 1: N('z')\nelse: S('z', dist.Cauchy(0., 1.))", [], 1),
        ("plain('t')", "plain('t')", [False], 0),
        ("plain('t')", "backwards('t')", [], 1),
    ],
)
def test_tests_that_a_guide_could_receive(model, guide, opposites, lone):
    branches = outcome(model, guide, shared=TREES).branches()
    assert ([pair.opposite for pair in branches.pairs], len(branches.lone)) == (opposites, lone)
