"""Mixture distributions: finite mixtures, zero-inflated distributions and hidden Markov models."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import INFINITY, ONE, ZERO
from pyroguard.calculus.commands import Argument, Law
from pyroguard.calculus.domains import REAL, SCALAR, UNIT, Domain, Shape, Support
from pyroguard.calculus.terms import Const, Function, Term, Vector
from pyroguard.library.distributions import images, supports
from pyroguard.library.distributions.constraints import own_rank
from pyroguard.library.distributions.family import is_validated
from pyroguard.library.distributions.laws import Distribution, unrounded, with_distribution
from pyroguard.library.distributions.supports import shows
from pyroguard.library.distributions.transforms import Transform
from pyroguard.library.distributions.validation import Validation
from pyroguard.library.distributions.wrappers import BuildDistribution, lost_support, over_base, required
from pyroguard.library.torch.tensors.sizes import as_tensor
from pyroguard.logic import shapes
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Data, Item, Seq, Value
from pyroguard.values.protocol import Evaluator

MAX_COMPONENTS = 256


def _zero_inflated(ev: Evaluator, base: Distribution, args: Arguments) -> Value:
    law, support = base.law, base.law.support
    name = "gate_logits" if data.is_none(args.get(None, "gate")) else "gate"
    gate = as_tensor(ev, args.get(None, name) or ev.unknown("the gate isn't visible"))
    has_zero = images.lies_in(Domain("real", ZERO, ZERO), support.domain)
    if shows(data.number(gate), ONE if name == "gate" else INFINITY):
        support = lost_support(ev, "its gate lets only zero through", support.event)
    elif support.measure == "lebesgue":
        support = replace(support, measure="atom_at_zero")
    elif support.measure == "counting" and support.domain.low is ONE:
        support = replace(support, domain=replace(support.domain, low=ZERO))
    elif support.measure != "counting" or not has_zero or support.weights is not None:
        support = lost_support(ev, "the base's support with zero added isn't known", support.event)
    checked = (Argument(name, data.number(gate), UNIT),) if name == "gate" and is_validated(args) else ()
    batch = shapes.broadcast(law.batch, data.shape_of(gate))
    law = Law("ZeroInflatedDistribution", support, batch, law.arguments + checked, declared=law.declared)
    return Distribution(law, {"base_dist": base, name: gate})


def _union(ev: Evaluator, reason: str, *members: Support) -> Support:
    """Return a support that contains all of these differing supports. It may be larger than their union."""
    measures = {member.measure for member in members}
    if measures in ({"lebesgue"}, {"counting"}) and not any(own_rank(member.domain) for member in members):
        whole = supports.over(supports.hull(*(member.domain for member in members)))
        return supports.inexact(replace(whole, event=members[0].event), reason)
    return lost_support(ev, reason, members[0].event)


def _tensors_in(value: Value) -> Iterator[Data]:
    """Yield the tensors that a distribution is built from, including those of its base and its transforms."""
    if isinstance(value, Data):
        yield value
    elif isinstance(value, Distribution | Transform | Seq):
        if isinstance(value, Seq):
            held = [part.value for part in value.parts if isinstance(part, Item)]
        else:
            held = [*(value.parameters if isinstance(value, Distribution) else value.operands).values()]
        for each in held:
            yield from _tensors_in(each)


def _mixed(ev: Evaluator, components: Distribution, *, validated: bool, uses_all: bool) -> Support:
    """Return the union of the supports along the last batch axis. `uses_all` says that no weight is zero."""
    support = unrounded(components.law).support
    given = list(_tensors_in(components))
    shared = {each.term for each in given if each.shape == SCALAR} - {
        each.term for each in given if each.shape != SCALAR
    }
    reason = "the components of the mixture may differ in their supports"
    if support.measure in ("point", "unknown"):
        return lost_support(ev, reason, support.event)
    if not supports.is_uniform(support.domain, shared):
        validated = validated or components.law.validated
        if validated and not ev.state(Validation).may_be_off:
            return lost_support(ev, f"{reason}, and validation demands that a value lies in every one", support.event)
        union, is_whole = _union(ev, reason, support), uses_all and not validated and _are_contiguous(components.law)
        return replace(union, exact=support.exact, reason=support.reason) if is_whole else union
    plain = replace(support, weights=None, weights_axis=False)
    return supports.inexact(plain, reason) if supports.has_gaps(support) else plain


def _are_contiguous(components: Law) -> bool:
    """Return whether the components are intervals with literal bounds and no gap between them."""
    domain, batch = components.support.domain, components.batch
    count = algebra.integer_of(batch.dims[0]) if batch.rest is None and len(batch.dims) == 1 else None
    if not count or components.support.measure != "lebesgue" or components.support.event != SCALAR:
        return False
    ends = []
    for bound in (domain.low, domain.high):
        rows = bound.args if isinstance(bound, Vector) else (bound,) * min(count, MAX_COMPONENTS)
        ends.append([number for row in rows if (number := algebra.number_of(row)) is not None])
    if any(len(side) != count for side in ends):
        return False
    lows, highs = sorted(ends[0]), sorted(ends[1])
    return all(low <= high for low, high in zip(lows[1:], highs, strict=False))


def _same_family_mixture(ev: Evaluator, args: Arguments) -> Value:
    def mix(weights: Distribution, parts: Distribution) -> Value:
        law, batch = parts.law, shapes.split(parts.law.batch, 1)[0]
        checked = weights.law.arguments + law.arguments
        uses_all = weights.law.support.measure == "counting" and not supports.has_gaps(weights.law.support)
        support = _mixed(ev, parts, validated=is_validated(args, 2), uses_all=uses_all)
        mixture = Law("MixtureSameFamily", support, batch, checked, declared=law.declared)
        parameters: dict[str, Value] = {"mixture_distribution": weights, "component_distribution": parts}
        return Distribution(replace(mixture, draws_indices=law.draws_indices), parameters)

    first, second = required(ev, args, 0, "mixture_distribution"), required(ev, args, 1, "component_distribution")
    return with_distribution(ev, first, lambda weights: with_distribution(ev, second, lambda each: mix(weights, each)))


def _masked_mixture(ev: Evaluator, args: Arguments) -> Value:
    mask = as_tensor(ev, required(ev, args, 0, "mask"))

    def mix(off: Distribution, on: Distribution) -> Value:
        support = _chosen(ev, algebra.truth(mask.term), on.law.support, off.law.support)
        batch = shapes.broadcast(data.shape_of(mask), off.law.batch, on.law.batch)
        law = Law("MaskedMixture", support, batch, off.law.arguments + on.law.arguments)
        law = replace(law, has_rsample=off.law.has_rsample and on.law.has_rsample, draws_indices=on.law.draws_indices)
        return Distribution(law, {"mask": mask, "component0": off, "component1": on})

    first, second = required(ev, args, 1, "component0"), required(ev, args, 2, "component1")
    return with_distribution(ev, first, lambda off: with_distribution(ev, second, lambda on: mix(off, on)))


def _chosen(ev: Evaluator, test: Term, then: Support, otherwise: Support) -> Support:
    """Return the support that is `then` for the elements where `test` holds, and `otherwise` for the rest."""
    if isinstance(test, Const):
        return then if test.value else otherwise

    def normalised(support: Support) -> Support:
        weights = support.weights if supports.has_gaps(support) else None
        domain = supports.draws_in(support) if support.measure == "lebesgue" else support.domain
        return replace(
            support, domain=domain, weights=weights, weights_axis=support.weights_axis and weights is not None
        )

    if normalised(then) == replace(normalised(otherwise), event=then.event):
        return normalised(then)
    a, b = normalised(then).domain, normalised(otherwise).domain
    if a.kind == b.kind and (normalised(then), normalised(otherwise)) == (supports.over(a), supports.over(b)):
        return supports.over(Domain(a.kind, algebra.ite(test, a.low, b.low), algebra.ite(test, a.high, b.high)))
    return _union(ev, "the support of each element depends on the mask", then, otherwise)


def _hidden_markov(
    name: str, emission: Distribution, support: Support, steps: Shape, args: Arguments, at: int
) -> Value:
    """Build a hidden Markov model. Its event is the last axis of `steps`, for time, followed by one observation."""
    batch, (length,) = shapes.split(shapes.broadcast(Shape((ONE,)), steps), 1)
    duration = args.get(at, "duration")
    if isinstance(duration, Data) and not data.is_none(duration):
        length = data.number(duration)
    support = replace(support, event=shapes.concatenated(Shape((length,)), emission.law.support.event))
    law = Law(name, support, batch, has_rsample=name != "DiscreteHMM", draws_indices=emission.law.draws_indices)
    law = replace(law, declared=emission.law.declared if name == "DiscreteHMM" else REAL)
    return Distribution(law, {"observation_dist": emission, "<arguments>": sequences.tuple_of(*args.values())})


def _leading(ev: Evaluator, value: Value, rank: int) -> Shape:
    return shapes.split(data.shape_of(as_tensor(ev, value)), rank)[0]


def _batch_of(ev: Evaluator, value: Value) -> Shape:
    if isinstance(value, Distribution):
        return value.law.batch
    return Shape((), algebra.apply(Function("batch_shape"), ev.describe(value)))


def _discrete_series(ev: Evaluator, args: Arguments) -> Value:
    initial = shapes.extended(_leading(ev, required(ev, args, 0, "initial_logits"), 1), ONE)
    transitions = _leading(ev, required(ev, args, 1, "transition_logits"), 2)

    def emitting(emission: Distribution) -> Value:
        steps = shapes.broadcast(initial, transitions, shapes.split(emission.law.batch, 1)[0])
        support = _mixed(ev, emission, validated=is_validated(args, 3), uses_all=False)
        return _hidden_markov("DiscreteHMM", emission, support, steps, args, 4)

    return with_distribution(ev, required(ev, args, 2, "observation_dist"), emitting)


def _linear_series(name: str, ev: Evaluator, args: Arguments) -> Value:
    steps = shapes.broadcast(
        shapes.extended(_batch_of(ev, required(ev, args, 0, "initial_dist")), ONE),
        _leading(ev, required(ev, args, 1, "transition_matrix"), 2),
        _batch_of(ev, required(ev, args, 2, "transition_dist")),
        _leading(ev, required(ev, args, 3, "observation_matrix"), 2),
    )

    def emitting(emission: Distribution) -> Value:
        law = emission.law
        # LinearHMM applies a LogNormal's exp after adding the hidden state.
        known = supports.is_whole_line(law.support) or law.family == "LogNormal"
        support = law.support if known else lost_support(ev, "its noise doesn't cover all real numbers", None)
        return _hidden_markov(name, emission, support, shapes.broadcast(steps, law.batch), args, 6)

    return with_distribution(ev, required(ev, args, 4, "observation_dist"), emitting)


def _independent_series(ev: Evaluator, base: Distribution, args: Arguments) -> Value:
    batch, (width,) = shapes.split(base.law.batch, 1)
    event = shapes.extended(shapes.split(base.law.support.event, 1)[0], width)
    return Distribution(
        replace(supports.reshaped(base.law, batch, event), family="IndependentHMM"), {"base_dist": base}
    )


MIXTURES: dict[str, BuildDistribution] = {
    "ZeroInflatedDistribution": over_base(_zero_inflated),
    "MixtureSameFamily": _same_family_mixture,
    "MaskedMixture": _masked_mixture,
    "DiscreteHMM": _discrete_series,
    "GaussianHMM": partial(_linear_series, "GaussianHMM"),
    "LinearHMM": partial(_linear_series, "LinearHMM"),
    "IndependentHMM": over_base(_independent_series),
}
