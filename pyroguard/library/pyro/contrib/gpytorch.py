"""This module models GPyTorch's variational models, whose `pyro_model` and `pyro_guide` draw the inducing values."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import TypeGuard

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Law
from pyroguard.calculus.domains import REAL, Shape
from pyroguard.calculus.terms import Application, Function, Term
from pyroguard.library.distributions import supports
from pyroguard.library.distributions.laws import distribution_of
from pyroguard.library.pyro.handlers.stack import lost
from pyroguard.library.pyro.primitives.sites import sample
from pyroguard.library.registry import VALUES, library_class, method, models
from pyroguard.library.torch.nn.modules import MODULE, initialise, on_instance
from pyroguard.logic import shapes
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.model import Bound, Data, Instance, Seq, Value
from pyroguard.values.protocol import Evaluator

_KERNELS = "Additive Constant Cosine Index Linear Matern Periodic Polynomial Product RBF RQ Scale SpectralMixture"
_MEANS = "Constant Linear Zero"
_GAUSSIANS = "Cholesky MeanField Natural TrilNatural"
_STRATEGY, _GIVEN = "variational_strategy", "<given>"
# A term under one of these stands for a Gaussian over the inducing values, or for a strategy that holds one.
_ONE_TASK, _MANY_TASKS = Function("variational"), Function("multitask_variational")


def _is_gaussian(value: Value) -> bool:
    return (
        isinstance(value, Data)
        and isinstance(value.term, Application)
        and value.term.function in (_ONE_TASK, _MANY_TASKS)
    )


def _variational(function: Function, ev: Evaluator, args: Arguments) -> Value:
    made = ev.leaf("strategy", "any", reason="it is a variational strategy")
    return data.unknown(algebra.apply(function, made), no_sites=False)  # a call of a strategy runs the user's `forward`


def _strategy(function: Function, ev: Evaluator, args: Arguments) -> Value:
    if any(map(_is_gaussian, args.values())):
        return _variational(function, ev, args)
    return ev.unknown("the strategy's variational distribution isn't known to be Gaussian", no_sites=False)


for _name in _GAUSSIANS.split():
    models(f"gpytorch.variational.{_name}VariationalDistribution")(partial(_variational, _ONE_TASK))
for _function, _names in ((_ONE_TASK, ("", "Ciq", "Unwhitened")), (_MANY_TASKS, ("IndependentMultitask", "LMC"))):
    models(*(f"gpytorch.variational.{name}VariationalStrategy" for name in _names))(partial(_strategy, _function))


@method("unknown", "pyro_sample_from_prior")
def _sample_from_prior(ev: Evaluator, args: Arguments) -> Value:
    return lost(ev, "the priors of a GPyTorch module aren't followed")


_MODULE = library_class("gpytorch.Module", MODULE, {"pyro_sample_from_prior": _sample_from_prior})


def _init_part(ev: Evaluator, part: Instance, args: Arguments) -> Value:
    initialise(ev, part)
    # Of a kernel's arguments, only other kernels are ever called.
    given = (value for value in args.positional if not isinstance(value, Data) or not value.no_sites)
    inner = args.get(None, "base_kernel") or data.NONE
    ev.heap.set(part.address, _GIVEN, Seq(sequences.items((*given, inner)) + args.more_positional))
    return data.NONE


def _may_draw(ev: Evaluator, part: Instance) -> bool:
    given = ev.heap.get(part.address, _GIVEN)
    listed = sequences.concrete(given.parts) if isinstance(given, Seq) else None
    held = (*ev.heap.fields(part.address).values(), *(listed or (given,)))
    return any(_may_draw(ev, one) if _is_plain_part(one) else ev.may_sample(one) for one in held)


def _is_plain_part(value: Value) -> TypeGuard[Instance]:
    return isinstance(value, Instance) and value.cls.place is None and _PART in (value.cls, *value.cls.ancestors)


def _forward_part(ev: Evaluator, part: Instance, args: Arguments) -> Value:
    if _may_draw(ev, part):
        return lost(ev, "this kernel holds something that may draw sites")
    return ev.unknown("it is a Gaussian process's mean or covariance")


def _combined(ev: Evaluator, args: Arguments) -> Value:
    return ev.call(_PART, args)


_PART = library_class(
    "gpytorch.MeanOrKernel",
    _MODULE,
    {
        "__init__": on_instance(_init_part),
        "forward": on_instance(_forward_part),
        **dict.fromkeys(("__add__", "__mul__"), _combined),
    },
)
for _name in _KERNELS.split():
    library_class(f"gpytorch.kernels.{_name}Kernel", _PART)
for _name in _MEANS.split():
    library_class(f"gpytorch.means.{_name}Mean", _PART)


def _init(ev: Evaluator, gp: Instance, args: Arguments) -> Value:
    initialise(ev, gp)
    ev.heap.set(gp.address, _STRATEGY, args.get(0, _STRATEGY) or data.NONE)
    return data.NONE


def _call(ev: Evaluator, gp: Instance, args: Arguments) -> Value:
    if not _is_gaussian(ev.heap.get(gp.address, _STRATEGY)) or ev.may_sample(Bound(ev.member(gp.cls, "forward"), gp)):
        return lost(ev, "this Gaussian process has a strategy or a `forward` that isn't followed")
    return ev.unknown("it is a Gaussian process's prediction")


def _gaussian(family: str, event: Shape, batch: Shape) -> Value:
    return distribution_of(Law(family, replace(supports.over(REAL), event=event), batch, has_rsample=True))


def _shape(name: str, *of: Term) -> Shape:
    return shapes.unknown_shape(algebra.apply(Function(name), *of))


def _side(factors: tuple[str, ...], ev: Evaluator, gp: Instance, args: Arguments) -> Value:
    """Draw the inducing values, and return the function's marginals at the inputs."""
    strategy, inputs = ev.heap.get(gp.address, _STRATEGY), args.get(0, "input")
    if not isinstance(strategy, Data) or not _is_gaussian(strategy) or inputs is None or args.is_open:
        return lost(ev, "the variational strategy of this Gaussian process isn't known")

    def named(suffix: str) -> Value:
        return ev.binary("add", args.get(2, "name_prefix") or data.literal(""), data.literal(suffix))

    sample(ev, arguments(named(".u"), _gaussian("MultivariateNormal", _shape("inducing", strategy.term), Shape())))
    for suffix in factors:
        ev.call(VALUES["pyro.factor"], arguments(named(suffix), data.literal(0.0)))
    ev.call(gp, arguments(inputs, prior=data.literal(bool(factors))))
    has_tasks = isinstance(strategy.term, Application) and strategy.term.function == _MANY_TASKS
    event = _shape("tasks", strategy.term) if has_tasks else Shape()
    return _gaussian("Normal", event, _shape("marginals", strategy.term, ev.describe(inputs)))


library_class(
    "gpytorch.models.ApproximateGP",
    _MODULE,
    {
        "__init__": on_instance(_init),
        "__call__": on_instance(_call),
        "pyro_model": on_instance(partial(_side, (".log_prior", ".added_loss"))),
        "pyro_guide": on_instance(partial(_side, ())),
    },
)
