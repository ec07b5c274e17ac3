"""Programs that use the models of other packages. Each is a text, a replacement in it, and the verdict that is due."""

FIT = "\nsvi = SVI(model, guide, Adam({}), Trace_ELBO(retain_graph=True))\nfor _ in range(8): svi.step(x, y)\n"
DATA = "x, y = torch.linspace(0, 1, 5).unsqueeze(-1), torch.zeros(5)\n"
PARTS = """
import gpytorch
from gpytorch import kernels, variational
def strategy(gp): return variational.VariationalStrategy(gp, x[:3], variational.CholeskyVariationalDistribution(3))
class Parts:
    def build(self):
        self.centre = gpytorch.means.ZeroMean()
        self.kernel = kernels.ScaleKernel(kernels.RBFKernel() + kernels.LinearKernel())
    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.centre(x), self.kernel(x))
"""
LOW_LEVEL = f"""{DATA}{PARTS}
class Process(Parts, gpytorch.models.ApproximateGP):
    def __init__(self):
        super().__init__(strategy(self))
        self.build()
gp = Process()
def model(x, y):
    pyro.module("gp", gp)
    marginals = gp.pyro_model(x)
    with pyro.plate("rows", dim=-1):
        pyro.sample("y", dist.Normal(pyro.sample("f", marginals), 1.0), obs=y)
def guide(x, y):
    marginals = gp.pyro_guide(x)
    with pyro.plate("rows", dim=-1):
        pyro.sample("f", marginals)
{FIT}"""
HIGH_LEVEL = f"""{DATA}{PARTS}
class Own(gpytorch.likelihoods.Likelihood):
    def forward(self, f): return dist.Normal(f, 1.0)
class Process(Parts, gpytorch.models.PyroGP):
    def __init__(self):
        super().__init__(strategy(self), Own(), num_data=5, name_prefix="gp")
        self.build()
gp = Process()
model, guide = gp.model, gp.guide
{FIT}"""
EXACT = f"""{DATA}{PARTS}
class Process(Parts, gpytorch.models.ExactGP):
    def __init__(self):
        noise = gpytorch.priors.GammaPrior(2.0, 1.0)
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood(noise_prior=noise))
        self.centre = gpytorch.means.ZeroMean()
        self.kernel = kernels.ScaleKernel(kernels.RBFKernel(lengthscale_prior=gpytorch.priors.GammaPrior(2.0, 1.0)))
gp = Process()
def model(x, y):
    drawn = gp.pyro_sample_from_prior()
    pyro.sample("y", drawn.likelihood(drawn(x)), obs=y)
def guide(x, y):
    pyro.sample("likelihood.noise_covar.noise_prior", dist.LogNormal(pyro.param("loc", torch.zeros(1)), 0.1))
    pyro.sample("kernel.base_kernel.lengthscale_prior", dist.LogNormal(torch.zeros(1, 1), 0.1))
{FIT}"""
TASKS = "variational.IndependentMultitaskVariationalStrategy(strategy(self), 2)"

FLOW = f"""{DATA}
import zuko
from pyro.contrib.zuko import ZukoToPyro
flow = zuko.flows.NSF(features=2, context=5, transforms=1)
def model(x, y):
    z = pyro.sample("z", dist.Normal(torch.zeros(2), 1.0).to_event(1))
    pyro.sample("y", dist.Normal(z.sum(), 1.0), obs=y[0])
def guide(x, y):
    pyro.module("flow", flow)
    pyro.sample("z", ZukoToPyro(flow(y)))
{FIT}"""
OWN_FLOW = """zuko.flows.Flow(
    [zuko.flows.MaskedAutoregressiveTransform(2, 5)],
    zuko.flows.UnconditionalDistribution(zuko.distributions.DiagNormal, torch.zeros(2), torch.ones(2), buffer=True),
)"""

CAUSAL = f"""{DATA}
from chirho.counterfactual.handlers import SingleWorldCounterfactual, SingleWorldFactual
from chirho.interventional.handlers import do
from chirho.observational.handlers import condition
def story():
    dose = pyro.sample("dose", dist.LogNormal(0.0, 1.0))
    if dose < 0: pyro.sample("never", dist.Normal(0.0, 1.0))
    pyro.sample("response", dist.Normal(dose, 1.0))
def model(x, y):
    with condition(data=dict(response=y[0])):
        story()
def guide(x, y): pyro.sample("dose", dist.LogNormal(pyro.param("loc", torch.zeros(())), 1.0))
{FIT}"""
NEGATIVE = "do(actions=dict(dose=torch.tensor(-1.0)))"
DYNAMICAL = f"""{DATA}
from chirho.dynamical.handlers import StaticBatchObservation, StaticIntervention
from chirho.dynamical.handlers.solver import TorchDiffEq
from chirho.dynamical.ops import simulate
from chirho.observational.handlers import condition
def noise(state): pyro.sample("seen", dist.Normal(state["level"], 1.0).to_event(1))
def model(x, y):
    rate = pyro.sample("rate", dist.LogNormal(0.0, 1.0))
    with TorchDiffEq(), StaticBatchObservation(x[1:, 0], condition(data=dict(seen=y[1:]))(noise)):
        with StaticIntervention(torch.tensor(0.6), dict(level=torch.tensor(1.0))):
            simulate(lambda state: dict(level=-rate * state["level"]), dict(level=x[1, 0]), x[0, 0], x[-1, 0] + 1)
def guide(x, y): pyro.sample("rate", dist.LogNormal(pyro.param("loc", torch.zeros(())), 0.1))
{FIT}"""

