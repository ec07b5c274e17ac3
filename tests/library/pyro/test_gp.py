"""The sites of `pyro.contrib.gp`, against Pyro's own traces, and its models inside the user's."""

import pytest

from tests.library.pyro.test_pairs import outcome
from tests.library.pyro.test_sites import PRELUDE, our_view, pyros_view, read, traced

SETUP = """
import pyro.contrib.gp as gp
from pyro.nn import PyroSample
X, y = torch.rand(4, 2), torch.zeros(4)
def prior(*shape): return PyroSample(dist.LogNormal(torch.zeros(shape), 1.0).to_event(len(shape)))
kernel = gp.kernels.Periodic(2)
kernel.period, kernel.lengthscale, kernel.variance = prior(), prior(2), prior()
"""
PROCESSES = [
    "gp.models.GPRegression(X, y, gp.kernels.Sum(kernel, gp.kernels.WhiteNoise(2)))",
    "gp.models.SparseGPRegression(X, y, kernel, X[:2].clone(), approx='DTC')",
    "gp.models.VariationalGP(X, y, kernel, gp.likelihoods.Binary(), whiten=True, jitter=0.1)",
    "gp.models.VariationalSparseGP(X, torch.zeros(3, 4), kernel, X[:2].clone(), gp.likelihoods.Gaussian())",
    "gp.models.VariationalSparseGP(X, None, kernel, X[:2].clone(), None, latent_shape=torch.Size([5]))",
]


@pytest.mark.parametrize("side", ["model", "guide"])
@pytest.mark.parametrize("process", PROCESSES)
def test_sites_are_pyros(process, side):
    source = f"{PRELUDE}{SETUP}model = {process}.{side}"
    assert sorted(map(our_view, read(source))) == sorted(map(pyros_view, traced(source)))


def test_a_diagonal_reads_less():
    source = f"{PRELUDE}{SETUP}model = lambda: kernel(X, diag=True)"
    assert list(map(our_view, read(source))) == list(map(pyros_view, traced(source)))


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("fit(lambda: [layer.model(), normal('a')], lambda: [layer.guide(), normal('a')])", "verified"),
        ("fit(lambda: [layer.model(), normal('a')], lambda: normal('a'))", "missing-in-guide"),
        ("model = lambda: layer.model(); fit(model, auto.AutoNormal(model))", "verified"),
        ("Importance(lambda: layer.model(), lambda: layer.guide()).run()", "guide-misses-support"),
        (
            """
            for name in ("period", "lengthscale", "variance"): kernel.autoguide(name, dist.Normal)
            Importance(lambda: layer.model(), lambda: layer.guide()).run()
            """,
            "verified",
        ),
        ("fit(lambda: [layer(X), normal('a')], lambda: normal('a'))", "unknown"),
    ],
)
def test_a_process_inside_a_pair(script, expected):
    assert outcome(SETUP, f"layer = {PROCESSES[3]}", script) == expected
