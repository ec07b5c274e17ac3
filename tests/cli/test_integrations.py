"""What pre-commit and GitHub's code scanning need of the command."""

import json
import re
import shlex

from tests.programs import ENGINE, IMPORTS, MISMATCH, MODEL, ROOT, WRONG_GUIDE, notebook


def sarif_result(folder):
    (run,) = json.loads(folder.main("check", "--output-format", "sarif")[1])["runs"]
    (result,) = run["results"]
    return result


def test_the_hook_takes_options_and_then_files_that_look_like_options(folder):
    entry = re.search(r"entry: pyroguard (.*)", (ROOT / ".pre-commit-hooks.yaml").read_text())[1]
    names = ("-x.py", "--fix.py", "-old/m.py")
    status, output, _ = folder.save(dict.fromkeys(names, MISMATCH)).main(*shlex.split(entry), "--strict", *names)
    assert (status, "3 pairs: 3 mismatch." in output) == (1, True)


def test_the_fingerprint_is_stable_and_leaves_the_line_hash_to_the_upload(folder):
    assert sarif_result(folder.save({"m.py": MISMATCH}))["partialFingerprints"] == {
        "pyroguard/v1": "5567290710f65613:1"
    }


def test_a_finding_in_a_notebook_points_at_its_line_of_the_json(folder):
    saved = notebook("# Title", IMPORTS + MODEL, WRONG_GUIDE + ENGINE)
    line = sarif_result(folder.save({"n.ipynb": saved}))["locations"][0]["physicalLocation"]["region"]["startLine"]
    assert "dist.Normal" in saved.splitlines()[line - 1]
    assert folder.main("check", "--output-format", "github")[1].startswith(f"::error file=n.ipynb,line={line},")


def test_the_sample_workflow_may_upload():
    workflow = (ROOT / "ci/workflows/code-scanning.yml").read_text()
    assert all(words in workflow for words in ("upload-sarif@v4", "actions: read", "security-events: write"))
