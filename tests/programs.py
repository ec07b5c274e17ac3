"""Small Pyro programs, and ways to save and check them, for the tests of everything around the analyser."""

import json
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
COMMAND = Path(sys.executable).with_name("pyroguard")

IMPORTS = "import pyro\nimport pyro.distributions as dist\n"
MODEL = '\n\ndef model():\n    pyro.sample("sigma", dist.HalfNormal(1.0))\n'
RIGHT_GUIDE = '\n\ndef guide():\n    pyro.sample("sigma", dist.LogNormal(0.0, 1.0))\n'
WRONG_GUIDE = '\n\ndef guide():\n    pyro.sample("sigma", dist.Normal(0.0, 1.0))\n'
OPAQUE_GUIDE = "\n\ndef guide():\n    import elsewhere\n\n    elsewhere.mystery()\n"
ENGINE = "\n\npyro.infer.SVI(model, guide, pyro.optim.Adam({}), pyro.infer.Trace_ELBO()).step()\n"

VERIFIED = IMPORTS + MODEL + RIGHT_GUIDE + ENGINE
MISMATCH = IMPORTS + MODEL + WRONG_GUIDE + ENGINE  # the model's site is on line 6, the guide's at 10:26
UNKNOWN = IMPORTS + MODEL + OPAQUE_GUIDE + ENGINE
# One pair over three files. Its verdict is `verified`.
SPLIT = {
    "models.py": IMPORTS + MODEL,
    "guides.py": IMPORTS + RIGHT_GUIDE,
    "train.py": "import pyro\nfrom guides import guide\nfrom models import model\n" + ENGINE,
}


def save(folder, files):
    for name, content in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())


def notebook(*cells, **metadata):
    """A cell that starts with `# ` is Markdown."""
    listed = [
        {"cell_type": "markdown" if cell.startswith("# ") else "code", "metadata": {}, "source": cell.splitlines(True)}
        for cell in cells
    ]
    return json.dumps({"cells": listed, "metadata": metadata, "nbformat": 4, "nbformat_minor": 5}, indent=1)


def verdicts(report):
    return [pair["verdict"] for pair in report["pairs"]]


def findings(report):
    return [finding for pair in report["pairs"] for finding in pair["findings"]] + report["findings"]


def rules(report):
    return [finding["rule"] for finding in findings(report)]


def environment(**variables):
    """This process's environment, without what would change the command's output or point git elsewhere."""
    dropped = ("NO_COLOR", "FORCE_COLOR", "COLUMNS", "GITHUB_", "GIT_DIR", "GIT_INDEX_FILE", "GIT_WORK_TREE")
    return {name: value for name, value in os.environ.items() if not name.startswith(dropped)} | variables


def run(*command, cwd=None, **variables):
    return subprocess.run(
        command, cwd=cwd, env=environment(**variables), capture_output=True, encoding="utf-8", timeout=300
    )


def git(folder, *arguments):
    done = run("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", *arguments, cwd=folder)
    assert done.returncode == 0, done.stderr
    return done.stdout
