"""Train the scaffolded guide and `AutoNormal` on ten models with known posteriors, and compare their final ELBOs.

Between them, the models use every continuous support that `scaffold` has a family for. The scaffolded guide must
come within half a nat of `AutoNormal`, or of the log evidence on a support that `AutoNormal` can't handle.
"""

import argparse
import math
import runpy
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pyro
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

from pyroguard.api.large_stack import with_large_stack
from pyroguard.project.project import Project
from pyroguard.rewrite.scaffold import scaffold

dist: Any = pyro.distributions
STEPS, PARTICLES, ROWS, MARGIN = 800, 400, 50, 0.5
PROGRAM = """\
import pyro
import pyro.distributions as dist
import torch


def likelihood(x):
    return {likelihood}


def model(y):
    x = pyro.sample("x", {prior})
    with pyro.plate("rows", len(y)):
        pyro.sample("y", likelihood(x), obs=y)
"""
LogJoint = Callable[[torch.Tensor], float]
Evidence = Callable[[LogJoint, torch.Tensor], float]


class Case(NamedTuple):
    prior: str
    likelihood: str
    truth: Any  # The data are drawn at this value of the latent.
    evidence: Evidence
    has_autonormal: bool = True


def conjugate(posterior: Callable[[torch.Tensor], Any]) -> Evidence:
    """The evidence is the joint density over the posterior's, at any point."""
    return lambda log_joint, y: log_joint(posterior(y).mean) - float(posterior(y).log_prob(posterior(y).mean))


def quadrature(low: float, high: float, point: Callable[..., Any] = float, axes: int = 1) -> Evidence:
    """Integrate the joint density by the midpoint rule. `point` gives None outside the support."""
    count = 400 if axes == 1 else 50
    width = (high - low) / count
    grid = torch.cartesian_prod(*[low + width * (torch.arange(count) + 0.5)] * axes).reshape(-1, axes)

    def evidence(log_joint: LogJoint, _: torch.Tensor) -> float:
        points = (point(*row) for row in grid.tolist())
        densities = torch.tensor([log_joint(torch.tensor(one)) for one in points if one is not None])
        return float(densities.logsumexp(0)) + axes * math.log(width)

    return evidence


CASES = {
    "real numbers": Case("dist.Normal(0.0, 5.0)", "dist.Normal(x, 1.0)", 3.0, quadrature(1, 5)),
    "a half line": Case(
        "dist.Gamma(2.0, 1.0)", "dist.Poisson(x)", 4.0, conjugate(lambda y: dist.Gamma(2 + y.sum(), 1.0 + len(y)))
    ),
    "a shifted half line": Case("dist.Pareto(2.0, 3.0)", "dist.Normal(x, 1.0)", 4.0, quadrature(2, 6)),
    "an interval": Case("dist.Uniform(-1.0, 3.0)", "dist.Normal(x, 0.5)", 2.0, quadrature(-1, 3)),
    "simplex": Case(
        "dist.Dirichlet(torch.ones(3))",
        "dist.OneHotCategorical(x)",
        [0.7, 0.2, 0.1],
        conjugate(lambda y: dist.Dirichlet(1 + y.sum(0))),
    ),
    "ordered vectors": Case(
        "dist.TransformedDistribution(dist.Normal(torch.zeros(2), 2.0).to_event(1), "
        "dist.transforms.OrderedTransform())",
        "dist.Normal(x, 1.0).to_event(1)",
        [-0.5, 1.0],
        quadrature(-1.5, 2, lambda low, high: [low, high] if low < high else None, axes=2),
    ),
    "sphere": Case(
        "dist.ProjectedNormal(torch.zeros(2))",
        "dist.Normal(x, 0.5).to_event(1)",
        [0.6, -0.8],
        quadrature(-math.pi, math.pi, lambda angle: [math.cos(angle), math.sin(angle)]),
        has_autonormal=False,
    ),
    "correlation factors": Case(
        "dist.LKJCholesky(2, 2.0)",
        "dist.MultivariateNormal(torch.zeros(2), scale_tril=x)",
        [[1.0, 0.0], [0.9, math.sqrt(0.19)]],
        quadrature(-1, 1, lambda r: [[1.0, 0.0], [r, math.sqrt(1 - r * r)]]),
    ),
    "correlation matrices": Case(
        "dist.LKJ(2, 2.0)",
        "dist.MultivariateNormal(torch.zeros(2), x)",
        [[1.0, -0.7], [-0.7, 1.0]],
        quadrature(-1, 1, lambda r: [[1.0, r], [r, 1.0]]),
    ),
    "covariance matrices": Case(
        "dist.Wishart(torch.tensor(4.0), torch.eye(2))",
        "dist.MultivariateNormal(torch.zeros(2), precision_matrix=x)",
        [[2.0, 1.5], [1.5, 2.0]],
        conjugate(lambda y: dist.Wishart(torch.tensor(4.0 + len(y)), precision_matrix=torch.eye(2) + y.T @ y)),
        has_autonormal=False,
    ),
}


def scaffolded(case: Case, folder: Path) -> dict[str, Any]:
    """Return the names in the case's program, once `scaffold` has added a guide to it."""
    path = folder / "main.py"
    path.write_text(PROGRAM.format(prior=case.prior, likelihood=case.likelihood))
    path.write_bytes(with_large_stack(lambda: scaffold(Project(folder), path, "model")).data)
    return runpy.run_path(str(path))


def final_elbo(model: Any, guide: Any, y: torch.Tensor, steps: int) -> float:
    pyro.clear_param_store()
    pyro.set_rng_seed(1)
    optimiser = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.05 ** (1 / steps)})
    svi: Any = SVI(model, guide, optimiser, Trace_ELBO())  # type: ignore[no-untyped-call]
    for _ in range(steps):
        svi.step(y)
    return -sum(float(svi.evaluate_loss(y)) for _ in range(PARTICLES)) / PARTICLES


def compare(case: Case, folder: Path, steps: int = STEPS) -> tuple[float, float, float | None]:
    """Return the log evidence, the scaffolded guide's ELBO, and `AutoNormal`'s."""
    program = scaffolded(case, folder)
    model = program["model"]
    pyro.set_rng_seed(0)
    y = program["likelihood"](torch.tensor(case.truth)).sample((ROWS,))

    def log_joint(x: torch.Tensor) -> float:
        return float(pyro.poutine.trace(pyro.condition(model, {"x": x})).get_trace(y).log_prob_sum())

    theirs = final_elbo(model, AutoNormal(model), y, steps) if case.has_autonormal else None  # type: ignore[no-untyped-call]
    return case.evidence(log_joint, y), final_elbo(model, program["guide"], y, steps), theirs


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=STEPS, help="SVI steps for each guide")
    steps, failures = parser.parse_args().steps, 0
    torch.set_num_threads(1)
    print("| Support | Log evidence | Scaffolded | `AutoNormal` |\n|---|---|---|---|")
    for support, case in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            evidence, ours, theirs = compare(case, Path(folder).resolve(), steps)
        failures += not ours >= (evidence if theirs is None else theirs) - MARGIN
        other = "can't run" if theirs is None else f"{theirs:.2f}"
        print(f"| {support} | {evidence:.2f} | {ours:.2f} | {other} |", flush=True)
    print(f"{len(CASES) - failures} of {len(CASES)} are within {MARGIN} nats.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
