import pytest

from tests.compare.pairs import outcome, result

AGREE, DIFFER = "verified", "branch-mismatch"


@pytest.mark.parametrize(
    ("draws", "model", "guide", "expected"),
    [
        ("x = N('x')", "x < 2", "x <= 2", AGREE),
        ("x = P('x')", "x < 2", "x <= 2", DIFFER),
        ("x = P('x')", "x < 2", "x <= 1.5", AGREE),
        ("x = N('x')", "x > 0.3", "x > 0.1 + 0.2", AGREE),
        ("x = N('x')", "x > 0.3", "x > 0.3001", DIFFER),
        ("x = N('x')", "x.clamp(min=0) > 0", "x.clamp(min=0) >= 0", DIFFER),
        ("x = N('x')", "x == 1", "False", AGREE),
        ("x = N('x')", "x * x < 4", "-2 < x < 2", AGREE),
        ("x = N('x')", "x * x < 4", "x < 2", DIFFER),
        ("x = N('x')", "x.exp() > 2", "x > math.log(2)", AGREE),
        ("x = N('x')", "x.exp() > 2", "x > 0.7", DIFFER),
        ("x = N('x')", "x.sigmoid() > 0.5", "x.tanh() >= 0", AGREE),
        ("x = N('x')", "x.sin() > 0", "x > 0", DIFFER),
        ("x, y = N('x'), N('y')", "x.exp() < y.exp()", "y >= x", AGREE),
        ("x, y = N('x'), N('y')", "x * y > 0", "(x > 0) == (y > 0)", AGREE),
        ("x, y = N('x'), N('y')", "x + y > 1", "x > 0.5 and y > 0.5", DIFFER),
        ("x, y = N('x'), N('y')", "max(x, y) > 1", "x > 1 or y > 1", AGREE),
        ("x, y = U('x'), U('y')", "x / y > 1", "x > y", AGREE),
        ("x, y = U('x'), U('y')", "(x * x + y * y).sqrt() < 1", "x ** 2 + y ** 2 <= 1", AGREE),
        ("x, y = B('x'), B('y')", "x + y == 1", "x != y", AGREE),
        ("x, y = B('x'), B('y')", "x * y", "x or y", DIFFER),
        ("x = P('x')", "x % 2 == 0", "(x + 1) % 2 == 1", AGREE),
        ("x = C('x', 4)", "x in (1, 2, 3)", "x", AGREE),
        ("x = C('x', 3)", "T([0, 1, 1])[x] > 0", "x > 0", AGREE),
        ("x = C('x', 3)", "T([0, 1, 0])[x] > 0", "x > 0", DIFFER),
        ("x = U('x'); y = S('y', dist.Uniform(0.0, x))", "y < x", "True", AGREE),
        ("x = S('x', dist.Normal(torch.zeros(2), 1.0).to_event(1))", "x[0] > 0", "x[1] > 0", DIFFER),
        ("x = S('x', dist.Normal(torch.zeros(2), 1.0).to_event(1))", "x[1] > 0", "x[1] >= 0", AGREE),
        ("x = S('x', dist.Dirichlet(torch.ones(2)))", "x[0] > 0.5", "x[1] < 0.5", "unknown"),
        ("x = N('x')", "x > param('p', T(0.0))", "x > 0", DIFFER),
        ("x = N('x')", "x > data.mean()", "data.mean() < x", AGREE),
        ("x = N('x')", "x > data.mean()", "x > data.median()", "unknown"),
        ("x = N('x'); assert x > 1", "x > 0", "True", AGREE),
        ("pass", "torch.rand(()) < 0.5", "torch.rand(()) < 0.5", DIFFER),
        ("pass", "data.sum() > 0", "not data.sum() > 0", DIFFER),
        ("pass", "data.sum() > 0", "True", "unknown"),
    ],
)
def test_the_guides_claim_about_a_branch(draws, model, guide, expected):
    assert result(f"{draws}\nif {model}: N('z')", f"{draws}\nif {guide}: N('z')") == expected


def test_a_point_has_an_atom():
    guide = "x = S('x', dist.Delta(param('p', T(0.0))))\nif x >= 0: N('z')"
    assert result("if N('x') > 0: N('z')", guide, "svi") == DIFFER


def test_a_witness_reads_as_a_run():
    (finding,) = outcome("if N('v') > 2: N('m')", "if N('v') > 3: N('m')").findings
    assert finding.witness == "when `v` = 2.5 the model samples `m` and the guide doesn't"


def test_a_test_that_both_sides_make_is_taken_to_pass_sometimes():
    assert result("if data.sum() > 0: N('a'); N('b')", "if data.sum() > 0: N('a')") == "missing-in-guide"
    assert result("if data.sum() > 0: N('b')", "pass") == "unknown"


def test_a_witness_avoids_runs_that_raise():
    model = "x = N('x')\nif x > 0: N('z')\nif x < 5: raise ValueError"
    assert result(model, "if N('x') > 1: N('z')") == AGREE
    assert result(model, "if N('x') > 6: N('z')") == DIFFER


def test_a_side_that_always_raises_proves_nothing():
    assert result("N('x')", "x = U('x')\nassert x > 2") == "unknown"


def test_unseen_code_hides_absences_but_not_other_faults():
    assert result("N('x'); N('y')", "N('x'); elsewhere.run()") == "unknown"
    assert result("U('x'); N('y')", "N('x'); elsewhere.run()") == "guide-outside-support"
    assert result("elsewhere.run()", "elsewhere.run()") == "unknown"
