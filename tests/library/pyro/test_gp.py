"""The sites of `pyro.contrib.gp`, against Pyro's own traces, and its models as pairs and inside the user's."""

import pytest

from tests.library.pyro.test_pairs import outcome
from tests.library.pyro.test_sites import PRELUDE, our_view, pyros_view, read, traced
from tests.support import check

SETUP = """
import pyro.contrib.gp as gp
from pyro.nn import PyroSample
X, y = torch.rand(4, 2), torch.zeros(4)
def prior(*shape): return PyroSample(dist.LogNormal(torch.zeros(shape), 1.0).to_event(len(shape)))
kernel = gp.kernels.Periodic(2)
kernel.period, kernel.lengthscale, kernel.variance = prior(), prior(2), prior()
def with_priors(module, *names):
    for name in names: setattr(module, name, prior())
    return module
"""
PROCESSES = [
    "gp.models.GPRegression(X, y, gp.kernels.Sum(kernel, gp.kernels.WhiteNoise(2)))",
    "with_priors(gp.models.SparseGPRegression(X, y, kernel, X[:2].clone()), 'noise')",
    "gp.models.VariationalGP(X, y, kernel, gp.likelihoods.Binary(), whiten=True, jitter=0.1)",
    "gp.models.VariationalSparseGP(X, torch.zeros(3, 4), kernel, X[:2].clone(), gp.likelihoods.Gaussian())",
    "gp.models.VariationalSparseGP(X, None, kernel, X[:2].clone(), None, latent_shape=torch.Size([5]))",
    "gp.models.VariationalGP(X, y, kernel, gp.likelihoods.MultiClass(3), latent_shape=torch.Size([3]), jitter=0.1)",
    "gp.models.GPLVM(gp.models.SparseGPRegression(X, y, kernel, X[:2].clone(), approx='FITC', jitter=0.1))",
]
ELEMENTARY = "Brownian Constant Cosine Exponential Linear Matern32 Matern52 Periodic Polynomial RBF RationalQuadratic"
KERNELS = [
    *(f"gp.kernels.{name}(1)" for name in f"{ELEMENTARY} WhiteNoise".split()),
    "gp.kernels.Exponent(with_priors(gp.kernels.RBF(1), 'lengthscale'))",
    "gp.kernels.Product(with_priors(gp.kernels.RBF(1), 'variance'), 2.0)",
    "gp.kernels.VerticalScaling(gp.kernels.RBF(1), lambda x: normal('s') * x[:, 0])",
    "gp.kernels.Warping(gp.kernels.RBF(1), lambda x: normal('w') * x)",
]


def assert_sites_are_pyros(script):
    source = f"{PRELUDE}{SETUP}{script}"
    expected = (site for site in traced(source) if not site["name"].endswith("_latent"))  # a guide's own noise
    assert sorted(map(our_view, read(source))) == sorted(map(pyros_view, expected))


@pytest.mark.parametrize("side", ["model", "guide"])
@pytest.mark.parametrize("process", PROCESSES)
def test_sites_are_pyros(process, side):
    assert_sites_are_pyros(f"model = {process}.{side}")


@pytest.mark.parametrize("process", PROCESSES[:4])
def test_a_prediction_draws_from_the_guide(process):
    assert_sites_are_pyros(f"process = {process}\nmodel = lambda: pyro.sample('z', dist.Delta(process(X[:3])[0]))")


@pytest.mark.parametrize("made", KERNELS)
def test_a_kernel_reads_what_pyros_does(made):
    script = f"""
kernel = with_priors({made}, "variance", "lengthscale", "period", "bias", "scale_mixture")
def model():
    for diag in (False, True)[: 1 if "lambda" in {made!r} else 2]:
        with scope(prefix=str(diag)): pyro.sample("z", dist.Delta(kernel(X[:, :1], diag=diag)))
"""
    assert_sites_are_pyros(script)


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
        ("fit(lambda: [layer(X), normal('a')], lambda: normal('a'))", "missing-in-guide"),
        ("gp.util.train(layer)", "verified"),
        ("gp.util.train(gp.models.GPLVM(gp.models.GPRegression(torch.load('x'), y, kernel)))", "verified"),
        ("kernel.bias = prior(); gp.util.train(layer)", "missing-in-model"),
        ("kernel.set_prior(input(), dist.Normal(0.0, 1.0)); gp.util.train(layer)", "unknown"),
    ],
)
def test_a_process_in_a_pair(script, expected):
    assert outcome(SETUP, f"layer = {PROCESSES[3]}", script) == expected


def test_a_pair_of_the_librarys_methods_is_named_after_its_object():
    report = check(f"{SETUP}process = {PROCESSES[0]}\ngp.util.train(process)")
    (pair,) = report.pairs
    assert (pair.model.name, pair.guide.name) == ("GPRegression.model", "GPRegression.guide")
    assert not report.findings and not pair.findings


@pytest.mark.parametrize(("rows", "expected"), [(3, "verified"), (4, "shape-mismatch")])
def test_a_covariance_repeated_over_leading_axes_of_unknown_number(rows, expected):
    source = f"""
        leading = torch.load("y").shape[:-1]
        def draw(rows):
            factor = torch.eye(rows).repeat(leading + (1, 1))
            pyro.sample("u", dist.MultivariateNormal(torch.zeros(leading + (rows,)), scale_tril=factor).to_event())
        fit(lambda: draw(3), lambda: draw({rows}))
    """
    assert outcome(source) == expected


EITHER = """
import pyro.contrib.gp as gp
X, y = torch.rand(4, 1), torch.zeros(4)
kernel = gp.kernels.RBF(1)
kernel.variance = pyro.nn.PyroSample(dist.LogNormal(0.0, 1.0))
process = gp.models.GPRegression(X, y, kernel) if input() else gp.models.SparseGPRegression(X, y, kernel, X[:2])
Trace_ELBO().differentiable_loss(process.model, process.guide)
"""


@pytest.mark.parametrize(("guide", "expected"), [("process.guide", "verified"), ("lambda: None", "mismatch")])
def test_a_kernel_belongs_to_whichever_process_was_built_around_it(guide, expected):
    assert [pair.verdict for pair in check(EITHER.replace("process.guide", guide)).pairs] == [expected] * 2


@pytest.mark.parametrize("train", ["gp.util.train", "train"])
def test_a_process_that_uncalled_code_trains_is_found(train):
    source = f"""
    import pyro.contrib.gp as gp
    from pyro.contrib.gp.util import train
    def fit(X, y):
        {train}(gp.models.GPRegression(X, y, gp.kernels.RBF(1)))
    """
    assert [(pair.origin, pair.verdict) for pair in check(source).pairs] == [("uncalled", "verified")]
