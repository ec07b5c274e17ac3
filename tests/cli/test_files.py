"""Files as people save them give the same verdict; files that can't be read give their cause."""

import json
import os

import pytest

from pyroguard.project import limits
from tests.programs import (
    ENGINE,
    IMPORTS,
    MISMATCH,
    MODEL,
    VERIFIED,
    WRONG_GUIDE,
    findings,
    notebook,
    rules,
    verdicts,
)

posix = pytest.mark.skipif(os.name != "posix", reason="needs symbolic links and pipes")
NAMED = MISMATCH.replace('    pyro.sample("sigma", dist.Normal', '    é = pyro.sample("sigma", dist.Normal')


@pytest.mark.parametrize(
    ("content", "line", "column"),
    [
        pytest.param(MISMATCH.replace("\n", "\r\n"), 10, 26, id="CRLF"),
        pytest.param(MISMATCH.replace("\n", "\r"), 10, 26, id="CR"),
        pytest.param(MISMATCH.encode("utf-8-sig"), 10, 26, id="BOM"),
        pytest.param(("# coding: latin-1 é\n" + NAMED).encode("latin-1"), 11, 30, id="Latin-1"),
        pytest.param(NAMED, 10, 30, id="non-ASCII name"),
        pytest.param(MISMATCH.replace("    ", "\t"), 10, 23, id="tabs"),
        pytest.param("\f\n" + MISMATCH.replace("def ", "\fdef "), 11, 26, id="form feeds"),
        pytest.param("# a\u2028b\x85c\n" + MISMATCH, 11, 26, id="Unicode line separators"),
        pytest.param(MISMATCH.rstrip(), 10, 26, id="no final newline"),
        pytest.param('type A[T = int] = list[T]\ns = f"{"a"}"\n' + MISMATCH, 12, 26, id="Python 3.13"),
    ],
)
def test_the_same_verdict_at_the_right_place(folder, content, line, column):
    report = folder.save({"dossier é/模型.py": content}).check()
    assert [(f["rule"], f["path"], f["line"], f["column"]) for f in findings(report)] == [
        ("guide-outside-support", "dossier é/模型.py", line, column)
    ]


@pytest.mark.parametrize("editor", ["Jupyter", "Colab", "VS Code"])
def test_notebooks(folder, editor):
    cells = ("# Title", "!pip install pyro-ppl\n%matplotlib inline\n" + IMPORTS, MODEL, WRONG_GUIDE, "%%time" + ENGINE)
    data = json.loads(notebook(*cells))
    if editor == "Colab":
        for cell in data["cells"]:
            cell["source"] = "".join(cell["source"])
    text = json.dumps(data, indent=1)
    [pair] = folder.save({"n.ipynb": text.replace("\n", "\r\n") if editor == "VS Code" else text}).check()["pairs"]
    assert pair["model"] == {"name": "model", "path": "n.ipynb", "cell": 3, "line": 3}
    assert [(f["cell"], f["line"], f["column"]) for f in pair["findings"]] == [(4, 4, 26)]


def test_a_suffix_in_capitals(folder):
    assert verdicts(folder.save({"A.PY": VERIFIED, "B.IPYNB": notebook(VERIFIED)}).check()) == ["verified"] * 2


def test_a_cell_that_cannot_run_is_a_note(folder):
    report = folder.save({"n.ipynb": notebook(VERIFIED, "to do: plot it")}).check()
    assert verdicts(report) == ["verified"]
    assert [(f["rule"], f["severity"], f["cell"]) for f in findings(report)] == [("unreadable-file", "note", 2)]


UNREADABLE = {
    "binary.py": (b"\x7fELF\x02\0\0", "null bytes", 1),
    "utf16.py": (VERIFIED.encode("utf-16"), "UTF-16", 1),
    "latin.py": (b"x = 1\n# caf\xe9\n", "byte 0xe9 is not valid UTF-8", 2),
    "codec.py": ("# coding: klingon\n", "klingon", 1),
    "hex.py": ("# coding: hex\n", "not a text encoding", 1),
    "truncated.py": (VERIFIED[: VERIFIED.index("1.0")], "never closed", 6),
    "two.py": ("x = 1\nprint 'x'\n", "Python 2", 2),
    "merge.py": (IMPORTS + "<<<<<<< HEAD\nx = 1\n=======\nx = 2\n>>>>>>> other\n", "merge-conflict", 3),
    "merge.ipynb": ('{\n<<<<<<< HEAD\n"cells": []\n', "merge-conflict", 2),
    "truncated.ipynb": (notebook(VERIFIED)[:30], "not valid JSON", 4),
    "list.ipynb": ("[1]", "not a notebook", 1),
    "pointer.ipynb": ("version https://git-lfs.github.com/spec/v1\n", "Git LFS", 1),
    "large.py": (IMPORTS + "#" * limits.MAX_CODE_BYTES, "larger than the limit of 20 MB", 1),
    "long.py": (IMPORTS + "x" * limits.MAX_SYNTAX_CHARACTERS, "larger than the limit of 1 MB", 1),
    "notebook.py": (notebook(VERIFIED), "it is a notebook", 1),
    "table.py": (IMPORTS + "x = [" + "1," * 200_000 + "]", "more than 150,000 lines, commas", 1),
    "brackets.py": (IMPORTS + "x = " + "(" * 5000 + ")" * 5000, "nested more than 100 deep", 3),
    "sum.py": (IMPORTS + "x = " + " + ".join("1" * 10_000), "more than 500 operations", 3),
    "calls.py": (IMPORTS + "x = f" + "()" * 10_000, "more than 500 operations", 3),
    "field.py": (IMPORTS + "x = f'{" + "-" * 10_000 + "1}'", "more than 500 operations", 3),
    "lambdas.py": (IMPORTS + "x = " + "lambda a, b: " * 5000 + "1", "more than 500 operations", 3),
    "quotes.py": (IMPORTS + "'\\" * 200_000 + " ", "unterminated string", 3),
    "elifs.py": (IMPORTS + "if x: pass\n" + "elif x: pass\n" * 5000, "1,000 `elif`", 1004),
}


