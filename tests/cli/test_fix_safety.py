"""Which fixes are safe, and what they follow. In a program, `«old|new»` marks what the fix must change."""

import runpy

import pyro
import pytest

from pyroguard.findings import HOLE, Repair, Span
from pyroguard.rewrite.fix import changes, workspace
from pyroguard.rewrite.fix.document import Document
from tests import programs
from tests.cli.test_fix import HEAD, POSITIVE, SCALED, TYPO, WEIGHT, WRONG, function, pair, saved, scale, versions

DRAWS = "pyro.infer.Predictive(guide, num_samples=2)"
NAMED = f"weight = {WEIGHT}\nprint(weight)"
CHOICE = 'pyro.sample("k", dist.Categorical(torch.ones(3) / 3))'
SAFE = {
    "typo_in_the_model": pair(f"weight = {TYPO}", WEIGHT),
    "reader_of_the_guide": pair(TYPO, WEIGHT) + f'{DRAWS}()["weight"]\n',
    "reader_of_the_typo": pair(NAMED, TYPO) + f'draws = {DRAWS}\nall_ = draws()\nall_["«wieght|weight»"].mean()\n',
    "reader_of_a_trace": pair(NAMED, TYPO) + 'pyro.poutine.trace(guide).get_trace().nodes["«wieght|weight»"]\n',
    "listed_site": pair(NAMED, TYPO)
    + 'pyro.infer.Predictive(guide, num_samples=2, return_sites=["«wieght|weight»"])\n',
    "parameter_of_that_name": pair(WEIGHT, TYPO.replace("0.0", 'pyro.param("wieght_loc", torch.zeros(()))')),
    "named_start": scale("start", POSITIVE).replace(HEAD, HEAD + "start = torch.ones(())\n"),
    "printed_scale": scale("torch.tensor(0.5)", POSITIVE) + 'print(pyro.param("scale").item())\n',
}
UNSAFE = {
    "column": pair(NAMED, TYPO) + 'import os\nos.environ.get("«wieght|weight»")\n',
    "log_scale": pair(
        WEIGHT, 'log_scale = pyro.param("s", torch.ones(()))\n' + SCALED.replace("scale", "log_scale«|.exp()»")
    ),
    "exponentiated": pair(WEIGHT, 'scale = pyro.param("s", torch.ones(()))\n' + SCALED.replace("e)", "e«|.exp()»)"))
    + 'print(torch.exp(pyro.param("s").detach()))\n',
    "logits": pair(CHOICE, 'pyro.sample("k", dist.Categorical(«|logits=»pyro.param("k_logits", torch.ones(3))))'),
    "softmax": pair(CHOICE, 'w = pyro.param("w", torch.ones(3))\npyro.sample("k", dist.Categorical(«probs|logits»=w))')
    + 'print(pyro.param("w").softmax(-1))\n',
    "location_too": pair(
        WEIGHT, f'scale = pyro.param("s", torch.ones(()){POSITIVE})\n' + SCALED.replace("0.0", "scale")
    ),
    "shared_tensor": scale("start", POSITIVE).replace(HEAD, HEAD + "start = torch.ones(())\n") + "print(start)\n",
    "own_optimiser": scale("torch.ones(())", POSITIVE) + 'torch.optim.SGD([pyro.param("scale")], lr=0.1)\n',
}


def side(programs_by_name, number):
    return {f"{name}.py": versions(program)[number] for name, program in programs_by_name.items()}


def assert_saved(folder, files):
    assert {name: saved(folder, name).decode() for name in files} == files


def test_safe_fixes_leave_scripts_that_run(folder):
    report = folder.save(side(SAFE, 0)).check("--fix")
    assert_saved(folder, side(SAFE, 1))
    assert set(programs.verdicts(report)) == {"verified"}
    for name in side(SAFE, 1):
        pyro.clear_param_store()
        runpy.run_path(name)


