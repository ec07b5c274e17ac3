"""Reading a PyroModule's attribute by a computed name may draw a site."""

import pytest

from tests.support import verdict

PAIR = """
from pyro.infer.autoguide.guides import deep_getattr
from pyro.nn import PyroModule, PyroParam, PyroSample
class Box(PyroModule):
    def __init__(self):
        super().__init__()
        self.w_0 = {held}
    def forward(self): pass
class Top(PyroModule):
    def __init__(self):
        super().__init__()
        self.box = Box()
    def forward(self, name):
        {read}
        pyro.sample("z", dist.Normal(0.0, 1.0))
def guide(name):
    pyro.sample("z", dist.Normal(0.0, 1.0))
def train(name):
    SVI(Top(), guide, Adam({{}}), Trace_ELBO()).step(name)
"""
SAMPLE, PARAM = "PyroSample(dist.Normal(0.0, 1.0))", "PyroParam(torch.tensor(0.0))"


@pytest.mark.parametrize("read", ["getattr(self.box, name)", "deep_getattr(self.box, name)"])
@pytest.mark.parametrize(("held", "expected"), [(SAMPLE, "unknown"), (PARAM, "verified")])
def test_an_unknown_name_may_be_that_of_a_sample(read, held, expected):
    assert verdict(PAIR.format(held=held, read=read)) == expected


@pytest.mark.parametrize(("held", "expected"), [(SAMPLE, "mismatch"), (PARAM, "verified")])
def test_deep_getattr_follows_a_numbered_name(held, expected):
    read = 'for i in range(name): deep_getattr(self.box, f"w_{i}")'
    assert verdict(PAIR.format(held=held, read=read)) == expected
