import pytest

from tests.compare.pairs import result

SHAPES = """
def tree(p):
    if B(p + "/split"):
        tree(p + "L"); tree(p + "R")
    else:
        N(p + "/leaf")
def mirrored(p):
    if not B(f"{p}/split"):
        return N(f"{p}/leaf")
    for side in "RL":
        mirrored(p + side)
def lopsided(p):
    if B(p + "/split"):
        lopsided(p + "L")
    else:
        N(p + "/leaf")
def two_levels(p):
    if B(p + "/split"):
        for q in (p + "L", p + "R"):
            if B(q + "/split"):
                two_levels(q + "L"); two_levels(q + "R")
            else:
                N(q + "/leaf")
    else:
        N(p + "/leaf")
def ambiguous(p):
    if B(p):
        ambiguous(p + "a"); ambiguous(p + "aa")
def wide(p):
    for i in range(int(P(p + ".n"))):
        wide(f"{p}.{i}")
def glued(p):
    for i in range(int(P(p + ".n"))):
        glued(f"{p}{i}")
def heap(n):
    if B(f"split_{n}"):
        heap(2 * n); heap(2 * n + 1)
def overlapping(n):
    if B(f"split_{n}"):
        overlapping(n + 1); overlapping(n + 2)
def grid(d, i):
    if B(f"split_{d}_{i}"):
        grid(d + 1, 2 * i); grid(d + 1, 2 * i + 1)
def numbered(state):
    state["n"] += 1
    if B(f"node_{state['n']}"):
        numbered(state); numbered(state)
def threaded(n):
    if B(f"node_{n + 1}"):
        return threaded(threaded(n + 1))
    return n + 1
def forgetful(n):
    if B(f"node_{n + 1}"):
        forgetful(n + 1)
        return forgetful(n + 1)
    return n + 1
def down(p, left):
    if left > 0 and B(p):
        down(p + "L", left - 1); down(p + "R", left - 1)
def up(p, depth, limit):
    if depth < limit and B(p):
        up(p + "L", depth + 1, limit); up(p + "R", depth + 1, limit)
def even(k):
    if B(f"go_{k}"): odd(k + 1)
def odd(k):
    if B(f"go_{k}"): even(k + 1)
def chain(k):
    return 1 + chain(k + 1) if B(f"go_{k}") else 0
def knuth(k, p):
    p = p * U(f"u_{k}")
    return knuth(k + 1, p) if p > 0.1 else k
def amnesic(k, p):
    u = U(f"u_{k}")
    return amnesic(k + 1, u) if p * u > 0.1 else k
def size(p):
    return size(p + "L") + size(p + "R") if B(p) else 1
def count(p):
    if not B(p):
        return 1
    return count(p + "R") + count(p + "L")
def depth(p):
    return 1 + max(depth(p + "L"), depth(p + "R")) if B(p) else 1
"""
WHILE = "k = 0\nwhile True:\n    if not B(f'go_{k}'): break\n    k += 1"


@pytest.mark.parametrize(
    ("model", "guide", "expected"),
    [
        ("tree('t')", "mirrored('t')", "verified"),
        ("tree('t')", "two_levels('t')", "verified"),
        ("tree('a'); tree('b')", "mirrored('b'); mirrored('a')", "verified"),
        ("tree('t')", "if B('t/split'): tree('tL'); tree('tR')\nelse: N('t/leaf')", "verified"),
        ("for i in range(len(data)): tree(f't{i}')", "for i in range(len(data)): mirrored(f't{i}')", "verified"),
        ("tree('t')", "lopsided('t')", "missing-in-guide"),
        ("tree('t'); tree('tL')", "tree('t'); tree('tL')", "duplicate-site"),
        ("tree('t'); N('tL/leaf')", "tree('t'); N('tL/leaf')", "duplicate-site"),
        ("ambiguous('t')", "ambiguous('t')", "duplicate-site"),
        ("wide('t')", "wide('t')", "verified"),
        ("heap(1)", "heap(1)", "verified"),
        ("overlapping(0)", "overlapping(0)", "duplicate-site"),
        ("grid(0, 0)", "grid(0, 0)", "verified"),
        ("numbered({'n': 0})", "numbered({'n': 0})", "verified"),
        ("numbered({'n': 0})", "threaded(0)", "verified"),
        ("forgetful(0)", "forgetful(0)", "duplicate-site"),
        ("down('t', len(data))", "up('t', 0, len(data))", "verified"),
        ("down('t', int(P('n')))", "up('t', 1, int(P('n')))", "missing-in-guide"),
        ("even(0)", "chain(0)", "verified"),
        ("even(0)", WHILE, "verified"),
        ("if chain(0) > 2: N('z')", WHILE + "\nif k > 2: N('z')", "verified"),
        ("if chain(0) > 2: N('z')", WHILE + "\nif k > 1: N('z')", "branch-mismatch"),
        ("knuth(0, 1.0)", "k, p = 0, 1.0\nwhile p > 0.1:\n    p = p * U(f'u_{k}'); k += 1", "verified"),
        ("knuth(0, 1.0)", "amnesic(0, 1.0)", "branch-mismatch"),
        ("if size('t') > 2: N('z')", "if count('t') > 2: N('z')", "verified"),
        ("if size('t') > 3: N('z')", "if depth('t') > 3: N('z')", "branch-mismatch"),
    ],
)
def test_procedures(model, guide, expected):
    found = result(model, guide, shared=SHAPES)
    assert found == expected or (expected == "missing-in-guide" and found == "branch-mismatch")


def test_indices_glued_onto_a_path_are_not_proved_fresh(monkeypatch):
    monkeypatch.setattr("pyroguard.analysis.comparing.SEARCH_DEPTHS", ())
    assert result("glued('t')", "glued('t')", shared=SHAPES) == "unknown"
