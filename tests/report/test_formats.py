import json
import os
from dataclasses import replace
from pathlib import Path

import jsonschema
import pytest

from pyroguard.findings import Finding, Label, PairReport, Report, Side, Span
from pyroguard.report import render
from pyroguard.report.common import OutputSetting
from pyroguard.report.github import job_summary

LINES = {
    "guides.py": ["def guide():", '    z = pyro.sample(f"z_{i}", dist.Normal(loc, 0.25))'],
    "my models.ipynb": ["def model():", '\t均值 = pyro.sample(f"z_{i}", dist.HalfNormal(1.0))'],
}
FAULT = Finding(
    "guide-outside-support",
    "error",
    "the guide can draw `z_{i}` where the model has no density",
    Span("guides.py", 2, 31, 2, 53),
    site="z_{i}",
    label="the guide draws any real number",
    related=(Label(Span("my models.ipynb", 2, 29, 2, 49, cell=3), "but the model allows [0, inf)"),),
    witness="z_0 = -1",
    notes=("50% of draws fail",),
    help="use a positive family in the guide, one whose draws the model allows, such as `dist.LogNormal(loc, 0.25)`",
)
MODEL, GUIDE = Side("model", Span("my models.ipynb", 1, 5, 1, 10, 3)), Side("guide", Span("guides.py", 1, 5, 1, 10))
PAIR = PairReport(MODEL, GUIDE, "svi", "mismatch", (FAULT,))
REPORT = Report((PAIR,))
SETTING = OutputSetting(lines=lambda span: LINES[span.path])


def test_full_at_80_columns():
    assert render(REPORT, "full", SETTING._replace(width=80)) == (
        """\
error[guide-outside-support]: the guide can draw `z_{i}` where the model has no
  density
  --> guides.py:2:31
   |
 2 |     z = pyro.sample(f"z_{i}", dist.Normal(loc, 0.25))
   |                               ^^^^^^^^^^^^^^^^^^^^^^
   |                               the guide draws any real number
   |
  ::: my models.ipynb:cell 3:2:29
   |
 2 |     均值 = pyro.sample(f"z_{i}", dist.HalfNormal(1.0))
   |                                  --------------------
   |                                  but the model allows [0, inf)
   |
   = witness: z_0 = -1
   = note: 50% of draws fail
   = help: use a positive family in the guide, one whose draws the model allows,
           such as `dist.LogNormal(loc, 0.25)`

1 pair: 1 mismatch. For more: pyroguard explain guide-outside-support
"""
    )


def test_a_long_line_is_cut_around_its_span():
    line = "x = " + "a" * 500 + "(HERE)" + "b" * 500
    report = Report(findings=(replace(FAULT, span=Span("m.py", 1, 506, 1, 510), related=()),))
    code, underline = render(report, "full", OutputSetting(lambda span: [line], width=80)).splitlines()[4:6]
    assert len(code) <= 80
    assert code[underline.index("^") : underline.rindex("^") + 1] == "HERE"


def test_a_long_span_shows_its_ends():
    report = Report(findings=(replace(FAULT, span=Span("m.py", 1, 1, 9, 3), related=()),))
    output = render(report, "full", OutputSetting(lambda span: [f"L{n}" for n in range(1, 10)]))
    assert [word for word in output.split() if word.startswith(("L", "..."))] == ["L1", "L2", "...", "L9"]


def test_a_finding_of_two_pairs_is_shown_once_with_both():
    report = Report((PAIR, replace(PAIR, guide=replace(GUIDE, name="other"))))
    assert render(report, "full", SETTING).count("= pair: model with guide (svi), model with other (svi)") == 1
    assert render(report, "concise", SETTING) == (
        f"guides.py:2:31: error[guide-outside-support]: {FAULT.message}\n2 pairs: 2 mismatch.\n"
    )


def test_assumptions_are_pointed_to_and_listed():
    report = Report((PairReport(MODEL, GUIDE, "svi", "verified", assumes=("`data` is not empty",)),))
    assert "--verbose" in render(report, "full", SETTING)
    assert "assumes `data` is not empty" in render(report, "full", SETTING._replace(verbose=True))


def test_json():
    report = json.loads(render(REPORT, "json", SETTING))
    [pair] = report["pairs"]
    assert (report["version"], report["findings"], pair["assumes"]) == (1, [], [])
    assert pair["model"] == {"name": "model", "path": "my models.ipynb", "cell": 3, "line": 1}
    assert pair["guide"] == {"name": "guide", "path": "guides.py", "line": 1}
    promised = {"rule": FAULT.rule, "severity": "error", "site": "z_{i}", "path": "guides.py", "line": 2, "column": 31}
    assert promised.items() <= pair["findings"][0].items()


def test_sarif_escapes_and_links():
    [run] = json.loads(render(REPORT, "sarif", SETTING._replace(folder="sub")))["runs"]
    [result] = run["results"]
    assert run["tool"]["driver"]["rules"][result["ruleIndex"]]["id"] == result["ruleId"]
    assert result["message"]["text"].splitlines()[:2] == [
        "the guide can draw `z_{{i}}` where the model has no density",
        "[cell 3, line 2: but the model allows \\[0, inf)](1)",
    ]
    assert result["relatedLocations"][0]["physicalLocation"] == {
        "artifactLocation": {"uri": "sub/my%20models.ipynb"},
        "region": {"startLine": 1},
    }


def test_sarif_fingerprints_tell_twins_apart():
    report = Report((replace(PAIR, findings=(FAULT, replace(FAULT, span=Span("guides.py", 1, 1, 1, 2)))),))
    first, second = json.loads(render(report, "sarif", SETTING))["runs"][0]["results"]
    assert first["partialFingerprints"] != second["partialFingerprints"]


@pytest.mark.skipif("SARIF_SCHEMA" not in os.environ, reason="SARIF_SCHEMA must name the schema; .ci/run fetches it")
@pytest.mark.parametrize("report", [REPORT, Report(), Report(findings=(replace(FAULT, severity="note", related=()),))])
def test_sarif_is_valid(report):
    schema = json.loads(Path(os.environ["SARIF_SCHEMA"]).read_bytes())
    jsonschema.validate(json.loads(render(report, "sarif", SETTING)), schema)


def test_github_commands():
    own, other, _ = render(REPORT, "github", SETTING).splitlines()
    assert own.startswith(
        "::error file=guides.py,line=2,col=31,endLine=2,endColumn=53,title=pyroguard (guide-outside-support)"
        f"::guides.py:2:31: {FAULT.message}%0A"
    )
    assert "%0Anote: 50%25 of draws fail%0A" in own
    assert other.startswith("::error file=my models.ipynb,line=1,title=")


def test_github_properties_are_escaped_and_a_tall_span_has_no_columns():
    finding = Finding("unverified", "note", "why", Span("a,b:%\n.py", 1, 2, 3, 4))
    output = render(Report(findings=(finding,)), "github", SETTING)
    assert output.startswith("::notice file=a%2Cb%3A%25%0A.py,line=1,endLine=3,title=")


def test_the_job_summary_keeps_names_out_of_the_markup():
    table = job_summary(Report((replace(PAIR, findings=(replace(FAULT, site="a|<b>\n*"),)),)))
    assert table.splitlines()[-1].endswith("| svi | guide-outside-support at a\\|\\<b\\>\\\\n\\* |  |")
