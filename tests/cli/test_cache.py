"""The cache and the workers change how long a run takes, and nothing else."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from pyroguard.api import workers
from tests.programs import (
    COMMAND,
    IMPORTS,
    MISMATCH,
    MODEL,
    SPLIT,
    UNKNOWN,
    VERIFIED,
    WRONG_GUIDE,
    notebook,
    rules,
    run,
    verdicts,
)

MANY = SPLIT | {
    "a.py": VERIFIED,
    "b.py": MISMATCH,
    "c.py": UNKNOWN,
    "d.ipynb": notebook(MISMATCH),
    "e.py": IMPORTS + "def (",
}
forks = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")


@pytest.fixture
def analysed(monkeypatch):
    """The names of the files that were worked on since the last call."""
    names = []

    def perform(job, project, real=workers.perform):
        names.append(job.path.name)
        return real(job, project)

    monkeypatch.setattr(workers, "perform", perform)
    return lambda: [names.pop(0) for _ in list(names)]


def cache_file(folder):
    [file] = (folder.path / ".pyroguard_cache").glob("*.json")
    return file


def test_a_cached_run_says_the_same_and_imports_nothing_heavy(folder):
    first = folder.save(MANY).installed("check")
    second = run(sys.executable, "-X", "importtime", "-m", "pyroguard", "check")
    assert (second.returncode, second.stdout) == (1, first.stdout)
    imported = {line.rpartition("|")[2].strip() for line in second.stderr.splitlines()}
    assert "pyroguard.api" in imported
    assert imported.isdisjoint({"libcst", "z3", "networkx", "rich", "pyroguard.analysis"})
    assert json.loads(cache_file(folder).read_text())
    assert (folder.path / ".pyroguard_cache/.gitignore").read_text() == "*\n"


def test_only_what_read_a_changed_file_is_analysed_again(folder, analysed):
    folder.save(SPLIT | {"other.py": VERIFIED}).check()
    analysed()
    before = os.stat("guides.py")
    folder.save({"guides.py": SPLIT["guides.py"].replace("dist.LogNormal", "   dist.Normal")})
    os.utime("guides.py", ns=(before.st_atime_ns, before.st_mtime_ns))  # the same size and time
    assert "mismatch" in verdicts(folder.check())
    assert analysed() == ["guides.py", "train.py"]


def test_a_new_file_that_an_import_now_finds_is_noticed(folder):
    folder.save({f"app/{name}" if name == "train.py" else name: text for name, text in SPLIT.items()})
    assert verdicts(folder.check()) == ["verified"]
    assert verdicts(folder.save({"app/guides.py": IMPORTS + WRONG_GUIDE}).check()) == ["mismatch"]
    os.remove("app/guides.py")
    assert verdicts(folder.check()) == ["verified"]


def test_options_and_configuration_are_part_of_the_key(folder, analysed):
    folder.save({"m.py": UNKNOWN}).check()
    assert folder.check("--inference", "importance")["pairs"][0]["inference"] == "importance"
    analysed()
    folder.save({"pyproject.toml": '[tool.pyroguard]\nno-sites = ["elsewhere"]'}).check()
    assert analysed() == ["m.py"]


def test_running_a_notebook_again_is_no_change(folder, analysed):
    folder.save({"n.ipynb": notebook(VERIFIED)}).check()
    folder.save({"n.ipynb": notebook(VERIFIED).replace('"source"', '"outputs": ["x"], "source"')}).check()
    assert analysed() == ["n.ipynb"]


@pytest.mark.parametrize(
    "damage",
    [lambda text: text[:200], lambda text: "", lambda text: "[]", lambda text: text.replace("mismatch", "verified")],
    ids=["truncated", "empty", "other JSON", "edited"],
)
def test_a_damaged_cache_is_a_miss(folder, damage):
    first = folder.save({"m.py": MISMATCH}).check()
    cache_file(folder).write_text(damage(cache_file(folder).read_text()))
    assert folder.check() == first


def test_another_installation_does_not_trust_the_cache(folder, analysed, monkeypatch):
    folder.save({"m.py": VERIFIED}).check()
    monkeypatch.setattr("pyroguard.project.cache._installed_files", lambda: [("other.py", 1, 1)])
    folder.check()
    assert analysed() == ["m.py", "m.py"]


def test_a_cache_that_cannot_be_written_is_no_fault(folder):
    assert verdicts(folder.save({"m.py": VERIFIED, ".pyroguard_cache": "a file is in the way"}).check()) == ["verified"]


def test_no_cache_writes_nothing(folder):
    folder.save({"m.py": VERIFIED}).check("--no-cache")
    assert os.listdir() == ["m.py"]


def test_two_runs_at_once(folder, analysed):
    folder.save(MANY)
    runs = [subprocess.Popen([COMMAND, "check", "--output-format", "json"], stdout=subprocess.PIPE) for _ in range(2)]
    first, second = (json.loads(process.communicate()[0]) for process in runs)
    assert first == second == folder.check()
    assert analysed() == []


def test_any_number_of_workers_and_any_hash_seed_give_one_output(folder):
    folder.save(MANY)
    outputs = {folder.installed("check", "-v", "--no-cache", "--jobs", n, PYTHONHASHSEED=n).stdout for n in "13"}
    assert len(outputs) == 1
    assert "5 pairs: 2 verified, 2 mismatch, 1 unknown. 1 file could not be checked." in outputs.pop()


def test_workers_without_fork(folder, monkeypatch):
    monkeypatch.setattr(workers, "START_METHOD", "spawn")
    assert folder.save(MANY).check("--no-cache", "--jobs", "2") == folder.check("--no-cache", "--jobs", "1")


@forks
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_worker_that_dies_loses_only_its_file(folder, monkeypatch):
    def perform(job, project, real=workers.perform):
        return os._exit(9) if job.path.name == "a.py" else real(job, project)

    monkeypatch.setattr(workers, "perform", perform)
    report = folder.save(dict.fromkeys(["a.py", "b.py", "c.py", "d.py"], VERIFIED)).check("--jobs", "2")
    assert (verdicts(report), rules(report)) == (["verified"] * 3, ["internal-error"])


@forks
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_worker_that_has_grown_large_makes_way(folder, monkeypatch):
    def perform(job, project, real=workers.perform):
        job.path.with_suffix(".pid").write_text(str(os.getpid()))
        return real(job, project)

    monkeypatch.setattr(workers, "perform", perform)
    monkeypatch.setattr(workers, "RETIRING_BLOCKS", 0)
    names = ["a.py", "b.py", "c.py", "d.py"]
    assert verdicts(folder.save(dict.fromkeys(names, VERIFIED)).check("--jobs", "2")) == ["verified"] * 4
    assert len({Path(name).with_suffix(".pid").read_text() for name in names}) == 4


def test_bad_usage_in_a_worker_is_still_bad_usage(folder):
    folder.save({"m.py": IMPORTS + MODEL})
    assert "absent" in folder.refusal("check", ".", "--jobs", "2", "--model", "m.py:model", "--guide", "m.py:absent")
