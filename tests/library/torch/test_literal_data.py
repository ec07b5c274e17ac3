"""A test on literal data goes one way. No verdict may rest on its going the other way."""

import os
import random
import re

import numpy as np
import pytest
import torch

from tests.library.torch import tensor_calls
from tests.support import verdict

DATA = """
import numpy, numpy as np, scipy.special, torch, torch.nn.functional as F
labels = torch.tensor([1.0, 0.0, 1.0, 1.0])
groups = torch.tensor([0, 2, 2, 1])
table = torch.tensor([[1.0, -2.0, 3.0], [0.5, 4.0, -1.0]])
gaps = torch.tensor([1.0, float("nan"), 2.0])
counts = np.array([0.0, 1.0, 9.0])
"""
PAIR = """
def model():
    pyro.sample("w", dist.Normal(0.0, 1.0))
def guide():
    if {test}:
        pyro.sample("w", dist.Normal(0.0, 1.0))
SVI(model, guide, Adam({{}}), Trace_ELBO()).step()
"""
DECIDED = """
(labels > 0).sum() == 3; (labels == 0).any(); not (table > 0).all(); (table > 0).sum(1)[1] == 2; table.max() == 4
len(table[table > 0]) == 4; table[groups[:2] // 2, groups[2:]].sum() == 7; len(labels.nonzero()) == 3
labels[groups == 2].sum() == 1; torch.isnan(gaps).sum() == 1; (table * 2).T[2, 0] == 6; table.argmax() == 4
groups.bincount()[2] == 2; len((groups + 1).unique()) == 3; table.sort(descending=True).values[1, 0] == 4
groups.cumsum(0)[-1] == 5; (table @ table.T)[0, 0] == 14; labels.std() == 0.5; counts.std() < 4.5
torch.equal(groups, groups + 0); torch.arange(40).remainder(2).sum() == 20; sum(labels > 0) == 3
(torch.eye(3) > 0).sum() == 3; np.median(counts) == 1; np.argsort(table.numpy(), axis=None)[0] == 1
len(labels[(labels > 0) * (groups > 0)]) == 2; (~(groups > 0)).sum() == 1; int((labels > 0).float().mean() * 4) == 3
table[[[0, 1], [1, 2]]].shape == (2,); table.numpy()[[[0, 1], [1, 1]]].ndim == 3; len([0] * np.prod([2, 3])) == 6
(counts.sum() > 0) is not True; ~(counts.sum() > 0) == False; not isinstance(np.prod([2, 3]), int)
isinstance(counts.argmax(), np.integer); f"{counts.shape}" == "(3,)"; f"{np.sum([1, 2])}" == "3"
(groups.expand(4, 4) * 2)[1].sum() == 10; torch.div(groups, 2, rounding_mode="floor").sum() == 2
len(np.where(counts > 0)[0]) == 2; torch.where(table < 0)[1].sum() == 3; torch.stack([labels, -labels]).sum() == 0
"""
DTYPES = ("float32", "float64", "int64", "bool")
NOT_LITERAL = re.compile(r"lambda|rand|empty|normal|uniform|bernoulli|poisson|dropout|gumbel|nomial|cauchy|ial_|new\(")
OPEN = """
(gaps != gaps).any()
2 in groups; labels.norm() > 1; (labels > 0).float().quantile(0.5) > 0; F.one_hot(groups, 3).sum(0).max() == 2
torch.tensor(counts).std() > counts.std(); labels.softmax(0).max() > 0.25; (labels.roll(1) > 0).sum() == 3
len(labels[(labels > 0).byte()]) == 3; gaps.nan_to_num().sum() == 3; (groups.repeat(200) > 0).sum() == 600
"""


def split(text):
    return [test.strip() for test in text.strip().replace("\n", ";").split(";")]


def verdicts(setup, test):
    """With the test as it is, which passes, and negated."""
    return tuple(verdict(setup + PAIR.format(test=form)) for form in (test, f"not ({test})"))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("test", split(DECIDED) + split(OPEN))
