import pytest

from tests.compare.pairs import outcome, result

ALL = "for i in range(len(data)): N(f'z_{i}')"
GRID = "for i in range(len(data)):\n    for j in range({}): N(f'{}')"
UNTIL = "k = 0\nstop = B('stop_0')\nwhile not stop:\n    N(f'z_{k}'); k += 1; stop = B(f'stop_{k}')"


@pytest.mark.parametrize(
    ("model", "guide", "expected"),
    [
        (ALL, "for i in reversed(range(len(data))): N(f'z_{i}')", "verified"),
        (ALL, "for i in range(1, len(data) + 1): N(f'z_{i - 1}')", "verified"),
        (ALL, "i = len(data)\nwhile i > 0:\n    i -= 1; N(f'z_{i}')", "verified"),
        (ALL, "for i in range(0, len(data), 2): N(f'z_{i}')\nfor i in range(1, len(data), 2): N(f'z_{i}')", "verified"),
        (
            ALL,
            "h = len(data) // 2\nfor i in range(h): N(f'z_{i}')\nfor i in range(h, len(data)): N(f'z_{i}')",
            "verified",
        ),
        (ALL, "assert len(data) > 0\nN('z_0')\nfor i in range(1, len(data)): N(f'z_{i}')", "verified"),
        (ALL, "N('z_0')\nfor i in range(1, len(data)): N(f'z_{i}')", "verified"),
        (ALL, "for i in range(1, len(data)): N(f'z_{i}')", "branch-mismatch"),
        (ALL, "for i in range(len(data) - 1): N(f'z_{i}')", "branch-mismatch"),
        (ALL, "for i in range(len(data)): N(f'z_{i + 1}')", "branch-mismatch"),
        (ALL, "for i in range(len(data)): N(f'y_{i}')", "missing-in-guide"),
        (ALL, "for i in range(len(names)): N(f'z_{i}')", "unknown"),
        (ALL, "for i in range(10): N(f'z_{i}')", "unknown"),
        (ALL, "for i in range(len(data)): U(f'z_{i}')", "guide-misses-support"),
        ("for i in range(len(data)): N(f'z_{i:03d}')", "for i, _ in enumerate(data): N('z_%03d' % i)", "verified"),
        ("for i in range(10**6): N(f'z_{i}')", "for i in range(10**6): N(f'z_{i}')", "verified"),
        ("for i in range(10**6): N(f'z_{i}')", "for i in range(10**6 - 1): N(f'z_{i}')", "branch-mismatch"),
        ("for i in range(10**6): N('z')", "N('z')", "duplicate-site"),
        (
            GRID.format(3000, "z_{i}_{j}"),
            "for j in range(3000):\n    for i in range(len(data)): N(f'z_{i}_{j}')",
            "verified",
        ),
        (GRID.format(3000, "z_{i * 3000 + j}"), "for k in range(3000 * len(data)): N(f'z_{k}')", "verified"),
        (
            GRID.format("len(names)", "z_{i * len(names) + j}"),
            GRID.format("len(names)", "z_{i * len(names) + j}"),
            "verified",
        ),
        (
            GRID.format("i", "z_{i}_{j}"),
            "for j in range(len(data)):\n    for i in range(j + 1, len(data)): N(f'z_{i}_{j}')",
            "verified",
        ),
        (GRID.format(3000, "z_{i}"), GRID.format(3000, "z_{i}"), "duplicate-site"),
        (GRID.format(3, "z{i}{j}"), GRID.format(3, "z{i}{j}"), "verified"),
        ("for i in range(3000):\n    for j in range(3000): N(f'z{i}{j}')",) * 2 + ("duplicate-site",),
        (UNTIL, "k = 0\nwhile True:\n    if B(f'stop_{k}') == 1: break\n    N(f'z_{k}'); k += 1", "verified"),
        (
            UNTIL,
            "k = 0\nwhile True:\n    if B(f'stop_{k}'): break\n    k += 1\nfor i in range(k): N(f'z_{i}')",
            "verified",
        ),
        (UNTIL, "k = 0\nwhile True:\n    N(f'z_{k}')\n    if B(f'stop_{k}'): break\n    k += 1", "branch-mismatch"),
        (UNTIL, "k = 0\nwhile k < 3:\n    if B(f'stop_{k}'): break\n    N(f'z_{k}'); k += 1", "branch-mismatch"),
        (
            "s, k = 0.0, 0\nwhile s < 3:\n    s = s + U(f'u_{k}'); k += 1",
            "s, k = 0.0, 0\nwhile True:\n    s = s + U(f'u_{k}'); k += 1\n    if s >= 3: break",
            "verified",
        ),
        (
            "s, k = 0.0, 0\nwhile s < 1:\n    s = s + U(f'u_{k}'); k += 1",
            "s, k = 0.0, 0\nwhile s < 1.5:\n    s = s + U(f'u_{k}'); k += 1",
            "branch-mismatch",
        ),
        (
            "x = T(0.0)\nfor i in range(len(data)): x = S(f't_{i}', dist.Uniform(x, x + 1))",
            "x = T(0.0)\nfor i in range(len(data)): x = S(f't_{i}', dist.Uniform(x, 1 + x))",
            "verified",
        ),
        (
            "for i in range(int(P('n'))): N(f'z_{i}')",
            "n = int(P('n'))\nfor i in range(n): N(f'z_{n - 1 - i}')",
            "verified",
        ),
        (
            "for i in range(int(P('n'))): N(f'z_{i}')",
            "for i in range(min(int(P('n')), 50)): N(f'z_{i}')",
            "branch-mismatch",
        ),
        ("N('sigma')\nfor n in names: N(n)", "for n in names: N(n)\nN('sigma')", "verified"),
        ("for n in names: N(f'{n}_a'); U(f'{n}_b')", "for n in names: N(f'{n}_a')", "missing-in-guide"),
        ("for n in names: U(f'w_{n}')", "for n in names: N(f'w_{n}')", "guide-outside-support"),
        ("for n in names: N(n)", "N('a'); N('b')", "unknown"),
    ],
)
def test_index_sets(model, guide, expected):
    assert result(model, guide) == expected


def test_a_loop_over_any_input_may_run_twice():
    loop = "for x in data: N('z')"
    assert result(loop, loop, "none") == "duplicate-site"


def test_names_from_data_are_a_listed_side_condition():
    found = outcome("for n in names: N(n)", "for n in names: N(n)")
    assert found.verdict == "verified"
    assert any("distinct" in condition for condition in found.assumes)


def test_the_note_names_the_counts_that_would_have_to_be_equal():
    found = outcome(ALL, "for i in range(len(names)): N(f'z_{i}')")
    assert ") == len(" in found.findings[0].message


def test_copies_of_a_fault_make_one_finding():
    found = outcome("for i in range(6): U(f'z_{i}')", "for i in range(6): N(f'z_{i}')")
    assert [finding.rule for finding in found.findings] == ["guide-outside-support"]
