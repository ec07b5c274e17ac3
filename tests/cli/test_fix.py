"""`check --fix` and `check --diff`. In a program, `«old|new»` marks what the fix must change."""

import codecs
import json
import os
import re

import pytest

from tests import programs
from tests.programs import ENGINE, IMPORTS

HEAD = IMPORTS + "import torch\n"
WEIGHT = 'pyro.sample("weight", dist.Normal(0.0, 1.0))'
TYPO = WEIGHT.replace("weight", "«wieght|weight»")
WRONG = WEIGHT.replace("weight", "wieght")
VECTOR = 'pyro.sample("weight", dist.Normal(torch.zeros(3), 1.0).to_event(1))'
SCALED = 'pyro.sample("weight", dist.Normal(0.0, scale))'
POSITIVE = "«|, constraint=dist.constraints.positive»"
LOOP = 'for i in range({}):\n    pyro.sample(f"weight_{{i}}", dist.Normal(0.0, 1.0))'
HELPER = "def draw(name):\n    pyro.sample(name, dist.Normal(0.0, 1.0))\n"


def function(name, body):
    return f"\n\ndef {name}():\n" + "".join(f"    {line}\n" for line in body.splitlines())


def pair(model, guide, head=HEAD):
    return head + function("model", model) + function("guide", guide) + ENGINE


def scale(initial, tail=""):
    return pair(WEIGHT, f'scale = pyro.param("scale", {initial}{tail})\n{SCALED}')


def versions(program):
    return [re.sub(r"«(.*?)\|(.*?)»", rf"\{side}", program, flags=re.DOTALL) for side in (1, 2)]


