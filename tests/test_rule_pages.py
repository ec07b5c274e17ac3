"""Each rule has a page, and the examples on it behave as the page says."""

import json
import re
import warnings
from pathlib import Path

import pytest

from pyroguard import cli
from pyroguard.findings import RULES

PAGES = Path(__file__).parent.parent / "rules"
HEADINGS = ["What it finds", "Why it matters", "Faulty", "Fixed"]
WITH_EXAMPLES = sorted(RULES.keys() - {"internal-error"})


def sections(rule):
    opening, *parts = re.split(r"^## (.*)\n", (PAGES / f"{rule}.md").read_text(encoding="utf-8"), flags=re.M)
    return opening, dict(zip(parts[::2], parts[1::2], strict=True))


def example(rule, heading):
    [program] = re.findall(r"^```python\n(.*?)^```", sections(rule)[1][heading], flags=re.M | re.S)
    return program


@pytest.fixture
def check(tmp_path, monkeypatch, capsys):
    """The verdicts on a program, and the rules that it breaks."""

    def run(program):
        (tmp_path / "example.py").write_text(program, encoding="utf-8")
        monkeypatch.chdir(tmp_path)
        cli.main(["check", "example.py", "--output-format", "json", "--no-cache"])
        report = json.loads(capsys.readouterr().out)
        findings = report["findings"] + [finding for pair in report["pairs"] for finding in pair["findings"]]
        return [pair["verdict"] for pair in report["pairs"]], {finding["rule"] for finding in findings}

    return run


def test_pages_and_rules_match():
    assert {page.stem for page in PAGES.glob("*.md")} == set(RULES)


@pytest.mark.parametrize("rule", RULES)
def test_layout(rule):
    opening, parts = sections(rule)
    assert opening == f"# {rule}\n\n{RULES[rule].summary}\n\nSeverity: {RULES[rule].severity}\n\n"
    assert list(parts) == HEADINGS


@pytest.mark.parametrize("rule", WITH_EXAMPLES)
def test_the_faulty_example_breaks_this_rule_alone(rule, check):
    beside = {"unverified"} if rule == "signature-mismatch" else set()  # a side that can't be called can't be proved
    assert check(example(rule, "Faulty"))[1] == {rule, *beside}


@pytest.mark.parametrize("rule", WITH_EXAMPLES)
def test_the_fixed_example_is_verified_with_no_findings(rule, check):
    verdicts = [] if rule == "mcmc-unsupported-site" else ["verified"]  # MCMC has no guide
    assert check(example(rule, "Fixed")) == (verdicts, set())


@pytest.mark.parametrize("rule", [rule for rule in WITH_EXAMPLES if rule != "unverified"])  # its import is made up
def test_the_fixed_example_runs_under_pyro_without_a_warning(rule):
    pyro = pytest.importorskip("pyro")
    pyro.set_rng_seed(0)
    with pyro.get_param_store().scope(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        exec(example(rule, "Fixed"), {"__name__": "example"})
    assert [str(warning.message) for warning in caught if warning.category is UserWarning] == []
