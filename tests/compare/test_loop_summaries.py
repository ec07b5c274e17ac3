"""Loops whose two sides carry one quantity in different ways, each beside its nearest faulty twin."""

import pytest

from tests.compare.pairs import result

HITS = "hits = n = 0\nwhile hits < 2:\n    if B(f'b_{n}'): hits += 1\n    n += 1"
TO_GO = "need = 2\nfor n in itertools.count():\n    need -= int(B(f'b_{n}'))\n    if need == {}: break"
STICK = "rest, k = 1.0, 0\nwhile rest > 0.5:\n    rest *= 1 - U(f'v_{k}'); k += 1"
USED = "used, k = 0.0, 0\nwhile used < 0.5:\n    used = used + {} * U(f'v_{k}'); k += 1"
TURNS = "for t in range(len(data)):\n    "
SIZES = "k = 0\n" + TURNS + "if B(f'b_{t}'): N(f'z_{k}'); k += {}"
COUNTED = "for k in range(int(sum(B(f'b_{t}') for t in range(len(data))))): N(f'z_{k}')"
SPRING = "x, v, t = 1.0, 0.0, 0\nwhile x > 0:\n    x, v = x + v, v - {} * x + N(f'z_{t}'); t += 1"
FLIP = "on = {}\n" + TURNS + "if on: N(f'z_{t}')\n    on = not on"
UNTIL = "for t in range(300):\n    " + "if B(f'b_{t}'): break"
FLAG = "done = False\nfor t in range(300):\n    {}"
PATH = "p = 'xs'\nwhile B(p + '.more'): p += '{}'"
ALL = TURNS + "N(f'z_{t}')"


def one(text, hole):
    return text.replace("{}", str(hole))


@pytest.mark.parametrize(
    ("model", "guide", "expected"),
    [
        (HITS, one(TO_GO, 0), "verified"),
        (HITS, one(TO_GO, 1), "branch-mismatch"),
        (STICK, one(USED, "(1 - used)"), "verified"),
        (STICK, one(USED, 1), "branch-mismatch"),
        (one(SIZES, 1), COUNTED, "verified"),
        (one(SIZES, 1), one(SIZES, 1), "verified"),
        (one(SPRING, 0.5), one(SPRING, 0.5), "verified"),
        (one(FLIP, True), TURNS + "if t % 2 == 0: N(f'z_{t}')", "verified"),
        (one(FLIP, False), TURNS + "if t % 2 == 0: N(f'z_{t}')", "branch-mismatch"),
        (UNTIL, one(FLAG, "if not done: done = bool(B(f'b_{t}'))"), "verified"),
        (UNTIL, one(FLAG, "done = bool(B(f'b_{t}')) or done"), "branch-mismatch"),
        (one(PATH, ".tail"), "def f(p):\n    if B(p + '.more'): f(p + '.tail')\nf('xs')", "verified"),
        ("for i in range(70): N(f'z_{i}')", "for t in range(490):\n    if t % 7 == 0: N(f'z_{t // 7}')", "verified"),
        ("for i in range(70): N(f'z_{i}')", "for t in range(490): N(f'z_{t // 7}')", "duplicate-site"),
    ],
)
def test_verdict(model, guide, expected):
    assert result(model, guide, shared="import itertools") == expected


@pytest.mark.parametrize(
    ("model", "guide"),
    [
        (one(SIZES, 1), one(SIZES, "int(B(f'c_{t}'))")),
        (one(SIZES, 2), COUNTED),
        (one(PATH, ".tail"), one(PATH, ".tail.tail")),
        (ALL, "xs = []\n" + TURNS + "xs.clear(); xs.append(t)\nfor t in range(len(xs)): N(f'z_{t}')"),
    ],
)
def test_a_fault_is_not_verified(model, guide, monkeypatch):
    monkeypatch.setattr("pyroguard.analysis.comparing.SEARCH_DEPTHS", ())
    assert result(model, guide) != "verified"


def test_a_count_that_may_follow_a_latent_gives_no_witness():
    model = "for i in range(random.getrandbits(int(U('u') > 0.5))): N(f'z_{i}')"
    assert result(model, "if U('u') > 0.5: N('z_0')", shared="import random") == "unknown"


@pytest.mark.parametrize(
    ("model", "guide", "expected"),
    [
        ("a / b > 2", "a.log() - b.log() > math.log(2)", "verified"),
        ("a / b > 2", "a.log() - b.log() > 2", "branch-mismatch"),
        ("torch.sigmoid(z) > a", "z > torch.log(a / (1 - a))", "verified"),
        ("1 / (1 + torch.exp(-z)) > 0.75", "z > math.log(3)", "verified"),
        ("0.5 ** z > 8", "z < -3", "verified"),
        ("0.5 ** z > 8", "z > -3", "branch-mismatch"),
        ("a ** (1 / 3) > 0.5", "a > 0.125", "verified"),
        ("z * (1 - z) >= 0.1", "z - z * z > 0.1", "verified"),
    ],
)
def test_one_condition_on_two_scales(model, guide, expected):
    sides = (f"a, b, z = U('a'), U('b'), N('z')\nif {test}: N('y')" for test in (model, guide))
    assert result(*sides) == expected
