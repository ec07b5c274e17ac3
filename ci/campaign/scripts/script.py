"""This module holds a script's tree and prints its text."""

import re
from dataclasses import dataclass
from pathlib import Path

from ci.campaign.tables import read_forms
from ci.campaign.tree import spell

FORMS = read_forms(Path(__file__).with_name("forms"))
# This table maps a word to the code that a script which uses it needs at its top.
PREAMBLE = {
    **{name: f"import {name}" for name in ("contextlib", "copy", "functools", "operator", "timeit")},
    "ThreadPoolExecutor": "from concurrent.futures import ThreadPoolExecutor",
    "nn": "from torch import nn",
    **{name: f"from pyro import {name}" for name in ("infer", "poutine")},
    "scope": "from pyro.contrib.autoname import scope",
    "constraints": "from pyro.distributions import constraints",
    **{name: f"from pyro.infer import {name}" for name in ("autoguide", "config_enumerate")},
    **{
        f"{kind}Reparam": f"from pyro.infer.reparam import {kind}Reparam"
        for kind in ("Auto", "DiscreteCosine", "Haar", "LocScale", "Minimal", "Transform")
    },
    **{name: f"from pyro.nn import {name}" for name in ("PyroModule", "PyroParam", "PyroSample")},
    "to_pyro_module_": "from pyro.nn.module import to_pyro_module_",
    **{name: f"from torch.utils.data import {name}" for name in ("DataLoader", "Dataset", "TensorDataset")},
    "CONFIG": 'CONFIG = {"extra": False, "size": 3}',
    "EXTRA": "EXTRA = False",
    "switches": "switches = np.zeros(2, dtype=bool)",
    "labels": "labels = np.array([0, 1, 1, 2])",
    "history": "history = []",
    "settings": """\
class Settings:
    def __init__(self):
        self.extra, self.calls = False, 0
    def switch(self, on):
        self.extra = on
settings = Settings()""",
    "tabulate": """\
def clean(value):
    return value * 2 + 1
def tabulate():
    return [[clean(value) for value in range(20)] for _ in range(5)]""",
}


def _words(text):
    return set(re.findall(r"\w+", text))


@dataclass(frozen=True)
class Script:
    """The body has the sides' definitions, and then the statements that use them."""

    body: tuple

    @property
    def source(self):
        top, definitions = {}, [node for node in self.body if node.form.endswith("sides")]
        text = spell(tuple(node for node in self.body if node not in definitions), "model", top)
        # A side that no engine gets would be paired by its name, and the run would say nothing of that pair.
        used = _words(text)
        sides = [
            spell(node, side, top)
            for node in definitions
            for side in ("model", "guide")
            if f"{side}{node.fields['k']}" in used
        ]
        parts = [*top, *sides, text]
        needed = _words("\n".join(parts))
        preamble = [lines for word, lines in PREAMBLE.items() if word in needed]
        return "\n".join(["import numpy as np, torch, pyro, pyro.distributions as dist", *preamble, *parts, ""])
