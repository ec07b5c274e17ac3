"""The other spellings of what the stubs define: the private modules that hold it, and a package's second name."""

from pyroguard.library.registry import ALIASES

_LIGHTNING = {
    "Callback": "callbacks callbacks.base callbacks.callback",
    "LightningDataModule": "core core.datamodule",
    "LightningModule": "core core.lightning core.module",
    "Trainer": "trainer trainer.trainer",
}
for _name, _modules in _LIGHTNING.items():
    for _module in ("lightning", *(f"pytorch_lightning.{module}" for module in _modules.split())):
        ALIASES[f"{_module}.{_name}"] = f"pytorch_lightning.{_name}"
for _module in ("utilities", "utilities.distributed", "utilities.rank_zero"):
    ALIASES[f"pytorch_lightning.{_module}.rank_zero_only"] = "pytorch_lightning._on_rank_zero"
ALIASES["lightning.pytorch"] = "pytorch_lightning"
ALIASES["lightning.seed_everything"] = "pytorch_lightning.seed_everything"

_PRIVATE_MODULES = {
    "pyro.contrib.epidemiology": "compartmental distributions",
    "pyro.contrib.forecast": "evaluate forecaster",
    "pyro.contrib.gp.kernels": "brownian coregionalize dot_product isotropic kernel periodic static",
    "pyro.contrib.gp.likelihoods": "binary gaussian likelihood multi_class poisson",
    "pyro.contrib.gp.models": "gplvm gpr model sgpr vgp vsgp",
    "chirho.counterfactual.handlers": "counterfactual",
    "chirho.dynamical.handlers": "interruption solver trajectory",
    "gpytorch": "module",
    "gpytorch.kernels": "index_kernel kernel matern_kernel rbf_kernel scale_kernel",
    "gpytorch.likelihoods": "gaussian_likelihood likelihood",
    "gpytorch.means": "constant_mean mean zero_mean",
    "gpytorch.models": "approximate_gp exact_gp gp pyro pyro.pyro_gp",
    "gpytorch.priors": "torch_priors",
    "zuko.flows": "autoregressive continuous coupling spline",
    "scvi.model.base": "_base_model _pyromixin",
    "scvi.module": "_classifier",
    "scvi.module.base": "_base_module _decorators",
    "scvi.nn": "_base_components _utils",
    "scvi.train": "_trainer _trainingplans _trainrunner",
    "scvi.utils": "_docstrings _track",
}
for _package, _modules in _PRIVATE_MODULES.items():
    ALIASES.update({f"{_package}.{module}": _package for module in _modules.split()})
ALIASES["zuko.flows.core"] = "zuko.lazy"
for _name in ("Flow", "LazyDistribution", "LazyTransform", "UnconditionalDistribution", "UnconditionalTransform"):
    ALIASES[f"zuko.flows.{_name}"] = f"zuko.lazy.{_name}"
# `handlers.condition` is both a function and the module that defines it.
for _name in ("Factors", "Observations", "condition"):
    ALIASES[f"chirho.observational.handlers.condition.{_name}"] = f"chirho.observational.handlers.{_name}"
