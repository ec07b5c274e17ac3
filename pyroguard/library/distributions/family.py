"""The form of a row in the table of distributions, and how a call's arguments become a law."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

from pyroguard.calculus import algebra
from pyroguard.calculus.commands import Argument, Event, Law, Mark
from pyroguard.calculus.domains import POSITIVE, REAL, SCALAR, Domain, Support
from pyroguard.calculus.records import record
from pyroguard.calculus.terms import Constant, Term, Vector
from pyroguard.library.distributions.laws import Distribution
from pyroguard.library.torch.tensors.sizes import as_tensor
from pyroguard.logic import shapes
from pyroguard.values import data, requirements
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Data, Value
from pyroguard.values.protocol import Evaluator

# Each keyword maps to its older names in Pyro 0.1 and 0.2.
OLD_KEYWORDS = {
    "loc": ("mu",),
    "scale": ("sigma", "gamma"),
    "covariance_matrix": ("sigma",),
    "probs": ("ps",),
    "rate": ("lam", "beta"),
    "concentration": ("alpha",),
    "concentration1": ("alpha",),
    "concentration0": ("beta",),
    "low": ("a",),
    "high": ("b",),
    "total_count": ("n",),
}
_OF_ONE_ELEMENT = {"ordered": REAL, "lower_triangular": REAL, "lower_cholesky": POSITIVE, "positive_definite": POSITIVE}


class Given(dict[str, Data]):
    """The arguments of one call, by the parameter's name."""

    def term(self, name: str) -> Term:
        return data.number(self[name])

    def size(self, *names: str) -> Term:
        """Return the size of the last axis after broadcasting those of the named arguments that are given."""
        return shapes.dim(shapes.broadcast(*(data.shape_of(self[name]) for name in names if name in self)), -1)


class Parameter(NamedTuple):
    domain: Domain | Callable[[Given], Domain] = REAL
    rank: int | None = 0  # how many of its last axes aren't batch axes; None if it has no part in the batch
    default: Constant = None
    alternative: str = ""  # exactly one of the parameters with this label is given


class Family(NamedTuple):
    name: str
    signature: Mapping[str, Domain | Parameter]  # in the order of the positions, without `validate_args`
    support: Support | Callable[[Given], Support]
    has_rsample: bool = True
    enumerable: bool = False
    draws_indices: bool = False
    declared: Domain | None = None  # what `.support` declares, if it differs from the true support
    base: str | None = None  # the family that it subclasses

    @property
    def parameters(self) -> dict[str, Parameter]:
        return {name: Parameter(each) if isinstance(each, Domain) else each for name, each in self.signature.items()}


def is_validated(args: Arguments, position: int | None = None) -> bool:
    flag = args.get(position, "validate_args")
    number = algebra.number_of(flag.term) if isinstance(flag, Data) else None  # a stray argument may land here
    return data.is_none(flag) or data.integer_of(flag) == 1 or number not in (None, 0)


@record
class ArrayGiven(Event):
    """A model or a guide hands a distribution a NumPy array."""

    family: str
    parameter: str


def build(ev: Evaluator, family: Family, args: Arguments) -> Value:
    """Build the distribution that a call of the family's constructor gives."""
    parameters = family.parameters
    found: dict[str, Value] = {}
    for position, name in enumerate(parameters):
        value = args.get(position, name, *(old for old in OLD_KEYWORDS.get(name, ()) if old not in parameters))
        if value is not None and not data.is_none(value):
            found[name] = value
            if isinstance(value, Data) and value.kind == "array" and value.shape and value.shape.dims and ev.in_pair():
                ev.emit(Mark(ArrayGiven(family.name, name), ev.place))
    return _with_alternatives(ev, family, found, args)


def _with_alternatives(ev: Evaluator, family: Family, found: dict[str, Value], args: Arguments) -> Value:
    """Build the distribution, and branch on which of two alternatives, such as `probs` and `logits`, is None."""
    parameters = family.parameters
    labels = {name: label for name, each in parameters.items() if name in found and (label := each.alternative)}
    for name, label in labels.items():
        rivals = {other for other in labels if other != name and labels[other] == label}
        if rivals:
            return _either(ev, family, found, args, name, rivals)
    given = _completed(ev, family, found, args)
    scalars = (value for name, value in given.items() if parameters[name].rank == 0)
    requirements.broadcastable(ev, *map(data.shape_of, scalars))
    return _distribution(family, given, is_validated(args, len(family.signature)))


def _either(
    ev: Evaluator, family: Family, found: dict[str, Value], args: Arguments, name: str, rivals: set[str]
) -> Value:
    def without(names: set[str]) -> Value:
        return _with_alternatives(ev, family, {key: found[key] for key in found if key not in names}, args)

    return ev.branch(ev.is_none(found[name]), lambda: without({name}), lambda: without(rivals))


def _completed(ev: Evaluator, family: Family, found: Mapping[str, Value], args: Arguments) -> Given:
    parameters = family.parameters
    given = Given()
    settled = {parameters[name].alternative for name in found}
    for name, parameter in parameters.items():
        if name in found:
            value = found[name]
            given[name] = value if isinstance(value, Data) and value.kind == "str" else as_tensor(ev, value)
        elif parameter.default is not None and not args.is_open:
            given[name] = data.literal(parameter.default)
        elif not (parameter.alternative and parameter.alternative in settled):
            settled.add(parameter.alternative)
            given[name] = ev.unknown(f"the `{name}` of `{family.name}` isn't visible", kind="numeric")
    return given


def _is_degenerate(value: Data, parameter: Parameter) -> bool:
    """Return whether an argument that must be positive holds a literal zero, as a stuck parameter may."""
    domain, term = parameter.domain, value.term
    if not isinstance(domain, Domain) or not (domain.low is algebra.ZERO and domain.low_open):
        return False
    return algebra.ZERO in (term.args if isinstance(term, Vector) else (term,))


def _distribution(family: Family, given: Given, validated: bool) -> Distribution:
    parameters = family.parameters
    batch = SCALAR
    arguments = []
    for name, value in given.items():
        domain, rank = parameters[name].domain, parameters[name].rank
        if rank is not None:
            batch = shapes.broadcast(batch, shapes.split(data.shape_of(value), rank)[0])
        if validated and domain != REAL:
            term = algebra.as_number(value.term)
            needed = domain if isinstance(domain, Domain) else domain(given)
            if rank and needed.kind in _OF_ONE_ELEMENT and shapes.dim(data.shape_of(value), -1) is algebra.ONE:
                needed = _OF_ONE_ELEMENT[needed.kind]
            arguments.append(Argument(name, term, needed))
    support = family.support if isinstance(family.support, Support) else family.support(given)
    if empty := next((name for name, value in given.items() if _is_degenerate(value, parameters[name])), None):
        support = Support("unknown", event=support.event, reason=f"its `{empty}` is zero")
    law = Law(family.name, support, batch, tuple(arguments), family.enumerable, validated)
    law = replace(law, has_rsample=family.has_rsample, draws_indices=family.draws_indices, declared=family.declared)
    ranks = {name: each.rank for name, each in parameters.items() if each.rank is not None}
    # Other families' arguments give the support only its shape, or are normalised into a copy.
    has_bounds = not (support is family.support or support.weights is not None or support.domain == REAL)
    return Distribution(law, dict(given), ranks=ranks, bounds=tuple(given) if has_bounds else ())
