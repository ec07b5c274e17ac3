"""Running the evaluator and the checker on a piece of source."""

import os
import sys
import tempfile
import textwrap
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from pyroguard.frontend.budget import Limits
from pyroguard.frontend.syntax import variables
from pyroguard.pairs.discover import module_run
from pyroguard.pairs.discover.module_run import ModuleRun
from pyroguard.project.project import Project

os.environ.setdefault("PYROGUARD_DEBUG", "1")
sys.setrecursionlimit(max(sys.getrecursionlimit(), 10_000))

PRELUDE = """\
import torch, pyro, pyro.distributions as dist
from pyro import poutine
from pyro.distributions import constraints
from pyro.infer import SVI, Importance, Trace_ELBO, TraceEnum_ELBO
from pyro.optim import Adam
"""


@dataclass
class Evaluated:
    module_run: ModuleRun

    @property
    def ev(self):
        return self.module_run.ev

    def value(self, name):
        return variables.load_global(self.ev, self.module_run.scope, name)


def _on_file(source, action, files=None):
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder).resolve()
        for name, text in {"main.py": PRELUDE + textwrap.dedent(source), **(files or {})}.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_text(textwrap.dedent(text), encoding="utf-8")
        return action(Project(root), root / "main.py")


def evaluate(source, files=None):
    """The usual imports are put in front of the source."""
    return _on_file(source, lambda project, path: Evaluated(ModuleRun(project, path)), files)


def check(source, files=None):
    from pyroguard.analysis import analyse_file

    return _on_file(source, analyse_file, files)


def checked(source, files=None):
    """The one pair in the source, with its programs and types."""
    from pyroguard.analysis import check_file

    (pair,) = _on_file(source, check_file, files)
    return pair


def verdict(source, files=None):
    (pair,) = check(source, files).pairs
    return pair.verdict


def rules(source, files=None):
    report = check(source, files)
    return sorted({f.rule for f in (*report.findings, *(f for pair in report.pairs for f in pair.findings))})


def with_limits(monkeypatch, **limits):
    monkeypatch.setattr(module_run, "Limits", partial(Limits, call_steps=300, **limits))
