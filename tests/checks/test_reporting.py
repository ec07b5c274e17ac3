"""Where warnings go, and what they leave alone."""

from pyroguard import checks
from pyroguard.api.merge import merge
from pyroguard.findings import RULES, Report
from tests.checks.cases import FIT, program, report, warnings

ROWS = 'for i in range(7):\n    pyro.sample(f"w{i}", dist.Normal(torch.zeros(3), 1.))'
FRACTION = 'pyro.sample("y", dist.Bernoulli(.5), obs=torch.tensor(.5))'


def test_each_check_is_a_warning():
    assert {RULES[rule].severity for rule in checks.CHECKS} == {"warning"}


def test_a_pairs_warning_is_its_own_and_its_verdict_stands():
    found = report(program(ROWS))
    (pair,) = found.pairs
    assert (pair.verdict, [finding.rule for finding in pair.findings]) == ("verified", ["undeclared-batch-dim"])
    assert found.findings == ()


def test_copies_make_one_finding_that_lists_them():
    (finding,) = warnings(program(ROWS, ROWS, fit=f"{FIT}\n{FIT}"))
    assert (finding.site, finding.notes) == ("w0", ("the same goes for `w1`, `w2`, `w3`, `w4` and 2 more",))


def test_a_model_without_a_guide_makes_no_pair():
    found = report(program(FRACTION, fit="MCMC(NUTS(model), 1).run()"))
    assert (found.pairs, [finding.rule for finding in found.findings]) == ((), ["observed-outside-support"])


def test_a_name_reused_between_fits_belongs_to_the_script():
    found = report(
        program('pyro.param("p", torch.ones(n))', "pass", before="n = 1", fit=f"{FIT}\nn = 2\n{FIT}"),
    )
    assert [finding.rule for finding in found.findings] == ["param-name-reused"]
    assert [pair.findings for pair in found.pairs] == [()]


def test_a_lone_models_warning_gives_way_to_its_pairs():
    paired = report(program(FRACTION))
    assert merge([paired, Report(findings=paired.pairs[0].findings)]) == paired


def test_a_misspelt_key_gets_its_cure():
    model = 'with pyro.condition(data={"wieght": torch.ones(())}):\n    pyro.sample("weight", dist.Normal(0., 1.))'
    assert [finding.help for finding in warnings(program(model))] == ["did you mean `weight`?"]


def test_a_rule_that_fails_takes_nothing_down(monkeypatch):
    monkeypatch.delenv("PYROGUARD_DEBUG")
    monkeypatch.setitem(checks.CHECKS, "param-name-reused", lambda file: 1 / 0)
    found = report(program(ROWS))
    assert [(pair.verdict, len(pair.findings)) for pair in found.pairs] == [("verified", 1)]
    assert [(one.severity, "ZeroDivisionError" in one.message) for one in found.findings] == [("note", True)]
