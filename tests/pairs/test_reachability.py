"""Which files of a package are worth evaluating, though they don't import Pyro themselves."""

import pytest

from pyroguard.pairs.discover.reachability import may_hold_pairs
from pyroguard.project.project import Project
from tests.programs import IMPORTS, save

LIBRARY = f"""{IMPORTS}
TRAINERS = {{}}

def register(cls):
    TRAINERS[cls.__name__] = cls
    return cls

def make(name):
    return TRAINERS[name]

Engine = pyro.infer.SVI

class Base:
    def guide(self): pass

@register
class Trainer:
    def fit(self, model, proposal):
        pyro.infer.SVI(model, proposal, None, None).step()

default = Trainer()

def load(path):
    "It has nothing to do with SVI or a Trainer."
    return isinstance(path, Trainer)
"""


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("from lib import Trainer\nTrainer().fit(f, g)", True),
        ("from lib import Trainer as T\nclass Mine(T): pass", True),
        ("import lib\ndef main():\n    lib.default.fit(f, g)", True),
        ("from lib import TRAINERS\nTRAINERS['a']().fit(f, g)", True),
        ("import lib\ngetattr(lib, input())().fit(f, g)", True),
        ("from lib import *\nload(1)", True),
        ("from lib import load\ndef guide(): pass", True),
        ("from lib import make\nmake('Trainer')().fit(f, g)", True),
        ("import lib\ndef use(module):\n    module.default.fit(f, g)\nuse(lib)", True),
        ("from lib import (load,  # (not this)\n    Trainer)\nx = f'{Trainer()} # y'", True),
        ("from lib import Base\nclass Mine(Base):\n    def model(self): pass", True),
        ("from lib import Engine\nEngine(f, g, None, None).step()", True),
        ("from lib import load\n# A Trainer runs SVI on a guide.\ndef f(): load('no Trainer here')", False),
        ("from lib import load\ndef fit(net):\n    net.fit(load('x'))", False),
        ("from lib import Trainer\n__all__ = ['Trainer']", False),
    ],
)
def test_a_file_is_evaluated_only_if_its_names_can_lead_to_an_engine(tmp_path, code, expected):
    save(tmp_path, {"lib.py": LIBRARY, "main.py": code})
    assert may_hold_pairs(Project(tmp_path), tmp_path / "main.py") == expected
