"""The methods and attributes of a distribution."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import ONE, TRUE
from pyroguard.calculus.domains import NONNEGATIVE, REAL, SIMPLEX, UNIT, Domain, Shape, within
from pyroguard.calculus.terms import Const, Function
from pyroguard.library.distributions import supports, wrappers
from pyroguard.library.distributions.constraints import own_rank
from pyroguard.library.distributions.laws import (
    METHODS,
    READERS,
    Distribution,
    Switched,
    draw,
    fingerprint,
    is_straight_through,
    random_draw,
    shape_given,
    unrounded,
    with_distribution,
    with_underlying,
)
from pyroguard.library.distributions.support_objects import support_value
from pyroguard.library.distributions.wrappers import required
from pyroguard.library.registry import VALUES, method, models
from pyroguard.library.torch.tensors.sizes import as_tensor, size_value
from pyroguard.logic import shapes
from pyroguard.values import data, requirements, taint
from pyroguard.values.arguments import Arguments, arguments
from pyroguard.values.model import MISSING, Builtin, Data, Instance, Value
from pyroguard.values.protocol import Evaluator

DistributionMethod = Callable[[Evaluator, Distribution, Arguments], Value]
# The families whose mean is their `loc`.
_CENTRED = frozenset(
    {"Normal", "Laplace", "Logistic", "SoftLaplace", "MultivariateNormal", "LowRankMultivariateNormal"}
)
_MATRICES = ("covariance_matrix", "precision_matrix", "scale_tril")


def _method(*names: str, inherited: bool = False) -> Callable[[DistributionMethod], DistributionMethod]:
    """Register a method of distributions.

    A user's subclass reaches an `inherited` method by `super()`, so that method ignores the subclass's overrides.
    """
    resolve = with_underlying if inherited else with_distribution

    def register(function: DistributionMethod) -> DistributionMethod:
        def model(ev: Evaluator, args: Arguments) -> Value:
            return resolve(ev, required(ev, args, 0, "self"), lambda each: function(ev, each, args.without(1)))

        for name in names:
            METHODS[name] = Builtin(f"Distribution.{name}", model, binds=True)
        return function

    return register


@_method("to_event", "independent")
def _to_event(ev: Evaluator, distribution: Distribution, args: Arguments) -> Value:
    return wrappers.independent(distribution, args.get(0, "reinterpreted_batch_ndims"))


@_method("expand")
def _expand(ev: Evaluator, distribution: Distribution, args: Arguments) -> Value:
    batch = shape_given(ev, required(ev, args, 0, "batch_shape"))
    return wrappers.expanded(_with_default_sampler(ev, distribution), batch)


@_method("expand_by")
def _expand_by(ev: Evaluator, distribution: Distribution, args: Arguments) -> Distribution:
    leading = shape_given(ev, args.get(0, "sample_shape"))
    return wrappers.expanded(
        _with_default_sampler(ev, distribution), shapes.concatenated(leading, distribution.law.batch)
    )


@_method("reshape")
def _reshape(ev: Evaluator, distribution: Distribution, args: Arguments) -> Value:
    """Model Pyro 0.2's `reshape`, which combines `expand_by` and `to_event`."""
    wider = _expand_by(ev, distribution, args)
    assert isinstance(wider, Distribution)
    return wrappers.independent(wider, args.get(1, "extra_event_dims") or data.literal(0))


@_method("mask")
def _mask(ev: Evaluator, distribution: Distribution, args: Arguments) -> Value:
    return wrappers.masked(ev, distribution, required(ev, args, 0, "mask"))


@_method("has_rsample_")
def _set_has_rsample(ev: Evaluator, distribution: Distribution, args: Arguments) -> Value:
    def with_flag(flag: bool) -> Value:
        law = replace(distribution.law, has_rsample=flag)
        return replace(distribution, law=law if flag else unrounded(law), origin=object())

    wanted = ev.truth(required(ev, args, 0, "value"))
    if not is_straight_through(distribution.law):
        ev.state(Switched).add(distribution)
        return with_flag(wanted is TRUE)
    if wanted is TRUE and distribution.law.has_rsample:
        return distribution
    # The method changes the object itself, and `pyro.sample` then calls the other sampler.
    taint.add(
        ev, distribution, "`has_rsample_` changes whether its draws are rounded", "use the distribution that it returns"
    )
    if not distribution.law.has_rsample:
        return _rounding_unknown(ev, distribution)
    return ev.branch(wanted, lambda: with_flag(True), lambda: with_flag(False))