def test_a_test_on_literal_data(test):
    names = {}
    exec(DATA, names)
    assert eval(test, names)
    passing, failing = verdicts(DATA, test)
    if test in split(DECIDED):
        assert (passing, failing) == ("verified", "mismatch")
    assert passing != "mismatch" and failing != "verified"


@pytest.mark.parametrize(
    ("family", "test"),
    [
        ("OneHotCategorical(torch.ones(3))", "(z > 0).sum() > 0"),
        ("OneHotCategorical(torch.ones(30))", "(z > 0).sum() > 0"),
        ("Dirichlet(torch.ones(3))", "z.max() > 0.2"),
        ("Dirichlet(torch.ones(30))", "z.min() < 0.5"),
        ("Dirichlet(torch.ones(30))", "(z < 0.6).sum() > 0"),
        ("Dirichlet(torch.ones(3))", "(z < 0.6).any()"),
        ("Dirichlet(torch.ones(3))", "z.mean() < 0.5"),
        ("Multinomial(5, torch.ones(3))", "z.sum() == 5"),
        ("Multinomial(5, torch.ones(3))", "z.max() > 1"),
    ],
)
def test_the_elements_of_a_constrained_draw_are_not_free(family, test):
    draw = f'    z = pyro.sample("z", dist.{family})\n'
    source = PAIR.format(test=test).replace("def model():\n", f"def model():\n{draw}")
    assert verdict(source.replace("def guide():\n", f"def guide():\n{draw}")) != "mismatch"


@pytest.mark.parametrize(
    ("value", "expected"), [("labels.norm() > 9", "unknown"), ("torch.rand(()) > 0.5", "mismatch")]
)
def test_a_fault_behind_a_test_that_both_sides_make(value, expected):
    source = f"""
on = {value}
def model():
    if on: pyro.sample("w", dist.HalfNormal(1.0))
def guide():
    if on: pyro.sample("w", dist.Normal(0.0, 1.0))
SVI(model, guide, Adam({{}}), Trace_ELBO()).step()
"""
    assert verdict(DATA + source) == expected


@pytest.mark.parametrize("weights", ["torch.eye(3) * 5 + 1", "table.abs()", "groups + 1.0"])
def test_literal_weights_over_their_sum_lie_on_the_simplex(weights):
    source = f"""
w = {weights}
def model(): pyro.sample("p", dist.Dirichlet(torch.ones(w.shape)).to_event(w.dim() - 1))
def guide(): pyro.sample("p", dist.Delta(w / w.sum(-1, keepdim=True), event_dim=w.dim()))
SVI(model, guide, Adam({{}}), Trace_ELBO()).step()
"""
    assert verdict(DATA + source) == "verified"


@pytest.mark.filterwarnings("ignore")
def test_generated_calls():
    chance, count = random.Random(int(os.environ.get("TENSOR_SEED", "0"))), int(os.environ.get("TENSOR_CALLS", "2"))
    forms, found = list(tensor_calls.forms()), {}
    while len(found) < 15 * count:
        for call, names in tensor_calls.calls_of(chance, *chance.choice(forms), wanted=1, tries=20).items():
            result = names["result"]
            is_plain = isinstance(result, torch.Tensor | np.ndarray) and str(result.dtype).endswith(DTYPES)
            if not is_plain or 0 in result.shape or NOT_LITERAL.search(str(call)):
                continue
            summary = chance.choice(["result.sum()", "(result > 0).sum()", "result.max()", "result.flatten()[-1]"])
            value = float(eval(summary, {"result": np.asarray(result.tolist(), float)}))
            if abs(value) < 1e4 and np.isfinite(result.tolist()).all():
                test = f"{summary} {chance.choice([f'> {value - 0.125}', f'< {value + 0.125}'])}"
                found[f"{call}; {test}"] = verdicts(tensor_calls.IMPORTS + call.source(), test)
    assert not [case for case, (passing, failing) in found.items() if passing == "mismatch" or failing == "verified"]
    assert list(found.values()).count(("verified", "mismatch")) > len(found) / 2
