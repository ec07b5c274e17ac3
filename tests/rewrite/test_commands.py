"""`rewrite` and `scaffold` as commands: their files, their messages and their exit statuses."""

import os
from pathlib import Path

import pytest

from tests.programs import MISMATCH, ROOT, SPLIT, notebook, save

EX_1 = (ROOT / "fixtures" / "paper" / "ex_1.py").read_text(encoding="utf-8")
EX_1_COUPLED = (
    EX_1.replace("import Importance\n", "import Importance\n\nimport pyroguard\n")
    .replace("if v < 2:", 'if pyroguard.send("v < 2", v < 2):', 1)
    .replace("if v < 2:", 'if pyroguard.receive("v < 2"):')
    .replace("(model, guide,", "(model, pyroguard.couple(model, guide),")
)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode(),
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("    ", "\t").rstrip().encode("utf-8-sig"),
        lambda text: ("# coding: latin-1\n" + text.replace("    if ", "    # café\n    if ")).encode("latin-1"),
        lambda text: (
            text.replace("(2.0, 1.0))", "(2.0, 1.0))  # σ 😀")
            .replace("= Importance", "= 'é😀' and Importance")
            .encode()
        ),
    ],
)
def test_only_the_edits_differ(command, saved):
    Path("in.py").write_bytes(saved(EX_1))
    done = command("rewrite", "in.py", "-o", "out.py")
    assert (done.status, done.out, done.err) == (0, "", "in.py: 1 verified pair, 1 test now received. Wrote out.py.\n")
    assert Path("out.py").read_bytes() == saved(EX_1_COUPLED)
    assert Path("in.py").read_bytes() == saved(EX_1)
    assert command("check", "out.py", "--strict").status == 0
    again = command("rewrite", "out.py", "--diff")
    assert (again.status, again.out, again.err) == (0, "", "out.py: nothing to change.\n")


def test_diff_writes_nothing(command):
    Path("in.py").write_text(EX_1)
    done = command("rewrite", "in.py", "--diff")
    assert '-    if v < 2:\n+    if pyroguard.receive("v < 2"):\n' in done.out
    assert os.listdir() == ["in.py"]


def test_tests_left_alone_are_listed(command):
    Path("in.py").write_text(EX_1.replace("def model(z):", "def model(z):\n    print(z)"))
    done = command("rewrite", "in.py", "--diff")
    assert done.status == 0
    assert "in.py:22:8: left `v < 2` alone: before its test at in.py:12 the model prints (line 10)" in done.err


@pytest.mark.parametrize("arguments", [("rewrite", "in.py"), ("scaffold", "in.py:model")])
def test_nothing_is_overwritten_unasked(command, arguments):
    save(Path(), {"in.py": EX_1, "out.py": "precious"})
    for out in ("out.py", "in.py"):
        done = command(*arguments, "-o", out)
        assert done.status == 2 and "pass --force" in done.err
    assert (Path("out.py").read_text(), Path("in.py").read_text()) == ("precious", EX_1)
    Path("in.py").chmod(0o750)
    mode = Path("in.py").stat().st_mode
    assert command(*arguments, "-o", "in.py", "--force").status == 0
    assert Path("in.py").read_text() != EX_1 and Path("in.py").stat().st_mode == mode


def test_a_failed_write_leaves_the_old_file(command, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    save(Path(), {"in.py": EX_1, "out.py": "precious"})
    monkeypatch.setattr(os, "replace", fail)
    done = command("rewrite", "in.py", "-o", "out.py", "--force")
    assert done.status == 2 and "no space left" in done.err
    assert sorted(os.listdir()) == ["in.py", "out.py"] and Path("out.py").read_text() == "precious"


def test_a_named_pair_beside_a_faulty_one(command):
    Path("in.py").write_text(EX_1 + "\n\ndef bad(z):\n    pass\n\n\nImportance(model, bad).run(torch.tensor(1.0))\n")
    refused = command("rewrite", "in.py", "--diff")
    assert refused.status == 1 and "name a verified pair" in refused.err
    done = command("rewrite", "--model", "in.py:model", "--guide", "in.py:guide", "--diff")
    assert done.status == 0 and "receive" in done.out and "couple(model, bad)" not in done.out


def test_inference_can_be_overridden(command):
    Path("in.py").write_text(EX_1.replace("Uniform(0.0, 1.0)", "Uniform(0.0, 0.5)"))
    assert command("rewrite", "in.py", "--diff").status == 1
    assert command("rewrite", "in.py", "--diff", "--inference", "svi").status == 0


def test_a_pair_over_several_files(command):
    save(Path(), SPLIT)
    assert "couple(model, guide)" in command("rewrite", "train.py", "--diff").out
    done = command("scaffold", "train.py:model")
    assert "dist.LogNormal(sigma_loc, sigma_scale)" in done.out and "after line 6 of models.py" in done.err


def test_scaffold_writes_a_file_that_verifies(command):
    Path("in.py").write_text(EX_1.partition("def guide")[0])
    assert command("scaffold", "in.py:model", "-o", "out.py").status == 0
    assert "1 pair: 1 verified" in command("check", "out.py", "--inference", "importance", "--strict").out
    assert "def proposal(z):" in command("scaffold", "in.py:model", "--name", "proposal").out


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (("rewrite", "bad.py", "-o", "out.py"), 1, "`guide` doesn't agree with `model`"),
        (("rewrite", "broken.py", "-o", "out.py"), 1, "can't rewrite broken.py"),
        (("rewrite", "cells.ipynb", "-o", "out.py"), 1, "is a notebook"),
        (("rewrite", "absent.py", "-o", "out.py"), 2, "doesn't exist"),
        (("rewrite", ".", "-o", "out.py"), 2, "is a folder"),
        (("rewrite", "in.py"), 2, "-o OUT"),
        (("rewrite", "--diff"), 2, "name the file"),
        (("rewrite", "in.py", "-o", "nowhere/out.py"), 2, "can't write"),
        (("rewrite", "in.py", "-o", ".", "--force"), 2, "is a folder"),
        (("scaffold", "in.py"), 2, "PATH:NAME"),
        (("scaffold", "in.py:modle"), 2, "model"),
        (("scaffold", "in.py:model", "--name", "guide"), 2, "already defines"),
        (("scaffold", "in.py:model", "--name", "a b"), 2, "can't be the name"),
        (("scaffold", "broken.py:model"), 1, "can't write a guide"),
    ],
)
def test_bad_input(command, arguments, status, words):
    save(Path(), {"in.py": EX_1, "bad.py": MISMATCH, "broken.py": "def (", "cells.ipynb": notebook(EX_1)})
    done = command(*arguments)
    assert (done.status, done.out) == (status, "") and words in done.err
    assert not os.path.exists("out.py")
