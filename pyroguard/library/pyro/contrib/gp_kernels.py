"""The covariance functions of `pyro.contrib.gp`. A hyperparameter with a prior is a site where one reads it."""

from __future__ import annotations

from functools import partial

from pyroguard.library.pyro.contrib.gp_parameterized import PACKAGE, PARAMETERIZED, init_parameterized, read
from pyroguard.library.pyro.handlers.stack import lost
from pyroguard.library.registry import ALIASES, library_class
from pyroguard.library.torch.nn.modules import is_module, on_instance
from pyroguard.values import data
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.model import Instance, Value
from pyroguard.values.protocol import Evaluator

_KERNELS = f"{PACKAGE}.kernels"
# The hyperparameters that a kernel always reads, and those that its diagonal doesn't need.
_HYPERPARAMETERS = {
    **dict.fromkeys(("Brownian", "Constant", "Linear", "WhiteNoise"), ("variance", "")),
    **dict.fromkeys(("Cosine", "Exponential", "Matern32", "Matern52", "RBF"), ("variance", "lengthscale")),
    "Coregionalize": ("components diagonal", ""),
    "Periodic": ("variance", "period lengthscale"),
    "Polynomial": ("variance bias", ""),
    "RationalQuadratic": ("variance", "lengthscale scale_mixture"),
}
# These hold other kernels or functions, under the attributes listed.
_COMPOSITES = {
    "Sum": ("kern0", "kern1"),
    "Product": ("kern0", "kern1"),
    "Exponent": ("kern",),
    "VerticalScaling": ("kern", "vscaling_fn"),
    "Warping": ("kern", "iwarping_fn"),
}


def _covariance(ev: Evaluator) -> Value:
    return ev.unknown("it is a kernel's covariance", kind="tensor")


def _forward(always: str, off_diagonal: str, ev: Evaluator, kernel: Instance, args: Arguments) -> Value:
    def read_others() -> Value:
        read(ev, kernel, *off_diagonal.split())
        return data.NONE

    ev.branch(ev.truth(args.get(2, "diag") or data.FALSE), lambda: data.NONE, read_others)
    read(ev, kernel, *always.split())
    return _covariance(ev)


def _init_composite(held: tuple[str, ...], ev: Evaluator, kernel: Instance, args: Arguments) -> Value:
    init_parameterized(ev, kernel, args)
    for position, name in enumerate(held):
        ev.set_attribute(kernel, name, args.get(position, name) or data.NONE)
    return data.NONE


def _composite_forward(held: tuple[str, ...], ev: Evaluator, kernel: Instance, args: Arguments) -> Value:
    def run(name: str, part: Value) -> Value:
        if name.startswith("kern") and is_module(part):
            given = args.get(0, "X") or data.NONE, args.get(1, "Z") or data.NONE
            return ev.call(part, arguments(*given, diag=args.get(2, "diag") or data.FALSE))
        return lost(ev, f"this kernel's `{name}` may draw sites") if ev.may_sample(part) else data.NONE

    for name in held:
        ev.split(ev.attribute(kernel, name), partial(run, name))
    return _covariance(ev)


_KERNEL = library_class(f"{_KERNELS}.Kernel", PARAMETERIZED)
for _name, _reads in _HYPERPARAMETERS.items():
    library_class(f"{_KERNELS}.{_name}", _KERNEL, {"forward": on_instance(partial(_forward, *_reads))})
for _name, _held in _COMPOSITES.items():
    _methods = {"__init__": _init_composite, "forward": _composite_forward}
    library_class(
        f"{_KERNELS}.{_name}", _KERNEL, {key: on_instance(partial(one, _held)) for key, one in _methods.items()}
    )
ALIASES.update(
    {f"{_KERNELS}.{name}": _KERNELS for name in ("kernel", "isotropic", "periodic", "static", "dot_product")}
)