def _rounding_unknown(ev: Evaluator, distribution: Distribution) -> Distribution:
    law = distribution.law
    support = wrappers.lost_support(ev, "it isn't known whether its draws are rounded", law.support.event)
    return replace(distribution, law=replace(law, support=support))


@_method("sample", inherited=True)
def _sample(ev: Evaluator, distribution: Distribution, args: Arguments) -> Value:
    return _draw(ev, replace(distribution, law=unrounded(distribution.law)), args)


@_method("rsample", inherited=True)
def _rsample(ev: Evaluator, distribution: Distribution, args: Arguments) -> Value:
    return _draw(ev, _with_default_sampler(ev, distribution), args)


def _with_default_sampler(ev: Evaluator, distribution: Distribution) -> Distribution:
    """Make the rounding unknown if `has_rsample_` has turned it off, since `rsample` and `expand` ignore that flag."""
    is_switched = is_straight_through(distribution.law) and not distribution.law.has_rsample
    return _rounding_unknown(ev, distribution) if is_switched else distribution


def _draw(ev: Evaluator, distribution: Distribution, args: Arguments) -> Value:
    law = distribution.law
    batch = shapes.concatenated(shape_given(ev, args.get(0, "sample_shape")), law.batch)
    drawn = random_draw(ev, replace(law, batch=batch), f"{law.family}(...).sample()")
    loc, scale = ((distribution.inner or distribution).parameters.get(name) for name in ("loc", "scale"))
    if supports.is_whole_line(law.support) and isinstance(loc, Data) and isinstance(scale, Data):
        # The leaf is in standard units, so that a witness can tell which values are typical.
        terms = data.number(loc), data.number(scale)
        if all(isinstance(term, Const) for term in terms) and terms[1] is not algebra.ZERO:
            return data.tensor(algebra.add(terms[0], algebra.mul(terms[1], drawn.term)), drawn.shape, "float")
    return drawn


def _derived(ev: Evaluator, distribution: Distribution, name: str, shape: Shape, domain: Domain, *more: Data) -> Data:
    term = algebra.apply(Function(name, "real"), fingerprint(ev, distribution), *map(data.identity, more))
    return data.tensor(within(term, domain), shape, "float")


def _scorer(name: str, domain: Domain) -> DistributionMethod:
    def score(ev: Evaluator, distribution: Distribution, args: Arguments) -> Value:
        value, law = as_tensor(ev, required(ev, args, 0, "value", "x")), distribution.law
        event = law.support.event
        if event.rest is None:
            shape = shapes.broadcast(shapes.split(data.shape_of(value), len(event.dims))[0], law.batch)
        else:
            shape = Shape(
                (), algebra.apply(Function("scored_axes"), fingerprint(ev, distribution), data.identity(value))
            )
        never_ends = domain == UNIT and supports.is_whole_line(law.support)
        result = _derived(ev, distribution, name, shape, supports.interior(domain) if never_ends else domain, value)
        if event == Shape():
            met = law.batch, data.shape_of(value)
            requirements.broadcastable(ev, *met)
            requirements.note_crossing(ev, met, (fingerprint(ev, distribution), value.term), result.term)
        return result

    return score


_method("log_prob", inherited=True)(_scorer("log_prob", REAL))
_method("cdf", inherited=True)(_scorer("cdf", UNIT))
_method("icdf", inherited=True)(_scorer("icdf", REAL))
_method("entropy", inherited=True)(lambda ev, each, args: _derived(ev, each, "entropy", each.law.batch, REAL))
_method("clear_cache", "_validate_sample", inherited=True)(lambda ev, each, args: data.NONE)


@_method("shape", "_extended_shape", inherited=True)
def _shape(ev: Evaluator, distribution: Distribution, args: Arguments) -> Value:
    leading = shape_given(ev, args.get(0, "sample_shape"))
    return size_value(shapes.concatenated(leading, supports.full_shape(distribution.law)))


