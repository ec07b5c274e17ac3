"""Each package imports only what lies below it."""

import ast
import sys

import pytest

import pyroguard
from tests.programs import ROOT, run

PACKAGE = ROOT / "pyroguard"
VALUES = {"values", "logic", "calculus"}
PAIRS = {"pairs", "frontend", "library", "project", *VALUES}
ANALYSIS = {"analysis", "checks", "compare", "guidetypes", *PAIRS}
MAY_IMPORT = {  # besides itself and `findings`
    "findings": set(),
    "project": set(),
    "calculus": set(),
    "logic": {"calculus"},
    "values": VALUES,
    "frontend": {"project", *VALUES},
    "library": VALUES,
    "pairs": PAIRS,
    "guidetypes": {"logic", "calculus"},
    "compare": {"guidetypes", "logic", "calculus"},
    "checks": {"pairs", "library", *VALUES},
    "analysis": ANALYSIS,
    "api": ANALYSIS,
    "report": set(),
    "rewrite": {"api", "report", *ANALYSIS},
    "runtime": set(),
    "cli": {"rewrite", "api", "report", *ANALYSIS},
    "__init__": {"api", "project", "runtime"},
    "__main__": {"cli"},
}
ONLY_IN = {
    "torch": {"runtime"},
    "pyro": {"runtime"},
    "greenlet": {"runtime"},
    "z3": {"logic"},
    "libcst": {"project", "frontend", "pairs", "analysis", "rewrite"},
}


def imported(path):
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = path.relative_to(ROOT).parts[: -node.level] if node.level else ()
            yield from ([*base, *filter(None, (node.module or "").split(".")), alias.name] for alias in node.names)


def test_packages_obey_the_table():
    breaches = set()
    for path in PACKAGE.rglob("*.py"):
        owner = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        allowed = {owner, "findings", "__version__", *MAY_IMPORT[owner]}
        for top, *rest in imported(path):
            if (top == "pyroguard" and rest and rest[0] not in allowed) or owner not in ONLY_IN.get(top, {owner}):
                breaches.add(f"{path.relative_to(PACKAGE)} imports {'.'.join([top, *rest[:1]])}")
    assert breaches == set()


def test_importing_the_package_loads_nothing_else():
    code = "import __future__, sys; before = set(sys.modules); import pyroguard; print(*set(sys.modules) - before)"
    assert run(sys.executable, "-c", code).stdout == "pyroguard\n"


def test_every_public_name_loads():
    assert all(callable(getattr(pyroguard, name)) for name in pyroguard.__all__)
    assert not hasattr(pyroguard, "absent")


def test_guide_for_changes_nothing():
    assert pyroguard.guide_for(len, inference="mh")(print) is print
    with pytest.raises(ValueError, match="'SVI'"):
        pyroguard.guide_for(len, inference="SVI")
