"""Check a program before and after a change, and say whether the verdicts moved in a way that they must not."""

import os
import random
import shlex
import shutil
import tempfile
from collections import Counter
from contextlib import contextmanager
from functools import cached_property, partial
from pathlib import Path

import pyroguard
from ci.metamorphic import edits, limits
from pyroguard.api import Request, run

# This script reuses common site and parameter names, and replaces a distribution, but would run in its own process.
OTHER_SCRIPT = """\
import pyro, pyro.distributions as dist, torch

dist.Normal = dist.Cauchy

def model():
    pyro.sample("z", dist.HalfNormal(1.0))

def guide():
    pyro.sample("z", dist.Normal(pyro.param("loc", torch.zeros(7)), 1.0).to_event(1))

pyro.infer.SVI(model, guide, pyro.optim.Adam({}), pyro.infer.Trace_ELBO()).step()
"""


def find_programs(folder):
    """List the scripts below the folder. A folder with a `main.py` is one script, with the modules that it imports.

    A folder with a `case.txt` is a faulty project.
    """
    if (folder / "case.txt").exists():
        return [FaultyProject(folder)]
    if folder.suffix == ".py" or (folder / "main.py").exists():
        return [Program(folder)]
    return (
        [program for child in sorted(folder.iterdir()) for program in find_programs(child)] if folder.is_dir() else []
    )


@contextmanager
def _copy_of(root):
    """Yield a temporary folder, with a copy of the root's files if the root is a folder."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        if root.is_dir():
            shutil.copytree(root, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
            for path in (folder, *folder.rglob("*")):
                path.chmod(0o755)
        yield folder


class FaultyProject:
    """`pyroguard check --strict`, with the `args` in its `case.txt`, must fail however low the limits are."""

    def __init__(self, root):
        self.root, self.name = root, f"{root.parent.name}/{root.name}"
        case = dict(line.split(": ", 1) for line in (root / "case.txt").read_text(encoding="utf-8").splitlines())
        self.arguments = shlex.split(case["args"])

    def is_stopped(self):
        paths = tuple(Path(argument) for argument in self.arguments if not argument.startswith("--"))
        outer = Path.cwd()
        with _copy_of(self.root) as folder:
            (folder / ".git").mkdir()
            os.chdir(folder)
            try:
                report = run(Request(paths, strict=True, force_exclude="--force-exclude" in self.arguments))
            finally:
                os.chdir(outer)
        return bool(report.errors) and not _crashed(report)


class Program:
    def __init__(self, root):
        self.root, self.name = root, f"{root.parent.name}/{root.stem}"
        self.source = (root / "main.py" if root.is_dir() else root).read_text(encoding="utf-8")

    @contextmanager
    def _copied(self, source):
        with _copy_of(self.root) as folder:
            (folder / "main.py").write_text(source, encoding="utf-8")
            yield folder

    def check(self, source=None):
        with self._copied(source or self.source) as folder:
            return pyroguard.check(folder / "main.py")

    def check_beside(self, name, source):
        with self._copied(self.source) as folder:
            (folder / name).write_text(source, encoding="utf-8")
            return pyroguard.check(folder / name, folder / "main.py")

    @cached_property
    def report(self):
        return self.check()


def _verdicts(pairs):
    """List each pair's verdict and error rules in source order, since edits move lines and rename variables."""
    ordered = sorted(pairs, key=lambda pair: (pair.model.span.order, pair.guide.span.order, pair.inference))
    return [(pair.verdict, *sorted({f.rule for f in pair.findings if f.severity == "error"})) for pair in ordered]


def _said(report):
    return "; ".join(f.message for _, f in report.each_finding() if f.severity != "warning")[:400]


def moved(before, after):
    """Describe how the verdicts differ, or return None."""
    old, new = (
        _verdicts(before.pairs),
        _verdicts(pair for pair in after.pairs if not pair.model.span.path.endswith("_other.py")),
    )
    return None if old == new and not _crashed(after) else f"{old} became {new}: {_said(after)}"


def moved_but_to_unknown(before, after):
    """Describe any change of verdict but to `unknown`, or return None. A pair may vanish only if a finding says so."""
    old, new = (Counter((p.model.name, p.guide.name, p.inference, p.verdict) for p in r.pairs) for r in (before, after))
    gained = [pair for pair in new - old if pair[-1] != "unknown"]
    if gained or _crashed(after):
        return f"{list(old - new)} became {list(new - old)}: {_said(after)}"
    if new.total() < old.total() and all(finding.rule != "unverified" for _, finding in after.each_finding()):
        return f"{list(old - new)} vanished"
    return None


def _crashed(report):
    return any(finding.rule == "internal-error" for finding in report.findings)


def _edited(edit, judge, program, rng):
    return judge(program.report, program.check(edit(program.source, rng)))


def _with_another_file(program, rng):
    return moved(program.report, program.check_beside(rng.choice(("an_other.py", "the_other.py")), OTHER_SCRIPT))


def _lowered(lower, program, rng):
    if isinstance(program, FaultyProject):
        with lower(rng) as lowered:
            return None if program.is_stopped() else f"the project passes, or the check crashes, with {lowered}"
    before = program.report
    with lower(rng) as lowered:
        fault = moved_but_to_unknown(before, program.check())
    return fault and f"{fault}, with {lowered}"


RELATIONS = {
    "rename": partial(_edited, edits.rename_variables, moved),
    "comment": partial(_edited, edits.add_comments, moved),
    "prepend": partial(_edited, edits.prepend_unrelated_code, moved),
    "append": partial(_edited, edits.append_unrelated_code, moved),
    "files": _with_another_file,
    "pad": partial(_edited, edits.pad_functions, moved_but_to_unknown),
    "budget": partial(_lowered, limits.lower_budget),
    "constants": partial(_lowered, limits.lower_constants),
}


def applies(relation, program):
    return isinstance(program, Program) or relation in ("budget", "constants")


def violation(relation, program, seed=0):
    """Describe how the program breaks the relation, or return None."""
    return RELATIONS[relation](program, random.Random(f"{relation} {program.name} {seed}"))
