"""What a first call leaves behind raises no false alarm on a later one."""

import pytest

from tests.support import check, verdict


@pytest.mark.parametrize(("rows", "expected"), [("rows", "verified"), ("rows, dim=-2", "unknown")])
def test_an_easy_guide_takes_a_shorter_last_batch(rows, expected):
    source = f"""from pyro.contrib.easyguide import easy_guide
def model(rows):
    with pyro.plate("data", 5, subsample=rows):
        pyro.sample("z", dist.Normal(0.0, 1.0))
@easy_guide(model)
def guide(self, rows):
    with self.plate("data", 5, subsample={rows}):
        self.map_estimate("z")
svi = SVI(model, guide, Adam({{}}), Trace_ELBO())
svi.step(torch.arange(3))
svi.step(torch.arange(3, 5))
"""
    assert verdict(source) == expected


def test_replacing_a_module_s_parameter_frees_its_name():
    source = """from pyro.nn import PyroModule, PyroParam
class Shift(PyroModule):
    def forward(self): return self.bias
shift = Shift()
shift.bias = torch.nn.Parameter(torch.zeros(2))
shift()
shift.bias = PyroParam(torch.ones(2), constraint=dist.constraints.positive)
shift()
"""
    assert not check(source).findings
