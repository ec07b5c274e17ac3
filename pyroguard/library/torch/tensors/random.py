"""Random draws with parameters, and the functions that refill a tensor in place."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import ONE, ZERO, const, sub
from pyroguard.calculus.domains import BINARY, NATURAL, NONNEGATIVE, POSITIVE, REAL, SCALAR, Domain, Shape
from pyroguard.calculus.records import entity
from pyroguard.calculus.terms import Const, Term
from pyroguard.library.registry import VALUES, models
from pyroguard.library.stdlib.random import integers_below
from pyroguard.library.torch.tensors.casts import converted
from pyroguard.library.torch.tensors.constructors import (
    HALF_OPEN_UNIT,
    NOTHING,
    Filling,
    as_numpy,
    constructor,
    draw,
    like,
    made,
    shape_at,
    uninitialised,
)
from pyroguard.library.torch.tensors.operations import Declined, TensorCall, is_numeric, needed, write
from pyroguard.library.torch.tensors.sizes import elements, shape_argument
from pyroguard.logic import shapes
from pyroguard.logic.ranges import bounds
from pyroguard.values import data
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import Builtin, Data, Dtype, External, Native, Value
from pyroguard.values.protocol import Evaluator


def _randint(call: TensorCall) -> Data:
    given = list(call.args.positional)
    if len(given) > 3 or call.args.is_open:
        raise Declined
    sized = call.kind == "tensor" and call.first is NOTHING and "size" not in call.args.keywords
    size = given.pop() if given and (sized or len(given) > 2) else call.given(None, "size")
    limits = [*given, *(call.args.keywords[name] for name in ("low", "high") if name in call.args.keywords)]
    operands = [call.operand(limit) for limit in limits if not data.is_none(limit)]
    terms = [ZERO, *map(data.number, operands)]
    if len(terms) not in (2, 3) or any(data.shape_of(operand).dims for operand in operands):
        raise Declined
    shape = call.shape if data.is_none(size) else shape_argument(call.ev, [needed(size)])
    dtype = "long" if call.first is NOTHING else call.x.dtype
    return as_numpy(call, made(call, draw(call, integers_below(*terms[-2:])), shape, dtype))


def _randperm(call: TensorCall) -> Data:
    count = call.size(0, "n")
    return made(call, draw(call, integers_below(ZERO, count), free=False), Shape((count,)), "long")


def _bernoulli(call: TensorCall, probability: Term) -> Term:
    if probability in (ZERO, ONE):
        return probability
    known = bounds(probability)
    return draw(call, BINARY, free=known.is_positive and 1 not in known)


def _multinomial(call: TensorCall) -> Data:
    before, (count,) = shapes.split(call.shape, 1)
    call.ignore("replacement")
    draws, replacement = call.size(0, "num_samples"), call.given(1)
    if replacement is not None and not (isinstance(replacement, Data) and replacement.kind == "bool"):
        raise Declined  # the method of numpy's generators
    term = draw(call, integers_below(ZERO, count), free=draws is ONE and bounds(call.x.term).is_positive)
    return made(call, term, shapes.extended(before, draws), "long")


def _parameters(call: TensorCall, *defaults: tuple[str, int]) -> tuple[list[Term], Shape | None]:
    given = [call.given(at, *names.split()) or data.literal(default) for at, (names, default) in enumerate(defaults)]
    operands = list(map(call.operand, given))
    shape = shape_at(call, len(defaults), shapes.broadcast(*map(data.shape_of, operands)))
    return list(map(data.number, operands)), shape


def _normal_term(call: TensorCall) -> tuple[Term, Shape | None]:
    (mean, scale), shape = _parameters(call, ("mean loc", 0), ("std scale", 1))
    noise = draw(call, REAL)
    is_anything = bounds(scale).is_positive and not (isinstance(mean, Const) and isinstance(scale, Const))
    return (noise if is_anything else algebra.add(mean, algebra.mul(scale, noise))), shape


def _uniform_term(call: TensorCall) -> tuple[Term, Shape | None]:
    (low, high), shape = _parameters(call, ("low from a", 0), ("high to b", 1))
    if algebra.lt(low, high) is algebra.TRUE:
        return draw(call, Domain("real", low, high, high_open=True)), shape
    return algebra.add(low, algebra.mul(sub(high, low), draw(call, HALF_OPEN_UNIT))), shape


constructor("torch.randint numpy.random.randint", _randint)
constructor("torch.randint_like", _randint, receives=True)
constructor("torch.randperm", _randperm)
constructor("torch.multinomial multinomial", _multinomial, receives=True)
constructor("torch.normal numpy.random.normal", lambda call: as_numpy(call, made(call, *_normal_term(call), "float")))
constructor("numpy.random.uniform", lambda call: as_numpy(call, made(call, *_uniform_term(call), "float")))
constructor(
    "torch.bernoulli bernoulli",
    partial(like, lambda call: _bernoulli(call, call.size(0, "p") if call.given(0, "p") else call.x.term)),
    receives=True,
)
constructor(
    "torch.poisson",
    partial(like, lambda call: draw(call, NATURAL, free=bounds(call.x.term).is_positive)),
    receives=True,
)


def _numpy_draw(domain: Domain, parameters: Sequence[str], call: TensorCall) -> Data:
    given = [call.given(at, name) for at, name in enumerate(parameters)]
    operands = [call.operand(value) for value in given if value is not None]
    call = replace(call, args=call.args.without(0, "shape"))  # a gamma distribution's `shape` is not a size
    shape = shape_at(call, len(parameters), shapes.broadcast(*map(data.shape_of, operands)))
    dtype: Dtype = "long" if domain.kind == "integer" else "float"
    return as_numpy(call, made(call, draw(call, domain, free=not parameters), shape, dtype))


for _names, _domain, _takes in (
    ("random random_sample ranf sample", HALF_OPEN_UNIT, ()),
    ("standard_normal", REAL, ()),
    ("exponential", NONNEGATIVE, ("scale",)),
    ("gamma", NONNEGATIVE, ("shape", "scale")),
    ("lognormal", NONNEGATIVE, ("mean", "sigma")),
    ("beta", Domain("real", ZERO, ONE), ("a", "b")),
    ("poisson", NATURAL, ("lam",)),
    ("geometric", NATURAL, ("p",)),
    ("binomial", NATURAL, ("n", "p")),
):
    constructor(" ".join(f"numpy.random.{name}" for name in _names.split()), partial(_numpy_draw, _domain, _takes))


def _choice(call: TensorCall) -> Data:
    call.ignore(replace=2, p=3)
    source, listed = call.tensor(0, "a"), elements(call.ev, call.given(0, "a")) or ()
    if not all(map(is_numeric, listed)):
        raise Declined
    shape = data.shape_of(source)
    if shape.rest is not None or len(shape.dims) > 1:
        raise Declined
    position = draw(call, integers_below(ZERO, shape.dims[0] if shape.dims else source.term), free=False)
    term = algebra.select(source.term, position) if shape.dims else position
    result = made(call, term, shape_at(call, 1, SCALAR), source.dtype)
    is_element = shape.dims and call.given(1, "size") is None and result.shape == SCALAR
    return data.numpy_scalar(result.term, result.dtype) if is_element else as_numpy(call, result)


def _numpy_vectors(domain: Domain, name: str, size_position: int, call: TensorCall) -> Data:
    call.ignore(cov=size_position - 1)
    width = shapes.dim(data.shape_of(call.tensor(0, name)), -1)
    leading = needed(shape_at(call, size_position, SCALAR))
    return made(call, draw(call, domain, free=False), shapes.extended(leading, width), "float")


constructor("numpy.random.choice", _choice)
constructor("numpy.random.multivariate_normal", partial(_numpy_vectors, REAL, "mean", 2))
constructor("numpy.random.dirichlet", partial(_numpy_vectors, Domain("real", ZERO, ONE), "alpha", 1))

_GENERATOR_METHODS = """random random_sample standard_normal normal uniform rand randn randint exponential gamma
    lognormal beta poisson geometric binomial choice multivariate_normal dirichlet"""


@entity
class Generator(Native):
    """One of numpy's generators, whose methods are the functions of `numpy.random`."""

    def attribute(self, ev: Evaluator, name: str) -> Value | None:
        if name in _GENERATOR_METHODS.split():
            return VALUES[f"numpy.random.{name}"]
        return Builtin(name, _integers) if name == "integers" else External(f"numpy.random.{name}")


