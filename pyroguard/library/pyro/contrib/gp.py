"""The stubs of `pyro.contrib.gp` call these functions for the sites whose laws are known only in part."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Law
from pyroguard.calculus.domains import REAL, Support
from pyroguard.library.distributions import supports
from pyroguard.library.distributions.laws import distribution_of, shape_given
from pyroguard.library.intrinsics import INTRINSICS
from pyroguard.library.pyro.contrib.gp_parameterized import PACKAGE, read, set_mode
from pyroguard.library.pyro.handlers.stack import Site, lost, optional, send
from pyroguard.library.pyro.primitives.modules import full_name
from pyroguard.library.pyro.primitives.sites import send_observed
from pyroguard.library.registry import ALIASES, models
from pyroguard.library.torch.nn.modules import on_instance
from pyroguard.library.torch.tensors.sizes import as_tensor, size_value
from pyroguard.logic import shapes
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Instance, Value
from pyroguard.values.protocol import Evaluator

_LATENT_SHAPE = "<shape of the latent>"
_SUBMODULES = {
    "kernels": "kernel isotropic periodic static dot_product",
    "likelihoods": "likelihood gaussian binary poisson multi_class",
    "models": "model gpr sgpr vgp vsgp",
}
for _package, _names in _SUBMODULES.items():
    ALIASES.update({f"{PACKAGE}.{_package}.{name}": f"{PACKAGE}.{_package}" for name in _names.split()})


def _intrinsic(model: Callable[[Evaluator, Instance, Arguments], Value]) -> None:
    models(f"{INTRINSICS}.gp.{model.__name__.removeprefix('_')}", keeps_choices=True)(on_instance(model))


def _site(ev: Evaluator, module: Instance, name: str, law: Law) -> Site:
    return Site(full_name(ev, module, algebra.const(name)), "latent", law, distribution_of(law), place=ev.place)


@_intrinsic
def _read(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    read(ev, module, *filter(None, map(data.text_of, args.positional)))
    return data.NONE


@_intrinsic
def _observe(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    reason = "the shape and the support of a Gaussian process's output aren't followed"
    law = supports.unknown_law("Distribution", reason, ev.leaf("y", "any", reason=reason))
    return send_observed(ev, _site(ev, module, "y", law), args.positional[0])


@_intrinsic
def _declare_latent(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    """Record the latent's shape, which is `latent_shape` or the outputs' leading axes, and then the inputs' rows."""
    outputs, latent_shape, inputs = args.positional

    def leading_axes(y: Value) -> Value:
        return size_value(shapes.split(data.shape_of(as_tensor(ev, y)), 1)[0])

    by_default = partial(optional, ev, outputs, leading_axes, sequences.tuple_of)
    leading, rows = optional(ev, latent_shape, lambda shape: shape, by_default), ev.length(inputs)
    shape = ev.split(leading, lambda one: size_value(shapes.extended(shape_given(ev, one), rows)))
    ev.heap.set(module.address, _LATENT_SHAPE, shape)
    return data.NONE


@_intrinsic
def _draw_latent(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    name = data.text_of(args.positional[0]) or ""

    def draw(shape: Value) -> Value:
        law = Law("MultivariateNormal", Support("lebesgue", REAL, shape_given(ev, shape)), has_rsample=True)
        return send(ev, _site(ev, module, name, law))

    read(ev, module, f"{name}_loc", f"{name}_scale_tril")
    return ev.split(ev.heap.get(module.address, _LATENT_SHAPE), draw)


@models(f"{PACKAGE}.util.train")
def _train(ev: Evaluator, args: Arguments) -> Value:
    module = args.get(0, "gpmodule")
    if isinstance(module, Instance):
        set_mode(ev, module, data.literal("model"))  # the model runs last
    return lost(ev, "it is a result of inference")
