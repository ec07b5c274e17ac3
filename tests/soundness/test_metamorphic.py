"""A seeded slice of `python -m ci.metamorphic fixtures/metamorphic`."""

import random
from dataclasses import replace
from pathlib import Path

import pytest

import tests.support  # noqa: F401  (its settings)
from ci.metamorphic import edits
from ci.metamorphic.relations import RELATIONS, find_programs, moved, moved_but_to_unknown, violation

FOLDER = Path(__file__).parents[2] / "fixtures" / "metamorphic"
(PROJECT,) = find_programs(FOLDER / "engine_in_costly_helper")
PROGRAMS = [program for program in find_programs(FOLDER) if program.root != PROJECT.root]
SCRIPTS_FOR_SLOW_RELATIONS = {"prepend": 2, "append": 1, "pad": 4}
TRIALS = [
    pytest.param(relation, program, id=f"{relation}-{program.root.stem}")
    for relation in RELATIONS
    for program in random.Random(relation).sample(PROGRAMS, SCRIPTS_FOR_SLOW_RELATIONS.get(relation, 10))
]


@pytest.mark.parametrize("program", PROGRAMS, ids=lambda program: program.root.stem)
def test_each_script_gets_the_verdict_in_its_first_line(program):
    verdicts = {pair.verdict for pair in program.report.pairs}
    if program.source.startswith("# expect: verified"):
        assert verdicts == {"verified"}
    else:
        assert "mismatch" in verdicts or ("# may-be-unknown" in program.source and "unknown" in verdicts)


@pytest.mark.parametrize(("relation", "program"), TRIALS)
def test_the_verdicts_move_only_as_they_may(relation, program):
    assert violation(relation, program) is None


@pytest.mark.parametrize("seed", range(3))
def test_a_faulty_project_fails_however_low_the_limits(seed):
    assert violation("budget", PROJECT, seed) is None


def test_a_verdict_that_flips_or_vanishes_is_a_violation():
    report = next(program.report for program in PROGRAMS if program.source.startswith("# expect: verified"))
    unknown, mismatch = (
        replace(report, pairs=tuple(replace(pair, verdict=verdict) for pair in report.pairs))
        for verdict in ("unknown", "mismatch")
    )
    assert moved(report, unknown)
    assert not moved_but_to_unknown(report, unknown)
    assert moved_but_to_unknown(unknown, report)
    assert moved_but_to_unknown(report, mismatch)
    assert moved_but_to_unknown(report, replace(report, pairs=()))


def test_renaming_keeps_the_names_that_other_code_spells():
    source = "def f(gone, kept, spread):\n    return kept - spread * gone\nresult = f(3, kept=1, **{'spread': 2})\n"
    renamed = edits.rename_variables(source, random.Random(0))
    assert "gone" not in renamed and "result" not in renamed
    names = {}
    exec(renamed, names)
    assert -5 in names.values()