@_method("enumerate_support", inherited=True)
def _enumerate_support(ev: Evaluator, distribution: Distribution, args: Arguments) -> Value:
    law, expand = distribution.law, args.get(0, "expand")
    domain, event = law.support.domain, law.support.event
    term = algebra.apply(
        Function("enumerate_support", "real"), fingerprint(ev, distribution), ev.describe(expand or data.TRUE)
    )
    if law.support.measure != "counting" or not (expand is None or data.is_literal(expand)):
        return data.tensor(term)
    count = (
        shapes.dim(event, -1) if domain.kind == "one_hot" else algebra.add(algebra.sub(domain.high, domain.low), ONE)
    )
    batch = law.batch
    if expand is not None and ev.truth(expand) is not TRUE:
        if batch.rest is not None:
            return data.tensor(within(term, domain))
        batch = Shape((ONE,) * len(batch.dims))
    return draw(replace(law, batch=shapes.concatenated(Shape((count,)), batch)), within(term, domain))


@models("torch.distributions.kl_divergence")
def _kl_divergence(ev: Evaluator, args: Arguments) -> Value:
    def between(p: Distribution, q: Distribution) -> Value:
        other = Data(fingerprint(ev, q), "numeric")
        return _derived(ev, p, "kl_divergence", shapes.broadcast(p.law.batch, q.law.batch), REAL, other)

    first, second = required(ev, args, 0, "p"), required(ev, args, 1, "q")
    return with_distribution(ev, first, lambda p: with_distribution(ev, second, lambda q: between(p, q)))


def _description(ev: Evaluator, distribution: Distribution, name: str) -> Value | None:
    law = distribution.law
    match name:
        case "batch_shape" | "_batch_shape":
            return size_value(law.batch)
        case "event_shape" | "_event_shape":
            return size_value(law.support.event)
        case "event_dim":
            return data.integer(shapes.rank(law.support.event))
        case "support":
            return support_value(ev, law)
        case "_validate_args":
            return ev.unknown("validation may be on or off", kind="bool")
        case "has_rsample" | "has_enumerate_support" if law.support.measure == "unknown":
            return data.boolean(algebra.apply(Function(name, "bool"), fingerprint(ev, distribution)))
        case "has_rsample" if distribution in ev.state(Switched):
            return ev.unknown("the code sets it", kind="bool")
        case "has_rsample":
            return data.literal(law.has_rsample)
        case "has_enumerate_support":
            return data.literal(law.enumerable)
        case "__class__" if distribution.classes:
            return VALUES.get(distribution.classes[0])
        case "__call__" if not law.plain_torch:
            return distribution
    return None


def _moment(ev: Evaluator, distribution: Distribution, name: str) -> Value | None:
    if name not in ("mean", "mode", "variance", "stddev"):
        return None
    law, core = distribution.law, distribution
    while core.inner is not None:
        core = core.inner
    support, shape = law.support, supports.full_shape(law)
    if name in ("variance", "stddev"):
        if law.family == "Normal" and isinstance(scale := core.parameters.get("scale"), Data):
            return data.tensor(
                algebra.power(data.number(scale), algebra.const(1 + (name == "variance"))), shape, "float"
            )
        return _derived(ev, core, name, shape, NONNEGATIVE)
    if support.point is not None:
        return draw(law, support.point)
    if law.family in _CENTRED and isinstance(loc := core.parameters.get("loc"), Data):
        return data.tensor(data.number(loc), shape, "float")
    domain = REAL if support.measure in ("unknown", "atom_at_zero") else support.domain
    if name == "mode":
        domain = replace(domain, low_open=False, high_open=False)
    elif domain.kind not in ("simplex", "positive_definite"):
        domain = Domain("real", domain.low, domain.high)
        domain = supports.interior(domain) if support.measure == "lebesgue" and law.family != "VonMises" else domain
    return _derived(ev, core, name, shape, domain)