NETWORKS = f"""{DATA}
from scvi.module import Classifier
from scvi.nn import Decoder, DecoderSCVI, Encoder, FCLayers
encoder, counts, prior = Encoder(1, 2, n_layers=2, use_layer_norm=True), DecoderSCVI(2, 1), Decoder(1, 2)
classifier, head = Classifier(2, n_labels=3), FCLayers(1, 4, use_activation=False)
def model(x, y):
    with pyro.plate("cells", len(x)):
        pyro.sample("kind", dist.OneHotCategorical(torch.ones(3)))
        loc, variance = prior(x)
        z = pyro.sample("z", dist.Normal(loc, variance.sqrt()).to_event(1))
        pyro.sample("w", dist.Normal(torch.zeros(4), 1.0).to_event(1))
        scale, _, rate, _ = counts("gene", z, x)
        pyro.sample("y", dist.Poisson(rate[:, 0]), obs=y)
        pyro.sample("size", dist.Gamma(1.0, 1.0))
def guide(x, y):
    pyro.module("networks", torch.nn.ModuleList([encoder, counts, prior, classifier, head]))
    with pyro.plate("cells", len(x)):
        mean, variance, _ = encoder(x)
        z = pyro.sample("z", dist.Normal(mean, variance.sqrt()).to_event(1))
        pyro.sample("w", dist.Normal(head(x), 1.0).to_event(1))
        pyro.sample("kind", dist.OneHotCategorical(classifier(z)))
        pyro.sample("size", dist.Delta(variance[:, 0]))
{FIT}"""

PROGRAMS = {
    "scvi's networks": (NETWORKS, "", "", "verified"),
    "a decoder of another size": (NETWORKS, "Decoder(1, 2)", "Decoder(1, 3)", "mismatch"),
    "layers of another size": (NETWORKS, "FCLayers(1, 4", "FCLayers(1, 3", "mismatch"),
    "a classifier of another size": (NETWORKS, "n_labels=3", "n_labels=4", "mismatch"),
    "a variational process": (LOW_LEVEL, "", "", "verified"),
    "another prefix": (LOW_LEVEL, "pyro_guide(x)", 'pyro_guide(x, name_prefix="q")', "mismatch"),
    "no inducing values": (LOW_LEVEL, "gp.pyro_guide(x)", "dist.Normal(y, 1.0)", "mismatch"),
    "a point estimate": (LOW_LEVEL, "Cholesky", "Delta", "verified"),
    "several tasks": (
        LOW_LEVEL.replace("marginals), 1.0)", "marginals)[:, 0], 1.0)"),
        "strategy(self))",
        f"{TASKS})",
        "verified",
    ),
    "a likelihood of one's own": (HIGH_LEVEL, "", "", "verified"),
    "a built-in likelihood": (HIGH_LEVEL, "Own(), ", "gpytorch.likelihoods.GaussianLikelihood(), ", "verified"),
    "a latent in the likelihood": (HIGH_LEVEL, "(f, 1.0)", '(f, pyro.sample("s", dist.Gamma(1.0, 1.0)))', "mismatch"),
    "priors": (EXACT, "", "", "verified"),
    "a prior that is left out": (
        EXACT,
        "ZeroMean()",
        "ConstantMean(constant_prior=gpytorch.priors.NormalPrior(0, 1))",
        "mismatch",
    ),
    "a flow": (FLOW, "", "", "verified"),
    "a flow of another size": (FLOW, "features=2", "features=3", "mismatch"),
    "a flow for a positive latent": (
        FLOW,
        "dist.Normal(torch.zeros(2), 1.0)",
        "dist.Gamma(torch.ones(2), 1.0)",
        "mismatch",
    ),
    "an inverted flow": (FLOW, "def model", "flow.transform = flow.transform.inv\ndef model", "verified"),
    "a flow from parts": (FLOW, "zuko.flows.NSF(features=2, context=5, transforms=1)", OWN_FLOW, "verified"),
    "conditioning": (CAUSAL, "", "", "verified"),
    "a site left latent": (CAUSAL, "response=y[0]", "dose=y[0] + 1", "mismatch"),
    "an intervention": (CAUSAL, "with ", f"with {NEGATIVE}, ", "mismatch"),
    "the counterfactual world": (CAUSAL, "with ", f"with SingleWorldCounterfactual(), {NEGATIVE}, ", "mismatch"),
    "the factual world": (CAUSAL, "with ", f"with SingleWorldFactual(), {NEGATIVE}, ", "verified"),
    "a simulation": (DYNAMICAL, "", "", "verified"),
    "a simulation without data": (DYNAMICAL, "dict(seen=y[1:])", "dict()", "mismatch"),
}
