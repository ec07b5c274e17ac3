import pytest

from tests.compare.pairs import result

MODEL = """
def pick(n, k):
    if k not in sticks: sticks[k] = U(f"stick_{k}")
    return k if B(f"stop_{n}_{k}") else pick(n, k + 1)
sticks, atoms = {}, {}
for n in range(len(data)):
    k = pick(n, 0)
    if k not in atoms: atoms[k] = N(f"atom_{k}")
"""
GUIDE = """
v, mu = {}, {}
def atom(k):
    if k in mu: return mu[k]
    mu[k] = N(f"atom_{k}")
    return mu[k]
for i in range(len(data)):
    j = 0
    while True:
        if j not in v: v[j] = U(f"stick_{j}")
        if B(f"stop_{i}_{j}"): break
        j += 1
    atom(j)
"""


@pytest.fixture(autouse=True)
def _without_the_search(monkeypatch):
    monkeypatch.setattr("pyroguard.analysis.comparing.SEARCH_DEPTHS", ())


def test_tables_with_the_same_keys(monkeypatch):
    monkeypatch.setattr("pyroguard.logic.smt.EFFORT", 60)
    assert result(MODEL, GUIDE) == "verified"


def test_a_table_in_a_tree():
    body = "if B(p + ':s'): grow(p + 'l', d + 1); grow(p + 'r', d + 1)"
    tree = "def grow(p, d):\n    {}\n    " + body + "\nseen = {{}}\ngrow('t', 0)"
    kept, missing = tree.format("if d not in seen: seen[d] = U(f'r_{d}')"), tree.format("U(f'r_{d}')")
    assert result(kept, kept) == "verified"
    assert result(kept, missing) != "verified"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("mu[k] = N", "mu[k + 1] = N"),
        ("if j not in v: v[j]", "v[j]"),
        ("if j not in v: v[j]", "if (i, j) not in v: v[i, j]"),
        ("if j not in v: v[j]", "if j // 2 not in v: v[j // 2]"),
        ("j = 0", "j = 0; v = {}"),
        ("j = 0", "j = 0; mu.clear()"),
        ("v, mu = {}, {}", "v, mu = {0: 0.5}, {}"),
        ("v, mu = {}, {}", "v = mu = {}"),
        ("v, mu = {}, {}", "v, mu = KEPT, {}"),
        ("N(f", "U(f"),
        ("N(f", "(U if i else N)(f"),
        ("atom(j)", "atom(j + 1)"),
        ("atom(j)", "atom(j); N('atom_0')"),
    ],
)
def test_another_table_is_not_verified(old, new, monkeypatch):
    monkeypatch.setattr("pyroguard.logic.smt.EFFORT", 60)  # more than the right table's proof takes
    assert result(MODEL, GUIDE.replace(old, new), shared="KEPT = {}") != "verified"
