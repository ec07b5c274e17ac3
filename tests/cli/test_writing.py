"""What every command that writes keeps to, and the places in which a run may find itself."""

import os
import signal
import sys
from pathlib import Path

import pytest

from pyroguard import UsageError
from pyroguard.cli import console
from pyroguard.project.writing import Write, write_files
from tests import programs
from tests.programs import MISMATCH, VERIFIED

TYPO = VERIFIED.replace('"sigma", dist.LogNormal', '"simga", dist.LogNormal')


def contents():
    return {name: Path(name).read_bytes() for name in os.listdir()}


@pytest.fixture
def writes(folder):
    folder.save({"a": "old", "c": "old"})
    return [Write(Path("a"), b"newer", b"old"), Write(Path("b"), b"newer", None), Write(Path("c"), b"newer", b"old")]


def before_call(monkeypatch, name, number, action):
    real, calls = getattr(os, name), []

    def patched(*arguments):
        calls.append(arguments)
        if len(calls) == number:
            action()
        return real(*arguments)

    monkeypatch.setattr(os, name, patched)


def fill_the_disk():
    raise OSError(28, "No space left on device")


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failure_at_the_last_file_changes_none(writes, monkeypatch, step):
    before_call(monkeypatch, step, 3, fill_the_disk)
    with pytest.raises(UsageError, match=r"can't write `c`: no space left on device\. Nothing was changed"):
        write_files(writes)
    assert contents() == {"a": b"old", "c": b"old"}


def test_a_file_that_cannot_be_put_back_is_named(writes, monkeypatch):
    before_call(monkeypatch, "replace", 3, fill_the_disk)
    monkeypatch.setattr("pyroguard.project.writing._overwrite", lambda *_: fill_the_disk())
    with pytest.raises(UsageError, match=r"These files were changed: `a`\.$"):
        write_files(writes)


@pytest.mark.parametrize(
    ("step", "left"), [("fsync", dict.fromkeys("ac", b"old")), ("replace", dict.fromkeys("abc", b"newer"))]
)
def test_an_interrupt_leaves_all_or_none(writes, monkeypatch, request, step, left):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts without one.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    before_call(monkeypatch, step, 2, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        write_files(writes)
    assert contents() == left


@pytest.mark.parametrize("name", "bc")
def test_what_was_not_read_is_not_replaced(writes, name):
    Path(name).write_bytes(b"edited")
    with pytest.raises(UsageError, match=f"`{name}` changed"):
        write_files(writes)
    assert contents() == {"a": b"old", "c": b"old", name: b"edited"}


@pytest.mark.parametrize("has_hard_link", [False, True])
def test_owner_mode_and_links_stay(folder, has_hard_link):
    folder.save({"real": "old and long"})
    os.symlink("real", "soft")
    if has_hard_link:
        os.link("real", "hard")
    elif os.geteuid() == 0:
        os.chown("real", 1000, 1000)
    os.chmod("real", 0o640)
    before = os.stat("real")
    write_files([Write(Path("soft"), b"new", b"old and long")])
    assert set(contents().values()) == {b"new"}
    assert os.path.islink("soft")
    for field in ("st_uid", "st_gid", "st_mode", "st_nlink"):
        assert getattr(os.stat("real"), field) == getattr(before, field)


def test_a_baseline_keeps_its_mode_and_line_ends(folder):
    folder.save({"m.py": MISMATCH, "b.json": '{"version": 1,\r\n"baseline": []}\r\n'})
    os.chmod("b.json", 0o444)
    assert "read-only" in folder.refusal("check", "--write-baseline", "b.json")
    os.chmod("b.json", 0o600)
    assert folder.main("check", "--write-baseline", "b.json")[0] == 0
    content = Path("b.json").read_bytes()
    assert content.count(b"\r\n") == content.count(b"\n") > 5
    assert os.stat("b.json").st_mode & 0o777 == 0o600


@pytest.mark.parametrize("command", [("rewrite", "m.py"), ("scaffold", "m.py:model")])
def test_force_replaces_only_python(folder, command):
    folder.save({"m.py": VERIFIED, "data.csv": "1,2\n"})
    assert "left alone" in folder.refusal(*command, "-o", "data.csv", "--force")
    assert Path("data.csv").read_text() == "1,2\n"


def test_a_fault_in_an_unrelated_configuration_stops_nothing(folder):
    folder.save({".git/HEAD": "", "src/m.py": VERIFIED, "other/pyproject.toml": "[tool.pyroguard]\nstrikt = true\n"})
    folder.save({"other/own.py": "import os\n"})
    for path in ("src", "src/m.py"):
        assert programs.verdicts(folder.check(path)) == ["verified"]
    assert "strikt" in folder.refusal("check")


def test_an_empty_ignore_file_in_the_cache_is_mended(folder):
    folder.save({"m.py": VERIFIED, ".pyroguard_cache/.gitignore": ""}).check()
    assert Path(".pyroguard_cache/.gitignore").read_text() == "*\n"


def test_a_folder_that_cannot_be_listed_is_called_that(folder, monkeypatch):
    os.mkdir("locked")
    monkeypatch.setattr(os, "access", lambda path, mode: Path(path).name != "locked")
    (finding,) = programs.findings(folder.check())
    assert "a folder that can't be listed" in finding["message"]


def test_a_working_directory_that_is_gone(folder, monkeypatch):
    os.mkdir("gone")
    monkeypatch.chdir("gone")
    os.rmdir(folder.path / "gone")
    assert "no longer exists" in folder.refusal("check", str(folder.path))


def test_running_the_module_imports_nothing_of_the_users(folder):
    folder.save({f"{name}.py": "print('RAN')\n" for name in ("inspect", "argparse", "json")})
    done = programs.run(sys.executable, "-m", "pyroguard", "check")
    assert (done.returncode, "RAN" in done.stdout) == (0, False)


def test_a_diff_sends_no_escape_code_to_a_terminal(folder, monkeypatch):
    folder.save({"a\x1b[31m\nb.py": TYPO.replace("def guide():", "def guide():  # \x1b[2J")})
    assert folder.main("check", "--diff")[1].startswith('--- "a\\033[31m\\012b.py"\n')
    monkeypatch.setattr(console, "is_terminal", lambda stream: stream is sys.stdout)
    output = folder.main("check", "--diff")[1]
    assert "\x1b" not in output
    assert "# \\x1b[2J\n" in output
