"""The Gaussian process models of `pyro.contrib.gp`, and their likelihoods."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Law
from pyroguard.calculus.domains import REAL, Support
from pyroguard.library.distributions import supports
from pyroguard.library.distributions.laws import distribution_of, shape_given
from pyroguard.library.pyro.contrib.gp_parameterized import (
    PACKAGE,
    PARAMETERIZED,
    in_call,
    init_parameterized,
    load_samples,
    read,
    set_mode,
)
from pyroguard.library.pyro.handlers.stack import Site, lost, optional, send
from pyroguard.library.pyro.primitives.modules import full_name
from pyroguard.library.pyro.primitives.sites import is_absent, send_observed
from pyroguard.library.registry import ALIASES, library_class, models
from pyroguard.library.torch.nn.modules import on_instance
from pyroguard.library.torch.tensors.sizes import as_tensor, size_value
from pyroguard.logic import shapes
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.model import Instance, Value
from pyroguard.values.protocol import Evaluator

_LATENT_SHAPE = "<shape of the latent>"


@dataclass(frozen=True, slots=True)
class _Process:
    arguments: str  # of its constructor, as far as the last that matters
    inputs: str = "X"  # the attribute that its prior covariance is taken at
    latent: str = ""  # the site of a variational one


_PROCESSES = {
    "GPModel": _Process("X y kernel mean_function"),
    "GPRegression": _Process("X y kernel noise mean_function"),
    "SparseGPRegression": _Process("X y kernel Xu noise mean_function", "Xu"),
    "VariationalGP": _Process("X y kernel likelihood mean_function latent_shape", "X", "f"),
    "VariationalSparseGP": _Process("X y kernel Xu likelihood mean_function latent_shape", "Xu", "u"),
}


def _moments(ev: Evaluator) -> Value:
    return sequences.tuple_of(*(ev.unknown("it comes from a Gaussian process", kind="tensor") for _ in range(2)))


def _site(ev: Evaluator, module: Instance, name: str, law: Law) -> Site:
    return Site(full_name(ev, module, algebra.const(name)), "latent", law, distribution_of(law), place=ev.place)


def _observe(ev: Evaluator, module: Instance, observation: Value) -> Value:
    reason = "the shape and the support of a Gaussian process's output aren't followed"
    law = supports.unknown_law("Distribution", reason, ev.leaf("y", "any", reason=reason))
    return send_observed(ev, _site(ev, module, "y", law), observation)


def _init(process: _Process, ev: Evaluator, module: Instance, args: Arguments) -> Value:
    init_parameterized(ev, module, args)
    given = {name: args.get(at, name) for at, name in enumerate(process.arguments.split())}
    unseen = ev.unknown("the arguments of this process aren't visible", no_sites=False) if args.is_open else data.NONE
    fields = {name: value or unseen for name, value in given.items()}
    for name, value in fields.items():
        ev.set_attribute(module, name, value)

    def outputs(y: Value) -> Value:
        return size_value(shapes.split(data.shape_of(as_tensor(ev, y)), 1)[0])

    if process.latent:
        by_default = partial(optional, ev, fields["y"], outputs, sequences.tuple_of)
        leading = optional(ev, fields["latent_shape"], lambda shape: shape, by_default)
        rows = ev.length(fields[process.inputs])
        shape = ev.split(leading, lambda one: size_value(shapes.extended(shape_given(ev, one), rows)))
        ev.heap.set(module.address, _LATENT_SHAPE, shape)
    return data.NONE


def _set_data(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    for at, name in enumerate(("X", "y")):
        ev.set_attribute(module, name, args.get(at, name) or data.NONE)
    return data.NONE


def _draw_latent(ev: Evaluator, process: _Process, module: Instance) -> None:
    def draw(shape: Value) -> Value:
        law = Law("MultivariateNormal", Support("lebesgue", REAL, shape_given(ev, shape)), has_rsample=True)
        return send(ev, _site(ev, module, process.latent, law))

    if process.latent:
        read(ev, module, f"{process.latent}_loc", f"{process.latent}_scale_tril")
        ev.split(ev.heap.get(module.address, _LATENT_SHAPE), draw)


def _model(process: _Process, ev: Evaluator, module: Instance, args: Arguments) -> Value:
    set_mode(ev, module, data.literal("model"))
    kernel = ev.attribute(module, "kernel")
    ev.call(kernel, arguments(ev.attribute(module, process.inputs)))
    read(ev, module, *(() if process.latent else ("noise",)))
    _draw_latent(ev, process, module)
    inputs, y = ev.attribute(module, "X"), ev.attribute(module, "y")
    if process.inputs != "X":
        ev.call(kernel, arguments(ev.attribute(module, process.inputs), inputs))
    optional(
        ev, ev.attribute(module, "mean_function"), lambda mean: ev.call(mean, arguments(inputs)), lambda: data.NONE
    )

    def observed() -> Value:
        if not process.latent:
            return _observe(ev, module, y)
        likelihood = ev.attribute(module, "likelihood")
        if process.inputs != "X":
            ev.call_method(likelihood, "_load_pyro_samples", arguments())
        return ev.call(likelihood, Arguments((*(sequences.concrete(ev.parts(_moments(ev))) or ()), y)))

    return ev.branch(is_absent(ev, y), lambda: _moments(ev), observed)


def _guide(process: _Process, ev: Evaluator, module: Instance, args: Arguments) -> Value:
    set_mode(ev, module, data.literal("guide"))
    load_samples(ev, module, args)
    _draw_latent(ev, process, module)
    return data.NONE


def _predict(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    set_mode(ev, module, data.literal("guide"))
    lost(ev, "the sites that a Gaussian process draws as it predicts aren't followed")
    return _moments(ev)


@models(f"{PACKAGE}.util.train")
def _train(ev: Evaluator, args: Arguments) -> Value:
    module = args.get(0, "gpmodule")
    if isinstance(module, Instance):
        set_mode(ev, module, data.literal("model"))  # the model runs last
    return lost(ev, "it is a result of inference")


_MODELS = f"{PACKAGE}.models"
_BASE = library_class(
    f"{_MODELS}.GPModel",
    PARAMETERIZED,
    {"__init__": on_instance(partial(_init, _PROCESSES["GPModel"])), "set_data": on_instance(_set_data)},
)
for _name, _process in list(_PROCESSES.items())[1:]:
    library_class(
        f"{_MODELS}.{_name}",
        _BASE,
        {
            "__init__": on_instance(partial(_init, _process)),
            "model": in_call(partial(_model, _process)),
            "guide": in_call(partial(_guide, _process)),
            "forward": on_instance(_predict),
        },
    )
ALIASES.update({f"{_MODELS}.{name}": _MODELS for name in ("model", "gpr", "sgpr", "vgp", "vsgp")})


# Likelihoods


def _init_likelihood(position: int | None, ev: Evaluator, module: Instance, args: Arguments) -> Value:
    init_parameterized(ev, module, args)
    ev.set_attribute(module, "response_function", args.get(position, "response_function") or data.NONE)
    return data.NONE


def _likelihood(ev: Evaluator, module: Instance, args: Arguments) -> Value:
    read(ev, module, "variance")
    response, mean = ev.attribute(module, "response_function"), args.get(0, "f_loc") or data.NONE
    optional(ev, response, lambda function: ev.call(function, arguments(mean)), lambda: data.NONE)
    return _observe(ev, module, args.get(2, "y") or data.NONE)


_LIKELIHOODS = f"{PACKAGE}.likelihoods"
_LIKELIHOOD = library_class(f"{_LIKELIHOODS}.Likelihood", PARAMETERIZED)
for _name, _position in {"Gaussian": None, "Binary": 0, "Poisson": 0, "MultiClass": 1}.items():
    library_class(
        f"{_LIKELIHOODS}.{_name}",
        _LIKELIHOOD,
        {"__init__": on_instance(partial(_init_likelihood, _position)), "forward": on_instance(_likelihood)},
    )
ALIASES.update(
    {f"{_LIKELIHOODS}.{name}": _LIKELIHOODS for name in ("likelihood", "gaussian", "binary", "poisson", "multi_class")}
)
