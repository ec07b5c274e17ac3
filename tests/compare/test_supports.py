import pytest

from tests.compare.pairs import outcome, result

OUTSIDE, MISSES, MEASURE, SHAPE = "guide-outside-support", "guide-misses-support", "measure-mismatch", "shape-mismatch"
FREE, POSITIVE = "param('p', torch.ones(3))", "param('p', T(1.0), constraint=constraints.positive)"


@pytest.mark.parametrize(
    ("model", "guide", "svi", "importance"),
    [
        ("Gamma(1., 1.)", "HalfNormal(1.)", "verified", "verified"),
        ("Gamma(1., 1.)", "Normal(0., 1.)", OUTSIDE, OUTSIDE),
        ("Normal(0., 1.)", "Beta(1., 1.)", "verified", MISSES),
        ("Gamma(1., 1.)", "Poisson(1.)", MEASURE, MEASURE),
        ("Poisson(1.)", "Bernoulli(0.5)", "verified", MISSES),
        ("Categorical(torch.ones(2))", "Bernoulli(0.5)", "verified", "verified"),
        ("Bernoulli(0.5)", "Bernoulli(1.0)", "verified", MISSES),
        ("Bernoulli(0.0)", "Bernoulli(0.5)", OUTSIDE, OUTSIDE),
        ("Categorical(T([.5, 0., .5]))", "Categorical(T([.2, 0., .8]))", "verified", "verified"),
        ("Categorical(T([.5, 0., .5]))", "Categorical(T([.2, .2, .6]))", OUTSIDE, OUTSIDE),
        ("Categorical(T([.5, .5]))", "Categorical(T([.2, .8, 0.]))", "verified", "verified"),
        ("Categorical(torch.ones(len(data)))", "Categorical(logits=torch.zeros(len(data)))", "verified", "verified"),
        ("Categorical(torch.ones(len(data)))", "Categorical(torch.ones(len(data) + 1))", OUTSIDE, OUTSIDE),
        ("Categorical(torch.ones(len(data)))", "Categorical(torch.ones(len(names)))", "unknown", "unknown"),
        ("Uniform(0., data.max())", "Uniform(0., data.max())", "verified", "verified"),
        ("Uniform(0., data.max())", "LogNormal(0., 1.)", OUTSIDE, OUTSIDE),
        ("Uniform(0., data.max())", "Uniform(0., 1.)", "unknown", "unknown"),
        ("Uniform(T([0., 1.]), T([1., 2.]))", "Uniform(T([.1, 1.1]), T([.9, 1.9]))", "verified", MISSES),
        ("Uniform(T([0., 1.]), T([1., 2.]))", "Uniform(T([1., 0.]), T([2., 1.]))", OUTSIDE, OUTSIDE),
        ("LogNormal(0., 1.)", f"Delta({POSITIVE})", "verified", MISSES),
        ("LogNormal(0., 1.)", f"Delta({POSITIVE} - 1)", OUTSIDE, OUTSIDE),
        ("Poisson(1.)", f"Delta({POSITIVE})", OUTSIDE, OUTSIDE),
        ("Delta(T(1.))", "Delta(T(1.))", "verified", "verified"),
        ("Delta(T(1.))", "Normal(0., 1.)", MEASURE, MEASURE),
        ("Dirichlet(torch.ones(3))", f"Delta({FREE}.softmax(-1), event_dim=1)", "verified", MISSES),
        ("Dirichlet(torch.ones(3))", f"Delta({FREE}.sigmoid(), event_dim=1)", OUTSIDE, OUTSIDE),
        ("Normal(torch.zeros(3), 1.).to_event(1)", "Dirichlet(torch.ones(3))", MEASURE, MEASURE),
        ("Normal(torch.zeros(3), 1.).to_event(1)", "Normal(torch.zeros(3), 1.)", SHAPE, SHAPE),
        ("Normal(torch.zeros(3), 1.).to_event(1)", "Normal(torch.zeros(4), 1.).to_event(1)", SHAPE, SHAPE),
        ("Normal(torch.zeros(1), 1.)", "Normal(0., 1.)", "verified", "verified"),
        ("Normal(torch.zeros(len(data)), 1.)", "Normal(torch.zeros(len(data) + 1), 1.)", SHAPE, SHAPE),
    ],
)
def test_supports_under_each_inference(model, guide, svi, importance):
    sides = f"S('x', dist.{model})", f"S('x', dist.{guide})"
    assert (result(*sides, "svi"), result(*sides, "importance")) == (svi, importance)


