"""Files that are large or broken in ways that are none of the checker's business, and values past its limits."""

import pytest

from tests.programs import ENGINE, IMPORTS, SPLIT, VERIFIED, findings, notebook, verdicts

ICON = "ICON = (\n" + '    b"aGVsbG8gd29ybGQ="\n' * 600 + ")\n"
TABLE = 'CSV = """\n' + "2020-01-01,1,2,3,4,5,6,7,8,9\n" * 40_000 + '"""\n'
ORDINARY = {
    "icon.py": VERIFIED + ICON,
    "table.py": VERIFIED + TABLE,
    "table.ipynb": notebook(VERIFIED, TABLE),
    "rules.py": VERIFIED + ("# " + "=" * 76 + "\n") * 2000,
}
FOREIGN = {
    "two.py": "print 'x'\n",
    "latin.py": b"import os\n# caf\xe9\n",
    "wide.py": "import os\n".encode("utf-16"),
    "template.py": "{% if x %}\n",
    "cut.ipynb": notebook("import os")[:30],
}


def test_limits_count_only_syntax(folder):
    report = folder.save(ORDINARY).check("--strict")
    assert (verdicts(report), findings(report)) == (["verified"] * len(ORDINARY), [])


def test_a_file_without_pyro_cannot_fail_a_run(folder):
    report = folder.save({**FOREIGN, "sum.py": "x = " + " + ".join("1" * 600), "m.py": VERIFIED}).check("--strict")
    assert {found["path"]: found["severity"] for found in findings(report)} == dict.fromkeys(FOREIGN, "note")


@pytest.mark.parametrize("line", ["from train import model", "import os, train", "from lib import fit", "import pyro"])
def test_a_broken_file_that_may_reach_pyro_fails_it(folder, line):
    folder.save({**SPLIT, "lib/__init__.py": "", "lib/fit.py": IMPORTS, "run.py": line.encode() + b"\n# caf\xe9\n"})
    assert [(found["path"], found["severity"]) for found in findings(folder.check())] == [("run.py", "error")]


@pytest.mark.parametrize(
    "value",
    [
        "functools.reduce(lambda s, _: s + s, range(60), 'a')",
        "functools.reduce(lambda t, _: t * t, range(60), torch.tensor(3))",
        "dist.Normal(0.0, 1.0).to_event(10**9)",
        "dist.Normal(0.0, 1.0).to_event(-10**9)",
        "dist.TransformedDistribution(dist.Normal(0, 1), dist.transforms.AffineTransform(0, 1, event_dim=10**9))",
    ],
)
def test_a_value_past_a_limit_gets_an_answer(folder, value):
    model = f"def model():\n    pyro.sample('a', dist.Uniform(0.0, {value}))\n"
    guide = "def guide():\n    pyro.sample('a', dist.Beta(1.0, 1.0))\n"
    report = folder.save({"m.py": IMPORTS + "import functools, torch\n" + model + guide + ENGINE}).check()
    assert verdicts(report) == ["verified" if "t * t" in value else "unknown"]  # A square of 3 or more is above 1.


@pytest.mark.parametrize(("last", "verdict"), [("{x.name}_last_{t}", "verified"), ("{x.name}_7_{t}", "mismatch")])
def test_many_computed_names_are_still_decided(folder, last, verdict):
    names = [f"{{x.name}}_{n}_{{t}}" for n in range(100)] + [last]
    body = "".join(f"    for t in range(len(x)):\n        pyro.sample(f'{n}', dist.Normal(0.0, 1.0))\n" for n in names)
    assert verdicts(folder.save({"m.py": f"{IMPORTS}def model(x):\n{body}def guide(x):\n{body}"}).check()) == [verdict]