FIXABLE = {
    "name": pair(WEIGHT, TYPO),
    "keyword": pair(WEIGHT, "pyro.sample(fn=dist.Normal(0.0, 1.0), name='«wieght|weight»')  # wieght"),
    "unrolled": pair(LOOP.format(3), LOOP.format(3).replace("weight", "«wieght|weight»")),
    "template": pair(LOOP.format(5000), LOOP.format(5000).replace("weight", "«wieght|weight»")),
    "format": pair(LOOP.format(3), LOOP.format(3).replace('f"weight_{i}"', '"«wieght|weight»_{}".format(i)')),
    "helper": pair(WEIGHT, 'draw("«wieght|weight»")', HEAD + HELPER),
    "event": pair(VECTOR, VECTOR.replace(".to_event(1)", "«|.to_event(1)»")),
    "more_events": pair(
        VECTOR.replace("(3)", "(2, 3)").replace("(1)", "(2)"), VECTOR.replace("(3)", "(2, 3)").replace("(1)", "(«1|2»)")
    ),
    "name_then_event": pair(
        VECTOR, VECTOR.replace(".to_event(1)", "«|.to_event(1)»").replace("weight", "«wieght|weight»")
    ),
    "scale": scale("torch.tensor(0.5)", POSITIVE),
    "lazy_scale": scale("(lambda: torch.rand(()))", POSITIVE),
    "long_call": pair(
        WEIGHT,
        'scale = pyro.param(\n    "scale",\n    torch.ones(()),  # wide'
        f"«|\n    constraint=dist.constraints.positive,»\n)\n{SCALED}",
    ),
    "imported": scale("torch.tensor(0.5)", "«|, constraint=c.positive»").replace(
        "import torch\n", "import torch\nfrom torch.distributions import constraints as c\n"
    ),
    "shadowed": pair(
        WEIGHT,
        'dist = 2.0\ns = pyro.param("s", torch.ones(())«|, constraint=pyro.distributions.constraints.positive»)\n'
        'pyro.sample("weight", pyro.distributions.Normal(dist, s))',
    ),
    "probability": pair(
        'pyro.sample("z", dist.Bernoulli(0.5))',
        'p = pyro.param("p", torch.tensor(0.5)«|, constraint=dist.constraints.unit_interval»)\n'
        'pyro.sample("z", dist.Bernoulli(p))',
    ),
    "both_arguments": pair(
        'pyro.sample("p", dist.Beta(1.0, 1.0))',
        f'a = pyro.param("a", torch.ones(()){POSITIVE})\nb = pyro.param("b", 2 * torch.ones(()){POSITIVE})\n'
        'pyro.sample("p", dist.Beta(a, b))',
    ),
    "scales_in_a_loop": pair(
        LOOP.format(3), LOOP.format(3).replace("1.0", f'pyro.param(f"s_{{i}}", torch.ones(()){POSITIVE})')
    ),
    "declared_outside": pair(
        WEIGHT, f'scale = pyro.param("scale")\n{SCALED}', HEAD + f'pyro.param("scale", torch.ones(()){POSITIVE})\n'
    ),
    "new_import": pair(
        'sample("a", Normal(0.0, 1.0))\nsample("b", Normal(0.0, 1.0))',
        'sample("a", Normal(0.0, param("s", ones(())«|, constraint=constraints.positive»)))\n'
        'sample("b", Normal(0.0, param("t", ones(())«|, constraint=constraints.positive»)))',
        "«|from pyro.distributions import constraints\n»from pyro import infer, optim, param, sample\n"
        "from pyro.distributions import Normal\nfrom torch import ones\n",
    )
    .replace("pyro.infer", "infer")
    .replace("pyro.optim", "optim"),
}
LEFT = {
    "two_twins": pair(
        "\n".join(WEIGHT.replace("weight", name) for name in ("beta_a", "beta_b")), WEIGHT.replace("weight", "beta_c")
    ),
    "no_better": pair(WEIGHT.replace("Normal(0.0, ", "HalfNormal("), WRONG),
    "spelt_twice": pair(WEIGHT, 'draw("wieght")', HEAD + HELPER + 'KEY = "wieght_loc"\n'),
    "wrong_size": pair(VECTOR, VECTOR.replace("(3)", "(4)").replace(".to_event(1)", "")),
    "zero": scale("torch.zeros(())"),
    "negative": scale("torch.tensor(-1.0)"),
    "random_sign": scale("torch.randn(())"),
    "some_negative": pair(VECTOR, VECTOR.replace("1.0", 'pyro.param("s", torch.tensor([1.0, -1.0, 1.0]))')),
    "explicitly_real": scale("torch.ones(())", ", constraint=dist.constraints.real"),
    "packed": pair(
        WEIGHT, 'both = pyro.param("both", torch.ones(2))\npyro.sample("weight", dist.Normal(both[0], both[1]))'
    ),
    "shared_call": pair(
        WEIGHT, 'pyro.sample("weight", dist.Normal(*[pyro.param(f"q_{n}", torch.ones(())) for n in "ab"]))'
    ),
    "commented": pair(WEIGHT, WRONG + "  # pyroguard: ignore[missing-in-guide]"),
}


def saved(folder, name):
    return (folder.path / name).read_bytes()


def test_what_has_one_right_answer_is_fixed(folder):
    folder.save({f"{name}.py": versions(program)[0] for name, program in FIXABLE.items()})
    before = json.loads(folder.installed("check", "--output-format", "json").stdout)
    assert {f["path"] for f in programs.findings(before) if f["fixable"]} == {f"{name}.py" for name in FIXABLE}
    done = folder.installed("check", "--fix", "--output-format", "json")
    assert {name: saved(folder, f"{name}.py").decode() for name in FIXABLE} == {
        name: versions(program)[1] for name, program in FIXABLE.items()
    }
    report = json.loads(done.stdout)
    assert (done.returncode, programs.findings(report), set(programs.verdicts(report))) == (0, [], {"verified"})
    assert len(report.pop("fixed")) == len(FIXABLE) + 3
    assert json.loads(folder.installed("check", "--output-format", "json").stdout) == report  # from the cache


def test_the_rest_is_left(folder):
    files = {f"{name}.py": program for name, program in LEFT.items()}
    done = folder.save(files).installed("check", "--fix", "--output-format", "json")
    assert {name: saved(folder, name).decode() for name in files} == files
    report = json.loads(done.stdout)
    assert {f["path"] for f in programs.findings(report) if not f["fixable"]} == files.keys() - {"commented.py"}
    assert (done.returncode, "fixed" in report) == (1, False)