def test_dependent_values_drawn_in_opposite_orders():
    model = "a = U('a'); S('b', dist.Uniform(0., a))"
    assert result(model, "b = U('b'); S('a', dist.Uniform(b, 1.))") == "verified"
    assert result(model, "b = U('b'); S('a', dist.Uniform(0., b))", "svi") == OUTSIDE


def test_a_draw_multiplied_into_a_probability_shows_a_zero():
    model = "a = B('a'); S('b', dist.Bernoulli(0.3 * a))"
    assert result(model, "a = B('a'); S('b', dist.Bernoulli(0.6 * a))") == "verified"
    assert result(model, "a = B('a'); B('b')") == OUTSIDE


def test_supports_that_auxiliary_noise_moves_may_cover_the_model_together():
    guide = "c = S('c', dist.Bernoulli(0.5), infer={'is_auxiliary': True}); S('x', dist.Uniform(c, c + 1))"
    assert result("S('x', dist.Uniform(0., 2.))", guide, "svi") == "verified"
    assert result("S('x', dist.Uniform(0., 2.))", guide, "importance") == "unknown"


def test_an_observation_that_a_latent_bounds():
    model = "top = S('top', dist.Gamma(1., 1.)); S('y', dist.Uniform(0., top), obs=T(2.))"
    assert result(model, "S('top', dist.Gamma(1., 1.))", "svi") == "unknown"
    assert result(model, "S('top', dist.Uniform(2., 9.))", "svi") == "verified"


def test_enumeration_excuses_a_site_only_under_a_loss_that_enumerates():
    model = "S('k', dist.Bernoulli(0.5), infer={'enumerate': 'parallel'}); N('x')"
    assert (result(model, "N('x')", "enum"), result(model, "N('x')", "svi")) == ("verified", "missing-in-guide")


def test_sizes_that_the_code_does_not_show_are_a_listed_side_condition():
    found = outcome(*(f"S('x', dist.Normal(torch.zeros({n}), 1.).to_event(1))" for n in ("len(data)", "3")))
    (condition,) = found.assumes
    assert found.verdict == "verified" and condition.endswith("and `3` are equal")


@pytest.mark.parametrize(
    ("scale", "warns"),
    [
        ("param('s', T(1.))", True),
        ("param('s', T(1.)).exp()", False),
        ("param('s', T(1.)).relu()", True),
        ("data.mean()", False),
    ],
)
def test_only_free_values_make_a_parameter_invalid(scale, warns):
    found = outcome("N('x')", f"S('x', dist.Normal(0., {scale}))", "svi")
    assert (found.verdict, [finding.rule for finding in found.findings]) == ("verified", ["invalid-parameter"] * warns)


def test_repairs():
    (typo,) = outcome("N('weight')", "N('wieght')").findings
    assert (typo.site, typo.repair.kind, typo.repair.value) == ("weight", "rename", "weight")
    assert "wieght" in typo.message
    matrix = "S('w', dist.Normal(torch.zeros(2, 3), 1.){})"
    (flat,) = outcome(matrix.format(".to_event(2)"), matrix.format("")).findings
    assert (flat.repair.kind, flat.repair.value) == ("to-event", "2")


def test_rows():
    found = outcome("N('a'); N('b'); N('c')", "N('a'); U('b'); N('other')", "svi")
    rows = [(row.address.value, row.agreement) for row in found.rows]
    assert rows == [("a", "agree"), ("b", "narrower"), ("c", "differ"), ("other", "differ")]
