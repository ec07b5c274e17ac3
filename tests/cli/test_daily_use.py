"""Severities, configured defaults, stale baselines and statistics."""

import json
import os

import pytest

import pyroguard
from tests.programs import IMPORTS, MISMATCH, SPLIT, UNKNOWN, VERIFIED, WRONG_GUIDE, findings, rules

BASELINE = ("--baseline", "b.json")


def configured(*lines):
    return {"pyproject.toml": "\n".join(("[tool.pyroguard]", *lines, ""))}


def listed(folder):
    return [entry["path"] for entry in json.loads((folder.path / "b.json").read_text())["baseline"]]


def test_a_rule_takes_its_configured_severity_and_strict_comes_after(folder):
    folder.save({"a.py": MISMATCH, "b.py": UNKNOWN})
    folder.save(configured('severity = { guide-outside-support = "warning", unverified = "error" }'))
    assert [found["severity"] for found in findings(folder.check())] == ["warning", "error"]
    assert folder.main("check", "a.py")[0] == 0
    assert folder.main("check", "a.py", "--strict")[0] == 1


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ('severity = { unverified = "eror" }', "did you mean `error`"),
        ('severity = { unverifed = "error" }', "did you mean `unverified`"),
        ('severity = { unreadable-file = "note" }', "is fixed"),
        ('severity = "error"', "must be a table"),
        ('output-format = "jsno"', "did you mean `json`"),
        ("baseline = 1", "path of a file"),
        ('baseline = "absent.json"', "--write-baseline"),
    ],
)
def test_a_bad_setting_is_refused(folder, line, said):
    assert said in folder.save(configured(line)).refusal("check")


def test_a_configured_baseline_and_format_apply_unless_a_flag_says_otherwise(folder, monkeypatch):
    folder.save({"src/m.py": MISMATCH, **configured('baseline = "b.json"', 'output-format = "json"')})
    assert folder.main("check", "--write-baseline", "b.json")[0] == 0
    monkeypatch.chdir("src")
    assert json.loads(folder.main("check")[1])["hidden"] == 1
    assert folder.main("check", "--output-format", "concise")[1] == "1 pair: 1 mismatch. 1 finding hidden.\n"
    assert rules(folder.check("--no-baseline")) == ["guide-outside-support"]
    assert pyroguard.check().errors == ()


def test_entries_that_match_nothing_are_reported_and_pruned(folder):
    folder.save(dict.fromkeys(("kept.py", "mended.py", "gone.py"), MISMATCH)).check("--write-baseline", "b.json")
    assert folder.main("check", *BASELINE)[2] == ""
    folder.save({"mended.py": VERIFIED, "new.py": MISMATCH})
    os.remove("gone.py")
    assert "b.json lists 2 findings that the code no longer has" in folder.main("check", *BASELINE)[2]
    assert folder.main("check", *BASELINE, "--prune-baseline")[::2] == (1, "Dropped 2 findings from b.json.\n")
    assert listed(folder) == ["kept.py"]


def test_a_run_that_could_not_have_seen_a_finding_keeps_its_entry(folder):
    train = SPLIT["train.py"].replace("from guides", "from lib.guides")
    folder.save({"models.py": SPLIT["models.py"], "lib/guides.py": IMPORTS + WRONG_GUIDE, "train.py": train})
    folder.save({"pyproject.toml": "", "other.py": VERIFIED}).check("--write-baseline", "b.json")
    for path in ("lib", "other.py"):
        folder.check(path, *BASELINE, "--prune-baseline")
    folder.save({"train.py": train + "def ("}).check(*BASELINE, "--prune-baseline")
    assert listed(folder) == ["lib/guides.py"]
    assert "every finding" in folder.refusal("check", *BASELINE, "--prune-baseline", "--select", "unverified")
    assert "needs a baseline" in folder.refusal("check", "--prune-baseline")


def test_a_baseline_never_hides_that_a_file_was_not_checked(folder):
    assert folder.save({"m.py": IMPORTS + "print 'x'\n"}).main("check", "--write-baseline", "b.json")[0] == 1
    assert listed(folder) == []
    entry = {"path": "m.py", "rule": "unreadable-file", "count": 1}
    entry |= dict.fromkeys(("model", "guide", "inference", "site"))
    folder.save({"b.json": json.dumps({"version": 1, "baseline": [entry]})})
    for options, status in ((BASELINE, 0), ((*BASELINE, "--strict"), 1)):
        done = folder.main("check", *options)
        assert (done[0], "1 file could not be checked" in done[1]) == (status, True)


def test_statistics(folder):
    folder.save({"a.py": UNKNOWN, "b.py": MISMATCH, "c.py": MISMATCH})
    status, output, _ = folder.main("check", "--statistics")
    assert (status, output.splitlines()[:2]) == (1, ["2  error    guide-outside-support", "1  note     unverified"])
    first, _ = json.loads(folder.main("check", "--statistics", "--output-format", "json")[1])
    assert first == {"rule": "guide-outside-support", "severity": "error", "count": 2, "fixable": 0}
