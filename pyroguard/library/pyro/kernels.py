"""The covariance functions of `pyro.contrib.gp`. One draws no sites until a hyperparameter is given a prior."""

from __future__ import annotations

from pyroguard.library.pyro.modules import PYRO_MODULE
from pyroguard.library.pyro.stack import lost
from pyroguard.library.registry import ALIASES, library_class
from pyroguard.library.torch.modules import initialise, on_instance
from pyroguard.values import data, sequences
from pyroguard.values.merging import alternatives
from pyroguard.values.model import MISSING, Data, Instance, Seq, Value
from pyroguard.values.protocol import Arguments, Evaluator

_PACKAGE = "pyro.contrib.gp.kernels"
_KERNELS = """Brownian Constant Coregionalize Cosine Exponential Linear Matern32 Matern52 Periodic Polynomial RBF
    RationalQuadratic WhiteNoise"""
# These hold other kernels or functions, under the attributes listed.
_COMPOSITES = {
    "Sum": ("kern0", "kern1"),
    "Product": ("kern0", "kern1"),
    "Exponent": ("kern",),
    "VerticalScaling": ("kern", "vscaling_fn"),
    "Warping": ("kern", "iwarping_fn"),
}
_HAS_PRIOR, _GIVEN = "<has a prior>", "<given>"


def _init(ev: Evaluator, kernel: Instance, args: Arguments) -> Value:
    initialise(ev, kernel)
    names = (base.name.rpartition(".")[2] for base in (kernel.cls, *kernel.cls.ancestors) if hasattr(base, "name"))
    held = next((_COMPOSITES[name] for name in names if name in _COMPOSITES), ())
    for position, name in enumerate(held):
        ev.heap.set(kernel.address, name, args.get(position, name) or data.NONE)
    rest = [value for value in args.without(len(held), *held).values() if not isinstance(value, Data)]
    ev.heap.set(kernel.address, _GIVEN, Seq(sequences.items(rest) + args.more_positional + args.more_keywords))
    return data.NONE


def _set_prior(ev: Evaluator, kernel: Instance, args: Arguments) -> Value:
    ev.heap.set(kernel.address, _HAS_PRIOR, data.TRUE)
    return data.NONE


def _forward(ev: Evaluator, kernel: Instance, args: Arguments) -> Value:
    held = (*ev.heap.fields(kernel.address).values(), ev.heap.get(kernel.address, _GIVEN))
    may_draw = any(ev.may_sample(one) for value in held for _, one in alternatives(value))
    if may_draw or ev.heap.get(kernel.address, _HAS_PRIOR) is not MISSING:
        return lost(ev, "this kernel may have a prior on a hyperparameter, and those aren't followed")
    return ev.unknown("it is a kernel's covariance", kind="tensor")


_KERNEL = library_class(
    f"{_PACKAGE}.Kernel",
    PYRO_MODULE,
    {"__init__": on_instance(_init), "set_prior": on_instance(_set_prior), "forward": on_instance(_forward)},
)
for _name in (*_KERNELS.split(), *_COMPOSITES):
    library_class(f"{_PACKAGE}.{_name}", _KERNEL)
ALIASES.update({f"{_PACKAGE}.{name}": _PACKAGE for name in ("kernel", "isotropic", "periodic", "static")})
