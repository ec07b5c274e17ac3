"""This module models `random`. Each call gives a new free leaf over the call's range."""

from __future__ import annotations

from collections.abc import Callable

from pyroguard.calculus import algebra
from pyroguard.calculus.algebra import ONE, ZERO
from pyroguard.calculus.domains import POSITIVE, REAL, UNIT, Domain, within
from pyroguard.calculus.terms import Term
from pyroguard.library.registry import models
from pyroguard.library.stdlib.common import Unmodelled, container, escape, function, number_term
from pyroguard.values import data, sequences
from pyroguard.values.arguments import Arguments
from pyroguard.values.model import MISSING, Data, Value
from pyroguard.values.protocol import Evaluator


def integers_below(low: Term, stop: Term) -> Domain:
    return Domain("integer", low, algebra.sub(stop, ONE))


# By function: the domain of its result, given its positional arguments.
_DOMAINS: dict[str, dict[int, Callable[..., Domain]]] = {
    "random": {0: lambda: Domain("real", ZERO, ONE, high_open=True)},
    "uniform": {2: lambda a, b: Domain("real", algebra.minimum(a, b), algebra.maximum(a, b))},
    "randint": {2: lambda low, high: Domain("integer", low, high)},
    "randrange": {1: lambda stop: integers_below(ZERO, stop), 2: integers_below},
    "gauss": {0: lambda: REAL, 2: lambda mean, scale: REAL},
    "normalvariate": {0: lambda: REAL, 2: lambda mean, scale: REAL},
    "lognormvariate": {2: lambda mean, scale: POSITIVE},
    "gammavariate": {2: lambda shape, scale: POSITIVE},
    "betavariate": {2: lambda a, b: UNIT},
}


def _draw(ev: Evaluator, name: str, domain: Domain) -> Data:
    whole = domain.kind == "integer"
    leaf = ev.leaf(f"random.{name}()", "int" if whole else "real", free=True, random=True)
    return Data(within(leaf, domain), "int" if whole else "float")


def _register(name: str, domains: dict[int, Callable[..., Domain]]) -> None:
    @function(f"random.{name}")
    def model(ev: Evaluator, args: Arguments) -> Value:
        if args.keywords or len(args.positional) not in domains:
            raise Unmodelled
        return _draw(ev, name, domains[len(args.positional)](*map(number_term, args.positional)))


for _name, _domains in _DOMAINS.items():
    _register(_name, _domains)


@models("random.seed", "numpy.random.seed", keeps_choices=True)
def set_seed(ev: Evaluator, args: Arguments) -> Value:
    ev.note_seed()
    return data.NONE


@function("random.choice", arity=1)
def _choice(ev: Evaluator, args: Arguments) -> Value:
    parts = ev.parts(args.positional[0])
    chosen = sequences.element(ev, parts, _draw(ev, "choice", integers_below(ZERO, sequences.length(ev, parts))).term)
    return ev.fail("IndexError") if chosen is MISSING else chosen


@function("random.shuffle", arity=1, mutates=True)
def _shuffle(ev: Evaluator, args: Arguments) -> Value:
    receiver = container(args)
    parts = ev.heap.content(receiver)
    shuffled = sequences.some_element(ev, parts)
    escape(ev, parts, "it was shuffled")
    size = sequences.length(ev, parts)
    ev.heap.fill(receiver, sequences.indexed(ev, size, lambda at: sequences.unknown_element(shuffled, at)))
    return data.NONE
