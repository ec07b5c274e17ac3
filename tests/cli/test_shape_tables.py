"""`pyroguard types --shapes`, and the annotations that state shapes."""

import re

import pytest

from pyroguard.analysis.runs import runs_of
from pyroguard.cli import shape_tables
from tests import programs
from tests.support import _on_file, check

IMPORTS = """\
from typing import Annotated
import pyroguard
from jaxtyping import Float
from torch import Tensor
"""
REGRESSION = """
def model(x{}, y{}):
    w = pyro.sample("w", dist.Normal(0., 1.).expand([x.shape[-1], 1]).to_event(2))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal((x @ w){}, 1.), obs=y)
"""


def rows(source):
    text = _on_file(IMPORTS + source, lambda project, path: shape_tables.render(runs_of(project, path), 200))
    return [re.split(r"  +", line.strip()) for line in text.splitlines() if re.search("latent|observed", line)]


def test_a_model_with_no_guide_has_named_axes():
    assert rows(REGRESSION.format(': Float[Tensor, "n d"]', ': Float[Tensor, "n"]', "[:, 0]")) == [
        ["w", "latent", "()", "(d=x.shape[-1], 1)", "()"],
        ["y", "observed", "(rows=len(x))", "()", "(rows=len(x))"],
    ]


def test_the_example_in_the_docs_is_the_real_output():
    page = (programs.ROOT / "docs" / "types.md").read_text(encoding="utf-8")
    [(arguments, expected)] = re.findall(r"```text\n\$ pyroguard (types --shapes .*?)\n(.*?)```", page, flags=re.S)
    done = programs.run(programs.COMMAND, *arguments.split(), cwd=programs.ROOT)
    assert (done.returncode, done.stdout, done.stderr) == (0, expected, "")


def test_an_unknown_rank_is_left_open():
    assert rows(REGRESSION.format("", "", ""))[1][2].startswith("(..., ")


def test_the_axes_of_particles_and_enumeration_are_named():
    source = """
def model():
    with pyro.plate("rows", 5):
        k = pyro.sample("k", dist.Categorical(torch.ones(3)), infer={"enumerate": "parallel"})
        pyro.sample("y", dist.Normal(torch.arange(3.)[k], 1.), obs=torch.zeros(5))
def guide(): pass
SVI(model, guide, Adam({}), pyro.infer.TraceEnum_ELBO(7, 1, vectorize_particles=True)).step()
"""
    whole = "(enum k=3, particles=7, rows=5)"
    assert rows(source) == [
        ["k", "latent", "(particles=7, rows=5)", "()", whole],
        ["y", "observed", whole, "()", whole],
    ]


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (': Float[Tensor, "n d"]', ': Float[Tensor, "n"]'),
        (': Annotated[Tensor, pyroguard.shape("n 3")]', ': Annotated[Tensor, pyroguard.shape("n")]'),
    ],
)
def test_annotations_show_rows_on_two_axes(x, y):
    def rules(*parts):
        return [finding.rule for _, finding in check(IMPORTS + REGRESSION.format(*parts)).each_finding()]

    assert rules(x, y, "") == ["observation-broadcast"]
    assert rules(x, y, ".squeeze(-1)") == rules("", "", "") == []


def test_a_verdict_cites_a_shape_and_the_code_wins_over_it():
    source = """
data: Annotated[Tensor, pyroguard.shape("n 3")] = {}
def model(x: Float[Tensor, "n 3"]):
    pyro.sample("w", dist.Normal(torch.zeros(x.shape[-1]), 1.).to_event(1))
def guide(x):
    pyro.sample("w", dist.Normal(torch.zeros(4), 1.).to_event(1))
SVI(model, guide, Adam({{}}), Trace_ELBO()).step({})
"""
    cases = ('torch.load("x")', "data"), ("torch.ones(2, 4)", "data"), ("None", 'torch.load("x")')
    pairs = [check(IMPORTS + source.format(*case)).pairs[0] for case in cases]
    assert [pair.verdict for pair in pairs] == ["mismatch", "verified", "mismatch"]
    assert '"n 3"' in pairs[2].assumes[0]