@pytest.mark.parametrize("name", UNREADABLE)
def test_an_unreadable_file_names_its_cause_and_the_others_are_checked(folder, name):
    content, cause, line = UNREADABLE[name]
    report = folder.save({name: content, "good.py": VERIFIED}).check()
    [finding] = findings(report)
    assert (finding["rule"], finding["path"], finding["line"]) == ("unreadable-file", name, line)
    assert cause in finding["message"]
    assert verdicts(report) == ["verified"]


def test_code_just_within_the_limits_is_checked(folder):
    deep = "a = " + "[" * 90 + "]" * 90 + "\nb = " + " + ".join("1" * 450) + "\nif b: pass\n" + "elif b: pass\n" * 500
    done = folder.save({"m.py": deep + VERIFIED}).installed("check")
    assert (done.returncode, done.stdout) == (0, "1 pair: 1 verified.\n")


def test_empty_files_and_newer_syntax_are_no_fault(folder):
    assert rules(folder.save({"a.py": "", "b.ipynb": "", "c.py": "type A = int\n", "._a.py": b"\0"}).check()) == []


@posix
def test_links_and_special_files(folder):
    folder.save({"src/m.py": VERIFIED})
    for link, target in {"src/up": "..", "loop.py": "loop.py", "gone.py": "absent", "alias.py": "src/m.py"}.items():
        os.symlink(target, link)
    os.mkfifo("pipe.py")
    report = folder.check()
    assert verdicts(report) == ["verified"]
    assert {finding["path"]: finding["message"].split(": ")[1] for finding in findings(report)} == {
        "gone.py": "it is a symbolic link to a file that doesn't exist",
        "loop.py": "too many levels of symbolic links",
        "pipe.py": "it is not a regular file",
    }


def test_a_file_that_may_not_be_read(folder, monkeypatch):
    def read_bytes(path):  # file modes don't bind root, whom containers often run as
        raise PermissionError(13, "Permission denied")

    folder.save({"m.py": VERIFIED})
    monkeypatch.setattr("pathlib.Path.read_bytes", read_bytes)
    assert findings(folder.check("--no-cache"))[0]["message"].endswith("permission denied")


def test_import_cycles(folder):
    files = {"a.py": IMPORTS + "import b" + MODEL, "b.py": IMPORTS + "from a import model" + WRONG_GUIDE + ENGINE}
    assert verdicts(folder.save(files).check("a.py")) == ["mismatch"]


@posix
@pytest.mark.parametrize("output_format", ["full", "concise", "json", "sarif", "github"])
def test_odd_names_stay_text(folder, output_format):
    folder.save({"[red]\x1b[2J\n::x%.py": MISMATCH.replace("sigma", r"a[/b]\x1b[31m\n::error::%0A")})
    status, output, _ = folder.main("check", "--output-format", output_format)
    assert status == 1
    assert "\x1b" not in output
    assert "a[/b]" in output.replace("\\", "")
    assert not any(line.startswith(("::x", "::error::")) for line in output.splitlines())


def test_a_script_with_magics(folder):
    magics = "%reset -s -f\n! pip install pyro-ppl\n"
    files = {"m.py": magics + MISMATCH, "plain.py": magics + "x = (5\n% len('ab'))\n", "broken.py": magics + "x = (\n"}
    report = folder.save(files).check()
    assert [(f["path"], f["rule"]) for f in findings(report) if f["rule"] == "unreadable-file"] == [
        ("broken.py", "unreadable-file")
    ]
    (finding,) = report["pairs"][0]["findings"]
    assert (finding["rule"], finding["line"], finding["column"]) == ("guide-outside-support", 12, 26)


def test_a_cell_that_cannot_run_hides_the_older_definition(folder):
    cells = VERIFIED, "def guide():\n    ????\n    x = (", ENGINE
    assert verdicts(folder.save({"n.ipynb": notebook(*cells)}).check()) == ["verified", "unknown"]


def test_a_broken_notebook_is_not_reported_from_the_cache_once_the_fault_has_moved(folder):
    lines = [findings(folder.save({"n.ipynb": "{" + "\n" * gap + '"cells": x}'}).check())[0]["line"] for gap in (1, 4)]
    assert lines == [2, 5]


def test_a_utf16_notebook_is_left_unfixed(folder):
    saved = notebook(VERIFIED.replace('"sigma", dist.Log', '"sigam", dist.Log')).encode("utf-16")
    assert verdicts(folder.save({"n.ipynb": saved}).check("--fix")) == ["mismatch"]
    assert (folder.path / "n.ipynb").read_bytes() == saved
