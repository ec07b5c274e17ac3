"""Pairs that lie where a search could miss them are found, whatever is named and whatever the cache holds."""

import textwrap
from pathlib import Path

import pytest

from pyroguard.api import Request, run
from tests.programs import ENGINE, IMPORTS, MISMATCH, MODEL, RIGHT_GUIDE, VERIFIED, WRONG_GUIDE, notebook, save


@pytest.fixture
def check(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def check(files, *named):
        save(tmp_path, {"pyproject.toml": "[tool.pyroguard]\n", **files})
        return run(Request(paths=tuple(map(Path, named)), strict=True, cache=True))

    return check


def verdicts(report):
    return [pair.verdict for pair in report.pairs]


def places(report):
    return [(finding.rule, finding.span.path, finding.span.cell, finding.span.line) for finding in report.errors]


def test_a_broken_cell_with_the_imports_fails_a_strict_check(check):
    report = check({"n.ipynb": notebook(IMPORTS + "not python at all", MODEL + WRONG_GUIDE + ENGINE)})
    assert ("unreadable-file", "n.ipynb", 1, 3) in places(report)
    assert "verified" not in verdicts(report)


def test_a_notebook_that_has_nothing_to_do_with_pyro_is_left_alone(check):
    assert check({"n.ipynb": notebook("import numpy", "not python at all", "%%cython\nx = 1")}).findings == ()


def test_a_missing_script_that_would_import_pyro_is_reported(check):
    report = check({"n.ipynb": notebook("%run setup.py", "SVI(model, guide, None, None).step()")})
    assert places(report) == [("unverified", "n.ipynb", 1, 1)]


def test_an_unknown_magic_may_reach_an_earlier_pair(check):
    assert verdicts(check({"n.ipynb": notebook(VERIFIED, "%train_more")})) == ["unknown"]


@pytest.mark.parametrize("magic", ["%%writefile train.py", "%%python", "%%script python3"])
def test_a_script_inside_a_notebook_is_checked_at_its_own_lines(check, magic):
    report = check({"n.ipynb": notebook("x = 1", f"{magic}\n{MISMATCH}", "!python train.py")})
    assert places(report) == [("guide-outside-support", "n.ipynb", 2, 11)]


def test_a_written_script_imports_a_written_module(check):
    cells = f"%%writefile m.py\n{IMPORTS}{MODEL}{WRONG_GUIDE}", f"%%writefile t.py\nfrom m import *{ENGINE}"
    report = check({"n.ipynb": notebook(*cells)})
    assert [(pair.verdict, pair.origin) for pair in report.pairs] == [("mismatch", "engine")]


@pytest.mark.parametrize(("code", "verdict"), [(VERIFIED, "verified"), (MISMATCH, "mismatch")])
def test_an_exported_notebook(check, code, verdict):
    script = f"get_ipython().system('pip install x')\nget_ipython().run_cell_magic('time', '', {code!r})\n"
    report = check({"n.py": script})
    assert (verdicts(report), report.findings) == ([verdict], ())
    assert {finding.span.line for finding in report.errors} <= {2}


def test_an_engine_under_timeit_is_checked(check):
    report = check({"n.ipynb": notebook(IMPORTS + MODEL + WRONG_GUIDE, "%timeit " + ENGINE.strip())})
    assert [(pair.verdict, pair.origin) for pair in report.pairs] == [("mismatch", "engine")]


def test_a_script_may_run_outside_ipython(check):
    choice = "from IPython import get_ipython\nif get_ipython() is None:" + textwrap.indent(WRONG_GUIDE, "    ")
    assert "verified" not in verdicts(check({"n.py": IMPORTS + MODEL + RIGHT_GUIDE + choice + ENGINE}))[-1:]


@pytest.mark.parametrize("language", ["pyspark", "sage", "R"])
def test_a_kernel_of_another_name(check, language):
    assert verdicts(check({"n.ipynb": notebook(MISMATCH, language_info={"name": language})})) == ["mismatch"]


def marimo(*cells):
    functions = (f"@app.cell\ndef _():\n{textwrap.indent(cell.strip(), '    ')}\n    return\n\n" for cell in cells)
    return f"import marimo\napp = marimo.App()\n\n{''.join(functions)}if __name__ == '__main__':\n    app.run()\n"


@pytest.mark.parametrize(("guide", "verdict"), [(RIGHT_GUIDE, "verified"), (WRONG_GUIDE, "mismatch")])
def test_marimo_runs_a_cell_after_those_that_it_reads(check, guide, verdict):
    report = check({"n.py": marimo(ENGINE, guide, MODEL, IMPORTS)})
    assert [(pair.verdict, pair.origin) for pair in report.pairs] == [(verdict, "engine")]
    assert [(one.span.line, one.span.column) for one in report.errors] == [(12, 30)] * (verdict == "mismatch")


def test_marimo_keeps_private_names_to_their_cells(check):
    sides = (
        f"_name = {name!r}\n" + code.replace('"sigma"', "_name") for name, code in (("a", MODEL), ("b", RIGHT_GUIDE))
    )
    assert verdicts(check({"n.py": marimo(IMPORTS, *sides, ENGINE)})) == ["mismatch"]


USERS = {
    "an import": {"t.py": "from v2.guides import *"},
    "%run": {"t.ipynb": "%run v2/guides.py"},
    "%run of a notebook": {"t.ipynb": "%run setup.ipynb", "setup.ipynb": notebook("from v2.guides import *")},
    "%run from another folder": {"nb/t.ipynb": "%run v2/guides.py"},
    "%cd": {"t.ipynb": "%cd v2\n%run guides.py"},
    "sys.path": {"t.py": "import sys, os\nsys.path.insert(0, os.path.dirname(__file__) + '/v2')\nfrom guides import *"},
    "sys.path in a helper": {
        "t.py": "import paths\nfrom guides import *",
        "paths.py": "import sys\nsys.path[:0] = ['v2']",
    },
    "import_module": {"t.py": "import importlib\nguide = importlib.import_module('v2.guides').guide"},
    "a computed name": {"t.py": "import importlib\nn = 'guides'\nguide = importlib.import_module(f'v2.{n}').guide"},
}


@pytest.mark.parametrize("how", USERS)
def test_a_named_file_rechecks_those_that_use_it(check, how):
    (name, start), *others = USERS[how].items()
    code = f"{start}\n{IMPORTS}{MODEL}{ENGINE}"
    files = {name: notebook(code) if name.endswith("b") else code, **dict(others), "guides.py": IMPORTS + RIGHT_GUIDE}
    for guide, verdict in ((RIGHT_GUIDE, "verified"), (WRONG_GUIDE, "mismatch")):
        assert verdicts(check({**files, "v2/guides.py": IMPORTS + guide}, "v2/guides.py")) == [verdict]


@pytest.mark.parametrize(
    "use", ["%run a.ipynb", "import import_ipynb\nfrom a import *", "from ipynb.fs.full.a import *"]
)
def test_a_named_notebook_rechecks_those_that_run_it(check, use):
    files = {"a.ipynb": notebook(IMPORTS + MODEL), "b.ipynb": notebook(use, WRONG_GUIDE + ENGINE)}
    assert verdicts(check(files, "a.ipynb")) == ["mismatch"]


def test_a_named_package_rechecks_the_users_of_its_modules(check):
    patch = IMPORTS + WRONG_GUIDE + "from . import m\nm.guide = guide\n"
    files = {
        "pkg/__init__.py": patch,
        "pkg/m.py": IMPORTS + MODEL + RIGHT_GUIDE,
        "t.py": "from pkg.m import *" + ENGINE,
    }
    assert verdicts(check(files, "pkg/__init__.py")) == ["mismatch"]


def test_an_importer_that_cannot_be_read_is_reported(check):
    files = {"m.py": IMPORTS + MODEL, "t.ipynb": '{\n<<<<<<< HEAD\n"from m import model"'}
    assert places(check(files, "m.py")) == [("unreadable-file", "t.ipynb", None, 2)]


def test_a_module_that_cannot_be_read_is_reported_once(check):
    files = {"t.py": VERIFIED + "import broken", "broken.py": "x = ("}
    assert places(check(files, "t.py")) == places(check(files)) == [("unreadable-file", "broken.py", None, 1)]


def test_naming_another_file_hides_no_fault(check):
    sides = (
        IMPORTS
        + "def model(more):\n    if more:\n        pyro.sample('a', dist.Normal(0.0, 1.0))\ndef guide(more): pass"
    )
    step = "import pyro\nfrom m import *\n" + ENGINE.replace("step()", "step(%s)").strip()
    uncalled = (step % True).replace("\npyro.infer", "\ndef fit(): pyro.infer")
    files = {"m.py": sides, "a.py": uncalled, "b.py": step % False}
    assert [verdicts(check(files, *named)) for named in (["a.py"], ["a.py", "b.py"])] == [["mismatch"]] * 2


def test_a_call_elsewhere_settles_a_pair_whether_or_not_its_file_is_named(check):
    sides = IMPORTS + MODEL.replace("()", "(f)", 1) + "    f()\n" + RIGHT_GUIDE.replace("()", "(f)", 1)
    step = ENGINE.strip().replace("step()", "step(f)")
    start = "import pyro\nfrom m import *\n"
    files = {"m.py": sides, "a.py": f"{start}def fit(f): {step}"}
    assert verdicts(check(files, "a.py")) == ["unknown"]
    files["b.py"] = f"{start}f = list\n{step}"
    assert [verdicts(check(files, *named)) for named in (["a.py"], ["a.py", "b.py"], ["."])] == [["verified"]] * 3


def test_the_cache_notices_a_file_that_appears(check):
    cells = "import sys\nsys.path.insert(0, 'v2')", "from g import *\n%run m.py" + ENGINE
    files = {"n.ipynb": notebook(*cells), "g.py": IMPORTS + RIGHT_GUIDE}
    assert "verified" not in verdicts(check(files, "n.ipynb"))
    assert verdicts(check({"m.py": IMPORTS + MODEL}, "n.ipynb")) == ["verified"]
    assert verdicts(check({"v2/g.py": IMPORTS + WRONG_GUIDE}, "n.ipynb")) == ["mismatch"]
