"""GPyTorch's Gaussian distributions."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from pyroguard.calculus.commands import Law
from pyroguard.calculus.domains import REAL, Shape
from pyroguard.library.distributions import supports
from pyroguard.library.distributions.catalogue import TORCH_DISTRIBUTION
from pyroguard.library.distributions.classes import subclassable
from pyroguard.library.distributions.laws import Distribution
from pyroguard.library.distributions.wrappers import required
from pyroguard.library.registry import ALIASES
from pyroguard.library.torch.tensors.sizes import as_tensor
from pyroguard.logic import shapes
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Value
from pyroguard.values.protocol import Evaluator


def _gaussian(rank: int, ev: Evaluator, args: Arguments) -> Value:
    mean = as_tensor(ev, required(ev, args, 0, "mean"))
    covariance = required(ev, args, 1, "covariance_matrix")
    batch, event = shapes.split(data.shape_of(mean), rank)
    batch = shapes.broadcast(batch, shapes.split(data.shape_of(as_tensor(ev, covariance)), 2)[0])
    law = Law("MultivariateNormal", replace(supports.over(REAL), event=Shape(event)), batch, has_rsample=True)
    return Distribution(law, {"loc": mean, "lazy_covariance_matrix": covariance})


subclassable("gpytorch.distributions.MultivariateNormal", (TORCH_DISTRIBUTION,), partial(_gaussian, 1))
subclassable("gpytorch.distributions.MultitaskMultivariateNormal", (TORCH_DISTRIBUTION,), partial(_gaussian, 2))
ALIASES["gpytorch.distributions.multivariate_normal"] = "gpytorch.distributions"
