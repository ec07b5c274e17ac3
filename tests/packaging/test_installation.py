"""pyroguard as its users get it: from a wheel, from git, through pre-commit and as a GitHub action."""

import json
import os
import re
import shutil
import sys

import pytest
import yaml

from tests.programs import IMPORTS, MISMATCH, ROOT, SPLIT, git, notebook, run, save

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses bash and bin/")
SHIPPED = "pyroguard rules ci pyproject.toml README.md LICENSE action.yml .pre-commit-hooks.yaml"
ACTION = yaml.safe_load((ROOT / "action.yml").read_text())


def succeed(*command, **options):
    done = run(*command, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """The working tree as a repository of its own, so that changes not yet committed are tested too."""
    folder = tmp_path_factory.mktemp("clone")
    for name in SHIPPED.split():
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            shutil.copy(ROOT / name, folder)
    commit(folder)
    return folder


def commit(folder):
    git(folder, "init")
    git(folder, "add", ".")
    git(folder, "commit", "--no-gpg-sign", "--message", "Start")


@pytest.mark.install
def test_from_a_wheel_and_from_git_without_torch(clone, tmp_path):
    pip = (sys.executable, "-m", "pip", "--disable-pip-version-check")
    succeed(sys.executable, "-m", "venv", "--without-pip", tmp_path / "env")
    succeed(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, clone)
    save(tmp_path, {"project/m.py": MISMATCH})
    into = (*pip, "--python", tmp_path / "env")
    for source in (*tmp_path.glob("*.whl"), f"git+{clone.as_uri()}"):
        succeed(*into, "install", "--no-compile", source)
        done = run(tmp_path / "env/bin/pyroguard", "check", "--no-cache", cwd=tmp_path / "project")
        assert (done.returncode, done.stdout.split(":")[0]) == (1, "error[guide-outside-support]")
        assert succeed(tmp_path / "env/bin/pyroguard", "explain", "unverified").startswith("# unverified")
        assert list(tmp_path.glob("env/lib/*/site-packages/pyroguard/py.typed"))
        assert not list(tmp_path.glob("env/lib/*/site-packages/torch"))
        succeed(*into, "uninstall", "--yes", "pyroguard")


@pytest.mark.install
def test_pre_commit_rechecks_the_guide_of_a_staged_model(clone, tmp_path):
    project = tmp_path / "project"
    hook = {"repo": str(clone), "rev": git(clone, "rev-parse", "HEAD").strip(), "hooks": [{"id": "pyroguard"}]}
    save(project, SPLIT | {".pre-commit-config.yaml": yaml.dump({"repos": [hook]}), "old.py": MISMATCH})
    commit(project)

    def stage(files):
        save(project, files)
        git(project, "add", ".")
        done = run(sys.executable, "-m", "pre_commit", "run", cwd=project, PRE_COMMIT_HOME=str(tmp_path / "home"))
        return done.returncode, re.findall(r"--> (.*?):", done.stdout)

    assert stage({"models.py": SPLIT["models.py"] + "# no harm\n"}) == (0, [])
    assert stage({"models.py": SPLIT["models.py"].replace("HalfNormal(1.0)", "Beta(1.0, 1.0)")}) == (1, ["guides.py"])
    assert stage({"models.py": SPLIT["models.py"], "n.ipynb": notebook(MISMATCH)}) == (1, ["n.ipynb"])
    assert not list(tmp_path.glob("home/*/py_env*/lib/*/site-packages/torch"))


@pytest.mark.install
def test_the_steps_of_the_action(clone, tmp_path):
    project = tmp_path / "project"
    save(project, {"my models/m.py": MISMATCH, "$(touch x)/m.py": IMPORTS, "other/m.py": MISMATCH})
    context = {
        "steps.python.outputs.python-path": sys.executable,
        "inputs.paths": "'my models'\n'$(touch x)'",
        "inputs.args": "--strict --ignore unused-ignore",
        "inputs.sarif-file": "reports/out.sarif",
    }
    runner = {"RUNNER_TEMP": tmp_path, "GITHUB_ACTION_PATH": clone, "GITHUB_STEP_SUMMARY": tmp_path / "summary.md"}
    results = []
    for step in ACTION["runs"]["steps"][1:]:
        variables = {name: context[value.strip("${ }")] for name, value in step["env"].items()}
        results.append(run("bash", "-eo", "pipefail", "-c", step["run"], cwd=project, **variables, **runner))
    assert [done.returncode for done in results] == [0, 1], results
    assert re.findall(r"^::error file=(.*?,line=\d+)", results[1].stdout, re.M) == [
        "my models/m.py,line=10",
        "my models/m.py,line=6",
    ]
    assert (tmp_path / "summary.md").read_text().count("| mismatch |") == 1
    assert len(json.loads((project / "reports/out.sarif").read_text())["runs"][0]["results"]) == 1
    assert not (project / "x").exists()


def test_no_input_is_pasted_into_a_script():
    assert not any("${{" in step.get("run", "") for step in ACTION["runs"]["steps"])


@pytest.mark.skipif(not shutil.which("actionlint"), reason="actionlint is not installed; .ci/run fetches it")
def test_actionlint(tmp_path):
    """It checks an action through the workflows that use it, and the action's steps only as those of a workflow."""
    workflows = {path.name: path.read_text() for path in (ROOT / "ci/workflows").glob("*.yml")}
    assert workflows
    workflows |= {f"local-{name}": text.replace("OWNER/pyroguard@main", "./") for name, text in workflows.items()}
    inputs = {name: {"type": "string"} for name in ACTION["inputs"]}
    job = {"runs-on": "ubuntu-latest", "steps": ACTION["runs"]["steps"]}
    workflows["steps.yml"] = yaml.dump({"on": {"workflow_call": {"inputs": inputs}}, "jobs": {"steps": job}})
    save(tmp_path, {f".github/workflows/{name}": text for name, text in workflows.items()})
    shutil.copy(ROOT / "action.yml", tmp_path)
    git(tmp_path, "init")
    assert succeed("actionlint", cwd=tmp_path) == ""
