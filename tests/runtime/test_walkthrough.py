import re
from pathlib import Path

import pyro
import pytest
import torch

PAGE = Path(__file__).parents[2] / "docs" / "inference.md"


def test_the_page_runs_and_reaches_the_answer_that_it_states():
    program = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)), program)
    for sampler in ("posterior", "one_pass"):
        assert program["chance_of_fault"](program[sampler]) == pytest.approx(0.347, abs=0.06)
    assert pyro.param("loc").item() == pytest.approx(0.75, abs=0.2)
    assert pyro.param("scale").item() == pytest.approx(0.71, abs=0.2)
    assert len(program["offsets"]) / 800 == pytest.approx(0.347, abs=0.06)
    assert torch.stack(program["offsets"]).mean() == pytest.approx(0.75, abs=0.2)
    assert program["predicted"].mean() == pytest.approx(0.26, abs=0.15)
