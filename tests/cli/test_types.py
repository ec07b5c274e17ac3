import re

import pytest

from pyroguard.analysis import check_file
from pyroguard.api.large_stack import with_large_stack
from pyroguard.guidetypes.wellformed import defects
from pyroguard.project.project import Project
from pyroguard.report.table import table
from tests import programs

PAPER = programs.ROOT / "fixtures" / "paper"


def test_the_example_in_the_docs_is_the_real_output():
    page = (programs.ROOT / "docs" / "types.md").read_text(encoding="utf-8")
    [(command, expected)] = re.findall(r"```console\n\$ pyroguard (.*?)\n(.*?)```", page, flags=re.S)
    done = programs.run(programs.COMMAND, *command.split(), cwd=programs.ROOT, PYTHONIOENCODING="utf-8")
    assert (done.returncode, done.stdout, done.stderr) == (0, expected, "")
    assert "latent : ℝ₊ ∧ (1 & (ℝ(0,1) ∧ 1))\n" in expected
    assert "obs : ℝ ∧ 1\n" in expected


def test_the_grammar_is_a_recursive_operator_on_both_sides(folder):
    status, output, _ = folder.save({"m.py": (PAPER / "ex_2.py").read_bytes()}).main("types", "m.py")
    assert status == 0
    assert output.count("T[X] = ℝ(0,1) ∧ ((ℝ ∧ X) & T[T[X]])") == 2
    assert max(map(len, output.splitlines())) <= 80


@pytest.mark.parametrize("path", sorted(PAPER.glob("*.py")), ids=lambda path: path.stem)
def test_the_papers_programs_have_well_formed_types(path):
    pairs = with_large_stack(lambda: check_file(Project(PAPER), path))
    assert pairs
    assert [defect for pair in pairs for side in (pair.model_type, pair.guide_type) for defect in defects(side)] == []


def test_a_mismatch_shows_in_the_table_and_the_status(folder):
    status, output, _ = folder.save({"m.py": programs.MISMATCH}).main("types", "m.py")
    rows = [line.split() for line in output.splitlines()]
    assert status == 1
    assert ["sigma", "model", "always", "ℝ₊", "()", "DIFFER"] in rows
    assert ["guide", "always", "ℝ", "()"] in rows
    assert "error[guide-outside-support]" in output


def test_mermaid_marks_the_faulty_step(folder):
    folder.save({"m.py": programs.MISMATCH, "n.py": programs.VERIFIED})
    done = folder.installed("types", "--output-format", "mermaid", PYTHONIOENCODING="utf-8")
    assert done.stdout.startswith("flowchart TB\n")
    assert (done.stdout.count("flowchart"), done.stdout.count("subgraph pair")) == (1, 2)
    assert re.findall(r'"(.*)"\]:::fault', done.stdout) == [
        f"sigma ∈ {s}<br>guide-outside-support" for s in ("ℝ₊", "ℝ")
    ]


def test_calculus_on_a_console_that_is_not_utf8(folder):
    done = folder.save({"m.py": programs.VERIFIED}).installed("types", "m.py", "--calculus", PYTHONIOENCODING="ascii")
    assert "sigma <- sample_rv{latent}(HalfNormal(" in done.stdout
    assert "latent : R+ /\\ 1" in done.stdout


def test_a_pair_is_found_from_its_model_or_by_name(folder):
    folder.save(programs.SPLIT)
    assert folder.main("types", "models.py")[1].endswith("verified for svi\n")
    named = "--model", "models.py:model", "--guide", "guides.py:guide", "--inference", "importance"
    assert folder.main("types", *named)[1].endswith("verified for importance\n")


def test_unseen_code_is_a_gap(folder):
    status, output, _ = folder.save({"m.py": programs.UNKNOWN}).main("types", "m.py")
    assert status == 0
    assert "latent : ?[1]" in output
    assert "unknown for svi" in output


def test_bad_input(folder):
    folder.save({"empty.py": "", "broken.py": "import pyro\ndef f(:\n", "m.py": programs.VERIFIED})
    status, output, complaint = folder.main("types", "empty.py")
    assert (status, output) == (0, "") and "No model/guide pair" in complaint
    status, output, complaint = folder.main("types", "broken.py", "m.py")
    assert status == 1 and "verified for svi" in output and "unreadable-file" in complaint
    assert "doesn't exist" in folder.refusal("types", "absent.py")
    assert "--calculus" in folder.refusal("types", "m.py", "--calculus", "--output-format", "mermaid")


def test_a_wide_table_wraps_and_loses_nothing():
    lines = table(("site", "condition"), [("a\nb", "x < 1 and " * 20)], 40)
    assert max(map(len, lines)) <= 40
    assert "".join(lines).count("and") == 20
    assert lines[2].startswith("a\\nb")