def test_every_other_byte_stays(folder):
    def forms(text):
        text = text.replace("    sample(", '    "é";sample(').rstrip()
        head, _, rest = text.partition("\n\n")
        cells = json.loads(programs.notebook("# Título", head, "%matplotlib inline\n'😀'\n" + rest))
        cells["cells"][1]["outputs"] = [{"output_type": "stream", "source": "wieght", "text": ["1e-07"]}]
        joined = {**cells, "cells": [{**cell, "source": "".join(cell["source"])} for cell in cells["cells"]]}
        return {
            "crlf.py": text.replace("\n", "\r\n").encode(),
            "cr.py": text.replace("\n", "\r").encode(),
            "bom.py": codecs.BOM_UTF8 + text.encode(),
            "latin.py": f"# coding: latin-1\n{text}".encode("latin-1"),
            "escaped.ipynb": json.dumps(cells, indent=1).encode(),
            "tabs.ipynb": json.dumps(cells, indent="\t", ensure_ascii=False).replace("\n", "\r\n").encode(),
            "joined.ipynb": json.dumps(joined, separators=(",", ":")).encode(),
        }

    program = FIXABLE["new_import"].replace('"a"', '"alpha"', 1).replace('"a"', '"«alhpa|alpha»"')
    before, after = map(forms, versions(program))
    folder.save(before)
    os.chmod("crlf.py", 0o750)
    assert folder.installed("check", "--fix", "--no-cache").returncode == 0
    assert {name: saved(folder, name) for name in os.listdir()} == after
    assert os.stat("crlf.py").st_mode & 0o777 == 0o750


def test_diff_writes_nothing_and_fix_says_what_it_did(folder):
    before, after = versions(FIXABLE["name"])
    folder.save({"a.py": before})
    done = folder.installed("check", "--diff", "--fix")
    assert (done.returncode, done.stderr) == (1, "Would fix 1 finding in 1 file.\n")
    assert done.stdout.startswith("--- a.py\n+++ a.py\n")
    assert f"\n-    {WRONG}\n+    {WEIGHT}\n" in done.stdout
    assert saved(folder, "a.py").decode() == before
    done = folder.installed("check")
    assert (done.returncode, done.stdout.count("[*]")) == (1, 2)
    done = folder.installed("check", "--fix")
    assert done.stdout == "fixed a.py:11: renamed `wieght` to `weight`\n\n1 pair: 1 verified. 1 finding fixed.\n"
    assert saved(folder, "a.py").decode() == after
    folder.save({"b.py": programs.MISMATCH})
    done = folder.installed("check", "--diff")
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "Nothing to fix.\n")


@pytest.fixture
def split(folder):
    train = "import pyro\nfrom guides import guide\n" + HEAD + function("model", WEIGHT) + ENGINE
    return folder.save({"pyproject.toml": "", "guides.py": HEAD + function("guide", WRONG), "train.py": train})


def test_only_the_files_asked_for_are_touched(split):
    assert "[*]" not in split.installed("check", "train.py").stdout
    assert split.installed("check", "--fix", "train.py").returncode == 1
    assert b"wieght" in saved(split, "guides.py")
    assert split.installed("check", "--fix", "guides.py").returncode == 0
    assert b"wieght" not in saved(split, "guides.py")


def test_no_other_pair_may_get_worse(split):
    split.save({"other.py": saved(split, "train.py").replace(b"weight", b"wieght")})
    named = ("--model", "train.py:model", "--guide", "guides.py:guide")
    assert split.installed("check", "--fix", *named).returncode == 1
    assert b"wieght" in saved(split, "guides.py")
    os.remove("other.py")
    assert split.installed("check", "--fix", *named).returncode == 0


def test_hidden_findings_are_left(split):
    split.installed("check", "--write-baseline", "old.json")
    for options in (("--baseline", "old.json"), ("--ignore", "missing-in-guide")):
        assert split.installed("check", "--fix", *options).returncode == 0
        assert b"wieght" in saved(split, "guides.py")
    assert "--diff writes nothing" in split.refusal("check", "--diff", "--write-baseline", "new.json")


def test_a_read_only_file_is_refused(split):
    os.chmod("guides.py", 0o444)
    done = split.installed("check", "--fix")
    assert (done.returncode, b"wieght" in saved(split, "guides.py")) == (2, True)
    assert "`guides.py` is read-only" in done.stderr