def _parameter(ev: Evaluator, distribution: Distribution, name: str) -> Value | None:
    law, parameters = distribution.law, distribution.parameters
    given = parameters.get(name)
    if name in ("probs", "logits") and (source := parameters.get("probs") or parameters.get("logits")):
        assert isinstance(source, Data)
        if law.support.weights_axis or own_rank(law.support.domain):  # torch normalises the given values
            shape = shapes.extended(law.batch, shapes.dim(data.shape_of(source), -1))
            return _derived(
                ev, distribution, name, shape, replace(SIMPLEX, low_open=False) if name == "probs" else REAL
            )
        if given is None and name == "probs":
            return data.tensor(algebra.unary("sigmoid", data.number(source)), law.batch, "float")
        if given is None:
            return _derived(ev, distribution, name, law.batch, REAL)
    if name in _MATRICES and given is None and law.family == "MultivariateNormal":
        domain = supports.LOWER_CHOLESKY if name == "scale_tril" else supports.POSITIVE_DEFINITE
        return _derived(ev, distribution, name, shapes.extended(law.batch, *law.support.event.dims * 2), domain)
    if name == "base_dist" and given is None and "pyro.distributions.LogNormal" in distribution.classes:
        return ev.call(
            VALUES["pyro.distributions.Normal"],
            arguments(*(_parameter(ev, distribution, key) or data.NONE for key in ("loc", "scale"))),
        )
    if name == "base_dist" and "transforms" in parameters and isinstance(given, Distribution):
        return wrappers.transformed_base(distribution, given) or ev.unknown("the base may have been reshaped")
    if name in ("total_count", "dim") and isinstance(given, Data) and name not in distribution.ranks:
        return data.integer(given.term)
    if isinstance(given, Data) and given.kind in data.SCALAR_KINDS and name in distribution.ranks:
        given = as_tensor(ev, given)
    if name == "transforms" and given is not None:
        return taint.mirror(
            ev, ev.heap.allocate("list", ev.parts(given)), distribution, "the `transforms` of a distribution"
        )
    if not isinstance(given, Data) or given.kind != "tensor" or name not in distribution.ranks:
        return given
    rank = distribution.ranks[name]
    shape = shapes.extended(law.batch, *shapes.split(data.shape_of(given), rank)[1])
    return data.view(ev.heap.current(given), ev.heap.current(given).term, shape)


READERS.extend((_description, _moment, _parameter))


def inherited_attribute(ev: Evaluator, args: Arguments) -> Value:
    """Model `__getattr__` of a user's subclass, for the attributes that the library's `__init__` would have set."""
    instance, name = args.positional[0], data.text_of(args.get(1))

    def read(underlying: Distribution) -> Value:
        found = underlying.attribute(ev, name) if name else None
        return found or MISSING

    return with_underlying(ev, instance, read)


def call_instance(ev: Evaluator, args: Arguments) -> Value:
    """Model Pyro's `__call__`, which runs a subclass's own sampler."""
    instance, rest = args.positional[0], args.without(1)
    return ev.branch(
        ev.truth(ev.attribute(instance, "has_rsample")),
        lambda: ev.call_method(instance, "rsample", rest),
        lambda: ev.call_method(instance, "sample", rest),
    )


def checked_instance(ev: Evaluator, args: Arguments) -> Value:
    """Model `_get_checked_instance`, which returns the blank object that a subclass's `expand` fills."""
    instance, given = args.positional[0], args.get(2, "_instance")
    if given is not None and not data.is_none(given):
        return given
    return Instance(instance.cls, place=ev.place) if isinstance(instance, Instance) else instance


# Only a distribution has these methods, so an unknown receiver of one is a distribution.
for _name in ("to_event", "expand_by", "independent"):
    method("unknown tensor", _name)(METHODS[_name].function)


@method("unknown", "mask")
def _mask_of_unknown(ev: Evaluator, args: Arguments) -> Value:
    """Model `mask` on an unknown object. A data frame has this method too, but isn't masked by a tensor or a flag."""
    receiver, mask = args.get(0), args.get(1, "mask")
    if isinstance(mask, Data) and mask.kind in ("bool", "tensor"):
        return METHODS["mask"].function(ev, args)
    return ev.unmodelled("mask", args, no_sites=isinstance(receiver, Data) and receiver.no_sites, mutates=False)
