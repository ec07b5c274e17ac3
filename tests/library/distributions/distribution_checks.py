"""Comparing what pyroguard says of distributions with real torch objects."""

import math

import pyro.distributions.constraints as real
import torch

from pyroguard.calculus import algebra
from pyroguard.calculus.domains import Domain
from pyroguard.library.distributions.constraints import CONSTANTS
from pyroguard.logic.ranges import domain_bounds
from tests.support import evaluate

HEADER = """
import torch
import pyro
import pyro.distributions as dist
import pyro.distributions.transforms as T
import pyro.distributions.testing.fakes
import pyro.distributions.testing.naive_dirichlet
import pyro.distributions.testing.rejection_exponential
import pyro.distributions.testing.rejection_gamma
from pyro.distributions import constraints
from torch.distributions import biject_to, transform_to
"""
_CHECKS = {"ordered": "ordered_vector", "counts": "nonnegative_integer"}


def evaluated(expressions, preamble=""):
    """The value of each expression."""
    lines = [f"value_{number} = {expression}" for number, expression in enumerate(expressions)]
    result = evaluate("\n".join((HEADER, preamble, *lines)))
    return {expression: result.value(f"value_{number}") for number, expression in enumerate(expressions)}


def sizes(shape):
    assert shape.rest is None
    return tuple(algebra.integer_of(size) for size in shape.dims)


def real_domain(constraint):
    """The domain of one of torch's own constraint objects."""
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    for name, known in CONSTANTS.items():
        if getattr(real, name) is constraint:
            return known.domain
    name = type(constraint).__name__
    if not hasattr(constraint, "lower_bound") and not hasattr(constraint, "upper_bound"):
        return None
    low = torch.as_tensor(getattr(constraint, "lower_bound", 0 if name == "_Multinomial" else -math.inf)).min()
    high = torch.as_tensor(getattr(constraint, "upper_bound", math.inf)).max()
    kind = "counts" if name == "_Multinomial" else "integer" if constraint.is_discrete else "real"
    ends = name == "_GreaterThan", name in ("_LessThan", "_HalfOpenInterval")
    return Domain(kind, algebra.const(float(low)), algebra.const(float(high)), *ends)


def contains(domain, draws):
    """Return whether the draws lie in the domain, up to rounding."""
    interval = domain_bounds(domain)
    inside = ((draws >= interval.low - 1e-4) & (draws <= interval.high + 1e-4)).all()
    if domain.kind == "counts":
        inside &= (draws.sum(-1) == interval.high).all()
    if domain.kind == "corr_matrix":
        return bool(inside and ((draws.diagonal(dim1=-2, dim2=-1) - 1).abs() < 1e-4).all())
    return bool(inside and getattr(real, _CHECKS.get(domain.kind, domain.kind)).check(draws).all())
