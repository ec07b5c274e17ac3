"""The table of limits in docs/files.md gives the values that the code uses."""

import pytest

from pyroguard.frontend.budget import Limits
from pyroguard.logic.work import COMPARISON_STEPS
from tests.programs import ROOT

LIMITS = Limits()
ROWS = {
    "one run of a model or a guide": LIMITS.side_steps,
    "all the runs of one pair": LIMITS.pair_steps,
    "searches for a fault": LIMITS.search_steps,
    "compare one pair's sides": COMPARISON_STEPS,
    "one top-level statement": LIMITS.statement_steps,
    "one call in a script": LIMITS.call_steps,
    "calls of one function": LIMITS.function_steps,
    "function that a pair needs": LIMITS.needed_steps,
    "statement with all its calls": LIMITS.inference_steps,
    "the same for a search": LIMITS.ample_steps,
    "until an engine runs": LIMITS.setup_steps,
    "before it is given up": LIMITS.giving_up_steps,
    "a guessed side": LIMITS.exploring_steps,
    "a callback draws sites": LIMITS.probe_steps,
    "the same outside a pair": LIMITS.script_probe_steps,
    "further runs of a file": LIMITS.refuellings,
    "nested calls": LIMITS.call_depth,
}


@pytest.mark.parametrize(("words", "value"), ROWS.items())
def test_the_page_gives_the_limit(words, value):
    lines = (ROOT / "docs" / "files.md").read_text(encoding="utf-8").splitlines()
    (row,) = (line for line in lines if line.startswith("|") and words in line)
    assert row.endswith(f"| {value:,} |")
