"""A kernel's hyperparameter with a prior is a site where it is read, so only the reads are modelled."""

import torch
from _pyroguard import give_up, may_sample, unknown_tensor
from _pyroguard.gp import read
from pyro.contrib.gp import Parameterized


class Kernel(Parameterized):
    pass


class _Elementary(Kernel):
    _always_read = ("variance",)
    _read_off_diagonal = ()

    def forward(self, X, Z=None, diag=False):
        if not diag:
            read(self, *self._read_off_diagonal)
        read(self, *self._always_read)
        return _covariance()


class _Isotropic(_Elementary):
    _read_off_diagonal = ("lengthscale",)


class Brownian(_Elementary): ...


class Constant(_Elementary): ...


class Linear(_Elementary): ...


class WhiteNoise(_Elementary): ...


class Cosine(_Isotropic): ...


class Exponential(_Isotropic): ...


class Matern32(_Isotropic): ...


class Matern52(_Isotropic): ...


class RBF(_Isotropic): ...


class Coregionalize(_Elementary):
    _always_read = ("components", "diagonal")


class Periodic(_Elementary):
    _read_off_diagonal = ("period", "lengthscale")


class Polynomial(_Elementary):
    _always_read = ("variance", "bias")


class RationalQuadratic(_Elementary):
    _read_off_diagonal = ("lengthscale", "scale_mixture")


class _Combination(Kernel):
    def __init__(self, kern0, kern1):
        super().__init__()
        self.kern0, self.kern1 = kern0, kern1

    def forward(self, X, Z=None, diag=False):
        _run_kernel("kern0", self.kern0, X, Z, diag)
        _run_kernel("kern1", self.kern1, X, Z, diag)
        return _covariance()


class Sum(_Combination): ...


class Product(_Combination): ...


class _Transformed(Kernel):
    def __init__(self, kern):
        super().__init__()
        self.kern = kern

    def forward(self, X, Z=None, diag=False):
        _run_kernel("kern", self.kern, X, Z, diag)
        return _covariance()


class Exponent(_Transformed): ...


class VerticalScaling(_Transformed):
    def __init__(self, kern, vscaling_fn):
        super().__init__(kern)
        self.vscaling_fn = vscaling_fn

    def forward(self, X, Z=None, diag=False):
        covariance = super().forward(X, Z, diag)
        _require_no_sites("vscaling_fn", self.vscaling_fn)
        return covariance


class Warping(_Transformed):
    def __init__(self, kern, iwarping_fn=None, owarping_coef=None):
        super().__init__(kern)
        self.iwarping_fn = iwarping_fn

    def forward(self, X, Z=None, diag=False):
        covariance = super().forward(X, Z, diag)
        _require_no_sites("iwarping_fn", self.iwarping_fn)
        return covariance


def _covariance():
    return unknown_tensor("it is a kernel's covariance")


def _run_kernel(name, part, X, Z, diag):
    """Run one part of a composite kernel, which may be just a number."""
    if isinstance(part, torch.nn.Module):
        part(X, Z, diag=diag)
    else:
        _require_no_sites(name, part)


def _require_no_sites(name, part):
    if may_sample(part):
        give_up(f"this kernel's `{name}` may draw sites")