def _integers(ev: Evaluator, args: Arguments) -> Value:
    if args.is_open or args.get(4, "endpoint") is not None:
        return ev.unknown("this form of `integers` is not modelled")
    drawn = ev.call(VALUES["numpy.random.randint"], args)
    return data.numpy_scalar(drawn.term, "long") if isinstance(drawn, Data) and drawn.kind == "int" else drawn


@models("numpy.random.default_rng", "numpy.random.RandomState")
def _generator(ev: Evaluator, args: Arguments) -> Value:
    if args.values():
        ev.note_seed()
    return Generator()


def _refill(filling: Filling, call: TensorCall) -> Data:
    if not isinstance(call.first, Data):
        raise Declined
    try:
        term = filling(call)
    except Declined:
        term = uninitialised(call)
    call.ignore_all()  # the parameters that a filling doesn't read leave its range as it is
    return write(call.ev, call.first, converted(Data(term, "tensor"), call.x.dtype), replaces=True)


def _define_refill(names: str, filling: Filling) -> None:
    constructor(names, partial(_refill, filling), receives=True)


_INIT = "torch.nn.init."
_define_refill(f"normal_ {_INIT}normal_ {_INIT}normal", lambda call: _normal_term(call)[0])
_define_refill(f"uniform_ {_INIT}uniform_ {_INIT}uniform", lambda call: _uniform_term(call)[0])
_define_refill("bernoulli_", lambda call: _bernoulli(call, call.size(0, "p") if call.given(0, "p") else const(0.5)))
_define_refill("exponential_ log_normal_", lambda call: draw(call, POSITIVE))
_define_refill("cauchy_", lambda call: draw(call, REAL))
_define_refill("random_ geometric_", lambda call: draw(call, Domain("integer"), free=False))
_define_refill(f"{_INIT}zeros_", lambda call: ZERO)
_define_refill(f"{_INIT}ones_", lambda call: ONE)
_define_refill(f"{_INIT}constant_ {_INIT}constant", lambda call: call.size(0, "val"))
_SCHEMES = "xavier_uniform xavier_normal kaiming_uniform kaiming_normal orthogonal trunc_normal sparse eye"
for _name in _SCHEMES.split():
    _define_refill(f"{_INIT}{_name}_ {_INIT}{_name}", lambda call: draw(call, REAL, free=False))