def test_unsafe_fixes_wait_to_be_asked_for(folder):
    report = folder.save(side(UNSAFE, 0)).check("--fix")
    assert_saved(folder, side(UNSAFE, 0))
    assert {found["path"] for found in programs.findings(report) if found["unsafe_fix"]} == side(UNSAFE, 0).keys()
    assert "--diff --unsafe-fixes" in folder.main("check", "--diff", "logits.py")[2]
    folder.check("--fix", "--unsafe-fixes")
    assert_saved(folder, side(UNSAFE, 1))
    assert "goes with --fix" in folder.refusal("check", "--unsafe-fixes")


def test_a_rename_follows_a_reader_in_another_file_or_does_nothing(folder):
    files = {"fit": pair(NAMED, TYPO), "plot": f'import pyro\nfrom fit import guide\n{DRAWS}()["«wieght|weight»"]\n'}
    folder.save(side(files, 0)).check("--fix", "fit.py")
    assert_saved(folder, side(files, 0))
    folder.check("--fix")
    assert_saved(folder, side(files, 1))


def test_a_reader_of_another_site_with_the_old_spelling_is_not_broken(folder):
    program = pair(NAMED, WRONG) + 'LABELS = ["weight"]\n'
    program += function("other", WRONG) + 'pyro.infer.Predictive(other, num_samples=2)()["wieght"]\n'
    folder.save({"m.py": program}).check("--fix")
    assert_saved(folder, {"m.py": program})


def test_the_diff_of_a_notebook_shows_its_cells(folder):
    folder.save({"n.ipynb": programs.notebook("# Title", HEAD, pair(WEIGHT, WRONG, head=""))})
    output = folder.main("check", "--diff")[1]
    assert output.startswith("--- n.ipynb:cell 3\n+++ n.ipynb:cell 3\n")
    assert f"\n-    {WRONG}\n+    {WEIGHT}\n" in output


@pytest.mark.parametrize("count", [2, 12])
def test_one_bad_fix_does_not_cost_a_check_for_each_good_one(folder, monkeypatch, count):
    checks = []
    perform = workspace.perform
    monkeypatch.setattr(workspace, "perform", lambda *arguments: checks.append(1) or perform(*arguments))
    sites = [WEIGHT.replace("weight", f"z{n}") for n in range(count)]
    free = [site.replace("1.0", f'pyro.param("s{n}", torch.ones(()))') for n, site in enumerate(sites)]
    hopeless = function("model_b", WEIGHT.replace("Normal(0.0, ", "HalfNormal(")) + function("guide_b", WRONG)
    fit = programs.ENGINE.replace("model, guide", "model_b, guide_b")
    folder.save({"m.py": pair("\n".join(sites), "\n".join(free)) + hopeless + fit})
    assert folder.main("check", "--diff")[2] == f"Would fix {count} findings in 1 file.\n"
    assert len(checks) == 2


@pytest.mark.parametrize(
    ("kind", "value", "old", "new"),
    [
        ("replace", f"{HOLE}.exp()", "a + b", "(a + b).exp()"),
        ("replace", f"abs({HOLE})", "a + b", "abs(a + b)"),
        ("replace", "1.0", "a", "1.0"),
        ("keyword", "dim=-2", "f()", "f(dim=-2)"),
        ("keyword", "dim=-2", "f(a, dim=-1)", "f(a, dim=-2)"),
        ("respell", "loc", "['lco', 'lco_2']", "['loc', 'lco_2']"),
    ],
)
def test_the_general_repairs(folder, kind, value, old, new):
    document = Document(folder.path / "m.py", f"x = {old}\n".encode())
    make = {"replace": changes.replace_expression, "keyword": changes.set_keyword, "respell": changes.respell}[kind]
    change = make(Repair(kind, Span("m.py", 1, 5, 1, 5 + len(old)), value, "lco"), document)
    assert (workspace.applied({}, [change]), change.safe) == ({document.path: f"x = {new}\n".encode()}, False)
